"""Dividing data by their noise.

Each function gives values whose noise has a mean square of one. The data may be traced.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import median_filter

from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.data.tapers import likely_taper, mean_square
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray

MEDIAN_BINS = 101
"""The running median's length, which is LALSuite's too."""
VARIANCE_SAMPLES = 30
"""How many heterodyned samples share one estimate of the variance."""

FEWEST_BINS = 31
_FEWEST_SAMPLES = 5


class Whitened(NamedTuple):
    """One row for each SFT or sample."""

    values: Complex[AnyArray, "rows bins"]
    response: Float[AnyArray, " rows"]
    """What multiplies a signal's `F+ h_plus - i Fx h_cross` in the values. Its square is the noise weight."""
    colour: Float[AnyArray, "rows bins"] | None
    """Each bin's own response over its row's, if the noise was estimated bin by bin."""
    exact: bool = True
    taper: float = 0.0
    """These two are as in `Stream`."""


def whiten_sfts(sfts: SFTs) -> Whitened:
    """The bins over their noise. An SFT's response is the mean across its band."""
    xp = array_module(sfts)
    bins, colour = xp.asarray(sfts.bins, complex), None
    if sfts.noise_asd is None:
        check_estimable(sfts)
        scale = noise_scale(bins)
        level = scale.mean(axis=1)
        colour = (scale / xp.where(level > 0, level, 1.0)[:, None]).astype(np.float32)
    else:
        asd = xp.asarray(sfts.noise_asd)
        level = xp.broadcast_to(math.sqrt(2 / sfts.duration) / xp.where(asd > 0, asd, np.nan), (len(bins),))
        scale = level[:, None]
    taper = likely_taper(sfts)
    mean_window = (1 - taper / 2) / math.sqrt(mean_square(taper))
    values, response = (bins * scale).astype(np.complex64), level * mean_window * sfts.duration / 2
    return Whitened(values, response, colour, colour is None and not taper, taper)


def noise_scale(bins: Complex[AnyArray, "sfts bins"]) -> Float[AnyArray, "sfts bins"]:
    """What gives each bin's noise a mean square of one, by a running median."""
    return _reciprocal_root(_running_power(bins))


def whiten_heterodyned(series: Heterodyned) -> Whitened:
    """The samples over their noise, which is taken from the scatter within each run of them.

    Zeros are missing data.
    """
    xp = array_module(series.samples)
    samples = xp.asarray(series.samples, complex)
    check_estimable(series)
    runs = max(len(samples) // VARIANCE_SAMPLES, 1)
    run = np.minimum(np.arange(len(samples)) // VARIANCE_SAMPLES, runs - 1)
    last = VARIANCE_SAMPLES * (runs - 1)

    def run_sums(terms: AnyArray) -> AnyArray:
        return xp.append(terms[:last].reshape(-1, VARIANCE_SAMPLES).sum(axis=1), terms[last:].sum())

    present = samples != 0
    counts = run_sums(1.0 * present)
    residuals = present * (samples - (run_sums(samples) / xp.maximum(counts, 1))[run])
    power = run_sums(residuals.real**2 + residuals.imag**2) * (counts >= _FEWEST_SAMPLES)
    # Dividing by n - 2 makes the reciprocal of the variance unbiased, and that is what weighs the data.
    scale = present * _reciprocal_root(power / xp.maximum(counts - 2, 1))[run]
    return Whitened((samples * scale)[:, None], scale / 2, None)


def check_estimable(part: SFTs | Heterodyned) -> None:
    """Refuse data that are too few to estimate their noise from."""
    if isinstance(part, SFTs) and (count := part.bins.shape[1]) < FEWEST_BINS:
        raise ValueError(
            f"the {part.detector} SFTs have {count} bins, and a running median takes at least {FEWEST_BINS}; "
            "read a wider band, or give the noise with sfts.replace(noise_asd=...)"
        )
    if isinstance(part, Heterodyned) and len(part.times) < _FEWEST_SAMPLES:
        raise ValueError(
            f"the {part.detector} series has {len(part.times)} samples, "
            f"and estimating its noise takes at least {_FEWEST_SAMPLES}"
        )


def _reciprocal_root(variance: AnyArray) -> AnyArray:
    """Data that were blanked out get no weight."""
    xp = array_module(variance)
    return xp.where(variance == 0, 0.0, 1 / xp.sqrt(xp.where(variance == 0, 1.0, variance)))


def _running_power(bins: Complex[AnyArray, "sfts bins"]) -> Float[AnyArray, "sfts bins"]:
    half = (min(MEDIAN_BINS, bins.shape[1]) - 1) // 2
    xp = array_module(bins)
    if xp is np:
        # SciPy's median is much faster in one dimension. The windows that straddle two SFTs are dropped.
        medians = median_filter(np.abs(bins).ravel() ** 2, 2 * half + 1).reshape(bins.shape)[:, half:-half]
    else:
        medians = jax.lax.map(partial(_running_median, half=half), jnp.asarray(bins.real**2 + bins.imag**2))  # pyright: ignore[reportAttributeAccessIssue]
    return xp.pad(medians, [(0, 0), (half, half)], mode="edge") * _power_over_median(half)


def _running_median(power: jax.Array, half: int) -> jax.Array:
    """By bisection on the bits, which order positive floats. XLA's sort takes ten times as long."""
    windows = power[jnp.arange(2 * half + 1)[:, None] + jnp.arange(len(power) - 2 * half)[None]]
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(windows), jnp.int64)

    def settle(place: jax.Array, known: jax.Array) -> jax.Array:
        trial = known | (1 << (62 - place))
        return jnp.where(jnp.sum(bits < trial[None], axis=0) <= half, trial, known)

    is_median = bits == jax.lax.fori_loop(0, 63, settle, jnp.zeros_like(bits[0]))[None]
    return jnp.mean(windows, axis=0, where=is_median)


@cache
def _power_over_median(half: int) -> float:
    """The mean, in Gaussian noise, of a bin's power over the median of the `2 half + 1` bins around it."""
    quantile = (np.arange(1000) + 0.5) / 1000
    median = -np.log1p(-quantile)
    below, above = 1 - median * (1 - quantile) / quantile, 1 + median
    ratio = (1 + half * (below + above) / median) / (2 * half + 1)
    return float(np.average(ratio, weights=(quantile * (1 - quantile)) ** half))
