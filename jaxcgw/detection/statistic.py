"""The F-statistic: a signal's likelihood ratio, maximised over its amplitudes, polarisation and phase."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcgw.data.lines import LOUD, Lines
from jaxcgw.data.narrowband import Narrowband, narrow_band
from jaxcgw.data.prepared import Data, Prepared, as_prepared, derived
from jaxcgw.data.selection import in_segments
from jaxcgw.data.streams import Streams
from jaxcgw.detection.band import band_power, choose_layout
from jaxcgw.detection.demodulation import Cuts, cuts_for, demodulate
from jaxcgw.detection.refusal import refusal, warn_if_missed
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.model.band import frequency_band
from jaxcgw.model.binary import Binary, peak_speed
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.observation import Observation
from jaxcgw.model.segment_list import SegmentList
from jaxcgw.model.source import Source, check_frequency, single
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.batching import choose
from jaxcgw.numerics.elementary import horner
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.support.checks import array_module, concrete, concrete_tree
from jaxcgw.support.types import Scalar

_BAND_BINS = 16
"""Bands are rounded outwards to this many bins, so that neighbouring templates share one."""
_WORTH_NARROWING = 1.2
_LONGEST_DELAY = 1200.0
"""Seconds between the source's clock and the detector's: the diameter of Earth's orbit, rounded up."""


def fstat(
    template: Source, data: Data, *, coherence_time: float | None = None, segments: SegmentList | None = None
) -> Float[Array, ""]:
    """2F for one template: chi-squared with 4 degrees of freedom, whose mean a signal raises by its SNR^2.

    `jit`, `vmap` and derivatives apply to the template and to the data.

    Args:
        template: The source to match, whose own amplitudes, `psi` and `phi0` do not count. Its received
            frequency must stay 8 bins inside the SFTs' band.
        data: The result of `prepare`; or SFTs or heterodyned series, from one detector or a tuple of them.
        coherence_time: Cut the data into segments of this many seconds, and add up their 2F. Each segment
            that holds data brings 4 degrees of freedom.
        segments: In place of `coherence_time`, GPS (begin, end) pairs of any lengths, or a text file of them.
            An SFT belongs to the segment in which it begins, and data between segments are left out.

    Returns:
        Twice the log of the likelihood ratio at the best amplitudes.

    Raises:
        ValueError: If the template leaves the data's band, or changes too fast for SFTs of their length;
            or if segments overlap, or one holds no data.

    Warns:
        UserWarning: If the template's modulations miss the data, as when their times are given in GPS.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> print(f"{cgw.fstat(source, data):.0f}")
        81
        >>> print(f"{cgw.fstat(source.replace(f0=20.001), data):.0f}")  # noise alone
        3
    """
    template = single(template, "template")
    prepared, coherence_time = in_segments(as_prepared(data), coherence_time, segments)
    cuts = cuts_for(template, prepared, coherence_time)
    two_f = demodulate(template, cuts)
    if _declined(two_f, (template, prepared)):
        raise refusal(template, prepared, cuts)
    warn_if_missed(template, prepared, two_f)
    return two_f


def fstat_band(
    template: Source,
    data: Data,
    grid: FrequencyGrid,
    *,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
) -> Float[Array, " frequencies"]:
    """2F with each frequency of `grid` in place of the template's `f0`, by resampling and an FFT.

    The cost grows with the band of data that is used. That is what the grid needs, or else all of it: if the
    grid is traced, the template has modulations, or a traced spin-down or orbit needs more.

    Args:
        template: The source to match, as in `fstat`.
        data: As in `fstat`.
        grid: The values of `f0` to try.
        coherence_time: The length in seconds of the segments whose 2F is added up, as in `fstat`.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.

    Returns:
        One value for each frequency of the grid.

    Raises:
        ValueError: As `fstat` does, at any frequency of the grid; or if `grid` is not a `FrequencyGrid`.

    Warns:
        UserWarning: If the template's modulations miss the data, as when their times are given in GPS.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> grid = cgw.FrequencyGrid(19.999, 5e-6, 400)
        >>> two_f = cgw.fstat_band(source, data, grid)
        >>> print(f"2F = {two_f.max():.0f} at {grid.frequencies[two_f.argmax()]:.5f} Hz")
        2F = 82 at 20.00000 Hz
    """
    template = single(template, "template")
    prepared, coherence_time = in_segments(as_prepared(data), coherence_time, segments)
    if not isinstance(grid, FrequencyGrid):
        raise ValueError(f"grid must be a FrequencyGrid(start, step, size), got {type(grid).__name__}")
    check_frequency("the grid", grid.start + grid.step * np.array([0, grid.size - 1]))
    if prepared._network.heterodyned:
        two_f = _demodulate_each(template, cuts_for(template, prepared, coherence_time), grid)
    else:
        narrow, *wide = (
            partial(_resample, template, prepared, grid, coherence_time, band)
            for band in _bands_to_try(template, prepared._network, grid)
        )
        two_f, held = narrow()
        if wide:
            two_f, held = choose(~held, wide[0], (two_f, held))
        two_f = nan_unless(held, two_f)
    if _declined(two_f, (template, grid, prepared)):
        template, grid = concrete_tree((template, grid))
        reach = float(grid.step * (grid.size - 1))
        raise refusal(template.replace(f0=grid.start), prepared, cuts_for(template, prepared), reach)
    warn_if_missed(template, prepared, two_f)
    return two_f


@jax.jit
def _demodulate_each(template: Source, cuts: Cuts, grid: FrequencyGrid) -> Array:
    return jax.vmap(lambda f0: demodulate(template.replace(f0=f0), cuts))(jnp.asarray(grid.frequencies))


