"""The way from a point to the nearest peak: any optax optimiser in a chart, or Newton's step along a line."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import Real

_PATIENCE = 40
"""Steps in a row that may fail. Fourteen of them halve a step down to `_LEAST_SCALE`."""
_LEAST_SCALE = 1e-4


class Objective(NamedTuple):
    """What to climb, in coordinates in which the loss is about the squared distance from the peak.

    Attributes:
        loss: Gives the loss at some coordinates, and the height that it stands for.
        allowed: Gives the nearest coordinates that may be tried.
    """

    loss: Callable[[Array], tuple[Array, Array]]
    allowed: Callable[[Array], Array]


class Ascent(NamedTuple):
    """The state of a climb. A step that goes downhill is shortened and retried.

    Attributes:
        best: The best coordinates so far, which have this `height`, `loss` and `gradient`.
        trial: The nearest allowed coordinates to these are tried next.
        memory: The optimiser's state.
        scale: The share of the optimiser's step that is taken.
        failures: How many trials in a row were no better.
    """

    best: Float[Array, " coordinates"]
    height: Float[Array, ""]
    loss: Float[Array, ""]
    gradient: Float[Array, " coordinates"]
    trial: Float[Array, " coordinates"]
    memory: Any
    scale: Float[Array, ""]
    failures: Array

    @classmethod
    def start(cls, optimizer: Optimizer, origin: Float[Array, " coordinates"]) -> Self:
        """A climb whose first trial is `origin`."""
        low, high, one = (jnp.array(value, origin.dtype) for value in (-jnp.inf, jnp.inf, 1))
        gradient, failures = jnp.ones_like(origin), jnp.zeros((), int)
        return cls(origin, low, high, gradient, origin, optimizer.init(origin), one, failures)

    def step(self, objective: Objective, optimizer: Optimizer) -> Self:
        """The state after one more trial."""

        def with_loss(coordinates: Array) -> tuple[Array, tuple[Array, Array]]:
            loss, height = objective.loss(coordinates)
            return loss, (height, loss)

        tried = objective.allowed(self.trial)
        gradient, (height, loss) = jax.grad(with_loss, has_aux=True)(tried)
        better = (loss < self.loss) & jnp.isfinite(gradient).all()
        best, height, loss, gradient = _either(better, (tried, height, loss, gradient), self[:4])
        # An optimiser that is gathering gradients, or warming up, stands still. That is no failure.
        failed = ~better & (self.trial != self.best).any()
        scale = jnp.clip(self.scale * jnp.where(better, 2, jnp.where(failed, 0.5, 1)), _LEAST_SCALE, 1)
        # Momentum that points downhill would take many steps to turn.
        downhill = failed & ((tried - best) @ gradient > 0)
        memory = _either(downhill, optimizer.init(best), self.memory)

        # Polyak's steps need the loss above the peak's, which the gradient tells in these coordinates.
        excess = gradient @ gradient / 4

        def above_peak(x: Array) -> Array:
            fixed = lax.stop_gradient(x)
            return objective.loss(objective.allowed(fixed) + (x - fixed))[0] - loss + excess

        update, memory = optimizer.update(above_peak, excess, gradient, memory, best)
        failures = jnp.where(better, 0, self.failures + failed)
        return type(self)(best, height, loss, gradient, best + scale * update, memory, scale, failures)

    def arrived(self, flat: float) -> Any:
        """Whether the gradient is shorter than `flat`, or no step gains any more."""
        return (self.gradient @ self.gradient < flat**2) | (self.failures >= _PATIENCE)


def climb(objective: Objective, optimizer: Optimizer, size: int, steps: Any, flat: float) -> Ascent:
    """The state after at most so many trials from the origin, or once it has `arrived`."""
    return lax.while_loop(
        lambda state: (state[0] < steps) & ~state[1].arrived(flat),
        lambda state: (state[0] + 1, state[1].step(objective, optimizer)),
        (0, Ascent.start(optimizer, jnp.zeros(size))),
    )[1]


def newton_step(slope: Real, bend: Real, limit: float) -> Any:
    """The step to the top of a parabola whose second derivative is `-bend`, or else `limit` uphill."""
    xp = array_module(slope, bend)
    return slope / xp.maximum(xp.maximum(bend, abs(slope) / limit), 1e-12)


def _either(first: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
