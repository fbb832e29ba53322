"""The chart: coordinates in which a unit step costs a radian of r.m.s. phase.

The phase is linear in the direction, so the sky is an ellipsoid in three of the coordinates, and the other
parameters follow the direction as far as they can make up for it. So a peak is round wherever it lies.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.geometry.box import Box, Point
from jaxcgw.geometry.ellipsoid import multiplier_step, principal_axes
from jaxcgw.model.sky import angles, direction
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray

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
        scale = np.linalg.inv(np.linalg.cholesky(metric[:count, :count]).T)
        coupling = scale.T @ metric[:count, -3:]
        return cls(metric[-3:, -3:] - coupling.T @ coupling, -scale @ coupling, scale)

    def chart(self, origin: Point, sky: bool = True) -> "Chart":
        """The chart about a point, which has the direction among its coordinates if the `sky` varies."""
        if not sky:
            return Chart(origin, self.scale, None)
        return Chart(origin, self.scale, ChartSky(*principal_axes(self.sky), self.slope))


class ChartSky(NamedTuple):
    """An ellipsoid's semi-axes, longest first, and their directions as rows; and `Separated.slope`."""

    axes: Float[AnyArray, " 3"]
    frame: Float[AnyArray, "3 3"]
    slope: Float[AnyArray, "names 3"]

    def nearest(self, place: Float[Array, " 3"]) -> Float[Array, " 3"]:
        """`Ellipsoid.project` for one traced place."""
        axes = jnp.asarray(self.axes)
        pull, excess = place * axes, axes**2 - axes[2] ** 2
        pull += jnp.copysign(1e-12 * axes**2, pull) * np.array([0, 0, 1])

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, multiplier, unit = state
            multiplier += multiplier_step(unit, excess + multiplier)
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

    @property
    def whitening(self) -> Float[np.ndarray, "names names"]:
        """Takes a step in the named parameters to their coordinates. It is upper triangular."""
        return np.linalg.inv(self.scale)

    @property
    def shear(self) -> Float[np.ndarray, "names 3"]:
        """Takes a step in direction, on the sky's axes, to what it adds to those coordinates."""
        assert self.sky is not None
        return -self.whitening @ self.sky.slope @ self.sky.frame.T

    def coordinates(self, points: Float[np.ndarray, "points dimensions"]) -> np.ndarray:
        """Those of some points."""
        named = (points - self.origin[None])[:, : len(self.scale)] @ self.whitening.T
        if (sky := self.sky) is None:
            return named
        turns = (
            np.column_stack(direction(points[:, -2], points[:, -1])) - self._direction[None]
        ) @ sky.frame.T
        return np.column_stack([named + turns @ self.shear.T, turns * sky.axes[None]])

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
