"""Exact integrals and values of band-limited functions from their equally spaced samples."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev, legendre

from jaxcgw.numerics.elementary import horner, phasor

OVERSAMPLING = 1.12
"""The sampling rate needed, over the width of a band that holds zero and the integrand's frequencies."""
REACH = 64
"""Samples needed beyond each end of an interval."""
TAPS = 28
"""Samples that `interpolate` reads, half on each side."""

_KAISER_SHAPE = 21
"""Kaiser's rule, beta = 0.1102 (decibels - 8.7), for a ripple of 1e-10."""
_NODES = 10
"""Gauss-Legendre nodes for each unit of a kernel's support."""


def fast_length(least: float) -> int:
    """The smallest product of 2s, 3s and 5s that is at least `least`."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(4))
    return min(odd << max(0, math.ceil(math.log2(max(least, 1) / odd))) for odd in odd_parts)


@cache
def _kaiser_sinc(reach: int) -> np.ndarray:
    """A low-pass kernel that cuts at half the sampling rate, one polynomial for each unit of its support.

    With `reach` 64 it is flat to 1e-10 below 0.5 / OVERSAMPLING; with 14, below 1/4. The coefficients
    have shape (powers, units), in a variable that runs from -1 to 1 across each unit.
    """

    def kernel(x: np.ndarray, left: int | np.ndarray) -> np.ndarray:
        u = left + 0.5 + x / 2
        return np.sinc(u) * np.i0(_KAISER_SHAPE * np.sqrt(1 - (u / reach) ** 2)) / np.i0(_KAISER_SHAPE)

    x = chebyshev.chebpts1(12)
    values = kernel(x[:, None], np.arange(-reach, reach)[None])
    change = [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, 11 - n)) for n in range(12)]
    return np.transpose(change) @ chebyshev.chebfit(x, values, 11)


def within(edges: Array, index: Array) -> Array:
    """Which numbered samples lie in the intervals: sorted (begin, end) rows, in units of the spacing."""
    after = jnp.ceil(lax.stop_gradient(edges)).ravel()
    if len(after) == 2:
        return (index >= after[0]) & (index < after[1])
    return jnp.searchsorted(after, index, side="right") % 2 == 1


def edge_weights(edges: Array, centres: Array) -> tuple[Array, Array]:
    """Numbers and extra weights of samples, which make the sum over those `within` an exact integral.

    Each edge's step is smoothed by a band-pass kernel, which changes nothing within the integrand's band and
    removes all aliases. `centres` holds the middle of the band about each edge, in cycles a sample.
    """
    edges, table = edges.ravel(), _kaiser_sinc(REACH)
    after, cells = jnp.ceil(lax.stop_gradient(edges)), np.arange(-REACH, REACH, dtype=float)
    # The kernel's integral over each whole unit of its support, and over the part of each before a sample.
    x, w = legendre.leggauss(_NODES)
    widths = jnp.stack([jnp.ones_like(edges), after - edges])[..., None]
    places = widths * (x + 1).reshape(1, 1, -1) / 2
    terms = phasor(-centres[None, :, None] * places) * (widths * w.reshape(1, 1, -1) / 2)
    powers = jnp.stack([(2 * places - 1) ** power for power in range(len(table))], axis=-1)
    whole, part = (
        jnp.sum(terms[..., None] * powers, axis=2) @ table * phasor(-centres[:, None] * cells[None])[None]
    )
    ripple = jnp.cumsum(whole, axis=1) - whole + part - (cells >= 0)[None]
    signs = np.tile([1.0, -1.0], len(edges) // 2)[:, None]
    return (after[:, None] + cells[None]).ravel(), (signs * ripple).ravel()


def interpolate(
    samples: Complex[Array, "channels samples"], position: Float[Array, " points"]
) -> Complex[Array, "channels points"]:
    """Values between the samples on the last axis, of a function sampled at twice its Nyquist rate."""
    after = jnp.ceil(lax.stop_gradient(position))
    x, first = 2 * (after - position) - 1, after.astype(np.int32) - TAPS // 2
    table = jnp.asarray(_kaiser_sinc(TAPS // 2))

    def add_tap(tap: Array, total: Array) -> Array:
        values = jnp.take(samples, first + tap, axis=-1, mode="clip")
        return total + values * horner(list(table[:, tap]), x)[None]

    return lax.fori_loop(0, TAPS, add_tap, jnp.zeros((len(samples), len(position)), samples.dtype))


def spread_onto(
    samples: Complex[Array, "channels samples"],
    values: Complex[Array, "channels points"],
    position: Float[Array, " points"],
) -> Complex[Array, "channels samples"]:
    """Add `values` to periodic `samples` about each position: the transpose of `interpolate`.

    `samples` runs `TAPS` past one period, which `wrapped` folds back. Over the half of its frequencies
    nearest to zero, the FFT of that period gains the transform of the values at their own positions.
    """
    after = jnp.ceil(lax.stop_gradient(position))
    weights = horner(list(_kaiser_sinc(TAPS // 2)[:, None]), 2 * (after - position)[:, None] - 1)
    first = ((after - TAPS // 2) % (samples.shape[1] - TAPS)).astype(np.int32)
    # One index for each run of taps is over twice as fast as one for each tap.
    layout = lax.ScatterDimensionNumbers((1, 2), (), (1,))
    return lax.scatter_add(
        samples, first[:, None], values.T[..., None] * weights[:, None], layout, mode="clip"
    )


def wrapped(samples: Complex[Array, "channels samples"]) -> Complex[Array, "channels period"]:
    """One period of the samples that `spread_onto` has filled."""
    return samples[:, :-TAPS].at[:, :TAPS].add(samples[:, -TAPS:])
