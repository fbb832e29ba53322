"""A bound on what a bank loses of 2F from one direction, for every polarisation and a range of frequencies.

The share that one template loses at one frequency is linear on the Poincare sphere. The best template
loses no more than any weighted mean of several, and a linear function's maximum on the sphere is known. So
any weights give a bound. The best weights solve a game between them and p; an inexact solution only loosens
the bound. Where four templates or more share the polarisations, no one mean is close, and the sphere is taken
cap by cap.

Lengths here are sines of angles between signals: the root of the share that is lost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.banks.overlaps.poincare import linear_form, polarised, share_forms
from jaxcgw.banks.overlaps.sampled import MOST_OFFSET, OverlapTerms
from jaxcgw.geometry.antenna import Symmetric, eigenvalues, plane_at, turning_at
from jaxcgw.matching.overlap import at_nodes, climb, overlaps
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.loops import total
from jaxcgw.support.backend import once
from jaxcgw.support.types import AnyArray

_MOVES = 48
_WEIGHT_RATE, _POLARISATION_RATE = 1.5, 0.7
"""The game's step sizes, for losses in units of the nearest template's. They were tuned for its
convergence."""


class Query(NamedTuple):
    """Cells of the sky and of frequency, each with some templates. Frequencies are shares of the highest.

    Attributes:
        direction: The ecliptic unit vector of the cell's centre.
        corners: The corners' units, less the centre's.
        bulge: How far each component of a unit can be from the corners' interpolation.
        angle: No direction in the cell is more radians than this from the centre.
        apart: The centre's unit less each template's.
        planes: The templates' orthonormal tensors.
        handicap: A loss to count against each template in choosing weights. From 1, it gets no weight.
        cap: The axis and the least height of the part of the Poincare sphere that is bounded. -1 gives it
            all.
    """

    direction: Float[AnyArray, "3 cells"]
    corners: Float[AnyArray, "3 4 cells"]
    bulge: Float[AnyArray, "3 cells"]
    angle: Float[AnyArray, " cells"]
    low: Float[AnyArray, " cells"]
    high: Float[AnyArray, " cells"]
    apart: Float[AnyArray, "3 templates cells"]
    planes: Float[AnyArray, "2 5 templates cells"]
    handicap: Float[AnyArray, "templates cells"]
    cap: Float[AnyArray, "4 cells"]


class Answer(NamedTuple):
    """Bounds for each cell, of the sums over the nodes.

    Attributes:
        top: On the loss at the centre, at the cell's highest frequency.
        slack: About how far `top` is above the loss of a polarisation that the game found.
        band: On that at any of its frequencies.
        phase: On what the phase adds, anywhere else in the cell.
        beam: On what the antenna pattern adds.
        weights: Those of the templates.
    """

    top: Float[AnyArray, " cells"]
    slack: Float[AnyArray, " cells"]
    band: Float[AnyArray, " cells"]
    phase: Float[AnyArray, " cells"]
    beam: Float[AnyArray, " cells"]
    weights: Float[AnyArray, "templates cells"]


@jax.jit
def bound_cells(terms: OverlapTerms, query: Query) -> Answer:
    """Bound the loss over each cell."""
    terms, query = jax.tree.map(jnp.asarray, (terms, query))
    ours = [at_nodes(terms.tensor, one) for one in plane_at(query.direction, terms.gram)]
    products = [at_nodes(terms.tensor, theirs) * one[:, None] for theirs in query.planes for one in ours]
    powers = jnp.stack([terms.weights, terms.weights * terms.clock, terms.weights * terms.clock**2])
    cycles = at_nodes(terms.phase / TAU, query.apart * query.high[None, None])

    # The weights may be anything, so they are chosen in single precision.
    rough = jax.tree.map(lambda part: part.astype(jnp.float32), (cycles, [], products, powers))
    weights, offsets, slack = _play(
        share_forms(overlaps(*rough)),
        *(one.astype(jnp.float32) for one in query[-2:]),
    )
    weights = weights.astype(float) / weights.astype(float).sum(axis=0)[None]
    # Part of an offset answers the antenna pattern, and does not vanish with the frequency. So across the
    # band it shrinks only by the band's width, as a share of the highest frequency of all.
    detuning = at_nodes(terms.clock[None] / TAU, offsets[None])
    cycles, fall = once((cycles - detuning, cycles - detuning * query.high[None, None]))

    def loss(scale: Array) -> Array:
        moments = overlaps(cycles - fall * (1 - scale)[None, None], [], products, powers[:1])
        share = total((linear_form(total(total(polarised(moments)[0] ** 2))) * weights[None]).swapaxes(0, 1))
        return jnp.sqrt(jnp.maximum(1 - share[0] + _highest(-share[1:], query.cap), 0))

    ratio = query.low / query.high
    top, bottom = lax.map(loss, jnp.stack([jnp.ones_like(ratio), ratio]))
    # The weighted residual is a seminorm of the signal, so it is convex along the chord between the two ends.
    # The signal leaves that chord by at most s (1 - s) / 2 times its second derivative, the squared phase.
    squares = [ours[0] * ours[0], ours[0] * ours[1], ours[1] * ours[1]]
    fourth = total(((TAU * fall) ** 4 * weights[None]).swapaxes(0, 1))
    sag = (1 - ratio) ** 2 / 2 * _norm(tuple(terms.weights @ (fourth * one) for one in squares))
    s = jnp.clip(0.5 + (bottom - top) / (2 * sag + 1e-300), 0, 1)
    band = top + s * (bottom - top) + s * (1 - s) * sag
    beam = turning_at(query.direction, terms.gram).sine(query.angle)
    return Answer(top, slack, band, _phase_across(terms, query, squares), beam, weights)


def _norm(square: Symmetric) -> Array:
    return jnp.sqrt(abs(eigenvalues(square)[1]))


def _phase_across(terms: OverlapTerms, query: Query, squares: list[Array]) -> Array:
    """How far from the centre's plane its signals are taken by the phase of any other direction of the cell.

    With a phase x, that is at most the part of x h outside the plane, plus the norm of x^2 h / 2. The first
    is a seminorm of the change in the unit, so it is greatest at a corner, but for the bulge.
    """
    steps = query.corners * query.high[None, None]
    x, bulge = at_nodes(terms.phase, steps), query.bulge * query.high[None]
    (aa, ab, bb), second = (
        [jnp.tensordot(terms.weights, f * one[:, None], 1) for one in squares] for f in (x, x * x)
    )
    outside = second[0] - aa * aa - ab * ab, second[1] - ab * (aa + bb), second[2] - ab * ab - bb * bb
    bulging = total(bulge * jnp.sqrt((terms.phase**2 * terms.weights[None]) @ (squares[0] + squares[2])))
    whole, first = (_norm((form[0], form[1], form[2])).max(axis=0) + bulging for form in (second, outside))
    greatest = abs(x).max(axis=(0, 1)) + abs(terms.phase).max(axis=1) @ bulge
    return jnp.minimum(whole, first + greatest * whole / 2)


def _play(
    forms: list[Float[Array, "4 templates cells"]],
    handicap: Float[AnyArray, "templates cells"],
    cap: Float[AnyArray, "4 cells"],
) -> tuple[Float[Array, "templates cells"], Float[Array, "templates cells"], Float[Array, " cells"]]:
    """The templates' weights and offsets, and the slack, by optimistic mirror descent in the cap's hull."""
    barred = (handicap >= 1) & (handicap > handicap.min(axis=0)[None])
    scale = jnp.maximum((1 - forms[0][0] + handicap).min(axis=0), 1e-6)

    def respond(p: Array, logits: Array) -> tuple[Array, Array, Array, Array]:
        """The weights, the offsets and the losses at p, and the weighted loss as a linear form."""
        series = tuple(form[0] + total(form[1:] * p[:, None]) for form in forms)
        share, offsets = once(climb(series, MOST_OFFSET))
        weights = jnp.where(
            barred, 0, jnp.exp(logits - jnp.where(barred, -jnp.inf, logits).max(axis=0)[None])
        )
        weights = weights / total(weights)[None]
        form = forms[0] + offsets[None] * (forms[1] + offsets[None] * forms[2])
        mean = total((form * weights[None]).swapaxes(0, 1)).at[0].add(-total(weights * handicap))
        return weights, offsets, (1 - share + handicap) / scale[None], -mean / scale[None]

    def move(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        p, logits, last_losses, last_slope, least, *best = state
        weights, offsets, losses, form = respond(p, logits)
        value = form[0] + _highest(form[1:], cap)
        best = [
            jnp.where((value < least)[None], new, old)
            for new, old in zip((weights, offsets), best, strict=True)
        ]
        p = _within(p + _POLARISATION_RATE * (2 * form[1:] - last_slope), cap)
        logits = logits - _WEIGHT_RATE * (2 * losses - last_losses)
        return p, logits, losses, form[1:], jnp.minimum(least, value), *best

    zero, nothing = jnp.zeros_like(handicap), jnp.zeros((3, len(scale)), np.float32)
    start = (
        cap[:3] * jnp.maximum(cap[3:], 0),
        zero,
        zero,
        nothing,
        jnp.full_like(scale, jnp.inf),
        (~barred).astype(np.float32),
        zero,
    )
    p, *_, least, weights, offsets = lax.fori_loop(0, _MOVES, move, start)
    found = respond(p / jnp.sqrt(total(p**2) + 1e-30)[None], zero)[2].min(axis=0)
    bound, found = (jnp.sqrt(jnp.maximum(loss, 0)) for loss in (1 + scale * least, scale * found))
    return weights, offsets, bound - found


def _highest(slope: Float[Array, "3 cells"], cap: Float[AnyArray, "4 cells"]) -> Float[Array, " cells"]:
    """The greatest slope . p on the cap."""
    square, up, height = total(slope**2), total(slope * cap[:3]), cap[3]
    at_rim = up * height + jnp.sqrt(jnp.maximum(square - up**2, 0) * (1 - height**2))
    return jnp.where(up >= height * jnp.sqrt(square), jnp.sqrt(square), at_rim)


def _within(p: Float[Array, "3 cells"], cap: Float[AnyArray, "4 cells"]) -> Float[Array, "3 cells"]:
    """The nearest point of the cap's convex hull."""
    axis, height, up = cap[:3], cap[3], total(p * cap[:3])
    shrink, across = 1 / jnp.maximum(jnp.sqrt(total(p**2)), 1), p - axis * up[None]
    room = jnp.minimum(jnp.sqrt((1 - height**2) / (total(across**2) + 1e-30)), 1)
    return jnp.where(
        (up * shrink >= height)[None], p * shrink[None], axis * height[None] + across * room[None]
    )
