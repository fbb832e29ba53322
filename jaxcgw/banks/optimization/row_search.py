"""From a lattice to optimised rows, in stages whose cost is kept within a budget.

A lattice wastes most where the sky's two faces meet, and at the edges of the space. So first whole stacks of
rows move, as if the spin-down had no bounds, which costs nothing for its range. Then the stacks are cut to
the space, and each row moves by itself. Where the sky stands in for the spin-down, `row_slices` bends the
stacks instead.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.optimization.free_rows import FreeRows
from jaxcgw.banks.optimization.row_descent import Descended, Schedule, lower_mean, lower_worst
from jaxcgw.banks.optimization.row_slices import Bands, Slicer
from jaxcgw.banks.optimization.surface import Surface
from jaxcgw.banks.rows import Rows, Stacks
from jaxcgw.banks.starts.a_star import AStar, Points
from jaxcgw.banks.starts.near_sun import solar_reach
from jaxcgw.banks.starts.other_ranges import Flattened
from jaxcgw.banks.starts.row_lattice import Layout, base_points, stacked
from jaxcgw.banks.starts.unrolling import Unrolled
from jaxcgw.numerics.optimizers import Optimizer

MOST_ROWS = {1: 0, 2: 100_000, 3: 100_000, 4: 60_000, 5: 1500, 6: 100}
"""By the number of dimensions, the most rows of a lattice that are optimised. Holes multiply with those."""

_MOST_PHASES = 100_000
"""Where the phase is not linear, the most rows times nodes."""
_MOST_SOLAR = 0.6
"""If the Shapiro delay can take this share of the radius, the Sun needs the lattice's finer tiers."""
_DEEP = 5.0
"""With a range of spin-down of this many radii, stacks are worth moving whole."""
_SLICING_EFFORT = 0.5
"""Bending stacks takes over twice the time, and saves a few percent. A lower effort does without."""

# These were tuned on all-sky searches of 1 to 20 days.
_PLAIN_START = (0.98, 0.1)
"""The lattice's radius as a share of the goal, and the overlap of its faces."""
_STARTS = Schedule(8, 5, (1.0, 0.2), (0.04, 0.004))
_STACKS = Schedule(16, 5, (2.0, 0.3), (0.08, 0.003))
_ROWS = Schedule(9, 5, (1.5, 0.15), (0.04, 0.0015), linear=(25, 15))
"""At a rate of 3 the rows overshoot, and the lattice's order is lost."""
_SLICED_ROWS = Schedule(28, 5, (1.3, 0.06), (0.015, 0.0007), linear=(25, 20), steady=0.75, momentum=0.7)
_MEAN = Schedule(15, 10, (4.0, 0.3), damping=0.3)
_MOST_STARTS = 24
_MARGIN = 0.43
"""Rows are kept that come within this share of the radius of the space."""


class Settings(NamedTuple):
    """How to optimise, and whom to tell the stage and how much of it is done."""

    optimizer: Optimizer
    effort: float
    rng: np.random.Generator
    progress: Callable[[str, float], None]

    def scaled(self, schedule: Schedule, rows: int) -> Schedule:
        """A schedule for this effort. Few rows are given up to three times as long, and many rows less."""
        longer = min((5000 / rows) ** (0.5 if rows < 5000 else 0.1), 3)
        return schedule._replace(rounds=max(4, round(schedule.rounds * self.effort * longer)))

    def stage(self, name: str, index: int = 0, count: int = 1) -> Callable[[float], None]:
        """What reports on one of `count` equal parts of a stage."""
        return lambda done: self.progress(name, (index + done) / count)


def affordable(lattice: Rows, radius: float, whole_stacks: bool = False, share: float = 1.0) -> bool:
    """Whether a lattice's rows, or else its stacks, can be optimised within a `share` of the budget."""
    embedding, stacks, sky = lattice.embedding, lattice.stacks, lattice.embedding.sky
    # A stack costs about as much as three rows.
    rows = 3 * len(stacks.rows) if whole_stacks else stacks.rows.sum()
    if rows > share * MOST_ROWS[min(embedding.orders + embedding.space_axes, 6)]:
        return False
    if embedding.nodes is not None:
        return rows * len(embedding.nodes.time) <= _MOST_PHASES
    return (
        sky is None or sky.sun is None or solar_reach(sky, stacks.place, radius).max() < _MOST_SOLAR * radius
    )


def has_deep_stacks(extent: Extent, radius: float) -> bool:
    """Whether the space is the sky and a long range of the first spin-down, with a linear phase."""
    embedding = extent.embedding
    linear_sky = embedding.sky is not None and embedding.nodes is None
    return linear_sky and embedding.orders == 2 and 2 * extent.half[1] * extent.matrix[1, 1] > _DEEP * radius


def endless_start(
    extent: Extent, layout: Layout, share: float, overlap: float, rng: np.random.Generator | None = None
) -> FreeRows:
    """One row of each stack of a lattice that has a `share` of the radius, and is trimmed past covering.

    With `rng`, each of the sky's faces has a lattice of its own, and no symmetry is left to hold a descent.
    """
    embedding, flat, surface = extent.embedding, Flattened.of(extent), Surface(extent, endless=True)
    orders, radius = embedding.orders, math.sqrt(layout.radius**2 - flat.held(layout.free) ** 2)
    star = AStar.covering(orders + 2 * (embedding.sky is not None) + layout.free, share * radius)
    origins = None if rng is None else rng.random((2, len(star.generator))) @ star.generator.T
    points, places = base_points(extent, flat, star, overlap=overlap, origins=origins)
    if not len(places):
        points, places = base_points(extent, flat, star)
    chart = surface.chart(places, points.x[:, :orders])
    rows = FreeRows.at(surface, chart, star.generator[:orders, :orders], layout.radius)
    return rows if rng is None else rows.stretched(1 / share).stepped(0.05 * rng.normal(size=chart.shape))


