"""Finer lattices for the directions near the Sun, where the Shapiro delay adds to every distance."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcgw.banks.extent import furthest
from jaxcgw.geometry.ellipsoid import Ellipsoid, lengths, normalised
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.geometry.shapiro import LEAST_GAP

Near = Callable[[np.ndarray, float], Bool[np.ndarray, " units"]]
"""Whether some units may be within a distance of a part of the sky."""

MOST_SOLAR = 0.6
"""If the Shapiro delay can take this share of the radius, the Sun needs finer templates of its own."""

_ABERRATION = 1.001
"""No chord between directions is longer than this times that between their units."""
_OFF_ECLIPTIC = 3e-4
_TIER_RATIO = 4.0


class Tier(NamedTuple):
    """A lattice that is finer than the first, with the same step along its rows.

    Attributes:
        sky: What it is laid on. Lengthening the sky's short axes keeps every chord short.
        copies: How many times finer it is along the frequency, by repeating each row.
        squeeze: How many times finer it is along the other axes.
        radius: Its covering radius.
        across: How far a source can be from its template on `sky`.
    """

    sky: Ellipsoid
    copies: int
    squeeze: float
    radius: float
    across: float

    def shrunk(self, generator: np.ndarray) -> np.ndarray:
        """Its generator, given the first lattice's."""
        return generator / np.append(self.copies, np.full(len(generator) - 1, self.squeeze))[:, None]

    def harmed(self, units: Float[np.ndarray, "units 3"], wanted: float) -> Bool[np.ndarray, " units"]:
        """Whether the Shapiro delay could put a source further than `wanted` from a template at each unit."""
        return self.radius + solar_reach(self.sky, units, self.across) > wanted * (1 + 1e-12)

    def near(self, finer: "Tier", harmed: np.ndarray | None, wanted: float) -> Near:
        """Where the next tier is needed, in its own distances. Without the `harmed` units, an estimate."""
        scale, tree = (
            (self.sky.axes / finer.sky.axes).max(),
            None if harmed is None else self.sky.tree(harmed),
        )

        def near(units: np.ndarray, distance: float) -> np.ndarray:
            if tree is None:
                return self._replace(across=max(self.across, scale * distance)).harmed(units, wanted)
            return tree.query(units * self.sky.axes)[0] <= scale * distance + self.across

        return near


def solar_reach(
    sky: Ellipsoid, units: Float[np.ndarray, "units 3"], radius: float
) -> Float[np.ndarray, " units"]:
    """The most that the Shapiro delay adds between each unit and any other within `radius` of it."""
    sun, directions = sky.sun, sky.directions(units)
    assert sun is not None
    chord = np.sqrt(2 * np.clip(furthest(sky, units, -units, radius), 0, 2))
    chord = _ABERRATION * np.minimum(chord, radius / sky.axes[2])
    # On a flat sky a long chord lies along the short axis, and brings the other two components no nearer.
    middle = sky.from_directions(unit_vectors(math.pi / 2, sun.longitude))
    apart = lengths(np.maximum(abs(units - middle) - radius / sky.axes, 0)) / _ABERRATION
    other = np.maximum(sun.gap(directions, chord), apart - sun.length / 2 - _OFF_ECLIPTIC)
    return sun.error(other, sun.gap(directions), chord)


def solar_bound(sky: Ellipsoid, radius: float) -> float:
    """The most that the Shapiro delay adds between a unit of the patch and any within `radius` of it."""
    if sky.sun is None:
        return 0.0
    middle, chord = normalised(sky.spiral(20).mean(axis=0)), _ABERRATION * min(2, radius / sky.axes[2])
    widest = math.sqrt(max(2 + 2 * sky.support(-middle), 0))
    gap, other = (sky.sun.gap(sky.directions(middle), widest + more) for more in (0, chord))
    return float(sky.sun.error(gap, other, chord))


def solar_margins(
    sky: Ellipsoid, points: Float[np.ndarray, "coordinates count"], radius: float
) -> np.ndarray:
    """The share of the squared radius that the Shapiro delay may take, about points that begin with units."""
    if sky.sun is None:
        return np.zeros(points.shape[1])
    return 1 - (1 - np.minimum(solar_reach(sky, points[:3].T, radius) / radius, MOST_SOLAR)) ** 2


def finer_tiers(sky: Ellipsoid, wanted: float, radius: float, period: float) -> list[Tier]:
    """Ever finer lattices, of which the last covers even the Sun's track within `wanted`.

    The first lattice has this covering `radius` and this `period` along its rows.
    """
    assert sky.sun is not None
    floors, track = np.append(0, np.geomspace(1, 1e5, 40)), sky.from_directions(sky.sun.track())

    def longer(floor: float) -> Ellipsoid:
        return replace(sky, axes=np.hypot(sky.axes, floor))

    area = np.array([longer(floor).magnification(track).mean() for floor in floors])
    copies = np.arange(1, 5)[:, None, None]
    squeeze = copies * np.geomspace(1, 100, 300)[:, None]
    # No source is over half a period from its row's nearest template.
    fine = np.hypot(period / 2 / copies, math.sqrt(radius**2 - period**2 / 4) / squeeze)
    chord = _ABERRATION * radius / squeeze / np.hypot(sky.axes[2], floors)
    cost = np.where(
        fine + sky.sun.error(LEAST_GAP, LEAST_GAP, chord) <= wanted, copies * squeeze**3 * area, np.inf
    )
    if not np.isfinite(cost.min()):
        raise ValueError("the Shapiro delay is too large to bound at so small a mismatch")
    i, j, k = np.unravel_index(cost.argmin(), cost.shape)
    shape = int(i) + 1, float(squeeze[i, j, 0]), float(fine[i, j, 0]), radius / float(squeeze[i, j, 0])
    between = [floor for floor in floors[k] / _TIER_RATIO ** np.arange(8, 0, -1) if floor > 2 * sky.axes[2]]
    return [Tier(longer(floor), *shape) for floor in (*between, floors[k])]
