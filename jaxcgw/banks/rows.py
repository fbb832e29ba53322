"""A tiling's rows: from the coordinates that they are placed in, and back to find the nearest template."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.row_table import RowTable, SubBands, z_curve
from jaxcgw.geometry.ellipsoid import lengths
from jaxcgw.geometry.embedding import Embedding, Places
from jaxcgw.geometry.exact_phase import exactly
from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.geometry.phases import phase_variance
from jaxcgw.model.source import Source

_FIRST_CANDIDATES = 6
_FAR_CANDIDATES = 384
"""For a source outside the space, no more stacks than these are tried."""
_PAIRS_AT_ONCE = 200_000


class Stacks(NamedTuple):
    """Sets of rows that share a place, and are evenly spaced in the first spin-down.

    Attributes:
        place: Each stack's place.
        spins: The spin coordinates of any template of its first row.
        low: The first spin coordinate at which its first row begins.
        stride: What each further row adds to the first two spin coordinates, and to `low`.
        rows: The number of its rows.
        length: The number of templates in each of them.
    """

    place: Places
    spins: Float[np.ndarray, "stacks orders"]
    low: Float[np.ndarray, " stacks"]
    stride: Float[np.ndarray, "stacks 3"]
    rows: Int[np.ndarray, " stacks"]
    length: Int[np.ndarray, " stacks"]

    @classmethod
    def across_band(
        cls,
        extent: Extent,
        bands: SubBands,
        place: Places,
        spins: np.ndarray,
        middle: np.ndarray,
        limits: np.ndarray,
        stride: tuple[float, float] = (0.0, 0.0),
        rows: np.ndarray | int = 1,
    ) -> Self:
        """Stacks whose rows run between these `Extent.limits`, at places with this `Extent.middle`."""
        first, period = np.linalg.inv(extent.matrix)[0], bands.period
        rows = np.broadcast_to(rows, len(spins)).astype(np.int64)
        low, high = middle[:, 0] + (limits[:, :, 0] - (spins - middle)[:, 1:] @ first[1:]) / first[0]
        drift = -first[1] / first[0] * stride[1] if len(first) > 1 else 0.0
        offset = spins[:, 0] % period
        begin, end = np.ceil((low - offset) / period), np.floor((high - offset) / period)
        crossed = bands.holding(offset + (end + 0.5) * period) - bands.holding(
            offset + (begin - 0.5) * period
        )
        # The rows of a stack begin at different points of a step, so each is given the most that any needs.
        most = np.floor((high - low) / period) + 1
        most += 2 * np.minimum(np.ceil(most / bands.steps), bands.number - 1)
        length = np.where(rows > 1, most, end - begin + 1 + 2 * crossed)
        return cls(
            place, spins, low, np.tile([*stride, drift], (len(spins), 1)), rows, length.astype(np.int64)
        )

    @property
    def templates(self) -> Float[np.ndarray, " stacks"]:
        """The number in each stack, as floats, which cannot overflow."""
        return self.rows * self.length.astype(float)


class _Origins(NamedTuple):
    """Where each stack's `origin` lies, what a row adds to its second spin coordinate, and a tree of them."""

    place: Places
    spins: Float[np.ndarray, "stacks orders"]
    stride: Float[np.ndarray, " stacks"]
    tree: Any


