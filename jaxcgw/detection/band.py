"""2F of one template at many frequencies, exactly and differentiably, by resampling in float64."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcgw.data.narrowband import Narrowband, Series
from jaxcgw.detection.likelihood import added, total_power
from jaxcgw.detection.modulations import Averaged, averaged
from jaxcgw.detection.resampling import (
    Layout,
    Reader,
    Resampled,
    blend_of,
    blended,
    check_length,
    gram_of,
    resample,
)
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import horner, phasor
from jaxcgw.numerics.long_fft import LongFFT
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.numerics.spline import turned_back
from jaxcgw.support.backend import in_groups
from jaxcgw.support.checks import concrete
from jaxcgw.support.types import Real, Scalar

_SAMPLES_AT_ONCE = 2**16
"""About as many as a CPU's cache holds, with all that is made of them."""

_NODE_SPACING = 600.0
"""Seconds between evaluations of the model. Interpolation then errs by 2e-6 cycles, and 0.1% of the beam."""
_ORBIT_BLOCK = 8
"""The most samples between them for a binary. A faster orbit has a wider band, and so closer samples."""
_FASTEST_ORBIT = 0.02
"""In units of c. The source's clock gains this much at most on the detector's, and needs more samples."""
_BLOCK_STEPS = 32
"""Counts of blocks are rounded up to one of this many in an octave, so that neighbouring bands share code."""


def choose_layout(template: Source, grid: FrequencyGrid, width: Scalar, window: Scalar) -> Layout:
    """Sizes for data `width` hertz wide, whose coherent segments last up to `window` seconds."""
    step, length, width, window = concrete(grid.step), None, float(width), float(window)
    rate = width
    if step is not None and width <= 4 * float(step) * (width * window + grid.size):
        length = fast_length(max(width / float(step), grid.size))
        rate = length * float(step)
    block = max(math.floor(_NODE_SPACING * rate), 1)
    block = block - block % 8 or block
    block = min(block, 512 if template.binary is None else _ORBIT_BLOCK)
    blocks = window * (1 + EARTH_SPEED + _FASTEST_ORBIT * (template.binary is not None)) * rate / block
    unit = 1 << max(math.ceil(blocks).bit_length() - _BLOCK_STEPS.bit_length(), 0)
    layout = Layout(unit * math.ceil(blocks / unit), block, length)
    check_length(layout.length(grid))
    return layout


@partial(jax.jit, static_argnums=3)
def band_power(
    template: Source, data: Narrowband, grid: FrequencyGrid, layout: Layout
) -> tuple[Float[Array, " frequencies"], Bool[Array, ""]]:
    """2F at each frequency of `grid`, summed over the segments, and whether the data hold them all.

    The samples depend on the direction and the orbit alone, so a `vmap` over spin-downs takes them once.
    """
    template = template.replace(f0=grid.start, psi=0.0, phi0=0.0)
    wave, step = Wave.of(template, data.obs, data.first), lax.stop_gradient(grid.step)
    spacing = 1 / (data.width if layout.fft_length is None else layout.fft_length * step)
    axes, reach = polarisation_axes(template, data.obs), step * (grid.size - 1)
    spin, power = wave.detuned(wave.f0 - data.carrier).taylor, _power_spectrum(layout, grid, spacing)

    def add_segment(total: tuple, segment: tuple[Array, Series]) -> tuple[tuple, None]:
        begin, network = segment
        # Every detector is sampled at the same times of the source, so one transform serves them all.
        start = lax.stop_gradient(begin + wave.lag(begin))
        nodes = start + spacing * layout.block * jnp.arange(layout.blocks + 1)
        times = start + spacing * jnp.arange(layout.blocks * layout.block, dtype=float)
        means = averaged(wave, times, spacing, 1) if wave.modulations else None

        def follow(series: Series) -> tuple[Resampled, Array, Array]:
            reader = Reader.exact(series, data.obs, nodes, layout.block)
            own = resample(wave, axes, reader, nodes, data.carrier)
            frequency = (wave.f0 + wave.spin_shift(nodes)) / own.pace
            return own, *_sums(own, series, frequency, layout.block, reach, means)

        each, grams, misses = lax.map(follow, network)
        detectors = [jax.tree.map(itemgetter(index), each) for index in range(len(grams))]
        samples = blended(detectors, spacing * blend_of(grams.sum(axis=0)))
        samples = samples if means is None else samples * means.factor.conj()[None]
        return added(total, (power(samples, times, spin), misses.sum())), None

    two_f, misses = lax.scan(add_segment, (jnp.zeros(grid.size), 0), (data.begins, data.series))[0]  # pyright: ignore[reportArgumentType]
    return two_f, jnp.equal(misses, 0)


