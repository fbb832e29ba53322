"""Hexagonal banks: held in memory, or streamed when they are too large for that."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxcgw.banks.starts.nodes import Lattice, best_lattices
from jaxcgw.banks.starts.stochastic import with_gaps_filled
from jaxcgw.geometry.ellipsoid import Ellipsoid, lengths
from jaxcgw.geometry.region import Region, patch_of
from jaxcgw.geometry.shapiro import LEAST_GAP
from jaxcgw.geometry.sky import SkyMaximize, ff_within, radius_for, sky_of
from jaxcgw.model.observation import Network
from jaxcgw.support.checks import real, whole
from jaxcgw.support.types import Real

_SOLAR_ZONES = (0.1, 0.3, 0.03)
"""Half-widths to try, in radians, for the zone round the Sun's track that has a finer lattice of its own."""
_LOOKUPS_AT_ONCE = 1 << 15


def _plain_radius(sky: Ellipsoid) -> float:
    """Leaves room for rounding, and for the Shapiro delay everywhere but near the Sun."""
    return 1 - (1e-4 if sky.sun is None else 2e-3)


def plain_lattice(sky: Ellipsoid) -> Lattice:
    """The smallest lattice that covers the patch with unit balls, except perhaps near the Sun."""
    return best_lattices(sky.scaled(1 / _plain_radius(sky)))[0]


def lattice_bank(sky: Ellipsoid) -> np.ndarray:
    """The units of a lattice that covers the patch with unit balls."""
    return with_gaps_filled(sky, plain_lattice(sky).units(), _plain_radius(sky))


class SkyLattice:
    """A hexagonal bank of any size, whose templates are computed when asked for and never stored.

    `len(lattice)` is the number of templates: exact for small lattices, and within a percent for large ones.

    Args:
        obs: An observation, or a tuple of them.
        f0: The highest frequency to be searched.
        min_ff: The least fitting factor that any direction may have.
        maximize: What the search maximises over: "none", "phase" or "frequency".
        region: A `SkyDisc` or a `SkyBox`, or None for the whole sky.

    Attributes:
        certified_ff: A lower bound on the fitting factor over the region, which the construction proves.

    Raises:
        ValueError: If an argument is out of range or is traced, or `maximize` is "fstat".

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 30 * 86400)
        >>> lattice = cgw.SkyLattice(obs, 100.0, 0.97)
        >>> print(f"{len(lattice):.1e} templates")
        5.8e+09 templates
        >>> theta, phi = next(lattice.chunks(1000))
    """

    def __init__(
        self,
        obs: Network,
        f0: float,
        min_ff: float,
        *,
        maximize: SkyMaximize = "phase",
        region: Region = None,
    ) -> None:
        if maximize == "fstat":
            raise ValueError(
                'a SkyLattice cannot have maximize="fstat", whose proof must visit every template; use '
                'place_templates(..., method="lattice"), region by region if need be'
            )
        radius = radius_for(min_ff)
        self._sky = sky_of(obs, f0, maximize, region).scaled(1 / radius)
        self.certified_ff = ff_within(radius, maximize)
        enough, plans = 1.01 * plain_lattice(self._sky).count(), []
        for lattices in _coverings(self._sky):
            plans.append((sum(lattice.count() for lattice in lattices), lattices))
            if plans[-1][0] <= enough:
                break
        self._size, self._lattices = min(plans, key=lambda plan: plan[0])

    def __len__(self) -> int:
        """The number of templates: exact for small lattices, and within a percent for large ones."""
        return self._size

    def chunks(self, size: int = 1_000_000) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Go through every template once, in chunks of at most `size`.

        Returns:
            An iterator of pairs of arrays, `(theta, phi)`.
        """
        size = whole("size", size, 1)
        return (self._sky.angles(units) for lattice in self._lattices for units in lattice.chunks(size))

    def nearest(self, theta: Real, phi: Real) -> tuple[np.ndarray, np.ndarray]:
        """The template that serves each direction.

        It is the nearest, except on the seams of the lattice, where a second template can be nearer still.

        Args:
            theta: Ecliptic colatitudes, of any shape.
            phi: Ecliptic longitudes.

        Returns:
            The templates' `(theta, phi)`, in that shape.

        Raises:
            ValueError: If a direction is outside the lattice's region.
        """
        units = self._sky.units(real("theta", theta), real("phi", phi))
        if not self._sky.contains(units, 1e-12).all():
            raise ValueError("theta and phi must lie in the lattice's region")
        parts = np.array_split(units.reshape(-1, 3), 1 + units.size // (3 * _LOOKUPS_AT_ONCE))
        return self._sky.angles(np.concatenate([self._serving(part) for part in parts]).reshape(units.shape))

    def _serving(self, units: np.ndarray) -> np.ndarray:
        sky, choices = self._sky, np.stack([lattice.nearest(units) for lattice in self._lattices])
        distances = [lengths((units - nodes) * sky.axes) + sky.solar_error(units, nodes) for nodes in choices]
        return choices[np.nan_to_num(distances, nan=math.inf).argmin(axis=0), np.arange(len(units))]


def _coverings(sky: Ellipsoid) -> Iterator[list[Lattice]]:
    """Sets of lattices that cover the patch by construction, each allowing for the Sun in its own way."""
    sun = sky.sun
    if sun is None:
        yield [plain_lattice(sky)]
        return
    if (most := float(sun.error(LEAST_GAP, LEAST_GAP, 2.0))) < 0.5:
        yield best_lattices(sky.scaled(1.0001 / (1 - most)))[:1]
    anywhere = _inflated(sky, float(sun.slope(LEAST_GAP, LEAST_GAP)))
    yield best_lattices(anywhere)[:1]
    for gap in _SOLAR_ZONES:
        # With no axis under 2 / gap, a source outside the zone has its template outside its inner half.
        outside = _inflated(sky, float(sun.slope(gap, gap / 2)))
        outside = replace(outside, axes=np.maximum(outside.axes, 2.01 / gap))
        yield [best_lattices(outside)[0], best_lattices(anywhere, patch_of(sun.box(gap)))[0]]


def _inflated(sky: Ellipsoid, slope: float) -> Ellipsoid:
    """The smallest ellipsoid on which every distance has grown by at least `slope` times the chord."""
    # (x + y)^2 <= x^2 / w + y^2 / (1 - w) for any weight w between 0 and 1.
    weights = 1 - np.geomspace(1e-4, 0.9, 20)
    options = (replace(sky, axes=1.0001 * np.sqrt(sky.axes**2 / w + slope**2 / (1 - w))) for w in weights)
    return min(options, key=Ellipsoid.area)
