"""Fast look-up in a band-limited function, by a cubic B-spline whose smoothing is undone beforehand."""

from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int, UInt32, UInt64

from jaxcgw.numerics.elementary import cos_sin, fractional
from jaxcgw.support.backend import once
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Scalar

OVERSAMPLING = 3
"""Knots for each independent value. Aliases are then 2e-3 at the edge of the band, and 4e-4 on average."""
SAMPLES_A_KNOT = 3
"""In `sampled`. Taking the nearest sample then loses 0.34% of a sinusoid's power on average."""

_SAMPLED_AT_ONCE = 2**15

Knots = Complex[AnyArray, " knots"] | UInt64[AnyArray, " knots"]


def spline_knots(
    terms: Complex[AnyArray, "rows terms"], first: Scalar, sign: int
) -> Complex[AnyArray, "rows knots"]:
    """Knots for the sum over k of `terms[..., k] exp(sign 2 pi i (first + k) x)`, for x from 0 to 1.

    `first` must be about minus half the number of terms. With n terms there are `OVERSAMPLING n + 3` knots,
    and `spline_value` finds x at position `OVERSAMPLING n x`.
    """
    xp, count = array_module(terms, first), OVERSAMPLING * terms.shape[-1]
    factors = sharpening((first + np.arange(terms.shape[-1])) / terms.shape[-1])
    sums = xp.fft.fft((terms * factors[None]).astype(np.complex64), count)
    knots = np.arange(-1, count + 2)
    return (
        sums[:, -sign * knots % count] * xp.exp(sign * 2j * np.pi * first * knots / count).astype("c8")[None]
    )


def sharpening(place: Float[AnyArray, " terms"]) -> Float[AnyArray, " terms"]:
    """What undoes the spline's smoothing of a term, at its place in the band from -1/2 to 1/2."""
    return array_module(place).sinc(place / OVERSAMPLING) ** -4 / 6


def packed(knots: Complex[AnyArray, " knots"]) -> Knots:
    """Known knots as one word each, which XLA reads fastest. Traced ones keep their derivatives."""
    return (
        np.ascontiguousarray(knots, np.complex64).view(np.uint64) if isinstance(knots, np.ndarray) else knots
    )


def spline_value(
    knots: Knots,
    position: Float[Array, "*points"],
    first: Int[AnyArray, "*points"] | int = 0,
) -> tuple[Float[Array, "*points"], Float[Array, "*points"]]:
    """Real and imaginary parts of the spline that begins at knot `first`. `position` must lie within it."""
    before = jnp.floor(lax.stop_gradient(position))
    x, index = position - before, first + before.astype(np.int32)
    gather = lax.GatherDimensionNumbers((index.ndim,), (), (0,))
    nearby = lax.gather(knots, index[..., None], gather, (4,), mode="clip")
    real = imaginary = jnp.zeros(())
    for tap, weight in enumerate(_weights(x)):
        parts = _unpacked(nearby[..., tap])
        real, imaginary = real + weight * parts[0], imaginary + weight * parts[1]
    return real, imaginary


def _weights(x: Any) -> tuple[Any, ...]:
    """Those of four knots in a row, at this fraction of the way from the second to the third."""
    y = 1 - x
    return y * y * y, 4 + x * x * (3 * x - 6), 4 + y * y * (3 * y - 6), x * x * x


def _unpacked(knot: Array) -> tuple[Array, Array]:
    if jnp.iscomplexobj(knot):
        return knot.real, knot.imag
    real, imaginary = (
        lax.bitcast_convert_type(half.astype(np.uint32), np.float32) for half in (knot, knot >> 32)
    )
    return real, imaginary


def sampled(knots: UInt64[np.ndarray, " knots"]) -> UInt32[np.ndarray, " samples"]:
    """The spline of some `packed` knots at `SAMPLES_A_KNOT` positions to each, as pairs of bfloat16."""
    parts = np.pad(knots, (0, 3)).view(np.float32)
    samples = np.empty((len(knots), SAMPLES_A_KNOT), np.uint32)
    for first in range(0, len(knots), _SAMPLED_AT_ONCE):
        run = parts[2 * first : 2 * (first + _SAMPLED_AT_ONCE + 3)]
        for step in range(SAMPLES_A_KNOT):
            weights = enumerate(_weights(step / SAMPLES_A_KNOT))
            values = reduce(add, (weight * run[2 * tap : len(run) - 6 + 2 * tap] for tap, weight in weights))
            halves = ((values.view(np.uint32) + 0x8000) >> 16).astype(np.uint16)
            samples[first : first + _SAMPLED_AT_ONCE, step] = halves.view(np.uint32)
    return samples.ravel()


def unpacked_sample(sample: UInt32[Array, "*points"]) -> tuple[Array, Array]:
    """The real and imaginary parts of an entry of `sampled`."""
    real, imaginary = (lax.bitcast_convert_type(half << 16, np.float32) for half in (sample, sample >> 16))
    return real, imaginary


def turned_back(real: Array, imaginary: Array, cycles: Array) -> Array:
    """`(real + i imaginary) exp(-2 pi i cycles)`, to 2e-10."""
    real, imaginary, (cos, sin) = once((real, imaginary, cos_sin(once(fractional(cycles)), 8)))
    return lax.complex(real * cos + imaginary * sin, imaginary * cos - real * sin)
