"""The overlap of a source with a template in white noise, as a sum over quadrature nodes.

Searches over frequency, placements and proofs are all made of these sums. `Product` serves any noise curve.
Nodes are on the first axis of an array and pairs on the last, along which the arithmetic vectorises. Complex
values are kept as two real parts. Concrete arrays are summed by NumPy.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.numerics.ascent import newton_step
from jaxcgw.numerics.elementary import FULL, TAU, cos_sin
from jaxcgw.numerics.loops import product, total
from jaxcgw.support.backend import once
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray

SEARCH_TERMS = 8
"""Of the sine's polynomial, for a sum that need be good to only 5e-10."""
_SINGLE_TERMS = 6
"""The terms that reach the rounding error of float32."""


def at_nodes(table: Float[AnyArray, "terms nodes"], factors: Float[AnyArray, "terms *batch"]) -> Array:
    """The sum of each row of a table times its factor, of shape (nodes, *batch) and in the table's type."""
    column = (-1, *[1] * (factors.ndim - 1))
    factors = once(factors.astype(table.dtype))
    if len(table) > 3:
        return product(table.T, factors)
    return total(row.reshape(column) * one[None] for row, one in zip(table, factors, strict=True))


def cos_sin_of(cycles: Array, terms: int) -> tuple[Any, Any]:
    """`cos_sin` with so many terms in float64, or as many as float32 needs. A concrete array gets NumPy's."""
    if array_module(cycles) is np:
        return np.cos(TAU * cycles), np.sin(TAU * cycles)
    return cos_sin(cycles, terms if cycles.dtype == np.float64 else _SINGLE_TERMS)


def overlaps(
    cycles: Float[Array, "nodes *batch"],
    signal: Sequence[Array],
    patterns: Sequence[Array],
    weights: Float[AnyArray, "sums nodes"],
    terms: int = FULL,
) -> Float[Array, "sums patterns 2 *batch"]:
    """The real and imaginary parts of sum(weights * pattern * signal * exp(2 pi i cycles)) over the nodes.

    Args:
        cycles: The source's phase less the template's.
        signal: The real and imaginary parts of the source's amplitude at the nodes, or nothing for 1.
        patterns: The template's real amplitudes at the nodes, or nothing for the one pattern 1.
        weights: One row for each sum.
        terms: Those of the sine's polynomial, in float64.
    """
    cos, sin = cos_sin_of(cycles, terms)
    if signal:
        cos, sin = once((cos, sin))
        cos, sin = signal[0] * cos - signal[1] * sin, signal[0] * sin + signal[1] * cos
    parts = [pattern * part for pattern in patterns for part in once((cos, sin))] or [cos, sin]
    sums = [product(weights, part.reshape(len(part), -1)) for part in parts]
    return array_module(sums).stack(sums, axis=1).reshape(len(weights), -1, 2, *cycles.shape[1:])


def detuned_overlaps(
    cycles: Float[Array, "nodes templates"],
    weights: Float[Array, " nodes"],
    offsets: Float[Array, " offsets"],
    times: Float[Array, " nodes"],
) -> Float[Array, "2 offsets templates"]:
    """The two parts of the `overlaps` of `cycles - offset * times`. All offsets share its sines."""
    turns = jnp.concatenate(cos_sin(offsets[:, None] * times[None])) * weights[None]
    cos, sin = overlaps(cycles, (), (), turns, SEARCH_TERMS).reshape(2, len(offsets), 2, -1)
    return jnp.stack([cos[:, 0] + sin[:, 1], cos[:, 1] - sin[:, 0]])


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