def received_band(
    data: Streams,
    low: float,
    high: float,
    spindown: Sequence[float],
    ref_time: float | None,
    binary: Binary | None,
) -> tuple[float, float]:
    """Bounds on the received frequency of sources in any direction, with `f0` from `low` to `high`."""
    drift = 0.0
    if spindown:
        epoch, duration, first = concrete_tree((data.obs.epoch, data.obs.duration, data.first.epoch))
        slack = _LONGEST_DELAY + (0.0 if binary is None else 4 * binary.asini)
        times = epoch - (first if ref_time is None else ref_time) + np.linspace(-slack, duration + slack, 65)
        drift = horner([0.0, *(rate / math.factorial(n) for n, rate in enumerate(spindown, 1))], times)
    # An orbit at speed v shifts a frequency by up to v / (1 - v), and resampling allows v up to 0.02.
    speed = EARTH_SPEED + (0.0 if binary is None else 1.03 * peak_speed(binary))
    return float((low + np.min(drift)) * (1 - speed)), float((high + np.max(drift)) * (1 + speed))


_Band = tuple[float, float] | None
"""The lowest frequency and the width of the data to resample. None is all of them."""


def _resample(
    template: Source, data: Prepared, grid: FrequencyGrid, coherence_time: float | None, band: _Band
) -> tuple[Array, Bool[Array, ""]]:
    """A transform's small errors on a line reach all its frequencies, so lines count in full only nearby."""

    def transform(series: Narrowband) -> tuple[Array, Array]:
        return band_power(template, series, grid, choose_layout(template, grid, series.width, series.window))

    def with_lines_up_to(ceiling: float) -> tuple[Array, Array]:
        return transform(derived(data, _series, coherence_time, band, ceiling))

    def if_wanted(wanted: Array, ceiling: Array) -> tuple[Array, Array]:
        nothing = jnp.zeros(grid.size), jnp.array(True)
        return choose(wanted, lambda: transform(_series(data, coherence_time, band, ceiling)), nothing)

    if not (lines := derived(data, _lines)):
        return with_lines_up_to(LOUD)
    near = _near(template, data._network.obs, data._network.first, grid, lines)
    if array_module(data) is not np:
        # A loop compiles the two transforms as one.
        passes = jnp.stack([~near.all(), near.any()]), jnp.array([LOUD, math.inf])
        (far, full), held = lax.map(lambda one: if_wanted(*one), passes)
        return jnp.where(near, full, far), held.all()
    far, held = with_lines_up_to(LOUD)
    if (known := concrete(near)) is None:
        full = choose(near.any(), lambda: with_lines_up_to(math.inf)[0], far)
    else:
        full = with_lines_up_to(math.inf)[0] if known.any() else far
    return jnp.where(near, full, far), held


def _series(data: Prepared, coherence_time: float | None, band: _Band, ceiling: Scalar) -> Narrowband:
    return narrow_band(data._network, coherence_time, *(band or _whole_band(data._network)), ceiling)


def _lines(data: Prepared) -> list[Lines]:
    streams = (stream for stream in data._network.streams if not stream.exact)
    found = (Lines.of(stream.values, stream.band[0], stream.duration) for stream in streams)
    return [lines for lines in found if lines is not None]


@jax.jit
def _near(
    template: Source, obs: Observation, first: Observation, grid: FrequencyGrid, lines: list[Lines]
) -> Bool[Array, " frequencies"]:
    band = frequency_band(Wave.of(template.replace(f0=grid.start), obs, first))
    # A modulation that cannot be resolved may reach anywhere.
    low, high = jnp.nan_to_num(band.low, nan=-math.inf), jnp.nan_to_num(band.high, nan=math.inf)
    return jnp.stack([one.near(grid.frequencies + low, grid.frequencies + high) for one in lines]).any(axis=0)


def _whole_band(data: Streams) -> tuple[Scalar, float]:
    """What every detector holds. If that is traced, the width is a bound from the arrays' shapes."""
    if (bands := concrete_tree([stream.usable for stream in data.streams])) is None:
        low = jnp.max(jnp.array([stream.usable[0] for stream in data.streams]))
        return low, min(stream.values.shape[1] / stream.duration for stream in data.streams)
    low, high = max(float(band[0]) for band in bands), min(float(band[1]) for band in bands)
    return low, max(high - low, _BAND_BINS / max(stream.duration for stream in data.streams))


def _bands_to_try(template: Source, data: Streams, grid: FrequencyGrid) -> list[_Band]:
    """The data to resample, and a wider choice if that may not do."""
    known = concrete_tree(grid)
    if known is None or template.modulations:
        return [None]
    first, last = float(known.start), float(known.start + known.step * (grid.size - 1))
    motion = concrete_tree((template.spindown, template.ref_time, template.binary))
    if template.spindown and concrete(data.obs.epoch) is None:
        motion = None
    low, high = received_band(data, first, last, *(motion or ((), None, None)))  # pyright: ignore[reportArgumentType]
    unit = _BAND_BINS / max(stream.duration for stream in data.streams)
    narrow = (math.floor(low / unit) * unit, (math.ceil((high - low) / unit) + 1) * unit)
    if _WORTH_NARROWING * narrow[1] > _whole_band(data)[1]:
        return [None]
    return [narrow] if motion is not None else [narrow, None]


def _declined(two_f: Array, inputs: object) -> bool:
    known = concrete(two_f)
    return known is not None and bool(np.isnan(known).any()) and concrete_tree(inputs) is not None
