"""The covariance of functions of time over noise-weighted data. Every metric is one of these.

A semi-coherent search gives each segment its own phase, so each segment's own mean is taken out. Segments
then count by their noise weight, as they do in the sum of 2F.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.model.observation import Observation, noise_weights
from jaxcgw.numerics.loops import accumulate, nan_unless, trips
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Scalar

MAX_SEGMENTS = 1e6

Features = Callable[[Observation, Float[Array, " times"]], Float[Array, "features times"]]

_Sums = TypeVar("_Sums")

_BLOCK = 128
_SPIN_HARMONICS = 2.5
"""A product of two of the detector's coordinates has two harmonics of Earth's spin, and the orbit's width."""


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
    obs: Observation,
    intervals: Float[AnyArray, "rows 2"],
    bandwidth: Scalar = 0.0,
    power: Callable[[Observation, Array], Array] | None = None,
) -> Moments:
    """The moments over some intervals of one detector, in which a second weighs `power`, or else 1."""
    rule = Quadrature.over(intervals, bandwidth + _SPIN_HARMONICS * obs.earth.f_rot + 2 / obs.duration)
    return rule.without_empty().sum(
        lambda t, w: Moments.of(features(obs, t), w if power is None else w * power(obs, t)), _BLOCK
    )


def covariance(
    features: Features,
    network: Sequence[Observation],
    bandwidth: Scalar = 0.0,
    coherence_time: Scalar | None = None,
    *,
    power: Callable[[Observation, Array], Array] | None = None,
    intervals: Sequence[Float[AnyArray, "rows 2"]] | None = None,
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
    weights = noise_weights(network)

    def segment(pieces: list[Array]) -> tuple[Array, Array]:
        parts, means = [], []
        for obs, piece, weight in zip(network, pieces, weights, strict=True):
            middle = lax.stop_gradient(jnp.clip((piece[0, 0] + piece[-1, 1]) / 2, *obs.span))
            centre = lax.stop_gradient(features(obs, middle[None]))
            part = moments(
                lambda obs, t, centre=centre: features(obs, t) - centre, obs, piece, bandwidth, power
            )
            parts.append(jax.tree.map(lambda total, weight=weight: weight * total, part))
            means.append(centre[:, 0] + part.mean)
        # To each detector's own scatter, add that of their means.
        shares, centres = jnp.stack([part.weight for part in parts]), jnp.stack(means, axis=1)
        between = Moments.of(centres - lax.stop_gradient(centres[:, jnp.argmax(shares), None]), shares)
        return shares.sum(), sum((part.scatter for part in parts), jnp.asarray(between.scatter))

    weight, scatter = over_segments(segment, network, coherence_time, intervals)
    return scatter / weight


def over_segments(
    segment: Callable[[list[Array]], _Sums],
    network: Sequence[Observation],
    coherence_time: Scalar | None,
    intervals: Sequence[Float[AnyArray, "rows 2"]] | None = None,
) -> _Sums:
    """The sum of `segment(rows)`, where `rows` are each detector's intervals, clipped to one segment.

    Segments are counted from the first data. None makes one of them all, and too many give NaN.
    """
    rows = [jnp.asarray(one) for one in intervals or [obs.intervals for obs in network]]
    if coherence_time is None:
        return segment(rows)
    leads = [obs.epoch - network[0].epoch for obs in network]
    ends = jnp.concatenate([one.ravel() + lead for one, lead in zip(rows, leads, strict=True)])
    count, feasible = trips(jnp.ptp(ends) / coherence_time, MAX_SEGMENTS)

    def numbered(index: Array) -> _Sums:
        begin, end = (ends.min() + edge * coherence_time for edge in (index, index + 1))
        return segment(
            [jnp.clip(one, begin - lead, end - lead) for one, lead in zip(rows, leads, strict=True)]
        )

    return nan_unless(feasible, accumulate(numbered, count))
