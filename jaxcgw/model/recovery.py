"""A glitch with the further terms that radio timing fits."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.model.modulation import Glitch
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.types import Real


class RecoveringGlitch(Glitch):
    """A `Glitch` with a step `dfddot` too, and a step in frequency that decays over `decay` seconds."""

    dfddot: Real = 0.0
    df_decaying: Real = 0.0
    decay: Real = 1.0

    _origin = "time"

    def phase(self, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """Radians added to Phi: zero before `time`."""
        since = jnp.where(tau < self.time, 0.0, tau - self.time)
        recovery = -jnp.expm1(-since / self.decay) * self.decay * self.df_decaying
        return super().phase(tau) + TAU * (since**3 / 6 * self.dfddot + recovery)
