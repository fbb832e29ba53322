"""Coordinates about a point of a `Box`, in which a unit step costs a radian of r.m.s. phase.

The phase is linear in the direction, so the sky is an ellipsoid in three of the coordinates, and the other
parameters follow the direction as far as they can make up for it. So a peak is round wherever it lies.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.box import Box, Point, triad
from jaxcgw.geometry.coordinates import Coordinates, coordinates
from jaxcgw.geometry.metric import metric_on
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.sky import angles, direction
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray

_EDGE_STEPS = 16
"""A parameter that moves a step in the signal has no metric. Its range counts as this many units."""
_FACES = 7
"""Guesses at the faces of the box that stop a step. Each may add some and drop others."""
_MOST_PROJECTIONS = 80
_RIDGE, _TINY = 1e-12, 1e-100


class Separated(NamedTuple):
    """A metric in some parameters and then the three components of the direction, made block-diagonal.

    A step `dn` in direction with a step `slope @ dn + scale @ u` in the parameters has a phase variance of
    `dn . sky . dn + u . u`. `scale` is upper triangular.
    """

    sky: Float[np.ndarray, "3 3"]
    slope: Float[np.ndarray, "parameters 3"]
    scale: Float[np.ndarray, "parameters parameters"]

    @classmethod
    def of(cls, metric: np.ndarray, count: int) -> Self:
        """With the first `count` parameters free, and any others held still."""
        scale = np.linalg.inv(np.linalg.cholesky(metric[:count, :count])).T
        coupling = scale.T @ metric[:count, -3:]
        return cls(metric[-3:, -3:] - coupling.T @ coupling, -scale @ coupling, scale)


class LocalMetric(NamedTuple):
    """The metric at a point: in the named parameters, in units of their ranges, and then in the direction.

    The direction is on the box's axes.
    """

    box: Box
    point: Float[np.ndarray, " dimensions"]
    matrix: Float[np.ndarray, "names+3 names+3"]

    @classmethod
    def on(cls, nodes: Nodes, box: Box, point: np.ndarray) -> Self:
        """That of 2F in the data which the nodes stand for."""
        source, count = jax.tree.map(np.float64, box.source(point)), len(box.names)
        g = metric_on(
            nodes, source, coordinates(source, box.names, False) if count else Coordinates((), False)
        )
        steps = np.diag(np.append(box.widths[:count], np.ones(3)))
        steps[-3:, -3:] = np.eye(3) if box.frame is None else box.frame
        added = np.append(np.isnan(np.diag(g)[:count]) * _EDGE_STEPS**2, [ANTENNA_METRIC] * 3)
        return cls(box, point, steps @ np.nan_to_num(g) @ steps.T + np.diag(added))

    @property
    def across(self) -> Float[np.ndarray, "dimensions dimensions"]:
        """The metric in units of `Box.widths`, with the sky taken south and east.

        A step s across the sky leaves the tangent plane by s^2 / 2. What the other parameters cannot make up
        of that phase is a floor under the sky's metric, so that a unit step keeps it under a radian.
        """
        count, widths = len(self.box.names), self.box.widths[-2:]
        if self.box.frame is None:
            return self.matrix[:count, :count]
        n, *tangents = triad(self.point)
        steps = np.eye(count + 2, count + 3)
        steps[count:, count:] = np.array(tangents) * widths[:, None]
        floor = math.sqrt(abs(n @ self._separated(1.0).sky @ n)) / 2
        return steps @ self.matrix @ steps.T + np.diag(np.append(np.zeros(count), floor * widths**2))

    @property
    def lengths(self) -> Float[np.ndarray, " dimensions"]:
        """The box's lengths along the principal axes, in radians of r.m.s. phase."""
        return np.sqrt(np.maximum(np.linalg.eigvalsh(self.across), 0))

    @property
    def spread(self) -> Float[np.ndarray, " dimensions"]:
        """The most that each component of a unit step can be, or about the box's width if that is less."""
        matrix = self.across + np.eye(len(self.box.low))
        scale = 1 / np.sqrt(np.diag(matrix))
        inverse = np.linalg.inv(matrix * np.outer(scale, scale) + _RIDGE * np.eye(len(matrix)))
        return self.box.widths * scale * np.sqrt(np.diag(inverse))

    def holding(self, count: int) -> Self:
        """The metric with all but the first `count` names held still."""
        box, names = self.box, len(self.box.names)
        kept, moving = np.r_[:count, names : names + 3], np.r_[:count, names : len(box.low)]
        box = box.replace(low=box.low[moving], high=box.high[moving], names=box.names[:count])
        return type(self)(box, self.point[moving], self.matrix[np.ix_(kept, kept)])

    @property
    def volume(self) -> float:
        """The number of unit cubes in the box, were the metric the same throughout."""
        return float(np.prod(np.hypot(1, self.lengths)))

    def chart(self, longest: float = 1.0) -> "Chart":
        """The chart here. Where the metric is flat, its unit is `longest` times the box's width."""
        (sky, slope, scale), widths = self._separated(longest), self.box.widths
        named = widths[: len(scale), None]
        if self.box.frame is None:
            return Chart(self.point, named * scale, None)
        n, *tangents = triad(self.point)
        steps = np.array([n, *tangents]) / (longest * np.append(widths[-2:].max(), widths[-2:]))[:, None]
        values, vectors = np.linalg.eigh(sky + steps.T @ steps)
        axes = np.sqrt(np.maximum(values[::-1], 0) + 1e-15 * values[-1])
        return Chart(self.point, named * scale, ChartSky(axes, vectors.T[::-1], named * slope))

    def _separated(self, longest: float) -> Separated:
        named = np.arange(len(self.matrix)) < len(self.box.names)
        ridge = named * (longest**-2 + _RIDGE * np.diag(self.matrix))
        return Separated.of(self.matrix + np.diag(ridge), len(self.box.names))


