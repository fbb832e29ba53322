"""One pass over a detector's good strain, a block at a time, and an account of what was left out."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.data.conditioning import SFTMaker
from jaxcgw.data.gaps import Intervals, Runs, between, covered
from jaxcgw.io.open_data import NO_INJECTION, check_band
from jaxcgw.io.placement import StrainBlock, blocks
from jaxcgw.io.recordings import TIME_ROUNDING, Recording, StrainLike, recordings, unbroken
from jaxcgw.model.detector import Detector, OwnSite, detector_name
from jaxcgw.model.observation import Segments, segment_rows
from jaxcgw.support.files import PathLike
from jaxcgw.support.segments import read_segments

MAX_SAMPLES = 2**27
"""In one SFT. Making it takes some 5 GB."""

_NOTABLE_BIAS = 0.01
"""If gates about gaps take a greater share of the strain, and so of h0, there is a warning."""

_OneDetector = StrainLike | Iterable[StrainLike]
Strains = _OneDetector | Mapping[str, _OneDetector] | Mapping[Detector, _OneDetector]


class Usage(NamedTuple):
    """What became of one detector's strain, in seconds.

    Attributes:
        given: All of it.
        allowed: Within the segments, and passing the quality flags.
        kept: In the SFTs.
        gated: Of that, set to zero about glitches and short gaps.
    """

    given: float
    allowed: float
    kept: float
    gated: float

    def __str__(self) -> str:
        losses = {
            "flagged or outside the segments": self.given - self.allowed,
            "missing, glitchy or too short for an SFT": self.allowed - self.kept,
            "gated": self.gated,
        }
        causes = "".join(f"; {seconds:,.6g} s {cause}" for cause, seconds in losses.items() if seconds > 1e-3)
        return f"kept {self.kept:,.0f} of {self.given:,.0f} s ({self.kept / self.given:.1%}){causes}"


class StrainReader(NamedTuple):
    """One detector's recordings, checked but not yet read.

    Attributes:
        runs: Those `found`, with neighbours joined.
        spans: The first sample, and one past the last, of each stretch of a run that may be used.
        cautions: What the user must be warned of, which reading adds to.
    """

    detector: str
    found: list[Recording]
    runs: list[Recording]
    spans: list[tuple[Recording, int, int]]
    cautions: list[str]

    @classmethod
    def each(
        cls,
        strain: Strains,
        segments: Segments | PathLike | None,
        quality: Sequence[str] | None,
        cautions: list[str],
    ) -> list[Self]:
        """One for each detector, from the arguments of `make_sfts`."""
        excluded, quality, readers = (
            _outside(segments),
            [quality] if isinstance(quality, str) else quality,
            [],
        )
        if isinstance(strain, Mapping) and not strain:
            raise ValueError("strain must hold at least one detector")
        for key, items in strain.items() if isinstance(strain, Mapping) else [(None, strain)]:
            found = recordings(items, quality)
            detector, runs = _detector(key, found), list(unbroken(found))  # pyright: ignore[reportArgumentType]
            spans = [
                (
                    run,
                    math.ceil((begin - TIME_ROUNDING) * run.rate),
                    math.floor((end + TIME_ROUNDING) * run.rate),
                )
                for run in runs
                for begin, end in between(
                    np.concatenate([run.bad, excluded]) - run.start, 0, run.size / run.rate
                )
            ]
            readers.append(cls(detector, found, runs, spans, cautions))
        return readers

    @property
    def rate(self) -> float:
        """Samples a second."""
        return self.runs[0].rate

    @property
    def epoch(self) -> int:
        """The GPS second in which the strain begins."""
        return math.floor(self.runs[0].start)

    def check(self, name: str, duration: float, low: float, high: float) -> None:
        """Refuse a band that the strain lacks, or a `duration` of this name that does not suit its rate."""
        for one in self.found:
            self.cautions.extend(
                check_band(one.place, self.detector, one.open_rate, low, high) if one.open_rate else []
            )
        size, place = self.rate * duration, self.runs[0].place
        if abs(size - round(size)) > 1e-6 or not 2 <= size <= MAX_SAMPLES:
            raise ValueError(
                f"{name} must be a whole number of samples, from 2 to {MAX_SAMPLES:.3g}, "
                f"but {duration:g} s of {place} is {size:.10g}"
            )
        if high > self.rate / 2 + 1e-9:
            whose = "f_max" if name == "sft_duration" else f"the source's band, which reaches {high:.6g} Hz,"
            raise ValueError(
                f"{whose} must be at most {self.rate / 2:g} Hz, the Nyquist frequency of {place}"
            )

    def most(self, shape: SFTMaker) -> int:
        """How many blocks fit, if the strain has no gap."""
        return sum((end - begin) // shape.size for _, begin, end in self.spans)

    def read(
        self,
        shape: SFTMaker,
        take: Callable[[StrainBlock, float], float | None],
        noun: str,
        tell: Callable[[float], object],
    ) -> Usage:
        """Give `take` each block, and its start since `epoch`. It gives the seconds gated; None skips."""
        detector, rate, duration, most = self.detector, self.rate, shape.duration, self.most(shape)
        count = gated = gated_gaps = stuck = injected = 0.0
        tell(0.0)
        for run, begin, end in self.spans:
            repeats: list[Runs] = [np.empty((0, 2), int)]
            for block in blocks(run, begin, end, shape, repeats):
                start = block.first / rate
                if (lost := take(block, run.start - self.epoch + start)) is not None:
                    count, gated, gated_gaps = count + 1, gated + lost + block.gated, gated_gaps + block.gated
                    injected += covered(run.injected - run.start, start, start + duration)
                tell(count / most)
            stuck += covered(np.concatenate(repeats), begin, end) / rate
        lengths = [end - begin for _, begin, end in self.spans]
        usage = Usage(sum(run.size for run in self.runs) / rate, sum(lengths) / rate, count * duration, gated)
        dead = (
            f"At least {stuck:,.6g} s hold only zeros or one stuck value, and count as missing. "
            "If the strain is simulated and those values are meant, add a little noise"
        )
        if not count:
            raise ValueError(
                f"no {noun} of {duration:g} s fits the {detector} strain in {self.runs[0].place}"
                f"{' and the rest' * (len(self.runs) > 1)}: {usage}. "
                f"The longest allowed segment is {max(lengths, default=0) / rate:g} s"
                + f". {dead}"
                * (stuck > 0)
            )
        if stuck:
            self.cautions.append(f"{detector}: {usage}. {dead}")
        if gated_gaps > _NOTABLE_BIAS * usage.kept:
            self.cautions.append(
                f"{detector}: gates about short gaps take {gated_gaps / usage.kept:.1%} of the {noun}s' "
                "strain, so h0 comes out that much too low; to avoid the gaps, leave them out of the segments"
            )
        if injected > TIME_ROUNDING:
            self.cautions.append(
                f"{detector}: {injected:,.6g} of the {usage.kept:,.6g} s in the {noun}s hold continuous-wave "
                "hardware injections, which look like real signals. Check candidates against GWOSC's list, "
                f"or require the quality flag {NO_INJECTION} too"
            )
        return usage


def _outside(segments: Segments | PathLike | None) -> Intervals:
    if segments is None:
        return np.empty((0, 2))
    rows = read_segments(segments) if isinstance(segments, str | os.PathLike) else segment_rows(segments)
    return between(np.asarray(rows), -math.inf, math.inf)


def _detector(key: str | Detector | None, found: list[Recording]) -> str:
    """The one detector of the recordings. gwpy keys its series by channel, as in "H1:GDS-CALIB_STRAIN"."""
    if isinstance(key, Detector | OwnSite):
        return detector_name(key)
    named = [recording for recording in found if recording.detector]
    if key is None and not named:
        raise ValueError(f'{found[0].place} names no detector; give it as in {{"H1": strain}}')
    detector = (named[0].detector or "") if key is None else detector_name(key).split(":")[0]
    for recording in named:
        if recording.detector != detector:
            other = f"{named[0].place} is {detector}'s" if key is None else f"it is given for {detector}"
            raise ValueError(
                f"{recording.place}: mixed detectors: this is {recording.detector}'s strain, but {other}; "
                'keep them apart, as in {"H1": files, "L1": files}'
            )
    return detector
