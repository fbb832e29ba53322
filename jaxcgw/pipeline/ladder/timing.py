"""How a ladder divides the data: into each rung's segments, and into the short spans that all rungs share."""

import math

import numpy as np
from jaxtyping import Int

from jaxcgw.data.prepared import Prepared
from jaxcgw.data.streams import LONGEST_PIECE
from jaxcgw.detection.demodulation import segment_pieces
from jaxcgw.detection.scan import Scanner
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.source import Source
from jaxcgw.numerics.padding import padded
from jaxcgw.pipeline.ladder.children import SPANS_AT_ONCE, Spans
from jaxcgw.support.checks import concrete_tree

SPANS_A_SEGMENT, LONGEST_SPAN = 4, 21_600.0
"""A child's phase must hardly change within a span, and Earth's spin changes it too."""
_SPANS_AN_ORBIT = 8


def orbit_span(like: Source) -> float | None:
    """The longest span in which children of a batch's orbits only turn the phase. None if there is none."""
    if like.binary is None or like.modulations:
        return None
    span = float(np.min(like.binary.period * (1 - like.binary.ecc) ** 1.5)) / _SPANS_AN_ORBIT
    return min(span, LONGEST_SPAN) if span >= 2 * LONGEST_PIECE else None


def multiples(slots: int) -> list[int]:
    """Each rung's coherence time in units of the first rung's, of which `slots` span the data."""
    return sorted({math.ceil(slots / 2**halvings) for halvings in range(math.ceil(math.log2(slots)) + 1)})


class Timing:
    """The rungs on some data, from segments of the `first` length, or listed ones, up to all of the data.

    If they are `weighted`, a segment counts by the noise weight of its data.
    """

    def __init__(self, data: Prepared, first: float, weighted: bool = True) -> None:
        self.weighted = weighted
        self.data, self._network, self._nodes = data, concrete_tree(data._network), dict[int, Nodes]()
        duration = float(self._network.obs.duration)
        self.first = min(first, duration)
        if (listed := self._network.listed) is None:
            self.multiples = multiples(math.ceil(duration / self.first))
            self.lengths = [min(multiple * self.first, duration) for multiple in self.multiples]
        else:
            self.multiples = multiples(len(listed))
            self.lengths = [float(np.diff(self._joined(multiple)).max()) for multiple in self.multiples]

    def _joined(self, multiple: int) -> np.ndarray:
        """The listed segments, so many to each."""
        firsts = np.arange(0, len(listed := self._network.listed), multiple)
        return np.column_stack([listed[firsts, 0], np.maximum.reduceat(listed[:, 1], firsts)])

    def _listing(self, rows: np.ndarray) -> Prepared:
        return self.data.replace(_network=self.data._network.replace(listed=rows))

    def slots(self, splits: tuple[int, ...]) -> Int[np.ndarray, " pieces"]:
        """The first rung's segment of each piece, if each stream's rows are split into so many."""
        each = zip(self._network.streams, splits, strict=True)
        return np.concatenate([self._network.slots(one, self.first).repeat(split) for one, split in each])

    def stage(self, rung: int) -> str:
        """What progress calls a rung, counted from zero."""
        return f"rung {rung + 1}, segments of {self.lengths[rung] / 86400:.3g} d"

    def nodes(self, rung: int) -> Nodes:
        """Those for a rung's metric."""
        if rung not in self._nodes:
            listed = self._network.listed is not None
            data = self._listing(self._joined(self.multiples[rung])) if listed else self.data
            self._nodes[rung] = Nodes.of_data(segment_pieces(data, self.lengths[rung])).sampled()
        return self._nodes[rung]

    def spans(
        self, scanner: Scanner, box: Box, longest: float
    ) -> tuple[Spans, Int[np.ndarray, " spans"], np.ndarray]:
        """The spans, the number of the first rung's segment that holds each, and each one's noise weight."""
        sfts = int(self.first / max(stream.duration for stream in self._network.streams))
        parts = max(min(SPANS_A_SEGMENT, sfts), math.ceil(self.first / longest))
        data, pieces = self.data, concrete_tree(scanner.pieces.rows)
        if (listed := self._network.listed) is not None:
            ends = np.minimum(listed[:, 1], np.append(listed[1:, 0], np.inf))
            begins = np.linspace(listed[:, 0], ends, parts, endpoint=False).T.ravel()
            data = self._listing(np.column_stack([begins, begins]))
        runs = scanner.runs(data, self.first / parts)
        place = np.mean([one.position for one in pieces.places], axis=0)
        columns = np.column_stack([np.ones(len(pieces.middle)), pieces.middle, *place])
        # Dead data have no weight, but a span of nothing else still needs a time.
        totals = np.cumsum(np.pad(columns * (pieces.weight + 1e-6)[:, None], ((1, 0), (0, 0))), axis=0)
        sums = (totals[runs[..., 1]] - totals[runs[..., 0]]).sum(axis=1)
        middle, position = sums[:, 1] / sums[:, 0], sums[:, 2:] / sums[:, :1]
        reference = self._network.first.epoch if box.base.ref_time is None else box.base.ref_time
        time = middle + float(self._network.obs.epoch - reference)
        size = 2 ** math.ceil(math.log2(len(runs))) + SPANS_AT_ONCE
        position = position if box.frame is None else position @ box.frame.T
        spans = Spans(
            padded(runs, size), np.int32(len(runs)), *(padded(one, size) for one in (time, middle, position))
        )
        firsts = runs[np.arange(len(runs)), np.diff(runs)[..., 0].argmax(axis=1), 0]
        return spans, self.slots(scanner.pieces.splits)[firsts], sums[:, 0]