def stacks_of(endless: FreeRows, reach: float) -> Stacks:
    """The stacks that these rows repeat into, as far as they come within `reach` of the space."""
    surface, orders = endless.surface, endless.surface.orders
    points = Points(endless.chart[:orders].T, np.ones(len(endless)), np.arange(len(endless)))
    bands, places = surface.extent.sub_bands(endless.period), surface.places(endless.chart)
    return stacked(surface.extent, bands, AStar(endless.periods), points, places, reach)[0]


def cut(endless: FreeRows, margin: float) -> FreeRows:
    """Each row of the stacks that comes within `margin` radii of the space, or the nearest if none does."""
    while not len((stacks := stacks_of(endless, margin * endless.radius)).rows):
        margin += 0.2
    stack = np.repeat(np.arange(len(stacks.rows)), stacks.rows)
    row, spins = np.arange(len(stack)) - (np.cumsum(stacks.rows) - stacks.rows)[stack], stacks.spins[stack]
    spins[:, :2] += (row[:, None] * stacks.stride[stack, :2])[:, : spins.shape[1]]
    surface = Surface(endless.surface.extent)
    return FreeRows.at(
        surface, surface.chart(stacks.place[stack], spins), endless.periods[:1, :1], endless.radius
    )


def moved_stacks(extent: Extent, layout: Layout, goal: float, settings: Settings) -> Descended:
    """The best of some random starts, with holes as deep as `goal`.

    They differ by several percent on a small sky, where the seam between the faces is much of the whole.
    """
    sky, rng, size = extent.embedding.sky, settings.rng, len(endless_start(extent, layout, 1.0, 0.0))
    assert sky is not None
    # Unrolling crowds the points, and a small sky needs up to a tenth more than a plane of its area.
    crowding = 2 * Unrolled.of(sky).area / sky.area() if sky.whole else 1.0
    share = math.sqrt(crowding / (1 + min(1.7 / math.sqrt(size), 0.12)))
    # The longer the stacks, the less a start costs beside moving their rows.
    worth = max(1500 / size, extent.half[1] * extent.matrix[1, 1] / layout.radius / 2)
    count = max(round(settings.effort * min(worth, size / 10, _MOST_STARTS)), 1)

    def starts() -> Iterator[FreeRows]:
        for index in range(count):
            wider, overlap = rng.uniform(-1, 1, 2) * (min(0.2 / math.sqrt(size), 0.02), 0.15) * (index > 0)
            yield endless_start(extent, layout, share + wider, overlap, rng)

    return _best_of(list(starts()), goal, settings)


def _best_of(starts: list[FreeRows], goal: float, settings: Settings) -> Descended:
    """The start that needs the fewest rows, after a short descent of each and a long one of a few."""

    def ranked(tried: list[FreeRows], schedule: Schedule, stage: str) -> list[Descended]:
        schedule = schedule._replace(rounds=max(5, round(schedule.rounds * min(settings.effort, 1))))
        results = [
            lower_worst(
                rows,
                schedule,
                settings.optimizer,
                settings.rng,
                settings.stage(stage, index, len(tried)),
                goal,
            )
            for index, rows in enumerate(tried)
        ]
        return sorted(results, key=lambda one: len(one.rows) / np.linalg.det(one.rows.periods) * one.depth**4)

    best = ranked(starts, _STARTS, "trying starts")[: 1 + len(starts) // 8]
    return ranked([one.rows for one in best], _STACKS, "moving directions")[0]


def moved_rows(extent: Extent, layout: Layout, goal: float, settings: Settings) -> Descended:
    """Rows whose holes are as deep as `goal`."""
    schedule = _ROWS
    if not has_deep_stacks(extent, layout.radius):
        rows = worst_start(extent, layout)
    elif settings.effort >= _SLICING_EFFORT and (bands := Bands.of(extent)).steep:
        rows, schedule = _sliced(bands, layout.radius, goal, settings), _SLICED_ROWS
    else:
        rows = cut(moved_stacks(extent, layout, 0.997 * goal, settings).rows, _MARGIN)
    schedule, done = settings.scaled(schedule, len(rows)), settings.stage("moving rows")
    return lower_worst(rows, schedule, settings.optimizer, settings.rng, done, goal, resize=True)


def _sliced(bands: Bands, radius: float, goal: float, settings: Settings) -> FreeRows:
    starts = [bands.start(radius, settings.rng) for _ in range(round(settings.effort * _MOST_STARTS))]
    slicer = Slicer(bands, settings.optimizer, settings.rng)
    return slicer.rows(_best_of(starts, goal, settings).rows, settings.stage("bending stacks"))


def worst_start(extent: Extent, layout: Layout) -> FreeRows:
    """About as many rows of a lattice as will reach its radius once they are moved."""
    return cut(endless_start(extent, layout, *_PLAIN_START), _MARGIN)


def mean_start(extent: Extent, layout: Layout) -> FreeRows:
    """The rows of a lattice that lie in the space. Those outside it do little for the mean."""
    return cut(endless_start(extent, layout, 1.0, 0.0), 1e-6)


def moved_for_mean(rows: FreeRows, settings: Settings) -> FreeRows:
    """The same number of rows, with a lower mean mismatch."""
    schedule = settings.scaled(_MEAN, len(rows))
    return lower_mean(rows, schedule, settings.optimizer, settings.rng, settings.stage("moving rows"))
