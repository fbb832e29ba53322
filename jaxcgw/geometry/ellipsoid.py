"""The sky as an ellipsoid, on which the metric's distance is the ordinary one and a bank is a set of balls.

Throughout this package a sky position is a `unit`: a unit vector on the metric's principal axes, longest
first. `unit * axes` is then its point on the ellipsoid.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcgw.geometry.region import Patch, Region, patch_of, sky_angles, unit_vectors
from jaxcgw.geometry.shapiro import Sun
from jaxcgw.numerics.loops import total
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Real

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_MOST_BORDER_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """A metric's ellipsoid, and the patch of it that is to be covered.

    Attributes:
        axes: The three semi-axes, longest first. None is zero.
        frame: Their directions on the sky, as rows.
        velocity: Directions are aberrated by this velocity, in units of c, before the metric applies.
        sun: Its Shapiro delay adds to distances, if that is modelled.
    """

    axes: np.ndarray
    frame: np.ndarray
    patch: Patch
    velocity: np.ndarray
    sun: Sun | None

    @classmethod
    def of(
        cls,
        metric: np.ndarray,
        region: Region = None,
        velocity: ArrayLike = (0.0, 0.0, 0.0),
        sun: Sun | None = None,
    ) -> Self:
        """The ellipsoid of a symmetric, positive semi-definite 3x3 metric."""
        return cls(*principal_axes(metric), patch_of(region), np.asarray(velocity, float), sun)

    def scaled(self, factor: float) -> Self:
        """The same sky with every distance multiplied by `factor`."""
        sun = self.sun and self.sun._replace(strength=self.sun.strength * factor)
        return replace(self, axes=self.axes * factor, sun=sun)

    def units(self, theta: Real, phi: Real) -> np.ndarray:
        """The units at ecliptic angles."""
        return self.from_directions(unit_vectors(theta, phi))

    def angles(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ecliptic (theta, phi) of units."""
        return sky_angles(self.directions(units))

    def from_directions(self, directions: np.ndarray) -> np.ndarray:
        """The units of ecliptic unit vectors."""
        return _aberrated(directions, self.velocity) @ self.frame.T

    def directions(self, units: np.ndarray) -> np.ndarray:
        """The ecliptic unit vectors of units."""
        return _aberrated(units @ self.frame, -self.velocity)

    @cached_property
    def planes(self) -> np.ndarray:
        """`Patch.planes`, for units. Aberration takes circles to circles."""
        planes = self.patch.planes()
        normal, offset = planes[:, :3], planes[:, 3]
        moved = contracted(normal, self.velocity) + np.outer(offset, self.velocity)
        return np.column_stack([moved @ self.frame.T, offset + normal @ self.velocity])

    @property
    def whole(self) -> bool:
        """Whether the patch is the whole sky."""
        return not len(self.planes)

    def contains(self, units: np.ndarray, slack: Real = 1e-15) -> np.ndarray:
        """Whether units are in the patch, once each of its planes has been moved out by `slack`."""
        return self.patch.admits(units @ self.planes[:, :3].T + slack >= self.planes[:, 3])

    def support(self, gradient: np.ndarray) -> float:
        """The greatest scalar product of a vector with a unit of the patch."""
        # It is reached in the open, on one of the circles that bound the patch, or at a corner.
        normals, offsets = (
            part / lengths(self.planes[:, :3])[:, None] for part in np.split(self.planes, [3], 1)
        )
        across = normalised(gradient[None] - normals * (normals @ gradient)[:, None])
        on_circles = normals * offsets + across * np.sqrt(np.maximum(1 - offsets**2, 0))
        corners = self.from_directions(self.patch.at(*np.mgrid[:2, :2].reshape(2, 4)))
        units = np.vstack([normalised(gradient), on_circles])
        return float((np.vstack([units[self.contains(units, 1e-14)], corners]) @ gradient).max())

    def random(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Isotropic units in the patch."""
        return self.from_directions(self.patch.equal_area(*rng.random((2, size))))

    def spiral(self, size: int, shift: tuple[float, float] | np.ndarray = (0.5, 0.0)) -> np.ndarray:
        """Isotropic units in the patch, evenly spread along a golden-ratio spiral."""
        index = np.arange(size)
        turns = (index * (math.sqrt(5) - 1) / 2 + shift[1]) % 1
        return self.from_directions(self.patch.equal_area((index + shift[0]) / size, turns))

    def border(self, spacing: float) -> tuple[np.ndarray, float]:
        """Units along the patch's sides, and a distance within which every point of the sides has one."""

        def trace(side: tuple[float, ...], size: int) -> tuple[np.ndarray, float]:
            down, across = np.linspace(side[:2], side[2:], size).T
            units = self.from_directions(self.patch.at(down, across))
            return units, lengths(np.diff(units, axis=0) * self.axes).max()

        traces = [(np.empty((0, 3)), 0.0)]
        for side in self.patch.sides():
            size = 65 + min(int(64 * trace(side, 65)[1] / spacing), _MOST_BORDER_POINTS)
            traces.append(trace(side, size))
        # An arc is a little longer than its chord.
        return np.concatenate([units for units, _ in traces]), 0.55 * max(step for _, step in traces)

    def project(self, points: np.ndarray) -> np.ndarray:
        """The units nearest to points. No two points outside the ellipsoid move further apart."""
        pull, excess = points * self.axes, self.axes**2 - self.axes[2] ** 2
        # From the central plane both faces are as near: take the upper.
        pull[:, 2] += np.copysign(1e-12 * self.axes[2] ** 2, pull[:, 2])
        multiplier = (abs(pull) - excess).max(axis=1, keepdims=True)
        units, todo = pull / (excess + multiplier), np.arange(len(points))
        for _ in range(80):
            todo = todo[dots(units[todo], units[todo]) > 1 + 2e-14]
            if not len(todo):
                break
            multiplier[todo, 0] += multiplier_step(units[todo].T, (excess + multiplier[todo]).T)
            units[todo] = pull[todo] / (excess + multiplier[todo])
        return normalised(units)

    def magnification(self, units: np.ndarray) -> np.ndarray:
        """Area on the ellipsoid per steradian."""
        return lengths(units * (self.axes.prod() / self.axes))

    def area(self) -> float:
        """The patch's area, to a percent or better."""
        return self.patch.solid_angle * float(self.magnification(self.spiral(2000)).mean())

    def perimeter(self) -> float:
        """The length of the patch's edge, to a percent or better."""
        along = np.linspace(0, 1, 65)
        edges = (self.patch.at(a + (c - a) * along, b + (d - b) * along) for a, b, c, d in self.patch.sides())
        return sum(
            float(lengths(np.diff(self.from_directions(edge), axis=0) * self.axes).sum()) for edge in edges
        )

    def solar_error(self, units: np.ndarray, templates: np.ndarray, radius: Real = 0.0) -> np.ndarray:
        """What the Shapiro delay can add to each template's distance, within `radius` of its unit."""
        if self.sun is None:
            return np.zeros(len(units))
        gaps = self.sun.gap(self.directions(units), radius), self.sun.gap(self.directions(templates))
        return self.sun.error(*gaps, lengths(units - templates) + radius)

    def lift(self, flat: np.ndarray, side: Real = 1.0) -> np.ndarray:
        """Units over (`side` = 1) or under (-1) points of the long axes' plane, or on the rim."""
        units = np.column_stack([flat / self.axes[:2], np.zeros(len(flat))])
        height = 1 - (units**2).sum(axis=1)
        units[:, 2] = side * np.sqrt(np.maximum(height, 0))
        units[height < 0] = self.project(units[height < 0] * self.axes)
        return units

    def tree(self, units: np.ndarray) -> "KDTree":
        """A `scipy.spatial.KDTree` of the units' points."""
        from scipy.spatial import KDTree  # Counting the whole sky does without this slow import.

        return KDTree(units * self.axes, balanced_tree=False)


def principal_axes(metric: Float[np.ndarray, "3 3"]) -> tuple[np.ndarray, np.ndarray]:
    """The semi-axes of a metric's ellipsoid, longest first, and their directions as rows."""
    values, vectors = np.linalg.eigh(metric)
    # Rounding every eigenvalue up keeps bounds valid and leaves no axis to divide by zero.
    return np.sqrt(np.maximum(values[::-1], 0) + 1e-15 * abs(values[-1]) + 1e-40), vectors.T[::-1]


def multiplier_step(units: Float[AnyArray, "3 *batch"], divisors: Float[AnyArray, "3 *batch"]) -> Any:
    """What to add to the divisors in `units = pull / divisors`, to bring the units to a length of 1.

    It is Newton's step on 1 / |unit| - 1, which is concave. So from outside it never passes the root.
    """
    square = total(units**2)
    return (array_module(square).sqrt(square) - 1) * square / total(units**2 / divisors)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Lengths along the last axis."""
    return np.sqrt(dots(vectors, vectors))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def normalised(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors along the last axis; a zero vector stays zero."""
    return vectors / np.maximum(lengths(vectors), 1e-300)[..., None]


def contracted(vectors: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Vectors with their parts across the velocity divided by the Lorentz factor."""
    shrink = math.sqrt(1 - velocity @ velocity)
    return shrink * vectors + (vectors @ velocity / (1 + shrink))[..., None] * velocity


def _aberrated(directions: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    return (contracted(directions, velocity) + velocity) / (1 + directions @ velocity)[..., None]
