"""Branch and bound, for any kind of cell and any bound.

Cells are a named tuple of arrays, with one row for each cell in every field.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

AnyCells = TypeVar("AnyCells", bound=tuple[np.ndarray, ...])


class Certificate(NamedTuple):
    """What is known of the greatest distance from a point of a region to a bank."""

    bound: float
    """No point is further than this."""
    reached: float
    """The distance at `worst`."""
    worst: np.ndarray


class Maximum:
    """The greatest value of a function over a region, enclosed as its cells are settled.

    A cell is settled once its bound is within a relative `tolerance` of the greatest value seen. While no
    value has passed `goal`, the bound must also be within that.
    """

    def __init__(self, tolerance: float, goal: float = math.inf) -> None:
        self.tolerance, self.goal = tolerance, goal
        self.bound, self.reached, self.worst = 0.0, -math.inf, np.empty(0)

    def see(self, values: np.ndarray, points: np.ndarray) -> None:
        """Take note of the function's values at some points of the region."""
        if values.max() > self.reached:
            self.reached, self.worst = float(values.max()), points[values.argmax()]

    def settle(self, bounds: np.ndarray, smallest: np.ndarray) -> np.ndarray:
        """Which cells with these bounds need no more cutting. The `smallest` are never cut."""
        enough = min(self.reached * (1 + self.tolerance), self.goal if self.reached < self.goal else math.inf)
        settled = (bounds <= enough) | smallest
        self.bound = max(self.bound, float(bounds[settled].max(initial=0.0)))
        return settled

    def certificate(self) -> Certificate:
        """The enclosure, which holds once every cell is settled."""
        return Certificate(max(self.bound, self.reached), self.reached, self.worst)


def branch(
    cells: AnyCells, refine: Callable[[AnyCells], AnyCells], at_once: int, *, full_batches: bool = False
) -> None:
    """Refine cells until none is left. Going depth first keeps the memory small.

    Args:
        cells: Together they hold the region.
        refine: Bounds at most `at_once` cells, and returns the parts of those that it cannot settle.
        at_once: The size of a batch.
        full_batches: Whether to fill each batch with waiting cells, as suits a kernel of one shape.
    """
    pending = [cells]
    while pending:
        cells = pending.pop()
        while full_batches and pending and len(cells[0]) < at_once:
            cells = joined(cells, pending.pop())
        if len(cells[0]) > at_once:
            pending.append(rows_of(cells, slice(at_once, None)))
            cells = rows_of(cells, slice(at_once))
        if len((parts := refine(cells))[0]):
            pending.append(parts)


def rows_of(cells: AnyCells, index: np.ndarray | slice) -> AnyCells:
    """Some of the cells."""
    if isinstance(index, slice):
        fields = (field[index] for field in cells)
    else:
        # `take` copies whole rows, several times as fast as indexing does.
        rows = np.flatnonzero(index) if index.dtype == bool else index
        fields = (field.take(rows, axis=0) for field in cells)
    return cast(AnyCells, tuple.__new__(type(cells), fields))


def joined(*parts: AnyCells) -> AnyCells:
    """Several sets of cells of one kind, as one."""
    return cast(AnyCells, tuple.__new__(type(parts[0]), map(np.concatenate, zip(*parts, strict=True))))
