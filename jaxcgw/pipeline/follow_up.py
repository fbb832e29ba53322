"""Following a semi-coherent candidate up a ladder of longer segments, to the coherent maximum of 2F."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import overload

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcgw.data.line_removal import without_lines
from jaxcgw.data.prepared import Data, Prepared, as_prepared
from jaxcgw.data.selection import in_segments
from jaxcgw.detection.demodulation import cuts_for, frequency_track, segment_pieces
from jaxcgw.detection.refusal import refusal, refuse_missed, too_narrow
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.box_metric import LocalMetric
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.region import Patch
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in
from jaxcgw.model.segment_list import SegmentList
from jaxcgw.model.source import single, singles
from jaxcgw.numerics.sharding import check_mesh
from jaxcgw.pipeline.candidates import Candidate, Candidates
from jaxcgw.pipeline.ladder.ascent import REACH, Cohort, Ladder
from jaxcgw.pipeline.ladder.summit import with_rungs
from jaxcgw.pipeline.ladder.timing import Timing
from jaxcgw.pipeline.recipe import all_lines
from jaxcgw.pipeline.refinement import SEEDS, Refiner
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.backend import bounded_code
from jaxcgw.support.checks import concrete_tree, whole
from jaxcgw.support.progress import Reporter, reporter, shows_progress

MAX_WORK = 2e10
"""The most templates times pieces of data in the survey of a space: a minute's work, without an orbit."""

_MISMATCH, _MISSED = 0.4, 0.01
"""The random templates of a survey cover all but this share of the space, at this mismatch."""
_PROBES = 8
"""The places at which the metric is taken, to count a space's templates."""
_SURVEYED_AT_ONCE, _SHARE_KEPT = 2**16, 1e-3
_POPULATION = 384
"""The templates that climb for one candidate."""
_SPREADS = (0.1, 3.0)
"""The scatter of the first templates about a candidate, in radians of r.m.s. phase. It may be a side lobe."""
_MOST_PEAKS = 37.0
"""A `false_alarm` rounds to 1 once noise is expected to give so many louder peaks."""


@overload
def follow_up(
    space: Space | Candidate,
    data: Data,
    *,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    seed: int = 0,
    progress: bool | Reporter | None = None,
    mesh: Mesh | None = None,
) -> Candidate: ...


@overload
def follow_up(
    space: Sequence[Candidate],
    data: Data,
    *,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    seed: int = 0,
    progress: bool | Reporter | None = None,
    mesh: Mesh | None = None,
) -> Sequence[Candidate]: ...


@shows_progress
def follow_up(
    space: Space | Candidate | Sequence[Candidate],
    data: Data,
    *,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    seed: int = 0,
    progress: bool | Reporter | None = None,
    mesh: Mesh | None = None,
) -> Candidate | Sequence[Candidate]:
    """Follow candidates from short segments up to the fully coherent maximum of 2F.

    Each rung of a ladder doubles the coherence time, and tries children around the last rung's templates.
    Gradients climb from the loudest on the last. One compilation serves every rung, and every later candidate
    with the same parameters in data of like size.

    Args:
        space: Where to look: a `Space`, a `Candidate`, or several candidates. A candidate stands for its
            neighbourhood in all that its search varied. Lines that its search removed are removed here too.
        data: As in `fstat`.
        coherence_time: The length of the first rung's segments, in seconds; by default that of the search.
        segments: In place of `coherence_time`, a list of the first rung's segments, as in `fstat`.
        seed: Of the random templates.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the name of the rung, and the fraction of it that is done.
        mesh: A `jax.sharding.Mesh` whose devices share the templates.

    Returns:
        The coherent maximum or, for several candidates, one for each in their order. Its `ladder` holds a
            `Rung` for each coherence time. Its `false_alarm` counts the whole space or, for a candidate, the
            whole search that found it.

    Raises:
        ValueError: If the space leaves the data's band or needs too many templates, or the data are zero.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> space = cgw.Space(source, f0=(19.999, 20.001))
        >>> best = cgw.follow_up(space, data, coherence_time=43200)
        >>> print(f"{best.source.f0:.5f} Hz")
        20.00000 Hz
        >>> best.false_alarm < 0.01 and all(rung.consistent for rung in best.ladder)
        True
    """
    prepared, seed, mesh, tell = as_prepared(data), whole("seed", seed), check_mesh(mesh), reporter(progress)
    if concrete_tree(prepared._network) is None:
        raise ValueError("follow_up runs on the host: call it outside jit and vmap")
    alone = isinstance(space, Space | Candidate)
    starts = [space] if isinstance(space, Space | Candidate) else space
    if not alone and not (isinstance(starts, Sequence) and all(isinstance(one, Candidate) for one in starts)):
        raise ValueError(f"space must be a Space, or candidates of a search, got {type(space).__name__}")
    names = [""] if alone else [f"candidate {rank}" for rank in range(1, len(starts) + 1)]
    prepared, coherence_time = in_segments(prepared, coherence_time, segments)
    found = follow_each(dict(zip(names, starts, strict=True)), prepared, coherence_time, seed, tell, mesh)
    if isinstance(space, Candidates):
        return replace(space, _found=found, degrees_of_freedom=4, _searched=None)
    return found[0] if alone else found


