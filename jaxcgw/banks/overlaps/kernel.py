"""The overlap of a source with a template, as a sum over quadrature nodes.

`bank_fitting_factor`, the placement and the proof all call this. Nodes are on the first axis of an array and
pairs on the last, along which the arithmetic vectorises. Complex values are kept as two real parts.

An antenna pattern is the contraction of two traceless symmetric tensors, the wave's and the detector's, so it
is a scalar product of five components. The detector's are tabulated at the nodes once, for all directions.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import Vector
from jaxcgw.numerics.elementary import FULL, cos_sin
from jaxcgw.numerics.loops import total
from jaxcgw.support.backend import once
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray

_SINGLE_TERMS = 6
"""The terms of `cos_sin` that reach the rounding error of float32."""
_RIDGE = 1e-14
"""Added to a pattern's squared norm, so that one which vanishes over the data has a finite unit."""
_PRECISION = lax.Precision.HIGHEST
"""By default a GPU multiplies float32 matrices to 10 bits, which would hide a loss of under 1e-3."""


def dyad(a: Vector, b: Vector) -> Float[AnyArray, "5 *batch"]:
    """The symmetric traceless part of the tensor a b, on an orthonormal basis."""
    xp, root = array_module(a, b), math.sqrt(0.5)
    xx, yy, zz = (p * q for p, q in zip(a, b, strict=True))
    crossed = (root * (a[i] * b[j] + a[j] * b[i]) for i, j in ((0, 1), (0, 2), (1, 2)))
    return xp.stack(xp.broadcast_arrays(root * (xx - yy), (2 * zz - xx - yy) / math.sqrt(6), *crossed))


def detector_tensor(obs: Observation, t: Float[Array, " nodes"]) -> Float[AnyArray, "5 nodes"]:
    """Half the difference of the arms' dyads, on ecliptic axes."""
    first, second = once(obs.arm_directions(obs.earth.state(t)))
    return (dyad(first, first) - dyad(second, second)) / 2


def plus_and_cross(x: Vector, y: Vector) -> Float[AnyArray, "2 5 *batch"]:
    """The two polarisation tensors of a wave with transverse axes x and y."""
    return array_module(x, y).stack([dyad(x, x) - dyad(y, y), 2 * dyad(x, y)])


def inner(
    a: Float[AnyArray, "5 *batch"], b: Float[AnyArray, "5 *batch"], gram: Float[AnyArray, "5 5"]
) -> Float[AnyArray, "*batch"]:
    """The mean over the data of the product of two tensors' patterns. `gram` is that of the components."""
    return total(a * product(gram, b))


def product(matrix: Float[AnyArray, "*rows terms"], vectors: Float[AnyArray, "terms *batch"]) -> Any:
    """A matrix times a batch of vectors, to the full precision of their type."""
    if array_module(matrix, vectors) is np:
        return np.tensordot(matrix, vectors, 1)
    return jnp.tensordot(matrix, vectors, 1, precision=_PRECISION)


def orthonormal(
    tensors: Float[AnyArray, "2 5 *batch"], gram: Float[AnyArray, "5 5"]
) -> Float[AnyArray, "2 5 *batch"]:
    """Two tensors that span the same plane, and whose patterns are orthonormal over the data."""
    xp = array_module(tensors, gram)
    first = tensors[0] / xp.sqrt(inner(tensors[0], tensors[0], gram) + _RIDGE)[None]
    second = tensors[1] - first * inner(first, tensors[1], gram)[None]
    return xp.stack([first, second / xp.sqrt(inner(second, second, gram) + _RIDGE)[None]])


def at_nodes(table: Float[Array, "terms nodes"], factors: Float[AnyArray, "terms *batch"]) -> Array:
    """The sum of each row of a table times its factor, of shape (nodes, *batch) and in the table's type."""
    column = (-1, *[1] * (factors.ndim - 1))
    factors = once(factors.astype(table.dtype))
    if len(table) > 3:
        return product(table.T, factors)
    return total(row.reshape(column) * one[None] for row, one in zip(table, factors, strict=True))


def overlaps(
    cycles: Float[Array, "nodes *batch"],
    signal: Sequence[Array],
    patterns: Sequence[Array],
    weights: Float[Array, "sums nodes"],
) -> Float[Array, "sums patterns 2 *batch"]:
    """The real and imaginary parts of sum(weights * pattern * signal * exp(2 pi i cycles)) over the nodes.

    Args:
        cycles: The source's phase less the template's.
        signal: The real and imaginary parts of the source's amplitude at the nodes, or nothing for 1.
        patterns: The template's real amplitudes at the nodes, or nothing for the one pattern 1.
        weights: One row for each sum.
    """
    cos, sin = cos_sin(cycles, FULL if cycles.dtype == jnp.float64 else _SINGLE_TERMS)
    if signal:
        cos, sin = once((cos, sin))
        cos, sin = signal[0] * cos - signal[1] * sin, signal[0] * sin + signal[1] * cos
    parts = [pattern * part for pattern in patterns for part in once((cos, sin))] or [cos, sin]
    sums = [jnp.matmul(weights, part.reshape(len(part), -1), precision=_PRECISION) for part in parts]
    return jnp.stack(sums, axis=1).reshape(len(weights), -1, 2, *cycles.shape[1:])


def power_series(moments: Float[Array, "3 patterns 2 *batch"]) -> tuple[Array, Array, Array]:
    """The squared overlap's Taylor coefficients in an offset d, which multiplies the beat by exp(-i d clock).

    The moments are `overlaps` with the weights times the powers 0, 1 and 2 of the clock.
    """
    zeroth, first, second = moments
    slope = 2 * total(zeroth[:, 0] * first[:, 1] - zeroth[:, 1] * first[:, 0])
    return total(total(zeroth**2)), slope, total(total(first**2 - zeroth * second))


def climb(series: tuple[Array, Array, Array], limit: float) -> tuple[Array, Array]:
    """The top of a `power_series` within `limit` of zero, and the offset there."""
    power, slope, bend = series
    offset = slope / jnp.maximum(jnp.maximum(-2 * bend, abs(slope) / limit), 1e-12)
    return power + offset * (slope + offset * bend), offset
