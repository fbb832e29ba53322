"""A posterior's samples, odds and convergence figures, and their file."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxcgw.support.archive import as_damage, check_arrays, read_archive, write_archive
from jaxcgw.support.checks import fraction, number
from jaxcgw.support.files import PathLike

_KIND, _VERSION = "posterior", 1


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `posterior` returns. Printing it gives a table.

    Attributes:
        samples: Equally weighted samples by name: `h0`, `cosi`, `psi` (from -pi/4 to pi/4), `phi0` (the
            wave's phase at `ref_time`, from 0 to 2 pi), and the parameters of the space.
        log_odds: ln of the evidence for a signal over that for noise alone.
        log_odds_error: Its standard error.
        effective_samples: For each parameter, how many independent samples would be as good.
        r_hat: For each parameter, the spread of all the runs over that within one. It should be under 1.02.
        h0_max: The top of the prior on `h0`.
        ref_time: When `phi0`, the frequency and the spin-downs hold, as in `Source`.
        runs: The number of independent runs, whose samples follow one another.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> fit = cgw.posterior(source, data, h0_max=1e-23)
        >>> list(fit.samples), fit.samples["h0"].shape
        (['h0', 'cosi', 'psi', 'phi0'], (4000,))
        >>> fit.save("posterior.npz")
        >>> cgw.Posterior.load("posterior.npz").upper_limit() == fit.upper_limit()
        True
    """

    samples: dict[str, Float[np.ndarray, " samples"]]
    log_odds: float
    log_odds_error: float
    effective_samples: dict[str, float]
    r_hat: dict[str, float]
    h0_max: float
    ref_time: float | None
    runs: int

    @property
    def chains(self) -> dict[str, Float[np.ndarray, "runs draws"]]:
        """The samples with a row for each run, as ArviZ takes them."""
        return {name: values.reshape(self.runs, -1) for name, values in self.samples.items()}

    def upper_limit(self, credibility: float = 0.95) -> float:
        """The Bayesian upper limit on the strain amplitude.

        Args:
            credibility: The share of the posterior that lies below the limit.

        Returns:
            That quantile of the samples of `h0`.

        Raises:
            ValueError: Unless `credibility` is between 0 and 1.
        """
        share = fraction("credibility", number("credibility", credibility))
        return float(np.quantile(self.samples["h0"], share))

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive (.npz) at `path`, atomically.

        Raises:
            ValueError: If the file cannot be written.
        """
        arrays = {
            "names": list(self.samples),
            "samples": np.array(list(self.chains.values())),
            "effective_samples": [self.effective_samples[name] for name in self.samples],
            "r_hat": [self.r_hat[name] for name in self.samples],
            "log_odds": self.log_odds,
            "log_odds_error": self.log_odds_error,
            "h0_max": self.h0_max,
            "ref_time": np.nan if self.ref_time is None else self.ref_time,
        }
        write_archive(path, _KIND, _VERSION, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the file at `path`, which `save` wrote.

        Returns:
            The posterior.

        Raises:
            ValueError: If the file is not a posterior, is damaged, or comes from a later version.
        """
        arrays = read_archive(path, _KIND, _VERSION)
        with as_damage(path, _KIND):
            check_arrays(
                arrays, {"names": "text names", "samples": "real names runs draws", "h0_max": "real"}
            )
            names, (_, runs, _) = arrays["names"].tolist(), arrays["samples"].shape
            samples = dict(zip(names, arrays["samples"].reshape(len(names), -1), strict=True))
            effective, r_hat = (
                dict(zip(names, arrays[key].tolist(), strict=True)) for key in ("effective_samples", "r_hat")
            )
            odds, error, h0_max, ref_time = (
                float(arrays[key]) for key in ("log_odds", "log_odds_error", "h0_max", "ref_time")
            )
        return cls(
            samples, odds, error, effective, r_hat, h0_max, None if np.isnan(ref_time) else ref_time, runs
        )

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("", "median", "5%", "95%", "effective samples", "R-hat")]
        for name, values in self.samples.items():
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
            # Enough digits to tell the ends of the interval apart.
            digits = 3 + int(np.log10(np.clip(abs(median) / max(high - low, 1e-300), 1, 1e14)))
            figures = (f"{self.effective_samples[name]:.0f}", f"{self.r_hat[name]:.3f}")
            rows.append((name, *(f"{value:#.{digits}g}" for value in (median, low, high)), *figures))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
        return (
            f"{table}\n\nln odds against noise  {self.log_odds:.2f} +- {self.log_odds_error:.2f}\n"
            f"95% upper limit on h0  {self.upper_limit():.3g}"
        )
