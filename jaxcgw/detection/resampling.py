"""Matching a template at many frequencies at once: in the source's own time, that is a Fourier transform."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcgw.data.narrowband import Narrowband, Series
from jaxcgw.detection.likelihood import Projections, added, scaled, total_power
from jaxcgw.detection.modulations import Averaged, averaged
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.model.antenna import beam
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.earth import EarthState
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import fractional, horner, phasor
from jaxcgw.numerics.long_fft import LongFFT
from jaxcgw.numerics.padding import rounded_size
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.numerics.spline import spline_value, turned_back
from jaxcgw.support.backend import in_groups, once
from jaxcgw.support.checks import concrete
from jaxcgw.support.types import AnyArray, Real, Scalar

MAX_LENGTH = 2**26
"""The longest transform. It takes some 6 GB."""

SAMPLES_AT_ONCE = 2**16
"""About as many as a CPU's cache holds, with all that is made of them."""

_NODE_SPACING = 600.0
"""Seconds between evaluations of the model. Interpolation then errs by 2e-6 cycles, and 0.1% of the beam."""
_ORBIT_BLOCK = 8
"""The most samples between them for a binary. A faster orbit has a wider band, and so closer samples."""
_FASTEST_ORBIT = 0.02
"""In units of c. The source's clock gains this much at most on the detector's, and needs more samples."""
_BLOCK_STEPS = 32
"""Counts of blocks are rounded up to one of this many in an octave, so that neighbouring bands share code."""


class Layout(NamedTuple):
    """The sizes of a resampling."""

    blocks: int
    block: int
    """Samples between two evaluations of the model."""
    fft_length: int | None
    """None selects the chirp transform, which takes any frequency step but costs more."""

    def length(self, grid: FrequencyGrid) -> int:
        """The most points in any array of a segment."""
        count = self.blocks * self.block
        return max(count, self.fft_length or count + grid.size)


def choose_layout(
    template: Source, grid: FrequencyGrid, width: Scalar, window: Scalar, few_shapes: bool = False
) -> Layout:
    """Sizes for data `width` hertz wide, whose coherent segments last up to `window` seconds.

    With `few_shapes` they are rounded further, which costs some speed and saves a loop over bands compiling.
    """
    step, length, width, window = concrete(grid.step), None, float(width), float(window)
    rate = width
    if step is not None and width <= 4 * float(step) * (width * window + grid.size):
        length = (rounded_size if few_shapes else fast_length)(max(width / float(step), grid.size))
        rate = length * float(step)
    block = max(math.floor(_NODE_SPACING * rate), 1)
    block = 1 << (block.bit_length() - 1) if few_shapes else block - block % 8 or block
    block = min(block, 512 if template.binary is None else _ORBIT_BLOCK)
    blocks = window * (1 + EARTH_SPEED + _FASTEST_ORBIT * (template.binary is not None)) * rate / block
    unit = 1 << max(math.ceil(blocks).bit_length() - _BLOCK_STEPS.bit_length(), 0)
    layout = Layout(rounded_size(blocks) if few_shapes else unit * math.ceil(blocks / unit), block, length)
    check_length(layout.length(grid))
    return layout


def check_length(longest: int) -> None:
    """Refuse a transform of too many points."""
    if longest > MAX_LENGTH:
        raise ValueError(
            f"this band takes a transform of {longest:.3g} points, over the limit of {MAX_LENGTH:.3g}; "
            "split the grid, and read only the band of data that each part needs"
        )