class ChartSky(NamedTuple):
    """An ellipsoid's semi-axes, longest first, and their directions as rows; and `Separated.slope`."""

    axes: Float[AnyArray, " 3"]
    frame: Float[AnyArray, "3 3"]
    slope: Float[AnyArray, "names 3"]

    def nearest(self, place: Float[Array, " 3"]) -> Float[Array, " 3"]:
        """The unit whose point is nearest to a place, as in `Ellipsoid.project`."""
        axes = jnp.asarray(self.axes)
        pull, excess = place * axes, axes**2 - axes[2] ** 2
        pull += jnp.copysign(1e-12 * axes**2, pull) * np.array([0, 0, 1])

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, multiplier, unit = state
            norm = jnp.linalg.norm(unit)
            multiplier += (norm - 1) * norm**2 / jnp.sum(unit**2 / (excess + multiplier))
            return count + 1, multiplier, pull / (excess + multiplier)

        least = jnp.max(abs(pull) - excess)
        unit = lax.while_loop(
            lambda state: (state[0] < _MOST_PROJECTIONS) & (state[2] @ state[2] > 1 + 2e-14),
            improve,
            (jnp.zeros((), int), least, pull / (excess + least)),
        )[2]
        return unit / jnp.linalg.norm(unit)

    def direction(self, place: Float[Array, " 3"]) -> Float[Array, " 3"]:
        """The direction of a place on the ellipsoid. Its derivative is along the surface."""
        fixed = lax.stop_gradient(place)
        normal, change = fixed / self.axes**2, place - fixed
        return (place - normal * (normal @ change) / (normal @ normal)) / self.axes @ self.frame


