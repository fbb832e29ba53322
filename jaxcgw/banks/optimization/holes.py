"""Finding holes: the sources at which the least loss over a bank is locally greatest.

A probe is a source that climbs to a hole, and then follows it as the templates move. Each step is one of
Newton's method on a soft minimum over its nearest templates, with the space's borders as constraints.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcgw.banks.optimization.loss import Loss, Points
from jaxcgw.numerics.loops import total
from jaxcgw.support.backend import once
from jaxcgw.support.types import AnyArray

_SOFTNESS = 0.02
"""Losses that differ by less than this, in squared radii, count as equal."""
_BORDER_SLOPE = 8.0
"""A border is this many times sharper than that."""
_LONGEST_STEP, _SETTLED = 0.3, 0.1
"""In radii. A probe whose step is longer than the second is still on its way."""
_DAMPING = 1.5
"""It keeps a step short where the sky's curvature, and not another template, ends the climb."""
_MOST_ENTERING = 0.25
"""The most weight that a template or a border gets in the step in which it begins to count."""
_SAME_PULL = 0.25
"""Holes count as one if their gradients agree to about this."""


class Probes(NamedTuple):
    """Sources, each with its nearest templates.

    Attributes:
        near: Nearest first. Number `i` is image `i % images` of template `i // images`.
        weights: The Lagrange multipliers of those templates, which add up to 1, and then of the borders.
    """

    points: Points
    near: Int[AnyArray, "near probes"]
    weights: Float[AnyArray, "near+borders probes"]


class Holes(NamedTuple):
    """The loss at each probe, and its gradient in the points of some templates.

    Probes that climb have the same `label` if they are in one hole.
    """

    loss: Float[Array, " probes"]
    label: Int[Array, " probes"]
    templates: Int[Array, "near probes"]
    gradient: Float[Array, "coordinates near probes"]


class BankTable(NamedTuple):
    """The templates, with what the host finds out about them once a round.

    Attributes:
        around: The indices of the templates around each.
        margin: What is added to the loss in each.
        lengths: `Loss.lengths_at` them.
        beam: Their `Loss.beam`.
    """

    points: Points
    around: Int[AnyArray, "around templates"]
    margin: Float[AnyArray, " templates"]
    lengths: Points
    beam: Points


def measured(loss: Loss, table: BankTable, probes: Probes) -> tuple[Probes, Holes]:
    """The loss of each probe in its best template. The probes stay where they are."""
    probes, owners, sites = _with_nearest(loss, table, probes)
    best = (loss(probes.points[:, None], sites) + table.margin[owners]).argmin(axis=0)[None]
    owners, sites = jnp.take_along_axis(owners, best, 0), jnp.take_along_axis(sites, best[None], 1)
    values, pull_back = jax.vjp(lambda sites: loss(probes.points[:, None], sites), sites)
    gradient = pull_back(jnp.ones_like(values))[0].astype(jnp.float32)
    return probes, Holes((values + table.margin[owners])[0], owners[0].astype(int), owners, gradient)


def climbed(loss: Loss, table: BankTable, probes: Probes) -> tuple[Probes, Holes]:
    """The probes one step further on, and the holes that they have reached."""
    probes, owners, sites = _with_nearest(loss, table, probes)
    points, count = probes.points[:, None], len(owners)
    values, pull_back = jax.vjp(loss, jnp.repeat(points, count, axis=1), sites)
    uphill, gradient = (part.astype(jnp.float32) for part in pull_back(jnp.ones_like(values)))

    scales = once(loss.scales(probes.points, table.lengths[:, owners[0]]))
    normals = jnp.broadcast_to(
        loss.borders.T[:-1, :, None], (len(points), len(loss.borders), points.shape[2])
    )
    slopes = jnp.concatenate([uphill, normals], axis=1)
    slopes = loss.tangent(points, scales[:, None], slopes / scales[:, None]).astype(jnp.float32)
    values, slopes = _with_borders(loss, probes.points, values + table.margin[owners], slopes)

    step, weights, depth = _newton_step(once(values), once(slopes), jnp.asarray(probes.weights), count)
    label = _label(owners, gradient * weights[None, :count] / scales[: loss.free, None].astype(jnp.float32))
    holes = Holes(depth, label, owners, gradient * weights[None, :count])
    return Probes(loss.moved(probes.points, scales, step.astype(float)), probes.near, weights), holes


