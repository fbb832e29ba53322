"""The second step of a search: climbing from a template to the nearest maximum of its statistic."""

from functools import cache, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float

from jaxcgw.data.prepared import Prepared, reweighted
from jaxcgw.detection.demodulation import Cuts, cuts_for, demodulate
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.model.source import Source
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.numerics.sharding import share_out
from jaxcgw.pipeline.geometry import SeedChart
from jaxcgw.support.backend import jit
from jaxcgw.support.pytree import Pytree, static

_FIRST_GAP, _LAST_GAP = 0.3, 1e-5
"""How far above the best 2F so far the peak is taken to be, in its logarithm, at the first and last steps."""


@cache
def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Adam, with first steps that are a good part of the distance between templates."""
    return optax.adam(optax.cosine_decay_schedule(0.15, steps), b1=0.8, b2=0.95)


class Statistic(Pytree):
    """What a search ranks by, for any one template.

    Attributes:
        weights: The noise weights of the usual and the finer pieces: the network's, then each detector's.
    """

    cuts: Cuts
    weights: list[Float[Array, "1+detectors segments pieces"]]
    robust: LineRobust | None = static()

    @classmethod
    def of(
        cls, template: Source, data: Prepared, coherence_time: float | None, robust: LineRobust | None
    ) -> Self:
        """For templates like this one."""
        streams = data._network.streams
        alone = (
            reweighted(data, [float(s.detector == name) for s in streams]) for name in data._network.detectors
        )
        each = [cuts_for(template, one, coherence_time) for one in (data, *alone)]
        weights = [[np.asarray(pieces.rows.weight) for pieces in (one.usual, one.finest())] for one in each]
        weights = jax.device_put([np.stack(kind) for kind in zip(*weights, strict=True)])
        return cls(each[0].replace(few=True), weights, robust)

    @jit(serial=True, quick=True)
    def each(self, template: Source) -> Float[Array, " 1+detectors"]:
        """The network's 2F, and each detector's own."""

        def weighted(usual: Array, finer: Array) -> Array:
            usual, finer = (  # pyright: ignore[reportAssignmentType]
                pieces.replace(rows=pieces.rows._replace(weight=weight))
                for pieces, weight in ((self.cuts.usual, usual), (self.cuts.finest(), finer))
            )
            return demodulate(template, self.cuts.replace(usual=usual, finer=self.cuts.finer and finer))

        return jax.vmap(weighted)(*self.weights)

    def __call__(self, template: Source) -> Float[Array, ""]:
        if self.robust is None:
            return demodulate(template, self.cuts)
        return jnp.maximum(self.robust.discounted(self.each(template)), 1e-3)


@jit(3, 4, 5, serial=True, quick=True)
def refine(
    seeds: Source, statistic: Statistic, chart: SeedChart, optimizer: Optimizer, steps: int, mesh: Mesh | None
) -> tuple[Source, Float[Array, " seeds"]]:
    """The best template that the optimiser meets from each of a batch of seeds, and its statistic."""
    return share_out(jax.vmap(partial(_climb, optimizer, steps), (None, 0)), (statistic, chart), seeds, mesh)


def _climb(
    optimizer: Optimizer, steps: int, common: tuple[Statistic, SeedChart], seed: Source
) -> tuple[Source, Array]:
    statistic, chart = common
    moved = chart.about(seed)

    def loss(step: Array) -> Array:
        # Near a signal's peak this is the squared distance from it plus a constant, whatever its strength.
        return -jnp.log(statistic(moved(step)))

    def iterate(state: tuple, gap: Array) -> tuple[tuple, None]:
        step, memory, best, least = state
        value, gradient = jax.value_and_grad(loss)(step)
        best, least = jnp.where(value < least, step, best), jnp.fmin(value, least)
        # A step that leaves the data's band is taken back.
        inside = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        step, value = jnp.where(inside, step, best), jnp.where(inside, value, least)
        gradient = jnp.where(inside, gradient, 0.0)
        # Polyak's steps need a loss whose minimum is zero, so an ever closer guess at the peak is taken off.
        floor = least - gap
        update, memory = optimizer.update(lambda x: loss(x) - floor, value - floor, gradient, memory, step)
        return (step + update, memory, best, least), None

    start, gaps = jnp.zeros(chart.dimensions), jnp.geomspace(_FIRST_GAP, _LAST_GAP, steps)
    _, _, best, least = lax.scan(iterate, (start, optimizer.init(start), start, jnp.inf), gaps)[0]
    return moved(best), jnp.exp(-least)
