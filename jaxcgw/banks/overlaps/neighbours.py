"""Nearest neighbours by a k-d tree, in pure JAX: the points may be traced, and no distance matrix is held."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

_LEAF, _ONE_LEAF = 32, 192
_BRANCH, _MOST_BRANCHES, _MOST_LEAVES = 16, 8, 24
_LEAVES_AT_ONCE = 4
"""Most queries on a surface find their neighbours in this many leaves, and so in one pass."""


class Tree(NamedTuple):
    """Points in equal leaves, each with its bounding box. Padding has the number -1."""

    points: Float[Array, "dims leaves size"]
    numbers: Int[Array, "leaves size"]
    low: Float[Array, "dims leaves"]
    high: Float[Array, "dims leaves"]

    @classmethod
    def of(cls, points: Float[Array, "dims count"]) -> Self:
        """Halve every box across its longest side, until the boxes are leaves."""
        count = points.shape[1]
        levels = 0 if count <= _ONE_LEAF else math.ceil(math.log2(count / _LEAF))
        leaves = 2**levels
        places = jnp.arange(leaves * -(-count // leaves), dtype=jnp.int32)

        def halve(level: Array, order: Array) -> Array:
            box, held = places // (len(places) >> level), points.T[order % count]
            extent = jax.ops.segment_max(held, box, leaves) - jax.ops.segment_min(held, box, leaves)
            along = jnp.take_along_axis(held, extent.argmax(axis=1)[box, None], axis=1)[:, 0]
            return lax.sort((box, along, order), num_keys=2)[2]

        order = (lax.fori_loop(0, levels, halve, places) if levels else places).reshape(leaves, -1)
        held = points[:, order % count]
        return cls(held, jnp.where(order < count, order, -1), held.min(axis=2), held.max(axis=2))

    def nearest(self, queries: Float[Array, "dims queries"], count: int) -> Int[Array, "queries count"]:
        """The indices of each query's nearest points, nearest first. There must be `count` points or more.

        Only its `_MOST_LEAVES` nearest leaves are searched, which bounds the cost.
        """
        at = queries[:, :, None]
        if len(self.numbers) == 1:
            return lax.top_k(-_squares(self.points - at), count)[1]
        to_leaves, leaves = self._nearest_leaves(at)

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            first, squares, _ = state
            return (first < leaves.shape[1]) & (to_leaves[:, first] < squares[:, -1]).any()

        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, squares, found = state
            some = lax.dynamic_slice_in_dim(leaves, first, _LEAVES_AT_ONCE, axis=1)
            index = self.numbers[some]
            new = jnp.where(index < 0, jnp.inf, _squares(self.points[:, some] - at[..., None]))
            squares, found = (
                jnp.concatenate([old, more.reshape(len(old), -1)], axis=1)
                for old, more in ((squares, new), (found, index))
            )
            closeness, kept = lax.top_k(-squares, count)
            return first + _LEAVES_AT_ONCE, -closeness, jnp.take_along_axis(found, kept, axis=1)

        shape = len(leaves), count
        start = jnp.zeros((), int), jnp.full(shape, jnp.inf, jnp.float32), jnp.zeros(shape, jnp.int32)
        return lax.while_loop(unfinished, visit, start)[2]

    def _nearest_leaves(self, at: Float[Array, "dims queries 1"]) -> tuple[Array, Array]:
        """The squared distances to each query's nearest leaves, and their numbers. NaN is near to none."""

        def closest(low: Array, high: Array, count: int) -> Sequence[Array]:
            squares = _squares(jnp.maximum(jnp.maximum(low - at, at - high), 0))
            return lax.top_k(-jnp.nan_to_num(squares, nan=jnp.inf), min(count, squares.shape[1]))

        if len(self.numbers) <= _BRANCH * _MOST_BRANCHES:
            closeness, leaves = closest(self.low[:, None], self.high[:, None], _MOST_LEAVES)
            return -closeness, leaves
        # Consecutive leaves make a branch, whose box is tried first.
        low, high = (ends.reshape(len(ends), -1, _BRANCH) for ends in (self.low, self.high))
        branches = closest(low.min(axis=2)[:, None], high.max(axis=2)[:, None], _MOST_BRANCHES)[1]
        low, high = (ends[:, branches].reshape(*at.shape[:2], -1) for ends in (low, high))
        closeness, rank = closest(low, high, _MOST_LEAVES)
        return -closeness, jnp.take_along_axis(branches, rank // _BRANCH, axis=1) * _BRANCH + rank % _BRANCH


def _squares(differences: Float[Array, "dims *batch"]) -> Float[Array, "*batch"]:
    """Squared lengths in float32, for which alone `top_k` does not sort the whole row."""
    return jnp.asarray(sum(part * part for part in differences), jnp.float32)
