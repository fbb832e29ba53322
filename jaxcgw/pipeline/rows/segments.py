"""How a fine row looks within one segment: a frequency, and a residual phase that picks its coarse row."""

import math
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcgw.data.streams import Streams
from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.covariance import covariance_on, whitened
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.backend import jit

LONGEST_GROUP = 14_400.0
"""Seconds of data that two Gauss nodes stand for. They give a daily wave's variance to 0.4%."""

_ROWS_AT_ONCE = 2048
_OPTIONS, _JUDGES = 48, 128
"""A covering weighs at most so many centres at a step, on so many of the points still to cover."""
_NEGLIGIBLE = 0.02
"""Axes along which the rows spread by less than this part of the covering radius are dropped."""


def segment_nodes(data: Streams, coherence_time: float, longest: float) -> list[Nodes]:
    """Each segment's nodes: two for at most `longest` seconds of a detector's data. Each set weighs 1."""
    segments, groups = data.segments(coherence_time), max(math.ceil(coherence_time / longest), 4)
    parts, size = [], (segments.count + 1) * groups
    for detector, (stream, labels) in enumerate(zip(data.streams, segments.labels, strict=True)):
        begins = 0.0 if data.listed is None else data.listed[data.slots(stream, coherence_time), 0]
        fraction = (stream.middles - begins) / coherence_time % 1
        group, middles = labels * groups + (fraction * groups).astype(int), np.asarray(stream.middles)
        weight = np.bincount(group, stream.weights, size)
        share = stream.weights / np.maximum(weight, 1e-300)[group]
        mean = np.bincount(group, share * middles, size)
        variance = np.bincount(group, share * (middles - mean[group]) ** 2, size) + stream.duration**2 / 12
        times = (mean[:, None] + np.sqrt(variance)[:, None] * np.array([[-1, 1]])).reshape(-1, 2 * groups)
        parts.append((np.full(times.shape, detector), times, weight.repeat(2).reshape(times.shape)))
    owners, times, weights = (np.hstack(column)[: segments.count] for column in zip(*parts, strict=True))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    nodes = Nodes.at(
        list(map(data.observation, data.streams)), owners.ravel(), times.ravel(), weights.ravel()
    )
    nodes = nodes.replace(obs=jax.device_put(data.obs), first=jax.device_put(data.first))
    return [nodes[index] for index in np.arange(times.size).reshape(times.shape)]


def resolution(segment: Nodes) -> float:
    """Radians of r.m.s. phase for each hertz of error in frequency."""
    return TAU * float(np.linalg.norm(whitened(segment.t[None], segment)))


def spindown_slopes(segment: Nodes, rows: Source) -> Float[np.ndarray, " spindowns"]:
    """The change in a row's mean received frequency for each unit of each spin-down."""
    assert segment.first is not None
    reference = segment.first.epoch if rows.ref_time is None else np.ravel(rows.ref_time)[0]
    tau = segment.t + float(segment.obs.epoch - reference)
    phases = [tau**power / math.factorial(power) for power in range(1, 2 + len(rows.spindown))]
    c = covariance_on(np.array(phases), segment)
    return c[0, 1:] / max(c[0, 0], 1e-300)


