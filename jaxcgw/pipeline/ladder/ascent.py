"""Carrying a population of templates from rung to rung.

A rung doubles the coherence time, and takes two steps. In each, a template gives way to its loudest child, in
a wide patch and then in a narrow one. Twins are merged, and the louder half goes on.
"""

import math
from collections.abc import Callable
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.detection.lookup import GROUP, Injected
from jaxcgw.detection.scan import Scanner
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.box_metric import LocalMetric
from jaxcgw.geometry.chart import Chart
from jaxcgw.geometry.space import spin_order
from jaxcgw.model.source import Source
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.sharding import in_order, replicate
from jaxcgw.pipeline.ladder.children import DIRECTIONS_AT_ONCE, LANES, Brood, Family, loudest_children, shells
from jaxcgw.pipeline.ladder.timing import LONGEST_SPAN, Timing, orbit_span
from jaxcgw.pipeline.weighting import scaled_weights
from jaxcgw.support.backend import jit, within_cache
from jaxcgw.support.progress import Reporter
from jaxcgw.support.types import AnyArray

_Points = Float[np.ndarray, "templates dimensions"]


class Reach(NamedTuple):
    """The spacing of some children in radians of r.m.s. phase, and how many spacings out they reach."""

    spacing: float
    radius: float


REACH = 8.0
"""How far from a candidate its follow-up may go, in radians of r.m.s. phase on the first rung."""

PATCHES = (Reach(0.9, 2.0), Reach(0.45, 1.0))
NO_THRESHOLD = -1e3
"""A score that every template passes."""

_FEWEST, _PARTS = 32, 32
_TWINS = 0.5
"""The side of the cells, in radians of r.m.s. phase, in each of which one template is kept."""
_MOST_CHARTS, _CALLS_A_CHART = 16, 8
_SPREADS = (0.03, 0.6)
"""The scatter of the templates that fill a small population, for a loud signal and for a faint one."""


class Cohort(NamedTuple):
    """The templates that are left after so many steps, loudest first.

    Attributes:
        step: The next step, counted from the first rung's first.
        tracks: Each one's ancestor on every rung so far, as a point of the box. It is itself the last.
        score: Standard deviations above the mean of noise.
        survivors: How many templates each rung so far passed on.
        thresholds: The score that a template needed on each step so far.
    """

    step: int
    tracks: Float[np.ndarray, "templates rungs dimensions"]
    score: Float[np.ndarray, " templates"]
    survivors: Int[np.ndarray, " rungs"]
    thresholds: Float[np.ndarray, " steps"]

    @classmethod
    def of(cls, points: _Points, searched: bool = False) -> Self:
        """At the foot of the ladder. Points that a search has ranked have had the first rung."""
        step, count = searched * len(PATCHES), len(points)
        return cls(step, points[:, None], np.zeros(count), np.array([count]), np.empty(0))


