"""The exact phase of many sources at the nodes of a quadrature, for what is not linear."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.model.observation import Observation, noise_weights
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU

_ORDER = 8
_VALUES_AT_ONCE = 1 << 17


class Nodes(NamedTuple):
    """Gauss-Legendre nodes over a network's data, in the order of the segments.

    Attributes:
        time: The first detector's `t`.
        weight: The noise weights, which add up to 1.
        detector: Whose node it is.
        segment: Which of the segments that hold data it lies in.
    """

    time: Float[np.ndarray, " nodes"]
    weight: Float[np.ndarray, " nodes"]
    detector: Int[np.ndarray, " nodes"]
    segment: Int[np.ndarray, " nodes"]

    @classmethod
    def over(cls, network: tuple[Observation, ...], coherence_time: float | None, longest: float) -> Self:
        """The nodes of panels that are at most `longest` seconds long. Segments are those of `covariance`."""
        rows = [np.asarray(obs.intervals) + (obs.epoch - network[0].epoch) for obs in network]
        first, last = min(one.min() for one in rows), max(one.max() for one in rows)
        edges = np.arange(first, last, coherence_time or 2 * (last - first))
        x, w = np.polynomial.legendre.leggauss(_ORDER)
        parts = []
        for index, (one, weight) in enumerate(zip(rows, noise_weights(network), strict=True)):
            inner = edges[np.searchsorted(one.ravel(), edges) % 2 == 1]
            begin, end = np.sort(np.concatenate([one.ravel(), inner, inner])).reshape(-1, 2).T
            panels = np.ceil((end - begin) / longest).astype(int)
            row = np.repeat(np.arange(len(panels)), panels)
            length = (end - begin)[row] / panels[row]
            left = begin[row] + length * (np.arange(len(row)) - (np.cumsum(panels) - panels)[row])
            time = (left[:, None] + np.outer(length, (x + 1) / 2)).ravel()
            parts.append((time, float(weight) * np.outer(length, w / 2).ravel(), np.full(len(time), index)))
        time, weight, detector = map(np.concatenate, zip(*parts, strict=True))
        segment = np.unique(np.searchsorted(edges, time), return_inverse=True)[1]
        order = np.argsort(segment, kind="stable")
        return cls(time[order], weight[order], detector[order], segment[order])

    def whitened(self, phases: Float[np.ndarray, "batch nodes"]) -> Float[np.ndarray, "batch nodes"]:
        """Vectors whose squared lengths are the variances of the phases within the segments."""
        starts = np.flatnonzero(np.diff(self.segment, prepend=-1))
        means = np.add.reduceat(phases * self.weight, starts, axis=1) / np.add.reduceat(self.weight, starts)
        return (phases - means[:, self.segment]) * np.sqrt(self.weight)

    def delays(self, sources: Source, network: tuple[Observation, ...]) -> tuple[np.ndarray, np.ndarray]:
        """For a flat batch of sources, `Wave.lag` and the modulations' cycles, each as (sources, nodes)."""
        size, owners = len(np.asarray(sources.f0)), np.argsort(np.argsort(self.detector, kind="stable"))
        times = tuple(
            self.time[self.detector == index] - (obs.epoch - network[0].epoch)
            for index, obs in enumerate(network)
        )
        result, batch = np.empty((2, size, len(self.time))), self.batch
        for first in range(0, size, batch):
            chosen = np.minimum(first + np.arange(batch), size - 1)
            part = _delays(jax.tree.map(lambda x, chosen=chosen: x[chosen], sources), network, times)
            result[:, first : first + batch] = np.asarray(part)[:, : size - first, owners]
        return result[0], result[1]

    @property
    def batch(self) -> int:
        """How many sources to take at once."""
        return min(1024, max(1, _VALUES_AT_ONCE // len(self.time)))

    def phases(self, batch: Source, network: tuple[Observation, ...]) -> Float[np.ndarray, "batch nodes"]:
        """The `whitened` phases of a flat batch."""
        middle, (lag, added) = self.weight @ self.time, self.delays(batch, network)
        elapsed = middle if batch.ref_time is None else network[0].epoch - batch.ref_time + middle
        rates, since = (
            shifted(np.stack([batch.f0, *batch.spindown], axis=1), elapsed),
            self.time - middle + lag,
        )
        spin = sum(
            rate[:, None] * since**order / math.factorial(order) for order, rate in enumerate(rates.T, 1)
        )
        return self.whitened(TAU * (spin + added))

    def variance(self, sources: Source, others: Source, network: tuple[Observation, ...]) -> np.ndarray:
        """The variance of the difference in phase between each source of a flat batch and its other."""
        parts = (slice(first, first + self.batch) for first in range(0, len(sources), self.batch))
        errors = (self.phases(sources[part], network) - self.phases(others[part], network) for part in parts)
        return np.concatenate([(error**2).sum(axis=1) for error in errors])


@jax.jit
def _delays(sources: Source, network: tuple[Observation, ...], times: tuple[Array, ...]) -> Array:
    def one(source: Source) -> Array:
        parts = []
        for obs, t in zip(network, times, strict=True):
            wave = Wave.of(source, obs, network[0])
            lag = wave.lag(t)
            parts.append(jnp.stack([lag, jnp.zeros_like(lag) + wave.added_cycles(t + lag)]))
        return jnp.concatenate(parts, axis=1)

    return jax.vmap(one, out_axes=1)(sources)
