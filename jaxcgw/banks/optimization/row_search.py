"""From a lattice to optimised rows, in stages whose cost is kept within a budget.

A lattice wastes most where the sky's two faces meet, and at the edges of the space. So first whole stacks of
rows move, as if the spin-down had no bounds, which costs nothing for its range. Then the stacks are cut to
the space, and each row moves by itself.
"""

import math
from functools import partial

import numpy as np

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.optimization.annealing import SHORT, WARM, Settings, anneal
from jaxcgw.banks.optimization.descent import Descent
from jaxcgw.banks.optimization.row_finish import Placed
from jaxcgw.banks.optimization.rows import RowSpace
from jaxcgw.banks.rows import Rows
from jaxcgw.banks.starts.near_sun import MOST_SOLAR, solar_margins, solar_reach
from jaxcgw.banks.starts.unrolling import Unrolled

MOST_ROWS = {1: 0, 2: 100_000, 3: 100_000, 4: 60_000, 5: 1500, 6: 100}
"""By the number of dimensions, the most rows of a lattice that are optimised. Holes multiply with those."""

_DEEP = 5.0
"""With a range of spin-down of this many radii, stacks are worth moving whole."""
_MOST_STARTS = 24
_MARGIN = 0.43
"""Rows are kept that come within this share of the radius of the space."""


def affordable(lattice: Rows, radius: float, whole_stacks: bool = False, share: float = 1.0) -> bool:
    """Whether a lattice's rows, or else its stacks, can be optimised within a `share` of the budget."""
    embedding, table, sky = lattice.embedding, lattice.table, lattice.embedding.sky
    # A stack costs about as much as three rows.
    rows = 3 * len(table.rows) if whole_stacks else table.rows.sum()
    if rows > share * MOST_ROWS[min(embedding.orders + embedding.space_axes, 6)]:
        return False
    if sky is None or sky.sun is None or embedding.nodes is not None:
        return True
    return solar_reach(sky, embedding.places(table.origin), radius).max() < MOST_SOLAR * radius


def has_deep_stacks(extent: Extent, radius: float) -> bool:
    """Whether the space is the sky and a long range of the first spin-down, with a linear phase."""
    embedding = extent.embedding
    linear_sky = embedding.sky is not None and embedding.nodes is None
    return linear_sky and embedding.orders == 2 and 2 * extent.half[1] * extent.matrix[1, 1] > _DEEP * radius


def descent_of(
    space: RowSpace, rows: Placed, radius: float, settings: Settings, mean: bool = False, size: int = 0
) -> Descent:
    """A descent from these rows, for the worst mismatch or else the `mean`."""
    embedding = space.extent.embedding
    return Descent(
        space.loss(radius, rows.periods),
        space.points(rows.places, rows.spins),
        settings.optimizer,
        settings.rng,
        population=partial(space.uniform, rows.periods[0, 0]) if mean else None,
        mean=mean,
        size=size,
        margins=None
        if embedding.sky is None or embedding.nodes is not None
        else partial(solar_margins, embedding.sky),
    )


def moved_stacks(space: RowSpace, radius: float, settings: Settings) -> Descent:
    """The best of some random starts, with holes as deep as the radius.

    They differ by several percent on a small sky, where the seam between the faces is much of the whole.
    """
    extent, rng, size = space.extent, settings.rng, len(space.lattice(radius, 0.0).places)
    sky = extent.embedding.sky
    assert sky is not None
    # Unrolling crowds the points, and a small sky needs up to a tenth more than a plane of its area.
    crowding = 2 * Unrolled.of(sky).area / sky.area() if sky.whole else 1.0
    share = math.sqrt(crowding / (1 + min(1.7 / math.sqrt(size), 0.12)))
    # The longer the stacks, the less a start costs beside moving their rows.
    worth = max(1500 / size, extent.half[1] * extent.matrix[1, 1] / radius / 2)
    count = max(round(settings.effort * min(worth, size / 10, _MOST_STARTS)), 1)

    def trial(index: int) -> Descent:
        wider, overlap = rng.uniform(-1, 1, 2) * (min(0.2 / math.sqrt(size), 0.02), 0.15) * (index > 0)
        stacks = space.lattice((share + wider) * radius, overlap, rng)
        descent = descent_of(space, stacks, radius, settings, size=round(1.3 * size))
        descent.loss = descent.loss.stretched(1 / (share + wider))
        descent.shake(0.05)
        part = settings.stage("trying starts").between(index / count, (index + 1) / count)
        return anneal(descent, WARM, SHORT, part, to_radius=True) if count > 1 else descent

    best = min(map(trial, range(count)), key=lambda one: count > 1 and one.needed(radius))
    return _annealed(best, settings.stage("moving directions"))


def moved_rows(space: RowSpace, radius: float, settings: Settings) -> Descent:
    """Rows whose holes are as deep as the radius."""
    if has_deep_stacks(space.extent, radius):
        rows = space.placed(moved_stacks(space, radius, settings)).cut(radius, _MARGIN)
    else:
        rows = start_of(space, radius, False)
    return _annealed(descent_of(space, rows, radius, settings), settings.stage("moving rows"))


def start_of(space: RowSpace, radius: float, mean: bool) -> Placed:
    """About as many rows of a lattice as will reach its radius once they are moved.

    For the `mean`, they are the rows that lie in the space, since those outside do little for it.
    """
    return (
        space.lattice(radius, 0.0).cut(radius, 1e-6)
        if mean
        else space.lattice(0.98 * radius, 0.1).cut(radius, _MARGIN)
    )


def moved_for_mean(space: RowSpace, radius: float, settings: Settings) -> Descent:
    """The rows of a lattice with this radius, moved to a lower mean mismatch."""
    descent = descent_of(space, start_of(space, radius, True), radius, settings, mean=True)
    return _annealed(descent, settings.stage("moving rows"))


def _annealed(descent: Descent, settings: Settings) -> Descent:
    # A round's cost grows with the rows, so many rows get fewer. For a few, rounds cost less than compiling.
    rounds = settings.effort * np.clip(10 * (2500 / len(descent)) ** 0.3, 12, 24)
    least = np.clip(2500 / len(descent), SHORT, 18)
    return anneal(descent, WARM, round(max(rounds, least)), settings, to_radius=not descent.method.mean)
