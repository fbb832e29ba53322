"""The overlap of a source with a template, as a sum over quadrature nodes.

`bank_fitting_factor`, the placement and the proof all call this. Nodes are on the first axis of an array and
pairs on the last, along which the arithmetic vectorises. Complex values are kept as two real parts.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.numerics.ascent import newton_step
from jaxcgw.numerics.elementary import FULL, cos_sin
from jaxcgw.numerics.loops import product, total
from jaxcgw.support.backend import once
from jaxcgw.support.types import AnyArray

_SINGLE_TERMS = 6
"""The terms of `cos_sin` that reach the rounding error of float32."""


def at_nodes(table: Float[AnyArray, "terms nodes"], factors: Float[AnyArray, "terms *batch"]) -> Array:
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
    sums = [product(weights, part.reshape(len(part), -1)) for part in parts]
    return jnp.stack(sums, axis=1).reshape(len(weights), -1, 2, *cycles.shape[1:])


def power_series(moments: Float[Array, "3 patterns 2 *batch"]) -> tuple[Array, Array, Array]:
    """The squared overlap's Taylor coefficients in an offset d, which multiplies the beat by exp(-i d clock).

    The moments are `overlaps` with the weights times the powers 0, 1 and 2 of the clock.
    """
    zeroth, first, second = moments
    slope = 2 * total(zeroth[:, 0] * first[:, 1] - zeroth[:, 1] * first[:, 0])
    return total(total(zeroth**2)), slope, total(total(first**2 - zeroth * second))


def climb(series: tuple[Any, Any, Any], limit: float) -> tuple[Any, Any]:
    """The top of a `power_series` within `limit` of zero, and the offset there."""
    power, slope, bend = series
    offset = newton_step(slope, -2 * bend, limit)
    return power + offset * (slope + offset * bend), offset
