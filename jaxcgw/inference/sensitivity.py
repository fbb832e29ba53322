"""The amplitude at which a search detects a given share of isotropic signals."""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import chdtri, chndtr

from jaxcgw.data.prepared import Data, Prepared
from jaxcgw.data.selection import in_segments
from jaxcgw.geometry.nodes import MAX_SEGMENTS
from jaxcgw.inference.exposure import Exposure, network_or_data
from jaxcgw.model.observation import Network, Observation
from jaxcgw.model.segment_list import SegmentList, network_in
from jaxcgw.model.source import Source, single
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.numerics.roots import falling_root
from jaxcgw.support.checks import concrete_tree, fraction, number, positive, real, require_x64
from jaxcgw.support.types import Scalar

_TABLE = 4096
_SURE = 9.0
"""Standard deviations of 2F above the threshold, at which a signal is missed under once in 1e15 times."""
_SLIVER = 1e-3
"""Seconds. Less data than this in a segment come from rounding."""


def sensitivity(
    obs: Network | Data,
    *,
    false_alarm: float,
    mismatch: Scalar = 0,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    confidence: Scalar = 0.9,
    source: Source | None = None,
) -> Float[Array, ""]:
    """The `h0` at which 2F passes its threshold for a share `confidence` of signals.

    The signals are isotropic in direction and orientation, and the noise is Gaussian. The chance that each
    passes is exact, from the noncentral chi-squared distribution. The sensitivity depth is `noise_asd / h0`.

    `jit`, `vmap` and derivatives apply to `mismatch`, `confidence` and each observation's `noise_asd`.

    Args:
        obs: An observation, or a tuple of them. Each one's `noise_asd` is its noise, per root hertz. Or
            data, as in `fstat`, with their own gaps and noise.
        false_alarm: The chance that noise alone passes the threshold at one template. For a whole search,
            divide its false-alarm probability by its number of independent templates.
        mismatch: The share of its squared SNR that every signal loses. For a bank, give the mean and not
            the worst.
        coherence_time: Makes the statistic a sum over segments of this many seconds, as in `fstat`.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.
        confidence: The share of signals that are detected.
        source: Gives every signal its direction. Nothing else of it counts.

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
    if isinstance(data := network_or_data(obs), Prepared):
        data, length = in_segments(data, coherence_time, segments)
        count = data._network.segments(length).count
    else:
        data = network_in(data, coherence_time, segments)[0]
        count = (
            _count_segments(data, coherence_time) if (listed := data[0]._coherent) is None else len(listed)
        )
    false_alarm = fraction("false_alarm", number("false_alarm", false_alarm))
    mismatch = real("mismatch", mismatch, "at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
    confidence = fraction("confidence", confidence)
    if np.ndim(mismatch) or np.ndim(confidence):
        raise ValueError("mismatch and confidence must be single numbers; map over several with jax.vmap")
    real("confidence less false_alarm", confidence - false_alarm, "positive", lambda x: x > 0)
    step, missed = _miss_table(false_alarm, 4 * count)
    return _amplitude(Exposure.of(data, source and single(source)), step, missed, mismatch, confidence)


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
def _amplitude(exposure: Exposure, step: float, missed: Array, mismatch: Scalar, confidence: Scalar) -> Array:
    snr, shares = exposure.snrs()

    def surplus(log_scale: Array) -> Array:
        position = jnp.minimum(jnp.exp(log_scale) * snr / step, _TABLE - 1)
        index = jnp.minimum(lax.stop_gradient(position).astype(int), _TABLE - 2)
        chance = missed[index] + (position - index) * (missed[index + 1] - missed[index])
        return jnp.sum(shares * chance) - (1 - confidence)

    h0 = jnp.exp(falling_root(surplus, -20.0, 20.0)) * exposure.unit / jnp.sqrt(1 - mismatch)
    return nan_unless((mismatch >= 0) & (mismatch < 1) & (1 - confidence < missed[0]) & (confidence < 1), h0)