class Chart(NamedTuple):
    """Coordinates that are zero at `origin`; or a batch of such charts. `scale` is that of `Separated`."""

    origin: Point
    scale: Float[AnyArray, "names names"]
    sky: ChartSky | None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.scale.shape[-1] + 3 * (self.sky is not None)

    def coordinates(self, points: Float[np.ndarray, "points dimensions"]) -> np.ndarray:
        """Those of some points."""
        steps, turns = (points - self.origin[None])[:, : len(self.scale)], np.empty((len(points), 0))
        if (sky := self.sky) is not None:
            turned = np.column_stack(direction(points[:, -2], points[:, -1])) - self._direction[None]
            steps, turns = steps - turned @ sky.slope.T, turned @ sky.frame.T * sky.axes[None]
        rows = abs(self.scale).max(axis=1, keepdims=True, initial=0)
        return np.column_stack([np.linalg.solve(self.scale / rows, steps.T / rows).T, turns])

    def mismatch(self, points: Float[np.ndarray, "points dimensions"]) -> Float[np.ndarray, " points"]:
        """The metric's squared distance from the origin to each of some points."""
        return np.sum(self.coordinates(points) ** 2, axis=1)

    def mirrored(self, point: np.ndarray) -> np.ndarray:
        """The point whose direction is on the other face of the sky's ellipsoid."""
        assert self.sky is not None
        n, thinnest = np.array(direction(point[-2], point[-1])), self.sky.frame[2]
        return np.array([*point[:-2], *angles(tuple(n - 2 * (n @ thinnest) * thinnest))])

    def moved(self, coordinates: Float[Array, " size"]) -> Float[Array, " dimensions"]:
        """The point at coordinates that are `on_sky`. It may be outside the box."""
        count = len(self.scale)
        named = jnp.asarray(self.scale) @ coordinates[:count] + self.origin[:count]
        if (sky := self.sky) is None:
            return named
        n = sky.direction(self._centre + coordinates[count:])
        return jnp.concatenate([named + sky.slope @ (n - self._direction), jnp.stack(angles(tuple(n)))])

    def on_sky(self, coordinates: Float[Array, " size"]) -> Float[Array, " size"]:
        """The nearest coordinates that lie on the sky's ellipsoid."""
        if (sky := self.sky) is None:
            return coordinates
        place = sky.nearest(self._centre + coordinates[-3:]) * sky.axes
        return jnp.concatenate([coordinates[:-3], place - self._centre])

    def across_sky(self, step: Float[Array, " 2"]) -> Float[Array, " size"]:
        """The coordinates `on_sky` that are nearest to a step in the plane that touches it at the origin."""
        assert self.sky is not None
        normal = self._centre / self.sky.axes**2
        first = jnp.cross(normal, jnp.eye(3)[jnp.argmin(abs(normal))])
        tangents = jnp.stack([first, jnp.cross(normal, first)])
        move = step / jnp.linalg.norm(tangents, axis=1) @ tangents
        return self.on_sky(jnp.concatenate([jnp.zeros(len(self.scale)), move]))

    def within(self, box: Box, coordinates: Float[Array, " size"]) -> Float[Array, " size"]:
        """The nearest that are also within the box, by the primal-dual active-set method."""
        target = jnp.asarray(coordinates)

        def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            coordinates, multipliers = self.on_sky(state[1]), state[2]
            slopes, point = jax.jacfwd(lambda x: (self.moved(x),) * 2, has_aux=True)(coordinates)
            scales = jnp.sqrt(jnp.sum(slopes**2, axis=1)) + _TINY
            normals, pushed = slopes / scales[:, None], point + scales * multipliers
            faces = jnp.clip(pushed, box.low, box.high)
            active = faces != pushed
            gram = (normals @ normals.T) * jnp.outer(active, active) + jnp.diag(
                jnp.where(active, _RIDGE, 1.0)
            )
            beyond = (point - faces) / scales + normals @ (target - coordinates)
            multipliers = _solve(gram, jnp.where(active, beyond, 0.0))
            return coordinates, target - multipliers @ normals, multipliers

        return lax.fori_loop(0, _FACES, improve, (target, target, jnp.zeros(len(box.low))))[0]

    def point(self, box: Box, coordinates: Float[Array, " size"]) -> Float[Array, " dimensions"]:
        """The point at coordinates `within` the box. On a face, it keeps its derivative across that."""
        point = self.moved(coordinates)
        return lax.stop_gradient(jnp.clip(point, box.low, box.high)) + (point - lax.stop_gradient(point))

    @property
    def _direction(self) -> Float[AnyArray, " 3"]:
        return array_module(self.origin).stack(direction(self.origin[-2], self.origin[-1]))

    @property
    def _centre(self) -> Float[Array, " 3"]:
        """The origin's point on the ellipsoid."""
        assert self.sky is not None
        return jnp.asarray(self.sky.frame) @ self._direction * self.sky.axes


def _solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss-Jordan elimination for a small positive definite matrix, with no call to LAPACK."""

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = rows[index] / rows[index, index]
        return (rows - jnp.outer(rows[:, index], pivot)).at[index].set(pivot)

    return lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]
