"""Gaps in strain: samples that are not finite, and runs of one value that are too long to be chance."""

import numpy as np
from jaxtyping import Bool, Float, Int

_PAST_CHANCE = 4
"""Chance runs grow rarer geometrically. If N samples have none of length n, one of 4 n has odds near N^-3."""

Runs = Int[np.ndarray, "rows 2"]
"""Rows of (first index, index after the last)."""
Intervals = Float[np.ndarray, "rows 2"]


def true_runs(mask: Bool[np.ndarray, " samples"]) -> Runs:
    """Where the mask is true."""
    if not mask.any():
        return np.empty((0, 2), int)
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def between(rows: Intervals | Runs, begin: float, end: float) -> Intervals:
    """The parts of `begin` to `end` that none of the rows covers."""
    rows = rows[np.argsort(rows[:, 0])]
    edges = np.column_stack([np.maximum.accumulate(np.append(begin, rows[:, 1])), np.append(rows[:, 0], end)])
    edges = edges.clip(begin, end)
    return edges[edges[:, 1] > edges[:, 0]]


def covered(rows: Intervals | Runs, begin: float, end: float) -> float:
    """How much of `begin` to `end` the rows cover."""
    return end - begin - float(np.diff(between(rows, begin, end)).sum())


def find_gaps(samples: Float[np.ndarray, " samples"]) -> tuple[Runs, Runs]:
    """All the gaps, and the runs of one value that are in them.

    The samples show how long chance runs get, from the shortest length that no run has. In float64 noise
    that is 2, so 8 equal samples are a gap. The more coarsely samples are quantised, the more it takes.
    """
    repeats = true_runs(samples[1:] == samples[:-1])
    repeats[:, 1] += 1
    lengths = repeats[:, 1] - repeats[:, 0]
    seen = np.unique(lengths)
    shortest_unseen = 2 + np.count_nonzero(seen == np.arange(2, 2 + len(seen)))
    stuck = repeats[(lengths >= _PAST_CHANCE * shortest_unseen) & np.isfinite(samples[repeats[:, 0]])]
    missing = ~np.isfinite(samples)
    for begin, end in stuck:
        missing[begin:end] = True
    return true_runs(missing), stuck
