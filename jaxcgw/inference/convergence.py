"""How well independent runs agree, and whether the prior on h0 cuts the posterior off."""

import warnings

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxcgw.inference.result import Posterior

MOST_R_HAT = 1.02

_FEWEST_EFFECTIVE = 400
_MOST_ODDS_ERROR = 0.5
_EDGE_WIDTH, _EDGE_SHARE = 0.25, 0.002
"""A Gaussian that is cut 2.8 deviations from its peak has this share within a quarter of one of the cut."""


def diagnose(chains: Float[np.ndarray, "runs draws"]) -> tuple[float, float]:
    """One parameter's effective samples and R-hat. They are of its ranks, to suit any distribution."""
    scores = ndtri((rankdata(chains).reshape(chains.shape) - 0.5) / chains.size)
    effective, r_hat = _figures(scores)
    return min(float(effective), float(chains.size)), float(r_hat)


@jax.jit
def _figures(scores: Array) -> tuple[Array, Array]:
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    return effective_sample_size(scores), potential_scale_reduction(scores)


def warn_if_poor(fit: Posterior) -> None:
    """Warn the caller of `posterior` of anything that makes the result unsafe to quote."""
    h0, messages = fit.samples["h0"], []
    if np.mean(h0 >= fit.h0_max - _EDGE_WIDTH * h0.std()) > _EDGE_SHARE:
        messages.append(
            f"h0_max = {fit.h0_max:.3g} cuts the posterior off, so the limit reflects the prior; raise it"
        )
    fewest, worst = (
        min(fit.samples, key=fit.effective_samples.__getitem__),
        max(fit.samples, key=fit.r_hat.__getitem__),
    )
    faults = {
        f"{fewest} has {fit.effective_samples[fewest]:.0f} effective samples": not (
            fit.effective_samples[fewest] >= _FEWEST_EFFECTIVE
        ),
        f"{worst} has an R-hat of {fit.r_hat[worst]:.3f}": not fit.r_hat[worst] <= MOST_R_HAT,
        f"the ln odds are uncertain by {fit.log_odds_error:.2g}": not fit.log_odds_error <= _MOST_ODDS_ERROR,
    }
    if found := [text for text, holds in faults.items() if holds]:
        messages.append(
            f"the posterior has not converged: {', and '.join(found)}; "
            "narrow any space, or compare other seeds"
        )
    for message in messages:
        warnings.warn(message, stacklevel=4)
