"""Descents that move rows: to make the deepest holes shallower, or to lower the mean mismatch."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcgw.banks.optimization.free_rows import FreeRows, Stepper
from jaxcgw.banks.optimization.probes import Holes, Probes
from jaxcgw.banks.optimization.surface import Chart
from jaxcgw.banks.starts.near_sun import solar_reach
from jaxcgw.numerics.optimizers import Optimizer

_FIRST_PROBES = 10
"""Random probes for each row, when no hole is known. A row of A_4* has 24 holes."""
_SHALLOW = 0.8
"""Holes with less than this share of the deep ones' squared depth are not followed."""
_KNOWN = 0.12
"""A new probe within this share of the radius of an old one is taken to be in its hole."""
_FIRST_STEPS = 5
"""A probe meets about one more neighbour with each step."""
_RESTRAINT = 2.0
"""How strongly a row is held back while depths are taken to be linear. It stands in for their curvature."""
_MOST_COASTING = 0.01
"""In radii. Rows that coast further outrun their probes, and the lattice's order is lost."""
_SAMPLES = 24
"""Sources for each row in each step towards a lower mean."""
_GAIN = 0.9
"""The share of the stretch that would bring the holes to their goal, which is made after each round."""
_PERIODS = (0.9, 1.25)
"""Rows are added or removed to keep their step within these multiples of the one that they began with."""


class Schedule(NamedTuple):
    """How long a descent runs. Each pair falls geometrically from its first value to its second.

    Attributes:
        rate: A factor on the optimiser's steps.
        softness: The share of the squared radius over which a hole's weight grows by a factor e.
        damping: A gradient well below this moves a row in proportion, which keeps a lattice in order.
        linear: The optimiser's steps in each of `steps`. They take depths to be linear, and so cost little.
        steady: The periods are not stretched until this share of the rounds is done.
        momentum: The share of each of `steps` that the next begins with. It spreads a strain over many rows.
    """

    rounds: int
    steps: int
    rate: tuple[float, float]
    softness: tuple[float, float] = (0.06, 0.006)
    damping: float = 1.0
    linear: tuple[int, int] = (10, 10)
    steady: float = 0.25
    momentum: float = 0.0

    def at(self, done: float) -> tuple[float, ...]:
        """The rate, the softness and the number of linear steps when this share is done."""
        return tuple(
            first * (last / first) ** done for first, last in (self.rate, self.softness, self.linear)
        )


class Descended(NamedTuple):
    """Rows, the depth of their deepest hole, and the depth that is left once a few rows fill the deepest."""

    rows: FreeRows
    deepest: float
    depth: float


