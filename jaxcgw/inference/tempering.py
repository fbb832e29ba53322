"""Sampling the orientation and the phase parameters, by BlackJAX's tempered sequential Monte Carlo.

`h0` and `phi0` are drawn afresh at each point. So the sampler never meets the narrow ridge along which
`phi0` makes up for a change in the other parameters.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxcgw.detection.log_likelihood import LikelihoodTables
from jaxcgw.detection.windows import WindowTables
from jaxcgw.inference.amplitudes import Draw, Run, draw
from jaxcgw.inference.mixture import Mixture, fit_mixture
from jaxcgw.inference.prior import Prior
from jaxcgw.support.types import AnyArray

# Importing BlackJAX makes a JAX array, so that is left until it is used.
if TYPE_CHECKING:
    from blackjax.smc.tempered import TemperedSMCState

PARTICLES = 500
"""In each run."""

_MOVES = 3
"""Metropolis steps at each temperature."""
_KEPT_SHARE = 0.45
"""Each fall in temperature leaves this share of the particles effective."""
_COMPONENTS = 4
_FROM_MIXTURE, _FROM_PRIOR = 0.55, 0.05
"""How often a step is proposed from a fit to the particles, and from the whole cube. Otherwise it is a
multiple of the difference between two particles, which suits any scale and can reach another mode."""
_MOST_TEMPERATURES = 200


class Model(NamedTuple):
    """The data and the prior. `response` is that of the SFTs, at the middle of the space."""

    tables: LikelihoodTables | WindowTables
    response: Float[AnyArray, ""]
    prior: Prior
    h0_max: Float[AnyArray, ""]

    def draw(self, uniform: Float[Array, " 4"], position: Float[Array, " dimensions"]) -> Draw:
        """Amplitudes and their weight, at one position in the space."""
        return draw(self.tables.sums(self.prior.source(position), self.response), self.h0_max, uniform)


draw_many = jax.jit(jax.vmap(Model.draw, (None, 0, 0)))


class Start(NamedTuple):
    """The density that particles begin with: `(1 + peaks) / norm` within the space."""

    peaks: Mixture
    log_norm: Float[AnyArray, ""]

    def log_density(self, position: Float[Array, " dimensions"]) -> Float[Array, ""]:
        """ln of the density, at a position within the space."""
        return jnp.logaddexp(0.0, self.peaks.log_density(position)) - self.log_norm


class _Particle(NamedTuple):
    """`x` is the orientation and then the position. A particle carries its weight, which is dear to find."""

    x: Float[AnyArray, "*particles 2+dimensions"]
    drawn: Draw


class Population:
    """One run of the sampler, which the host steps so that it can refit the proposal and show progress."""

    def __init__(self, model: Model, start: Start, positions: np.ndarray, rng: np.random.Generator) -> None:
        self._model, self._start, self._rng = model, start, rng
        uniform = rng.random((PARTICLES, 4))
        particles = _Particle(np.hstack([uniform[:, :2], positions]), draw_many(model, uniform, positions))
        from blackjax.smc.tempered import TemperedSMCState

        self._state = TemperedSMCState(particles, np.full(PARTICLES, 1 / PARTICLES), np.zeros(()))  # pyright: ignore[reportArgumentType]
        self._log_odds = 0.0

    def temper(self, report: Callable[[float], object]) -> None:
        """Bring the likelihood in by steps, and `report` its exponent after each."""
        for _ in range(_MOST_TEMPERATURES):
            self._step()
            report(exponent := float(self._state.tempering_param))
            if exponent >= 1 - 1e-12:
                return
        raise ValueError(
            f"the sampler did not reach the posterior in {_MOST_TEMPERATURES} temperatures; "
            "narrow the space, or lower h0_max"
        )

    def sample(self, rounds: int) -> Run:
        """Two samples from each particle, with `rounds` rounds of moves before each.

        Resampling keeps a particle's copies side by side, so the samples' autocorrelation counts their
        shared ancestry too.
        """
        kept = []
        for _ in range(2):
            for _ in range(rounds):
                self._step()
            kept.append(self._particles)
        both = jax.tree.map(lambda *pair: np.stack(pair, axis=1).reshape(2 * PARTICLES, -1), *kept)
        return Run(both.drawn.amplitudes, both.x[:, 2:], self._log_odds)

    @property
    def _particles(self) -> Any:
        return self._state.particles

    def _step(self) -> None:
        state = jax.device_get(self._state)
        proposal = fit_mixture(state.particles.x, state.weights, _COMPONENTS, self._rng)
        state, increment = _step(self._rng.integers(2**32), state, self._model, self._start, proposal)
        self._state, self._log_odds = jax.device_get(state), self._log_odds + float(increment)


@jax.jit
def _step(
    seed: Array, state: "TemperedSMCState", model: Model, start: Start, proposal: Mixture
) -> tuple["TemperedSMCState", Array]:
    """Resample, move and reweigh the particles. The second result is what that adds to the ln odds."""
    import blackjax
    from blackjax.mcmc import random_walk
    from blackjax.smc import resampling

    others = state.particles.x[resampling.systematic(jax.random.key(seed + 2**32), state.weights, PARTICLES)]  # pyright: ignore
    size, independent_share = others.shape[1], _FROM_MIXTURE + _FROM_PRIOR

    def log_start(particle: _Particle) -> Array:
        inside = jnp.all((particle.x >= 0) & (particle.x <= 1)) & model.prior.holds(particle.x[2:])
        return jnp.where(inside, start.log_density(particle.x[2:]), -jnp.inf)  # pyright: ignore[reportArgumentType]

    def log_ratio(particle: _Particle) -> Array:
        log_weight = jnp.nan_to_num(particle.drawn.log_weight, nan=-1e100, neginf=-1e100)
        return log_weight - math.log(model.prior.volume) - start.log_density(particle.x[2:])  # pyright: ignore[reportArgumentType]

    def move(key: PRNGKeyArray, current: random_walk.RWState, log_density: Callable[..., Array]) -> Any:
        numbers_key, key = jax.random.split(key)
        numbers = jax.random.uniform(numbers_key, (7 + size,), minval=1e-16)
        kind, pick, scale, pair, fresh, anywhere = *numbers[:3], numbers[3:5], numbers[5:7], numbers[7:]

        def propose(_: PRNGKeyArray, particle: _Particle) -> _Particle:
            first, second = others[(pair * PARTICLES).astype(int)]
            # The multiple runs from 0.02 to 1, and is 1 in a fifth of the steps.
            stepped = (particle.x + jnp.minimum(0.02 * 133**scale, 1) * (first - second)) % 1
            fitted = proposal.sample(pick, jax.scipy.special.ndtri(anywhere))
            x = jnp.where(kind < _FROM_PRIOR, anywhere, jnp.where(kind < independent_share, fitted, stepped))
            return _Particle(x, model.draw(jnp.concatenate([jnp.clip(x[:2], 0, 1), fresh]), x[2:]))

        def log_proposal(_: random_walk.RWState, end: random_walk.RWState) -> Array:
            fitted = proposal.log_density(end.position.x) + math.log(_FROM_MIXTURE)  # pyright: ignore
            return jnp.where(kind < independent_share, jnp.logaddexp(fitted, math.log(_FROM_PRIOR)), 0.0)

        return random_walk.build_rmh()(key, current, log_density, propose, log_proposal)

    sampler = blackjax.adaptive_tempered_smc(
        log_start,
        log_ratio,
        move,
        random_walk.init,
        {},
        resampling.systematic,
        _KEPT_SHARE,
        num_mcmc_steps=_MOVES,
    )
    state, info = sampler.step(jax.random.key(seed), state)  # pyright: ignore[reportAssignmentType]
    return state, info.log_likelihood_increment  # pyright: ignore[reportAttributeAccessIssue]
