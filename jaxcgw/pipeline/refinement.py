"""The last step of a search or a follow-up: climbing from a template to the nearest peak of its statistic."""

import math
from functools import cache, partial
from typing import NamedTuple, Self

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
from jaxcgw.geometry.box_metric import LocalMetric
from jaxcgw.geometry.chart import Chart
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.model.source import Source
from jaxcgw.numerics.ascent import Objective, climb
from jaxcgw.numerics.optimizers import AnyOptimizer, Optimizer, check_optimizer
from jaxcgw.numerics.sharding import replicate, share_out
from jaxcgw.pipeline.candidates import Candidate
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.backend import jit
from jaxcgw.support.pytree import Pytree, static

SEEDS = 8
"""The loudest template may be on a side lobe, or on the signal's mirror image, so several set out."""

_STEPS, _OWN_STEPS = 60, 150
"""The most steps: with the default optimiser, and with the caller's."""
_FLAT = 1e-3
"""A gradient this small leaves 2.5e-7 of the statistic to gain."""
_STRIDE = 30.0
"""The chart's unit may be this many times the box's width, to follow a ridge that is all but flat."""
_LONGEST_STEP = 0.4
"""Radians of r.m.s. phase. A peak is about one radian wide."""


@cache
def default_optimizer() -> optax.GradientTransformation:
    """The heavy ball. The loss is near the squared distance from the peak, so a rate of 1/2 is Newton's."""
    return optax.chain(optax.sgd(0.45, momentum=0.35), optax.clip_by_global_norm(_LONGEST_STEP))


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

    @property
    def freedom(self) -> int:
        """The degrees of freedom of 2F in noise."""
        return 4 * self.weights[0].shape[1]

    @jit(serial=True, quick=True)
    def each(self, template: Source) -> Float[Array, " 1+detectors"]:
        """The network's 2F, and each detector's own."""

        def weighted(*weights: Array) -> Array:
            usual, finer = (
                pieces.replace(rows=pieces.rows._replace(weight=weight))
                for pieces, weight in zip((self.cuts.usual, self.cuts.finest()), weights, strict=True)
            )
            return demodulate(template, self.cuts.replace(usual=usual, finer=self.cuts.finer and finer))

        return jax.vmap(weighted)(*self.weights)

    def __call__(self, template: Source) -> Float[Array, ""]:
        if self.robust is None:
            return demodulate(template, self.cuts)
        return jnp.maximum(self.robust.discounted(self.each(template)), 1e-3)


class Refiner(NamedTuple):
    """The climb to the peaks of a statistic, within a box."""

    statistic: Statistic
    box: Box
    nodes: Nodes
    detectors: list[str]
    optimizer: Optimizer
    steps: np.int32
    mesh: Mesh | None

    @classmethod
    def of(
        cls,
        like: Source,
        data: Prepared,
        box: Box,
        coherence_time: float | None,
        robust: bool,
        optimizer: AnyOptimizer | None,
        mesh: Mesh | None,
    ) -> Self:
        """For templates like these."""
        statistic = Statistic.of(like, data, coherence_time, None)
        statistic = statistic.replace(robust=LineRobust.of(statistic.freedom) if robust else None)
        stepper, steps = (
            check_optimizer(optimizer, default_optimizer()),
            _STEPS if optimizer is None else _OWN_STEPS,
        )
        nodes = Nodes.of_data(statistic.cuts.usual).sampled()
        return cls(statistic, box, nodes, data._network.detectors, stepper, np.int32(steps), mesh)

    def peak(self, seeds: Source) -> tuple[Source, float, int]:
        """The highest peak that any of a batch of seeds reaches, its statistic, and that seed's number."""
        box = self.box.replace(base=jax.tree.map(float, seeds[0]))
        chart = LocalMetric.on(self.nodes, box, np.asarray(box.locate(box.base))).chart(_STRIDE)
        seeds, statistic, box, chart, steps = replicate(
            (seeds, self.statistic, self.box, chart, self.steps), self.mesh
        )
        sources, values = jax.device_get(
            refine(seeds, statistic, box, chart, steps, self.optimizer, self.mesh)
        )
        best = int(values.argmax())
        return jax.tree.map(float, sources[best]), float(values[best]), best

    def candidate(self, source: Source, trials: Trials) -> Candidate:
        """The candidate at a peak."""
        two_f, *each = values = np.asarray(self.statistic.each(source)).tolist()
        found = Candidate(
            source, two_f, dict(zip(self.detectors, each, strict=True)), float(trials.false_alarm(two_f))
        )
        robust = self.statistic.robust
        return found._with(line_robust=robust and float(robust.log10_odds(np.array(values))))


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
    """The best template in the box that the optimiser meets from each of some seeds, and its statistic."""
    noise, scatter = statistic.freedom, math.sqrt(2 * statistic.freedom)

    def one(common: tuple[Statistic, Box, Chart, np.int32], seed: Source) -> tuple[Source, Array]:
        statistic, box, chart, steps = common
        box, chart = box.replace(base=seed), chart._replace(origin=box.replace(base=seed).locate(seed))

        def loss(coordinates: Array) -> tuple[Array, Array]:
            # The log of the excess over the noise falls by the mismatch, whatever the signal's strength.
            two_f = statistic(box.source(chart.point(box, coordinates)))
            return -jnp.log(scatter * jnp.logaddexp(0.0, (two_f - noise) / scatter)), two_f

        end = climb(Objective(loss, partial(chart.within, box)), optimizer, chart.size, steps, _FLAT)
        return box.source(chart.point(box, end.best)), end.height

    return share_out(jax.vmap(one, (None, 0)), (statistic, box, chart, steps), seeds, mesh)