def _with_nearest(loss: Loss, table: BankTable, probes: Probes) -> tuple[Probes, Array, Array]:
    """The probes with their nearest templates found afresh, and those templates' indices and points."""
    images, count = loss.images(), len(probes.near)
    copies = images.shape[1]
    around = table.around[:, probes.near[0] // copies]
    sites = table.points[:, around][:, :, None] + images[:, None, :, None]
    squares = loss.separation(probes.points[:, None, None], sites)
    # Padding, in a bank with too few templates, is infinitely far away.
    beams = (loss.beam(probes.points)[:, None] - table.beam[:, around]).astype(jnp.float32)
    squares = (squares + total([table.margin[around], *beams**2])[:, None]).reshape(-1, around.shape[1])
    rank = _least(squares, count)
    owners, image = jnp.take_along_axis(around, rank // copies, 0), rank % copies
    near = owners * copies + image
    kept = total(
        (near == one[None]) * weight[None] for one, weight in zip(probes.near, probes.weights, strict=False)
    )
    probes = Probes(probes.points, near, jnp.concatenate([kept, probes.weights[count:]]))
    return probes, owners, table.points[:, owners] + images[:, image]


def _label(owners: Int[Array, "near probes"], pulls: Float[Array, "coordinates near probes"]) -> Array:
    """A hash of which way each hole pulls on which templates."""
    factors = np.random.default_rng(0).integers(2**62, size=len(pulls) + 1) | 1
    ways = total(
        factor * jnp.rint(pull / _SAME_PULL).astype(int) for factor, pull in zip(factors, pulls, strict=False)
    )
    scrambled = (owners.astype(int) + 1) * factors[-1]
    return total(ways * (scrambled ^ scrambled >> 31))


def _least(squares: Float[Array, "rows probes"], count: int) -> Int[Array, "count probes"]:
    """The rows of each column's least values. It is several times quicker than `lax.top_k` on a CPU."""
    # The bits of a positive float sort as it does, and its last few can hold its row.
    mask = 2 ** math.ceil(math.log2(len(squares))) - 1
    keys = (
        lax.bitcast_convert_type(squares, jnp.int32) & ~mask
        | np.arange(len(squares), dtype=np.int32)[:, None]
    )

    def inserted(least: Array, key: Array) -> tuple[Array, None]:
        return jnp.minimum(least, jnp.concatenate([key[None], jnp.maximum(least[:-1], key[None])])), None

    return (
        lax.scan(inserted, jnp.full((count, keys.shape[1]), np.iinfo(np.int32).max, np.int32), keys)[0] & mask
    )


def _with_borders(loss: Loss, points: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """The losses followed by how far each probe is inside each border, with the slopes of both."""
    count = len(values)
    if not len(loss.borders):
        return values, slopes
    sharpening = _BORDER_SLOPE / jnp.sqrt(total(slopes[:, count:] ** 2) + 1e-30)
    inside = (loss.borders[:, :-1] @ points - loss.borders[:, -1:]).astype(jnp.float32) * sharpening
    last_two = np.arange(len(inside))[:, None] >= len(inside) - 2
    idle = loss.either & last_two & (inside < inside[-2:].max(axis=0, keepdims=True))
    values = jnp.concatenate([values, jnp.where(idle, _BORDER_SLOPE, jnp.minimum(inside, _BORDER_SLOPE))])
    return values, jnp.concatenate([slopes[:, :count], slopes[:, count:] * sharpening[None]], axis=1)


def _newton_step(values: Array, slopes: Array, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """A step up the least of the first `count` values, on which the others stay positive.

    The weights are unknowns of their own, as in a primal-dual method. So one step keeps up with templates
    that have moved by much more than the softness.

    Returns:
        The step, the new weights, and the loss in the hole.
    """
    is_loss = np.arange(len(values))[:, None] < count

    def normalised(weights: Array) -> Array:
        return weights / jnp.where(is_loss, total(weights[:count])[None], 1)

    def centred(terms: Array) -> Array:
        return once(terms - is_loss * total(weights[:count] * terms[:count])[None])

    nearest, scaled = values[:count].min(axis=0), values / _SOFTNESS
    weights = normalised(weights + 1e-4 * (is_loss & (values == nearest[None])) + 1e-12)
    entering = jnp.exp(jnp.clip(jnp.log(weights) - centred(scaled + jnp.log(weights)), -20, 0))
    weights = normalised(jnp.maximum(weights, jnp.minimum(entering, _MOST_ENTERING)))
    # At the soft minimum's own weights this residual is zero.
    residual, relative = centred(scaled + jnp.log(weights)), jax.vmap(centred)(slopes)

    weighted = relative * weights[None]
    hessian = total(
        a[:, None] * b[None] for a, b in zip(weighted.swapaxes(0, 1), relative.swapaxes(0, 1), strict=True)
    )
    hessian = hessian / _SOFTNESS + _DAMPING * np.eye(len(slopes), dtype=np.float32)[..., None]
    step = _solve(hessian, total((slopes * weights[None] - weighted * residual[None]).swapaxes(0, 1)))

    # The step ends where it meets another template or a border.
    closing, length = once(-total(relative * step[:, None]) / _SOFTNESS), jnp.sqrt(total(step**2))
    passing = (closing / (jnp.maximum(centred(scaled), 0) + 1.5)).max(axis=0)
    share = 1 / jnp.maximum(jnp.maximum(passing, length / _LONGEST_STEP), 1)
    step, weights = (
        step * share[None],
        normalised(weights * jnp.maximum(1 + share[None] * (closing - residual), 0)),
    )

    after = once(values + total(slopes * step[:, None]))
    # In a hole this is the weighted mean of the losses. On the way there, that mean would overstate it.
    entropy = -total(weights[:count] * jnp.log(weights[:count] + 1e-12))
    soft = entropy - jax.nn.logsumexp(-after[:count] / _SOFTNESS, axis=0)
    depth = total([_SOFTNESS * soft, *(weights * after)[count:]])
    # A long step may have passed templates that are not among the nearest, so its gain is not yet counted.
    settled = share * length < _SETTLED
    outside = jnp.where(settled[None], after, values)[count:].min(axis=0, initial=0) < -3 * _SOFTNESS
    return step, weights, jnp.where(outside, 0, jnp.where(settled, depth, nearest))


def _solve(matrix: Float[Array, "n n probes"], right: Float[Array, "n probes"]) -> Float[Array, "n probes"]:
    """Gauss-Jordan elimination of positive definite systems, which vectorises across the probes."""
    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    for index in range(len(right)):
        row = table[index, 1:] / table[index, :1]
        is_pivot = (np.arange(len(right)) == index)[:, None, None]
        table = once(jnp.where(is_pivot, row[None], table[:, 1:] - table[:, :1] * row[None]))
    return table[:, 0]
