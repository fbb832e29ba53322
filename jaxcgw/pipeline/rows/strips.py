"""A table of rows cut for searching: blocks of neighbouring rows, each across slices of the band."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcgw.banks.row_table import RowTable
from jaxcgw.model.source import Source


class Strip(NamedTuple):
    """Some rows in one slice. A row's template in column c is `c step` above its `start` in frequency.

    Only the columns from `first` up to `end` are searched, and column 0 would be template `origin`.
    """

    start: Source
    step: Float[np.ndarray, " rows"]
    first: Int[np.ndarray, " rows"]
    end: Int[np.ndarray, " rows"]
    origin: Int[np.ndarray, " rows"]

    def take(self, rows: np.ndarray | slice) -> "Strip":
        """Some of the rows."""
        return jax.tree.map(lambda leaf: leaf[rows], self)


@dataclass(frozen=True, eq=False)
class Strips:
    """Some rows, less the parts that serve only their lowest `below` and their highest `above` hertz.

    A run of rows is compact on the sky if the search is `summed`, so that they share coarse rows. Otherwise
    they have like Doppler shifts, and so span the same slots.
    """

    SPARE: ClassVar = 3
    """Slots by which the rows of a stack may pass its first and last, since their ends are rounded."""

    table: RowTable
    below: float
    above: float
    summed: bool

    @property
    def step(self) -> float:
        """The step along every row, in the frequency at which it is received."""
        return float(self.table.received_step)

    @cached_property
    def _order(self) -> Int[np.ndarray, " stacks"]:
        """The stacks along a Z-order curve through their places, or by their lowest slots."""
        return np.argsort(self.table.curve if self.summed else self.table.low[:, 0], kind="stable")

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " stacks+1"]:
        return np.append(0, np.cumsum(self.table.rows[self._order]))

    def __len__(self) -> int:
        """The number of rows."""
        return int(self._firsts[-1])

    def numbers(self, rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """The numbers here, in rising order, of rows that are numbered in the table's order."""
        starts = np.cumsum(self.table.rows) - self.table.rows
        stack = np.searchsorted(starts, rows, side="right") - 1
        return np.sort(self._firsts[np.argsort(self._order)[stack]] + rows - starts[stack])

    def layer(self, numbers: range, layer: int, layers: int) -> Int[np.ndarray, " rows"]:
        """Those of the numbered rows that lie in one of a few equal parts of their stacks."""
        first, last = np.searchsorted(self._firsts, [numbers[0], numbers[-1]], side="right")
        firsts = self._firsts[first - 1 : last + 1]
        cuts = firsts[:-1] + np.outer([layer, layer + 1], np.diff(firsts)) // layers
        low, high = cuts.clip(numbers.start, numbers.stop)
        return np.repeat(high - np.cumsum(high - low), high - low) + np.arange(np.sum(high - low))

    def _slots(self, stack: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first slot to search in some rows, one past the last, and the index that slot 0 would have."""
        (_, first, index), bands = self.table.row(stack, row), self.table.bands
        # Doppler factors change a row's step in f0 by under 1e-3, and each sub-band has two spare slots.
        low, high = (math.floor(hertz / self.step * (1 - 1e-3)) for hertz in (self.below, self.above))
        low, high = (steps + 2 * min(steps // bands.steps, bands.number - 1) for steps in (low, high))
        return first + low, first + self.table.length[stack] - high, index - first

    @cached_property
    def slots(self) -> tuple[int, int]:
        """The first slot of any row, and one past the last."""
        counts, every = self.table.rows, np.arange(len(self._order))
        first, end, _ = self._slots(np.tile(every, 2), np.append(0 * counts, counts - 1))
        return int(first.min()) - self.SPARE, int(end.max()) + self.SPARE

    @cached_property
    def templates(self) -> int:
        """The number of templates to search."""
        first, end, _ = self._slots(np.arange(len(self._order)), np.zeros(len(self._order), int))
        return int(np.maximum(end - first, 0) @ self.table.rows)

    def edges(self, numbers: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " bands+1"]:
        """The slots at which each sub-band begins and ends, held within the span of the numbered rows."""
        bands, (first, end) = self.table.bands, self.slots
        edges = (bands.steps + 2) * np.arange(1, bands.number)
        firsts, ends, _ = self._slots(*self._located(numbers))
        return np.clip([first, *edges[(edges > first) & (edges < end)], end], firsts.min(), ends.max())

    def _located(self, numbers: Int[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's stack, and its place in that."""
        place = np.searchsorted(self._firsts, numbers, side="right") - 1
        return self._order[place], numbers - self._firsts[place]

    def strip(self, numbers: Int[np.ndarray, " rows"], slots: tuple[int, int]) -> Strip:
        """The numbered rows, in a slice."""
        stack, row = self._located(numbers)
        first, end, index = self._slots(stack, row)
        held = np.clip(slots[0], first, np.maximum(end - 1, first))
        template, step = self.table[index + held], self.table.step[stack]
        start = template.replace(f0=template.f0 - (held - slots[0]) * step)
        first, end = (np.clip(edge, *slots) - slots[0] for edge in (first, end))
        return Strip(start, step, first, end, index + slots[0])
