"""The root of a monotonic function, with its derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_HALVINGS = 24


def falling_root(function: Callable[[Array], Array], low: float, high: float) -> Array:
    """Where a falling function passes zero. Bisection finds it, and a last Newton step has its derivative."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        above = lax.stop_gradient(function(middle)) > 0
        return jnp.where(above, middle, bounds[0]), jnp.where(above, bounds[1], middle)

    near = lax.fori_loop(0, _HALVINGS, halve, (jnp.array(low), jnp.array(high)))[0]
    value, slope = jax.jvp(function, (near,), (jnp.ones(()),))
    return near - value / slope