@partial(jax.jit, static_argnums=3)
def resample(
    template: Source, data: Narrowband, grid: FrequencyGrid, layout: Layout, used: Scalar | None = None
) -> tuple[Float[Array, " frequencies"], Bool[Array, ""]]:
    """2F at each frequency of `grid`, summed over the segments, and whether the data hold them all.

    The samples depend on the direction and the orbit alone, so a `vmap` over spin-downs takes them once.
    If the grid is padded, only its first `used` frequencies need be held.
    """
    template = template.replace(f0=grid.start, psi=0.0, phi0=0.0)
    wave, step = Wave.of(template, data.obs, data.first), lax.stop_gradient(grid.step)
    spacing = 1 / (data.width if layout.fft_length is None else layout.fft_length * step)
    nothing = Projections(*[jnp.zeros((layout.blocks, layout.block), complex)] * 2, *jnp.zeros(3))
    reach = step * ((grid.size if used is None else used) - 1)
    spin, power = wave.detuned(wave.f0 - data.carrier).taylor, _power_spectrum(layout, grid, spacing)

    def add_segment(total: tuple, segment: tuple[Array, Series]) -> tuple[tuple, None]:
        begin, network = segment
        # Every detector is sampled at the same times of the source, so one transform serves them all.
        start = lax.stop_gradient(begin + wave.lag(begin))
        nodes = start + spacing * layout.block * jnp.arange(layout.blocks + 1)
        times = start + spacing * jnp.arange(layout.blocks * layout.block, dtype=float)
        means = averaged(wave, times, spacing, 1) if wave.modulations else None

        def add_detector(sums: tuple, series: Series) -> tuple[tuple, None]:
            here = wave.replace(obs=data.obs.replace(site=series.site, arms=series.arms))
            terms = _follow(template, here, series, data.carrier, nodes, layout.block, reach, means)
            return added(sums, terms), None

        sums, misses = lax.scan(add_detector, (nothing, 0), network)[0]
        samples = [scaled(spacing, part.ravel()) for part in sums.normalised]
        samples = samples if means is None else [part * means.factor.conj() for part in samples]
        return added(total, (power(samples, times, spin), misses)), None

    two_f, misses = lax.scan(add_segment, (jnp.zeros(grid.size), 0), (data.begins, data.series))[0]  # pyright: ignore[reportArgumentType]
    return two_f, jnp.equal(misses, 0)


def _follow(
    template: Source,
    wave: Wave,
    series: Series,
    carrier: Scalar,
    nodes: Array,
    block: int,
    reach: Real,
    means: Averaged | None,
) -> tuple[Projections, Array]:
    """One detector's projections, and at how many times its data miss the template.

    `fa` and `fb` are left as terms, one for each of the evenly spaced times of the source. They hold the
    strain less the carrier on that clock. `means` are those of the template's modulations at these times.
    """
    t, lag, pace, state = _arrivals(wave, nodes)
    gap, fraction = nodes[1] - nodes[0], np.arange(block)[None] / block

    position = hermite((t - series.begin) * series.density, series.density * gap * pace, fraction)
    real, imaginary = spline_value(series.knots, once(jnp.clip(position, 0, len(series.knots) - 4)))
    z = turned_back(real, imaginary, hermite(carrier * lag, carrier * gap * (1 - pace), fraction))
    a, b = once([pace * pattern for pattern in beam(template, wave.obs, state)])
    fa, fb = (scaled(x[:-1, None] + jnp.diff(x)[:, None] * fraction, z) for x in (a, b))

    a, b = beam(template, wave.obs, series.states)  # pyright: ignore[reportArgumentType]
    frequency, weights = (
        jnp.interp(series.times, t, (wave.f0 + wave.spin_shift(nodes)) / pace),
        series.weights,
    )
    if means is not None:
        shift, power = _at_nodes(means, series, t, block)
        frequency, weights = frequency + shift, weights * power
    inside = (frequency >= series.low) & (frequency + reach <= series.high) & (series.times <= t[-1])
    misses = jnp.sum(~inside & (series.weights > 0))
    return Projections(fa, fb, *jnp.stack([a * a, b * b, a * b]) @ weights), misses


