"""Joining the candidates of jobs that each searched a part of one space, so that each trial counts once."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import reduce
from itertools import combinations

import jax
import numpy as np
from numpy.polynomial import polynomial

from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.model.observation import Observation
from jaxcgw.pipeline.candidates import Candidate, Candidates, Job, Searched
from jaxcgw.pipeline.clustering import TRACK_TIMES, clusters
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.checks import require_x64

_Named = tuple[str, Job]
"""A job, and the file that holds it."""


def merged(files: Mapping[str, Candidates]) -> Candidates:
    """The candidates of files, named for the messages. Those that one signal explains become one."""
    (name, first), *others = files.items()
    if not others:
        return first
    for other, listed in others:
        if _kind(listed) != _kind(first):
            raise ValueError(
                f"{name} and {other} differ in their data, segments, parameters or rank, so cannot be merged"
            )
    freedom, searched = first.degrees_of_freedom, first._searched
    named = [(name, job) for name, listed in files.items() for job in _jobs(listed)]
    shares = _shares([one for one in named if one[1].scope is not None])
    shares += [(one, 1.0) for one in _distinct([one for one in named if one[1].scope is None])]
    total = sum(share * job.templates for (_, job), share in shares)
    found = _without_copies([one for listed in files.values() for one in _among(listed, total)])
    if len(shares) == 1 and len(found) == len(first) and shares[0][0][0] == name:
        return first

    found = [_with_detectors(one, first[0].detector_two_f) for one in found]
    excess = np.array([ranked_by(one, freedom) - freedom for one in found])
    order = np.argsort(-excess, kind="stable")
    if searched is not None:
        _warn_of_unknown_bands([one for one, _ in shares], searched)
        volumes = reduce(polynomial.polyadd, (share * np.array(job.volumes) for (_, job), share in shares))
        searched = searched._replace(trials=Trials(tuple(volumes.tolist()), freedom))
        order = _loudest_of_each_signal(found, excess, searched)
        chances = searched.trials.false_alarm(np.array([one.two_f for one in found])).tolist()
        found = [
            Candidate(*one[:3], chance)._with(**vars(one)) for one, chance in zip(found, chances, strict=True)
        ]
    elif len(shares) > 1:
        warnings.warn(
            f"{name} and the files merged with it do not record their trials, so each false_alarm counts "
            "only those of its own job, and is too small for the whole; search again to count them all",
            stacklevel=3,
        )
    sky, fdot, _ = first.templates
    frequencies = round(total / (sky * fdot))
    return Candidates(
        tuple(found[i] for i in order),
        (sky, fdot, frequencies),
        min(listed.certified_ff for listed in files.values()),
        freedom,
        first.loudest,
        searched,
        tuple(job for (_, job), _ in shares),
    )


def _among(listed: Candidates, templates: float) -> list[Candidate]:
    """Its candidates, with the background's false alarm for so many templates with a like background."""
    times = max(templates / sum(job.templates for job in _jobs(listed)), 1.0)
    return [
        one
        if (chance := one.background_false_alarm) is None or chance == 1
        else one._with(background_false_alarm=-math.expm1(times * math.log1p(-chance)))
        for one in listed
    ]


def _jobs(listed: Candidates) -> tuple[Job, ...]:
    """The jobs that a list came from. One that records none is a job that is known only by its candidates."""
    volumes = () if listed._searched is None else listed._searched.trials.volumes
    return listed._jobs or (Job(volumes, math.prod(listed.templates), None, tuple(map(_peak, listed))),)


def _shares(jobs: Sequence[_Named]) -> list[tuple[_Named, float]]:
    """The jobs that cover anything that the larger ones do not, each with that share of its trials."""
    scoped = [(job.scope, (name, job)) for name, job in jobs if job.scope is not None]
    # Ties are broken by the jobs themselves, so that the order of the files changes nothing.
    scoped.sort(key=lambda one: (one[0].size, one[1][1].volumes, one[0].ranges["f0"]), reverse=True)
    shares, scopes, doubts = [], [], []
    for scope, (name, job) in scoped:
        share, unknown = scope.left_by(scopes)
        doubts += [(shares[index][0][0], name) for index in unknown]
        if share:
            shares.append(((name, job), share))
            scopes.append(scope)
    if doubts:
        warnings.warn(
            f"{_both(*doubts[0])} overlap, but differ in their regions of sky, reference times or "
            "parameters. The trials that they share cannot be counted, so both jobs count in full and "
            "false_alarm is too large; for the right one, merge jobs that do not overlap",
            stacklevel=4,
        )
    return shares


