"""One round of the optimiser, compiled: in each step the probes climb, and then optax moves the templates."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcgw.banks.optimization.holes import BankTable, Holes, Probes, climbed, measured
from jaxcgw.banks.optimization.loss import Loss, Points
from jaxcgw.numerics.loops import product, total
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.support.backend import jit, on_cpu

PROBES_AT_ONCE = 256

_STEPS, _UPDATES = 5, 10
"""Steps in a round, and the optimiser's updates in a step. Those reuse its gradients, so are cheap."""
_FULL_RATE = 0.05
"""Updates shrink with the temperature, and are the optimiser's own at this one."""
_LONGEST_MOVE = 0.25
"""Radii in a step. Templates that went further would outrun their probes."""
_CURVATURE = 1.0


class Procedure(NamedTuple):
    """How templates are moved: whether their probes climb, and whether the mean loss counts or the worst."""

    optimizer: Optimizer
    climbing: bool
    mean: bool


@jit(0)
def first_state(optimizer: Optimizer, steps: Points) -> Any:
    """The optimiser's state before its first update."""
    return optimizer.init(steps)


@jit(0, serial=True, quick=True)
def run_round(
    method: Procedure,
    loss: Loss,
    table: BankTable,
    probes: Probes,
    state: Any,
    size: int,
    temperature: float,
    moving: bool,
) -> tuple[Any, Points, Probes, tuple[Array, ...], Array]:
    """The state, templates and probes after a round; its `Reading`; and whether its steps were finite."""
    count, room = probes.points.shape[1], table.points.shape[1]
    # The soft maximum is a quadratic penalty on what lies above a level. The more holes, the wider it is.
    each = math.factorial(loss.dimensions) if method.climbing else count / room
    width, rate = jnp.float32(temperature * each / 4), jnp.float32(temperature / _FULL_RATE)
    # On a CPU the probes stay in groups that fit its cache, from the first step to the last.
    groups = count // PROBES_AT_ONCE if on_cpu() else 1

    def step(_: int, carry: tuple) -> tuple:
        state, points, probes, _, finite = carry

        def read(probes: Probes) -> tuple[Probes, Holes]:
            found = (climbed if method.climbing else measured)(loss, table._replace(points=points), probes)
            probes, holes = jax.tree.map(_finite, found)
            return probes, Holes(*(part.T for part in holes))

        probes, holes = lax.map(read, probes)
        # The probes in one hole share its weight.
        bucket, counted = (holes.label >> 8) % (4 * count), jnp.ones_like(holes.loss)
        if method.climbing:
            counted /= jnp.zeros(4 * count, jnp.float32).at[bucket].add(1)[bucket]
        level = _level(holes.loss, counted, size * width)

        def penalty(losses: Array, counted: Array) -> Array:
            if method.mean:
                return size * losses.sum() / count
            return (counted * jnp.maximum(losses - level, 0) ** 2).sum() / (2 * width)

        weights, scales = jax.grad(penalty)(holes.loss, counted), loss.scales(points, table.lengths)
        shares = probes.weights[:, : holes.templates.shape[-1]].mT if method.climbing else 1.0
        loads = jnp.zeros(room, jnp.float32).at[holes.templates].add(shares * weights[..., None])

        def objective(steps: Array) -> Array:
            """Each loss is linear in the steps. The last term stands in for their curvature."""
            moves = (loss.tangent(points, scales, steps) / scales).astype(jnp.float32).T

            @jax.checkpoint
            def of_group(group: tuple[Holes, Array]) -> Array:
                holes, counted = group
                changes = holes.gradient * moves.at[holes.templates].get(mode="promise_in_bounds")
                changes = changes.reshape(len(changes), -1)  # a product with ones adds faster than a sum
                return penalty(holes.loss + product(changes, jnp.ones_like(changes[0])), counted)

            restraint = loads if method.mean else _CURVATURE * (loads + 1)
            return lax.map(of_group, (holes, counted)).sum() + (restraint * total(steps**2)).sum()

        def update(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            steps, state = carry
            change, state = method.optimizer.update(
                objective, *jax.value_and_grad(objective)(steps), state, steps
            )
            return steps + rate * change, state

        steps, state = lax.fori_loop(0, moving * _UPDATES, update, (jnp.zeros_like(points), state))
        finite, steps = finite & jnp.isfinite(steps).all(), _finite(steps)
        steps /= jnp.maximum(jnp.sqrt(total(steps**2)) / _LONGEST_MOVE, 1)[None]
        reading = holes.loss.ravel(), holes.label.ravel(), weights.ravel(), loads
        return state, loss.moved(points, scales, steps), probes, reading, finite

    none = jnp.zeros(count, jnp.float32)
    reading = none, none.astype(int), none, jnp.zeros(room, jnp.float32)
    probes = Probes(*(part.reshape(len(part), groups, -1).swapaxes(0, 1) for part in probes))
    state, points, probes, *found = lax.fori_loop(
        0, _STEPS, step, (state, table.points, probes, reading, True)
    )
    return state, points, Probes(*(part.swapaxes(0, 1).reshape(-1, count) for part in probes)), *found


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _level(losses: Array, counted: Array, excess: Array) -> Array:
    """The level above which the losses add up to `excess`. Newton's method rises to it from below."""

    def improve(_: int, level: Array) -> Array:
        above = jnp.maximum((counted * (losses > level)).sum(), 1e-3)
        return level + ((counted * jnp.maximum(losses - level, 0)).sum() - excess) / above

    return lax.fori_loop(0, 10, improve, jnp.float32(0))
