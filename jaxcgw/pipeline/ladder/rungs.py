"""The record of a candidate's rungs, and what a true signal would give on each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jaxcgw.model.source import Source

_TOLERANCE = 4.0
"""Standard deviations. For the last of many segments, a signal falls further short once in 3,000 times."""
_MODEL_ERROR = 0.01
"""The share of a signal's squared SNR by which the approximations in `fstat` may differ between rungs."""


@dataclass(frozen=True, eq=False)
class Rung:
    """One stage of a follow-up.

    A signal adds the same squared SNR to 2F however the data are divided. The first rung measures that, and
    so predicts the others. Noise, a line or a signal that wanders falls ever further below the prediction.

    Attributes:
        coherence_time: The length of a segment, in seconds. On the last rung it is the span of the data.
        segments: How many segments hold data while the source is on. Noise gives each a mean 2F of 4.
        source: The candidate's ancestor on this rung, or the candidate itself if that is louder here.
        two_f: Its 2F, summed over the segments.
        expected: The mean 2F of a true signal as loud as the first rung's.
        scatter: Its standard deviation. After the first rung, this takes the first rung's 2F as given.
        survivors: How many templates were passed on from this rung, this candidate's among them.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> best = cgw.follow_up(cgw.Space(source, f0=(19.999, 20.001)), data, coherence_time=43200)
        >>> for rung in best.ladder:
        ...     print(rung.segments, f"x {rung.coherence_time:.0f} s: 2F = {rung.two_f:.0f}")
        2 x 43200 s: 2F = 82
        1 x 86400 s: 2F = 81
    """

    coherence_time: float
    segments: int
    source: Source
    two_f: float
    expected: float
    scatter: float
    survivors: int = 1

    @property
    def consistent(self) -> bool:
        """Whether 2F is as loud as a true signal's: no more than 4 `scatter` below `expected`."""
        return self.two_f >= self.expected - _TOLERANCE * self.scatter


def rung_after(
    earlier: Sequence[Rung],
    coherence_time: float,
    segments: int,
    source: Source,
    two_f: float,
    dimensions: int,
    survivors: int = 1,
) -> Rung:
    """The rung with this result, whose segments are whole numbers of the first rung's."""
    first_two_f, first_segments = (earlier[0].two_f, earlier[0].segments) if earlier else (two_f, segments)
    power = max(first_two_f - 4 * first_segments, 0.0)
    # Joining segments takes a central chi-squared variable off 2F, whatever the signal's strength. Each of
    # the maxima also gains a chi-squared variable, with one degree of freedom for each dimension.
    joined = 8 * abs(first_segments - segments) + 4 * dimensions + (_MODEL_ERROR * power) ** 2
    variance = joined if earlier else 8 * segments + 4 * power
    return Rung(coherence_time, segments, source, two_f, 4 * segments + power, math.sqrt(variance), survivors)
