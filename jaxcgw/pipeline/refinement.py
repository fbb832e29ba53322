"""The second step of a search: climbing from a template to the nearest maximum of its statistic."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxcgw.data.prepared import Prepared, reweighted
from jaxcgw.detection.demodulation import Cuts, cuts_for, demodulate
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.chart import Chart, LocalMetric
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.constants import EARTH_ACCELERATION, EARTH_SPEED
from jaxcgw.model.source import Source
from jaxcgw.numerics.ascent import Ascent, Objective, climb
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.sharding import share_out
from jaxcgw.support.backend import jit
from jaxcgw.support.pytree import Pytree, static

_FLAT = 1e-3
"""A gradient this small leaves 2.5e-7 of the statistic to gain."""
_LONGEST_STEP = 0.4
"""Radians of r.m.s. phase. A peak is about one radian wide."""


@cache
def default_optimizer() -> optax.GradientTransformation:
    """The heavy ball. The loss is near the squared distance from the peak, so a rate of 1/2 is Newton's."""
    return optax.chain(optax.sgd(0.45, momentum=0.35), optax.clip_by_global_norm(_LONGEST_STEP))


def climbed(
    statistic: Callable[[Array], Array],
    segments: int | np.int32,
    chart: Chart,
    allowed: Callable[[Array], Array],
    optimizer: Optimizer,
    steps: np.int32,
    differentiate: Callable[..., Any] = jax.grad,
) -> Ascent:
    """The climb from a chart's origin, up a sum of 2F over so many segments."""
    noise, scatter = 4.0 * segments, jnp.sqrt(8.0 * jnp.asarray(segments))

    def loss(coordinates: Array) -> tuple[Array, Array]:
        # The log of the excess over the noise falls by the mismatch, whatever the signal's strength.
        two_f = statistic(coordinates)
        return -jnp.log(scatter * jnp.logaddexp(0.0, (two_f - noise) / scatter)), two_f

    return climb(Objective(loss, allowed, differentiate), optimizer, chart.size, steps, _FLAT)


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


def chart_at(seed: Source, box: Box, nodes: Nodes) -> Chart:
    """The chart for templates near this one. Their spin may leave its ranges to follow the direction."""
    reach = {"f0": EARTH_SPEED, "f1": EARTH_ACCELERATION} if box.frame is not None else {}
    margin = padded(seed.f0 * np.array([reach.get(name, 0.0) for name in box.names]), len(box.low))
    box = box.replace(base=seed, low=box.low - margin, high=box.high + margin)
    return LocalMetric.on(nodes, box, np.asarray(box.locate(seed))).chart()


@jit(5, 6, serial=True, quick=True)
def refine(
    seeds: Source,
    statistic: Statistic,
    box: Box,
    chart: Chart,
    steps: np.int32,
    optimizer: Optimizer,
    mesh: Mesh | None,
) -> tuple[Source, Float[Array, " seeds"]]:
    """The best template that the optimiser meets from each of a batch of seeds, and its statistic."""

    def one(common: tuple[Statistic, Box, Chart, np.int32], seed: Source) -> tuple[Source, Array]:
        statistic, box, chart, steps = common
        box, chart = box.replace(base=seed), chart._replace(origin=box.replace(base=seed).locate(seed))

        def template(coordinates: Array) -> Source:
            return box.source(chart.moved(coordinates))

        segments = statistic.weights[0].shape[1]
        end = climbed(lambda x: statistic(template(x)), segments, chart, chart.on_sky, optimizer, steps)
        return template(end.best), end.height

    return share_out(jax.vmap(one, (None, 0)), (statistic, box, chart, steps), seeds, mesh)
