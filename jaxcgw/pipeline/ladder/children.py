"""The loudest child of each of a batch of templates.

A template's data are demodulated once, into spans that are short beside a segment. Its children differ from
it so little that they only turn the phase of each span. Those in frequency and spin-down turn every
template's spans alike, so they are one matrix product. Those in sky or orbit need their own sines.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import compress, product
from operator import add, and_, itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxcgw.banks.starts.a_star import AStar
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.detection.lookup import Injected, projections, sums_between
from jaxcgw.detection.scan import Scanner
from jaxcgw.geometry.box import Box, triad
from jaxcgw.geometry.chart import Chart
from jaxcgw.model.observation import Place
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import cos_sin, fractional
from jaxcgw.numerics.loops import total
from jaxcgw.numerics.sharding import share_out
from jaxcgw.support.backend import jit, once, unfused, within_cache
from jaxcgw.support.types import AnyArray

SPANS_AT_ONCE, DIRECTIONS_AT_ONCE = 8, 7
LANES = 896
"""Templates times directions that are turned at once: so many stay in a CPU's cache."""

_MOST_CHILDREN = 64
"""In one lattice, whose last shell is thinned to fit."""
_KEYS = 512
"""A power of two above the number of children that are compared at once."""

_Children = Float[Array, "dimensions directions templates"]
_Cycles = Callable[[Callable[[AnyArray], Array]], Float[Array, "spans directions templates"]]
"""What children add to their parents' phases, in the spans that a function takes from a table of them all."""


@cache
def shells(
    dimensions: int, radius: float, most: int = _MOST_CHILDREN
) -> Float[np.ndarray, "children dimensions"]:
    """The points of A_n* within a radius, nearest first. Neighbours are one apart."""
    if not dimensions:
        return np.zeros((1, 0))
    generator = AStar.covering(dimensions, 1.0).generator
    reach = math.ceil(radius) + (dimensions < 5)
    points = np.array(list(product(range(-reach, reach + 1), repeat=dimensions))) @ generator.T
    lengths = np.linalg.norm(points, axis=1) / generator[0, 0]
    # Rounding and a shuffle make a thinned shell even, and the same on every machine.
    order = np.random.default_rng(0).permutation(len(points))
    order = order[np.argsort(lengths[order].round(6), kind="stable")]
    return points[order[lengths[order] < radius + 1e-6][:most]] / generator[0, 0]


class Spans(NamedTuple):
    """Short stretches of the data, with `SPANS_AT_ONCE` or more of padding.

    Attributes:
        runs: As from `Scanner.runs`.
        used: How many are not padding.
        time: The mean time of each, since the templates' reference time.
        middle: The same, in the data's own `t`.
        position: The detectors' mean position, on the axes of the box.
    """

    runs: Int[AnyArray, "spans streams 2"]
    used: np.int32
    time: Float[AnyArray, " spans"]
    middle: Float[AnyArray, " spans"]
    position: Float[AnyArray, "spans 3"]


class Brood(NamedTuple):
    """The children that one step tries, and the segments in which it judges them.

    Attributes:
        chart: In the frequency, the spin-downs and the direction.
        spins: The children's steps in the first two.
        across: Their steps across the sky, in the chart's units. If the sky is fixed, they are steps from a
            point of the box, or have no length. The first `groups` are tried.
        margin: How far past the box a child may lie.
        segment: That of each span.
        edges: The first span of each of the `segments`.
        weight: That of each segment.
        transition: That of the line-robust statistic.
    """

    chart: Chart
    spins: Float[AnyArray, "children orders"]
    across: Float[AnyArray, "groups directions axes"]
    groups: np.int32
    margin: Float[AnyArray, " dimensions"]
    segment: Int[AnyArray, " spans"]
    edges: Int[AnyArray, " spans"]
    segments: np.int32
    weight: Float[AnyArray, " spans"]
    transition: float


class Family(NamedTuple):
    """What every step of a ladder shares."""

    scanner: Scanner
    box: Box
    spans: Spans


@jit(3, 4, serial=True)
def loudest_children(
    family: Family,
    brood: Brood,
    work: tuple[Float[AnyArray, "devices templates dimensions"], Injected | None],
    owners: tuple[int, ...] | None,
    mesh: Mesh | None,
) -> tuple[Float[Array, "devices templates dimensions"], Float[Array, "devices templates"]]:
    """Each point's loudest child, and how many standard deviations its 2F lies above the mean of noise.

    `work` is the points, and any signal that is added to each one's data.
    With `owners`, which numbers each stream's detector, what a line would explain is first taken off.
    """

    def local(common: tuple[Family, Brood], work: tuple) -> tuple[Array, Array]:
        points, injected = jax.tree.map(itemgetter(0), work)
        return jax.tree.map(itemgetter(None), _loudest(*common, points, injected, owners))

    return share_out(local, (family, brood), work, mesh)


