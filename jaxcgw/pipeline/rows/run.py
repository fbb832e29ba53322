"""Going through a tiling block by block, on every core, and keeping each frequency's loudest template."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxcgw.detection.refusal import too_narrow
from jaxcgw.numerics.sharding import in_order
from jaxcgw.pipeline.checkpoint import Checkpoint
from jaxcgw.pipeline.first_step import Loud
from jaxcgw.pipeline.maxima import Leaders, Loudest, Maxima
from jaxcgw.pipeline.rows.bands import Reception
from jaxcgw.pipeline.rows.blocks import Searcher
from jaxcgw.pipeline.rows.searched import SearchedRows
from jaxcgw.pipeline.rows.strips import Strips

SLICE_COLUMNS = 2**15
"""Longer transforms fall out of the cache."""
_TEMPLATES_A_BLOCK = 2**26
ROWS_A_BLOCK = 2**14
_WIDEST_BLOCK = 0.01
"""Slices share their coarse rows if together they span at most this part of the frequency."""
_WORTH_SHARING = 2**22
_MOST_PLACES = 2**20
"""Each slot is a place, unless the band has more slots than this."""
_SAMPLED_ROWS, _SAMPLED_RUNS = 4096, 32
_JUDGED_ROWS, _JUDGED_RUNS = 2048, (0.17, 0.5, 0.83)
_UNSAMPLED = 0.1
"""The share of the band that the rows sweep by which a sample of them may fall short at either end."""


class Schedule(NamedTuple):
    """The blocks of a search: each run of `rows` rows, in each group of `together` slices in turn.

    A run cuts its own span of slots into slices, none of which crosses from one sub-band to the next.

    Attributes:
        cuts: The number of slices in each sub-band.
        columns: The most slots that a slice is expected to have.
        width: The hertz of data that the widest block is expected to need.
        layers: So many runs share the same stacks, and each takes a part of every one.
    """

    strips: Strips
    rows: int
    cuts: Int[np.ndarray, " bands"]
    together: int
    columns: int
    width: float
    layers: int = 1

    @classmethod
    def of(cls, strips: Strips, reception: Reception) -> Self:
        """The blocks, which depend on nothing but the tiling and the data. Too narrow a band is refused."""
        low, high = reception.band(strips.strip(_sample(range(len(strips)), _SAMPLED_ROWS), strips.slots))
        reception.check(low, high)
        # A slice is resampled together with the band that its templates sweep, which should not dwarf it.
        sweep = max((high - low) / strips.step - np.ptp(strips.slots), 0)
        most = max(SLICE_COLUMNS, math.ceil(2 * sweep))
        rows = (
            ROWS_A_BLOCK if strips.summed else max(_TEMPLATES_A_BLOCK // min(most, np.ptp(strips.slots)), 1)
        )
        runs = math.ceil(len(strips) / rows)
        # An even number of runs keeps two cores busy to the end.
        rows = math.ceil(len(strips) / (runs + runs % 2 * (strips.templates > _WORTH_SHARING)))

        firsts = _sample(range(0, len(strips), rows), _SAMPLED_RUNS)
        edges = np.array(
            [strips.edges(_sample(range(len(strips))[at:][:rows], _SAMPLED_ROWS)) for at in firsts]
        )
        lengths = np.diff(edges).max(axis=0)
        # A run that was not sampled may reach into a sub-band that these do not, or further into one.
        cuts = np.maximum(-(-lengths // most), 1)
        columns, together = int(max(-(-lengths // cuts))), 1
        if strips.summed:
            together = max(int(min(most, _WIDEST_BLOCK * low / strips.step) / columns), 1)
            together = math.ceil(cuts.sum() / math.ceil(cuts.sum() / together))
        slots = min(together * columns, np.ptp(edges, axis=1).max())
        schedule = cls(strips, rows, cuts, together, columns, strips.step * (slots + 1.25 * sweep + 16))
        unsampled = _UNSAMPLED * sweep * strips.step
        if len(strips) > _SAMPLED_ROWS and too_narrow(reception.data, low - unsampled, high + unsampled, ""):
            reception.check(*schedule._band(reception))
        return schedule

    def _band(self, reception: Reception) -> tuple[float, float]:
        """The band that every row needs, as the first and the last slices of each run will ask for it."""
        runs, ends = self._runs, []
        for rows, slices in map(self.block, {*range(runs), *range(self.total - runs, self.total)}):
            for strip in (self.strips.strip(rows, slots) for slots in {*slices[:1], *slices[-1:]}):
                if (used := strip.end > strip.first).any():
                    ends += reception.band(strip.take(used))
        return min(ends), max(ends)

    def layered(self, searcher: Searcher) -> Self:
        """The same work, in the layers that need the fewest coarse rows.

        Whole stacks reach through every spin-down, so every run of them may need the same coarse rows.
        """
        counts = self.strips.table.rows
        layers = np.ceil(self._runs / 2 ** np.arange(math.log2(self._runs)))
        layers = layers[(layers <= counts.mean()) & (layers * self.rows >= counts.max())]
        if not searcher.segments or not len(layers):
            return self

        def coarse_rows(schedule: Schedule) -> float:
            runs = (schedule._numbers(int(share * schedule._runs)) for share in _JUDGED_RUNS)
            samples = (rows[_sample(range(len(rows)), _JUDGED_ROWS)] for rows in runs if len(rows))
            return schedule._runs * sum(map(searcher.coarse_estimate, samples))

        return min([self, *(self._replace(layers=int(one)) for one in layers)], key=coarse_rows)

    @property
    def _runs(self) -> int:
        return math.ceil(len(self.strips) / (self.rows * self.layers)) * self.layers

    def _numbers(self, run: int) -> Int[np.ndarray, " rows"]:
        (part, layer), size = divmod(run, self.layers), math.ceil(len(self.strips) * self.layers / self._runs)
        return self.strips.layer(range(len(self.strips))[part * size :][:size], layer, self.layers)

    @property
    def total(self) -> int:
        """The number of blocks."""
        return math.ceil(self.cuts.sum() / self.together) * self._runs

    def block(self, number: int) -> tuple[Int[np.ndarray, " rows"], list[tuple[int, int]]]:
        """A block's rows, and its slices."""
        group, run = divmod(number, self._runs)
        if not len(rows := self._numbers(run)):
            return rows, []
        counts = np.append(0, np.cumsum(self.cuts))
        ends = np.interp(
            group * self.together + np.arange(self.together + 1), counts, self.strips.edges(rows)
        )
        return rows, [(first, end) for first, end in pairwise(ends.astype(int).tolist()) if first < end]

    def end(self, number: int, slices: list[tuple[int, int]]) -> int:
        """The slot below which a block, with these slices, leaves its rows searched."""
        if number >= self.total - self._runs:
            return self.strips.slots[1]
        return slices[-1][1] if slices else self.strips.slots[0]

    def run(
        self, searcher: Searcher, checkpoint: Checkpoint, follow: int | None, tell: Callable[[float], object]
    ) -> Loud:
        """Search whatever the checkpoint has not."""
        table, (first, end) = self.strips.table, self.strips.slots
        width = math.ceil((end - first) / _MOST_PLACES)
        maxima = Maxima(math.ceil((end - first) / width), follow)
        maxima.resume(checkpoint, len(table), lambda template: (table.slots(template) - first) // width)
        before = searched = SearchedRows.of(self.strips, checkpoint)

        def search(block: int) -> tuple[np.ndarray, int, list[Loudest], Leaders | None]:
            (rows, slices), leaders = self.block(block), maxima.rivals()
            return (
                rows,
                self.end(block, slices),
                searcher.search(rows, slices, before.at(rows), leaders),
                leaders,
            )

        def work() -> Iterator[float]:
            nonlocal searched
            yield (done := before.share((first, end)))
            for rows, slot, results, leaders in in_order(
                search, range(self.total * (done < 1)), searcher.setup.mesh
            ):
                for found in results:
                    maxima.add(found.statistic, found.template, (found.slot - first) // width)
                maxima.admit(leaders)
                searched = searched.up_to(rows, slot)
                yield searched.share((first, end))

        checkpoint.follow(work(), lambda: maxima.arrays() | searched.arrays(), tell)
        return maxima.standing_out(table, checkpoint)


def _sample(items: range, most: int) -> Int[np.ndarray, " sample"]:
    """Evenly spaced items, the first and the last among them."""
    return items.start + items.step * np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)
