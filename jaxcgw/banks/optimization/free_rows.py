"""Rows that move freely, stepped by optax."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from jaxcgw.banks.optimization.probes import LEAST_WEIGHT, Holes, Probes, Sites, metric_of, wrapped
from jaxcgw.banks.optimization.surface import Chart, Local, Surface, backward, cholesky, forward
from jaxcgw.numerics.optimizers import Optimizer

DEFAULT_OPTIMIZER = optax.adam(0.02, b1=0.9, b2=0.95, eps=1.0)
"""With so large an `eps`, a row that is little pulled on stays where it is."""

_LONGEST_STEP = 0.25
_MERGED = 0.2
"""Probes within about this share of the radius of each other are taken to be in one hole."""


class Slopes(NamedTuple):
    """The derivative of holes' squared depths in the rows' steps, which are in radii along orthonormal axes.

    It is the product of a sparse matrix of `Holes.pull`, and each row's axes.
    """

    pull: Any
    axes: Float[np.ndarray, "coordinates axes rows"]

    def change(self, step: Chart) -> Float[np.ndarray, " holes"]:
        """What a step adds to the squared depths."""
        return self.pull @ np.einsum("dap,ap->pd", self.axes, step).ravel()

    def gradient(self, weights: Float[np.ndarray, " holes"]) -> Chart:
        """The gradient of a weighted sum of the squared depths."""
        return np.einsum("dap,pd->ap", self.axes, (weights @ self.pull).reshape(-1, len(self.axes)))


@dataclass(frozen=True, eq=False)
class FreeRows:
    """Rows as points of a surface's chart, repeated by each column of the triangular `periods`.

    Attributes:
        radius: The distance that steps are measured in.
        handicap: What is added to a squared distance from each row.
        tree: The sites' tree, if one was made before the last few steps.
    """

    surface: Surface
    chart: Chart
    periods: Float[np.ndarray, "periodic periodic"]
    radius: float
    handicap: Float[np.ndarray, " rows"]
    tree: Any = None

    @classmethod
    def at(cls, surface: Surface, chart: Chart, periods: np.ndarray, radius: float) -> Self:
        """Rows at these points, with no handicap."""
        return cls(surface, wrapped(chart, periods), periods, radius, np.zeros(chart.shape[1]))

    def __len__(self) -> int:
        return self.chart.shape[1]

    @cached_property
    def local(self) -> Local:
        """The rows' coordinates and tangents."""
        return self.surface.local(self.chart)

    @cached_property
    def sites(self) -> Sites:
        """The templates that probes measure from."""
        from scipy.spatial import KDTree

        periodic = len(self.periods)
        images = np.indices([3] * periodic).reshape(periodic, -1) - 1
        x = np.tile(self.local.x, images.shape[1])
        x[:periodic] += np.repeat(self.periods @ images, len(self), axis=1)
        precision = np.float32 if abs(x).max() < 1e3 * self.radius else float
        tree = self.tree or KDTree(x.T, balanced_tree=False)
        return Sites(
            x.astype(precision),
            np.tile(self.handicap, images.shape[1]).astype(np.float32),
            tree,
            self.periods,
        )

    @cached_property
    def _lower(self) -> np.ndarray:
        return cholesky(metric_of(self.local, self.radius).astype(float))

    @property
    def period(self) -> float:
        """The step along a row."""
        return float(self.periods[0, 0])

    def stretched(self, factor: float) -> Self:
        """The same rows, stretched along the axes in which they repeat."""
        chart = self.chart.copy()
        chart[: len(self.periods)] *= factor
        return replace(self, chart=chart, periods=self.periods * factor, tree=None)

    def coordinates(self, chart: Chart) -> Float[np.ndarray, "coordinates points"]:
        """The coordinates of points, within the first period."""
        return self.surface.local(wrapped(chart, self.periods), slopes=False).x

    def distinct(self, chart: Chart) -> Int[np.ndarray, " kept"]:
        """The indices of some points, with only one of several that are close together."""
        cells = np.floor(self.coordinates(chart) / (_MERGED * self.radius) + self.chart[0, :1] * 1e3).astype(
            int
        )
        kept = np.unique(_hashed(cells), return_index=True)[1]
        # Points that are close in space are put close in memory, which makes every look-up faster.
        return kept[np.argsort(_hashed(cells[1:, kept] >> 4), kind="stable")]

    def probes(self, chart: Chart) -> Probes:
        """Probes at these points, whose neighbours are yet to be found."""
        shape = min(2 * self.surface.axes + 2, 3 * len(self)), chart.shape[1]
        anchor = np.full((len(self.local.x), shape[1]), np.inf)
        return Probes(
            wrapped(chart, self.periods), anchor, np.zeros(shape, np.intp), np.zeros(shape, np.float32)
        )

    def around(self, rng: np.random.Generator, each: int) -> Chart:
        """Points of the space, so many for each row, at most of a radius from it."""
        which = np.repeat(np.arange(len(self)), each)
        step = rng.normal(size=(self.surface.axes, len(which)))
        step = backward(
            self._lower.take(which, axis=-1), step * (0.8 * self.radius / np.linalg.norm(step, axis=0))
        )
        chart = self.chart.take(which, axis=1)
        local = Local(*(part.take(which, axis=-1) for part in self.local))
        # A point that would leave the space stops where it crosses the edge.
        room = np.where(step > 0, self.surface.high - chart, self.surface.low - chart) / step
        step *= np.where(room > 0, np.minimum(room, 1), 1).min(axis=0)
        return np.clip(self.surface.moved(chart, local, step), self.surface.low, self.surface.high)

    def gradient(self, sites: np.ndarray, pull: np.ndarray) -> Chart:
        """The gradient along each row's orthonormal axes, in radii, given offsets from these sites."""
        totals = np.array(
            [np.bincount(sites.ravel(), part.ravel(), len(self.sites.handicap)) for part in pull]
        )
        along = np.einsum(
            "adp,dp->ap", self.local.tangents, totals.reshape(len(pull), -1, len(self)).sum(axis=1)
        )
        return forward(self._lower, along) * (-2 / self.radius)

    def slopes(self, probes: Probes, holes: Holes) -> Slopes:
        """How the holes deepen as the rows move."""
        from scipy.sparse import csr_array

        size, pulling = len(holes.pull), probes.weights.T > LEAST_WEIGHT
        probe, neighbour = np.nonzero(pulling)
        flat = neighbour * len(pulling) + probe
        columns = (size * (probes.neighbours.take(flat) % len(self))).astype(np.int32)
        pull = csr_array(
            (
                holes.pull.reshape(size, -1).take(flat, axis=1).T.ravel(),
                np.add.outer(columns, np.arange(size, dtype=np.int32)).ravel(),
                np.append(0, size * np.cumsum(pulling.sum(axis=1))).astype(np.int32),
            ),
            shape=(len(pulling), size * len(self)),
        )
        axes = np.stack([forward(self._lower, part) for part in self.local.tangents.transpose(1, 0, 2)])
        return Slopes(pull, axes * np.float32(-2 * self.radius))

    def stepped(self, step: Chart) -> Self:
        """The rows after a step along their orthonormal axes, in radii."""
        if not np.isfinite(step).all():
            raise ValueError("the optimizer took a step that is not finite; lower its learning rate")
        step = step * self.radius / np.maximum(np.linalg.norm(step, axis=0) / _LONGEST_STEP, 1)
        chart = self.surface.moved(self.chart, self.local, backward(self._lower, step))
        return replace(self, chart=chart, tree=self.sites.tree)


