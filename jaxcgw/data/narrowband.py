"""A band of the SFTs, joined into one time series for each detector and coherent segment."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcgw.data.lines import LOUD, REACH, turned_down
from jaxcgw.data.streams import EDGE_BINS, LONGEST_PIECE, Segmentation, Stream, Streams
from jaxcgw.model.observation import Observation
from jaxcgw.numerics.padding import padded, rounded_size, rows_by_label
from jaxcgw.numerics.quadrature import GAUSS_NODE
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.numerics.spline import OVERSAMPLING, spline_knots
from jaxcgw.support.checks import array_module
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import AnyArray, Scalar

SEARCH_CEILING = 100.0
"""The most that a search's first step takes of a whitened bin, lest its errors on a line pass the noise."""

_LEAKAGE_BINS = 1024
"""Bins further than this outside the band are left out. They hold 1e-4 of the power of a signal in it."""

_Each = Float[AnyArray, "*series"]


class Series(NamedTuple):
    """One detector's noise-weighted strain, less the carrier, in one segment; or arrays of them."""

    site: Float[AnyArray, "*series 3"]
    arms: Float[AnyArray, "*series 2 3"]
    knots: Complex[AnyArray, "*series knots"]
    begin: _Each
    density: _Each
    """Time t is at `(t - begin) density` in the spline."""
    low: _Each
    high: _Each
    """The received frequencies that the series can be matched to."""
    share: _Each
    """The seconds of data that each node stands for."""
    times: Float[AnyArray, "*series nodes"]
    weights: Float[AnyArray, "*series nodes"]
    """A rule for noise-weighted integrals over the data."""

    @property
    def middles(self) -> Float[AnyArray, "*series nodes"]:
        """The middle of each node's share of an SFT. A Gauss node lies a little outside it."""
        inwards = (2 * GAUSS_NODE - 0.5) * (1 - 2 * (np.arange(self.times.shape[-1]) % 2))
        return self.times + self.share[..., None] * inwards.reshape(*[1] * self.share.ndim, -1)


class Narrowband(Pytree):
    """A network's series, which are `width` hertz wide and last `window` seconds from each of `begins`.

    The first two axes of `series` are the segment and the detector.
    """

    obs: Observation
    first: Observation
    series: Series
    begins: Float[AnyArray, " segments"]
    carrier: Scalar
    width: Scalar
    window: Scalar


def narrow_band(
    data: Streams, coherence_time: float | None, low: Scalar, width: float, ceiling: Scalar = SEARCH_CEILING
) -> Narrowband:
    """The data for signals received from `low` to `low + width` hertz.

    Lines in that band are turned down to `ceiling`, as in `turned_down`, and those far from it to the noise.
    """
    streams = jax.tree.map(lambda leaf: array_module(leaf).asarray(leaf), data.streams)
    segments = data.segments(coherence_time)
    begins, window = _extents(streams, segments, min(data.longest, coherence_time or math.inf))
    carrier, skirt = low + width / 2, EDGE_BINS / min(stream.duration for stream in streams)
    each = (
        _join(stream, labels, most, begins, window, carrier, width / 2, skirt, ceiling)
        for stream, labels, most in zip(streams, segments.labels, segments.most, strict=True)
    )
    series = jax.tree.map(_stack_padded, *each)
    return Narrowband(data.obs, data.first, series, begins, carrier, width + 2 * skirt, window)


def _extents(streams: tuple[Stream, ...], segments: Segmentation, longest: float) -> tuple[AnyArray, float]:
    """When each segment's series begins, and how long the longest lasts."""
    xp = array_module(segments.labels)
    labels, firsts, lasts = xp.concatenate(segments.labels), [], []
    for stream in streams:
        # The filter that picks out the band rings for a part of an SFT beyond the data.
        firsts.append(stream.middles - stream.duration)
        lasts.append(stream.middles + stream.duration)
    index, _ = rows_by_label(labels, segments.count, sum(segments.most))
    mine = labels[index] == np.arange(segments.count)[:, None]
    begins = xp.where(mine, xp.concatenate(firsts)[index], np.inf).min(axis=1)
    if xp is not np:
        return jnp.nan_to_num(begins, posinf=0.0), longest + 2 * max(stream.duration for stream in streams)
    return begins, float(np.max(np.concatenate(lasts)[index] - begins[:, None], where=mine, initial=0))


def _stack_padded(*arrays: AnyArray) -> AnyArray:
    shape = np.max([array.shape for array in arrays], axis=0)
    return array_module(arrays).stack([padded(array, *shape) for array in arrays], axis=1)


