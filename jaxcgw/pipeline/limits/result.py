"""Upper limits on the strain, band by band."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.constants import G, c, parsec

from jaxcgw.support.checks import number, positive
from jaxcgw.support.files import PathLike
from jaxcgw.support.results import write_results
from jaxcgw.support.text import right_aligned

INERTIA = 1e38
"""The customary moment of inertia of a neutron star, in kg m^2."""

_COLUMNS = ("f_min", "f_max", "h0", "h0_error", "depth", "two_f")


@dataclass(frozen=True, eq=False, repr=False)
class UpperLimits:
    """What `upper_limits` returns. Each array has one entry for each band. It prints as a table.

    Attributes:
        f_min: The band's lowest frequency, in hertz.
        f_max: Its highest.
        h0: The strain at which a share `confidence` of signals would beat its loudest candidate. It is NaN
            in a band that is `disturbed`.
        h0_error: Its standard error from the finite number of injections.
        depth: The noise's amplitude spectral density, over the strain at which 90% would.
        two_f: The statistic that an injection had to beat.
        confidence: That share.

    Examples:
        >>> limits = cgw.UpperLimits(*np.array([[100.0], [100.1], [1e-25], [1e-27], [110], [90]]), 0.95)
        >>> print(f"{limits.ellipticity(3.4)[0]:.1e}")
        3.2e-05
    """

    f_min: Float[np.ndarray, " bands"]
    f_max: Float[np.ndarray, " bands"]
    h0: Float[np.ndarray, " bands"]
    h0_error: Float[np.ndarray, " bands"]
    depth: Float[np.ndarray, " bands"]
    two_f: Float[np.ndarray, " bands"]
    confidence: float

    @property
    def disturbed(self) -> Bool[np.ndarray, " bands"]:
        """Which bands have no limit: lines take too much of them, or their loudest is far above the noise."""
        return np.isnan(self.h0)

    def ellipticity(self, distance: float) -> Float[np.ndarray, " bands"]:
        """The limits on a star's ellipticity, for a moment of inertia of 1e38 kg m^2.

        Args:
            distance: To the star, in kiloparsecs.

        Returns:
            `h0 c^4 distance / (4 pi^2 G I f^2)`, at each band's lowest frequency.
        """
        metres = 1e3 * parsec * positive("distance", number("distance", distance))
        return self.h0 * c**4 * metres / (4 * math.pi**2 * G * INERTIA * self.f_min**2)

    def save(self, path: PathLike) -> None:
        """Write the table to `path`, as CSV or as a NumPy archive, by its ending.

        Raises:
            ValueError: If the ending is not .csv or .npz, or the file cannot be written.
        """
        columns = {name: getattr(self, name) for name in _COLUMNS}
        write_results(path, "limits", columns, {"confidence": self.confidence})

    def __repr__(self) -> str:
        rows = [
            ["f_min (Hz)", "f_max (Hz)", "loudest", f"h0 at {100 * self.confidence:g}%", "error", "depth"]
        ]
        for low, high, h0, error, depth, two_f in zip(
            *(getattr(self, name) for name in _COLUMNS), strict=True
        ):
            limit = (
                ["disturbed", "", ""] if np.isnan(h0) else [f"{h0:.3g}", f"{error / h0:.1%}", f"{depth:.1f}"]
            )
            rows.append([f"{low:.10g}", f"{high:.10g}", f"{two_f:.1f}", *limit])
        return right_aligned(rows)
