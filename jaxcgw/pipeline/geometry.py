"""What a search needs to know of its data's metric."""

from dataclasses import replace

import numpy as np

from jaxcgw.data.streams import Stream, Streams
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.model.observation import Observation


def with_antenna(sky: Ellipsoid, metric: float) -> Ellipsoid:
    """A sky that also tells apart directions, such as mirror images, that differ only in antenna pattern."""
    return replace(sky, axes=np.sqrt(sky.axes**2 + metric))


def observed(data: Streams) -> tuple[Observation, ...]:
    """The network that took the data, with their gaps and each detector's mean noise."""
    return tuple(_observed(data, stream) for stream in data.streams if stream.weights.any())


def _observed(data: Streams, stream: Stream) -> Observation:
    middles, weights = stream.middles[stream.weights > 0], stream.weights[stream.weights > 0]
    segments = data.obs.epoch + middles[:, None] + stream.duration / 2 * np.array([-1, 1])
    noise_asd = np.sqrt(stream.duration / np.mean(weights))
    listed = None if data.listed is None else data.obs.epoch + data.listed
    return data.observation(stream).replace(segments=segments, noise_asd=noise_asd, _coherent=listed)