def _loudest(
    family: Family, brood: Brood, points: Array, injected: Injected | None, owners: tuple[int, ...] | None
) -> tuple[Array, Array]:
    (_, box, spans), (count, orders) = family, brood.spins.shape
    exponents = np.arange(1, orders + 1)
    powers = spans.time[:, None] ** exponents[None] / np.cumprod(exponents)[None]
    cos, sin = (part.astype(np.float32) for part in cos_sin(brood.spins @ powers.T))
    turns = jnp.concatenate([jnp.stack([cos, sin], axis=2), jnp.stack([-sin, cos], axis=2)])
    steps = jnp.pad(brood.spins, ((0, 0), (0, points.shape[1] - orders)))
    sums, group = _demodulated(family, points, injected, owners is not None), brood.across.shape[1]
    size = min(within_cache(LANES // group), len(points))

    def of_some(first: Array) -> tuple[Array, Array]:
        some = lax.dynamic_slice_in_dim(points, first, size)
        blends, mean, deviation = _normalised(
            lax.dynamic_slice_in_dim(sums, first, size, axis=3), brood, owners
        )
        low, high = (
            jnp.minimum((box.low - brood.margin)[None], some).T,
            jnp.maximum((box.high + brood.margin)[None], some).T,
        )

        def try_directions(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            across = jnp.asarray(brood.across)[index]
            if box.frame is not None:
                children, cycles = _across_sky(family, brood.chart, powers, across, some)
            else:
                children, cycles = (
                    _in_orbit(family, orders, across, some) if across.size else (some.T[:, None], None)
                )
            two_f, tried = _powers(blends, turns, cycles, brood), children[:, None] + steps.T[..., None, None]
            inside = reduce(and_, (tried >= low[:, None, None]) & (tried <= high[:, None, None]))
            # The low bits of a positive float carry a child's number through a maximum.
            bits = lax.bitcast_convert_type(jnp.where(inside, two_f, 0.0), np.int32).reshape(-1, size)
            key = jnp.max(bits & -_KEYS | jnp.arange(count * group, dtype=np.int32)[:, None], axis=0)
            spin, direction = jnp.divmod(key % _KEYS, group)
            child = children[:, direction, jnp.arange(size)].T + steps[spin]
            return jnp.where((key > best[1])[:, None], child, best[0]), jnp.maximum(key, best[1])

        child, key = lax.fori_loop(
            np.int32(0), brood.groups, try_directions, (some, jnp.zeros(size, np.int32))
        )
        two_f = lax.bitcast_convert_type(key & -_KEYS, np.float32)
        return child, jnp.where(two_f > 0, (two_f - mean) / deviation, -jnp.inf)

    children, score = lax.map(of_some, jnp.arange(0, len(points), size))
    return children.reshape(points.shape), score.ravel()


def _normalised(
    sums: Float[Array, "spans streams 7 templates"], brood: Brood, owners: tuple[int, ...] | None
) -> tuple[tuple[Array, Array], Array, Array]:
    """Each span's share in the two blends whose powers make its segment's weighted 2F; and that times -i.

    Also the sum's mean in noise, with what a line would explain of it, and its standard deviation.
    """
    in_segments = partial(jax.ops.segment_sum, segment_ids=brood.segment, num_segments=len(sums))
    network = reduce(add, streams := list(sums.swapaxes(0, 1)))
    gram = in_segments(network[:, 4:])
    live = gram[:, 0] + gram[:, 1] > 0  # a segment counts if it holds data while the source is on
    weight = live * brood.weight[:, None]
    mean = 4 * weight.sum(axis=0)
    if owners is not None:
        own = (reduce(add, compress(streams, np.equal(owners, one))) for one in range(max(owners) + 1))
        powers = (projections(in_segments(one).swapaxes(0, 1)).two_f for one in own)
        each = [jnp.sum(4 * live + weight * (power - 4), axis=0) for power in powers]
        mean -= LineRobust(brood.transition).discounted(jnp.stack([0 * each[0], *each]))
    u, v = projections([*network.swapaxes(0, 1)[:4], *gram[brood.segment].swapaxes(0, 1)]).normalised
    root = jnp.sqrt(brood.weight)[brood.segment, None]
    parts = once(tuple(root * part for part in (u.real, v.real, u.imag, v.imag)))
    blends = (jnp.stack(four, axis=1) for four in (parts, (*parts[2:], -parts[0], -parts[1])))
    return (next(blends), next(blends)), mean, jnp.sqrt(8 * jnp.sum(weight**2, axis=0))


def _demodulated(
    family: Family, points: Array, injected: Injected | None, apart: bool
) -> Float[Array, "spans streams 7 templates"]:
    """The sums in each span: of all the streams, or of each `apart`."""
    scanner, box, spans = family
    templates = scanner.coefficients(jax.vmap(box.source)(points))._replace(injected=injected)
    runs = jnp.asarray(spans.runs)[:, :, None] if apart else jnp.asarray(spans.runs)[:, None]

    def add_span(index: Array, sums: Array) -> Array:
        return sums.at[index].set(
            lax.map(lambda own: sums_between(templates, scanner.table, own)[:7], runs[index])
        )

    return lax.fori_loop(0, spans.used, add_span, jnp.zeros((*runs.shape[:2], 7, len(points)), np.float32))


def _across_sky(
    family: Family, chart: Chart, powers: Float[AnyArray, "spans orders"], steps: Array, points: Array
) -> tuple[_Children, _Cycles]:
    """The children on the sky. Their phases are linear in the powers of time and the detectors' position."""
    (_, box, spans), orders = family, powers.shape[1]
    features = jnp.column_stack([powers, spans.position, spans.position * spans.time[:, None]])
    moving, fixed = np.r_[:orders, -2, -1], (box.base.f0, *box.base.spindown, 0.0)

    def coefficients(point: Array) -> Array:
        rates = [point[order] if order < orders else fixed[order] for order in (0, 1)]
        return jnp.concatenate([point[:orders], *(rate * triad(point)[0] for rate in rates)])

    def child(point: Array, step: Array) -> tuple[Array, Array]:
        own = chart._replace(origin=point[moving])
        moved = jnp.where((step == 0).all(), point, point.at[moving].set(own.moved(own.across_sky(step))))
        return moved, coefficients(moved) - coefficients(point)

    children, change = jax.vmap(jax.vmap(child, (0, None), -1), (None, 0), 1)(points, steps)
    return children, lambda take: total(
        take(features)[:, k, None, None] * x[None] for k, x in enumerate(change)
    )


def _in_orbit(family: Family, orders: int, steps: Array, points: Array) -> tuple[_Children, _Cycles]:
    """The children in the other parameters, which must change only the phase."""
    (scanner, box, spans), spin = family, np.arange(points.shape[1]) < orders
    children = points[None] + steps[:, None]
    # A value past the range of an orbit may have no meaning.
    children = jnp.where(
        spin[None, None], children, jnp.clip(children, box.low[None, None], box.high[None, None])
    )
    obs, first = scanner.pieces.obs, scanner.pieces.first
    waves = jax.vmap(jax.vmap(lambda point: Wave.of(box.source(point), obs, first).replace(obs=None)))(
        jnp.concatenate([points[None], children])
    )
    waves = jax.tree.map(itemgetter(None), once(waves)).replace(obs=obs)

    def cycles(take: Callable[[AnyArray], Array]) -> Array:
        t, (x, y, z) = take(spans.middle)[:, None, None], take(spans.position).T[..., None, None]
        phases = waves.baseband(t, Place((x, y, z), 0.0, None)) + (waves.f0 - waves.f0[:, :1]) * t
        return phases[:, 1:] - phases[:, :1]

    return children.transpose(2, 0, 1), cycles


def _powers(
    blends: tuple[Array, Array], turns: Array, cycles: _Cycles | None, brood: Brood
) -> Float[Array, "children directions templates"]:
    """2F of the children in frequency and spin-down, after each of the others has added its `cycles`."""
    shape, edges = (len(turns) // 2, brood.across.shape[1], blends[0].shape[-1]), jnp.asarray(brood.edges)

    def add_segment(index: Array, two_f: Array) -> Array:
        def add_spans(block: Array, sums: Array) -> Array:
            first = edges[index] + block * SPANS_AT_ONCE
            take = partial(
                lax.dynamic_slice_in_dim,
                start_index=first,
                slice_size=SPANS_AT_ONCE,
                allow_negative_indices=False,
            )
            turned, quarter = (take(part)[:, :, None] for part in blends)
            if cycles is not None:
                cos, sin = once(cos_sin(once(fractional(cycles(take)).astype(np.float32))[:, None], 4))
                turned = unfused(index >= 0, lambda own=turned: own * cos + quarter * sin)
            live = first + jnp.arange(SPANS_AT_ONCE, dtype=np.int32) < edges[index + 1]
            matrix = (take(turns, axis=1) * live[None, :, None]).reshape(len(turns), -1)
            return sums + jnp.matmul(matrix, turned.reshape(2 * SPANS_AT_ONCE, -1), precision="highest")

        blocks = (edges[index + 1] - edges[index] + SPANS_AT_ONCE - 1) // SPANS_AT_ONCE
        sums = lax.fori_loop(
            np.int32(1), blocks, add_spans, add_spans(jnp.int32(0), jnp.zeros((), np.float32))
        )
        parts = sums.reshape(2, shape[0], 2, -1)
        return two_f + sum(parts[side, :, blend] ** 2 for side in (0, 1) for blend in (0, 1))

    nothing = jnp.zeros((shape[0], shape[1] * shape[2]), np.float32)
    return lax.fori_loop(np.int32(0), brood.segments, add_segment, nothing).reshape(shape)
