"""A network's mean motion, and what is left of it to tell directions apart.

A wave from direction n reaches the barycentre at a time (1 + n.v) (clock + m.residual), less a constant and
the Shapiro delay. Here v is the mean velocity, and m = n / (1 + n.v). A template whose frequency is scaled to
match the first factor has a phase error that is linear in m.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.covariance import Moments, moments
from jaxcgw.geometry.modes import OVER_FREQUENCY, WITH_AMPLITUDES, Maximize
from jaxcgw.geometry.nodes import Nodes, block_of
from jaxcgw.model.observation import Observation
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import Scalar


class MeanMotion(NamedTuple):
    """Means over a network's data.

    Attributes:
        origin: The value of `Nodes.track` from which phase errors are measured.
        velocity: The mean velocity, in units of c, or zero if frequency is not maximised over.
        spread: The standard deviation of the data's times, or of a whole segment's.
        trend: The covariance of the position with the time.
        metric: The mean outer product of `residual`.
        gram: That of the detector tensor's components.
    """

    origin: Float[Any, " 4"]
    velocity: Float[Any, " 3"]
    spread: Float[Any, ""]
    trend: Float[Any, " 3"]
    metric: Float[Any, "3 3"]
    gram: Float[Any, "5 5"]

    @classmethod
    def of(cls, network: tuple[Observation, ...], coherence_time: Scalar | None, maximize: Maximize) -> Self:
        """The means that matter to a search which maximises over this. They have no derivatives."""
        first, antenna = network[0], maximize in WITH_AMPLITUDES
        t = jnp.zeros(1) if maximize == "none" else jnp.asarray(first.span, float)[:1]
        start = block_of(network, 0, t, t, antenna).track
        found = moments(partial(_features, start), network, 2 * first.earth.f_rot, antenna=antenna)
        motion = cls._of(found, start, maximize)
        if coherence_time is None:
            return motion
        return motion._replace(spread=jnp.minimum(motion.spread, coherence_time / math.sqrt(12)))

    @classmethod
    def on(cls, nodes: Nodes, start: Float[np.ndarray, "4 1"], maximize: Maximize) -> Self:
        """The same on a table of nodes, for a coherent search. `start` is the track at `t = 0`."""
        start = start if maximize == "none" else nodes.track[:, :1]
        return cls._of(Moments.of(_features(start, nodes), nodes.weight), start, maximize)

    @classmethod
    def _of(cls, found: Moments, start: Any, maximize: Maximize) -> Self:
        xp, c, square = array_module(found), found.scatter, found.second
        spread, gram = xp.sqrt(c[3, 3]), square[4:, 4:] if len(c) > 4 else xp.eye(5)
        if maximize == "none":
            return cls(start[:, 0], xp.zeros(3), spread, c[:3, 3], square[:3, :3], gram)
        velocity = c[:3, 3] / c[3, 3] * (maximize in OVER_FREQUENCY)
        metric = c[:3, :3] - xp.outer(velocity, c[:3, 3])
        return cls(start[:, 0] + found.mean[:4], velocity, spread, c[:3, 3], metric, gram)

    def spinning_down(self, rate: Scalar) -> Self:
        """The motion for "phase", as the phase error of a source with fdot / f = `rate` sees it.

        Two directions differ in their delay from the barycentre, and so in the frequency that has been
        reached since a reference time there. That acts as a further velocity of `rate` times the position.
        """
        drift = rate * self.origin[:3]
        change = jnp.outer(drift, self.trend + drift * self.spread**2 / 2)
        return self._replace(velocity=-drift, metric=self.metric + change + change.T)

    def residual(self, track: Float[Any, "4 nodes"]) -> tuple[Float[Any, "3 nodes"], Float[Any, " nodes"]]:
        """The position less the mean motion, in light seconds, and the clock, in units of `spread`."""
        moved = track - self.origin[:, None]
        return moved[:3] - self.velocity[:, None] * moved[3:], moved[3] / self.spread

    def doppler(self, n: Float[Any, "3 *batch"]) -> Float[Any, "*batch"]:
        """The mean received frequency over the emitted one, 1 + n.v."""
        return 1 + sum(v * part for v, part in zip(self.velocity, n, strict=True))


def _features(start: Any, nodes: Nodes) -> Any:
    moved = nodes.track - start
    return moved if nodes.tensor is None else array_module(moved).concatenate([moved, nodes.tensor])
