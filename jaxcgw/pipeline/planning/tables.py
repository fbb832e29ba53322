"""What a space and some data give each span of the data and each number of segments, measured once.

Spans halve down a table, and numbers of segments double along it. A span is always cut into equal segments,
so nothing in it follows a ragged last one.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.prepared import Prepared
from jaxcgw.data.streams import LONGEST_PIECE
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in
from jaxcgw.inference.exposure import Exposure, spiral
from jaxcgw.model.observation import Observation
from jaxcgw.pipeline.trials import Trials, middle_metric
from jaxcgw.support.types import AnyArray, Real

FALSE_ALARM = 0.01
SHORTEST_SEGMENT = 4 * LONGEST_PIECE

_SPANS, _MOST_DOUBLINGS = 6, 12
_SNR_BINS, _TIMES = 48, 1025
_SAMPLED_SEGMENTS = (0.17, 0.5, 0.83)
_TINY = 1e-6


class SpanTables(NamedTuple):
    """Logarithms, for `interpolated`. A volume is one of the intrinsic volumes of `Trials`.

    Attributes:
        volumes: Those of the space.
        rows: Those of the space with its frequency free, which its rows cover.
        coarse: The same in one segment.
        segments: How many segments hold data.
        effective: How many equal segments would be as sensitive as their weighted sum.
        snr: That of a signal, over what all the data give it.
        seconds: Those of all the detectors' data in the span.
        level: The coherent 2F that noise passes anywhere in the space with the probability `FALSE_ALARM`.
    """

    volumes: Float[AnyArray, "spans counts dimensions+1"]
    rows: Float[AnyArray, "spans counts dimensions"]
    coarse: Float[AnyArray, "spans counts dimensions"]
    segments: Float[AnyArray, "spans counts"]
    effective: Float[AnyArray, "spans counts"]
    snr: Float[AnyArray, "spans counts"]
    seconds: Float[AnyArray, "spans counts"]
    level: Float[AnyArray, "spans counts"]

    def interpolated(self, halvings: Real, doublings: Real) -> Self:
        """The values themselves, between the entries."""
        down, along = map(_cubic_weights, (halvings, doublings), self.snr.shape)
        return type(self)(*(jnp.exp(jnp.einsum("s,c,sc...->...", down, along, table)) for table in self))


def _cubic_weights(place: Real, count: int) -> Float[Array, " count"]:
    """Those of Catmull and Rom's spline, whose slope is continuous. Past an end it runs straight on."""
    beyond = place - (held := jnp.where(place < 0, 0.0, jnp.where(place > count - 1, count - 1.0, place)))
    x = held - np.arange(-1, count + 1)
    x = jnp.where(x < 0, -x, x)
    weights = jnp.where(x < 1, 1 + x * x * (1.5 * x - 2.5), jnp.where(x < 2, (1 - x) * (x - 2) ** 2 / 2, 0.0))
    slopes = np.diff(entries := np.eye(count), axis=0)
    extended = np.vstack([entries[0] - slopes[0], entries, entries[-1] + slopes[-1]])
    return weights @ extended + beyond * jnp.where(beyond < 0, slopes[0], slopes[-1])


class Timeline(NamedTuple):
    """The data's noise weight through time.

    Attributes:
        times: Evenly spaced GPS times, from their start to their end.
        weight: The share of it before each.
    """

    times: Float[AnyArray, " times"]
    weight: Float[AnyArray, " times"]

    def best_start(self, span: float) -> float:
        """When the span that holds the most weight begins. Of equal spans, the most central wins."""
        starts = np.linspace(self.times[0], max(self.times[-1] - span, self.times[0]), 129)
        held = np.interp(starts + span, self.times, self.weight) - np.interp(starts, self.times, self.weight)
        return float(starts[np.argmax(held * (1 - 0.01 * np.linspace(-1, 1, len(starts)) ** 2))])


