"""Spectra: the integral of the signal times exp(-2 pi i f t) over the data, positive-frequency part only."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.fourier import series
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.fourier.series import Envelope, Tables
from jaxcgw.fourier.transform import MAX_SAMPLES, Transform
from jaxcgw.model.antenna import HARMONICS, amplitude, amplitude_harmonics
from jaxcgw.model.band import widest_band
from jaxcgw.model.observation import Observation, one_detector
from jaxcgw.model.source import Signal, Source, check_bound, components
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.loops import nan_unless, reversible
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import (
    array_module,
    concrete,
    fraction,
    one_of,
    real,
    refuse_nan,
    require_x64,
)
from jaxcgw.support.types import AnyArray, Real

MAX_FREQUENCIES = 1 << 26

_FEW = 48
"""Up to this many frequencies, quadrature at each is cheaper than a grid."""
_FINEST_BINS, _COARSEST_BINS = 1 / 16, 4
"""Grid steps, in units of 1 / duration, that an FFT serves without interpolation."""
_SAMPLE_COST = 25
"""A sample of the FFT method takes about as long as this many terms of the series."""

_FIXED_SAMPLES = 2500
"""About what the shortest batch of FFTs and the ends of the data take."""

Frequencies = FrequencyGrid | Real | Sequence[float]
Method = Literal["auto", "series", "fft"]
Kind = Literal["fm", "response", "sidebands"]
_Points = FrequencyGrid | Float[AnyArray, " points"]


def fm_spectrum(
    source: Signal,
    obs: Observation,
    freqs: Frequencies,
    *,
    method: Method = "auto",
    tolerance: float = 1e-3,
    f_max: float | None = None,
) -> Complex[Array, "*freqs"]:
    """The spectrum of a signal's frequency modulation alone.

    It is the positive-frequency part of the transform of cos(Phi), summed over a signal's components:

        integral over the data of exp(i Phi(t) - 2 pi i f t) / 2 dt

    The beam pattern, `h_plus` and `h_cross` are left out. A source's `modulations` are kept, amplitudes too.

    Args:
        source: A source, or a tuple of them.
        obs: One observation.
        freqs: A `FrequencyGrid`, or an array of any shape, in hertz.
        method: "series", the double Bessel sum, which needs a circular orbit and a source with no binary or
            modulations; or "fft", the same integral from samples. Both are good to about 1e-9 of the peak.
            "auto" takes the series where its estimated cost is lower, and the FFT if the source is traced or
            spins down.
        tolerance: With spin-down the series is summed over windows. This bounds its error, as a part of the
            peak. "auto" never takes that approximation.
        f_max: A bound on a traced `f0`, which lets the series size its tables and so run faster. Past it the
            result is NaN.

    Returns:
        Complex amplitudes in seconds, shaped as `freqs`. An unmodulated line peaks at half the duration.

    Raises:
        ValueError: If an argument is bad, the series does not cover the signal, a modulation cannot be
            resolved, or the work is past a limit.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> grid = cgw.FrequencyGrid(99.99, 1e-5, 2000)
        >>> values = cgw.fm_spectrum(source, obs, grid)
        >>> print(f"the Doppler shift moves the peak to {grid.frequencies[abs(values).argmax()]:.4f} Hz")
        the Doppler shift moves the peak to 99.9919 Hz
    """
    return _evaluate("fm", source, obs, freqs, method, tolerance, f_max)


def spectrum(
    source: Signal,
    obs: Observation,
    freqs: Frequencies,
    *,
    method: Method = "auto",
    tolerance: float = 1e-3,
    f_max: float | None = None,
) -> Complex[Array, "*freqs"]:
    """The spectrum of the complete `response`, antenna pattern and amplitudes included.

    It is the positive-frequency part of the response's transform, summed over a signal's components:

        integral over the data of (F+ h_plus - i Fx h_cross) exp(i Phi(t) - 2 pi i f t) / 2 dt

    Args:
        source: A source, or a tuple of them.
        obs: One observation.
        freqs: A `FrequencyGrid`, or an array of any shape, in hertz.
        method: "auto", "series" or "fft", as in `fm_spectrum`.
        tolerance: The series' error with spin-down, as in `fm_spectrum`.
        f_max: A bound on a traced `f0`, as in `fm_spectrum`.

    Returns:
        Complex amplitudes in strain per hertz, shaped as `freqs`.

    Raises:
        ValueError: As `fm_spectrum` does.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> values = cgw.spectrum(source, obs, cgw.FrequencyGrid(99.99, 1e-5, 2000))
        >>> print(values.shape, f"{abs(values).max():.3g}")
        (2000,) 1.12e+04
    """
    return _evaluate("response", source, obs, freqs, method, tolerance, f_max)


def sidebands(
    source: Signal,
    obs: Observation,
    freqs: Frequencies,
    *,
    method: Method = "auto",
    tolerance: float = 1e-3,
    f_max: float | None = None,
) -> Complex[Array, "5 *freqs"]:
    """The five parts of `spectrum`, into which Earth's spin splits a line.

    The antenna pattern varies at up to twice the spin frequency `f_rot`. So the parts lie about `f0 - 2
    f_rot`, `f0 - f_rot`, `f0`, `f0 + f_rot` and `f0 + 2 f_rot`.

    Args:
        source: A source, or a tuple of them.
        obs: One observation.
        freqs: A `FrequencyGrid`, or an array of any shape, in hertz.
        method: "auto", "series" or "fft", as in `fm_spectrum`.
        tolerance: The series' error with spin-down, as in `fm_spectrum`.
        f_max: A bound on a traced `f0`, as in `fm_spectrum`.

    Returns:
        The parts in that order, on a new first axis. Their sum is `spectrum`.

    Raises:
        ValueError: As `fm_spectrum` does.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> parts = cgw.sidebands(source, obs, cgw.FrequencyGrid(99.99, 1e-5, 2000))
        >>> parts.shape
        (5, 2000)
    """
    return _evaluate("sidebands", source, obs, freqs, method, tolerance, f_max)


def envelope_of(kind: Kind, source: Source, obs: Observation) -> Envelope:
    """What multiplies exp(i Phi) in the signal's positive-frequency part: "fm", "response" or "sidebands"."""
    if kind == "fm":
        return lambda t: jnp.full((1, len(t)), 0.5)
    if kind == "response":
        return lambda t: amplitude(source, obs, t)[None] / 2
    return lambda t: amplitude_harmonics(source, obs, t) / 2


