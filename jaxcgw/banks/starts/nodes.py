"""The nodes of a layout that a region needs: counted, listed in chunks and looked up, never stored."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxcgw.banks.starts.panels import Index, Panels, layouts
from jaxcgw.geometry.ellipsoid import Ellipsoid, lengths
from jaxcgw.geometry.region import Patch

_MANY_BLOCKS = 800
_MOST_BLOCKS = 25_000
_ROWS_AT_ONCE = 4096
_MIRROR = np.array([[1.0, 1.0, -1.0]])


class Border:
    """The sides of a region, for deciding which nodes it needs."""

    def __init__(self, sky: Ellipsoid) -> None:
        self.sky, self._traces = sky, {}

    def is_near(self, units: np.ndarray, radius: float | np.ndarray, two_sided: bool) -> np.ndarray:
        """True at least wherever the region is within `radius` of the unit, by a path along the surface."""
        near = self.sky.contains(units) | (two_sided & self.sky.contains(units * _MIRROR))
        # From outside, such a path crosses the border. The further the reach, the coarser a trace will do.
        radius = np.broadcast_to(radius, near.shape)
        levels = np.floor(np.log2(radius) / 2)
        for level in np.unique(levels[~near]):
            if level not in self._traces:
                trace, spacing = self.sky.border(0.1 * 4**level)
                self._traces[level] = self.sky.tree(trace), spacing
            (tree, spacing), rows = self._traces[level], np.flatnonzero(~near & (levels == level))
            limit = radius[rows] + spacing
            near[rows] = (
                tree.query(units[rows] * self.sky.axes, distance_upper_bound=1.001 * limit.max())[0] <= limit
            )
        return near


class Lattice:
    """A layout, cut down to what lies within every one of some borders."""

    def __init__(self, layout: Panels, borders: Sequence[Border] = ()) -> None:
        self.layout, self.borders = layout, borders

    @cached_property
    def _blocks(self) -> np.ndarray:
        """Rows of (panel, first row, end row, first column, end column) that hold every node needed."""
        layout = self.layout
        panels = np.arange(len(layout.rows))
        blocks = np.column_stack([panels, 0 * panels, layout.rows, *layout.columns()])
        waiting = blocks[:0]
        while self.borders:
            blocks = self._trimmed(blocks)
            lows, highs = blocks[:, [1, 3]], blocks[:, [2, 4]]
            centres = layout.units(blocks[:, 0], *((lows + highs) // 2).T)
            near = self._needed(centres, 3.0 + (highs - lows).sum(axis=1))
            blocks = np.concatenate([waiting, blocks[near]])
            sizes = blocks[:, [2, 4]] - blocks[:, [1, 3]]
            # Only the largest are cut, since samples of very unequal blocks would give a noisy count.
            large = sizes.max(axis=1) > max(8, sizes.max() / 2)
            # Sampling needs many blocks that are within the region, and not merely near it.
            many = self._needed(centres[near]).sum() > _MANY_BLOCKS
            if many or len(blocks) > _MOST_BLOCKS or not large.any():
                break
            waiting, blocks = blocks[~large], _halved(blocks[large], sizes[large].argmax(axis=1))
        return blocks

    def _trimmed(self, blocks: Index) -> Index:
        """The blocks without the columns that none of their rows has."""
        panel, first_row, end_row, low, high = blocks.T
        # A panel narrows steadily from its middle row to both ends.
        middle = np.clip(self.layout.rows[panel] // 2, first_row, end_row - 1)
        spans = np.array([self.layout.span(panel, row) for row in (first_row, middle, end_row - 1)])
        low, high = (
            np.maximum(low, spans[:, 0].min(axis=0) - 2),
            np.minimum(high, spans[:, 1].max(axis=0) + 2),
        )
        return np.column_stack([panel, first_row, end_row, low, high])[low < high]

    @property
    def _row_count(self) -> int:
        return int((self._blocks[:, 2] - self._blocks[:, 1]).sum())

    def _runs(self, serial: Index) -> tuple[Index, Index, Index, Index]:
        """The panel, row, first column and length of the blocks' rows with these serial numbers."""
        ends = np.cumsum(self._blocks[:, 2] - self._blocks[:, 1])
        which = np.searchsorted(ends, serial, side="right")
        panel, _, end_row, low, high = self._blocks[which].T
        row = end_row - (ends[which] - serial)
        first, end = self.layout.span(panel, row)
        first = np.maximum(first, low)
        return panel, row, first, np.maximum(np.minimum(end, high) - first, 0)

    def _needed(self, units: np.ndarray, radius: float | np.ndarray = 1.0) -> np.ndarray:
        needed = np.ones(len(units), bool)
        for border in self.borders:
            needed &= border.is_near(units, radius, self.layout.two_sided)
        return needed

    def count(self, samples: int | None = None) -> int:
        """The number of nodes: exact if that takes about `samples` evaluations, or else from that many."""
        return self._count_in_region(samples or 100_000) if self.borders else self._count_all(samples or 8000)

    def _count_all(self, samples: int) -> int:
        """From some rows of every panel, and more of the wider ones."""
        layout, panels = self.layout, np.arange(len(self.layout.rows))
        taken = layout.rows
        if taken.sum() > samples:
            areas = layout.rows * np.ptp(layout.span(panels, layout.rows // 2), axis=0).astype(float)
            taken = np.minimum(1 + (samples * areas / areas.sum()).astype(int), layout.rows)
        panel, step = np.repeat(panels, taken), np.repeat(layout.rows / taken, taken)
        place = _spread(len(panel), len(panel)) - (np.cumsum(taken) - taken)[panel]
        first, end = layout.span(panel, (place * step).astype(int))
        return round(float(np.maximum(end - first, 0) @ step))

    def _count_in_region(self, samples: int) -> int:
        """From random places in the blocks."""
        panel, first_row, end_row, low, high = self._blocks.T
        areas = (end_row - first_row) * (high - low).astype(float)
        if areas.sum() <= samples:
            return sum(map(len, self.chunks(samples)))
        which = np.searchsorted(np.cumsum(areas), _spread(areas.sum(), samples), side="right")
        rng = np.random.default_rng(0)
        row, column = rng.integers(first_row[which], end_row[which]), rng.integers(low[which], high[which])
        first, end = self.layout.span(panel[which], row)
        real = (first <= column) & (column < end)
        hits = self._needed(self.layout.units(panel[which][real], row[real], column[real])).sum()
        return round(areas.sum() * hits / samples)

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        """Every node's unit, at most `size` at a time."""
        for start in range(0, self._row_count, _ROWS_AT_ONCE):
            runs = self._runs(np.arange(start, min(start + _ROWS_AT_ONCE, self._row_count)))
            total = int(runs[3].sum())
            for offset in range(0, total, size):
                units = self.layout.units(*_nodes(*runs, np.arange(offset, min(offset + size, total))))
                if (needed := self._needed(units)).any():
                    yield units[needed]

    def units(self) -> np.ndarray:
        """Every node's unit."""
        return np.concatenate(list(self.chunks(1 << 18)))

    def nearest(self, units: np.ndarray) -> np.ndarray:
        """Each unit's nearest node, of those a few rows and columns from it or its mirror image, or NaN."""
        axes = self.layout.sky.axes
        # A mirror image matters only where the two faces are close.
        thin = np.flatnonzero((abs(units[:, 2]) * axes[2] < 2) & (not self.layout.two_sided))
        owners = np.concatenate([np.arange(len(units)), thin])
        places = self.layout.locate(np.concatenate([units, units[thin] * _MIRROR]))
        best, found = np.full(len(units), math.inf), np.full_like(units, math.nan)
        for place in places:
            point, nodes = self._around(*place)
            needed = self._needed(nodes)
            point, nodes = owners[point[needed]], nodes[needed]
            distance = lengths((nodes - units[point]) * axes)
            np.minimum.at(best, point, distance)
            won = distance <= best[point]
            found[point[won]] = nodes[won]
        return found

    def _around(self, panel: Index, row: np.ndarray, column: np.ndarray) -> tuple[Index, np.ndarray]:
        """The nodes within two rows and columns of fractional addresses, and which address each is for."""
        layout, steps = self.layout, np.arange(-1, 3)[None]
        low, high = (bound[panel] for bound in layout.columns())
        rows = np.floor(np.clip(row, -9, layout.rows[panel] + 9)).astype(int)[:, None] + steps
        beside = (column > low - 6) & (column < high + 6)
        point, slot = np.nonzero(beside[:, None] & (rows >= -1) & (rows <= layout.rows[panel, None]))
        panel, rows = panel[point], np.clip(rows[point, slot], 0, layout.rows[panel[point]] - 1)
        first, end = layout.span(panel, rows)
        columns = (
            np.floor(np.clip(column[point] - rows % 2 / 2, first - 9, end + 9)).astype(int)[:, None] + steps
        )
        near, slot = np.nonzero((columns >= first[:, None] - 2) & (columns < end[:, None] + 2))
        columns = np.clip(columns[near, slot], first[near], end[near] - 1)
        return point[near], layout.units(panel[near], rows[near], columns)


def best_lattices(sky: Ellipsoid, within: Patch | None = None) -> list[Lattice]:
    """The smallest lattice of each kind by unit balls, smallest first. `within` cuts the patch down."""
    parts = [sky] if within is None else [sky, replace(sky, patch=within)]
    borders = [Border(part) for part in parts if not part.whole]
    winners = [min(kind, key=lambda layout: Lattice(layout).count(300)) for kind in layouts(sky)]
    return sorted(
        (Lattice(layout, borders) for layout in winners),
        key=lambda lattice: lattice.count(20_000 if borders else 2000) or math.inf,
    )


def _halved(blocks: Index, side: Index) -> Index:
    """Each block cut in two, across its rows (`side` = 0) or its columns (1)."""
    first, second, each = blocks.copy(), blocks.copy(), np.arange(len(blocks))
    middle = (blocks[each, 1 + 2 * side] + blocks[each, 2 + 2 * side]) // 2
    first[each, 2 + 2 * side] = second[each, 1 + 2 * side] = middle
    return np.concatenate([first, second])


def _spread(total: float, size: int) -> np.ndarray:
    """One number from each of `size` equal parts of [0, total), with no period that rows could share."""
    return (np.arange(size) + np.random.default_rng(1).uniform(0.001, 0.999, size)) * (total / size)


def _nodes(
    panel: Index, row: Index, first: Index, length: Index, serial: Index
) -> tuple[Index, Index, Index]:
    """The addresses of the runs' nodes with these serial numbers."""
    ends = np.cumsum(length)
    run = np.searchsorted(ends, serial, side="right")
    return panel[run], row[run], first[run] + length[run] - (ends[run] - serial)
