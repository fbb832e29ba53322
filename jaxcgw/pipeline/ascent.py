"""2F with the coherence time as a run-time value, so that one compiled kernel serves every rung."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.demodulation import match_pieces, segment_pieces
from jaxcgw.detection.likelihood import Projections, added
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.chart import Chart
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.pipeline.refinement import climbed
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.types import AnyArray

_BLOCK, _CLIMB_BLOCK = 16, 48
"""Pieces of a segment that are matched at once: for many templates, and for the few that climb."""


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
    coordinates: Float[AnyArray, "points size"],
    pieces: Pieces,
    division: Division,
) -> tuple[Float[Array, "points dimensions"], Float[Array, " points"], Float[Array, " points"]]:
    """The points of the box nearest to some coordinates, each in its own chart, and `_two_f` there."""

    def one(chart: Chart, coordinates: Array) -> tuple[Array, Array, Array]:
        point = chart.point(box, chart.within(box, coordinates))
        return point, *_two_f(box.source(point), pieces, division, _BLOCK)

    return jax.vmap(one)(charts, jnp.asarray(coordinates))


@jit(5, quick=True)
def climb_all(
    box: Box, charts: Chart, pieces: Pieces, division: Division, steps: np.int32, optimizer: Optimizer
) -> tuple[Float[Array, "points dimensions"], Float[Array, " points"]]:
    """The best point of the box that the optimiser meets from the origin of each chart, and its 2F."""

    def one(chart: Chart) -> tuple[Array, Array]:
        def two_f(coordinates: Array) -> Array:
            return _two_f(box.source(chart.point(box, coordinates)), pieces, division, _CLIMB_BLOCK)[0]

        allowed = partial(chart.within, box)
        end = climbed(two_f, division.segments, chart, allowed, optimizer, steps, jax.jacfwd)
        return chart.point(box, end.best), end.height

    return jax.vmap(one)(charts)