def with_far_offsets(
    kind: Kind, source: Source, transform: Transform, offsets: Array, near_values: Array
) -> Array:
    """Complete the values that a `Transform` gave at its near offsets."""
    if kind == "fm":
        return transform.with_ends(near_values, offsets, transform.envelope, (0,))
    return transform.with_ends(
        near_values, offsets, envelope_of("sidebands", source, transform.wave.obs), HARMONICS
    )


class _Sampling(NamedTuple):
    """The static sizes of the FFT method. `bins` bounds the grid's step; `size` is for interpolation."""

    bins: float | None
    size: int | None


def _evaluate(
    kind: Kind,
    signal: Signal,
    obs: Observation,
    freqs: Frequencies,
    method: Method,
    tolerance: float,
    f_max: float | None,
) -> Array:
    require_x64()
    one_of("method", method, get_args(Method))
    sources, obs, tolerance = components(signal), one_detector(obs), fraction("tolerance", tolerance)
    if isinstance(freqs, FrequencyGrid):
        shape, points = (freqs.size,), freqs
    else:
        values = real("freqs", freqs)
        shape, points = np.shape(values), array_module(values).ravel(values)
    if len(points) > MAX_FREQUENCIES:
        raise ValueError(
            f"freqs holds {len(points):,} frequencies, over the limit of {MAX_FREQUENCIES:,}; split them up"
        )
    shape = (len(HARMONICS), *shape) if kind == "sidebands" else shape
    if not len(points):
        return jnp.zeros(shape, complex)
    parts = [_one_source(kind, source, obs, points, method, tolerance, f_max) for source in sources]
    total = sum(parts[1:], parts[0])
    return total if total.shape == shape else total.reshape(shape)


def _one_source(
    kind: Kind,
    source: Source,
    obs: Observation,
    freqs: _Points,
    method: Method,
    tolerance: float,
    f_max: float | None,
) -> Array:
    source, band = check_bound(source, f_max), widest_band(source, obs, f_max)
    obstacle = series.obstacle(source, obs)
    if method == "series" and obstacle:
        raise ValueError(f'method="series" cannot be used: {obstacle}; use method="fft"')
    fft_cost = _fft_cost(band, obs, len(freqs))
    contends = not obstacle and not source.spindown and series.FEWEST_TERMS * len(freqs) < fft_cost
    if method == "series" or (method == "auto" and contends):
        tables, terms = series.plan(source, None, obs, len(freqs), tolerance, f_max)
        if method == "series":
            series.check_terms(terms, 'use method="fft" or fewer frequencies')
        if method == "series" or (terms and terms < fft_cost):
            limit = f'the series has over {series.MAX_TERMS:.0e} terms, which is the limit; use method="fft"'
            return refuse_nan(
                _by_series(kind, source, obs, freqs, tolerance, tables), limit, (source, obs, freqs)
            )
    sampling = _sampling(freqs, concrete(obs.duration), band)
    if source.modulations and isinstance(freqs, FrequencyGrid) and len(freqs) > _FEW:
        # The non-uniform FFT that modulations take serves a grid of any step.
        sampling = _Sampling(1.0, None)
    values = _by_fft(kind, source, obs, freqs, sampling)
    limit = (
        f"the signal's band, about {band or 0:.2g} Hz, needs over {MAX_SAMPLES:.0e} samples, "
        "which is the limit; use a shorter observation, or a narrower range of frequencies"
    )
    return refuse_nan(values, limit, (source, obs, freqs))


