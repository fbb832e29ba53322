"""An overlap's Taylor series in the template's frequency, and the peak of its power. Frequency is in bins."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.numerics.ascent import newton_step
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.types import Real, Scalar

TaylorTerms = Complex[Array, "terms patterns *trials"]
"""The overlap `d` bins higher is the sum of `series[k] (-i d)^k`. Its power adds over the patterns."""

REACH = 0.25
"""How far a climb goes from its trial: a quarter of the shortest period that the power can have."""
_NEWTON_STEPS = 6
"""Two cross the reach, and each of the rest at least squares the error."""


def weighted_powers(
    x: Float[Array, " nodes"], weights: Float[Array, " nodes"], terms: int
) -> Float[Array, "terms nodes"]:
    """The weights that turn a beat into its `TaylorTerms`. `x` is the template's clock over the span."""
    result = weights[None] * np.array([[TAU**k / math.factorial(k)] for k in range(terms)])
    # By the bits of each exponent, which makes one vectorised kernel of all the rows.
    for bit in range((terms - 1).bit_length()):
        result, x = result * jnp.where(np.arange(terms)[:, None] >> bit & 1 == 1, x[None], 1.0), x * x
    return result


def power(z: Array) -> Array:
    """The squared modulus, with a gradient at zero."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z * z


def _expand(series: TaylorTerms, moved: Real) -> tuple[Array, Array, Array]:
    """The overlap `moved` bins higher, and its first and second derivatives in that."""
    value, slope, bend, z = series[-1], 0.0, 0.0, -1j * jnp.asarray(moved)[None]
    for term in range(len(series) - 2, -1, -1):
        value, slope, bend = value * z + series[term], slope * z + value, bend * z + slope
    return value, -1j * jnp.asarray(slope), -2 * jnp.asarray(bend)


def _parabola(series: TaylorTerms, moved: Real) -> tuple[Array, Array, Array]:
    """The power, its slope, and minus its second derivative."""
    value, slope, bend = _expand(series, moved)
    parts = power(value), 2 * (value.conj() * slope).real, -2 * ((value.conj() * bend).real + power(slope))
    height, slope, bend = (sum(part[1:], part[0]) for part in parts)
    return height, slope, bend


@jax.jit
def climb(series: TaylorTerms) -> tuple[Float[Array, "*trials"], Float[Array, "*trials"]]:
    """The greatest power within `REACH` of each trial, and how far from the trial it is."""

    def step(_: Array, state: Array) -> Array:
        height, slope, bend = _parabola(series, state.imag)
        change = newton_step(slope, bend, REACH / 2)
        return lax.complex(height, jnp.clip(state.imag + change, -REACH, REACH))

    # As one complex array, the two are found in one kernel.
    state = lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros(series.shape[2:], complex))
    return state.real, state.imag


def peak(series: TaylorTerms, wanted: Array, fallback: Scalar) -> Float[Array, ""]:
    """The power at a peak within half of `REACH`, if one is there and is `wanted`; else at `fallback`."""
    height, moved = climb(lax.stop_gradient(series))
    found = wanted & (jnp.abs(moved) < REACH / 2) & (height > 0)
    return _power_at(series, jnp.where(found, moved, fallback), found)


@jax.custom_jvp
def _power_at(series: TaylorTerms, moved: Array, at_peak: Array) -> Array:
    return jnp.sum(power(_expand(series, moved)[0]))


@_power_at.defjvp
def _power_at_jvp(
    primals: tuple[TaylorTerms, Array, Array], tangents: tuple[TaylorTerms, Array, Array]
) -> tuple[Array, Array]:
    """A maximum does not change to first order as its place moves: the envelope theorem."""
    series, moved, at_peak = primals
    moved = _following(series, moved, at_peak)
    value, slope, _ = _expand(series, moved)
    change = _expand(tangents[0], moved)[0] + slope * jnp.where(at_peak, 0, tangents[1])
    return jnp.sum(power(value)), 2 * jnp.sum((value.conj() * change).real)


@jax.custom_jvp
def _following(series: TaylorTerms, moved: Array, at_peak: Array) -> Array:
    """`moved`, with the derivatives that keep it on a peak. Only the power's Hessian needs them."""
    return moved


@_following.defjvp
def _following_jvp(
    primals: tuple[TaylorTerms, Array, Array], tangents: tuple[TaylorTerms, Array, Array]
) -> tuple[Array, Array]:
    moved, at_peak = _following(*primals), primals[2]
    (_, _, bend), (_, change, _) = jax.jvp(lambda series: _parabola(series, moved), primals[:1], tangents[:1])
    return moved, jnp.where(at_peak, change, tangents[1]) / jnp.where(at_peak, bend, 1)
