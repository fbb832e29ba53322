"""Optimised rows for each thing that a tiling can be asked for. None means that the lattice must serve."""

import math

import numpy as np

from jaxcgw.banks.optimization import row_search
from jaxcgw.banks.optimization.annealing import COLD, Settings
from jaxcgw.banks.optimization.row_finish import SLACK, Placed
from jaxcgw.banks.optimization.rows import RowSpace
from jaxcgw.banks.starts.row_lattice import RowLayout
from jaxcgw.banks.tiling_goals import Problem, Result, least_radius

_TRIES = 8
_REACH = 1.1
"""Until the covering radius is proved, it is taken to be this many times the deepest hole found."""


def within(problem: Problem, layout: RowLayout, lattice: Result, settings: Settings) -> Result | None:
    """Rows with the lattice's worst mismatch."""
    space, radius = RowSpace.of(problem.extent, layout), layout.radius
    stacks = row_search.has_deep_stacks(space.extent, radius) and row_search.affordable(
        lattice.rows, radius, True
    )
    if row_search.affordable(lattice.rows, radius, share=min(settings.effort, 1) if stacks else 1):
        placed = space.placed(row_search.moved_rows(space, radius * (1 - SLACK), settings))
    elif stacks:
        placed = space.placed(row_search.moved_stacks(space, radius * (1 - SLACK), settings))
    else:
        return None
    if problem.proved:
        covered = placed.cover(radius, settings.stage("proving").tell)
        return lattice._replace(rows=placed.templates(radius)) if covered else None
    for _ in range(_TRIES):
        result = problem.bound(placed.templates(radius), radius)
        if result.mismatch <= lattice.mismatch * (1 + 1e-12):
            return lattice._replace(rows=result.rows)
        placed.stretch(0.99 * (lattice.mismatch / result.mismatch) ** 2)
    return None


def of_size(
    problem: Problem, layout: RowLayout, lattice: Result, size: int, mean: bool, settings: Settings
) -> Result | None:
    """At most `size` templates, with the least worst mismatch or the least `mean`."""
    space = RowSpace.of(problem.extent, layout)
    if not row_search.affordable(lattice.rows, layout.radius):
        return None

    def fullness(radius: float) -> float:
        if radius < layout.least:
            return 2.0
        return len(row_search.start_of(space, radius, mean).templates(radius)) / size

    radius = least_radius(fullness, layout.radius) or layout.radius
    rows = space.placed(
        (row_search.moved_for_mean if mean else row_search.moved_rows)(space, radius, settings)
    )
    reach = _REACH * _deepest(space, rows, radius, settings)
    for _ in range(_TRIES):
        for _ in range(_TRIES):
            if 0.998 < (full := len(rows.templates(reach)) / size) <= 1:
                break
            rows.stretch(min(max(1.001 * full, 0.5), 2))
        while len(rows.templates(reach)) > size and rows.periods[0, 0] < 4 * reach:
            rows.stretch(1.02)
        result, radius = _finished(problem, space, rows, radius, settings)
        if len(result.rows) <= size or radius <= reach:
            return result if len(result.rows) <= size else None
        reach = _REACH * radius
    return None


def with_mean(
    problem: Problem, layout: RowLayout, lattice: Result, mismatch: float, settings: Settings
) -> Result | None:
    """Rows with at most this mean mismatch."""
    space, radius = RowSpace.of(problem.extent, layout), layout.radius
    if not row_search.affordable(lattice.rows, radius):
        return None

    def excess(rows: Placed) -> float:
        return problem.mean(rows.templates(1.2 * radius)) - mismatch

    # A short descent tells how coarse a start will end near the goal. The step along the rows does the rest.
    rough = space.placed(
        row_search.moved_for_mean(space, radius, settings._replace(effort=settings.effort / 4))
    )
    radius = max(radius * math.sqrt(min(mismatch / (mismatch + excess(rough)), 2)), layout.least)
    rows = space.placed(row_search.moved_for_mean(space, radius, settings))
    for _ in range(_TRIES):
        if -0.004 * mismatch < (over := excess(rows)) <= 0:
            break
        # The offsets along a row are about uniform, so they add a twelfth of the squared step, or less.
        rows.stretch(math.sqrt(np.clip(1 - 12 * (over + 0.002 * mismatch) / rows.periods[0, 0] ** 2, 0.5, 2)))
    result = _finished(problem, space, rows, radius, settings)[0]
    return result if problem.mean(result.rows) <= mismatch else None


def _deepest(space: RowSpace, rows: Placed, radius: float, settings: Settings) -> float:
    """The distance at the rows' deepest hole. `radius` is a guess at it."""
    descent = row_search.descent_of(space, rows, radius, settings)
    inner = [descent.round(COLD, moving=False) for _ in range(3)][-1].worst * descent.loss.radius
    return math.hypot(inner, space.flat.held(space.free))


def _finished(
    problem: Problem, space: RowSpace, rows: Placed, radius: float, settings: Settings
) -> tuple[Result, float]:
    """The rows' templates with whatever worst mismatch they have, and their covering radius."""
    radius = _deepest(space, rows, radius, settings)
    if problem.proved:
        radius = rows.covering_radius(radius, settings.stage("proving").tell)
    return problem.bound(rows.templates(radius), radius), radius
