"""Arithmetic on pairs of floats (value, rounding error), for phases of more cycles than a float64 resolves.

Products are split so that each partial product is exact, which makes them safe from fused multiply-adds.
Errors carry no gradient: the leading value has all of it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcgw.numerics.elementary import fractional
from jaxcgw.support.types import Real

DoubleDouble = tuple[Array, Array]


def two_sum(a: Real, b: Real) -> DoubleDouble:
    """a + b, exactly."""
    # The barrier stops XLA from regrouping constants, which would cancel the error away.
    x, y = lax.optimization_barrier((jnp.asarray(a, float), jnp.asarray(b, float)))
    total = x + y
    from_y = total - x
    return total, lax.stop_gradient((x - (total - from_y)) + (y - from_y))


def _halves(x: Real) -> DoubleDouble:
    x = jnp.asarray(x, float)
    high = lax.reduce_precision(lax.stop_gradient(x), exponent_bits=11, mantissa_bits=25)
    return high, x - high


def fractional_product(a: Real, b: Real) -> Array:
    """a * b less a whole number, to rounding error however large the product is."""
    return fractional(sum(fractional(x * y) for x in _halves(a) for y in _halves(b)))


def _multiply(a: DoubleDouble, b: DoubleDouble) -> DoubleDouble:
    (a_high, a_low), (b_high, b_low) = _halves(a[0]), _halves(b[0])
    rest = a_high * b_low + a_low * b[0] + a[0] * b[1] + a[1] * b[0]
    return two_sum(a_high * b_high, rest)


def _divide(a: DoubleDouble, divisor: int) -> DoubleDouble:
    high, _ = _halves(a[0] / divisor)
    return two_sum(high, (a[0] - high * divisor + a[1]) / divisor)


def taylor_sum(derivatives: Sequence[Real], step: DoubleDouble) -> DoubleDouble:
    """The sum of derivatives[k] * step^(k+1) / (k+1)!, to about 22 digits."""
    total = (jnp.zeros(()), jnp.zeros(()))
    for order in range(len(derivatives), 0, -1):
        value, error = two_sum(total[0], derivatives[order - 1])
        total = _multiply((value, error + total[1]), step)
        total = _divide(total, order) if order > 1 else total
    return total