@bounded_code()
def follow_each(
    starts: dict[str, Space | Candidate],
    data: Prepared,
    coherence_time: float | None,
    seed: int,
    tell: Reporter,
    mesh: Mesh | None,
) -> tuple[Candidate, ...]:
    """The follow-up of each, which errors and progress call by its name. All are checked before any work."""
    timings: dict[float, Timing] = {}
    recipes = (recipe for one in starts.values() if isinstance(one, Candidate) for recipe in one._recipes)
    data = without_lines(data, all_lines(recipes))

    def admitted(name: str) -> tuple[Ladder, Refiner]:
        length = _first_length(starts[name], data, coherence_time)
        try:
            return _admitted(starts[name], timings.setdefault(length, Timing(data, length)), seed, mesh)
        except ValueError as error:
            raise ValueError(f"{name}: " * bool(name) + str(error)) from None

    for name in list(starts)[1:]:
        admitted(name)
    return tuple(
        _followed(
            start,
            *admitted(name),
            seed,
            lambda stage, done, name=name: tell(f"{name}, " * bool(name) + stage, done),
        )
        for name, start in starts.items()
    )


def _first_length(start: Space | Candidate, data: Prepared, coherence_time: float | None) -> float:
    if (length := data._network.check_coherence(coherence_time)) is not None:
        return length
    if isinstance(start, Space) or start._searched is None:
        raise ValueError("give coherence_time, the length of the first rung's segments")
    return data._network.check_coherence(start._searched.coherence_time) or math.inf


def _admitted(
    start: Space | Candidate, timing: Timing, seed: int, mesh: Mesh | None
) -> tuple[Ladder, Refiner]:
    """The ladder and its last climb. Templates that the data cannot serve are refused."""
    data = timing.data
    if isinstance(start, Space):
        box = Box.of(base_of(start, concrete_tree(data._network.obs)), bounds_of(start), patch_in(start))
        probes = box.points(np.random.default_rng(seed).random((_PROBES, len(box.low))))
        subject, points = "the space", np.concatenate([box.corners, probes])
    else:
        box = _neighbourhood(start, timing)
        subject, points = "the candidate", np.asarray(box.locate(start.source))[None]
    like = box.sources(points)
    refiner = Refiner.of(like, data, box, None, False, None, mesh)
    two_f = np.array([refiner.statistic.each(one) for one in singles(like)])[:, 0]
    if np.isnan(two_f).any():
        tracks = np.array([frequency_track(one, data._pieces) for one in singles(like)])
        narrow = bool(np.isfinite(tracks).all()) and too_narrow(
            data._network, tracks.min(), tracks.max(), subject
        )
        raise narrow or refusal(like[np.isnan(two_f).argmax()], data, cuts_for(like, data))
    if not two_f.any():
        refuse_missed(singles(like), data)
        raise ValueError(f"the data are zero throughout {subject}, so there is nothing to follow up")
    return Ladder(timing, box, like, False, seed, mesh, _POPULATION), refiner


def _followed(
    start: Space | Candidate, ladder: Ladder, refiner: Refiner, seed: int, tell: Reporter
) -> Candidate:
    timing, box, top = ladder.timing, ladder.box, len(ladder.timing.lengths) - 1
    tell(stage := timing.stage(0), 0.0)
    if isinstance(start, Space):
        points, near = _survey(ladder, np.random.default_rng(seed), lambda done: tell(stage, done)), None
    else:
        point = np.asarray(box.locate(start.source))[None]
        points = np.concatenate([point, ladder.around(0, point, _SPREADS, ladder.least - 1)[0]])
        near = ladder.metric(0, point[0]).chart()
    last = ladder.climb(Cohort.of(points), 0, tell, near=near)

    source, _, index = refiner.peak(box.sources(np.resize(last.tracks[:SEEDS, -1], (SEEDS, len(box.low)))))
    trials = Trials.of(box, timing.nodes(top), 4)
    trials = trials if isinstance(start, Space) else trials.times(_boxes_searched(start, box, timing))
    found = with_rungs(refiner.candidate(source, trials), ladder, last, index % len(last.tracks))
    return found if isinstance(start, Space) else found._with(_scopes=start._scopes, _recipes=start._recipes)