@dataclass(frozen=True, eq=False)
class Rows:
    """A table of rows, and the space that they cover.

    Attributes:
        linear: Whether distances are those of the linear phase. If not, `embedding` is made exact at need.
        enough: Among templates this near to a source, `nearest` counts the beam pattern's loss too.
    """

    embedding: Embedding
    table: RowTable
    linear: bool
    enough: float = 0.0

    @classmethod
    def of(cls, embedding: Embedding, bands: SubBands, stacks: Stacks) -> Self:
        """The rows of some stacks. A position is the first spin coordinate."""
        terms, hertz = embedding.terms(stacks.place), bands.period / embedding.chart.whitening[0, 0]
        orders, rates = np.arange(embedding.orders)[None], np.tile(embedding.rates[0], (len(stacks.low), 1))
        away = stacks.spins * (orders > 0) - embedding.spins(terms, rates, embedding.centre[0])
        rates[:, : embedding.orders] += embedding.rate_steps(terms, away)
        table = RowTable(
            origin=embedding.sources(stacks.place, rates),
            step=hertz / terms.scales[:, 0],
            row_step=embedding.rate_steps(terms, stacks.stride[:, 1:2] * (orders == 1)),
            band_step=embedding.rate_steps(terms, -bands.steps * hertz * terms.shear),
            position=np.column_stack([stacks.spins[:, 0], stacks.stride[:, 0]]),
            low=np.column_stack([stacks.low, stacks.stride[:, 2]]),
            rows=stacks.rows,
            length=stacks.length,
            curve=z_curve(np.column_stack([stacks.place, stacks.spins[:, 2:]])),
            received_step=float(hertz),
            bands=bands,
        )
        return cls(embedding, table, embedding.nodes is None)

    def __len__(self) -> int:
        return len(self.table)

    def sources(self, index: Int[np.ndarray, " templates"]) -> Source:
        """The numbered templates."""
        return self.table[index]

    @cached_property
    def _exact(self) -> Embedding:
        return self.embedding if self.linear or self.embedding.nodes is not None else exactly(self.embedding)

    @cached_property
    def _first_axis(self) -> int:
        """The first spin coordinate that is the same throughout each stack."""
        return 2 if self.table.rows.max() > 1 else 1

    @cached_property
    def _origins(self) -> _Origins:
        from scipy.spatial import KDTree

        embedding, table, axis = self._exact, self.table, self._first_axis - 1
        terms = embedding.terms(places := embedding.places(table.origin))
        spins = embedding.spins(terms, embedding.rates_of(table.origin), embedding.centre[0])
        stride = table.row_step[:, axis] * terms.scales[:, axis] * embedding.chart.whitening[axis, axis]
        return _Origins(places, spins, stride, KDTree(self._keys(spins, terms.across), balanced_tree=False))

    def _keys(self, spins: np.ndarray, across: np.ndarray) -> np.ndarray:
        return np.column_stack([np.zeros(len(spins)), spins[:, self._first_axis :], across])

    def nearest(self, sources: Source) -> Int[np.ndarray, " sources"]:
        """For each of a flat batch of sources, the index of its best template."""
        size, batch = len(np.asarray(sources.f0)), _PAIRS_AT_ONCE // _FIRST_CANDIDATES
        parts = (jax.tree.map(lambda x, at=at: x[at : at + batch], sources) for at in range(0, size, batch))
        return np.concatenate([np.empty(0, np.int64), *map(self._nearest, parts)])

    def mismatches(self, sources: Source) -> Float[np.ndarray, " sources"]:
        """The phase variance at each source's nearest template: the exact one, or else the linear phase's."""
        embedding, templates = self._exact, self.sources(self.nearest(sources))
        if embedding.nodes is not None:
            return phase_variance(sources, templates, embedding.nodes)

        def coordinates(batch: Source) -> np.ndarray:
            places = embedding.places(batch)
            terms = embedding.terms(places)
            rates = embedding.rates_of(batch)
            frequency = shifted(rates, terms.elapsed)[:, 0] * terms.scales[:, 0]
            across = frequency[:, None] * places * embedding.unit_sky.axes[: places.shape[1]]
            return np.column_stack([embedding.spins(terms, rates, frequency), across])

        return ((coordinates(sources) - coordinates(templates)) ** 2).sum(axis=1)

    def _nearest(self, sources: Source) -> Int[np.ndarray, " sources"]:
        embedding, bands = self._exact, self.table.bands
        places = embedding.places(sources)
        terms = embedding.terms(places)
        spins = embedding.spins(terms, embedding.rates_of(sources), 0.0)
        band, count = bands.holding(spins[:, 0]), _FIRST_CANDIDATES
        frequency = embedding.centre[0] + bands.from_middle(band) * bands.steps * self.table.received_step
        spins += frequency[:, None] * terms.shear
        keys, todo = self._keys(spins, terms.across), np.arange(len(band))
        index = np.zeros(len(band), np.int64)
        while len(todo):
            ranks, unsure = list(range(1, min(count, len(self.table.rows)) + 1)), [todo[:0]]
            for part in np.array_split(todo, min(len(todo), 1 + len(todo) * count // _PAIRS_AT_ONCE)):
                distance, stack = self._origins.tree.query(keys[part], ranks)
                index[part], best = self._best(places[part], spins[part], band[part], stack, distance)
                if count >= _FAR_CANDIDATES:
                    best = np.minimum(best, 2 * bands.period)
                unsure.append(part[(distance[:, -1] < best) & (len(ranks) == count)])
            todo, count = np.concatenate(unsure), 4 * count
        return index

    def _best(
        self, places: Places, spins: np.ndarray, band: np.ndarray, stack: np.ndarray, distance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each source's best template among some stacks at these distances, and its least distance."""
        table, bands, origins, sky = self.table, self.table.bands, self._origins, self.embedding.sky
        solar = chord = np.zeros(stack.shape)
        units, others = places[:, None, :3], origins.place[stack, :3]
        if sky is not None:
            chord = lengths(units - others)
        if sky is not None and sky.sun is not None and self.linear:
            gap, other = (sky.sun.gap(sky.directions(one)) for one in (units, others))
            solar = sky.sun.error(gap, other, 1.001 * chord)
        row, square = np.zeros((1, *stack.shape), np.int64), distance**2
        if self._first_axis == 2:
            ahead, stride = spins[:, 1:2] - origins.spins[stack, 1], origins.stride[stack]
            below = np.floor(ahead / np.where(stride > 0, stride, 1.0))
            row = np.clip(np.stack([below, below + 1]), 0, table.rows[stack] - 1).astype(np.int64)
            square = square + (ahead - row * stride) ** 2
        offset, first, number = table.row(stack, row)
        ahead = spins[:, :1] - origins.spins[stack, 0] - offset
        wanted = np.clip(np.rint(ahead / bands.period), -(2.0**61), 2.0**61).astype(np.int64)
        along = np.clip(bands.slot(wanted, band[:, None]) - first, 0, table.length[stack] - 1)
        step, own_band = bands.unslot(first + along)
        # A template of another sub-band is not where its spin coordinates say, so it is the last resort.
        square = square + (ahead - step * bands.period) ** 2 + 1e6 * (own_band != band[:, None])
        bound = np.concatenate(np.sqrt(square) + solar, axis=1)
        index = np.concatenate(number + along, axis=1)
        # The beam pattern loses about the squared chord, which is at most 4.
        loss = bound**2 + np.where(bound <= self.enough, np.tile(chord**2, len(row)), 4.0)
        return index[np.arange(len(bound)), loss.argmin(axis=1)], bound.min(axis=1)
