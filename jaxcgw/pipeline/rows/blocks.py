"""Searching one block of rows across a few slices of the band, coherently or by sums of segments."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.source import Source
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.numerics.sharding import replicate
from jaxcgw.pipeline.maxima import Leaders, Loudest
from jaxcgw.pipeline.rows import kernels
from jaxcgw.pipeline.rows.bands import Reception, ResampledBand
from jaxcgw.pipeline.rows.kernels import Chunks, Columns, Setup, Shifts
from jaxcgw.pipeline.rows.segments import coarse_count, coarse_rows, lengthwise, resolution, spindown_slopes
from jaxcgw.pipeline.rows.strips import Strip, Strips
from jaxcgw.support.backend import on_cpu

CACHE_BYTES = 384 * 2**20
"""The most that one block's coarse rows take at a time, unless a single fine row needs more."""

_POINTS_AT_ONCE, _ACCELERATOR_POINTS = 2**16, 2**22
"""Of transforms that are taken together: as many as a CPU's cache holds, or enough to fill an accelerator."""
_ROWS_A_CALL, _COHERENT_ROWS_A_CALL = 64, 256
_SUMS_A_CALL, _VALUES_A_CALL = 2048, 2**21
_LONGEST_CHUNK = 2048
_MOST_DRIFT = 0.1
"""Steps that a fine row may drift from its coarse rows, from the middle of a chunk to its end."""
FREQUENCY_SHARE = 0.6
"""The most of a segment's mismatch that rounding to a coarse frequency may take."""


