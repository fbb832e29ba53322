"""A bound on the phase that an `Embedding` by the linear phase leaves out, but for the Shapiro delay's shape.

The symbols are those of `geometry.linear_phase`. Between a source and a template, the phase error beyond the
linear one is a sum of products, each of which has one factor that their distance bounds.
"""

import math

import numpy as np

from jaxcgw.geometry.embedding import Embedding
from jaxcgw.numerics.elementary import TAU

_SMALL_DELAYS = 4e-3
"""Seconds: the Einstein delay (1.7 ms) and the Shapiro delay (0.14 ms), less their values at another time."""
_SMALL_DELAYS_RANGE = 3e-4
"""How much those can differ between two directions."""
_DOPPLER = 1.002
"""Bounds the powers of `1 + n . v`, and the aberration's stretching, that the sums below leave out."""


def remainder(embedding: Embedding) -> tuple[float, float]:
    """(a, b) for which the r.m.s. phase that is left out is at most `a d + b` at a distance `d`."""
    motion, orders, sky = embedding.motion, embedding.orders, embedding.sky
    largest = np.append(abs(embedding.centre) + embedding.spread, 0.0)
    turn = embedding.turn
    doppler, lever = (
        float(np.linalg.norm(vector @ turn)) for vector in (motion.velocity, embedding.clock[1])
    )
    swing = float(np.linalg.norm(embedding.clock[1])) * doppler

    inverse = embedding.chart.scale
    shear = (
        0 * embedding.chart.shear if sky is None else embedding.top * embedding.chart.shear / sky.axes[None]
    )
    change = np.zeros(len(largest) - 1)
    change[:orders] = np.linalg.norm(np.column_stack([inverse, inverse @ shear]), axis=1)
    for order in range(orders, len(change)):
        change[order] = (order + 1) * largest[order] * doppler + largest[order + 1] * (lever + swing)

    small, orbit = _SMALL_DELAYS, embedding.base.binary
    if orbit is not None:
        small += 2 * float(orbit.asini * (1 + orbit.ecc))
    eta = np.linalg.norm(motion.track, axis=1).max() + motion.stray + small
    eta_change = np.linalg.norm(motion.track @ turn, axis=1).max() + motion.stray * np.linalg.norm(turn, 2)
    small_change = 0.0 if sky is None else _SMALL_DELAYS_RANGE

    slope = change[0] * _widest(motion.wander[0]) + TAU * (change[0] + largest[0] * doppler) * small
    constant = 0.0
    for order in range(1, len(change)):
        power = TAU * motion.half**order / math.factorial(order)
        second = TAU * eta * (motion.half + eta) ** (order - 1) / math.factorial(order - 1)
        slope += change[order] * (_widest(motion.wander[order]) + power * small + second * eta / 2)
        slope += largest[order] * (_widest(turn.T @ motion.wander[order] @ turn) + second * eta_change)
        constant += largest[order] * (power + second) * small_change
        if order >= orders:
            slope += change[order] * math.sqrt(motion.powers[order, order])
    return float(_DOPPLER * slope), float(_DOPPLER * constant)


def _widest(covariance: np.ndarray) -> float:
    """The greatest standard deviation along any unit vector."""
    return math.sqrt(max(np.linalg.eigvalsh(covariance)[-1], 0.0))