def _distinct(jobs: Sequence[_Named]) -> list[_Named]:
    """Jobs with no scope, less the copies: those of the same size as another, which found all they did."""
    kept: list[_Named] = []
    for name, job in sorted(jobs, key=lambda one: -len(one[1].found)):
        if not any(
            other.templates == job.templates
            and all(any(_alike(peak, theirs) for theirs in other.found) for peak in job.found)
            and _alike(job.volumes, other.volumes)
            for _, other in kept
        ):
            kept.append((name, job))
    return kept


def _warn_of_unknown_bands(jobs: Sequence[_Named], searched: Searched) -> None:
    """Warn if a job with no scope has candidates among another job's frequencies."""

    def band(job: Job) -> tuple[float, float]:
        if job.scope is not None:
            return job.scope.ranges["f0"]
        # Two jobs put one peak within its width of each other.
        width = 1 / (searched.coherence_time or searched.duration)
        return min(job.found)[0] - width, max(job.found)[0] + width

    for (name, job, ours), (other, its_job, theirs) in combinations([(*x, band(x[1])) for x in jobs], 2):
        if (job.scope is None or its_job.scope is None) and ours[0] < theirs[1] and theirs[0] < ours[1]:
            warnings.warn(
                f"{_both(name, other)} may overlap: they reach the same frequencies, and do not both record "
                "what they searched. Both count in full, so false_alarm is too large if they do; merge only "
                "jobs that cover different parts, or search again",
                stacklevel=4,
            )
            return


def _both(name: str, other: str) -> str:
    return f"two jobs in {name}" if name == other else f"the jobs of {name} and {other}"


def _without_copies(found: Sequence[Candidate]) -> list[Candidate]:
    """The candidates, less each that repeats an earlier one."""
    order = sorted(range(len(found)), key=lambda index: _peak(found[index]))
    kept = order[:1]
    for index in order[1:]:
        if _alike(_peak(found[kept[-1]]), _peak(found[index])):
            kept[-1] = min(kept[-1], index)
        else:
            kept.append(index)
    return [found[index] for index in sorted(kept)]


def _with_detectors(one: Candidate, names: Iterable[str]) -> Candidate:
    """The candidate with its detectors in this order."""
    each = {name: one.detector_two_f[name] for name in names}
    return one._replace(detector_two_f=each)._with(**vars(one))


def _peak(one: Candidate) -> tuple[float, float]:
    return float(one.source.f0), float(one.two_f)


def _alike(ours: Sequence[float], theirs: Sequence[float]) -> bool:
    """Whether numbers agree as far as their digits go, since a spreadsheet may have rounded some."""
    return len(ours) == len(theirs) and all(
        abs(one - other) <= max(last_place(repr(one)), last_place(repr(other))) / 2 + math.ulp(one)
        for one, other in zip(ours, theirs, strict=True)
    )


def last_place(number: str) -> float:
    """What a unit in the last digit of a written number is worth."""
    exponent = Decimal(number).as_tuple().exponent
    return 10.0**exponent if isinstance(exponent, int) else 0.0


def _loudest_of_each_signal(found: Sequence[Candidate], excess: np.ndarray, searched: Searched) -> list[int]:
    require_x64()
    # Any site serves: the tracks are compared to within Earth's spin.
    obs = Observation.from_gps("H1", searched.start, searched.duration)
    sources = jax.tree.map(lambda *leaves: np.array(leaves), *(one.source for one in found))
    times, span = np.linspace(0, searched.duration, TRACK_TIMES), searched.coherence_time or searched.duration
    return [members[0] for members in clusters(sources, excess, obs, times, span, len(found))]


def _kind(listed: Candidates) -> tuple:
    one, when = listed[0], listed._searched and listed._searched[1:]
    return (
        listed.degrees_of_freedom,
        when,
        set(one.detector_two_f),
        one.line_robust is None,
        jax.tree.structure(one.source),
    )


def ranked_by(one: Candidate, freedom: int) -> float:
    """A candidate's 2F, less what lines would explain if its search ranked by that."""
    if one.line_robust is None:
        return one.two_f
    return float(LineRobust.of(freedom).discounted(np.array([one.two_f, *one.detector_two_f.values()])))