def _fft_cost(band: float | None, obs: Observation, points: int) -> float:
    """In terms of the series; zero if it is not known now, since the FFT then serves best."""
    duration = concrete(obs.duration)
    return (
        0.0
        if band is None or duration is None
        else _SAMPLE_COST * (band * float(duration) + 2 * points + _FIXED_SAMPLES)
    )


def _sampling(freqs: _Points, duration: np.ndarray | None, band: float | None) -> _Sampling:
    bins, spread = None, None
    if isinstance(freqs, FrequencyGrid):
        step = concrete(freqs.step)
        if step is None or duration is None:
            bins = 1.0
        elif _FINEST_BINS <= step * duration <= _COARSEST_BINS:
            return _Sampling(2.0 ** math.ceil(math.log2(step * duration) - 1e-12), None)
        else:
            spread = step * freqs.size
    elif (known := concrete(freqs)) is not None:
        spread = np.ptp(known)
    if len(freqs) <= _FEW:
        return _Sampling(None, None)
    if spread is not None and duration is not None:
        # Two points a bin, over what `far_from` leaves near: the band, and its reach on each side.
        wanted = 2 * duration * min(spread, 3 * band + 200 / np.sqrt(duration) if band else math.inf) + 32
    else:
        wanted = 2 * len(freqs) + 32
    return _Sampling(bins, 1 << min(max(math.ceil(math.log2(wanted)), 11), 23))


def _offsets(grid: FrequencyGrid | None, points: Array | None, f0: Array) -> Array:
    if grid is None:
        return jnp.asarray(points) - f0
    return jnp.arange(grid.size, dtype=float) * grid.step + (grid.start - f0)


def _split(freqs: _Points) -> tuple[FrequencyGrid | None, AnyArray | None]:
    """A grid is two parameters; an array is points, each of which moves only its own value."""
    return (freqs, None) if isinstance(freqs, FrequencyGrid) else (None, freqs)


@jit(0, 5)
def _by_series(
    kind: Kind, source: Source, obs: Observation, freqs: _Points, tolerance: Real, tables: Tables
) -> Array:
    def kernel(params: tuple[Source, Observation, Real, FrequencyGrid | None], points: Array | None) -> Array:
        source, obs, tolerance, grid = params
        wave = Wave.of(source, obs)
        offsets = _offsets(grid, points, wave.f0)
        return series.series_integral(wave, None, envelope_of(kind, source, obs), offsets, tables, tolerance)

    grid, points = _split(freqs)
    values = reversible(kernel)((source, obs, tolerance, grid), points)
    return values if kind == "sidebands" else values[0]


@jit(0, 4)
def _by_fft(kind: Kind, source: Source, obs: Observation, freqs: _Points, sampling: _Sampling) -> Array:
    def kernel(params: tuple[Source, Observation, FrequencyGrid | None], points: Array | None) -> Array:
        source, obs, grid = params
        transform = Transform.of(Wave.of(source, obs), envelope_of(kind, source, obs))
        offsets = _offsets(grid, points, transform.wave.f0)
        bins, size = sampling
        if grid is None or bins is None:
            values = transform.directly(offsets) if size is None else transform.between(offsets, size)
        elif size is None:
            values = transform.on_grid(offsets[0], grid.step, grid.size, bins)
        else:
            traced_bins = grid.step * obs.duration
            values = lax.cond(
                (traced_bins >= _FINEST_BINS) & (traced_bins <= bins + 1e-12),
                lambda: transform.on_grid(offsets[0], grid.step, grid.size, bins),
                lambda: transform.between(offsets, size),
            )
        valid = jnp.isfinite(transform.near.extent) & (True if grid is None else grid.step > 0)
        return with_far_offsets(kind, source, transform, nan_unless(valid, offsets), values)

    grid, points = _split(freqs)
    values = reversible(kernel)((source, obs, grid), points)
    return values if kind == "sidebands" else values[0]
