"""What the optimiser minimises: the mismatch of a source in a template, and the space that both lie in.

A source or a template is a point. Its coordinates are on the first axis of an array: a unit of the sky's
`Ellipsoid` if the sky varies, and then any flat ones. Methods take NumPy or JAX arrays.
"""

import itertools
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxcgw.geometry.ellipsoid import Ellipsoid, multiplier_step
from jaxcgw.numerics.loops import total
from jaxcgw.support.checks import array_module
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray

Points = Float[Any, "coordinates *batch"]

_PROJECTIONS = 3


class Loss(Pytree):
    """The mismatch to second order, which is a squared distance. `ExactLoss` is the other kind.

    Attributes:
        radius: The distance that counts as 1: the covering radius that is wanted, or else a guess at it.
        lengths: The distance that a unit of each coordinate is worth.
        borders: Rows of (normal, offset). A source is in the space if `normal . point >= offset` for each.
        either: Whether it need be within only one of the last two, as in a wedge of over half a turn.
        periods: A template repeats by each column, as a row does along the frequency. The columns are
            triangular, and lie along the first flat coordinates.
        patch: About the radians from the middle of the space's part of the sky to its edge. None if the sky
            does not vary.
        free: How many of the coordinates a template has. Only a source has the rest.
    """

    radius: float
    lengths: Float[AnyArray, " coordinates"]
    borders: Float[AnyArray, "borders coordinates+1"]
    either: Bool[AnyArray, ""]
    periods: Float[AnyArray, "free periodic"]
    patch: float | None
    free: int = static()

    @staticmethod
    def over(
        sky: Ellipsoid | None,
        radius: float,
        borders: np.ndarray | None = None,
        periods: np.ndarray | None = None,
    ) -> "Loss":
        """For a sky's patch, times as many flat coordinates as the further `borders` have columns for."""
        first = 3 * (sky is not None)
        borders = np.empty((0, first + 1)) if borders is None else borders
        lengths, patch, either = np.ones(borders.shape[1] - 1), None, False
        columns = np.zeros((len(lengths), 0 if periods is None else len(periods)))
        if periods is not None:
            columns[first : first + len(periods)] = periods
        if sky is not None:
            lengths[:3], either = sky.axes, math.pi < sky.patch.width < 2 * math.pi
            borders = np.vstack([borders, np.insert(sky.planes, [3] * (len(lengths) - 3), 0.0, axis=1)])
            patch = math.sqrt(sky.patch.solid_angle / math.pi)
        return Loss(float(radius), lengths, borders, np.asarray(either), columns, patch, len(lengths))

    def __call__(self, sources: Points, templates: Points) -> Float[Any, "*batch"]:
        """The mismatches, in squared radii."""
        return self.separation(sources, templates)

    def beam(self, points: Points) -> Points:
        """Further coordinates, in radii, in which directions with unlike antenna patterns are far apart."""
        return points[:0]

    def lengths_at(self, templates: np.ndarray) -> np.ndarray:
        """`lengths`, as they hold about each template."""
        return np.repeat(np.asarray(self.lengths)[:, None], templates.shape[1], axis=1)

    def sources_at(self, templates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sources that match these templates."""
        return templates

    @property
    def flat(self) -> int:
        """The number of the first flat coordinate."""
        return 0 if self.patch is None else 3

    @property
    def dimensions(self) -> int:
        """The number of directions in which a template can move."""
        return self.free - (self.patch is not None)

    @property
    def periodic(self) -> int:
        """The number of periods."""
        return self.periods.shape[1]

    @property
    def cell(self) -> Float[np.ndarray, "periodic periodic"]:
        """The periods as distances."""
        return np.asarray(self.lengths[: self.free, None] * self.periods)[self.flat :][: self.periodic]

    def embedded(self, points: Points) -> Points:
        """Coordinates, in radii, whose distances are r.m.s. phase errors."""
        return points[: self.free] * _column(self.lengths[: self.free] / self.radius, points)

    def images(self) -> Float[Any, "free images"]:
        """A template's shifts by an even or an odd number of each period. A hole can touch two of them."""
        return self.periods @ np.array(list(itertools.product((0.0, 1.0), repeat=self.periodic))).T

    def separation(self, sources: Points, templates: Points) -> Float[Any, "*batch"]:
        """The squared distance to each template, once an even number of periods has brought it nearest."""
        xp, apart = array_module(sources, templates), sources[: self.free] - templates
        for index in reversed(range(self.periodic)):
            period, axis = 2 * self.periods[:, index], self.flat + index
            apart -= _column(period, apart) * xp.round(apart[axis] / period[axis])[None]
        return total(self.embedded(apart).astype(np.float32) ** 2)

    def scales(self, points: Points, lengths: Points) -> Points:
        """The steps that a unit of each coordinate is worth. A step of 1 goes about a radius."""
        xp, scales = array_module(points), lengths[: len(points)] / self.radius
        if self.patch is None:
            return scales
        # Along a short axis, a step is limited by the size of the patch and by the ellipsoid's curving away.
        squares = scales[:3] ** 2 + self.patch**-2
        curving = 1 / xp.sqrt(total(points[:3] ** 2 / squares))
        return xp.concatenate([xp.sqrt(squares + curving[None]), scales[3:]])

    def tangent(self, points: Points, scales: Points, steps: Points) -> Points:
        """The part of each step that stays on the sky."""
        if self.patch is None:
            return steps
        normal = points / scales * _column(np.arange(len(points)) < 3, points)
        return steps - normal * (total(steps * normal) / total(normal**2))[None]

    def moved(self, points: Points, scales: Points, steps: Points) -> Points:
        """The points after some steps. A unit returns to the nearest point of the sky."""
        xp, after = array_module(points, steps), points + self.tangent(points, scales, steps) / scales
        if self.patch is None:
            return after
        units, shifted = after[:3], scales[:3] ** 2
        for _ in range(_PROJECTIONS):
            shifted = shifted + multiplier_step(units, shifted)[None]
            units = after[:3] * scales[:3] ** 2 / shifted
        return xp.concatenate([units / xp.sqrt(total(units**2))[None], after[3:]])

    def stretched(self, factor: float) -> Self:
        """The loss for the same points, with the periodic coordinates made longer."""
        return self.replace(lengths=self.lengths * np.where(np.any(self.periods, axis=1), factor, 1.0))


def _column(values: AnyArray, like: AnyArray) -> Any:
    return values.reshape(-1, *[1] * (like.ndim - 1))
