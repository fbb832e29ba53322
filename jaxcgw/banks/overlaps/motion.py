"""A network's mean motion, and what is left of it to tell directions apart.

A wave from direction n reaches the barycentre at a time (1 + n.v) (clock + m.residual), less a constant and
the Shapiro delay. Here v is the mean velocity, and m = n / (1 + n.v). A template whose frequency is scaled to
match the first factor has a phase error that is linear in m.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.banks.overlaps.kernel import detector_tensor
from jaxcgw.geometry.covariance import over_segments
from jaxcgw.matching.fitting import OVER_FREQUENCY, WITH_AMPLITUDES, Maximize
from jaxcgw.model.observation import Observation, Place, noise_weights
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.support.backend import once
from jaxcgw.support.types import AnyArray, Scalar

BEAM_HARMONICS = 4
"""The highest multiple of Earth's spin frequency in a product of two antenna patterns."""

_Sums = TypeVar("_Sums")


class Samples(NamedTuple):
    """One detector at some quadrature nodes.

    Attributes:
        t: The nodes, in the detector's own time.
        weights: Their noise weights, which come to 1 over a network.
        place: Where the detector is.
        track: Its position, and barycentric time at its place since the first detector's epoch.
        tensor: The components of its tensor.
    """

    t: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    place: Place
    track: Float[Array, "4 nodes"]
    tensor: Float[Array, "5 nodes"]


@jax.jit
def sample(obs: Observation, first: Observation, t: Float[Array, " nodes"], weights: Array) -> Samples:
    """A detector of a network at the times `t`."""
    place = once(obs.locate(t))
    track = jnp.stack([*place.position, t + (obs.epoch - first.epoch) + place.einstein])
    return Samples(t, weights, place, track, once(detector_tensor(obs, t)))


def over_data(
    network: tuple[Observation, ...],
    bandwidth: Scalar,
    partial_sum: Callable[[int, Samples], _Sums],
    of_segment: Callable[[_Sums], Any] = lambda sums: sums,
    coherence_time: Scalar | None = None,
    *,
    intervals: Sequence[Float[AnyArray, "rows 2"]] | None = None,
    block: int = 16,
    sharp: bool = False,
) -> Any:
    """Add up `partial_sum(detector, samples)` over each segment, and then what `of_segment` makes of each.

    The nodes come in blocks, and are enough for the bandwidth. A `sharp` rule has fewer of them, but needs a
    true bound. `intervals` stand in for each detector's own.
    """
    weights = noise_weights(network)

    def segment(rows: list[Array]) -> Any:
        totals = []
        for index, own in enumerate(rows):

            def term(t: Array, w: Array, index: int = index) -> _Sums:
                return partial_sum(index, sample(network[index], network[0], *once((t, w * weights[index]))))

            rule = Quadrature.over(own, bandwidth, sharp=sharp)
            totals.append((rule if coherence_time is None else rule.without_empty()).sum(term, block))
        return of_segment(jax.tree.map(lambda *parts: sum(parts), *totals))

    return over_segments(segment, network, coherence_time, intervals)


class MeanMotion(NamedTuple):
    """Means over a network's data.

    Attributes:
        origin: The value of `Samples.track` from which phase errors are measured.
        velocity: The mean velocity, in units of c, or zero if frequency is not maximised over.
        spread: The standard deviation of the data's times, or of a whole segment's.
        trend: The covariance of the position with the time.
        metric: The mean outer product of `residual`.
        gram: That of the detector tensor's components.
    """

    origin: Float[Array, " 4"]
    velocity: Float[Array, " 3"]
    spread: Float[Array, ""]
    trend: Float[Array, " 3"]
    metric: Float[Array, "3 3"]
    gram: Float[Array, "5 5"]

    @classmethod
    def of(cls, network: tuple[Observation, ...], coherence_time: Scalar | None, maximize: Maximize) -> Self:
        """The means that matter to a search which maximises over this. They have no derivatives."""
        first, beam = network[0], maximize in WITH_AMPLITUDES
        t = jnp.zeros(1) if maximize == "none" else jnp.asarray(first.span, float)[:1]
        start = sample(first, first, t, t).track

        def partial_sum(_: int, samples: Samples) -> tuple[Array, Array]:
            values, w = jnp.concatenate([samples.track - start, *[samples.tensor] * beam]), samples.weights
            return values @ w, (values * w[None]) @ values.T

        bandwidth = (BEAM_HARMONICS + 0.5) * first.earth.f_rot + 2 / first.duration
        mean, square = over_data(network, bandwidth, partial_sum, block=64)
        c, gram = square - jnp.outer(mean, mean), square[4:, 4:] if beam else jnp.eye(5)
        spread = jnp.sqrt(c[3, 3] if coherence_time is None else jnp.minimum(c[3, 3], coherence_time**2 / 12))
        if maximize == "none":
            return cls(start[:, 0], jnp.zeros(3), spread, c[:3, 3], square[:3, :3], gram)
        velocity = c[:3, 3] / c[3, 3] * (maximize in OVER_FREQUENCY)
        metric = c[:3, :3] - jnp.outer(velocity, c[:3, 3])
        return cls(start[:, 0] + mean[:4], velocity, spread, c[:3, 3], metric, gram)

    def spinning_down(self, rate: Scalar) -> Self:
        """The motion for "phase", as the phase error of a source with fdot / f = `rate` sees it.

        Two directions differ in their delay from the barycentre, and so in the frequency that has been
        reached since a reference time there. That acts as a further velocity of `rate` times the position.
        """
        drift = rate * self.origin[:3]
        change = jnp.outer(drift, self.trend + drift * self.spread**2 / 2)
        return self._replace(velocity=-drift, metric=self.metric + change + change.T)

    def residual(
        self, track: Float[Array, "4 nodes"]
    ) -> tuple[Float[Array, "3 nodes"], Float[Array, " nodes"]]:
        """The position less the mean motion, in light seconds, and the clock, in units of `spread`."""
        moved = track - self.origin[:, None]
        return moved[:3] - self.velocity[:, None] * moved[3:], moved[3] / self.spread

    def doppler(self, n: Float[Array, "3 *batch"]) -> Float[Array, "*batch"]:
        """The mean received frequency over the emitted one, 1 + n.v."""
        return 1 + sum(v * part for v, part in zip(self.velocity, n, strict=True))  # pyright: ignore[reportReturnType]