def _survey(ladder: Ladder, rng: np.random.Generator, tell: Callable[[float], object]) -> np.ndarray:
    """The loudest of random templates throughout the box, on the first rung. If they are few, all."""
    timing, box, dimensions = ladder.timing, ladder.box, len(ladder.box.low)
    volume = np.mean(
        [ladder.metric(0, point).volume for point in box.points(rng.random((_PROBES, dimensions)))]
    )
    ball = (math.pi * _MISMATCH) ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    count = math.ceil(max(-math.log(_MISSED) * float(volume) / ball, ladder.least))
    if count > (limit := MAX_WORK / len(ladder.scanner.pieces.rows.middle)):
        raise ValueError(
            f"the space needs {count:.2g} templates with segments of {timing.first:g} s, and the limit for "
            f"these data is {limit:.2g}; narrow it, shorten coherence_time, or search it first"
        )
    if count == ladder.least:
        return box.points(rng.random((count, dimensions)))
    best, loudest = np.empty((0, dimensions)), np.empty(0)
    runs = ladder.scanner.runs(timing.data, timing.first)
    for done in range(0, count, _SURVEYED_AT_ONCE):
        points = box.points(rng.random((min(count - done, _SURVEYED_AT_ONCE), dimensions)))
        excess = ladder.scanner.two_f(box.sources(points), runs, ladder.mesh, excess=True)
        best, loudest = np.concatenate([best, points]), np.concatenate([loudest, excess])
        kept = np.argsort(-loudest)[: max(ladder.least, int(_SHARE_KEPT * count))]
        best, loudest = best[kept], loudest[kept]
        tell(done / count / 2)
    return best


def _neighbourhood(candidate: Candidate, timing: Timing) -> Box:
    """The box that the candidate's search covered or, if that is not known, one about the candidate."""
    chance = np.asarray(candidate.false_alarm)
    if chance.ndim or chance.dtype.kind not in "fiu" or chance < 0 or chance > 1:
        raise ValueError(
            f"the candidate's false_alarm must be from 0 to 1, got {candidate.false_alarm!r:.60}"
        )
    source = jax.tree.map(float, single(candidate.source, "the candidate's source"))
    if candidate._scopes:
        return (
            min(candidate._scopes, key=lambda one: one.distance(source)).joined(candidate._scopes).box(source)
        )
    rates = dict(zip((f"f{order}" for order in range(99)), (source.f0, *source.spindown), strict=False))
    # Ranges so wide that the data alone say how far each may go.
    widths = {name: source.f0 / float(timing.data._network.obs.duration) ** k for k, name in enumerate(rates)}
    box = Box.of(source, {name: (x, x + widths[name]) for name, x in rates.items()}, Patch())
    reach = REACH * LocalMetric.on(timing.nodes(0), box, np.asarray(box.locate(source))).spread
    bounds = {name: (x - far, x + far) for (name, x), far in zip(rates.items(), reach, strict=False)}
    return Box.of(source, bounds | {"f0": (max(bounds["f0"][0], source.f0 / 2), bounds["f0"][1])}, Patch())


def _boxes_searched(candidate: Candidate, box: Box, timing: Timing) -> float:
    """How many times as many trials the candidate's search had as the box, and at least 1."""
    searched = candidate._searched
    pieces = segment_pieces(timing.data, timing.first if searched is None else searched.coherence_time)
    own = Trials.of(box, Nodes.of_data(pieces).sampled(), 4 * len(pieces.rows.middle))
    if searched is not None:
        return max(searched.trials.volumes[-1] / own.volumes[-1], 1.0)
    peaks = (
        min(-math.log1p(-candidate.false_alarm), _MOST_PEAKS) if candidate.false_alarm < 1 else _MOST_PEAKS
    )
    return max(peaks / max(float(own.peaks(candidate.two_f)), 1e-250), 1.0)
