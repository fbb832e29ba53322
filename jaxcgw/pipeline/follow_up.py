"""Following a semi-coherent candidate up a ladder of longer segments, to the coherent maximum of 2F."""

import math
from collections.abc import Callable

import jax
import numpy as np
from scipy.linalg import block_diag, eigvalsh

from jaxcgw.data.prepared import Data, Prepared, as_prepared, reweighted
from jaxcgw.data.streams import Streams
from jaxcgw.detection.statistic import fstat
from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.box import Box, triad
from jaxcgw.geometry.coordinates import coordinates
from jaxcgw.geometry.metric import metric_on
from jaxcgw.geometry.region import Patch
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in, value_of
from jaxcgw.model.source import Source, single
from jaxcgw.pipeline.candidates import Candidate
from jaxcgw.pipeline.explorer import TRIALS, Explorer, Peak, sampled_nodes
from jaxcgw.pipeline.ladder import Rung, combined_false_alarm, false_alarm, next_multiple, rung_after
from jaxcgw.support.checks import concrete_tree, whole
from jaxcgw.support.progress import Reporter, reporter, shows_progress

MAX_WORK = 5e9
"""The most templates times pieces of data on the first rung: some minutes' work."""

_MISMATCH, _MISSED = 0.4, 0.01
"""The first rung's random templates cover all but this share of the space, at this mismatch."""
_REACH = 3.0
"""How far from a candidate its follow-up may go, in radians of r.m.s. phase on the first rung."""
_PROBES = 8
"""The places at which the metric is taken, to count a space's templates."""


@shows_progress
def follow_up(
    space: Space | Candidate,
    data: Data,
    *,
    coherence_time: float,
    seed: int = 0,
    progress: bool | Reporter | None = None,
) -> Candidate:
    """Follow a candidate from short segments up to the fully coherent maximum of 2F.

    On each rung of a ladder of coherence times, templates are drawn about the last rung's peaks, and
    gradients climb from the loudest. The metric spaces the rungs. One compilation serves them all, and every
    later candidate with the same parameters in data of like size.

    Args:
        space: Where to look. A `Candidate` stands for its neighbourhood in frequency, spin-downs and
            direction, with its orbit and modulations held fixed.
        data: As in `fstat`.
        coherence_time: The length of the first rung's segments, in seconds: that of the search.
        seed: Of the random templates.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the name of the rung, and the fraction of it that is done.

    Returns:
        The coherent maximum. Its `ladder` holds a `Rung` for each coherence time. Its `false_alarm` counts
            the whole space or, for a `Candidate`, the whole search that found it.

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
    prepared, seed = as_prepared(data), whole("seed", seed)
    if (network := concrete_tree(prepared._network)) is None:
        raise ValueError("follow_up runs on the host: call it outside jit and vmap")
    if not isinstance(space, Space | Candidate):
        raise ValueError(f"space must be a Space, or one Candidate of a search, got {type(space).__name__}")
    span, length, tell = (
        float(network.obs.duration),
        _first_length(network, coherence_time),
        reporter(progress),
    )

    tell(_stage(0, length), 0.0)
    if isinstance(space, Space):
        box = Box.of(base_of(space, network.obs), bounds_of(space), patch_in(space))
        explorer = Explorer(prepared, box, seed)
        peaks = _survey(explorer, length, lambda done: tell(_stage(0, length), done))
    else:
        explorer, point = _neighbourhood(space, prepared, length, seed)
        peaks = explorer.advance([explorer.metric(point, length).chart()], length)
    ladder, peaks = _ascend_ladder(explorer, peaks, length, span, tell)

    box, source = explorer.box, ladder[-1].source
    two_f = float(fstat(source, prepared))
    ladder[-1] = rung_after(ladder[:-1], span, 1, source, two_f, len(box.low))
    peak = np.asarray(peaks[0].chart.origin)
    if isinstance(space, Space):
        chance = false_alarm(ladder[-1], explorer.metric(peak, span).lengths)
    else:
        # The follow-up kept within _REACH of the candidate, which is a small part of the box.
        coarse, fine = (explorer.metric(peak, time).across + np.eye(len(peak)) for time in (length, span))
        lengths = 2 * _REACH * np.sqrt(np.abs(eigvalsh(fine, coarse)))
        chance = combined_false_alarm(space.false_alarm, ladder[0], ladder[-1], lengths)
    return Candidate(source, two_f, _each_detector(source, two_f, prepared), chance)._with(
        ladder=tuple(ladder)
    )


def check_candidate(candidate: Candidate, data: Prepared, coherence_time: float) -> None:
    """Refuse a candidate as `follow_up` would, so that a list can be checked before any of it is followed."""
    _neighbourhood(candidate, data, _first_length(concrete_tree(data._network), coherence_time), 0)


def _first_length(data: Streams, coherence_time: float) -> float:
    span = float(data.obs.duration)
    return min(data.check_coherence(coherence_time) or span, span)


def _survey(explorer: Explorer, length: float, tell: Callable[[float], object]) -> list[Peak]:
    """The first rung's peaks in a whole box."""
    box, dimensions = explorer.box, len(explorer.box.low)
    corners = box.points(np.indices([2] * dimensions).reshape(dimensions, -1).T * 1.0)
    probes = box.points(explorer.rng.random((_PROBES, dimensions)))
    explorer.admit(np.concatenate([corners, probes]), length, "the space")
    volume = np.mean([explorer.metric(point, length).volume for point in probes])
    ball = (math.pi * _MISMATCH) ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    count = max(-math.log(_MISSED) * float(volume) / ball, TRIALS)
    if count > (limit := MAX_WORK / explorer.work(length)):
        raise ValueError(
            f"the space needs {count:.2g} templates with segments of {length:g} s, and the limit for these "
            f"data is {limit:.2g}; narrow it, shorten coherence_time, or search it first"
        )
    return explorer.survey(math.ceil(count), length, tell)


