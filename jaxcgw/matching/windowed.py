"""The sky's metric for a source whose modulations turn it on for only part of the data, or make it fade."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.geometry.covariance import Moments, moments
from jaxcgw.geometry.metric import signal_power
from jaxcgw.geometry.modes import Maximize, phase_part
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.band import check_resolved, modulation_variation
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU


def windowed_metric(
    source: Source, network: tuple[Observation, ...], f0: float, maximize: Maximize
) -> Float[np.ndarray, "3 3"]:
    """`sky_metric` on the host, with each time weighed by the square of the modulations' amplitude."""
    for obs in network:
        check_resolved(source, obs, network[0])
    origin, velocity = np.append(network[0].locate(jnp.zeros(())).position, 0.0), np.zeros(3)
    for _ in range(3):
        # Each round takes out what the last one found, so that the next has less to cancel.
        found: Moments = jax.device_get(_moments(source, network, origin, velocity))
        if not found.weight > 0:
            raise ValueError("the source has no power during the data: its modulations' amplitude is zero")
        if maximize == "none":
            return (TAU * f0) ** 2 * np.asarray(found.second[:3, :3] / found.weight)
        mean, spread = np.asarray(found.mean), np.asarray(found.scatter / found.weight)
        origin = origin + mean + np.append(velocity * mean[3], 0.0)
        if phase_part(maximize) == "frequency":
            velocity = velocity + spread[:3, 3] / spread[3, 3]
    return (TAU * f0) ** 2 * spread[:3, :3]  # pyright: ignore[reportPossiblyUnboundVariable]


@jax.jit
def _moments(source: Source, network: tuple[Observation, ...], origin: Array, velocity: Array) -> Moments:
    """Of the detector's place and the time, less a steady motion from `origin`."""

    def features(nodes: Nodes) -> Array:
        time = (nodes.t - origin[3])[None]
        path = jnp.stack(nodes.place.position) - origin[:3, None] - velocity[:, None] * time
        return jnp.concatenate([path, time])

    waves = [Wave.of(source, obs, network[0]) for obs in network]
    bandwidth = 2 * jnp.max(jnp.array([modulation_variation(wave).spread for wave in waves]))
    intervals = [wave.intervals for wave in waves]
    return moments(features, network, bandwidth, power=partial(signal_power, source), intervals=intervals)
