"""Taking a source's phase out of a narrow band of strain, and averaging what is left into samples."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.data.streams import EDGE_BINS
from jaxcgw.data.tapers import likely_taper, mean_square, tukey_transform, without_overlap
from jaxcgw.model.band import check_resolved
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.compensated import fractional_product
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.support.backend import jit
from jaxcgw.support.progress import Reporter

_TIMES_AT_ONCE, _SAMPLES_AT_ONCE = 2**13, 2**20
_LEAST_GAIN = 0.2
"""A sample that the SFT's window turns down by more than this is left out."""
_PROBE_SECONDS = 60.0
_LEAST_MARGIN = 64
"""Bins. Cutting the band off this far from a signal costs 0.3% of its power."""


class Mixer(NamedTuple):
    """One source in one detector. `first` is the observation that `ref_time=None` refers to."""

    source: Source
    obs: Observation
    first: Observation

    def cycles(self, t: Float[np.ndarray, "*times"]) -> Float[np.ndarray, "*times"]:
        """The phase that a heterodyne removes, less whole cycles."""
        return self._at(t)[0]

    def band(self) -> tuple[float, float]:
        """The lowest and highest frequency that the detector receives."""
        check_resolved(self.source, self.obs, self.first)
        t = np.linspace(*self.obs.span, math.ceil(self.obs.duration / _PROBE_SECONDS) + 2)
        frequency = self.source.f0 + np.diff(self._at(t)[1]) / np.diff(t)
        # A glitch's step in phase is no frequency.
        frequency = np.median(
            np.lib.stride_tricks.sliding_window_view(np.pad(frequency, 1, "edge"), 3), axis=1
        )
        return float(frequency.min()), float(frequency.max())

    def _at(self, t: np.ndarray) -> np.ndarray:
        flat = padded(t.ravel(), math.ceil(t.size / _TIMES_AT_ONCE) * _TIMES_AT_ONCE, mode="edge")
        parts = [
            _phase(self.source.replace(phi0=0.0), self.obs, self.first, part, _located(self.obs, part))
            for part in flat.reshape(-1, _TIMES_AT_ONCE)
        ]
        return np.concatenate(parts, axis=1)[:, : t.size].reshape(2, *t.shape)

    def mixed(
        self, bins: Complex[np.ndarray, "blocks bins"], lowest: float, starts: np.ndarray, period: float
    ) -> Complex[np.ndarray, "blocks points"]:
        """From transforms of blocks of `period` seconds, the mixed strain at evenly spaced times across each.

        There are as many times as bins, and the first is at the block's start. Bin 0 is at `lowest` hertz.
        """
        offsets = period * np.arange(bins.shape[1]) / bins.shape[1]
        cycles = (lowest * offsets)[None] - self.cycles(starts[:, None] + offsets[None])
        return np.fft.ifft(bins, norm="forward") * np.exp(2j * np.pi * cycles) / period


_located = jit(serial=True, quick=True)(Observation.locate)


@jit(serial=True, quick=True)
def _phase(source: Source, obs: Observation, first: Observation, t: Array, place: Place) -> Array:
    wave = Wave.of(source, obs, first)
    baseband = wave.baseband(t, place)
    return jnp.stack([fractional_product(wave.f0, t) + baseband % 1, baseband])


def from_sfts(source: Source, sfts: SFTs, step: float, tell: Reporter) -> Heterodyned:
    """The series of one detector's SFTs. It keeps the band within half the samples' rate of the source."""
    if sfts._motion is not None:
        raise ValueError(
            'heterodyned series follow the ephemeris, so these SFTs must not have motion="circular"'
        )
    sfts, duration = without_overlap(sfts), sfts.duration
    if abs((count := round(duration / step)) * step - duration) > 1e-6:
        raise ValueError(
            f"step must divide the SFTs' {duration:g} s, as {duration / max(count, 1):g} does; got {step:g}"
        )
    # The bins that are kept: `count` of them about zero. With an even count, the lowest has no partner.
    lags, taper = np.arange(count) - count // 2, likely_taper(sfts)
    turns = np.exp(2j * np.pi * np.outer(lags, np.arange(count) + 0.5) / count)
    gain = ((-1.0) ** lags * tukey_transform(lags, taper) @ turns).real / math.sqrt(mean_square(taper))
    kept = np.flatnonzero(gain > _LEAST_GAIN * gain.max())
    times = sfts.epoch + sfts.offsets[:, None] + step * (kept[None] + 0.5)

    obs = Observation.from_gps(sfts.detector, sfts.epoch, sfts.offsets[-1] + duration)
    mixer = Mixer(source, obs, Observation.from_gps(sfts.detector, times[0, 0], 1.0))
    (low, high), total, reach = mixer.band(), sfts.bins.shape[1], count / 2 + EDGE_BINS
    if low - reach / duration < sfts.band[0] or high + reach / duration > sfts.band[1]:
        raise ValueError(
            f"the source at {source.f0:.10g} Hz needs {low - reach / duration:.4f} to "
            f"{high + reach / duration:.4f} Hz, and the {sfts.detector} SFTs hold {sfts.band[0]:.4f} to "
            f"{sfts.band[1]:.4f} Hz; read more, or lengthen step"
        )
    first = max(math.floor(low * duration - reach) - _LEAST_MARGIN - sfts.first_bin, 0)
    last = min(math.ceil(high * duration + reach) + _LEAST_MARGIN - sfts.first_bin, total)
    # Mixing shifts the band by up to its own width, which must not wrap round onto the bins that are kept.
    size, samples = fast_length(last - first + count), []
    for rows in np.array_split(np.arange(len(times)), math.ceil(len(times) * size / _SAMPLES_AT_ONCE)):
        bins = padded(np.asarray(sfts.bins[rows, first:last], complex), len(rows), size)
        mixed = mixer.mixed(bins, (sfts.first_bin + first) / duration, sfts.offsets[rows], duration)
        samples.append(np.fft.fft(mixed, norm="forward")[:, lags] @ turns[:, kept] / gain[None, kept])
        tell(f"heterodyning {sfts.detector}", (rows[-1] + 1) / len(times))
    return Heterodyned(sfts.detector, times.ravel(), np.concatenate(samples).ravel(), source)
