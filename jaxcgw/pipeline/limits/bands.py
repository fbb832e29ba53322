"""The upper limit of each band that a search covered."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from jaxcgw.data.line_removal import without_lines
from jaxcgw.data.prepared import Data, Prepared, as_prepared
from jaxcgw.data.selection import in_segments
from jaxcgw.data.unmixing import as_sfts
from jaxcgw.inference.exposure import Exposure
from jaxcgw.pipeline.candidates import Candidates
from jaxcgw.pipeline.ladder.ascent import Ladder
from jaxcgw.pipeline.ladder.timing import Timing
from jaxcgw.pipeline.last_step import one_blas_thread
from jaxcgw.pipeline.limits.efficiency import Outcomes
from jaxcgw.pipeline.limits.injections import AT_ONCE, Signals, recovered
from jaxcgw.pipeline.limits.result import UpperLimits
from jaxcgw.pipeline.merging import ranked_by
from jaxcgw.pipeline.planning.model import DEPTH_CONFIDENCE
from jaxcgw.pipeline.recipe import Recipe, all_lines
from jaxcgw.pipeline.scope import Scope
from jaxcgw.support.backend import bounded_code
from jaxcgw.support.checks import concrete_tree, number, positive, real, whole
from jaxcgw.support.progress import Reporter, reporter, shows_progress

MAX_BANDS = 100_000

_FEWEST_ROUNDS, _MOST_ROUNDS, _WANTED_ERROR = 3, 8, 0.015
_SNRS = (0.6, 2.6)
"""The range of the injections' SNRs, in units of the least whose mean 2F would pass every threshold."""
_DISTURBED = 100.0
"""A band has no limit if its loudest 2F is this many times as far above the mean as Gaussian noise's."""
_ROUNDING = 1e-9

_Job = tuple[Scope, Recipe]


@shows_progress
@bounded_code()
def upper_limits(
    found: Candidates,
    data: Data,
    *,
    band: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    progress: bool | Reporter | None = None,
) -> UpperLimits:
    """The strain at which a search would have found a signal louder than its loudest candidate, band by band.

    Isotropic signals are injected into the data, throughout the search's ranges. Each is searched for nearby,
    with the search's own lines, ranking, thresholds and ladder.

    Args:
        found: What `search` or `read_candidates` returned.
        data: The data that were searched.
        band: The width of each band in hertz, counted from the lowest frequency. By default there is one.
        confidence: The share of signals, from 0.5 to 0.99.
        seed: Of the injections.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the stage, "injecting", and the fraction of it that is done.

    Returns:
        The limits of the bands that were searched.

    Raises:
        ValueError: If the candidates do not record their search's set-up, or the data are not the search's.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> data = cgw.simulate((), obs, f_min=19.92, f_max=20.08)
        >>> limits = cgw.upper_limits(cgw.search(data, 19.999, 20.001, keep=1), data)
        >>> print(5e-25 < limits.h0[0] < 2e-24)
        True
    """
    prepared, rng, tell = as_prepared(data), np.random.default_rng(whole("seed", seed)), reporter(progress)
    if concrete_tree(prepared._network) is None:
        raise ValueError("upper_limits runs on the host: call it outside jit and vmap")
    rule = "from 0.5 to 0.99"
    confidence = number(
        "confidence", real("confidence", confidence, rule, lambda x: (x >= 0.5) & (x <= 0.99))
    )
    jobs = _jobs(found, prepared)
    bands = _bands(jobs, None if band is None else positive("band", number("band", band)))
    prepared = without_lines(as_sfts(prepared), all_lines(recipe for _, recipe in jobs))
    injector, rows = _Injector(found, prepared, rng), []
    with one_blas_thread():
        for index, ends in enumerate(bands):
            own = [job for job in jobs if _overlap(job[0], ends) > _ROUNDING]

            def report(done: float, index: int = index) -> None:
                tell("injecting", (index + done) / len(bands))

            rows.append((*ends, *injector.limit(own, ends, confidence, report)))
    tell("injecting", 1.0)
    f_min, f_max, h0, h0_error, depth, two_f = np.array(rows).T
    return UpperLimits(f_min, f_max, h0, h0_error, depth, two_f, confidence)


def _jobs(found: Candidates, data: Prepared) -> list[_Job]:
    if not isinstance(found, Candidates):
        raise ValueError(f"found must be what search or read_candidates returned, got {type(found).__name__}")
    jobs = [
        (job.scope, job.recipe) for job in found._jobs if job.scope is not None and job.recipe is not None
    ]
    if (searched := found._searched) is None or not jobs or len(jobs) < len(found._jobs):
        raise ValueError(
            "these candidates do not record their search's set-up, as those of release 0.2 and of follow_up "
            "do not; search again, with follow= for a ladder"
        )
    obs, names = data._network.obs, found[0].detector_two_f
    slack = 2 * 1800.0 * data._network.heterodyned
    ours, theirs = (float(obs.epoch), float(obs.duration)), (searched.start, searched.duration)
    if set(data._network.detectors) != set(names) or not np.allclose(ours, theirs, 0, 1 + slack):
        raise ValueError(
            f"the search had {', '.join(names)} for {theirs[1]:.0f} s from GPS {theirs[0]:.0f}, but these "
            f"data have {', '.join(data._network.detectors)} for {ours[1]:.0f} s from {ours[0]:.0f}; "
            "give the same"
        )
    return jobs


