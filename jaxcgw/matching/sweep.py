"""The inner loop of a sky scan at one frequency, in either precision, and a scan's limits."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.matching.overlap import SEARCH_TERMS, cos_sin_of
from jaxcgw.numerics.loops import total

MAX_TERMS = 1e13
"""Templates times nodes, for each device."""
SEARCH_COST = 32
"""How many terms each counts as when the frequency is maximised."""
TOO_LARGE = (
    f"the scan needs over {MAX_TERMS:.0e} terms (templates times time nodes) on each device, which is the "
    "limit; use fewer templates, templates nearer to the source, or a shorter observation"
)

CHUNK = 1 << 14
SEARCH_CHUNK = 1 << 10
"""Templates at a time: enough to keep every core busy, and few enough to stay in cache."""
SWEPT_NODES = 8


def sweep(
    cycles: Callable[[Any], Float[Array, " templates"]], nodes: Any, weights: Float[Array, " nodes"]
) -> tuple[Array, Array]:
    """The weighted sums of cos and sin of 2 pi `cycles(node)`, where `nodes` has one element for each weight.

    They are `overlaps`, unrolled so that each is one pass over the templates with nothing stored on the way.
    """
    nodes = jax.tree.map(lambda leaf: leaf if jnp.ndim(leaf) else jnp.full(len(weights), leaf), nodes)
    each = [cos_sin_of(cycles(jax.tree.map(itemgetter(i), nodes)), SEARCH_TERMS) for i in range(len(weights))]
    cos, sin = (
        total(w * one for w, one in zip(weights, part, strict=True)) for part in zip(*each, strict=True)
    )
    return cos, sin
