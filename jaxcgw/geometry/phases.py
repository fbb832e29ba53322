"""The exact phases of many sources on a table of `Nodes`, for what is not linear."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.geometry.covariance import whitened
from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU

_VALUES_AT_ONCE = 1 << 17


def sources_at_once(nodes: Nodes) -> int:
    """How many sources to take at once."""
    return min(1024, max(1, _VALUES_AT_ONCE // len(nodes.t)))


def delays(sources: Source, nodes: Nodes) -> Float[np.ndarray, "2 sources nodes"]:
    """For a flat batch of sources, `Wave.lag` and the modulations' cycles."""
    size, batch, plain = len(sources), sources_at_once(nodes), jax.device_put(nodes.replace(segment=None))
    result = np.empty((2, size, len(nodes.t)))
    for first in range(0, size, batch):
        chosen = np.minimum(first + np.arange(batch), size - 1)
        part = _delays(jax.tree.map(lambda x, chosen=chosen: x[chosen], sources), plain)
        result[:, first : first + batch] = np.asarray(part)[:, : size - first]
    return result


def whitened_phases(batch: Source, nodes: Nodes) -> Float[np.ndarray, "sources nodes"]:
    """The `whitened` phases of a flat batch."""
    middle, (lag, added) = nodes.weight @ nodes.t, delays(batch, nodes)
    elapsed = middle if batch.ref_time is None else nodes.obs.epoch - batch.ref_time + middle
    rates, since = shifted(np.stack([batch.f0, *batch.spindown], axis=1), elapsed), nodes.t - middle + lag
    spin = sum(rate[:, None] * since**order / math.factorial(order) for order, rate in enumerate(rates.T, 1))
    return whitened(TAU * (spin + added), nodes)


def phase_variance(sources: Source, others: Source, nodes: Nodes) -> Float[np.ndarray, " sources"]:
    """The variance of the difference in phase between each source of a flat batch and its other."""
    size = sources_at_once(nodes)
    parts = (slice(first, first + size) for first in range(0, len(sources), size))
    errors = (whitened_phases(sources[part], nodes) - whitened_phases(others[part], nodes) for part in parts)
    return np.concatenate([(error**2).sum(axis=1) for error in errors])


@jax.jit
def _delays(sources: Source, nodes: Nodes) -> Array:
    def one(source: Source) -> Array:
        wave = nodes.wave(source)
        lag = wave.lag(nodes.t, nodes.place)
        return jnp.stack([lag, jnp.zeros_like(lag) + wave.added_cycles(nodes.t + lag)])

    return jax.vmap(one, out_axes=1)(sources)