class Ladder:
    """The ascent of templates in a box.

    Args:
        timing: The data and the rungs.
        box: The ranges.
        like: A batch of templates that change as fast as any in the box.
        robust: Whether to discount what a line in one detector would explain.
        seed: Of the templates that fill a small population.
        mesh: A checked mesh, whose devices share the templates.
        lanes: How many templates a CPU takes at once, if only the sky and the spin vary. A smaller population
            is filled up to that.
    """

    def __init__(
        self,
        timing: Timing,
        box: Box,
        like: Source,
        robust: bool,
        seed: int,
        mesh: Mesh | None,
        lanes: int = LANES,
    ) -> None:
        self.timing, self.box, self.mesh, self._seed = timing, box, mesh, seed
        self.scanner, network = Scanner.of(like, timing.data), timing.data._network
        self._owners = network.owners if robust else None
        # Children in the frequency and its next derivatives share a matrix. Those in other parameters are
        # demodulated afresh, unless they are an orbit's and can take the place of the sky's.
        self._orders = next((k for k, name in enumerate(box.names) if spin_order(name) != k), len(box.names))
        self._others, others = slice(self._orders, len(box.names)), len(box.names) - self._orders
        span = orbit_span(like) if others and box.frame is None else None
        lanes = GROUP if span else LANES if others else lanes
        self._in_orbit, self._lanes = span is not None, lanes
        self._spans, self._slots, self._weights = timing.spans(self.scanner, box, span or LONGEST_SPAN)
        self.least = GROUP if span else max(lanes // len(shells(others, PATCHES[0].radius)), _FEWEST)

    def metric(self, rung: int, point: np.ndarray) -> LocalMetric:
        """The metric at a point of the box."""
        return LocalMetric.on(self.timing.nodes(rung), self.box, point)

    def around(
        self, rung: int, points: _Points, spreads: tuple[float, float], count: int
    ) -> tuple[_Points, np.ndarray]:
        """So many random points about some others, the first of them likeliest; and whose each is."""
        rng, chart = np.random.default_rng([self._seed, rung]), self.metric(rung, points[0]).chart()
        shares, shape = np.arange(1.0, len(points) + 1) ** -0.5, (math.ceil(count / LANES), LANES)
        parents = rng.choice(len(points), shape, p=shares / shares.sum())
        scatter = spreads[0] * (spreads[1] / spreads[0]) ** rng.random((*shape, 1))
        steps = scatter * rng.standard_normal((*shape, chart.size))
        drawn = np.concatenate([_moved(chart, *call) for call in zip(points[parents], steps, strict=True)])
        return np.clip(drawn[:count], self.box.low, self.box.high), parents.ravel()[:count]

    def climb(
        self,
        start: Cohort,
        least: int,
        tell: Reporter,
        save: Callable[[Cohort], object] = lambda _: None,
        near: Chart | None = None,
    ) -> Cohort:
        """The population on the last rung. No cut leaves fewer than `least`, but twins are always merged.

        `save` is called after each step. Templates beyond `REACH` of the origin of `near` are dropped.
        """
        now, least = start, max(least, self.least)
        for number in range(start.step, len(self.timing.lengths) * len(PATCHES)):
            rung, index = divmod(number, len(PATCHES))
            if rung and not index:
                tell(self.timing.stage(rung), 0.0)
                now = self._raised(now, rung, least)

            def report(done: float, rung: int = rung, index: int = index) -> None:
                tell(self.timing.stage(rung), (index + done) / len(PATCHES))

            points, score = self.step(rung, PATCHES[index], now.tracks[:, -1], report)
            if near is not None:
                # If all have gone too far, the nearest stays.
                distance = near.mismatch(points)
                score[distance > max(REACH**2, distance[np.isfinite(score)].min(initial=np.inf))] = -np.inf
            if not np.isfinite(score).any():
                raise ValueError("no template has a 2F: they leave the data's band, or miss the data")
            kept = _survivors(score, self._parts(points), most := max(len(score) // 2, least))
            needed = np.partition(score, -most)[-most] if most < len(score) else -np.inf
            tracks = np.concatenate([now.tracks[kept, :-1], points[kept, None]], axis=1)
            counts = np.append(now.survivors[:-1], len(kept))
            thresholds = np.append(now.thresholds, max(needed, NO_THRESHOLD))
            save(now := Cohort(number + 1, tracks, score[kept], counts, thresholds))
        return now

    def _parts(self, points: _Points) -> Int[np.ndarray, " templates"]:
        """The part of the band that each lies in."""
        if not self._orders:
            return np.zeros(len(points), int)
        return np.searchsorted(np.linspace(self.box.low[0], self.box.high[0], _PARTS + 1)[1:-1], points[:, 0])

    def _raised(self, now: Cohort, rung: int, least: int) -> Cohort:
        """The population at the start of a rung."""
        tracks = np.concatenate([now.tracks, now.tracks[:, -1:]], axis=1)
        if len(tracks) <= least:
            # Half of a small population is new, since a child may have gone to a peak of the noise.
            tracks = tracks[_survivors(now.score, self._parts(tracks[:, -1]), least // 2)]
            points, parents = self.around(rung - 1, tracks[:, -1], _SPREADS, least - len(tracks))
            tracks = np.concatenate([tracks, tracks[parents]])
            tracks[-len(points) :, -1] = points
        return now._replace(tracks=tracks, survivors=np.append(now.survivors, 0))

    def step(
        self,
        rung: int,
        patch: Reach,
        points: _Points,
        tell: Callable[[float], object] = lambda _: None,
        injected: tuple[Injected, Int[np.ndarray, " templates"]] | None = None,
    ) -> tuple[_Points, np.ndarray]:
        """Each point's loudest child, and its score, which is minus infinity if it has a louder twin.

        `injected` holds some signals, and the number of the one that is added to each point's data.
        """
        best, scores = np.empty_like(points), np.empty(len(points))
        signals, owners = injected or (None, np.zeros(len(points), int))
        others = patch.spacing * shells(self._others.stop - self._orders, patch.radius)
        count = min(math.ceil(len(points) * len(others) / (_CALLS_A_CHART * LANES)), _MOST_CHARTS)
        # Templates of like frequency share a chart, and read the same part of the table.
        for done, part in enumerate(np.array_split(np.argsort(points[:, 0], kind="stable"), count), 1):
            metric = self.metric(rung, points[part.min()])
            chart = metric.chart()
            steps = padded(others @ chart.scale[:, self._others].T, len(others), points.shape[1])
            added = jax.tree.map(itemgetter(owners[part]), signals)
            brood, afresh = self._brood(rung, patch, metric, steps), steps[: 1 if self._in_orbit else None]
            best[part], score = self._children(brood, points[part], afresh, added)
            scores[part] = _without_twins(
                np.column_stack([chart.coordinates(best[part]), owners[part]]), score
            )
            tell(done / count)
        return best, scores

    def _children(
        self, brood: Brood, points: _Points, steps: _Points, injected: Injected | None
    ) -> tuple[_Points, np.ndarray]:
        """Each point's loudest child in a brood, after any of some steps in the other parameters."""
        shape = 1 if self.mesh is None else self.mesh.size, within_cache(self._lanes)
        count, brood, family, own = (
            len(points) * len(steps),
            replicate(brood, self.mesh),
            self._family,
            self._others,
        )

        def call(first: int) -> tuple[np.ndarray, np.ndarray]:
            parent, step = np.divmod(np.minimum(first + np.arange(math.prod(shape)), count - 1), len(steps))
            tried = points[parent] + steps[step]
            # A value past the range of an orbit or a modulation may have no meaning.
            tried[:, own] = np.clip(tried[:, own], self.box.low[own], self.box.high[own])
            added = jax.tree.map(itemgetter(parent.reshape(shape)), injected)
            work = replicate((tried.reshape(*shape, -1), added), self.mesh)
            children, score = jax.device_get(loudest_children(family, brood, work, self._owners, self.mesh))
            return np.concatenate(children), score.ravel()

        calls = in_order(call, range(0, count, math.prod(shape)), self.mesh)
        children, score = (np.concatenate(parts)[:count] for parts in zip(*calls, strict=True))
        best = score.reshape(len(points), -1).argmax(axis=1) + len(steps) * np.arange(len(points))
        return children[best], score[best]

    @cached_property
    def _family(self) -> Family:
        return replicate(jax.device_put(Family(self.scanner, self.box, self._spans)), self.mesh)

    def _brood(self, rung: int, patch: Reach, metric: LocalMetric, steps: _Points) -> Brood:
        chart, size, widest = metric.holding(self._orders).chart(), len(self._spans.time), PATCHES[0].radius
        # Every step has the shapes of the widest, so that one compilation serves. Padding repeats the parent.
        spins = padded(shells(self._orders, patch.radius), len(shells(self._orders, widest)))
        across, groups = np.zeros((1, 1, 0)), 1
        if chart.sky is not None or self._in_orbit:
            own = steps if self._in_orbit else patch.spacing * shells(2, patch.radius)
            axes = self._others.stop - self._orders if self._in_orbit else 2
            groups, most = (math.ceil(len(one) / DIRECTIONS_AT_ONCE) for one in (own, shells(axes, widest)))
            across = padded(own, most * DIRECTIONS_AT_ONCE).reshape(most, DIRECTIONS_AT_ONCE, -1)
        slots = self._slots // self.timing.multiples[rung]
        _, first, segment = np.unique(slots, return_index=True, return_inverse=True)
        weights = np.bincount(segment, self._weights) if self.timing.weighted else np.ones(len(first))
        return Brood(
            chart,
            patch.spacing * spins @ chart.scale.T,
            across,
            np.int32(groups),
            patch.spacing * metric.spread,
            padded(segment, size).astype(np.int32),
            np.append(first, np.full(size - len(first), len(segment))).astype(np.int32),
            np.int32(len(first)),
            padded(scaled_weights(weights), size).astype(np.float32),
            LineRobust.of(4 * len(first)).transition,
        )


def _survivors(score: np.ndarray, part: np.ndarray, most: int) -> Int[np.ndarray, " survivors"]:
    """The loudest of all and of each part of the band, in order. So a loud signal hides no other."""
    order = np.argsort(-score, kind="stable")[: np.count_nonzero(np.isfinite(score))]
    by_part, rank = np.argsort(part[order], kind="stable"), np.arange(len(order))
    sorted_parts = part[order][by_part]
    rank[by_part] = np.minimum(by_part, _PARTS * (rank - np.searchsorted(sorted_parts, sorted_parts)))
    return order[np.sort(np.argsort(rank, kind="stable")[:most])]


def _without_twins(coordinates: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The scores, with minus infinity for all but the loudest in each cell."""
    cells = np.floor(np.nan_to_num(coordinates) / _TWINS).astype(np.int64)
    keys = cells @ np.random.default_rng(0).integers(2**62, size=cells.shape[1])
    order = np.argsort(-score, kind="stable")
    loudest = order[np.unique(keys[order], return_index=True)[1]]
    kept = np.full(len(score), -np.inf)
    kept[loudest] = score[loudest]
    return kept


@jit(serial=True, quick=True)
def _moved(chart: Chart, origins: AnyArray, coordinates: AnyArray) -> Array:
    def one(origin: Array, coordinates: Array) -> Array:
        own = chart._replace(origin=origin)
        return own.moved(own.on_sky(coordinates))

    return jax.vmap(one)(jnp.asarray(origins), jnp.asarray(coordinates))