def _overlap(scope: Scope, band: tuple[float, float]) -> float:
    return min(scope.ranges["f0"][1], band[1]) - max(scope.ranges["f0"][0], band[0])


def _bands(jobs: Sequence[_Job], width: float | None) -> list[tuple[float, float]]:
    """The bands that hold anything that was searched."""
    ends = np.array([scope.ranges["f0"] for scope, _ in jobs])
    low, high = float(ends.min()), float(ends.max())
    if (count := math.ceil((high - low) / (width or high) - 1e-6)) > MAX_BANDS:
        raise ValueError(f"band={width:g} makes {count:,} bands, and the limit is {MAX_BANDS:,}")
    edges = [low + index * (width or 0) for index in range(max(count, 1))] + [high]
    return [band for band in pairwise(edges) if any(_overlap(scope, band) > _ROUNDING for scope, _ in jobs)]


class _Injector:
    """Injections into one search's data."""

    def __init__(self, found: Candidates, data: Prepared, rng: np.random.Generator) -> None:
        self._found, self._data, self._rng, self._timings = found, data, rng, dict[tuple, Timing]()

    def _ladder(self, scope: Scope, recipe: Recipe) -> Ladder:
        listed = recipe.segments
        key = recipe.coherence_time, None if listed is None else listed.tobytes(), recipe.has_ladder
        if key not in self._timings:
            data, length = in_segments(self._data, recipe.coherence_time if listed is None else None, listed)
            self._timings = {key: Timing(data, length or math.inf, recipe.has_ladder)}
        box, robust = scope.box(self._found[0].source), self._found[0].line_robust is not None
        return Ladder(self._timings[key], box, box.sources(box.corners), robust, 0, None)

    def limit(
        self,
        jobs: Sequence[_Job],
        band: tuple[float, float],
        confidence: float,
        tell: Callable[[float], object],
    ) -> tuple[float, float, float, float]:
        """A band's limit, its error, the depth, and the statistic to beat."""
        found, freedom, rng = self._found, self._found.degrees_of_freedom, self._rng
        # A band with no candidate has none above the weakest that a job kept.
        inside = [ranked_by(one, freedom) for one in found if band[0] <= one.source.f0 <= band[1]]
        loudest = max([*inside, *(recipe.weakest for _, recipe in jobs)])
        assert found._searched is not None
        if found._searched.trials.peaks(freedom + (loudest - freedom) / _DISTURBED) < 1:
            return math.nan, math.nan, math.nan, loudest

        sizes = np.array([_overlap(scope, band) * _size(scope) for scope, _ in jobs])
        picks = np.searchsorted(
            np.cumsum(sizes) / sizes.sum(), (np.arange(_MOST_ROUNDS) * 0.618 + rng.random()) % 1
        )
        parts, h0, error, depth = [], math.nan, math.nan, math.nan
        for done, (scope, recipe) in enumerate(jobs[pick] for pick in picks):
            tell(done / max(_FEWEST_ROUNDS, done + 1))
            ladder, (low, high) = self._ladder(scope, recipe), scope.ranges["f0"]
            signals = Signals.drawn(ladder, (max(low, band[0]), min(high, band[1])), rng)
            first = 4 * ladder.timing.data._network.segments(ladder.timing.first).count
            least = math.sqrt(max(loudest - freedom, recipe.thresholds[0] * math.sqrt(2 * first), 1.0))
            snr = least * np.geomspace(*_SNRS, AT_ONCE)
            bar = (loudest - freedom) / math.sqrt(2 * freedom)
            parts.append(Outcomes(snr, recovered(ladder, recipe, signals, snr, bar, rng), signals.snr))
            if len(parts) >= _FEWEST_ROUNDS:
                outcomes = Outcomes.joined(parts)
                h0, error = outcomes.amplitude(confidence), outcomes.error(confidence)
                noise = float(Exposure.of(self._data, found[0].source).noise_asd) / np.median(signals.gain)
                depth = noise / outcomes.amplitude(DEPTH_CONFIDENCE)
                if error < _WANTED_ERROR * h0:
                    break
        return (math.nan, math.nan, math.nan, loudest) if math.isnan(error) else (h0, error, depth, loudest)


def _size(scope: Scope) -> float:
    """The volume of all but its frequency."""
    widths = (high - low for name, (low, high) in scope.varied.items() if name != "f0")
    return (scope.sky.solid_angle or 1.0) * math.prod(widths)
