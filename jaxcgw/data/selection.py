"""Prepared data within a list of coherent segments."""

import numpy as np

from jaxcgw.data.prepared import Prepared, derived, prepared_from
from jaxcgw.data.streams import Stream
from jaxcgw.model.segment_list import SegmentList, check_filled, checked_list
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.support.checks import array_module, concrete_tree

_Rows = tuple[tuple[float, float], ...]


def in_segments(
    data: Prepared, coherence_time: float | None, segments: SegmentList | None
) -> tuple[Prepared, float | None]:
    """The data that a statistic is summed over, and the checked length of their longest segment.

    As in LALSuite, an SFT belongs to the listed segment in which it begins.
    """
    if segments is None:
        return data, data._network.check_coherence(coherence_time)
    rows = tuple(map(tuple, checked_list(segments, coherence_time).tolist()))
    data = derived(data, _within, rows)
    longest = max(stream.duration for stream in data._network.streams)
    return data, max(float(np.diff(np.asarray(data._network.listed)).max()), 2 * longest)


def _within(data: Prepared, segments: _Rows) -> Prepared:
    network = data._network
    if concrete_tree((network.obs.epoch, [stream.middles for stream in network.streams])) is None:
        raise ValueError("with segments, prepared data cannot be traced: close over them, or pass raw data")
    rows, streams = np.array(segments) - float(network.obs.epoch), []
    network, extents = network.replace(listed=rows), np.tile([np.inf, -np.inf], (len(rows), 1))
    for stream in network.streams:
        slots, begins = (
            np.asarray(x)[: int(stream.count)] for x in (network.slots(stream, 1.0), stream.begins)
        )
        if len(kept := np.flatnonzero((slots >= 0) & (begins < rows[slots, 1]))):
            streams.append(_only(stream, kept))
            np.minimum.at(extents[:, 0], slots[kept], begins[kept])
            np.maximum.at(extents[:, 1], slots[kept], begins[kept] + stream.duration)
    check_filled(np.array(segments), np.flatnonzero(np.isfinite(extents[:, 0])))
    return prepared_from(network.replace(streams=tuple(streams), listed=extents))


def _only(stream: Stream, kept: np.ndarray) -> Stream:
    index = padded(kept, rounded_size(len(kept)), mode="edge")
    columns = {name: getattr(stream, name) for name in ("middles", "weights", "values", "colour", "carrier")}
    if (band := stream.band) and stream.heterodyned:
        band = tuple(array_module(end).asarray(end)[index] for end in band)
    taken = {name: None if x is None else array_module(x).asarray(x)[index] for name, x in columns.items()}
    taken["weights"] = array_module(stream.weights).where(
        np.arange(len(index)) < len(kept), taken["weights"], 0
    )
    return stream.replace(count=np.array(len(kept)), band=band, **taken)