def coarse_rows(segment: Nodes, rows: Source, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row, one of a few that is within `radius` of it but for frequency.

    Also each row's mean received frequency, and its Doppler factor.
    """
    points, frequency, doppler = _principal_points(segment, rows)
    points = points[:, : max(np.count_nonzero(np.abs(points).max(axis=0) > _NEGLIGIBLE * radius), 1)]
    return covering_centres(points, radius), frequency, doppler


def coarse_count(segment: Nodes, rows: Source, radius: float) -> float:
    """Roughly how many coarse rows would serve the box that these rows fill."""
    sides = math.sqrt(12) * _principal_points(segment, rows)[0].std(axis=0)
    return float(np.prod(np.hypot(1, sides / radius)))


def lengthwise(segment: Nodes, rows: Source) -> Int[np.ndarray, " rows"]:
    """The order of some rows along the axis on which their phases differ most."""
    return np.argsort(_principal_points(segment, rows)[0][:, 0], kind="stable")


def _principal_points(segment: Nodes, rows: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows as points whose distances are r.m.s. phases, longest axis first; and the rest of `_fitted`."""
    batches = np.resize(np.arange(len(rows)), (-(-len(rows) // _ROWS_AT_ONCE), _ROWS_AT_ONCE))
    parts = [_fitted(jax.tree.map(itemgetter(batch), rows), segment) for batch in batches]
    frequency, doppler, residual = (np.concatenate(one)[: len(rows)] for one in zip(*parts, strict=True))
    # As in a tiling, directions are kept apart by their antenna patterns, however alike their phases are.
    x = segment.t - segment.weight @ segment.t
    basis = np.linalg.qr(np.sqrt(segment.weight)[:, None] * np.vander(x / np.abs(x).max(), 3))[0]
    path = whitened(TAU * np.min(rows.f0) * np.array(segment.place.position), segment)
    axes, lengths, _ = np.linalg.svd(path - path @ basis @ basis.T, full_matrices=False)
    antenna = unit_vectors(rows.theta, rows.phi) @ (
        axes * np.sqrt(np.maximum(ANTENNA_METRIC - lengths**2, 0))[None]
    )
    points = np.column_stack([residual, antenna])
    points -= points.mean(axis=0, keepdims=True)
    return points @ np.linalg.eigh(points.T @ points)[1][:, ::-1], frequency, doppler


@jit(serial=True, quick=True)
def _fitted(rows: Source, segment: Nodes) -> tuple[Array, Array, Array]:
    """Each row's mean received frequency, its Doppler factor, and the whitened phase that is left."""
    (time,) = whitened(segment.t[None], segment)

    def one(row: Source) -> tuple[Array, Array, Array]:
        wave, at = segment.wave(row), (segment.t, segment.place)
        both = whitened(jnp.stack([wave.baseband(*at), wave.lag(*at)]), segment)
        slope, rate = both @ time / jnp.maximum(time @ time, 1e-300)
        return wave.f0 + slope, 1 + rate, TAU * (both[0] - slope * time)

    return jax.vmap(one)(rows)


def covering_centres(points: Float[np.ndarray, "points axes"], radius: float) -> Int[np.ndarray, " points"]:
    """For each point, the nearest of a few that cover all within `radius`. They are chosen along axis 0."""
    order = np.argsort(points[:, 0])
    points = (points[order] / radius).astype(np.float32)
    begins, ends = (np.searchsorted(points[:, 0], points[:, 0] + reach) for reach in (-2.001, 2.001))
    axes, free, at = np.ascontiguousarray(points.T), np.ones(len(points), bool), 0
    centres, least = np.zeros(len(points), np.int64), np.full(len(points), np.inf, np.float32)
    while free[at := at + int(free[at:].argmax())]:
        # Of the points that would cover the first free one, take that which covers the most others.
        window = slice(begins[at], ends[at])
        offsets = axes[:, window] - axes[:, at, None]
        lengths = np.einsum("ap,ap->p", offsets, offsets)
        options = _thinned(np.flatnonzero(lengths <= 1), _OPTIONS)
        judges = _thinned(np.flatnonzero((lengths <= 4.001) & free[window]), _JUDGES)
        gaps = lengths[options, None] + lengths[None, judges] - 2 * offsets[:, options].T @ offsets[:, judges]
        best = options[np.count_nonzero(gaps <= 1, axis=1).argmax()]
        offsets -= offsets[:, best, None].copy()
        squares = np.einsum("ap,ap->p", offsets, offsets)
        np.copyto(centres[window], order[window.start + best], where=squares < least[window])
        np.minimum(least[window], squares, out=least[window])
        free[window] &= squares > 1
        free[at] = False
    return centres[np.argsort(order)]


def _thinned(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: -(-len(items) // most)]
