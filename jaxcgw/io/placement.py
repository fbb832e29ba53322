"""Placing SFTs in a recording as it is read: around its gaps, and across short runs of one value."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcgw.data.conditioning import SFTMaker
from jaxcgw.data.gaps import Runs, covered, find_gaps
from jaxcgw.io.recordings import Recording

MOST_GATED = 0.1
"""An SFT that loses more than this share to gates is left out, since the statistics take it to be whole."""

_SHORT_SECONDS, _SHORT_SHARE = 1.0, 0.002
"""A run of one value is gated if it is shorter than either. For 1800 s, that takes in gwpy's gates."""
_CONTEXT = 1024
"""The fewest samples read beyond a margin, so that a run of one value that reaches into it is recognised."""


class StrainBlock(NamedTuple):
    """The strain for one SFT, as `SFTMaker` takes it.

    Attributes:
        first: The SFT's first sample in the recording.
        samples: The SFT's strain and its margins. The next block overwrites them.
        before: How many samples of the margin before the SFT are real.
        after: The same after it.
        gated: The seconds of the SFT that were set to zero about short gaps.
    """

    first: int
    samples: Float[np.ndarray, " samples"]
    before: int
    after: int
    gated: float


def blocks(
    run: Recording, begin: int, end: int, transform: SFTMaker, stuck: list[Runs]
) -> Iterator[StrainBlock]:
    """Fill the samples from `begin` to `end` with SFTs, and add the runs of one value met to `stuck`."""
    size, margin, length = transform.size, transform.margin, transform.length * transform.step
    long = math.ceil(max(_SHORT_SECONDS * run.rate, _SHORT_SHARE * size))
    context = max(long, _CONTEXT)
    buffer, first = np.empty(length + 2 * context), begin
    while (last := first + size) <= end:
        origin = first - margin - context
        low, high = max(origin, 0), min(last + margin + context, run.size)
        samples = buffer[low - origin : high - origin]
        run.read(low, samples)
        gaps, repeats = (rows + low for rows in find_gaps(samples))
        stuck.append(repeats)
        # A channel that holds its last true value must not cost the SFT that ends with that value.
        if last - 1 in repeats[:, 0] and _ends_plausibly(samples[: last - low]):
            gaps[gaps[:, 0] == last - 1, 0] = last

        inside = gaps[(gaps[:, 1] > first) & (gaps[:, 0] < last)]
        avoided = (inside[:, 1] - inside[:, 0] >= long) | (inside[:, 0] <= begin) | (inside[:, 1] >= end)
        avoided |= np.array([not np.isfinite(samples[slice(*gap - low)]).all() for gap in inside], bool)
        gated = covered(inside + np.array([[-margin, margin]]) / 2, first, last)
        if avoided.any() or gated > MOST_GATED * size:
            begin = first = int((inside[avoided] if avoided.any() else inside)[-1, 1])
            continue
        transform.gate_gaps(samples, inside - low)
        before = first - int(gaps[gaps[:, 1] <= first, 1].max(initial=max(begin, first - margin)))
        after = int(gaps[gaps[:, 0] >= last, 0].min(initial=min(end, last + margin))) - last
        yield StrainBlock(first, buffer[context : context + length], before, after, gated / run.rate)
        first = last


def _ends_plausibly(samples: Float[np.ndarray, " samples"]) -> bool:
    """Whether the last sample follows on from those before it, as a value put in a gap seldom does."""
    steps = np.abs(np.diff(np.nan_to_num(samples[-_CONTEXT:], posinf=0, neginf=0)))
    return bool(samples[-1] != 0 and steps[-1] <= 2 * steps[:-1].max(initial=0))
