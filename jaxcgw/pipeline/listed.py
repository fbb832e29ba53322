"""The first step of a search on templates that lie in no rows: each is demodulated by itself."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcgw.banks.tiling import Tiling, templates_in
from jaxcgw.geometry.sky import ff_within
from jaxcgw.geometry.space import bounds_of, spin_order
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.source import Source
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.sharding import replicate, share_out
from jaxcgw.pipeline.admission import check_sweep
from jaxcgw.pipeline.first_step import FirstStep, Loud, SearchJob
from jaxcgw.pipeline.maxima import Maxima
from jaxcgw.pipeline.refinement import Statistic
from jaxcgw.pipeline.rows import plan as rows
from jaxcgw.pipeline.rows.bands import Reception
from jaxcgw.pipeline.rows.strips import Strip
from jaxcgw.pipeline.scope import Scope
from jaxcgw.support.backend import jit

_AT_ONCE = 512


def first_step(job: SearchJob, tiling: Tiling) -> FirstStep:
    """The search of those of a tiling's templates that may serve the job's band."""
    data, band, checkpoint, mesh = job.data, job.band, job.checkpoint, job.mesh
    network, pieces, (batch, extremes) = data._network, job.pieces, _for_refinement(tiling)
    reception = Reception.of(network, pieces, tiling.coherence_time, rows.spread_of(extremes, network.obs))
    # A template serves sources that are received at its frequency, and theirs may differ by a Doppler shift.
    low, high = (
        edge + side * (math.inf if edge == end else 2 * EARTH_SPEED * edge + 1 / float(network.obs.duration))
        for edge, end, side in zip(band, bounds_of(tiling.space)["f0"], (-1, 1), strict=True)
    )
    order = np.argsort(np.asarray(batch.f0), kind="stable")
    order = order[(low <= batch[order].f0) & (batch[order].f0 <= high)]
    if not len(order):
        raise ValueError(f"the tiling has no template near {band[0]:.10g} to {band[1]:.10g} Hz")
    for part in np.array_split(order, math.ceil(len(order) / 2**16)):
        none = np.zeros(len(part), int)
        reception.check(*reception.band(Strip(batch[part], 0.0 * none, none, none, none)))
    check_sweep(extremes, data, tiling.coherence_time)
    job.record_request(tiling.coherence_time, order, *jax.tree.leaves(batch))

    def run(tell: Callable[[float], object]) -> Loud:
        statistic = replicate(Statistic.of(extremes, data, tiling.coherence_time, job.robust), mesh)
        maxima, place = Maxima(len(order), job.follow), np.full(len(batch), len(order))
        place[order] = np.arange(len(order))
        maxima.resume(checkpoint, len(batch), place.take)

        def work() -> Iterator[float]:
            todo = order[maxima.statistic < 0]
            yield 1 - len(todo) / len(order)
            for first in range(0, len(todo), _AT_ONCE):
                new = todo[first : first + _AT_ONCE]
                templates = replicate(batch[padded(new, _AT_ONCE, mode="edge")], mesh)
                values = np.asarray(_statistics(templates, statistic, mesh), np.float32)[: len(new)]
                if not np.isfinite(values).all():
                    raise ValueError("a template has no 2F: its signal misses the data, or leaves their band")
                maxima.add(values, new, place[new])
                if (rivals := maxima.rivals()) is not None:
                    rivals.offer(values, new.take)
                maxima.admit(rivals)
                yield 1 - (len(todo) - first - len(new)) / len(order)

        checkpoint.follow(work(), maxima.arrays, tell)
        return maxima.standing_out(batch, checkpoint)

    box = rows.box_of(tiling.space, band, batch[0])
    scope = Scope.of(tiling.space, templates_in(tiling).embedding.base, band, network)
    bound, sizes = ff_within(math.sqrt(tiling.mismatch), "frequency"), (len(order), 1, 1)
    return FirstStep(run, tiling.coherence_time, extremes, box, sizes, bound, scope, (0.0, tiling.mismatch))


def _for_refinement(tiling: Tiling) -> tuple[Source, Source]:
    """The templates, with every spin-down that the space ranges over; and those at the ends of any field."""
    batch = templates_in(tiling).sources(np.arange(len(tiling)))
    lacking = max(spin_order(name) or 0 for name in bounds_of(tiling.space)) - len(batch.spindown)
    batch = batch.replace(spindown=(*batch.spindown, *[0.0] * lacking))
    return batch, batch[np.unique([(leaf.argmin(), leaf.argmax()) for leaf in jax.tree.leaves(batch)])]


@jit(2, quick=True)
def _statistics(templates: Source, statistic: Statistic, mesh: Mesh | None) -> Array:
    return share_out(jax.vmap(Statistic.__call__, (None, 0)), statistic, templates, mesh)