@dataclass(frozen=True, eq=False)
class Searcher:
    """What every block shares. A coherent search has no `segments`.

    Attributes:
        columns: The most slots that a slice is expected to have.
        width: The band that a block usually needs, in hertz.
        mismatch: The most between a fine template and the coarse one that stands for it in a segment.
        weights: Those of the segments, if they count unequally.
    """

    strips: Strips
    reception: Reception
    setup: Setup
    columns: int
    width: float
    segments: list[Nodes] | None
    mismatch: float
    weights: Float[np.ndarray, " segments"] | None
    _spare: threading.local = field(default_factory=threading.local)

    def search(
        self,
        numbers: Int[np.ndarray, " rows"],
        slices: list[tuple[int, int]],
        begins: Int[np.ndarray, " rows"],
        leaders: Leaders | None,
    ) -> list[Loudest]:
        """The numbered rows, in consecutive slices. A coherent search takes one slice at a time.

        No row is searched below its slot in `begins`. Every sum of segments is also offered to `leaders`.
        """
        strips = {}
        for first, end in (slots for slots in slices if slots[1] > begins.min()):
            strip = self.strips.strip(numbers, (first, end))
            strip = strip._replace(first=np.clip(begins - first, strip.first, end - first))
            if (strip.end > strip.first).any():
                strips[first] = strip
        if not strips:
            return []
        used = [strip.take(strip.end > strip.first) for strip in strips.values()]
        band = ResampledBand.of(self.reception, used, self.strips.step, self.width)
        keys: dict[int, np.ndarray] = {}
        for first, part in (
            self._sums(strips, band, leaders) if self.segments else self._coherent(strips, band)
        ):
            # Runs of rows are summed in chunks of their own, and so may end at different columns.
            short, long = sorted((keys.get(first, np.zeros(0, np.int64)), np.asarray(part)), key=len)
            keys[first] = np.maximum(padded(short, len(long)), long)
        found = []
        for first, (columns, statistic, row) in zip(keys, map(kernels.from_keys, keys.values()), strict=True):
            if not np.isfinite(statistic).all():
                raise ValueError("a template of the search is not a possible source; narrow its ranges")
            found.append(Loudest(first + columns, statistic, strips[first].origin[row] + columns))
        return found

    def coarse_estimate(self, numbers: Int[np.ndarray, " rows"]) -> float:
        """Roughly how many coarse rows a run like these needs, in a segment a quarter of the way through."""
        assert self.segments
        segment, end = self.segments[len(self.segments) // 4], self.strips.slots[1]
        return coarse_count(segment, self.strips.strip(numbers, (end - 1, end)).start, self._radius(segment))

    def _calls(self, items: object, count: int, most: int, together: int) -> Iterator[tuple[int, int, tuple]]:
        """The work of each call, with the number of its first item and of the steps that it uses."""
        steps = max(most // together, 1)
        size = self.setup.devices * steps * together
        for first in range(0, count, size):
            part, used = jax.tree.map(itemgetter(slice(first, first + size)), items), min(size, count - first)
            yield (
                first,
                -(-used // (self.setup.devices * together)),
                self.setup.shared(part, used, steps, together),
            )

    def _coherent(self, strips: dict[int, Strip], band: ResampledBand) -> Iterator[tuple[int, jax.Array]]:
        ((slot, strip),), data = strips.items(), replicate(band.segment(0), self.setup.mesh)
        own = strip.take(rows := np.flatnonzero(strip.end > strip.first))
        items = (own.start, own.step, _columns(strip, rows))
        for _, _, work in self._calls(items, len(rows), _COHERENT_ROWS_A_CALL, _together(band)):
            yield slot, kernels.loudest_rows(data, work, band.layout, self.setup)

    @cached_property
    def _copies(self) -> int:
        """How many times finer than the rows' own step a coarse row is taken."""
        rounding = max(map(resolution, self.segments or ())) * self.strips.step / 2
        return max(math.ceil(rounding / math.sqrt(FREQUENCY_SHARE * self.mismatch)), 1)

    def _radius(self, segment: Nodes) -> float:
        return math.sqrt(self.mismatch - (resolution(segment) * self.strips.step / (2 * self._copies)) ** 2)

    def _sums(
        self, strips: dict[int, Strip], band: ResampledBand, leaders: Leaders | None
    ) -> Iterator[tuple[int, jax.Array]]:
        segments, step, copies = self.segments or [], self.strips.step, self._copies
        last = strips[max(strips)]
        coarse = [coarse_rows(segment, last.start, self._radius(segment)) for segment in segments]
        serving, frequencies, dopplers = (np.stack(part, axis=1) for part in zip(*coarse, strict=True))
        slopes = np.stack([spindown_slopes(segment, last.start) for segment in segments], axis=1)
        width = band.layout.fft_length or 0
        # Unused columns may lie beyond a coarse row, and a device's last step may write past the last.
        guard = 2 + self.setup.devices * _together(band)
        room = max(CACHE_BYTES // (4 * self.setup.statistics * width), copies * len(segments))
        room = min(room, 8 ** math.ceil(math.log(copies * _distinct(serving), 8)))
        table = self._table((room + 2 * guard) * width)
        runs = _runs(serving, np.arange(len(serving)), room // copies)
        if len(runs) > 1:
            # Neighbouring rows may run through every spin-down or orbit, and then a slab of them shares more.
            slabs = _runs(serving, lengthwise(segments[len(segments) // 4], last.start), room // copies)
            runs = min(runs, slabs, key=len)
        for run in runs:
            bases, filled = [], guard
            for index, (column, frequency, doppler) in enumerate(coarse):
                needed, which = np.unique(column[run], return_inverse=True)
                # Column 0 of each coarse row is received at the bottom of the band, or part of a step above.
                own, rise = needed.repeat(copies), np.tile(np.arange(copies) * step / copies, len(needed))
                start = last.take(own).start
                start = start.replace(f0=start.f0 + (band.low + rise - frequency[own]) / doppler[own])
                data, items = replicate(band.segment(index), self.setup.mesh), (start, step / doppler[own])
                weight = 1.0 if self.weights is None else float(self.weights[index])
                for first, used, work in self._calls(items, len(own), _ROWS_A_CALL, _together(band)):
                    power = kernels.coarse_rows(data, work, band.layout, self.setup)
                    table = kernels.stored(table, power, filled + first, used, weight).block_until_ready()
                bases.append((filled + copies * which) * width)
                filled += len(own)
            base = np.stack(bases, axis=1).astype(np.int32)
            for slot, strip in strips.items():
                if (live := strip.end[run] > strip.first[run]).any():
                    rows = run[live]
                    # A row's phase is linear in its frequency and spin-downs, so one fit serves every slice.
                    change = _rates(strip.take(rows).start) - _rates(last.take(rows).start)
                    received = frequencies[rows] + change[:, :1] * dopplers[rows] + change[:, 1:] @ slopes
                    rate = dopplers[rows] * (strip.step[rows] / step)[:, None]
                    shifts = Shifts(base[live], (received - band.low) / step, rate)
                    for keys in self._add_up(table, width, shifts, strip, rows, leaders):
                        yield slot, keys
        self._spare.table = table

    def _table(self, cells: int) -> jax.Array:
        """Room for coarse rows. New memory is slow to touch, so a thread's last table serves again."""
        table, shape = vars(self._spare).pop("table", None), (self.setup.statistics, cells)
        if table is not None and table.shape == shape:
            return table
        del table
        return replicate(jnp.zeros(shape, np.float32), self.setup.mesh)

    def _add_up(
        self,
        table: jax.Array,
        width: int,
        shifts: Shifts,
        strip: Strip,
        rows: np.ndarray,
        leaders: Leaders | None,
    ) -> Iterator[jax.Array]:
        """The keys of some fine rows, from a table of coarse rows of this width."""
        own = _columns(strip, rows)
        steady = 2 ** int(math.log2(2 * _MOST_DRIFT / (np.abs(shifts.rate - 1).max() + 1e-12)))
        columns = max(self.columns, int(own.end.max()))
        count = int(-(-columns // np.clip(steady, 16, _LONGEST_CHUNK)))
        chunks = Chunks(count, rounded_size(columns / count), width, self._copies)
        most = _SUMS_A_CALL
        if leaders is not None:
            most = min(rounded_size(_VALUES_A_CALL / (count * chunks.size)), most)
        for first, used, work in self._calls((shifts, own), len(rows), most, 1):
            keys, values = kernels.loudest_sums(table, work, chunks, self.setup, leaders is not None)
            if leaders is not None:
                _offer(leaders, np.asarray(values), strip.origin[rows[first:]], used)
            yield keys


def _offer(leaders: Leaders, values: np.ndarray, starts: np.ndarray, used: int) -> None:
    """Offer the values from `loudest_sums`, whose rows begin at these templates or else are padding."""
    for device, own in enumerate(values):
        rows = starts[device * used :][:used]
        own = own[:, : len(rows)]

        def template(index: np.ndarray, rows: np.ndarray = rows, shape: tuple = own.shape) -> np.ndarray:
            chunk, row, column = np.unravel_index(index, shape)
            return rows[row] + chunk * shape[-1] + column

        if len(rows):
            leaders.offer(own, template)


def _together(band: ResampledBand) -> int:
    points, most = (_POINTS_AT_ONCE, 16) if on_cpu() else (_ACCELERATOR_POINTS, _ROWS_A_CALL)
    return min(max(points // (band.layout.fft_length or 1), 2), most)


def _rates(rows: Source) -> Float[np.ndarray, "rows orders"]:
    return np.stack([rows.f0, *rows.spindown], axis=1)


def _columns(strip: Strip, rows: np.ndarray) -> Columns:
    return Columns(*(part.astype(np.int32) for part in (rows, strip.first[rows], strip.end[rows])))


def _distinct(serving: Int[np.ndarray, "rows segments"]) -> int:
    """How many coarse rows serve these fine ones, over all the segments."""
    return serving.shape[1] + int(np.count_nonzero(np.diff(np.sort(serving, axis=0), axis=0)))


def _runs(serving: Int[np.ndarray, "rows segments"], order: np.ndarray, room: int) -> list[np.ndarray]:
    """The rows in some order, in the fewest equal runs that each need at most `room` coarse rows."""
    parts = 1
    while True:
        runs = np.array_split(order, parts)
        if (most := max(_distinct(serving[run]) for run in runs)) <= room:
            return list(map(np.sort, runs))
        parts = min(max(parts + 1, int(parts * most / room)), len(serving))
