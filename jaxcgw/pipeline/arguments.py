"""Checking what a search is asked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcgw.banks.bank import Bank
from jaxcgw.banks.tile import check_mismatch
from jaxcgw.banks.tiling import Tiling
from jaxcgw.data.prepared import Data, Prepared, raw_parts
from jaxcgw.data.series import Heterodyned
from jaxcgw.data.streams import Streams
from jaxcgw.geometry.region import Region, patch_of
from jaxcgw.geometry.space import Space, bounds_of
from jaxcgw.model.binary import Binary
from jaxcgw.model.source import Source, check_frequency, single
from jaxcgw.pipeline.first_step import Ranges, check_enough
from jaxcgw.support.checks import number, one_of, real

DEFAULT_MISMATCH = 0.3

_ROUNDING = 1e-9
"""Hertz by which the ends of a job's band, worked out in floats, may pass a tiling's."""


def refuse_given(what: str, **arguments: Any) -> None:
    """Refuse any argument that is not None, since `what` already gives it."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise ValueError(f"{what}, so leave {given[0]} out")


def check_kinds(data: Streams, bank: Any, region: Region, rank: str) -> None:
    """Refuse arguments of the wrong kind, or that the data cannot serve."""
    check_enough(data)
    if not isinstance(bank, Tiling | Bank | None):
        raise ValueError(f"bank must be a Bank or a Tiling, as from Tiling.load(path), got {bank!r:.60}")
    patch_of(region)
    if isinstance(bank, Bank) and region not in (None, bank.region):
        raise ValueError("a bank brings its own region, so leave region out")
    if one_of("rank", rank, ("2F", "line-robust")) == "line-robust" and len(data.detectors) < 2:
        raise ValueError(
            'rank="line-robust" tells lines from signals by comparing detectors, so it needs two'
        )


def checked_mismatches(mismatch: Any, coherence_time: float | None, tiling: Any) -> tuple[float, float]:
    """The most within a segment, and of the sum."""
    if mismatch is None:
        mismatch = DEFAULT_MISMATCH if tiling is None else tiling.mismatch
    elif tiling is not None and (coherence_time is None or np.ndim(mismatch)):
        raise ValueError(
            "a Tiling brings its own mismatch; a semi-coherent one takes one more, within a segment"
        )
    if np.shape(mismatch) not in (((),) if coherence_time is None else ((), (2,))):
        raise ValueError(
            "mismatch must be one number or, with coherence_time, the pair (within a segment, of the sum), "
            f"got {mismatch!r:.60}"
        )
    within, summed = map(check_mismatch, np.broadcast_to(mismatch, 2).tolist())
    return within, summed


def band_within(space: Space, f_min: float | None, f_max: float | None, whose: str) -> tuple[float, float]:
    """The part that is asked for of a tiling's or a plan's band."""
    if "f0" not in bounds_of(space):
        raise ValueError(f"a search needs a {whose} with a range of frequency; for one frequency, use fstat")
    low, high = bounds_of(space)["f0"]
    band = _checked_band(low if f_min is None else f_min, high if f_max is None else f_max)
    if band[0] < low - _ROUNDING or band[1] > high + _ROUNDING:
        raise ValueError(f"f_min and f_max must lie within the {whose}'s band, {low:.10g} to {high:.10g} Hz")
    return max(band[0], low), min(band[1], high)


def _checked_band(f_min: float | None, f_max: float | None) -> tuple[float, float]:
    if f_min is None or f_max is None:
        raise ValueError("give f_min and f_max, or a Tiling as the bank")
    low, high = (check_frequency(name, number(name, f)) for name, f in (("f_min", f_min), ("f_max", f_max)))
    if high <= low:
        raise ValueError(f"f_max must be above f_min, got {low:.10g} to {high:.10g}")
    return float(low), float(high)


def checked_ranges(
    data: Streams,
    f_min: float | None,
    f_max: float | None,
    fdot: float | Sequence[float],
    region: Region,
    binary: Binary | None,
    ref_time: float | None,
) -> Ranges:
    """The ranges, with no coherence time yet."""
    f_min, f_max = _checked_band(f_min, f_max)
    rates = real("fdot", fdot)
    if np.shape(rates) not in ((), (2,)):
        raise ValueError(f"fdot must be one number, or the two ends of a range, got {fdot!r:.60}")
    middle = data.obs.epoch + round(float(data.obs.duration) / 2)
    epoch = number("ref_time", middle if ref_time is None else ref_time)
    single(Source(f_min, 0.0, 0.0, binary=binary), "binary")
    ends = (float(np.min(rates)), float(np.max(rates)))
    return Ranges(f_min, f_max, ends, region, binary, epoch, None)


def aimed(ranges: Ranges, data: Data) -> Ranges:
    """The ranges for heterodyned data, whose own source gives whatever has none."""
    if isinstance(data, Prepared):
        raise ValueError(
            "prepared series have forgotten their source; pass the series themselves, or a tiling"
        )
    source = next(part.source for part in raw_parts(data) if isinstance(part, Heterodyned))
    source = (
        source.replace(ref_time=ranges.ref_time) if source.ref_time is None else source.at(ranges.ref_time)
    )
    return ranges._replace(target=source.replace(binary=ranges.binary or source.binary))
