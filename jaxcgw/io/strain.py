"""SFTs from strain, made one at a time as the strain is read."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcgw.data.conditioning import SFTMaker
from jaxcgw.data.gaps import Intervals, Runs, between, covered
from jaxcgw.data.prepared import MAX_BINS
from jaxcgw.data.series import SFTs
from jaxcgw.io.open_data import NO_INJECTION, check_band
from jaxcgw.io.placement import MOST_GATED, blocks
from jaxcgw.io.recordings import TIME_ROUNDING, Recording, StrainLike, recordings, unbroken
from jaxcgw.io.segments import read_segments
from jaxcgw.model.detector import Detector, OwnSite, detector_name
from jaxcgw.model.observation import Segments, segment_rows
from jaxcgw.support.checks import number, positive, real
from jaxcgw.support.files import PathLike
from jaxcgw.support.progress import Progress, Reporter, note, reporter

MAX_SAMPLES = 2**27
"""In one SFT. Making it takes some 5 GB."""

_BIN_ROUNDING = 1e-6
_NOTABLE_BIAS = 0.01
"""If gates about gaps take a greater share of the strain, and so of h0, there is a warning."""

_OneDetector = StrainLike | Iterable[StrainLike]
_Strains = _OneDetector | Mapping[str, _OneDetector] | Mapping[Detector, _OneDetector]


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


def make_sfts(
    strain: _Strains,
    f_min: float,
    f_max: float,
    *,
    sft_duration: float = 1800,
    taper: float = 0.001,
    segments: Segments | PathLike | None = None,
    quality: Sequence[str] | None = None,
    gate: float | None = None,
    progress: bool = True,
) -> tuple[SFTs, ...]:
    """Make SFTs from strain, holding only one SFT's strain in memory at a time.

    Neighbouring files are joined. Each segment of good data is filled from its start with whole SFTs, which
    do not overlap. The strain is filtered to the band, with no change of size or phase within it, so that
    the loud noise at low frequencies does not leak in.

    NaN, a run of zeros and a run of one stuck value are all missing data. SFTs are placed around such gaps,
    but a run shorter than a second, or than 0.2% of an SFT, is gated. There is a warning if the strain has
    runs of one value, holds continuous-wave hardware injections, or is not calibrated throughout the band.

    Args:
        strain: One detector's GWOSC HDF5 files (a path, a glob or a folder), `Strain` or gwpy `TimeSeries`,
            or a list of these. For several detectors, or a series that names none: `{"H1": ..., "L1": ...}`.
        f_min: The lowest frequency, in hertz.
        f_max: The highest. The band is widened to whole bins.
        sft_duration: The length of one SFT, in seconds.
        taper: The fraction of each SFT under a Tukey taper: 0 is rectangular and 1 is Hann.
        segments: GPS (begin, end) pairs, a file of them, or gwpy's `SegmentList` or `DataQualityFlag`.
            Strain outside them is not used.
        quality: The flags of a GWOSC file that must pass. By default they are "DATA" and "CW_CAT1", or
            "CBC_CAT1" in a file without that. () ignores the flags. Its injection flags, such as
            "NO_CW_HW_INJ", may be listed too.
        gate: Set the strain to zero wherever, whitened and within the band, it passes this many standard
            deviations. 10 suits most data. By default no glitch is gated.
        progress: Show a bar with the time left, or plain lines in a log; and then how much strain was kept.

    Returns:
        One `SFTs` for each detector.

    Raises:
        ValueError: If a file is damaged or has another layout; files overlap, or differ in detector or
            rate; the band passes the Nyquist frequency, or the low-pass filter of GWOSC's 4 kHz strain
            (1700 Hz for LIGO and Virgo); or no SFT fits.

    Examples:
        >>> t = np.arange(64 * 256) / 256
        >>> strain = cgw.Strain("H1", 1238166018, 256, 1e-21 * np.cos(2 * np.pi * 50.25 * t))
        >>> (sfts,) = cgw.make_sfts(strain, 49, 51, sft_duration=16, progress=False)
        >>> print(len(sfts.offsets), "SFTs, with a peak at", sfts.frequencies[abs(sfts.bins[0]).argmax()])
        4 SFTs, with a peak at 50.25
    """
    made = sfts_and_usage(strain, f_min, f_max, sft_duration, taper, segments, quality, gate, progress)
    for sfts, usage in made if progress else ():
        note(f"{sfts.detector}: {len(sfts.offsets):,} SFTs, {usage}")
    return tuple(sfts for sfts, _ in made)


def sfts_and_usage(
    strain: _Strains,
    f_min: float,
    f_max: float,
    sft_duration: float,
    taper: float,
    segments: Segments | PathLike | None,
    quality: Sequence[str] | None,
    gate: float | None,
    progress: bool,
) -> list[tuple[SFTs, Usage]]:
    """`make_sfts`, with what became of each detector's strain."""
    duration = number("sft_duration", positive("sft_duration", sft_duration))
    low = number("f_min", real("f_min", f_min, "zero or more", lambda f: f >= 0))
    high = number("f_max", real("f_max", f_max, f"at least f_min, {low:.10g} Hz", lambda f: f >= low))
    bins = range(math.floor(low * duration + _BIN_ROUNDING), math.ceil(high * duration - _BIN_ROUNDING) + 1)
    taper = number("taper", real("taper", taper, "from 0 to 1", lambda x: (x >= 0) & (x <= 1)))
    if gate is not None:
        gate = number("gate", real("gate", gate, "at least 5 standard deviations", lambda x: x >= 5))
    excluded, quality = _outside(segments), [quality] if isinstance(quality, str) else quality
    if isinstance(strain, Mapping) and not strain:
        raise ValueError("strain must hold at least one detector")

    # Every file is checked before any is read.
    jobs, cautions = [], []
    for key, items in strain.items() if isinstance(strain, Mapping) else [(None, strain)]:
        found = recordings(items, quality)
        detector, runs = _detector(key, found), list(unbroken(found))  # pyright: ignore[reportArgumentType]
        for one in found:
            cautions += check_band(one.place, detector, one.open_rate, low, high) if one.open_rate else []
        _check_sizes(runs[0], duration, bins)
        jobs.append((detector, runs, SFTMaker.of(runs[0].rate, duration, bins, taper, gate)))
    with Progress(announce=False) if progress else contextlib.nullcontext() as meter:
        made = [_transform_all(*job, excluded, reporter(meter), cautions) for job in jobs]  # pyright: ignore[reportCallIssue]
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=3)
    return made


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


