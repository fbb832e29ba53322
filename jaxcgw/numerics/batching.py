"""What a kernel written for one template needs to know of the batch that `vmap` has put it in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def _batch_total(count: Array, _: Any) -> Array:
    """`count`, summed over every batch that either argument is part of."""
    return count


@_batch_total.def_vmap
def _batch_total_rule(size: int, batched: list[Any], count: Array, tree: Any) -> tuple[Array, bool]:
    return _batch_total(jnp.sum(count) if batched[0] else size * count, tree), False


def batch_size(tree: Any) -> Array:
    """How many values of `tree` are mapped over. XLA sees a constant, so it compiles one side of a test."""
    return _batch_total(jnp.ones((), int), lax.stop_gradient(tree))


def choose(flag: Array, if_set: Callable[[], Any], otherwise: Any) -> Any:
    """`if_set()` where `flag` is set. Unlike `lax.cond` under `vmap`, it is skipped if no flag is."""
    chosen = lax.cond(_batch_total(flag.astype(int), None) > 0, if_set, lambda: otherwise)
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)
