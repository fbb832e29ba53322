"""How a ladder divides the data: into each rung's segments, and into the short spans that all rungs share."""

import math

import numpy as np
from jaxtyping import Int

from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.demodulation import segment_pieces
from jaxcgw.detection.scan import Scanner
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.numerics.padding import padded
from jaxcgw.pipeline.ladder.children import SPANS_AT_ONCE, Spans
from jaxcgw.support.checks import concrete_tree

_SPANS_A_SEGMENT, _LONGEST_SPAN = 4, 21_600.0
"""A child's phase must hardly change within a span, and Earth's spin changes it too."""


def multiples(slots: int) -> list[int]:
    """Each rung's coherence time in units of the first rung's, of which `slots` span the data."""
    return sorted({math.ceil(slots / 2**halvings) for halvings in range(math.ceil(math.log2(slots)) + 1)})


class Timing:
    """The rungs on some data, from segments of the `first` length up to all of the data."""

    def __init__(self, data: Prepared, first: float) -> None:
        self.data, self._network, self._nodes = data, concrete_tree(data._network), dict[int, Nodes]()
        duration = float(self._network.obs.duration)
        self.first = min(first, duration)
        self.multiples = multiples(math.ceil(duration / self.first))
        self.lengths = [min(multiple * self.first, duration) for multiple in self.multiples]

    def stage(self, rung: int) -> str:
        """What progress calls a rung, counted from zero."""
        return f"rung {rung + 1}, segments of {self.lengths[rung] / 86400:.3g} d"

    def nodes(self, rung: int) -> Nodes:
        """Those for a rung's metric."""
        if rung not in self._nodes:
            self._nodes[rung] = Nodes.of_data(segment_pieces(self.data, self.lengths[rung])).sampled()
        return self._nodes[rung]

    def spans(self, scanner: Scanner, box: Box) -> tuple[Spans, Int[np.ndarray, " spans"]]:
        """The spans, and the number of the first rung's segment that holds each."""
        sfts = int(self.first / max(stream.duration for stream in self._network.streams))
        parts = max(min(_SPANS_A_SEGMENT, sfts), math.ceil(self.first / _LONGEST_SPAN))
        runs, pieces = scanner.runs(self.data, self.first / parts), concrete_tree(scanner.pieces.rows)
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
        spans = Spans(padded(runs, size), np.int32(len(runs)), padded(time, size), padded(position, size))
        return spans, (middle // self.first).astype(int)
