"""A template's modulations, averaged over each piece or sample of the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.model.modulation import breakpoints_of
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import phasor
from jaxcgw.support.types import AnyArray, Real

_MOST_CUTS = 2
"""Breakpoints that are honoured within one interval: enough for a transient that begins and ends in it."""


class Averaged(NamedTuple):
    """The modulations' factor `amplitude exp(i phase)` over some intervals."""

    factor: Complex[Array, "*intervals"]
    """Its mean, once `frequency` is taken out about the middle of the interval."""
    frequency: Float[Array, "*intervals"]
    power: Float[Array, "*intervals"]
    """The mean of its squared modulus. What `factor` lacks of that is lost from 2F."""


def averaged(wave: Wave, middle: Float[Array, "*intervals"], length: Real, order: int) -> Averaged:
    """Means over intervals of the source's time, by a Gauss rule of this order between their breakpoints.

    With one node the interval is a sample, and no frequency is taken out.
    """
    middle, half = jnp.broadcast_arrays(middle, length / 2)
    breakpoints = jnp.sort(jnp.concatenate([breakpoints_of(term) for term in wave.modulations]))
    cuts = []
    if len(breakpoints):
        tau = wave.tau(middle)
        first = jnp.searchsorted(breakpoints, tau - half, method="compare_all")
        following = (
            breakpoints.take(first + n, mode="clip") for n in range(min(len(breakpoints), _MOST_CUTS))
        )
        cuts = [jnp.clip(cut - tau, -half, half) for cut in following]
    edges = jnp.stack([-half, *cuts, half])
    nodes, weights = (
        part.reshape(1, -1, *[1] * middle.ndim) for part in np.polynomial.legendre.leggauss(order)
    )
    widths = jnp.diff(edges, axis=0)[:, None]
    x, shares = edges[:-1, None] + widths * (nodes + 1) / 2, widths * weights / (4 * half[None, None])
    u = middle[None, None] + x

    def mean(values: AnyArray) -> Array:
        return jnp.sum(shares * values, axis=(0, 1))

    cycles, rate = jax.jvp(lambda u: jnp.asarray(wave.added_cycles(u)), (u,), (jnp.ones_like(u),))
    amplitude = wave.scale(u) * jnp.ones_like(u)
    power = mean(amplitude**2)
    frequency = mean(amplitude**2 * rate) / jnp.where(power > 0, power, 1.0)
    steady = frequency[None, None] * x if order > 1 else lax.full_like(x, 0)
    return Averaged(mean(amplitude * phasor(cycles - steady)), frequency, power)
