"""The covariance of functions of time on noise-weighted `Nodes`. Every metric is one of these.

A semi-coherent search gives each segment its own phase, so each segment's own mean is taken out. Segments
then count by their noise weight, as they do in the sum of 2F. `whitened` does this for a table of nodes, and
`covariance` for nodes that it makes as it goes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.geometry.nodes import NetworkIntervals, Nodes, block_of, over_data, over_segments
from jaxcgw.model.observation import Observation
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Scalar

Features = Callable[[Nodes], Float[Array, "features nodes"]]
NodePower = Callable[[Nodes], Float[Array, " nodes"]]

_BLOCK = 128
_SPIN_HARMONICS = 2.5
"""A product of two of the detector's coordinates has two harmonics of Earth's spin, and the orbit's width."""


def whitened(features: Float[Any, "features nodes"], nodes: Nodes) -> Float[Any, "features nodes"]:
    """Vectors whose scalar products are the features' covariances. The weights must come to 1."""
    weight = nodes.weight[None]
    if nodes.segment is None:
        means = features @ weight.T
    else:
        starts = np.flatnonzero(np.diff(nodes.segment, prepend=-1))
        sums, totals = (np.add.reduceat(one, starts, axis=1) for one in (features * weight, weight))
        means = np.repeat(sums / np.where(totals > 0, totals, 1.0), np.bincount(nodes.segment), axis=1)
    return (features - means) * array_module(weight).sqrt(weight)


def covariance_on(features: Float[Any, "features nodes"], nodes: Nodes) -> Float[Any, "features features"]:
    """The covariance of some values at a table of nodes."""
    vectors = whitened(features, nodes)
    return vectors @ vectors.T


class Moments(NamedTuple):
    """Weighted sums of 1, of some features and of their outer product."""

    weight: Scalar
    first: Float[AnyArray, " features"]
    second: Float[AnyArray, "features features"]

    @classmethod
    def of(cls, values: Float[AnyArray, "features nodes"], weights: Float[AnyArray, " nodes"]) -> Self:
        """The sums over some nodes. Centre the values first, or `scatter` cancels most of their digits."""
        return cls(weights.sum(), values @ weights, (values * weights[None]) @ values.T)

    @property
    def mean(self) -> Float[AnyArray, " features"]:
        """Zero if there is no weight."""
        return self.first / array_module(self).where(self.weight > 0, self.weight, 1.0)

    @property
    def scatter(self) -> Float[AnyArray, "features features"]:
        """The covariance times the weight, which adds up over segments."""
        return self.second - self.first[:, None] * self.mean[None]


def moments(
    features: Features,
    network: Sequence[Observation],
    bandwidth: Scalar = 0.0,
    *,
    power: NodePower | None = None,
    intervals: NetworkIntervals | None = None,
    antenna: bool = False,
) -> Moments:
    """The features' moments over all the data. The arguments are those of `covariance` and `over_data`."""

    def partial_sum(_: int, nodes: Nodes) -> Moments:
        return Moments.of(features(nodes), nodes.weight if power is None else nodes.weight * power(nodes))

    bandwidth += _SPIN_HARMONICS * network[0].earth.f_rot + 2 / jnp.array([o.duration for o in network]).min()
    return over_data(network, bandwidth, partial_sum, intervals=intervals, antenna=antenna, block=_BLOCK)


def covariance(
    features: Features,
    network: Sequence[Observation],
    bandwidth: Scalar = 0.0,
    coherence_time: Scalar | None = None,
    *,
    power: NodePower | None = None,
    intervals: NetworkIntervals | None = None,
) -> Float[Array, "features features"]:
    """The features' covariance over the data.

    Args:
        features: Smooth functions of time.
        network: The detectors.
        bandwidth: A bound on the frequencies in the features' products, beyond those of Earth's spin.
        coherence_time: The length of the segments, which are counted from the first data. None is coherent.
        power: A signal's squared amplitude, which weighs each moment together with the noise.
        intervals: Each detector's data, cut wherever the features are not smooth.
    """

    def middle(detector: int, rows: Array) -> Array:
        t = lax.stop_gradient(jnp.clip((rows[0, 0] + rows[-1, 1]) / 2, *network[detector].span))[None]
        return features(block_of(network, detector, t, t, False))

    def segment(rows: list[Array]) -> tuple[Scalar, AnyArray]:
        # Values from the middle of the segment, in the detector with most data there, leave little to cancel.
        fullest = jnp.array([jnp.diff(own).sum() for own in rows]).argmax()
        centre = lax.stop_gradient(jnp.stack([middle(*one) for one in enumerate(rows)])[fullest])
        found = moments(
            lambda nodes: features(nodes) - centre, network, bandwidth, power=power, intervals=rows
        )
        return found.weight, found.scatter

    weight, scatter = over_segments(segment, network, coherence_time, intervals)
    return jnp.asarray(scatter / weight)
