"""From a first step to candidates: the ladder if there is one, the refinement, and what each is worth."""

import math
import warnings
from collections.abc import Mapping

import jax
import numpy as np
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits

from jaxcgw.data.line_removal import LineList
from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.demodulation import frequency_track
from jaxcgw.model.source import Source
from jaxcgw.numerics.optimizers import AnyOptimizer
from jaxcgw.pipeline.background import Gumbel
from jaxcgw.pipeline.candidates import Candidates, Job, Searched
from jaxcgw.pipeline.clustering import TRACK_TIMES, clusters, peak_width
from jaxcgw.pipeline.first_step import FirstStep
from jaxcgw.pipeline.ladder.ascent import NO_THRESHOLD, Cohort, Ladder
from jaxcgw.pipeline.ladder.summit import with_rungs
from jaxcgw.pipeline.ladder.timing import Timing
from jaxcgw.pipeline.recipe import Recipe
from jaxcgw.pipeline.refinement import SEEDS, Refiner
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.progress import Reporter

_LEAST_A_CANDIDATE = 32
"""Templates that the ladder carries to its top for each candidate, since a signal has many side lobes."""
_OUTLIER = 1e-4
"""A false alarm so low that the candidate's cluster is no part of the background."""


def finish(
    step: FirstStep,
    data: Prepared,
    recipe: Recipe,
    robust: bool,
    keep: int,
    follow: int | None,
    optimizer: AnyOptimizer | None,
    tell: Reporter,
    mesh: Mesh | None,
) -> Candidates:
    """Run the first step, take what stands out up the ladder if it is to be followed, and refine it."""
    obs, box, length, ascent = concrete_tree(data._network.obs), step.box, step.coherence_time, None
    thresholds = [NO_THRESHOLD]
    with one_blas_thread():
        loud = step.run(lambda done: tell("searching", done))
        order = np.argsort(-loud.statistic, kind="stable")
        templates, values = loud.templates[order], loud.statistic[order]
        toplist = templates[:follow], values[:follow]
        if follow and length is not None:
            ladder = Ladder(Timing(data, length), box, step.extremes[:], robust, 0, mesh)
            start = loud.climbed or Cohort.of(np.asarray(box.locate(templates)).T, searched=True)
            last = ladder.climb(start, _LEAST_A_CANDIDATE * keep, tell, loud.save)
            thresholds = [_score(toplist[1][-1], 4 * data._network.segments(length).count), *last.thresholds]
            templates, values = box.sources(last.tracks[:, -1]), 4 + math.sqrt(8) * last.score
            length, ascent = None, (ladder, last)

    refiner = Refiner.of(step.extremes, data, box, length, robust, optimizer, mesh)
    trials = Trials.of(box, refiner.nodes, refiner.statistic.freedom)
    pieces = jax.device_get(refiner.statistic.cuts.usual.rows)
    times = np.quantile(pieces.middle[pieces.weight > 0], np.linspace(0, 1, TRACK_TIMES), method="nearest")
    span = min(float(obs.duration), np.where(pieces.weight > 0, pieces.length, 0).sum(axis=1).max())
    groups, peaks = clusters(templates, values - trials.freedom, obs, times, span, keep), []
    if len(groups) == keep:
        thresholds[-1] = max(thresholds[-1], _score(float(values[groups[-1][0]]), trials.freedom))
    for done, members in enumerate(groups):
        tell("refining", done / len(groups))
        source, value, best = refiner.peak(templates[seeds := np.resize(members, SEEDS)])
        peaks.append((source, value, seeds[best]))
    tell("refining", 1.0)

    sources, heights, seeds = jax.tree.map(lambda *leaves: np.array(leaves), *peaks)
    tops = [members[0] for members in clusters(sources, heights - trials.freedom, obs, times, span, keep)]
    outliers = [groups[index] for index in np.flatnonzero(trials.false_alarm(heights) < _OUTLIER)]
    noise = np.setdiff1d(np.arange(len(values)), np.concatenate([[-1], *outliers]))
    band = step.scope.ranges["f0"]
    background = Gumbel.of(np.asarray(templates.f0)[noise], values[noise], band, peak_width(band[1], span))
    if background is not None:
        _warn_if_not_gaussian(min(background.location, float(values[noise[0]])), trials)

    found = [
        refiner.candidate(peaks[top][0], trials)._with(
            background_false_alarm=background and background.false_alarm(float(values[groups[top][0]])),
            on_line=_on_line(peaks[top][0], data, recipe.lines) if recipe.lines else None,
        )
        for top in tops
    ]
    if ascent is not None:
        found = [with_rungs(one, *ascent, seeds[top]) for one, top in zip(found, tops, strict=True)]
    recipe = recipe._replace(thresholds=tuple(map(float, thresholds)), weakest=float(heights[tops[-1]]))
    searched = Searched(trials, float(obs.epoch), float(obs.duration), length)
    job = Job(trials.volumes, math.prod(step.templates), step.scope, recipe=recipe)
    sizes = step.templates, step.certified_ff, trials.freedom
    return Candidates(tuple(found), *sizes, loud.across_band, searched, (job,), toplist)


def one_blas_thread() -> threadpool_limits:
    """The host's matrices are small, and BLAS threads that wait for more would keep cores from the search."""
    return threadpool_limits(1, "blas")


def _score(statistic: float, freedom: int) -> float:
    return (statistic - freedom) / math.sqrt(2 * freedom)


def _warn_if_not_gaussian(level: float, trials: Trials) -> None:
    if (chance := float(trials.false_alarm(level))) < _OUTLIER:
        warnings.warn(
            f"the background is not Gaussian: it reaches {level:.1f}, which has a Gaussian false alarm of "
            f"{chance:.1g}. Judge candidates by background_false_alarm, and look for lines",
            stacklevel=6,
        )


def _on_line(source: Source, data: Prepared, lines: Mapping[str, LineList]) -> bool:
    """Whether a detector ever receives the source within a bin of one of its lines."""
    streams, track = concrete_tree(data._network.streams), np.asarray(frequency_track(source, data._pieces))
    sizes = [len(stream.middles) * split for stream, split in zip(streams, data._pieces.splits, strict=True)]
    for stream, own in zip(streams, np.split(track, np.cumsum(sizes)[:-1]), strict=True):
        (low, high), own = lines.get(stream.detector, np.empty((0, 2))).T, np.sort(own)
        if (own.searchsorted(high + 1 / stream.duration) > own.searchsorted(low - 1 / stream.duration)).any():
            return True
    return False
