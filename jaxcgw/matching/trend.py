"""The straight line that best fits a beat's phase. Its slope is the best frequency of a near template."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.matching.beat import Beat
from jaxcgw.model.band import binary_spread
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.support.backend import once
from jaxcgw.support.types import Real, Scalar

_DIFFERENCE = 1 / 64
"""Rates are differences over this share of a node's weight. No Gauss node is within 1/3 of it of an end."""
_LEAST_WEIGHT = 1e-100
"""Gives two signals that are never on together a trend."""


class Window(NamedTuple):
    """A modulated beat lasts `span` seconds. Its steps and slopes spread a line by `lobe` hertz."""

    span: Float[Array, ""]
    lobe: Float[Array, ""]


class Trend(NamedTuple):
    """The line that best fits a beat's phase against the template's clock, for each template.

    Attributes:
        slope: In hertz.
        scatter: The rms of the phase about the line, in radians.
        spread: The rms of the frequency about the slope, in hertz.
        middle: The mean of the clock.
        level: The mean of the phase, in cycles.
        window: None unless the beat is modulated.
    """

    slope: Real
    scatter: Real
    spread: Real
    middle: Real = 0.0
    level: Real = 0.0
    window: Window | None = None


class _Sums(NamedTuple):
    """`moments` are measured from `tangent`: the clock, phase and rate at the first node."""

    tangent: Float[Array, "3 *templates"]
    moments: Float[Array, "moments *templates"]
    first: Float[Array, ""]
    last: Float[Array, ""]


def trend_weight(beat: Beat, t: Float[Array, " nodes"]) -> Real:
    """The weight that the fit gives to each time, besides the detector's own."""
    return jnp.abs(beat.envelope(t)) + _LEAST_WEIGHT if beat.modulated else 1.0


def fit_trend(beats: Sequence[Beat], weights: Sequence[Scalar], block: int = 16) -> Trend:
    """The trend of one beat in each detector, given each one's weight per second of data.

    Modulated beats need a single template.
    """
    shape, modulated = jnp.shape(beats[0].other.n[0]), beats[0].modulated
    sums = _Sums(
        jnp.zeros((3, *shape)), jnp.zeros((8 + modulated, *shape)), *jnp.array([math.inf, -math.inf])
    )
    for index, (beat, weight) in enumerate(zip(beats, weights, strict=True)):
        rule = Quadrature.over(beat.intervals, _bandwidth(beat), sharp=True)
        add = partial(_add, beat, rule, weight, block // 2, index == 0)
        sums = lax.fori_loop(0, lax.div(rule.count + (block // 2 - 1), block // 2), add, sums)
    _, x, y, xx, xy, yy, rate, rates, *variation = sums.moments / sums.moments[:1]
    clock, phase, slope = sums.tangent
    tilt = (xy - x * y) / (xx - x * x)
    scatter = TAU * jnp.sqrt(jnp.maximum(yy - y * y - tilt * (xy - x * y), 0))
    spread = jnp.sqrt(jnp.maximum(rates + tilt * (tilt - 2 * rate), 0))
    window = Window(sums.last - sums.first, variation[0] / math.pi) if modulated else None
    return Trend(
        slope + tilt, *lax.stop_gradient((scatter, spread, clock + x, phase + y + slope * x, window))
    )


def _bandwidth(beat: Beat) -> Scalar:
    """Of the phase's square, taken as a function of time."""
    obs, orbits = beat.wave.obs, [one.binary for one in (beat.wave, beat.other) if one.binary]
    bandwidth = 2 * obs.earth.f_rot + 2 / obs.duration + sum(binary_spread(one, 0.0) for one in orbits)
    if not beat.modulated:
        return bandwidth
    low, high = beat.band()
    return bandwidth + (high - low) / 2


def _add(
    beat: Beat, rule: Quadrature, weight: Scalar, nodes: int, leads: bool, index: Array, sums: _Sums
) -> _Sums:
    """Add one block of nodes. Each is taken twice: a difference compiles faster than a derivative."""
    twice = np.arange(2 * nodes)
    t, w = rule.nodes(index * nodes + twice % nodes)
    t = once(t + w * (_DIFFERENCE * (twice >= nodes)))
    x, y = jax.vmap(beat.sample)(t) if sums.tangent.ndim > 1 else beat.sample(t)
    step = x[nodes:] - x[:nodes]
    step = jnp.where(step > 0, step, math.inf)
    x, y, rate = x[:nodes], y[:nodes] + beat.turns, lax.stop_gradient((y[nodes:] - y[:nodes]) / step)
    # Taking out a tangent first leaves little to cancel.
    tangent = sums.tangent
    if leads:
        tangent = jnp.where(index == 0, lax.stop_gradient(jnp.stack([x[0], y[0], rate[0]])), tangent)
    x = x - tangent[:1]
    y, rate = y - tangent[1:2] - tangent[2:] * x, rate - tangent[2:]
    terms, w = [jnp.ones_like(x), x, y, x * x, x * y, y * y, rate, rate * rate], weight * w[:nodes]

    first, last = sums.first, sums.last
    if beat.modulated:
        size = jnp.broadcast_to(trend_weight(beat, t), t.shape)
        row = jnp.searchsorted(rule.intervals[:, 1], t[:nodes])
        begin, end = jnp.take(rule.intervals, row, axis=0, mode="clip").T
        # By parts, a row adds at most its total variation over 2 pi f to the transform at f. Each of its ends
        # is at most its mean plus its variation within.
        slope = jnp.abs(size[nodes:] - size[:nodes]) / (step * size[:nodes])
        terms.append(lax.stop_gradient(2 * slope + 2 / jnp.where(end > begin, end - begin, math.inf)))
        on, since = (w > 0) & (size[:nodes] > _LEAST_WEIGHT), 0.0 if beat.since is None else beat.since
        first = jnp.minimum(first, jnp.min(begin + since, where=on, initial=math.inf))
        last = jnp.maximum(last, jnp.max(end + since, where=on, initial=-math.inf))
        w = w * size[:nodes]
    added = jnp.sum(w.reshape(-1, *[1] * tangent.ndim) * jnp.stack(terms, axis=1), axis=0)
    return _Sums(tangent, sums.moments + added, first, last)
