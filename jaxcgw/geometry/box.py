"""A space as a box of coordinates, held in arrays so that like spaces share compiled code."""

import math
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.region import Patch
from jaxcgw.geometry.space import value_of, with_values
from jaxcgw.model.sky import angles, direction
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.checks import array_module
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray

Point = Float[AnyArray, " dimensions"]

_WRAPPING = ("ra", "phi", "argp")


class Box(Pytree):
    """The ranges of a space. A point holds the named parameters, then a colatitude and longitude in `frame`.

    A step from a point holds changes in the named parameters, then radians south and east.

    Attributes:
        base: The source that gives whatever has no range.
        frame: Rows of the sky's axes, with longitude pi in the middle of its range. None if the sky is fixed.
    """

    base: Source
    low: Point
    high: Point
    frame: Float[AnyArray, "3 3"] | None
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, base: Source, bounds: dict[str, tuple[float, float]], patch: Patch | None) -> Self:
        """The box with these ranges, by the names of `Coordinates`, and this part of the sky."""
        ends, frame = list(bounds.values()), None
        if patch is not None:
            turn = patch.west + patch.width / 2 - math.pi
            cos, sin = math.cos(turn), math.sin(turn)
            frame = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ patch.frame
            ends += [(patch.top, patch.bottom), (math.pi - patch.width / 2, math.pi + patch.width / 2)]
        low, high = np.reshape(ends, (-1, 2)).astype(float).T
        return cls(jax.tree.map(float, base), low, high, frame, tuple(bounds))

    def source(self, point: Point) -> Source:
        """The source at a point."""
        values = {name: point[axis] for axis, name in enumerate(self.names)}
        if self.frame is not None:
            x, y, z = self.frame.T @ array_module(point).stack(direction(point[-2], point[-1]))
            values["theta"], values["phi"] = angles((x, y, z))
        if self.base.binary is not None:
            # A step may pass through zero, which these cannot be below.
            values |= {name: abs(values[name]) for name in ("asini", "ecc") if name in values}
        return with_values(self.base, values)

    def sources(self, points: Float[np.ndarray, "points dimensions"]) -> Source:
        """The batch at some points, with an array in every field."""
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, len(points)), self.source(points.T))

    def locate(self, source: Source) -> Point:
        """The point of a source, or the columns of points of a batch."""
        xp, values = array_module(self, source), [value_of(source, name) for name in self.names]
        for axis in (axis for axis, name in enumerate(self.names) if name in _WRAPPING):
            values[axis] = values[axis] - TAU * xp.round(
                (values[axis] - (self.low + self.high)[axis] / 2) / TAU
            )
        if self.frame is not None:
            x, y, z = self.frame @ xp.array(direction(source.theta, source.phi))
            values += angles((x, y, z))
        return xp.array(values, float)

    def points(self, uniform: Float[np.ndarray, "points dimensions"]) -> np.ndarray:
        """Points at these fractions of the ranges. Uniform fractions are isotropic on the sky."""
        points = np.asarray(self.low[None] + (self.high - self.low)[None] * uniform)
        if self.frame is not None:
            first, last = np.sin(np.array([self.low[-2], self.high[-2]]) / 2) ** 2
            points[:, -2] = 2 * np.arcsin(np.sqrt(first + (last - first) * uniform[:, -2]))
        return points

    @property
    def corners(self) -> Float[np.ndarray, "corners dimensions"]:
        """The points at the ends of all the ranges."""
        return self.points(np.indices([2] * len(self.low)).reshape(len(self.low), -1).T * 1.0)

    @property
    def patch(self) -> Patch:
        """The part of the sky, on the box's own axes."""
        (top, west), (bottom, east) = self.low[-2:], self.high[-2:]
        return Patch(np.eye(3), float(top), float(bottom), float(west), float(east - west))

    @property
    def widths(self) -> np.ndarray:
        """The box's extent along each component of a step. The last two multiply to the sky's area."""
        widths = np.array(self.high - self.low)
        if self.frame is not None:
            top, bottom = self.low[-2], self.high[-2]
            area = 2 * widths[-1] * (math.sin(bottom / 2) ** 2 - math.sin(top / 2) ** 2)
            is_cap = widths[-1] >= TAU - 1e-9 and (top == 0 or bottom == math.pi)
            widths[-2] = math.sqrt(area) if is_cap else widths[-2]
            widths[-1] = area / widths[-2]
        return widths


def triad(point: Point) -> Float[AnyArray, "3 3"]:
    """Rows of the direction whose colatitude and longitude end `point`, and of south and east there."""
    colatitude, longitude, quarter = point[-2], point[-1], math.pi / 2
    pairs = ((colatitude, longitude), (colatitude + quarter, longitude), (quarter, longitude + quarter))
    return array_module(point).array([direction(*pair) for pair in pairs])
