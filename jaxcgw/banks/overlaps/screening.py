"""Which of a source's neighbours, at which frequency, are worth an exact fitting factor. It is in float32."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcgw.banks.overlaps.exact import Overlap
from jaxcgw.geometry.antenna import ANTENNA_HARMONICS
from jaxcgw.geometry.nodes import Nodes, over_data
from jaxcgw.matching.overlap import at_nodes, climb, overlaps
from jaxcgw.numerics.elementary import TAU, cos_sin
from jaxcgw.numerics.loops import total

BIN = TAU / math.sqrt(12)
"""The r.m.s. phase, in radians, of a frequency offset of one over the span of data without gaps."""

_WINDOW = np.arange(-2, 3) * BIN / 4
"""Trial offsets about each line, close enough for a parabola to give the peak's power to about 1e-3."""
_LINES = {"frequency": 2, "fstat": ANTENNA_HARMONICS}
"""Multiples of Earth's spin frequency to try on either side. A daily phase error moves power to the first
two, and the antenna patterns of two directions can beat at up to the fourth."""


def screen(
    overlap: Overlap,
    cycles: Callable[[int, Nodes], Float[Array, "nodes neighbours sources"]],
    bandwidth: Array,
    hopeful: Bool[Array, "neighbours sources"],
    signal: Float[Array, "2 5 sources"] | None,
    planes: Float[Array, "2 5 neighbours sources"] | None,
    finalists: int,
) -> tuple[Int[Array, "finalists sources"], Float[Array, "finalists sources"], Float[Array, ""]]:
    """Each source's best few peaks: their neighbours, their offsets in hertz, and a bandwidth for them.

    Args:
        overlap: The data, and what is maximised.
        cycles: The phase errors, at some nodes of a numbered detector.
        bandwidth: A bound on the frequencies in their beats.
        hopeful: Which neighbours may be chosen.
        signal: With amplitudes, each source's `signal_tensor`.
        planes: With amplitudes, each neighbour's tensors. They are orthonormal over all the data.
        finalists: How many to return.
    """
    spin, most = overlap.network[0].earth.f_rot / overlap.hertz, _LINES.get(overlap.maximize, 0)
    lines = np.arange(-most, most + 1)
    trials = (jnp.maximum(spin, BIN) * lines)[:, None] + _WINDOW[None] if most else jnp.zeros((1, 1))
    bandwidth += overlap.hertz * trials.max()

    def partial_sum(detector: int, nodes: Nodes) -> tuple[Array, Array]:
        w, clock = nodes.weight, overlap.motion.residual(nodes.track)[1]
        turning = jnp.concatenate(cos_sin(trials.reshape(-1, 1) * clock[None] / TAU))
        tensor, amplitude, patterns = jnp.ones_like(w)[None], [], []
        if signal is not None and planes is not None:
            tensor = nodes.tensor
            amplitude = [at_nodes(tensor.astype(jnp.float32), part[:, None]) for part in signal]
            patterns = [at_nodes(tensor.astype(jnp.float32), part) for part in planes]
        sums = overlaps(cycles(detector, nodes), amplitude, patterns, (turning * w[None]).astype(jnp.float32))
        return sums, (tensor * w[None]) @ tensor.T

    def of_segment(sums: tuple[Array, Array]) -> Array:
        cos, sin = jnp.split(
            sums[0] if overlap.coherence_time is None else overlap.whitened(*sums[:1], planes, sums[1]), 2
        )
        real, imaginary = cos[:, :, 0] + sin[:, :, 1], cos[:, :, 1] - sin[:, :, 0]
        return real[:, 0] if overlap.maximize == "none" else total((real**2 + imaginary**2).swapaxes(0, 1))

    power = over_data(
        overlap.network,
        bandwidth,
        partial_sum,
        of_segment,
        overlap.coherence_time,
        antenna=planes is not None,
        block=48,
    )
    score, offset = _peaks(jnp.reshape(power, (*trials.shape, *hopeful.shape)), trials)
    score, offset = (
        part.reshape(-1, hopeful.shape[1]) for part in (jnp.where(hopeful[None], score, -2), offset)
    )
    score, best = (part.T for part in lax.top_k(score.T.astype(jnp.float32), min(finalists, len(score))))
    # Where too few are hopeful, the best stands in for the rest.
    best = jnp.where(score > -2, best, best[:1])
    return best % len(hopeful), overlap.hertz * jnp.take_along_axis(offset, best, axis=0), bandwidth


def _peaks(
    power: Float[Array, "lines window *batch"], trials: Float[Array, "lines window"]
) -> tuple[Float[Array, "lines *batch"], Float[Array, "lines *batch"]]:
    """The greatest power in each window and its offset, by a parabola through the best three trials."""
    if trials.size == 1:
        return power[:, 0], jnp.zeros(power[:, 0].shape)
    three, place = (power[:, 0], power[:, 1], power[:, 2]), jnp.ones(power[:, 0].shape, power.dtype)
    for k in range(2, len(_WINDOW) - 1):
        higher = power[:, k] > three[1]
        three = tuple(jnp.where(higher, power[:, k + j - 1], old) for j, old in enumerate(three))
        place = jnp.where(higher, k, place)
    below, middle, above = three
    top, step = climb((middle, (above - below) / 2, (above + below) / 2 - middle), 1.0)
    return top, trials[:, :1, None] + (place + step) * (_WINDOW[1] - _WINDOW[0])
