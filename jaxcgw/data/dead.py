"""Dead data: SFTs and samples that are zero, stuck, or so quiet that they would take all the noise weight."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxcgw.data.series import Heterodyned, SFTs, rows_of, times_of
from jaxcgw.data.whitening import FEWEST_BINS, check_estimable
from jaxcgw.numerics.running import running_maximum
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Scalar

QUIETEST = 0.25
"""Data are dead if their noise is under this share of the lower quartile of their detector's."""
IMPOSSIBLE_ASD = 1e-25
"""Per root hertz. No planned detector is quieter, so such data are no part of that quartile."""

_BINS_SAMPLED = 128
_LARGEST_STEP = {1: 1 / 8, 2: 1 / 2, 14: 2.0}
"""The largest step between samples within so many places of one, over the r.m.s. step. The last figure is
typical. The others are so low that noise falls to `QUIETEST` of them under once in 1e7 samples."""

_Part = SFTs | Heterodyned
_Levels = Float[AnyArray, " rows"]


def without_dead(parts: Sequence[_Part]) -> list[_Part | None]:
    """Each part less its dead SFTs or samples, with a warning; None if it has no others.

    In traced data they are set to zero instead. SFTs whose `noise_asd` is given are weighed by that, so
    they are dead only if they are blank.
    """
    if all(map(_noise_is_given, parts)):
        rows = [_blank(part) for part in parts]
    else:
        levels = [_sft_levels(part) if isinstance(part, SFTs) else _sample_levels(part) for part in parts]
        rows = [
            _blank(part)
            if _noise_is_given(part)
            else level <= QUIETEST * _usual(part.detector, parts, levels)
            for part, level in zip(parts, levels, strict=True)
        ]
    if array_module(rows) is np and all(dead.all() for dead in rows):
        raise ValueError(
            "the data hold no noise to weigh them by, only zeros or stuck values; for SFTs, set noise_asd"
        )
    return [_without(part, dead) for part, dead in zip(parts, rows, strict=True)]


def _noise_is_given(part: _Part) -> bool:
    return isinstance(part, SFTs) and part.noise_asd is not None


def _blank(part: _Part) -> Bool[np.ndarray, " rows"]:
    """The SFTs that are all zero, if it is known that the others hold noise and not only a signal."""
    assert isinstance(part, SFTs)
    if array_module(part) is not np:
        return np.zeros(len(part.offsets), bool)
    bins = np.asarray(part.bins)
    blank = bins[:, 0] == 0
    blank[blank] = ~bins[blank].any(axis=1)
    if not blank.any() or blank.all() or bins.shape[1] < FEWEST_BINS:
        return np.zeros_like(blank)
    noisy = _sft_levels(part.replace(noise_asd=None)) > QUIETEST * _sft_levels(part)
    return blank & (np.mean(noisy[~blank]) > 0.5)


def _usual(detector: str, parts: Sequence[_Part], levels: Sequence[_Levels]) -> Scalar:
    """The lower quartile of a detector's possible levels; failing that of the network's, or of its own."""
    xp = array_module(levels)
    every = xp.concatenate(levels)
    own = np.repeat([part.detector == detector for part in parts], list(map(len, levels)))
    live, possible = (xp.isfinite(every) & (every > least) for least in (0, IMPOSSIBLE_ASD))
    chosen = xp.where((own & possible).any(), own & possible, xp.where(possible.any(), possible, own & live))
    return xp.where(chosen.any(), xp.sort(xp.where(chosen, every, np.inf))[chosen.sum() // 4], 0.0)


def _sft_levels(sfts: SFTs) -> _Levels:
    """About each SFT's noise ASD. Second differences of the bins leave out what a line leaks into them."""
    xp, (rows, count) = array_module(sfts), sfts.bins.shape
    if sfts.noise_asd is not None:
        return xp.broadcast_to(xp.asarray(sfts.noise_asd), (rows,))
    check_estimable(sfts)
    middles = np.arange(1, count - 1, 1 + count // _BINS_SAMPLED)
    low, middle, high = (xp.asarray(sfts.bins)[:, middles + shift].astype(complex) for shift in (-1, 0, 1))
    return xp.median(abs(low - 2 * middle + high), axis=1) / math.sqrt(3 * math.log(2) * sfts.duration)


def _sample_levels(series: Heterodyned) -> _Levels:
    """About the noise ASD of the quietest stretch that each sample is in; 0 if it is zero or stuck."""
    check_estimable(series)
    xp = array_module(series.samples)
    samples = xp.asarray(series.samples, complex)
    steps = abs(xp.diff(samples))

    def beside(values: _Levels) -> _Levels:
        return xp.minimum(xp.append(values, np.inf), xp.append(np.inf, values))

    stuck = (samples == 0) | (beside(steps) == 0)
    steps = xp.where(stuck[1:] | stuck[:-1], np.inf, steps)
    each = [-running_maximum(-running_maximum(steps, n), n) / size for n, size in _LARGEST_STEP.items()]
    level = beside(xp.stack(each).min(axis=0)) * math.sqrt(np.diff(series.times).min())
    return xp.where(stuck, 0.0, level)


def _without(part: _Part, dead: Bool[AnyArray, " rows"]) -> _Part | None:
    if array_module(dead) is not np:
        if isinstance(part, SFTs):
            return part.replace(bins=part.bins * ~dead[:, None])
        return part.replace(samples=part.samples * ~dead)
    if not dead.any():
        return part
    kind = "SFTs" if isinstance(part, SFTs) else "samples"
    remedy = "; if they are sound, give each SFT's noise_asd" * (kind == "SFTs" and not _noise_is_given(part))
    warnings.warn(
        f"{dead.sum():,} of the {len(dead):,} {part.detector} {kind} are left out as dead data, the first at "
        f"GPS {times_of(part)[dead.argmax()]:.0f}: they are zero, stuck, or over {1 / QUIETEST:g} times "
        f"quieter than the rest{remedy}",
        stacklevel=2,
    )
    return None if dead.all() else rows_of(part, np.flatnonzero(~dead))
