"""How a fine row looks within one segment: a frequency, and a residual phase that picks its coarse row."""

import math
from operator import itemgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcgw.data.streams import Streams
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU
from jaxcgw.pipeline.geometry import BEAM_METRIC
from jaxcgw.support.backend import jit

LONGEST_GROUP = 14_400.0
"""Seconds of data that two Gauss nodes stand for. They give a daily wave's variance to 0.4%."""

_ROWS_AT_ONCE = 2048
_OPTIONS, _JUDGES = 48, 128
"""A covering weighs at most so many centres at a step, on so many of the points still to cover."""
_NEGLIGIBLE = 0.02
"""Axes along which the rows spread by less than this part of the covering radius are dropped."""


class Segment(NamedTuple):
    """A few nodes that stand for one segment's data, with weights that add up to 1."""

    obs: Observation
    first: Observation
    times: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]
    places: Place

    @classmethod
    def each(cls, data: Streams, coherence_time: float, longest: float) -> list[Self]:
        """The segments, with two nodes for at most `longest` seconds of each detector's data."""
        segments, groups = data.segments(coherence_time), max(math.ceil(coherence_time / longest), 4)
        parts = []
        for stream, labels in zip(data.streams, segments.labels, strict=True):
            fraction = stream.middles / coherence_time % 1
            group, middles = labels * groups + (fraction * groups).astype(int), np.asarray(stream.middles)
            size = (segments.count + 1) * groups
            weight = np.bincount(group, stream.weights, size)
            share = stream.weights / np.maximum(weight, 1e-300)[group]
            mean = np.bincount(group, share * middles, size)
            variance = (
                np.bincount(group, share * (middles - mean[group]) ** 2, size) + stream.duration**2 / 12
            )
            times = (mean[:, None] + np.sqrt(variance)[:, None] * np.array([[-1, 1]])).reshape(-1, 2 * groups)
            places = jax.device_get(data.observation(stream).locate(times))
            parts.append((times, weight.repeat(2).reshape(times.shape), places))
        times, weights, places = jax.tree.map(lambda *leaves: np.hstack(leaves), *parts)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        frame = jax.device_put((data.obs, data.first))
        return [
            cls(*frame, *jax.tree.map(itemgetter(i), (times, weights, places))) for i in range(segments.count)
        ]

    @property
    def resolution(self) -> float:
        """Radians of r.m.s. phase for each hertz of error in frequency."""
        return TAU * math.sqrt(self.weights @ (self.times - self.weights @ self.times) ** 2)

    def fit(self, rows: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's mean received frequency, its Doppler factor, and its whitened residual phase."""
        count = len(np.asarray(rows.f0))
        batches = np.resize(np.arange(count), (-(-count // _ROWS_AT_ONCE), _ROWS_AT_ONCE))
        parts = [_fit(jax.tree.map(itemgetter(batch), rows), self) for batch in batches]
        frequency, doppler, residual = (np.concatenate(column)[:count] for column in zip(*parts, strict=True))
        return frequency, doppler, residual

    def spindown_slopes(self, rows: Source) -> Float[np.ndarray, " spindowns"]:
        """The change in a row's mean received frequency for each unit of each spin-down."""
        reference = self.first.epoch if rows.ref_time is None else np.ravel(rows.ref_time)[0]
        tau, x = self.times + float(self.obs.epoch - reference), self.times - self.weights @ self.times
        phases = [tau**power / math.factorial(power) for power in range(2, 2 + len(rows.spindown))]
        return np.reshape(phases, (-1, len(x))) @ (self.weights * x) / max(self.weights @ x**2, 1e-300)

    def coarse_rows(
        self, rows: Source, radius: float
    ) -> tuple[Int[np.ndarray, " rows"], np.ndarray, np.ndarray]:
        """For each row, one of a few that is within `radius` of it but for frequency; and `fit[:2]`."""
        frequency, doppler, residual = self.fit(rows)
        # As in a tiling, directions are kept apart by their beam patterns, however alike their phases are.
        x = self.times - self.weights @ self.times
        basis = np.linalg.qr(np.sqrt(self.weights)[:, None] * np.vander(x / np.abs(x).max(), 3))[0]
        path = TAU * np.min(rows.f0) * np.array(self.places.position) * np.sqrt(self.weights)[None]
        thinnest = np.linalg.svd(path - path @ basis @ basis.T, compute_uv=False)[-1]
        beam = math.sqrt(max(BEAM_METRIC - thinnest**2, 0)) * unit_vectors(rows.theta, rows.phi)
        points = np.column_stack([residual, beam])
        points -= points.mean(axis=0, keepdims=True)
        points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
        points = points[:, : max(np.count_nonzero(np.abs(points).max(axis=0) > _NEGLIGIBLE * radius), 1)]
        return covering_centres(points, radius), frequency, doppler


@jit(serial=True, quick=True)
def _fit(rows: Source, segment: Segment) -> tuple[Array, Array, Array]:
    x = segment.times - segment.weights @ segment.times
    to_slope = segment.weights * x / jnp.maximum(segment.weights @ x**2, 1e-300)

    def one(row: Source) -> tuple[Array, Array, Array]:
        wave = Wave.of(row, segment.obs, segment.first)
        cycles, lag = wave.baseband(segment.times, segment.places), wave.lag(segment.times, segment.places)  # pyright: ignore[reportArgumentType]
        cycles -= segment.weights @ cycles
        slope = to_slope @ cycles
        return wave.f0 + slope, 1 + to_slope @ lag, TAU * jnp.sqrt(segment.weights) * (cycles - slope * x)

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
