"""A list of coherent segments, which takes the place of one coherence time."""

import os

import numpy as np
from jaxtyping import Float

from jaxcgw.model.observation import Observation, Segments, segment_rows
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.files import PathLike
from jaxcgw.support.segments import read_segments
from jaxcgw.support.types import Scalar

SegmentList = Segments | PathLike
"""GPS (begin, end) pairs, or a text file of them."""


def checked_list(segments: SegmentList, coherence_time: Scalar | None) -> Float[np.ndarray, "segments 2"]:
    """The segments in order of time."""
    if coherence_time is not None:
        raise ValueError("give either coherence_time or segments, not both")
    rows = read_segments(segments) if isinstance(segments, str | os.PathLike) else segment_rows(segments)
    if not isinstance(rows, np.ndarray):
        raise ValueError("segments set the arrays' shapes, so they cannot be traced: close over them")
    rows = rows[np.argsort(rows[:, 0])]
    if len(empty := rows[rows[:, 1] == rows[:, 0]]):
        raise ValueError(f"the segment {_named(empty[0])} is empty; leave it out")
    if len(overlaps := np.flatnonzero(rows[1:, 0] < rows[:-1, 1])):
        first, second = map(_named, rows[overlaps[0] :][:2])
        raise ValueError(f"the segments {first} and {second} overlap, so their data would count twice")
    return rows


def check_filled(rows: Float[np.ndarray, "segments 2"], filled: np.ndarray) -> None:
    """Refuse a list unless each of its segments is among those that are `filled`."""
    if len(empty := np.delete(rows, filled, axis=0)):
        raise ValueError(
            f"{len(empty)} of the {len(rows)} segments are empty: the first, {_named(empty[0])}, holds no "
            "data. Leave them out"
        )


def network_in(
    network: tuple[Observation, ...], coherence_time: Scalar | None, segments: SegmentList | None
) -> tuple[tuple[Observation, ...], Scalar | None]:
    """The detectors' data within some segments, which they then remember, and the longest one's length.

    With no list, the arguments come back as they are.
    """
    if segments is None:
        return network, coherence_time
    rows, kept, filled = checked_list(segments, coherence_time), [], []
    for obs in network:
        if (times := concrete_tree((obs.intervals, obs.epoch))) is None:
            raise ValueError("with segments, the observations' times cannot be traced: close over them")
        own = times[0] + times[1]
        begins, ends = np.maximum.outer(own[:, 0], rows[:, 0]), np.minimum.outer(own[:, 1], rows[:, 1])
        if (both := begins < ends).any():
            filled += np.flatnonzero(both.any(axis=0)).tolist()
            kept.append(obs.replace(segments=np.column_stack([begins[both], ends[both]]), _coherent=rows))
    check_filled(rows, np.array(filled, int))
    first, last = min(obs.start for obs in kept), max(obs.start + obs.duration for obs in kept)
    return tuple(kept), float(np.diff(rows.clip(first, last)).max())


def _named(row: np.ndarray) -> str:
    return f"({row[0]:.12g}, {row[1]:.12g})"
