"""One way to step any optax optimiser, whatever it needs besides a gradient.

Polyak's steps and MoMo take the loss's minimum to be zero, so every loss given here should be positive, and
near zero at its best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

AnyOptimizer = optax.GradientTransformation | optax.MultiSteps


class Optimizer(NamedTuple):
    """A checked optax optimiser of one array. It is hashable, so it can be a static argument."""

    inner: Any
    needs_objective: bool = False
    """Sophia differentiates the loss itself, which it takes as `obj_fn`."""
    looks_ahead: bool = False
    """Lookahead keeps a second, slow copy of the parameters."""

    def init(self, params: Array) -> Any:
        """The state before the first step."""
        if self.looks_ahead:
            return self.inner.init(optax.LookaheadParams(params, params)), jnp.zeros_like(params)
        return self.inner.init(params)

    def update(
        self, loss: Callable[[Array], Array], value: Array, grad: Array, state: Any, params: Array
    ) -> tuple[Array, Any]:
        """The step to add to `params`, where `loss` has this value and gradient, and the next state."""
        inner = self.inner
        update = (
            inner.update
            if isinstance(inner, optax.MultiSteps)
            else optax.with_extra_args_support(inner).update
        )
        extras: dict[str, Any] = {"value": value, "grad": grad, "value_fn": loss}
        if self.needs_objective:
            extras["obj_fn"] = loss
        if not self.looks_ahead:
            step, state = update(grad, state, params, **extras)
            return jnp.asarray(step, params.dtype), state
        # The slow copy is held as an offset, so that a caller may move or re-centre the parameters.
        state, behind = state
        steps: Any
        steps, state = update(grad, state, optax.LookaheadParams(params, params + behind), **extras)
        return steps.fast, (state, behind + steps.slow - steps.fast)


def check_optimizer(optimizer: AnyOptimizer | None, default: AnyOptimizer) -> Optimizer:
    """Find out what `optimizer` needs by tracing one step, or refuse it with the reason."""
    if optimizer is None:
        return Optimizer(default)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), got {optimizer!r:.60}"
        )
    failures = []
    for needs in ((False, False), (True, False), (False, True)):
        checked = Optimizer(optimizer, *needs)
        try:
            jax.eval_shape(lambda params, checked=checked: _two_steps(checked, params), jnp.ones(3))
        except Exception as error:  # an optimiser reports what it lacks by whichever error it meets first
            failures.append(error)
        else:
            return checked
    reason = " ".join(str(failures[0]).split())
    raise ValueError(
        "this optimizer cannot step an array from its loss, value and gradient, which is all that it is "
        f"given here: {reason:.200}"
    )


def _two_steps(optimizer: Optimizer, params: Array) -> Array:
    def loss(x: Array) -> Array:
        return jnp.sum(x * x)

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        change, state = optimizer.update(loss, *jax.value_and_grad(loss)(x), state, x)
        return x + change, state

    return jax.lax.fori_loop(0, 2, step, (params, optimizer.init(params)))[0]
