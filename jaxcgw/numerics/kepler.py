"""Kepler's equation, in a form that stays smooth at zero eccentricity."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcgw.numerics.elementary import TAU, cos_sin, fractional

_MAX_STEPS = 60


@jax.custom_jvp
def solve_kepler(mean: Array, a: Array, b: Array) -> Array:
    """The x, in cycles, for which x - (a sin 2 pi x + b cos 2 pi x) / 2 pi = `mean`. Needs a^2 + b^2 < 1."""
    ecc, offset = jnp.hypot(a, b), jnp.arctan2(b, a) / TAU
    target = fractional(mean + offset)

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, _, steps = state
        cos, sin = cos_sin(x)
        step = (x - ecc * sin / TAU - target) / (1 - ecc * cos)
        return x - step, jnp.max(jnp.abs(step), initial=0.0, where=~jnp.isnan(step)), steps + 1

    # From the far side of the root the function is convex, so Newton's method cannot overshoot.
    guess = jnp.sign(target) * jnp.minimum(jnp.abs(target) + ecc / TAU, 0.5)
    start = (guess, jnp.ones((), guess.dtype), 0)
    settled = 1e-11 if guess.dtype == jnp.float64 else 1e-5
    x, _, _ = lax.while_loop(lambda state: (state[1] > settled) & (state[2] < _MAX_STEPS), newton, start)
    return mean + (x - target)


@solve_kepler.defjvp
def _solve_kepler_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (_, a, b), (d_mean, d_a, d_b) = primals, tangents
    x = solve_kepler(*primals)
    cos, sin = cos_sin(x)
    return x, (d_mean + (d_a * sin + d_b * cos) / TAU) / (1 - a * cos + b * sin)
