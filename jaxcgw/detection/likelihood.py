"""The sums that the likelihood of a signal's four amplitudes depends on, and its maximum over them."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.support.types import Real

_RIDGE, _ROUNDINGS = 1e-9, 16
"""Keeps 2F finite where the data are too short to tell the two polarisations apart, in float32 too."""


class Projections(NamedTuple):
    """Products of the whitened data and the beam patterns (a, b), which are (F+, Fx) at psi = 0."""

    fa: Complex[Array, "*terms"]
    fb: Complex[Array, "*terms"]
    aa: Float[Array, "..."]
    bb: Float[Array, "..."]
    ab: Float[Array, "..."]

    @property
    def gram(self) -> tuple[Array, Array, Array]:
        """(aa, bb, ab), made invertible."""
        rounding = _ROUNDINGS * float(jnp.finfo(jnp.result_type(self.aa)).eps)
        ridge = max(_RIDGE, rounding) * (self.aa + self.bb) + 1e-30
        return self.aa + ridge, self.bb + ridge, self.ab

    @property
    def normalised(self) -> tuple[Array, Array]:
        """The two independent blends of `fa` and `fb` whose powers add up to 2F."""
        aa, bb, ab = self.gram
        rest = self.fb - scaled(ab / aa, self.fa)
        return scaled(jnp.sqrt(2 / aa), self.fa), scaled(jnp.sqrt(2 / (bb - ab * ab / aa)), rest)

    @property
    def two_f(self) -> Array:
        """Twice the log of the likelihood ratio, at the best amplitudes."""
        return total_power(self.normalised)


def added(total: Any, terms: Any) -> Any:
    """The sum of two pytrees."""
    return jax.tree.map(operator.add, total, terms)


def scaled(factor: Real, z: Array) -> Array:
    """A real `factor` times a complex `z`, in two products where JAX would take four."""
    return lax.complex(factor * z.real, factor * z.imag)


def total_power(parts: Sequence[Array]) -> Array:
    """The sum of the squared moduli."""
    return reduce(operator.add, (z.real**2 + z.imag**2 for z in parts))
