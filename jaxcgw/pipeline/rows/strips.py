"""A tiling cut for searching: blocks of neighbouring rows, each across slices of the band."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcgw.banks.rows import Rows
from jaxcgw.model.source import Source

_CURVE_BITS = 10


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
    """A tiling's rows, less the parts that serve only its lowest `below` and its highest `above` hertz.

    A run of rows is compact on the sky if the search is `summed`, so that they share coarse rows. Otherwise
    they have like Doppler shifts, and so span the same slots.
    """

    rows: Rows
    below: float
    above: float
    summed: bool

    @property
    def step(self) -> float:
        """The step along every row, in the frequency at which it is received."""
        return float(self.rows.bands.period / self.rows.embedding.whitening[0, 0])

    @cached_property
    def _order(self) -> Int[np.ndarray, " stacks"]:
        """The stacks along a Z-order curve through their places, or by their lowest slots."""
        if not self.summed:
            return np.argsort(self.rows.stacks.low, kind="stable")
        stacks, key = self.rows.stacks, np.zeros(len(self.rows.stacks.rows), np.int64)
        axes = np.column_stack([stacks.place, stacks.spins[:, 2:]])[:, :6]
        cells = ((axes - axes.min(axis=0)) / (np.ptp(axes, axis=0) + 1e-300) * (2**_CURVE_BITS - 1)).astype(
            int
        )
        for bit in reversed(range(_CURVE_BITS)):
            for axis in cells.T:
                key = key << 1 | axis >> bit & 1
        return np.argsort(key, kind="stable")

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " stacks+1"]:
        return np.append(0, np.cumsum(self.rows.stacks.rows[self._order]))

    def __len__(self) -> int:
        """The number of rows."""
        return int(self._firsts[-1])

    def layer(self, numbers: range, layer: int, layers: int) -> Int[np.ndarray, " rows"]:
        """Those of the numbered rows that lie in one of a few equal parts of their stacks."""
        first, last = np.searchsorted(self._firsts, [numbers[0], numbers[-1]], side="right")
        firsts = self._firsts[first - 1 : last + 1]
        cuts = firsts[:-1] + np.outer([layer, layer + 1], np.diff(firsts)) // layers
        low, high = cuts.clip(numbers.start, numbers.stop)
        return np.repeat(high - np.cumsum(high - low), high - low) + np.arange(np.sum(high - low))

    def _slots(self, stack: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first slot to search in some rows, one past the last, and the index that slot 0 would have."""
        first = self.rows._row(stack, row)[1]
        index = self.rows._starts[stack] + row * self.rows.stacks.length[stack]
        bands = self.rows.bands
        # Doppler factors change a row's step in f0 by under 1e-3, and each sub-band has two spare slots.
        low, high = (math.floor(hertz / self.step * (1 - 1e-3)) for hertz in (self.below, self.above))
        low, high = (steps + 2 * min(steps // bands.steps, bands.number - 1) for steps in (low, high))
        return first + low, first + self.rows.stacks.length[stack] - high, index - first

    @cached_property
    def slots(self) -> tuple[int, int]:
        """The first slot of any row, and one past the last."""
        counts, every = self.rows.stacks.rows, np.arange(len(self._order))
        # Along a stack the rows' ends move steadily, but for rounding to whole slots.
        first, end, _ = self._slots(np.tile(every, 2), np.append(0 * counts, counts - 1))
        return int(first.min()) - 3, int(end.max()) + 3

    @cached_property
    def templates(self) -> int:
        """The number of templates to search."""
        first, end, _ = self._slots(np.arange(len(self._order)), np.zeros(len(self._order), int))
        return int(np.maximum(end - first, 0) @ self.rows.stacks.rows)

    def edges(self, numbers: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " bands+1"]:
        """The slots at which each sub-band begins and ends, held within the span of the numbered rows."""
        bands, (first, end) = self.rows.bands, self.slots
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
        template, (distinct, which) = self.rows.sources(index + held), np.unique(stack, return_inverse=True)
        step = self.step / self.rows.embedding.terms(self.rows.stacks.place[distinct]).scales[which, 0]
        start = template.replace(f0=template.f0 - (held - slots[0]) * step)
        first, end = (np.clip(edge, *slots) - slots[0] for edge in (first, end))
        return Strip(start, step, first, end, index + slots[0])
