"""2F with the coherence time as a run-time value, so that one compiled kernel serves every rung."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.demodulation import match_pieces, segment_pieces
from jaxcgw.detection.likelihood import Projections, added
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.pipeline.charts import Box, Chart
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.types import AnyArray

_BLOCK, _CLIMB_BLOCK = 16, 48
"""Pieces of a segment that are matched at once: for many templates, and for the few that climb."""
_LONGEST_STEP = 0.4
"""Radians of r.m.s. phase. A peak is about one radian wide."""


class Timeline(NamedTuple):
    """A network's pieces in order of time, and the middle of the SFT or sample that each comes from."""

    pieces: Pieces
    times: Float[AnyArray, " pieces"]
    """Infinite in the padding."""


class Division(NamedTuple):
    """Segment i, of `segments`, holds a timeline's pieces from `edges[i]` up to `edges[i + 1]`."""

    edges: Int[np.ndarray, " edges"]
    segments: np.int32

    @property
    def work(self) -> int:
        """How many pieces `evaluate` matches to each template, with those that pad a segment's last block."""
        return int(_BLOCK * np.sum(-(-np.diff(self.edges) // _BLOCK)))


def timeline(data: Prepared, refinement: int) -> Timeline:
    """The pieces of `cut_pieces`, sorted."""
    pieces, streams = concrete_tree((segment_pieces(data, None, refinement), data._network.streams))
    rows = jax.tree.map(lambda leaf: leaf[0], pieces.rows)
    each = zip(streams, pieces.splits, strict=True)
    times = np.concatenate([stream.middles[: stream.count].repeat(split) for stream, split in each])
    order, size = np.argsort(times, kind="stable"), rounded_size(len(times)) + _CLIMB_BLOCK
    rows = jax.tree.map(lambda leaf: padded(leaf[order], size, mode="edge"), rows)
    return Timeline(pieces.replace(rows=rows), np.append(times[order], np.full(size - len(order), np.inf)))


def divide(line: Timeline, coherence_time: float) -> Division:
    """The segments that `fstat` uses."""
    times = np.asarray(line.times)
    slots = times[np.isfinite(times)] // coherence_time
    edges = np.append(np.flatnonzero(np.diff(slots, prepend=-1)), len(slots)).astype(np.int32)
    return Division(padded(edges, len(times), mode="edge"), np.int32(len(edges) - 1))


def _two_f(template: Source, pieces: Pieces, division: Division, size: int) -> tuple[Array, Array]:
    """2F summed over the segments, and the share of it that modulations lose within the pieces."""
    template = template.replace(psi=0.0, phi0=0.0)
    wave, axes = Wave.of(template, pieces.obs, pieces.first), polarisation_axes(template, pieces.obs)
    powers = (*jnp.zeros(2),) if wave.modulations else ()
    nothing, edges = Projections(*jnp.zeros(2, complex), *jnp.zeros(3)), jnp.asarray(division.edges)

    def add_segment(index: Array, totals: tuple) -> tuple:
        first, last = edges[index], edges[index + 1]

        def add_block(block: Array, sums: tuple) -> tuple:
            begin = first + block * size
            rows = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, begin, size), pieces.rows)
            rows = rows._replace(weight=rows.weight * (begin + jnp.arange(size) < last))
            return added(sums, jax.tree.map(jnp.sum, match_pieces(wave, axes, pieces.knots, rows)))

        blocks = (last - first + size - 1) // size
        sums, powers = lax.fori_loop(0, blocks, add_block, (nothing, totals[1]))
        return totals[0] + sums.two_f, powers

    two_f, powers = lax.fori_loop(0, division.segments, add_segment, (jnp.zeros(()), powers))
    return two_f, powers[0] / (powers[0] + powers[1]) if powers else jnp.zeros(())


@jit()
def evaluate(
    box: Box,
    charts: Chart,
    coordinates: Float[AnyArray, "points dimensions"],
    pieces: Pieces,
    division: Division,
) -> tuple[Float[Array, "points dimensions"], Float[Array, " points"], Float[Array, " points"]]:
    """The points of the box nearest to some coordinates, each in its own chart, and `_two_f` there."""

    def one(chart: Chart, coordinates: Array) -> tuple[Array, Array, Array]:
        point = chart.point(box, chart.confined(box, coordinates))
        return point, *_two_f(box.source(point), pieces, division, _BLOCK)

    return jax.vmap(one)(charts, jnp.asarray(coordinates))


@cache
def default_optimizer() -> optax.GradientTransformation:
    """The heavy ball. The loss is near the squared distance from the peak, so a rate of 1/2 is Newton's."""
    return optax.chain(optax.sgd(0.45, momentum=0.35), optax.clip_by_global_norm(_LONGEST_STEP))


@jit(5)
def climb(
    box: Box, charts: Chart, pieces: Pieces, division: Division, steps: np.int32, optimizer: Optimizer
) -> tuple[Float[Array, "points dimensions"], Float[Array, " points"]]:
    """The best point that the optimiser meets from the origin of each chart, and its 2F."""
    return jax.vmap(partial(_climb, box, pieces, division, steps, optimizer))(charts)


def _climb(
    box: Box, pieces: Pieces, division: Division, steps: np.int32, optimizer: Optimizer, chart: Chart
) -> tuple[Array, Array]:
    noise, scatter = 4.0 * division.segments, jnp.sqrt(8.0 * division.segments)

    def loss(coordinates: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        point = chart.point(box, coordinates)
        two_f = _two_f(box.source(point), pieces, division, _CLIMB_BLOCK)[0]
        # The log of the excess over the noise falls by the mismatch, whatever the signal's strength.
        value = -jnp.log(scatter * jnp.logaddexp(0.0, (two_f - noise) / scatter))
        return value, (value, point, two_f)

    def iterate(_: int, state: tuple) -> tuple:
        coordinates, memory, best, best_point, loudest = state
        gradient, (value, point, two_f) = jax.jacfwd(loss, has_aux=True)(coordinates)
        best, best_point = (
            jnp.where(two_f > loudest, *pair) for pair in ((coordinates, best), (point, best_point))
        )
        # A step that leaves the data's band is taken back.
        inside = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        coordinates, gradient = jnp.where(inside, coordinates, best), jnp.where(inside, gradient, 0.0)
        update, memory = optimizer.update(lambda x: loss(x)[0], value, gradient, memory, coordinates)
        return chart.confined(box, coordinates + update), memory, best, best_point, jnp.fmax(two_f, loudest)

    start = jnp.zeros(len(chart.origin))
    return lax.fori_loop(0, steps, iterate, (start, optimizer.init(start), start, chart.origin, -jnp.inf))[3:]
