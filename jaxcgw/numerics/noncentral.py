"""The chi-squared laws in closed forms that are smooth in their degrees of freedom."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxcgw.support.types import Real

_NEWTON_STEPS = 4


def central_level(chance: Real, freedom: Real) -> Array:
    """The value that a chi-squared variable passes with a small probability, by the saddlepoint method.

    For a probability under 0.1 and at least 4 degrees of freedom it is good to 0.2%.
    """
    wanted = -ndtri(chance)
    ratio = (1 - 2 / (9 * freedom) + wanted * jnp.sqrt(2 / (9 * freedom))) ** 3
    for _ in range(_NEWTON_STEPS):
        w, u = jnp.sqrt(freedom * (ratio - 1 - jnp.log(ratio))), jnp.sqrt(freedom / 2) * (ratio - 1)
        ratio -= (w + jnp.log(u / w) / w - wanted) * 2 * w / (freedom * (1 - 1 / ratio))
    return jnp.multiply(freedom, ratio)


def noncentral_below(level: Real, freedom: Real, power: Real) -> Array:
    """The probability that a noncentral chi-squared variable is below a level, to about 0.005.

    It is the approximation of Sankaran, Biometrika 46, 235 (1959).
    """
    mean, half_variance = freedom + power, freedom + 2 * power
    h, p = 1 - 2 / 3 * mean * (freedom + 3 * power) / half_variance**2, half_variance / mean**2
    m = (h - 1) * (1 - 3 * h)
    centre = 1 + h * p * (h - 1 - (2 - h) * m * p / 2)
    return ndtr(((level / mean) ** h - centre) / (h * jnp.sqrt(2 * p) * (1 + m * p / 2)))