def _neighbourhood(
    candidate: Candidate, data: Prepared, length: float, seed: int
) -> tuple[Explorer, np.ndarray]:
    """An explorer of a box that holds a candidate's neighbourhood, and the candidate's place in that."""
    chance = np.asarray(candidate.false_alarm)
    if chance.ndim or chance.dtype.kind not in "fiu" or chance < 0 or chance > 1:
        raise ValueError(
            f"the candidate's false_alarm must be from 0 to 1, got {candidate.false_alarm!r:.60}"
        )
    source = jax.tree.map(float, single(candidate.source, "the candidate's source"))
    names = tuple(f"f{order}" for order in range(len(source.spindown) + 1))
    g = metric_on(sampled_nodes(data, length), source, coordinates(source, names, False))
    steps = block_diag(np.eye(len(names)), triad(np.array([source.theta, source.phi]))[1:])
    g = steps @ g @ steps.T + np.diag([0] * len(names) + [ANTENNA_METRIC] * 2)
    scale = 1 / np.sqrt(np.diag(g))
    # The ridge keeps the inverse finite where rounding leaves the spin-downs degenerate.
    inverse = np.linalg.inv(g * np.outer(scale, scale) + 1e-13 * np.eye(len(g)))
    reach = _REACH * scale * np.sqrt(np.diag(inverse))
    centre = [float(value_of(source, name)) for name in names]
    bounds = {name: (x - far, x + far) for name, x, far in zip(names, centre, reach, strict=False)}
    bounds["f0"] = (max(bounds["f0"][0], centre[0] / 2), bounds["f0"][1])
    box = Box.of(source, bounds, Patch())
    explorer, point = Explorer(data, box, seed), np.asarray(box.locate(source))
    explorer.admit(point[None], length, "the candidate's band")
    return explorer, point


def _ascend_ladder(
    explorer: Explorer, peaks: list[Peak], first: float, span: float, tell: Reporter
) -> tuple[list[Rung], list[Peak]]:
    """Every rung, from the peaks of the first, and the peaks of the last."""
    box, ladder, multiple, slots = explorer.box, [], 1, math.ceil(span / first)
    while True:
        length = min(multiple * first, span)
        segments = explorer.segments(length)
        if segments == 1:
            peaks = explorer.polish(peaks, length)
        best = np.asarray(peaks[0].chart.origin)
        source = jax.tree.map(float, box.source(best))
        tell(_stage(len(ladder), length), 1.0)
        ladder.append(rung_after(ladder, length, segments, source, peaks[0].two_f, len(best)))
        if segments == 1:
            return ladder, peaks
        multiple = next_multiple(
            multiple, slots, lambda n, best=best: explorer.metric(best, min(n * first, span)).volume
        )
        length = min(multiple * first, span)
        tell(_stage(len(ladder), length), 0.0)
        peaks = explorer.advance([peak.chart for peak in peaks], length)


def _stage(index: int, length: float) -> str:
    return f"rung {index + 1}, segments of {length / 86400:.3g} d"


def _each_detector(source: Source, two_f: float, data: Prepared) -> dict[str, float]:
    names, streams = data._network.detectors, data._network.streams
    if len(names) == 1:
        return {names[0]: two_f}
    return {
        name: float(fstat(source, reweighted(data, [float(one.detector == name) for one in streams])))
        for name in names
    }
