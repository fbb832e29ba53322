"""The share of 2F that a template recovers, in every polarisation of a source.

A polarisation is a unit vector u of two complex amplitudes, or a point p of the Poincare sphere. The share is
a Hermitian form in u, and so is linear in p.
"""

from jax import Array
from jaxtyping import Float

from jaxcgw.matching.overlap import power_series
from jaxcgw.support.backend import once
from jaxcgw.support.checks import array_module


def polarised(moments: Float[Array, "sums 4 2 *batch"]) -> Float[Array, "sums 2 2 4 *batch"]:
    """The overlaps with a template's two patterns, of the polarisations a, b, a + b and a + i b."""
    xp, a, b = array_module(moments), moments[:, 0::2], moments[:, 1::2]
    return xp.stack([a, b, a + b, a + xp.stack([-b[:, :, 1], b[:, :, 0]], axis=2)], axis=3)


def linear_form(values: Float[Array, "4 *batch"]) -> Float[Array, "4 *batch"]:
    """A Hermitian form's mean and its gradient in p, from its values at the four of `polarised`."""
    mean = (values[0] + values[1]) / 2
    return array_module(values).stack([mean, values[0] - mean, values[2] / 2 - mean, values[3] / 2 - mean])


def share_forms(moments: Float[Array, "3 4 2 *batch"]) -> list[Float[Array, "4 *batch"]]:
    """The share's Taylor coefficients in the template's frequency offset, each linear in p."""
    return once([linear_form(term) for term in power_series(once(polarised(moments)))])
