"""The optimiser: rounds of jitted steps, and what the host does between them.

The host finds each template's neighbours, replaces idle probes, and may add or remove templates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxcgw.banks.optimization.holes import BankTable, Probes
from jaxcgw.banks.optimization.loss import Loss, Points
from jaxcgw.banks.optimization.steps import PROBES_AT_ONCE, Procedure, first_state, run_round
from jaxcgw.banks.starts.stochastic import spaced_points
from jaxcgw.numerics.loops import total
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.numerics.padding import rounded_size

DEFAULT_OPTIMIZER = optax.adam(0.1, b2=0.95, eps=1.0)
"""With so large an `eps`, a template that is little pulled on stays where it is."""

SourceSampler = Callable[[np.random.Generator, int], np.ndarray]
"""Draws so many sources, as points."""

_SOURCES = 40
"""For each template, when they are drawn from a population."""
_RENEWED = 0.25
"""The least share of the probes that is new in each round."""
_NEW_DISTANCE = 0.8
"""Radii from its template at which a probe begins."""
_LEAST_ROOM = 64
_UNUSED = 1e4
"""The margin of a template that only pads an array."""


class Reading(NamedTuple):
    """What a round found. Losses are in squared radii, and distances in radii.

    Attributes:
        losses: That of each probe.
        labels: They are the same for probes in one hole.
        weights: How hard each probe pulls on the templates. They add up to 1 for each template.
        loads: The weight that falls on each template.
    """

    losses: Float[np.ndarray, " probes"]
    labels: Int[np.ndarray, " probes"]
    weights: Float[np.ndarray, " probes"]
    loads: Float[np.ndarray, " templates"]

    @property
    def worst(self) -> float:
        """The distance at the deepest hole."""
        return math.sqrt(max(self.losses.max(), 1e-12))

    @property
    def deep(self) -> float:
        """The same, once the deepest few have been filled, at a cost of under 0.5% more templates."""
        deepest = np.argsort(-self.losses)[: 1 + len(self.loads) // 10]
        distinct = np.sort(np.unique(self.labels[deepest], return_index=True)[1])
        return math.sqrt(max(self.losses[deepest[distinct[: 1 + len(self.loads) // 200][-1]]], 1e-12))

    @property
    def typical(self) -> float:
        """The r.m.s. distance of the probes that pull. The worst comes down to it as a descent cools."""
        return math.sqrt(max(self.weights @ self.losses / (self.weights.sum() + 1e-30), 1e-12))


class Descent:
    """Templates, with their probes and the optimiser's state.

    Args:
        loss: What is minimised, over which space.
        templates: Where they start.
        optimizer: Its steps are in radii.
        rng: For new probes.
        population: If given, the probes are drawn from it each round, and do not climb.
        mean: Whether to lower their mean loss, and not their worst.
        margins: Given templates and the radius, it gives what to add to the loss in each.
        size: How many templates to leave room for.

    Attributes:
        reading: That of the last round.
        diverged: Whether the optimiser has taken a step that is not finite. Such steps are dropped.
    """

    def __init__(
        self,
        loss: Loss,
        templates: Points,
        optimizer: Optimizer,
        rng: np.random.Generator,
        *,
        population: SourceSampler | None = None,
        mean: bool = False,
        margins: Callable[[Points, float], np.ndarray] | None = None,
        size: int = 0,
    ) -> None:
        self.loss, self.method, self.rng = loss, Procedure(optimizer, population is None, mean), rng
        self.reading, self.diverged = Reading(*np.zeros((4, 0))), False
        self._population, self._margins = population, margins
        self._room, self._probes = (
            max(_LEAST_ROOM, rounded_size(size)),
            self._attached(np.zeros((len(loss.lengths), 0)), []),
        )
        self._use(templates)

    def __len__(self) -> int:
        return self.templates.shape[1]

    def round(self, temperature: float, moving: bool = True) -> Reading:
        """Take some steps down a soft maximum of the losses. Unless `moving`, only the probes move."""
        loss, size, tree = self.loss, len(self), self._tree()
        # Templates that share a hole are within two radii. If they are few, the tree names the padding.
        around = np.asarray(tree.query(tree.data, 3 * 2 ** (loss.dimensions - loss.periodic))[1], np.int32)
        margins = np.zeros(size) if self._margins is None else self._margins(self.templates, loss.radius)
        lengths = loss.lengths_at(self.templates)
        own = self.templates, around.T, margins.astype(np.float32), lengths, loss.beam(self.templates)
        table = BankTable(*(part[..., np.minimum(np.arange(self._room + 1), size - 1)] for part in own))
        np.asarray(table.margin)[size:] = _UNUSED
        if self._state is None:
            self._state = first_state(self.method.optimizer, np.zeros(table.points.shape))
        self._state, *found = run_round(
            self.method, loss, table, self._renewed(lengths), self._state, size, temperature, moving
        )
        points, self._probes, (*found, loads), finite = jax.device_get(found)
        self.templates, self.reading = points[:, :size], Reading(*found, loads=loads[:size])
        self.diverged |= not finite
        return self.reading

    def resize(self, size: int) -> None:
        """Go towards so many templates: put more in the deepest holes, or take out those with the least load.

        Neighbours do not come or go together, so it may take several calls, with a round between them.
        """
        change, (losses, _, _, loads) = size - len(self), self.reading
        if change > 0:
            order = np.argsort(-losses)[: 30 * change]
            holes = self._probes.points[: self.loss.free, order]
            apart = spaced_points(self._keys(holes), 1.5 * math.sqrt(abs(losses[order[:change]].mean())))
            self._use(np.hstack([self.templates, holes[:, apart][:, :change]]))
        elif change < 0:
            order = np.argsort(loads)[: -3 * change]
            spare = order[spaced_points(self._keys(self.templates[:, order]), 2.0)][:-change]
            self._use(np.delete(self.templates, spare, axis=1))

    def shake(self, scatter: float) -> None:
        """Move each template at random, by so many radii along each axis."""
        loss, points = self.loss, self.templates
        steps = scatter * self.rng.normal(size=points.shape)
        self._use(loss.moved(points, loss.scales(points, loss.lengths_at(points)), steps))

    def rescale(self, distance: float) -> None:
        """Take this distance as the radius from now on, or go towards it if it is far from the last."""
        distance = min(max(distance, 0.5), 2.0)
        self.loss = self.loss.replace(radius=self.loss.radius * distance)
        self.reading = self.reading._replace(losses=self.reading.losses / distance**2)

    def stretch(self, distance: float) -> None:
        """Stretch the periods, so that holes which are now at this distance come to about a radius."""
        loss, (points, near, weights) = self.loss, self._probes
        deep, images = np.argsort(-self.reading.weights)[:1000], loss.images()
        owners, image = np.divmod(near[:, deep], images.shape[1])
        pairs = points[:, None, deep], self.templates[:, np.minimum(owners, len(self) - 1)] + images[:, image]
        pull = weights[: len(near), deep] * self.reading.weights[None, deep]
        whole, fixed = ((pull * one(*pairs)).sum() + 1e-30 for one in (loss, loss.stretched(0.0)))
        periodic = max(1 - fixed / whole, 0.1)
        change = float(np.clip((distance**-2 - 1) / periodic, -0.3, 0.4))
        self.loss = loss.stretched(math.sqrt(1 + change))
        self.reading = self.reading._replace(losses=self.reading.losses * (1 + periodic * change))

    def needed(self, radius: float) -> float:
        """About how many templates like these would cover within a radius, for each unit of the periods."""
        loss = self.loss
        # A sky that is narrower than a template has only one dimension.
        power = loss.dimensions - (
            0 if loss.patch is None else max(1 - 2 * (loss.lengths[1] / radius) ** 2, 0)
        )
        return len(self) / np.linalg.det(loss.cell) * (self.reading.deep * loss.radius / radius) ** power

    def _use(self, templates: Points) -> None:
        self.templates, self._state = templates, None
        # Arrays are padded to one of a few sizes, so that compiled code is reused.
        self._room = max(self._room, rounded_size(len(self)))
        self._probes = self._attached(self._probes.points)

    def _keys(self, points: Points) -> Float[np.ndarray, "points keys"]:
        """Where points are, apart from their periodic coordinates."""
        loss = self.loss
        keys = np.vstack([loss.embedded(points), loss.beam(points)])
        keys = np.delete(keys, loss.flat + np.arange(loss.periodic), axis=0)
        return keys.T if len(keys) else np.zeros((points.shape[1], 1))

    def _tree(self) -> KDTree:
        return KDTree(self._keys(self.templates), balanced_tree=False)

    def _attached(self, points: Points, nearest: np.ndarray | list[int] | None = None) -> Probes:
        """New probes at these points, each of which knows one template near it."""
        loss = self.loss
        found = np.asarray(
            self._tree().query(self._keys(points))[1] if nearest is None else nearest, np.int32
        )
        # A hole touches one more template than it has dimensions, and is watched for two more.
        near = np.tile(found << loss.periodic, (loss.dimensions + 3, 1))
        return Probes(points, near, np.zeros((len(near) + len(loss.borders), len(found)), np.float32))

    def _renewed(self, lengths: np.ndarray) -> Probes:
        """Fresh sources, or else the probes with new ones in place of those that repeat or are shallowest."""
        loss, rng = self.loss, self.rng
        # A template of the lattice A_n* has n! holes.
        each = _SOURCES if self._population else 1.2 * math.factorial(loss.dimensions) + 4
        size = PROBES_AT_ONCE * math.ceil(each * self._room / PROBES_AT_ONCE)
        if self._population is not None:
            return self._attached(self._population(rng, size))
        kept = np.argsort(-self.reading.losses)
        kept = kept[np.sort(np.unique(self.reading.labels[kept], return_index=True)[1])]
        kept = np.sort(kept[: round((1 - _RENEWED) * size)])

        homes = np.sort(rng.integers(len(self), size=size - len(kept)))
        points = loss.sources_at(self.templates[:, homes], rng)
        heading = rng.normal(size=points.shape)
        heading *= (_NEW_DISTANCE / np.sqrt(total(heading**2)))[None]
        fresh = self._attached(loss.moved(points, loss.scales(points, lengths[:, homes]), heading), homes)
        return Probes(*(np.hstack([old[:, kept], new]) for old, new in zip(self._probes, fresh, strict=True)))