def _check_sizes(recording: Recording, duration: float, bins: range) -> None:
    size, rate = recording.rate * duration, recording.rate
    if abs(size - round(size)) > 1e-6 or not 2 <= size <= MAX_SAMPLES:
        raise ValueError(
            f"sft_duration must be a whole number of samples, from 2 to {MAX_SAMPLES:.3g}, "
            f"but {duration:g} s of {recording.place} is {size:.10g}"
        )
    if bins[-1] > round(size) // 2:
        raise ValueError(f"f_max must be at most {rate / 2:g} Hz, the Nyquist frequency of {recording.place}")


def _transform_all(
    detector: str,
    runs: list[Recording],
    transform: SFTMaker,
    excluded: Intervals,
    tell: Reporter,
    cautions: list[str],
) -> tuple[SFTs, Usage]:
    """One detector's SFTs. What the user must be warned of is added to `cautions`."""
    rate, duration, spans = runs[0].rate, transform.duration, []
    for run in runs:
        for begin, end in between(np.concatenate([run.bad, excluded]) - run.start, 0, run.size / rate):
            spans.append(
                (run, math.ceil((begin - TIME_ROUNDING) * rate), math.floor((end + TIME_ROUNDING) * rate))
            )
    lengths = [end - begin for _, begin, end in spans]
    most = sum(length // transform.size for length in lengths)
    if most * len(transform.bins) > MAX_BINS:
        raise ValueError(
            f"these SFTs would hold {most * len(transform.bins):.3g} bins, and the limit is {MAX_BINS:.3g}; "
            "take a narrower band or fewer files at a time"
        )

    epoch, offsets, stage = math.floor(runs[0].start), [], f"making {detector} SFTs"
    bins = np.empty((most, len(transform.bins)), complex)
    gated = gated_gaps = stuck = injected = 0.0
    tell(stage, 0.0)
    for run, begin, end in spans:
        repeats: list[Runs] = [np.empty((0, 2), int)]
        for block in blocks(run, begin, end, transform, repeats):
            row, lost = transform(block.samples, block.before, block.after)
            if lost + block.gated <= MOST_GATED * duration:
                bins[len(offsets)], start = row, block.first / rate
                offsets.append(run.start - epoch + start)
                gated, gated_gaps = gated + lost + block.gated, gated_gaps + block.gated
                injected += covered(run.injected - run.start, start, start + duration)
            tell(stage, len(offsets) / most)
        stuck += covered(np.concatenate(repeats), begin, end) / rate
    usage = Usage(sum(run.size for run in runs) / rate, sum(lengths) / rate, len(offsets) * duration, gated)
    dead = (
        f"At least {stuck:,.6g} s hold only zeros or one stuck value, and count as missing. "
        "If the strain is simulated and those values are meant, add a little noise"
    )
    if not offsets:
        raise ValueError(
            f"no SFT of {duration:g} s fits the {detector} strain in {runs[0].place}"
            f"{' and the rest' * (len(runs) > 1)}: {usage}. "
            f"The longest allowed segment is {max(lengths, default=0) / rate:g} s{f'. {dead}' * (stuck > 0)}"
        )
    if stuck:
        cautions.append(f"{detector}: {usage}. {dead}")
    if gated_gaps > _NOTABLE_BIAS * usage.kept:
        cautions.append(
            f"{detector}: gates about short gaps take {gated_gaps / usage.kept:.1%} of the SFTs' strain, "
            "so h0 comes out that much too low; to avoid the gaps, leave them out of the segments"
        )
    if injected > TIME_ROUNDING:
        cautions.append(
            f"{detector}: {injected:,.6g} of the {usage.kept:,.6g} s in the SFTs hold continuous-wave "
            "hardware injections, which look like real signals. Check candidates against GWOSC's list, "
            f"or require the quality flag {NO_INJECTION} too"
        )
    rows, skipped = bins[: len(offsets)], math.floor(offsets[0])
    return SFTs(
        detector,
        epoch + skipped,
        np.array(offsets) - skipped,
        duration,
        transform.bins[0],
        rows,
        transform.taper,
    ), usage