def _hashed(cells: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).integers(1 << 62, size=len(cells)) @ cells


class Stepper:
    """An optax optimiser of the rows, which shares its compiled code between similar numbers of them.

    Attributes:
        moved: The rows' last move, which may have taken many of the optimiser's steps.
    """

    def __init__(self, optimizer: Optimizer, rows: FreeRows) -> None:
        self.optimizer, self.padding = optimizer, (1 << max(6, (len(rows) - 1).bit_length())) - len(rows)
        self.state = _init(optimizer, np.zeros((rows.surface.axes, len(rows) + self.padding)))
        self.moved: Chart = np.zeros(rows.chart.shape, np.float32)

    def step(self, gradient: Chart) -> Chart:
        """The optimiser's step, for a loss that is about 1 for each row."""
        padded = np.pad(gradient, ((0, 0), (0, self.padding)))
        step, self.state = _step(self.optimizer, float(gradient.shape[1]), padded, self.state)
        return np.asarray(step)[:, : gradient.shape[1]]


@partial(jax.jit, static_argnums=0)
def _init(optimizer: Optimizer, params: Array) -> Any:
    return optimizer.init(params)


@partial(jax.jit, static_argnums=0)
def _step(optimizer: Optimizer, value: float, gradient: Array, state: Any) -> tuple[Array, Any]:
    def model(step: Array) -> Array:
        """What a line search sees: moving a row adds the square of its step to its squared distances."""
        return value + jnp.sum(gradient * step + step**2)

    return optimizer.update(model, jnp.asarray(value), gradient, state, jnp.zeros_like(gradient))
