"""SFTs from strain, made one at a time as the strain is read."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxcgw.data.conditioning import SFTMaker
from jaxcgw.data.prepared import MAX_BINS
from jaxcgw.data.series import SFTs
from jaxcgw.io.placement import MOST_GATED, StrainBlock
from jaxcgw.io.strain_reader import StrainReader, Strains, Usage
from jaxcgw.model.observation import Segments
from jaxcgw.support.checks import number, positive, real
from jaxcgw.support.files import PathLike
from jaxcgw.support.progress import Progress, Reporter, note, reporter

_BIN_ROUNDING = 1e-6


def make_sfts(
    strain: Strains,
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
    strain: Strains,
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
    # Every file is checked before any is read.
    cautions: list[str] = []
    readers = StrainReader.each(strain, segments, quality, cautions)
    for reader in readers:
        reader.check("sft_duration", duration, low, bins[-1] / duration)
    with Progress(announce=False) if progress else contextlib.nullcontext() as meter:
        makers = [SFTMaker.of(reader.rate, duration, bins, taper, gate) for reader in readers]
        made = [_transformed(*job, reporter(meter)) for job in zip(readers, makers, strict=True)]
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=3)
    return made


def _transformed(reader: StrainReader, transform: SFTMaker, tell: Reporter) -> tuple[SFTs, Usage]:
    if (most := reader.most(transform)) * len(transform.bins) > MAX_BINS:
        raise ValueError(
            f"these SFTs would hold {most * len(transform.bins):.3g} bins, and the limit is {MAX_BINS:.3g}; "
            "take a narrower band or fewer files at a time"
        )
    bins, offsets = np.empty((most, len(transform.bins)), complex), []

    def take(block: StrainBlock, offset: float) -> float | None:
        bins[len(offsets)], lost = transform(block.samples, block.before, block.after)
        if lost + block.gated > MOST_GATED * transform.duration:
            return None
        offsets.append(offset)
        return lost

    usage = reader.read(transform, take, "SFT", partial(tell, f"making {reader.detector} SFTs"))
    skipped, rest = math.floor(offsets[0]), (transform.duration, transform.bins[0], bins[: len(offsets)])
    return SFTs(
        reader.detector, reader.epoch + skipped, np.array(offsets) - skipped, *rest, transform.taper
    ), usage
