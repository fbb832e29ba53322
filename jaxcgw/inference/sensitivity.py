"""The amplitude at which a search detects a given share of isotropic signals."""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import chdtri, chndtr

from jaxcgw.geometry.nodes import MAX_SEGMENTS
from jaxcgw.model.antenna import beam
from jaxcgw.model.observation import Network, Observation, detectors, noise_weights
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.loops import nan_unless, reversible
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.support.checks import concrete_tree, fraction, number, positive, real, require_x64
from jaxcgw.support.types import Scalar

_DIRECTIONS, _INCLINATIONS, _POLARISATIONS = 610, 16, 12
"""Nodes of the average over signals. The first is a Fibonacci number, which suits a golden-ratio spiral."""
_SPIN_HARMONICS = 4.5
"""The square of a beam pattern has four harmonics of Earth's spin. The rest is a margin."""
_BLOCK = 64
_TABLE = 4096
_SURE = 9.0
"""Standard deviations of 2F above the threshold, at which a signal is missed under once in 1e15 times."""
_SLIVER = 1e-3
"""Seconds. Less data than this in a segment come from rounding."""


def sensitivity(
    obs: Network,
    *,
    false_alarm: float,
    mismatch: Scalar = 0,
    coherence_time: float | None = None,
    confidence: Scalar = 0.9,
) -> Float[Array, ""]:
    """The `h0` at which 2F passes its threshold for a share `confidence` of signals.

    The signals are isotropic in direction and orientation, and the noise is Gaussian. The chance that each
    passes is exact, from the noncentral chi-squared distribution. The sensitivity depth is `noise_asd / h0`.

    `jit`, `vmap` and derivatives apply to `mismatch`, `confidence` and each observation's `noise_asd`.

    Args:
        obs: An observation, or a tuple of them. Each one's `noise_asd` is its noise, per root hertz.
        false_alarm: The chance that noise alone passes the threshold at one template. For a whole search,
            divide its false-alarm probability by its number of independent templates.
        mismatch: The share of its squared SNR that every signal loses. For a bank, give the mean and not
            the worst.
        coherence_time: Makes the statistic a sum over segments of this many seconds, as in `fstat`.
        confidence: The share of signals that are detected.

    Returns:
        The strain amplitude `h0`.

    Raises:
        ValueError: If a probability or `mismatch` is out of range, or `confidence <= false_alarm`.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> h0 = cgw.sensitivity(obs, false_alarm=1e-10, mismatch=0.1)
        >>> print(f"h0 = {h0:.1e}, a depth of {1e-23 / h0:.0f}")
        h0 = 1.1e-24, a depth of 9
    """
    require_x64()
    network = detectors(obs)
    false_alarm = fraction("false_alarm", number("false_alarm", false_alarm))
    mismatch = real("mismatch", mismatch, "at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
    confidence = fraction("confidence", confidence)
    if np.ndim(mismatch) or np.ndim(confidence):
        raise ValueError("mismatch and confidence must be single numbers; map over several with jax.vmap")
    real("confidence less false_alarm", confidence - false_alarm, "positive", lambda x: x > 0)
    step, missed = _miss_table(false_alarm, 4 * _count_segments(network, coherence_time))
    products = [_beam_products(one.replace(noise_asd=1.0)) for one in network]
    return _amplitude(network, products, step, missed, mismatch, confidence)


def _count_segments(network: tuple[Observation, ...], coherence_time: float | None) -> int:
    """How many segments, counted from the first data, hold any."""
    if coherence_time is None:
        return 1
    length = positive("coherence_time", number("coherence_time", coherence_time))
    times = concrete_tree([(obs.intervals, obs.epoch) for obs in network])
    if times is None:
        raise ValueError("with a coherence_time, the observations' times cannot be traced: close over them")
    rows = np.concatenate([intervals + (epoch - times[0][1]) for intervals, epoch in times])
    rows = rows[np.argsort(rows[:, 0])] - rows.min()
    if rows.max() > MAX_SEGMENTS * length:
        raise ValueError(
            f"a coherence_time of {length:g} s makes over {MAX_SEGMENTS:.0e} segments, which is the limit"
        )
    first, after = (rows[:, 0] + _SLIVER) // length, (rows[:, 1] - _SLIVER) // length + 1
    counted = np.append(0, np.maximum.accumulate(after)[:-1])
    return max(1, int(np.maximum(after - np.maximum(first, counted), 0).sum()))


@lru_cache(16)
def _miss_table(false_alarm: float, freedom: int) -> tuple[float, np.ndarray]:
    """A step in SNR, and at each multiple of it the chance that a signal stays below the threshold."""
    threshold = chdtri(freedom, false_alarm)
    # 2F has a mean of freedom + snr^2, and a variance of 2 freedom + 4 snr^2.
    top = math.sqrt(max(threshold - freedom, 0) + _SURE * math.sqrt(2 * freedom)) + 2 * _SURE
    snr, step = np.linspace(0, top, _TABLE, retstep=True)
    return float(step), chndtr(threshold, freedom, snr**2)


@jax.jit
def _amplitude(
    network: tuple[Observation, ...],
    products: list[Array],
    step: float,
    missed: Array,
    mismatch: Scalar,
    confidence: Scalar,
) -> Array:
    # Weights that sum to 1 keep squared strain out of the sums.
    weights = noise_weights(network)
    aa, bb, ab = jnp.tensordot(jnp.array(weights), jnp.array(products), 1)[..., None, None]
    cosi, shares = np.polynomial.legendre.leggauss(_INCLINATIONS)
    cosi, shares = (cosi[None, :, None] + 1) / 2, shares[None, :, None] / 2
    turn = TAU * (np.arange(_POLARISATIONS)[None, None] + 0.5) / _POLARISATIONS  # 4 psi
    plus = (aa + bb) / 2 + (aa - bb) / 2 * np.cos(turn) + ab * np.sin(turn)
    snr = jnp.sqrt(plus * (1 + cosi**2) ** 2 / 4 + (aa + bb - plus) * cosi**2)

    def surplus(log_scale: Array) -> Array:
        position = jnp.minimum(jnp.exp(log_scale) * snr / step, _TABLE - 1)
        index = jnp.minimum(lax.stop_gradient(position).astype(int), _TABLE - 2)
        chance = missed[index] + (position - index) * (missed[index + 1] - missed[index])
        return jnp.mean(jnp.sum(shares * chance, axis=1)) - (1 - confidence)

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        weak = lax.stop_gradient(surplus(middle)) > 0
        return jnp.where(weak, middle, bounds[0]), jnp.where(weak, bounds[1], middle)

    log_scale = lax.fori_loop(0, 24, halve, (jnp.array(-20.0), jnp.array(20.0)))[0]
    # Newton's step finishes the root, and carries its derivative.
    value, slope = jax.jvp(surplus, (log_scale,), (jnp.ones(()),))
    h0 = jnp.exp(log_scale - value / slope) * network[0].noise_asd * jnp.sqrt(weights[0] / (1 - mismatch))
    return nan_unless((mismatch >= 0) & (mismatch < 1) & (1 - confidence < missed[0]) & (confidence < 1), h0)


@jax.jit
def _beam_products(obs: Observation) -> Float[Array, "3 directions"]:
    """The integrals over the data of F+^2, Fx^2 and F+ Fx at psi = 0, for directions all over the sky."""
    place = np.arange(_DIRECTIONS) + 0.5
    sky = Source(1.0, np.arccos(1 - 2 * place / _DIRECTIONS), TAU * (place * (math.sqrt(5) - 1) / 2 % 1))

    def kernel(obs: Observation, _: None) -> Array:
        def partial_sum(t: Array, weights: Array) -> Array:
            state = obs.earth.state(t)
            a, b = jax.vmap(lambda source: beam(source, obs, state))(sky)
            return jnp.stack([a * a, b * b, a * b]) @ weights

        return Quadrature.over(obs.intervals, _SPIN_HARMONICS * obs.earth.f_rot).sum(partial_sum, _BLOCK)

    return reversible(kernel)(obs, None)
