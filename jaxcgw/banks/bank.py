"""A bank of sky templates, with a proved bound on what it loses."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxcgw.banks.fitting import bank_fitting_factor, template_angles
from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.banks.proofs.branching import Certificate
from jaxcgw.banks.proofs.certificate import certify
from jaxcgw.banks.proofs.fstat import certify_fstat
from jaxcgw.banks.shares import Shares
from jaxcgw.banks.storage import read_fields, write_fields
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.region import Region, patch_of, sky_angles, unit_vectors
from jaxcgw.geometry.sky import SKY_MAXIMIZE, SkyMaximize, ff_within, radius_for, sky_of
from jaxcgw.matching.fitting import fitting_factor
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.sky import equatorial_from_ecliptic
from jaxcgw.model.source import Source, check_frequency
from jaxcgw.support.archive import as_damage
from jaxcgw.support.checks import concrete_tree, number, one_of
from jaxcgw.support.files import PathLike
from jaxcgw.support.types import Real

_RIVALS = 4
_PAIRS_AT_ONCE = 256


class Step(NamedTuple):
    """One round of the optimisation that places a bank.

    Attributes:
        templates: The number of templates in this round.
        fitting_factor: The worst over the region, or the mean if that is the objective: an estimate, not a
            proof.
        done: Roughly how much of the whole optimisation is over, from 0 to 1.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> steps = []
        >>> bank = cgw.place_templates(obs, 5.0, size=6, effort=0.05, progress=steps.append)
        >>> steps[-1].templates, steps[-1] == bank.history[-1]
        (6, True)
    """

    templates: int
    fitting_factor: float
    done: float


@dataclass(frozen=True, eq=False, repr=False)
class Bank:
    """Sky templates for one search. `place_templates` makes one; building one by hand certifies any list.

    `len(bank)` is the number of templates.

    Attributes:
        obs: An observation, or a tuple of them.
        f0: The highest frequency to be searched.
        theta: The templates' ecliptic colatitudes. Angles past a pole are brought back into range.
        phi: Their ecliptic longitudes.
        maximize: What the search maximises over: "none", "phase", "frequency" or "fstat". Only "fstat"
            holds the antenna pattern; the others are banks of phase alone.
        region: The `SkyDisc` or `SkyBox` that is searched, or None for the whole sky.
        min_ff: The fitting factor that the bank is meant to reach, if there is one.
        history: The `Step`s (templates, fitting_factor, done) of the optimisation that placed it.

    Raises:
        ValueError: If a field is out of range, or `theta` and `phi` are not two equally long lists.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> disc = cgw.SkyDisc(theta=1.0, phi=2.0, radius=3e-4)
        >>> bank = cgw.Bank(obs, 100.0, theta=[1.0], phi=[2.0], region=disc)
        >>> print(f"{bank.certified_ff:.2f}")
        0.96
        >>> bank.save("bank.npz")
        >>> len(cgw.Bank.load("bank.npz"))
        1
    """

    obs: Network
    f0: float
    theta: np.ndarray
    phi: np.ndarray
    _: KW_ONLY
    maximize: SkyMaximize = "phase"
    region: Region = None
    min_ff: float | None = None
    history: tuple[Step, ...] = ()

    def __post_init__(self) -> None:
        detectors(self.obs)
        patch_of(self.region)
        one_of("maximize", self.maximize, SKY_MAXIMIZE)
        if self.min_ff is not None:
            radius_for(self.min_ff)
        theta, phi = (np.array(angles) for angles in template_angles(self.theta, self.phi))
        past_a_pole = (theta < 0) | (theta > math.pi)
        theta[past_a_pole], phi[past_a_pole] = sky_angles(unit_vectors(theta[past_a_pole], phi[past_a_pole]))
        theta.flags.writeable = phi.flags.writeable = False
        history = tuple(Step(int(size), float(ff), float(done)) for size, ff, done in self.history)
        vars(self).update(
            f0=check_frequency("f0", number("f0", self.f0)), theta=theta, phi=phi, history=history
        )

    def __len__(self) -> int:
        return len(self.theta)

    def __repr__(self) -> str:
        return (
            f"Bank({len(self):,} templates, f0={self.f0:g}, maximize={self.maximize!r}, region={self.region})"
        )

    @property
    def ra(self) -> np.ndarray:
        """The templates' ICRS right ascensions."""
        return np.asarray(equatorial_from_ecliptic(self.theta, self.phi)[0])

    @property
    def dec(self) -> np.ndarray:
        """The templates' ICRS declinations."""
        return np.asarray(equatorial_from_ecliptic(self.theta, self.phi)[1])

    @cached_property
    def certified_ff(self) -> float:
        """A proved lower bound on the fitting factor, over the region and at every frequency to `f0`.

        For "fstat" it holds for every polarisation too, and its square bounds the share of 2F.
        """
        return ff_within(self._certificate.bound, self.maximize)

    @property
    def worst_point(self) -> tuple[float, float]:
        """The (theta, phi) in the region where the bound on the fitting factor is lowest."""
        theta, phi = self._sky.angles(self._certificate.worst)
        return float(theta), float(phi)

    @cached_property
    def _sky(self) -> Ellipsoid:
        return sky_of(self.obs, self.f0, self.maximize, self.region)

    @cached_property
    def _certificate(self) -> Certificate:
        units = self._sky.units(self.theta, self.phi)
        if self.maximize == "fstat":
            goal = math.inf if self.min_ff is None else math.sqrt(1 - self.min_ff**2)
            return certify_fstat(SampledSky.of(self.obs, self.f0, "fstat", self.region), units, goal)
        return certify(
            self._sky, units, math.inf if self.min_ff is None else math.sqrt(2 * (1 - self.min_ff))
        )

    def fitting_factor(self, source: Source) -> Real:
        """The exact fitting factor of the best template near a source.

        A template has the source's own parameters, apart from its direction. This runs on the host;
        `bank_fitting_factor` is the function to transform.

        Args:
            source: One source, or a batch of any shape.

        Returns:
            The fitting factors, as a NumPy number or an array of the batch's shape.

        Raises:
            ValueError: If `source` is traced, or is not a `Source`.
        """
        if not isinstance(source, Source):
            raise ValueError(f"source must be a Source, got {type(source).__name__}")
        if concrete_tree(source) is None:
            raise ValueError(
                "Bank.fitting_factor runs on the host: under jit or vmap, use bank_fitting_factor"
            )
        if self.maximize == "fstat":
            return np.asarray(bank_fitting_factor(source, self.theta, self.phi, self.obs, maximize="fstat"))[
                ()
            ]
        sky, sources = self._sky, jax.tree.map(np.ravel, concrete_tree(source))
        points = sky.units(sources.theta, sources.phi) * sky.axes
        ranks = list(range(1, min(_RIVALS, len(self)) + 1))
        distance, nearest = sky.tree(sky.units(self.theta, self.phi)).query(points, ranks)  # pyright: ignore[reportArgumentType]
        # The metric ranks templates rightly unless they are almost as near as each other, or all far away.
        rows, rank = np.nonzero(distance <= distance[:, :1] * (1.02 + distance[:, :1] ** 2))
        chosen, best = nearest[rows, rank], np.full(len(points), -math.inf)  # pyright: ignore[reportIndexIssue]

        size = _RIVALS if len(rows) <= _RIVALS else _PAIRS_AT_ONCE
        for start in range(0, len(rows), size):
            pairs = np.minimum(np.arange(start, start + size), len(rows) - 1)
            batch = jax.tree.map(lambda leaf, which=rows[pairs]: leaf[which], sources)
            found = _exact(batch, self.theta[chosen[pairs]], self.phi[chosen[pairs]], self.obs, self.maximize)
            np.maximum.at(best, rows[pairs], np.asarray(found))
        return best.reshape(np.shape(source.theta))[()]

    def save(self, path: PathLike) -> None:
        """Write the bank, with its observation and its certified fitting factor, to a NumPy .npz at `path`.

        Raises:
            ValueError: If `path` is a folder, or its folder is missing or cannot be written in.
            OSError: If the writing fails, as on a full disk.
        """
        names = ("obs", "f0", "theta", "phi", "maximize", "region", "min_ff", "history", "certified_ff")
        write_fields(path, {name: getattr(self, name) for name in names})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the file at `path`, which `save` wrote.

        Returns:
            The bank. Its `certified_ff` is read, not proved again.

        Raises:
            ValueError: If the file is not a bank, is damaged, or is of a later version.
        """
        fields = read_fields(path)
        certified_ff = fields.pop("certified_ff")
        with as_damage(path, "bank"):
            return cls(**fields)._vouched(float(certified_ff))

    def _vouched(self, certified_ff: float) -> Self:
        """This bank, told of a bound that is already proved."""
        vars(self).update(certified_ff=certified_ff)
        return self


def least_share(bank: Bank, network: Network | None = None, f0: float | None = None) -> float:
    """An estimate of the least share of 2F that a bank recovers, over its region and every polarisation.

    The network and the frequency are by default the bank's own. It is NaN in the thesis's geometry, whose
    antenna pattern is not a function of the direction. See `Shares.least` for how close it is.
    """
    network = detectors(bank.obs if network is None else network)
    if any(obs.earth.as_printed for obs in network):
        return math.nan
    model = SampledSky.of(network, bank.f0 if f0 is None else f0, "fstat", bank.region)
    return Shares(model, model.sky.units(bank.theta, bank.phi)).least()


@partial(jax.jit, static_argnums=4)
def _exact(sources: Source, theta: Real, phi: Real, obs: Network, maximize: SkyMaximize) -> jax.Array:
    def pair(source: Source, theta: Real, phi: Real) -> jax.Array:
        return fitting_factor(source, source.replace(theta=theta, phi=phi), obs, maximize=maximize)

    return jax.vmap(pair)(sources, theta, phi)
