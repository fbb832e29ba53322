"""Adding signals to SFTs or heterodyned series that exist already."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.injection import MAX_PANELS, Injection, inject
from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.data.streams import clock_of, observation_of
from jaxcgw.data.tapers import likely_taper, mean_square, tukey_transform
from jaxcgw.model.antenna import amplitude
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import phasor
from jaxcgw.numerics.padding import padded
from jaxcgw.support.checks import array_module, concrete_tree, eagerly

_SFTS_A_CALL, _BINS_A_CALL = 48, 512
"""One size for every call on the host, so that the signal is compiled once."""
_WINDOW_BINS = 64
"""How far a window's transform is followed. What is left out changes a signal's power by under 0.3%."""

_Data = SFTs | Heterodyned


def with_signals(sources: Sequence[Source], parts: Sequence[_Data]) -> tuple[_Data, ...]:
    """Each detector's data, with the sources added. Data that are blank stay so."""
    first, result = _observation(parts[0]), []
    for part in parts:
        add = _in_sfts if isinstance(part, SFTs) else _in_series
        result.append(add(sources, part, _observation(part), first))
    return tuple(result)


def _observation(part: _Data) -> Observation:
    epoch, middles, length = clock_of(part)
    motion = part._motion if isinstance(part, SFTs) else None
    return observation_of(motion, part.detector, epoch, middles[-1] + length)


def _in_sfts(sources: Sequence[Source], sfts: Any, obs: Observation, first: Observation) -> SFTs:
    taper, size = likely_taper(sfts), sfts.bins.shape[1]
    reach = 0 if not taper else 1 if taper == 1 else _WINDOW_BINS
    total = np.zeros((len(sfts.offsets), size + 2 * reach), complex)
    lowest, (low, high) = sfts.first_bin - reach, sfts.band
    for source in sources:
        signal = signal_in_sfts(obs, first, sfts.offsets, sfts.duration, source, lowest, len(total.T))
        warn_if_outside(signal, sfts.detector, low, high, sfts.duration, 5)
        total = signal.bins + total
    # A window multiplies the strain, and so convolves the bins with its Fourier series.
    lags = np.arange(-reach, reach + 1)
    terms = (-1.0) ** lags * tukey_transform(lags, taper) / math.sqrt(mean_square(taper))
    windowed = sum(term * total[:, first : first + size] for first, term in enumerate(terms))
    live = (sfts.bins != 0).any(axis=1, keepdims=True)
    return sfts.replace(bins=sfts.bins + windowed * (live | ~live.any()))


def _in_series(sources: Sequence[Source], series: Any, obs: Observation, first: Observation) -> Heterodyned:
    t, (_, _, step) = series.times - series.times[0], clock_of(series)
    total, mixed = 0.0, eagerly(_phase_and_frequency, series.source.replace(phi0=0.0), obs, obs, t)
    for source in sources:
        signal, detuning = eagerly(_heterodyned, source, obs, first, t, mixed)
        within = abs(detuning) <= 0.5 / step
        if array_module(within) is np and not within.all():
            warnings.warn(
                f"{series.detector} receives a source up to {abs(detuning).max():.3g} Hz from the "
                f"heterodyne, whose band reaches {0.5 / step:.3g} Hz, so some or all of it is missed",
                stacklevel=4,
            )
        total = signal * within + total
    live = series.samples != 0
    return series.replace(samples=series.samples + total * (live | ~live.any()))


@jax.jit
def _phase_and_frequency(
    source: Source, obs: Observation, first: Observation, t: Array
) -> tuple[Array, Array]:
    wave = Wave.of(source, obs, first)
    return wave.cycles(t), wave.f0 + wave.frequency_shift(t)


@jax.jit
def _heterodyned(
    source: Source, obs: Observation, first: Observation, t: Array, mixed: tuple[Array, Array]
) -> tuple[Array, Array]:
    cycles, frequency = _phase_and_frequency(source, obs, first, t)
    size = amplitude(source, obs, t) * Wave.of(source, obs, first).envelope(t) / 2
    return size * phasor(cycles - mixed[0]), frequency - mixed[1]


def signal_in_sfts(
    obs: Observation,
    first: Observation,
    starts: Float[np.ndarray, " sfts"],
    duration: float,
    source: Source,
    first_bin: int,
    size: int,
) -> Injection:
    """As `inject`, in calls of one size if the source is known."""
    if array_module(source) is not np:
        return inject(source, obs, first, starts, duration, float(first_bin), size)
    bins, ranges = np.empty((len(starts), size), complex), np.empty((2, len(starts)))
    for row in range(0, len(starts), _SFTS_A_CALL):
        rows = slice(row, row + _SFTS_A_CALL)
        call = partial(inject, size=_BINS_A_CALL)
        for column in range(0, size, _BINS_A_CALL):
            times = padded(starts[rows], _SFTS_A_CALL, mode="edge")
            found = eagerly(call, source, obs, first, times, duration, float(first_bin + column))
            if np.isnan(found.lowest).any():
                raise ValueError(
                    f"the source at {source.f0:.10g} Hz is not smooth even over 1/{MAX_PANELS} of an SFT; "
                    "use a shorter sft_duration, or state a modulation's steps and kinks in its breakpoints()"
                )
            part = bins[rows, column : column + _BINS_A_CALL]
            part[...] = found.bins[: len(part), : part.shape[1]]
            ranges[:, rows] = np.array(found[1:])[:, : len(part)]
    return Injection(bins, *ranges)


def warn_if_outside(
    injection: Injection, detector: str, low: float, high: float, duration: float, level: int = 3
) -> None:
    """Warn if a band from `low` to `high` misses some of a signal."""
    if (known := concrete_tree(injection[1:])) is None:
        return
    lowest, highest = known[0].min(), known[1].max()
    if lowest < low - 1 / duration or highest > high + 1 / duration:
        warnings.warn(
            f"{detector} receives a source at {lowest:.7g} to {highest:.7g} Hz, so the band from "
            f"{low:.7g} to {high:.7g} Hz misses some or all of it; f0 holds at ref_time, and spin-down "
            "moves it from there",
            stacklevel=level,
        )