def _sums(
    own: Resampled, series: Series, frequency: Array, block: int, reach: Real, means: Averaged | None
) -> tuple[Float[Array, " 3"], Array]:
    """A detector's (aa, bb, ab), and at how many times its data miss the template.

    That is received at `frequency` on each node, and `means` are those of its modulations at each sample.
    """
    t, weights = own.t, series.weights
    between = partial(jnp.interp, series.times, t)
    patterns, frequency = jax.vmap(between)(own.patterns), between(frequency)
    if means is not None:
        shift, power = _at_nodes(means, series, t, block)
        frequency, weights = frequency + shift, weights * power
    inside = (frequency >= series.low) & (frequency + reach <= series.high) & (series.times <= t[-1])
    return gram_of(patterns, weights), jnp.sum(~inside & (series.weights > 0))


def _at_nodes(means: Averaged, series: Series, arrivals: Array, block: int) -> tuple[Array, Array]:
    """The modulations' frequency at each node of a series, and their mean power over its share of an SFT."""
    ends = series.middles[None] + series.share * np.array([[-0.5], [0.5]])
    samples = jnp.interp(ends, arrivals, block * jnp.arange(len(arrivals), dtype=float))
    so_far = jnp.cumsum(jnp.append(0.0, means.factor.real**2 + means.factor.imag**2))
    before, after = jnp.interp(samples + 0.5, jnp.arange(len(so_far), dtype=float), so_far)
    shift = means.frequency.take(jnp.round(samples.mean(axis=0)).astype(int), mode="clip")
    return shift, (after - before) / jnp.maximum(samples[1] - samples[0], 1e-9)


def _power_spectrum(layout: Layout, grid: FrequencyGrid, spacing: Scalar) -> Callable[..., Array]:
    """A function of (series, their times, a polynomial phase to take out): their summed power on `grid`.

    Its tables are made here, once for all segments and spin-downs.
    """
    most = max(_SAMPLES_AT_ONCE // layout.length(grid), 1)
    if layout.fft_length is not None:
        fft, by_fft = LongFFT.of(layout.fft_length), in_groups(partial(_power_by_fft, size=grid.size), most)
        return lambda samples, times, spin: by_fft(samples, times, spin, fft)
    # Bluestein: 2 j k = j^2 + k^2 - (k - j)^2 turns the sums into a convolution.
    length, step = fast_length(layout.length(grid)), grid.step * spacing
    lags = jnp.arange(length, dtype=float)
    chirp = jnp.fft.fft(phasor(step / 2 * jnp.where(lags < grid.size, lags, length - lags) ** 2))
    by_chirp = in_groups(partial(_power_by_chirp, size=grid.size), most)
    return lambda samples, times, spin: by_chirp(samples, times, spin, step, chirp)


def _power_by_fft(samples: Array, times: Array, spin: tuple, fft: LongFFT, size: int) -> Array:
    """For frequencies that are bins of `fft`."""
    cycles = horner(spin, times)
    return total_power([fft(turned_back(x.real, x.imag, cycles)[None])[0] for x in samples])[:size]


def _power_by_chirp(samples: Array, times: Array, spin: tuple, step: Array, chirp: Array, size: int) -> Array:
    """For frequencies `step` cycles a sample apart, where that is not one over a whole number."""
    cycles = horner(spin, times) + step / 2 * jnp.arange(len(times), dtype=float) ** 2
    spectra = (jnp.fft.fft(turned_back(x.real, x.imag, cycles), len(chirp)) for x in samples)
    return total_power([jnp.fft.ifft(spectrum * chirp)[:size] for spectrum in spectra])