def deep_holes(rows: FreeRows, rng: np.random.Generator, known: Chart | None = None) -> Probes:
    """Probes at the `known` holes, at the holes next to those, and at a few that are looked for at random."""
    from scipy.spatial import KDTree

    surface, each = rows.surface, max(1, 400 // len(rows))
    if known is None:
        known = _climbed(rows, rows.around(rng, max(each, _FIRST_PROBES)), _FIRST_STEPS)[0].chart
    probes, holes = _climbed(rows, known, 1)
    tree, least = KDTree(rows.coordinates(probes.chart).T, balanced_tree=False), _least(holes, rows)
    del holes

    def unknown(chart: Chart) -> np.ndarray:
        parts = (rows.coordinates(part).T for part in np.array_split(chart, 1 + chart.size // 2**18, axis=1))
        distances = [tree.query(part, distance_upper_bound=_KNOWN * rows.radius)[0] for part in parts]
        return np.flatnonzero(np.isinf(np.concatenate(distances)))

    chart = probes.adjacent(surface, rows.sites, rows.radius, least)
    chart = np.hstack([chart[:, unknown(chart)], rows.around(rng, each)])
    fresh = _climbed(rows, chart, _FIRST_STEPS - 1)[0]
    fresh = fresh.take(unknown(fresh.chart))
    return Probes(*map(np.hstack, zip(probes, fresh.take(rows.distinct(fresh.chart)), strict=True)))


def _climbed(rows: FreeRows, chart: Chart, steps: int) -> tuple[Probes, Holes]:
    probes = rows.probes(chart[:, rows.distinct(chart)])
    for _ in range(steps - 1):
        probes.climb(rows.surface, rows.sites, rows.radius)
    return probes, probes.climb(rows.surface, rows.sites, rows.radius)


def with_handicaps(rows: FreeRows) -> FreeRows:
    """The rows brought back into their first period, with the room that the Shapiro delay needs."""
    rows, sky = FreeRows.at(rows.surface, rows.chart, rows.periods, rows.radius), rows.surface.sky
    if sky is None or sky.sun is None or rows.surface.extent.embedding.nodes is not None:
        return rows
    solar = np.minimum(solar_reach(sky, rows.surface.places(rows.chart), rows.radius), rows.radius)
    return replace(rows, handicap=solar * (2 * rows.radius - solar))


def lower_worst(
    rows: FreeRows,
    schedule: Schedule,
    optimizer: Optimizer,
    rng: np.random.Generator,
    done: Callable[[float], None],
    goal: float | None = None,
    resize: bool = False,
) -> Descended:
    """Descend on a soft maximum of the holes' depths.

    With a `goal`, the periods are stretched to bring the deepest holes to it. With `resize`, rows are added
    or removed too.
    """
    stepper, known, first_period, depths = Stepper(optimizer, rows), None, rows.period, np.zeros(2)
    for round_ in range(schedule.rounds):
        rows = with_handicaps(rows)
        # New holes form slowly, and looking for them costs as much as the rest of a round.
        if known is None or round_ == 1 or (schedule.rounds - round_) % 2:
            probes = deep_holes(rows, rng, known)
        else:
            probes = rows.probes(known[:, rows.distinct(known)])
        rows, holes = lowered(rows, probes, stepper, schedule, round_)
        known, progress = followed(rows, probes, holes), (round_ + 1) / schedule.rounds
        depths = np.sqrt([holes.square.max(), _level(holes, len(rows))])
        if goal is not None:
            # Early on, the holes that are a little deeper than the rest are about to be filled anyway.
            level = np.quantile(holes.square, 0.7) if progress < 0.7 else depths[1] ** 2
            excess, size = math.sqrt(max(level, 1e-30)) / goal, len(rows)
            weights = hole_weights(holes.square, size, schedule.softness[0] * rows.radius**2)
            wanted = excess**rows.surface.axes
            if (
                resize
                and progress <= 0.6
                and not _PERIODS[0] < rows.period / wanted / first_period < _PERIODS[1]
            ):
                rows = _resized(rows, probes, holes, weights, wanted)
            if len(rows) != size:
                stepper = Stepper(optimizer, rows)
            elif progress > schedule.steady:
                power = _periodic_share(rows, probes, holes, weights)
                factor = float(np.clip(excess ** (-_GAIN / power), 0.85, 1.15))
                rows, known[: len(rows.periods)] = rows.stretched(factor), known[: len(rows.periods)] * factor
                depths *= factor**power
        del probes, holes  # They are most of the memory, and the next round makes its own.
        done(progress)
    return Descended(rows, *depths.tolist())


def lowered(
    rows: FreeRows, probes: Probes, stepper: Stepper, schedule: Schedule, round_: int
) -> tuple[FreeRows, Holes]:
    """The rows after one round of a schedule, and their holes. The probes follow them, in place."""
    for step in range(schedule.steps):
        rate, softness, linear = schedule.at((round_ + step / schedule.steps) / schedule.rounds)
        holes, softness = probes.climb(rows.surface, rows.sites, rows.radius), softness * rows.radius**2
        slopes, coasting = rows.slopes(probes, holes), schedule.momentum * stepper.moved
        coasting /= np.maximum(np.linalg.norm(coasting, axis=0) / _MOST_COASTING, 1)
        moved = stepper.moved = coasting.copy()
        load = _each_row(rows, probes, probes.weights * hole_weights(holes.square, len(rows), softness))
        for _ in range(round(linear)):
            weights = hole_weights(holes.square + slopes.change(moved), len(rows), softness)
            restraint = _RESTRAINT * (1 + load) * (moved - coasting)
            gradient = slopes.gradient(weights) / rows.radius**2 + restraint
            moved += rate * stepper.step(gradient / schedule.damping)
        rows = rows.stepped(moved.astype(float))
        del holes, slopes
    return rows, probes.climb(rows.surface, rows.sites, rows.radius)


def followed(rows: FreeRows, probes: Probes, holes: Holes) -> Chart:
    """The holes that are deep enough to follow."""
    return probes.chart[:, holes.square > _least(holes, rows)]


def measured(rows: FreeRows, rng: np.random.Generator) -> Descended:
    """Look for the rows' deepest holes."""
    rows = with_handicaps(rows)
    probes = deep_holes(rows, rng, deep_holes(rows, rng).chart)
    holes = [probes.climb(rows.surface, rows.sites, rows.radius) for _ in range(3)][-1]
    return Descended(rows, float(np.sqrt(holes.square.max())), float(np.sqrt(_level(holes, len(rows)))))


def _level(holes: Holes, rows: int) -> float:
    rank = min(1 + rows // 200, len(holes.square))
    return float(np.partition(holes.square, -rank)[-rank])


def _least(holes: Holes, rows: FreeRows) -> float:
    return _SHALLOW * min(_level(holes, len(rows)), rows.radius**2)


def hole_weights(squares: np.ndarray, rows: int, softness: float) -> np.ndarray:
    """A soft maximum's derivatives, which add up to 1 for each row. A few outliers cannot take them all."""
    rank = min(1 + rows // 4, len(squares))
    excess = (squares - np.partition(squares, -rank)[-rank]) / np.float32(softness)
    weights = np.exp(np.clip(excess, -30, 1)) * np.maximum(excess, 1)
    return weights * (rows / weights.sum())


def workloads(rows: FreeRows, probes: Probes, holes: Holes, weights: np.ndarray) -> np.ndarray:
    """How hard the weighted holes pull on each row. The row with the least is the least needed."""
    return _each_row(rows, probes, np.linalg.norm(holes.pull, axis=0) * weights)


def _each_row(rows: FreeRows, probes: Probes, shares: np.ndarray) -> np.ndarray:
    return np.bincount(probes.neighbours.ravel() % len(rows), shares.ravel(), len(rows))


def _periodic_share(rows: FreeRows, probes: Probes, holes: Holes, weights: np.ndarray) -> float:
    """The power of the periods by which deep holes deepen: their squared depths' share along those axes."""
    along = ((holes.pull[: len(rows.periods)] ** 2).sum(axis=0) / (probes.weights + 1e-9)).sum(axis=0)
    return max(float(weights @ along / (weights @ holes.square)), 0.1)


def _resized(rows: FreeRows, probes: Probes, holes: Holes, weights: np.ndarray, wanted: float) -> FreeRows:
    """Halfway to `wanted` times as many rows: with more in the deepest holes, or without the least needed."""
    change = max(1, round(len(rows) * min(abs(wanted - 1), 0.5) / 2))
    if wanted > 1:
        deepest = probes.chart[:, np.argsort(-holes.square)[: 20 * change]]
        x, chosen = rows.coordinates(deepest)[1:], []
        free = np.ones(x.shape[1], bool)
        while free.any() and len(chosen) < change:
            chosen.append(free.argmax())
            free &= ((x - x[:, chosen[-1:]]) ** 2).sum(axis=0) > rows.radius**2
        chart = np.hstack([rows.chart, deepest[:, chosen]])
    else:
        work = workloads(rows, probes, holes, weights)
        chart = rows.chart[:, np.argsort(work)[min(change, len(rows) - 1) :]]
    return (
        rows
        if chart.shape == rows.chart.shape
        else FreeRows.at(rows.surface, chart, rows.periods, rows.radius)
    )


def lower_mean(
    rows: FreeRows,
    schedule: Schedule,
    optimizer: Optimizer,
    rng: np.random.Generator,
    done: Callable[[float], None],
) -> FreeRows:
    """Descend on the mean squared distance from fresh sources, which is Lloyd's method in small steps."""
    stepper, steps = Stepper(optimizer, rows), schedule.rounds * schedule.steps
    for step in range(steps):
        rows = FreeRows.at(rows.surface, rows.chart, rows.periods, rows.radius)
        sources = rows.surface.uniform(rng, max(_SAMPLES * len(rows), 2000), rows.period)
        x = rows.surface.local(sources, slopes=False).x
        nearest = rows.sites.tree.query(x.T, eps=0.05, workers=-1)[1]
        gradient = rows.gradient(nearest, (x - rows.sites.x[:, nearest]) * (len(rows) / len(nearest)))
        rows = rows.stepped(schedule.at(step / steps)[0] * stepper.step(gradient / schedule.damping))
        done((step + 1) / steps)
    return FreeRows.at(rows.surface, rows.chart, rows.periods, rows.radius)
