"""One SFT from the strain about it: filtered to a band, gated, windowed and transformed.

The filter is applied to the transform of the SFT's strain with a margin on each side. It is real and, across
the band, flat to 1e-9, so it changes neither the size nor the phase of a signal. What it keeps is sampled at
a lower rate, so that all the later steps are cheap.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage, signal, special

from jaxcgw.data.gaps import Runs
from jaxcgw.data.tapers import mean_square, tukey_ramp

_EDGE_SIGMAS = 6
"""The filter's edge is a normal distribution function. This far from its middle, it is 1e-9 from 0 or 1."""
_RINGING = _EDGE_SIGMAS**2 / math.pi
"""Its response in time falls as far within this many seconds, divided by the edge's width in hertz."""
_WIDEST_EDGE = 16.0
_PREDICTION_ORDER, _PREDICTION_SECONDS = 256, 4
_GATE_SECONDS = 0.25
"""A gate is shut this long on each side of a loud sample, and takes as long again to open."""
_WHITENING_HERTZ, _WHITENING_BINS = 2.0, 64
"""For finding glitches, the noise is the median over the wider of these."""
_MEDIAN_OF_ABS = special.ndtri(0.75)

_Series = Float[np.ndarray, " samples"]


class SFTMaker(NamedTuple):
    """How SFTs of one length, band and sampling rate are made.

    Attributes:
        size: Samples of strain in an SFT.
        margin: Samples that the filter needs on each side.
        step: The filtered strain keeps one sample in this many.
        length: Of the filtered strain, with its margins.
        edge: The width of each of the filter's edges, in hertz. They lie just outside the band.
        gate: The size of a glitch, in standard deviations of the whitened strain, or None not to gate.
    """

    duration: float
    bins: range
    taper: float
    gate: float | None
    size: int
    margin: int
    step: int
    length: int
    edge: float

    @classmethod
    def of(
        cls,
        rate: float,
        duration: float,
        bins: range,
        taper: float,
        gate: float | None,
        widest: float = _WIDEST_EDGE,
    ) -> "SFTMaker":
        """The sizes for strain of `rate` samples a second. An edge is at most `widest`, if it can be."""
        size, low, high = round(rate * duration), bins[0] / duration, bins[-1] / duration
        edge = max(min(low / 4, widest), _RINGING / duration)
        step = 1
        while size % (2 * step) == 0 and rate / (4 * step) >= high + edge:
            step *= 2
        margin = step * math.ceil(_RINGING / edge * rate / step)
        length = fft.next_fast_len((size + 2 * margin) // step, real=True) or 0
        return cls(duration, bins, taper, gate, size, margin, step, length, edge)

    def fill_margins(self, block: _Series, before: int, after: int) -> None:
        """Continue the strain, in place, wherever its margins lack it.

        `block` has `length * step` samples. The SFT begins at `margin`, with `before` samples of real strain
        before it and `after` after it.
        """
        end = self.margin + self.size
        first, last, fitted = (
            self.margin - before,
            end + after,
            round(_PREDICTION_SECONDS * self.size / self.duration),
        )
        block[:first] = _predicted(block[first:last][:fitted][::-1], first)[::-1]
        block[last : end + self.margin] = _predicted(block[first:last][-fitted:], self.margin - after)
        block[end + self.margin :] = 0

    def __call__(self, block: _Series, before: int, after: int) -> tuple[Complex[np.ndarray, " bins"], float]:
        """An SFT's bins, and the seconds that were gated. The arguments are those of `fill_margins`."""
        self.fill_margins(block, before, after)
        spectrum, end = self._filtered_transform(block), self.margin + self.size
        series = np.asarray(fft.irfft(spectrum, self.length))[self.margin // self.step : end // self.step]
        del spectrum
        ramp = tukey_ramp(len(series), self.taper)
        series[: len(ramp)] *= ramp
        series[len(series) - len(ramp) + 1 :] *= ramp[:0:-1]
        gated = 0.0 if self.gate is None else self._gate(series, self.gate)
        scale = self.duration / self.size / math.sqrt(mean_square(self.taper))
        return np.asarray(fft.rfft(series))[self.bins.start : self.bins.stop] * scale, gated

    def gate_gaps(self, samples: _Series, gaps: Runs) -> None:
        """Take unfiltered strain smoothly to zero about each gap, in place.

        Each ramp is a normal distribution function that lasts a margin. It spreads noise by no more than
        `edge`, so the loud noise at low frequencies stays out of the band.
        """
        if not len(gaps):
            return
        ramp = special.ndtr(np.linspace(-_EDGE_SIGMAS, _EDGE_SIGMAS, self.margin))
        for begin, end in gaps:
            samples[begin:end] = 0
            for side in (samples[:begin][::-1], samples[end:]):
                side[: len(ramp)] *= ramp[: len(side)]

    def _filtered_transform(self, block: _Series) -> Complex[np.ndarray, " frequencies"]:
        """By transforms of `step` interleaved series, added only within the band. One long FFT is slower."""
        period = self.duration * len(block) / self.size
        parts = np.asarray(fft.rfft(block.reshape(-1, self.step), axis=0, workers=-1))
        spectrum = parts[:, 0]
        if self.step > 1:
            low, high = self.bins[0] / self.duration - self.edge, self.bins[-1] / self.duration + self.edge
            kept = slice(max(math.floor(low * period), 0), min(math.ceil(high * period), len(parts)))
            delay = np.exp(-2j * np.pi / len(block) * np.arange(kept.start, kept.stop))
            spectrum = np.zeros(len(parts), complex)
            spectrum[kept] = np.polynomial.polynomial.polyval(delay, parts[kept].T, tensor=False)
        self._filter(spectrum, period)
        return spectrum

    def _filter(self, spectrum: Complex[np.ndarray, " frequencies"], period: float) -> None:
        """Keep the band of a transform of `period` seconds, in place."""
        low, high = (index * period / self.duration for index in (self.bins[0], self.bins[-1]))
        width = self.edge * period
        start, stop = max(math.floor(low - width), 0), math.ceil(high + width)
        spectrum[:start] = spectrum[stop:] = 0
        below, above = np.arange(start, math.ceil(low)), np.arange(math.ceil(high), min(stop, len(spectrum)))
        for indices, beyond in ((below, low - below), (above, above - high)):
            spectrum[indices] *= filter_edge(beyond / width)

    def _gate(self, series: _Series, threshold: float) -> float:
        """Take the series smoothly to zero about each glitch, in place, and return the seconds lost."""
        spectrum = np.asarray(fft.rfft(series))
        width = min(max(round(_WHITENING_HERTZ * self.duration), _WHITENING_BINS), len(spectrum))
        levels = np.median(np.abs(spectrum[: len(spectrum) // width * width]).reshape(-1, width), axis=1)
        level = np.interp(np.arange(len(spectrum)), width * (np.arange(len(levels)) + 0.5), levels)
        self._filter(spectrum, self.duration)
        white = np.abs(np.asarray(fft.irfft(spectrum / np.where(level > 0, level, np.inf), len(series))))
        loud = white > threshold * np.median(white) / _MEDIAN_OF_ABS
        if not loud.any():
            return 0.0
        reach = _GATE_SECONDS * len(series) / self.duration
        distance = np.asarray(ndimage.distance_transform_cdt(~loud))
        near = np.flatnonzero(distance < 2 * reach)
        kept = np.sin(np.pi / 2 * np.maximum(distance[near] / reach - 1, 0)) ** 2
        series[near] *= kept
        return float(np.sum(1 - kept)) * self.duration / len(series)


def filter_edge(beyond: np.ndarray) -> np.ndarray:
    """The filter's gain, so many of its edge's widths beyond the band."""
    return special.ndtr(_EDGE_SIGMAS * (1 - 2 * beyond))


def _predicted(history: _Series, count: int) -> _Series:
    """The next samples, by Burg's linear prediction.

    Where strain ends, the loud noise at low frequencies must run on, or its step would fill the band.
    """
    scale = np.abs(history).max()
    if not count or not scale:
        return np.zeros(count)
    forward, backward, polynomial = history[1:] / scale, history[:-1] / scale, np.ones(1)
    for _ in range(min(_PREDICTION_ORDER, len(history) // 4)):
        power = forward @ forward + backward @ backward
        if power < 1e-18 * len(history):  # the rest is rounding
            break
        reflection = -2 * (forward @ backward) / power
        polynomial = np.append(polynomial, 0)
        polynomial = polynomial + reflection * polynomial[::-1]
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
    if len(polynomial) == 1:
        return np.zeros(count)
    state = signal.lfiltic([1.0], polynomial, history[::-1][: len(polynomial) - 1])
    return signal.lfilter([1.0], polynomial, np.zeros(count), zi=state)[0]
