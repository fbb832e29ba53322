"""Data cut into pieces so short that a signal has one frequency and one amplitude in each.

A piece's transform is tabulated finely, from all of its bins, so matching it to a template is one look-up.
"""

import math
import operator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxcgw.data.lines import nearby_knots, turned_down
from jaxcgw.data.streams import Stream, Streams
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.sky import Vector
from jaxcgw.numerics.padding import rounded_size, rows_by_label
from jaxcgw.numerics.quadrature import GAUSS_NODE
from jaxcgw.numerics.spline import OVERSAMPLING, Knots, packed, spline_knots
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import array_module, eagerly
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real

_Each = Float[AnyArray, "*pieces"]


class Piece(NamedTuple):
    """One piece, or arrays of them."""

    middle: _Each
    length: _Each
    places: tuple[Place, Place]
    """The detector at the two Gauss nodes."""
    arms: tuple[Vector, Vector]
    weight: _Each
    """The noise weight."""
    low: _Each
    high: _Each
    """The received frequencies that the piece can be matched to."""
    origin: _Each
    density: _Each
    knot: Int[AnyArray, "*pieces"]
    """Frequency f is at `(f - origin) density` in the spline that begins at `knot`."""


class Pieces(Pytree):
    """A network's pieces: one stream's after another or, once `in_segments`, a row for each segment.

    `splits` says how many pieces each stream's SFTs were cut into.
    """

    obs: Observation
    first: Observation
    rows: Piece
    knots: Knots
    splits: tuple[int, ...] = static()

    def weighted(self, data: Streams) -> "Pieces":
        """The pieces, not yet in segments, with the noise weights of `data`."""
        xp = array_module([stream.weights for stream in data.streams])
        shares = (
            xp.repeat(xp.asarray(s.weights), n) / n for s, n in zip(data.streams, self.splits, strict=True)
        )
        return self.replace(rows=self.rows._replace(weight=xp.concatenate(list(shares))))

    def in_segments(self, data: Streams, coherence_time: float | None) -> "Pieces":
        """The pieces in rows, which are padded with pieces of no weight."""
        labels, count, most = data.segments(coherence_time)
        if coherence_time is None and array_module(labels) is not np:
            return self.replace(rows=jax.tree.map(lambda leaf: leaf[None], self.rows))
        labels = array_module(labels).concatenate(
            [one.repeat(n) for one, n in zip(labels, self.splits, strict=True)]
        )
        index, present = rows_by_label(labels, count, int(np.dot(most, self.splits)))
        rows = jax.tree.map(lambda leaf: array_module(leaf, index).asarray(leaf)[index], self.rows)
        return self.replace(rows=rows._replace(weight=rows.weight * present))


def cut_pieces(data: Streams, refinement: int = 1) -> Pieces:
    """The data in pieces that are `refinement` times shorter than an isolated source needs."""
    parts, tables, used = [], [], 0
    splits = tuple(1 if stream.heterodyned else refinement * stream.parts for stream in data.streams)
    for stream, split in zip(data.streams, splits, strict=True):
        stream = jax.tree.map(lambda leaf: array_module(leaf).asarray(leaf), stream)
        if stream.heterodyned:
            # A heterodyned sample is an instant: its transform is the same at every frequency.
            middles, length, density = stream.middles, 1.0, stream.duration / 2
            knots = (stream.values / 6).astype(np.complex64).repeat(4, axis=1)
        else:
            centres, length = (np.arange(split) + 0.5) / split, stream.duration / split
            middles = (stream.middles[:, None] + stream.duration * (centres[None] - 0.5)).ravel()
            knots, density = _tabulate(stream, centres), OVERSAMPLING * length
        places, arms = eagerly(_geometry, data.observation(stream), middles, length)
        firsts = (used + knots.shape[1] * np.arange(len(knots))).astype(np.int32)
        fields = (middles, length, places, arms, 0.0, *stream.usable, stream.band[0], density, firsts)
        parts.append(jax.tree.map(partial(_repeated, len(knots)), Piece(*fields)))  # pyright: ignore[reportCallIssue]
        tables.append(knots.ravel())
        used += knots.size
    rows, knots = jax.tree.map(_joined, *parts), packed(_joined(*tables))
    return Pieces(data.obs, data.first, rows, knots, splits).weighted(data)


def _repeated(count: int, value: Real) -> AnyArray:
    return array_module(value).broadcast_to(value, (count,))


def _joined(*arrays: AnyArray) -> AnyArray:
    return array_module(arrays).concatenate(arrays)


def _tabulate(stream: Stream, centres: np.ndarray) -> Complex[AnyArray, "pieces knots"]:
    """The spline of each piece's transform. `centres` are the pieces' middles, as fractions of an SFT."""
    xp, split, bins = array_module(stream.values, stream.band), len(centres), stream.values.shape[1]
    size = rounded_size(bins / split)
    # The strain at the middles of equal steps, with the frequency of the first bin taken out.
    half_step = np.exp(1j * np.pi * np.arange(bins) / (split * size)).astype(np.complex64)
    quiet = stream.values if stream.exact else turned_down(stream.values)
    series = xp.fft.ifft(quiet * half_step[None], split * size).reshape(-1, split, size)
    carrier = xp.exp(2j * np.pi * (stream.band[0] * stream.duration * centres % 1)) * math.sqrt(split)
    carrier = carrier.astype(np.complex64)[None, :, None]
    knots = spline_knots((series * carrier).reshape(-1, size), (1 - size) / 2, -1)
    if quiet is stream.values:
        return knots
    return knots + (nearby_knots(stream.values - quiet, centres, knots.shape[1]) * carrier).reshape(
        knots.shape
    )


@jit(serial=True, quick=True)
def _geometry(obs: Observation, middles: Array, length: float) -> tuple[tuple[Place, Place], tuple]:
    t = middles[None] + GAUSS_NODE * length * jnp.array([[-1.0], [0.0], [1.0]])
    places, arms = obs.locate(t), obs.arm_directions(obs.earth.state(t))
    early, late = (jax.tree.map(operator.itemgetter(side), places) for side in (0, 2))
    return (early, late), jax.tree.map(operator.itemgetter(1), arms)