def measured(
    space: Space, data: tuple[Observation, ...] | Prepared, seconds: float
) -> tuple[SpanTables, Timeline]:
    """The tables for a space with a `ref_time`, in data that add up to so many seconds."""
    if isinstance(data, Prepared):
        nodes, end = Nodes.of_data(data._pieces), float(data._network.obs.duration)
        edges = np.linspace(float(min(stream.begins[0] for stream in data._network.streams)), end, _TIMES)
        each = (np.histogram(nodes.t, edges, weights=weight)[0] for weight in (nodes.weight, None))
        weight, so_far = (np.append(0, np.cumsum(part)) for part in each)
    else:
        nodes = Nodes.over(data, None, SHORTEST_SEGMENT * 2)
        rows = [np.asarray(obs.intervals) + (obs.epoch - data[0].epoch) for obs in data]
        edges = np.linspace(min(map(np.min, rows)), max(map(np.max, rows)), _TIMES)
        each = np.array([_seconds_before(edges, own) for own in rows])
        weight, so_far = (
            np.array([(data[0].noise_asd / obs.noise_asd) ** 2 for obs in data]) @ each,
            each.sum(axis=0),
        )
    epoch, (begin, end), so_far = float(nodes.obs.epoch), edges[[0, -1]], so_far / so_far[-1]
    timeline, nodes = Timeline(epoch + edges, weight / weight[-1]), nodes.replace(segment=None).sampled()
    nodes = nodes[np.argsort(nodes.t, kind="stable")].replace(detector=None)
    box = Box.of(base_of(space, None), bounds_of(space), patch_in(space))
    patch, duration = None if box.frame is None else box.patch, end - begin

    def metric(first: float, span: float, count: int) -> tuple[np.ndarray, int, float]:
        labels = np.floor((nodes.t - first) / span * count).clip(-1, count)
        weight = nodes.weight * ((labels >= 0) & (labels < count))
        own = nodes.replace(weight=weight, segment=np.unique(labels, return_inverse=True)[1])
        totals = np.diff(np.interp(first + span * np.arange(count + 1) / count, edges, timeline.weight))
        live, effective = len(np.unique(labels[weight > 0])), totals.sum() ** 2 / (totals @ totals + 1e-300)
        return middle_metric(box, own), live, min(effective, live)

    def row_volumes(g: np.ndarray) -> tuple[float, ...]:
        return Trials.within(g[1:, 1:] - np.outer(g[0, 1:], g[0, 1:]) / (g[0, 0] + _TINY), patch, 4).volumes

    @cache
    def coarse(halvings: int) -> np.ndarray:
        length = max(duration / 2**halvings, SHORTEST_SEGMENT / 2)
        middles = np.interp(_SAMPLED_SEGMENTS, timeline.weight, edges)
        firsts = np.unique(np.clip(middles - length / 2, begin, max(end - length, begin)))
        return np.mean([row_volumes(metric(first, length, 1)[0]) for first in firsts], axis=0)

    doublings = int(np.clip(math.ceil(math.log2(duration / SHORTEST_SEGMENT)), 1, _MOST_DOUBLINGS))
    entries = []
    for halvings in range(min(_SPANS, doublings + 1)):
        first = timeline.best_start(span := duration / 2**halvings) - epoch
        weight, held = (np.ptp(np.interp([first, first + span], edges, x)) for x in (timeline.weight, so_far))
        level = Trials.within(metric(first, span, 1)[0], patch, 4).level(FALSE_ALARM)
        for doubled in range(doublings + 1):
            # Segments that are too short to use are given the values of the shortest.
            if doubled + halvings <= doublings + 1 or not entries:
                g, *counts = metric(first, span, 2**doubled)
                sizes = (
                    Trials.within(g, patch, 4).volumes,
                    row_volumes(g),
                    coarse(halvings + doubled),
                    *counts,
                )
            else:
                sizes = entries[-1][:5]
            entries.append((*sizes, math.sqrt(weight), seconds * held, level))
    columns = (np.log(np.maximum(column, _TINY)) for column in zip(*entries, strict=True))
    return SpanTables(*(column.reshape(-1, doublings + 1, *column.shape[1:]) for column in columns)), timeline


def _seconds_before(times: np.ndarray, intervals: Float[np.ndarray, "intervals 2"]) -> np.ndarray:
    held = np.append(0, np.cumsum(np.diff(intervals)))
    return np.interp(times, intervals.ravel(), held.repeat(2)[1:-1])


def loudness(
    space: Space, data: tuple[Observation, ...] | Prepared
) -> tuple[Exposure, np.ndarray, np.ndarray]:
    """The data's exposure to the space's sky; its SNRs in a few bins; and the share of signals in each."""
    uniform = np.full((len(points := spiral()), space.dimensions), 0.5)
    uniform[:, -2:] = points[:, -space.dimensions :]
    exposure = Exposure.of(data, space.sources(uniform)[:])
    snr, shares = map(np.ravel, np.broadcast_arrays(*exposure.snrs()))
    order = np.argsort(snr)
    # The faintest signals set the depth, so their bins are the narrowest.
    labels = np.minimum(np.sqrt(np.cumsum(shares[order])) * _SNR_BINS, _SNR_BINS - 1).astype(int)
    totals = np.bincount(labels, shares[order], _SNR_BINS)
    return (
        exposure,
        np.bincount(labels, (shares * snr)[order], _SNR_BINS) / np.maximum(totals, 1e-300),
        totals,
    )
