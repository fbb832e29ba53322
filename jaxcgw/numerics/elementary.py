"""Elementary functions as polynomials, which vectorise where XLA's own call a scalar routine."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcgw.support.types import AnyArray, Real

TAU = 2 * math.pi

_Points = TypeVar("_Points", Array, np.ndarray)
_Pair = tuple[Array, Array]

FULL = 11
"""Terms that give `cos_sin` to rounding error in float64. Eight give 5e-10, and six serve float32."""


def horner(coefficients: Sequence[Real] | AnyArray, x: _Points) -> _Points:
    """The polynomial with these coefficients, lowest power first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return cast(_Points, total)


@cache
def _economised(first_power: int, terms: int) -> tuple[float, ...]:
    """Near-minimax form, in r^2 on |r| <= 1/2, of the sine's or cosine's Taylor series over r^first_power."""
    powers = range(first_power, first_power + 40, 2)
    series = np.array([(-1) ** (power // 2) * TAU**power / math.factorial(power) for power in powers])
    while len(series) > terms:
        basis = np.polynomial.Chebyshev.basis(len(series) - 1, domain=[0, 0.25])
        chebyshev = basis.convert(kind=np.polynomial.Polynomial).coef
        series = (series - series[-1] / chebyshev[-1] * chebyshev)[:-1]
    return tuple(series.tolist())


def fractional(cycles: Real) -> Array:
    """`cycles` less the nearest whole number."""
    cycles = jnp.asarray(cycles)
    return cycles - lax.round(lax.stop_gradient(cycles), lax.RoundingMethod.TO_NEAREST_EVEN)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _cos_sin(cycles: Array, terms: int) -> tuple[Array, Array]:
    r = fractional(cycles)
    square = r * r
    return 1 + square * horner(_economised(2, terms - 1), square), r * horner(_economised(1, terms), square)


@_cos_sin.defjvp
def _cos_sin_jvp(terms: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    cos, sin = _cos_sin(primals[0], terms)
    step = TAU * tangents[0]
    return (cos, sin), (-sin * step, cos * step)


def cos_sin(cycles: Real, terms: int = FULL) -> tuple[Array, Array]:
    """Cosine and sine of 2 pi `cycles`."""
    return _cos_sin(jnp.asarray(cycles), terms)


def phasor(cycles: Real) -> Array:
    """exp(2 pi i `cycles`)."""
    return lax.complex(*cos_sin(cycles))


@jax.jit
def argument(z: Array) -> Array:
    """The angle of a complex number in cycles, and zero at zero."""
    x, y = jnp.where(z == 0, 1.0, z.real), z.imag
    # A guess good to 0.072 radians leaves a short series for the arctangent.
    guess = lax.stop_gradient(jnp.where(y < 0, -0.25, 0.25) * (1 - x / (jnp.abs(x) + jnp.abs(y))))
    cos, sin = cos_sin(guess)
    tangent = (y * cos - x * sin) / (x * cos + y * sin)
    return guess + tangent * horner([(-1) ** k / (2 * k + 1) / TAU for k in range(6)], tangent**2)


@jax.jit
def sinc(x: Array) -> Array:
    """sin(pi x) / (pi x), with every derivative accurate through x = 0."""
    small = jnp.abs(x) <= 1
    series = horner(_economised(1, FULL + 2), jnp.where(small, x, 0.0) ** 2 / 4) / TAU
    return jnp.where(small, series, cos_sin(x / 2)[1] / (math.pi * jnp.where(small, 1.0, x)))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Natural logarithm of a positive, normal number."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^exponent * m with m within a factor sqrt(2) of 1, where the atanh series is short.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - int(np.float64(math.sqrt(0.5)).view(np.int64))) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    z = (m - 1) / (m + 1)
    series = z * horner([2 / power for power in range(1, 20, 2)], z * z)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + series


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(primals[0]), tangents[0] / primals[0]


def rough_log(x: Array) -> Array:
    """Natural logarithm of a positive float32 to within 0.03, from its bits alone."""
    return lax.bitcast_convert_type(x, np.int32).astype(np.float32) * (math.log(2) / 2**23) - 88.0


def safe_sqrt(square: Real) -> Array:
    """The root of what is zero or more but for rounding, with a zero gradient, not NaN, at zero."""
    return jnp.where(square <= 0, 0.0, jnp.sqrt(jnp.where(square <= 0, 1.0, square)))


def safe_hypot(x: Real, y: Real) -> Array:
    """sqrt(x^2 + y^2), with a zero gradient, not NaN, at the origin."""
    return safe_sqrt(x * x + y * y)
