"""Quadrature of band-limited integrands, with as many nodes as the band needs at run time."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcgw.numerics.loops import accumulate, nan_unless, trips
from jaxcgw.numerics.prolate import prolate_rule
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real

MAX_NODES = 2e9
GAUSS_NODE = 0.5 / math.sqrt(3)
"""Values this fraction of an interval either side of its middle give a function's mean and slope there."""

_ORDER_STEP = 8
_MAX_ORDER = 128
_ORDERS = np.arange(_ORDER_STEP, _MAX_ORDER + 1, _ORDER_STEP)


def _capacities(sharp: bool) -> np.ndarray:
    """The most cycles that each order integrates to 1e-10."""
    if sharp:
        # A prolate rule needs a node a cycle, and more as the logarithm of their number. The 3.4 is fitted.
        return _ORDERS - 3.4 * np.log(_ORDERS)
    # The error of n Legendre nodes on exp(i w x) over [-1, 1] is about J_2n(w). At 2n = w + c w^(1/3)
    # that falls as Airy's function, exp(-(2 c)^1.5 / 3), times a factor below 0.01. The 3 serves a small w.
    w = np.linspace(0, 2 * _MAX_ORDER, 2000)
    return np.interp(2 * _ORDERS, w + 7.2 * np.cbrt(w) + 3, w) / math.pi


@cache
def _rules(sharp: bool) -> np.ndarray:
    """Nodes and weights on [0, 1] for orders 8, 16, ..., 128, flattened so that each takes 128 places."""
    table = np.zeros((2, len(_ORDERS), _MAX_ORDER))
    for row, (order, cycles) in enumerate(zip(_ORDERS, _capacities(sharp), strict=True)):
        nodes, weights = prolate_rule(int(order), cycles) if sharp else np.polynomial.legendre.leggauss(order)
        table[:, row, :order] = (nodes + 1) / 2, weights / 2
    return table.reshape(2, -1)


class Quadrature(Pytree):
    """A composite rule over disjoint intervals, whose nodes are made on demand and never all at once."""

    intervals: Array
    panels: Array
    orders: Array
    count: Array
    feasible: Array
    sharp: bool = static(default=False)

    @classmethod
    def over(
        cls,
        intervals: Float[AnyArray, "rows 2"],
        bandwidth: Real,
        most_nodes: float = MAX_NODES,
        sharp: bool = False,
    ) -> Self:
        """The rule, good to 1e-10, for integrands with no frequency above `bandwidth`.

        `intervals` has one (begin, end) row each. A `sharp` rule has 40% fewer nodes than Gauss-Legendre's,
        but fails at once past the band, so it needs a true bound and not an estimate.
        """
        intervals, capacities = jnp.asarray(intervals), _capacities(sharp)
        cycles = lax.stop_gradient((intervals[:, 1] - intervals[:, 0]) * bandwidth)
        panels = jnp.maximum(jnp.ceil(cycles / capacities[-1]), 1)
        orders = _ORDER_STEP * (1.0 + jnp.sum((cycles / panels)[:, None] > capacities[None, :-1], axis=1))
        return cls(
            intervals, panels, orders, *trips(jnp.sum(panels * orders), min(most_nodes, MAX_NODES)), sharp
        )

    def without_empty(self) -> Self:
        """The rule with no nodes on intervals of no length, such as those outside one segment."""
        panels = jnp.where(self.intervals[:, 1] > self.intervals[:, 0], self.panels, 0)
        return self.replace(
            panels=panels, count=jnp.minimum(self.count, jnp.sum(panels * self.orders).astype(int))
        )

    @jax.jit
    def nodes(self, index: Int[Array, " nodes"]) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Times and weights of the numbered nodes. Past the last one the weight is zero."""
        used = index < self.count
        index = jnp.where(used, index, 0).astype(float)
        row = 0
        if len(self.intervals) > 1:
            sizes = self.panels * self.orders
            starts = jnp.cumsum(sizes) - sizes
            row = jnp.searchsorted(starts, index, side="right") - 1
            index = index - starts[row]
        begin, end, order = self.intervals[row, 0], self.intervals[row, 1], self.orders[row]
        panel = jnp.floor((index + 0.5) / order)
        place = ((order / _ORDER_STEP - 1) * _MAX_ORDER + index - panel * order).astype(np.int32)
        x, weight = (jnp.take(column, place, mode="clip") for column in _rules(self.sharp))
        length = (end - begin) / self.panels[row]
        return begin + (panel + x) * length, jnp.where(used, weight * length, 0.0)

    def sum(self, partial_sum: Callable[[Array, Array], Any], block: int) -> Any:
        """Add up the pytrees `partial_sum(times, weights)` over blocks of nodes; NaN if they are too many."""

        def term(step: Array) -> Any:
            return partial_sum(*self.nodes(step * block + jnp.arange(block)))

        return nan_unless(self.feasible, accumulate(term, -(-self.count // block)))