def _at_nodes(means: Averaged, series: Series, arrivals: Array, block: int) -> tuple[Array, Array]:
    """The modulations' frequency at each node of a series, and their mean power over its share of an SFT."""
    ends = series.middles[None] + series.share * np.array([[-0.5], [0.5]])
    samples = jnp.interp(ends, arrivals, block * jnp.arange(len(arrivals), dtype=float))
    so_far = jnp.cumsum(jnp.append(0.0, means.factor.real**2 + means.factor.imag**2))
    before, after = jnp.interp(samples + 0.5, jnp.arange(len(so_far), dtype=float), so_far)
    shift = means.frequency.take(jnp.round(samples.mean(axis=0)).astype(int), mode="clip")
    return shift, (after - before) / jnp.maximum(samples[1] - samples[0], 1e-9)


def _arrivals(wave: Wave, source_times: Array) -> tuple[Array, Array, Array, EarthState]:
    """When the source's clock reads these times: t, the lag, the rate of t, and Earth."""

    def newton(_: int, found: tuple) -> tuple:
        t = found[0]
        lag, rate = jax.jvp(wave.lag, (t,), (jnp.ones_like(t),))
        change = -(t - source_times + lag) / (1 + rate)
        return t + change, lag + rate * change, 1 / (1 + rate)

    found = lax.fori_loop(0, 2 if wave.binary is None else 4, newton, (source_times,) * 3)
    return *found, wave.obs.earth.state(found[0])


def hermite(values: AnyArray, slopes: AnyArray, fraction: np.ndarray) -> Array:
    """The cubics with these values and slopes at their ends, one row each, in the precision of `fraction`.

    In float32 the values are cycles, whose whole number is dropped.
    """
    rise, left, right = jnp.diff(values), slopes[:-1], slopes[1:]
    start = fractional(values[:-1]) if fraction.dtype == np.float32 else values[:-1]
    terms = [start, left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    return horner([once(term.astype(fraction.dtype))[:, None] for term in terms], fraction)  # pyright: ignore[reportReturnType]


def _power_spectrum(layout: Layout, grid: FrequencyGrid, spacing: Scalar) -> Callable[..., Array]:
    """A function of (series, their times, a polynomial phase to take out): their summed power on `grid`.

    Its tables are made here, once for all segments and spin-downs.
    """
    most = max(SAMPLES_AT_ONCE // layout.length(grid), 1)
    if layout.fft_length is not None:
        fft, by_fft = LongFFT.of(layout.fft_length), in_groups(partial(_power_by_fft, size=grid.size), most)
        return lambda samples, times, spin: by_fft(
            *jax.tree.map(fft.interleaved, (samples, times)), spin, fft
        )
    # Bluestein: 2 j k = j^2 + k^2 - (k - j)^2 turns the sums into a convolution.
    length, step = fast_length(layout.length(grid)), grid.step * spacing
    lags = jnp.arange(length, dtype=float)
    chirp = jnp.fft.fft(phasor(step / 2 * jnp.where(lags < grid.size, lags, length - lags) ** 2))
    by_chirp = in_groups(partial(_power_by_chirp, size=grid.size), most)
    return lambda samples, times, spin: by_chirp(samples, times, spin, step, chirp)


def _power_by_fft(samples: list[Array], times: Array, spin: tuple, fft: LongFFT, size: int) -> Array:
    """For interleaved series, and frequencies that are bins of `fft`."""
    cycles = horner(spin, times)
    return total_power([fft(turned_back(x.real, x.imag, cycles)) for x in samples]).T.ravel()[:size]


def _power_by_chirp(
    samples: list[Array], times: Array, spin: tuple, step: Array, chirp: Array, size: int
) -> Array:
    """For frequencies `step` cycles a sample apart, where that is not one over a whole number."""
    cycles = horner(spin, times) + step / 2 * jnp.arange(len(times), dtype=float) ** 2
    spectra = (jnp.fft.fft(turned_back(x.real, x.imag, cycles), len(chirp)) for x in samples)
    return total_power([jnp.fft.ifft(spectrum * chirp)[:size] for spectrum in spectra])