def _join(
    stream: Stream,
    labels: Int[AnyArray, " rows"],
    most: int,
    begins: Float[AnyArray, " segments"],
    window: float,
    carrier: Scalar,
    half: float,
    skirt: float,
    ceiling: Scalar,
) -> Series:
    xp, duration, count = array_module(stream.band, carrier, begins), stream.duration, len(begins)
    period = duration * fast_length(math.ceil(window / duration))
    spectrum, lowest = _long_transform(stream, labels, begins, period, carrier, half + skirt, ceiling)
    size = 2 * rounded_size(math.ceil((half + skirt) * period) + 1)
    index = xp.round((carrier - lowest) * period).astype(int) + np.arange(-size // 2, size // 2)
    offsets = lowest + index / period - carrier
    taper = xp.sin(np.pi / 2 * xp.clip((half + skirt - xp.abs(offsets)) / skirt, 0, 1)) ** 2
    taper *= (index >= 0) & (index < spectrum.shape[1])
    turns = xp.exp(-2j * np.pi * (carrier * begins % 1))[:, None]
    terms = spectrum.take(index, axis=1, mode="clip") * (taper / period)[None] * turns
    knots = spline_knots(terms, offsets[0] * period, 1)
    # Times beyond the series read its ends, and should find nothing there.
    knots *= (np.minimum(np.arange(knots.shape[1]), np.arange(knots.shape[1])[::-1]) >= 4)[None]

    parts = math.ceil(duration / LONGEST_PIECE)
    nodes = ((np.arange(parts)[:, None] + [0.5 - GAUSS_NODE, 0.5 + GAUSS_NODE]) / parts - 0.5).ravel()
    rows, present = rows_by_label(labels, count, most)
    times = (stream.middles[rows][..., None] + duration * nodes[None, None]).reshape(count, -1)
    weights = (stream.weights[rows] * present / len(nodes)).repeat(len(nodes), axis=1)
    low, high = xp.maximum(stream.usable[0], carrier - half), xp.minimum(stream.usable[1], carrier + half)
    constants = (stream.site, stream.arms, OVERSAMPLING * size / period, low, high, duration / len(nodes))
    site, arms, *rest = (array_module(x).broadcast_to(x, (count, *np.shape(x))) for x in constants)
    return Series(site, arms, knots, begins, *rest, times, weights)  # pyright: ignore[reportCallIssue]


def _long_transform(
    stream: Stream,
    labels: Int[AnyArray, " rows"],
    begins: Float[AnyArray, " segments"],
    period: float,
    carrier: Scalar,
    half: float,
    ceiling: Scalar,
) -> tuple[Complex[AnyArray, "segments frequencies"], Scalar]:
    """Each segment's transform about its beginning, every `1 / period` hertz, and its lowest frequency."""
    duration, total, count = stream.duration, stream.values.shape[1], len(begins)
    size = min(rounded_size(2 * (half * duration + _LEAKAGE_BINS) + 2), total)
    xp = array_module(stream.band, carrier, begins)
    first = xp.clip(xp.round((carrier - stream.band[0]) * duration - size / 2), 0, total - size).astype(int)
    lowest = stream.band[0] + first / duration
    # Samples lie at the middles of steps counted from the segment's beginning, wherever each SFT starts.
    starts = (stream.middles - duration / 2 - begins[xp.minimum(labels, count - 1)]) / duration
    places = xp.round(starts * size).astype(int)
    lead = (places + 0.5) / size - starts
    cycles = lead[:, None] * np.arange(size)[None] - (lowest * duration * starts % 1)[:, None]

    xp = array_module(stream, cycles, ceiling)
    factors = xp.sqrt(xp.where(stream.weights > 0, stream.weights, 1.0)) * (stream.weights > 0)
    bins = xp.take(stream.values, first + np.arange(size), axis=1)
    if not stream.exact:
        beyond = abs((lowest - carrier) * duration + np.arange(size)) - half * duration + EDGE_BINS
        bins = turned_down(bins, xp.where(beyond > REACH, LOUD, ceiling))
    strain = xp.fft.ifft(bins * factors[:, None] * xp.exp(2j * np.pi * cycles)).astype(np.complex64)
    # The padding goes to a row of its own, which is dropped.
    samples = xp.zeros((count + 1, size * round(period / duration)), np.complex64)
    where = labels[:, None], xp.where(labels < count, places, 0)[:, None] + np.arange(size)[None]
    if xp is np:
        samples[where] = strain
    else:
        samples = samples.at[where].set(strain)
    half_step = np.exp(-1j * np.pi * np.arange(samples.shape[1]) / samples.shape[1]).astype(np.complex64)
    return xp.fft.fft(samples[:count]) * half_step[None], lowest
