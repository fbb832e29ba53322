"""What a search finds, and how surprising it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.space import spin_order, value_of
from jaxcgw.model.source import Source
from jaxcgw.pipeline.recipe import Recipe
from jaxcgw.pipeline.scope import Scope
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.text import right_aligned

if TYPE_CHECKING:
    from jaxcgw.pipeline.ladder.rungs import Rung


class _Fields(NamedTuple):
    source: Source
    two_f: float
    detector_two_f: dict[str, float]
    false_alarm: float


class Candidate(_Fields):
    """A maximum of 2F. It unpacks as its first four attributes.

    Attributes:
        source: Its frequency, spin-down and direction. `estimate_amplitudes` gives the rest.
        two_f: 2F there, as `fstat` gives it.
        detector_two_f: Each detector's own 2F, by name. A disturbance usually shows in only one.
        false_alarm: The probability that Gaussian noise gives a 2F this large anywhere in the search.
        line_robust: log10 of the odds of a signal against noise or a line, if the search ranked by them.
        ladder: The `Rung`s that it climbed, in `follow_up` or a search with `follow`.
        background_false_alarm: The false alarm by the search's own background, which need not be Gaussian.
            None if the band is too narrow to measure that.
        on_line: Whether its track touches a listed line, if the search was given `lines`.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> best, two_f, detector_two_f, false_alarm = cgw.search(data, 19.999, 20.001, keep=1)[0]
        >>> print(f"{best.f0:.3f} Hz", list(detector_two_f))
        20.000 Hz ['H1']
    """

    line_robust: float | None = None
    ladder: "tuple[Rung, ...]" = ()
    background_false_alarm: float | None = None
    on_line: bool | None = None
    _searched: "Searched | None" = None
    _scopes: tuple[Scope, ...] = ()
    _recipes: tuple[Recipe, ...] = ()

    @property
    def one_detector(self) -> bool:
        """Whether one of several detectors has a higher 2F alone than the network has, as for a line."""
        return len(self.detector_two_f) > 1 and max(self.detector_two_f.values()) > self.two_f

    def _with(self, **details: Any) -> Self:
        """A copy with these further attributes, which are no part of the tuple."""
        copy = type(self)(*self)
        vars(copy).update(vars(self), **details)
        return copy


class Searched(NamedTuple):
    """What it takes to merge a search's candidates with another's: its size, and when its data are."""

    trials: Trials
    start: float
    duration: float
    coherence_time: float | None


class Job(NamedTuple):
    """One of the searches that a list of candidates comes from.

    Attributes:
        volumes: Those of its `Trials`, if they are known.
        templates: How many it tried.
        scope: What it covered, which older files do not say.
        found: The (f0, 2F) of its candidates, by which a job with no scope is known again.
        recipe: How it was run, which older files do not say.
    """

    volumes: tuple[float, ...]
    templates: int
    scope: Scope | None
    found: tuple[tuple[float, float], ...] = ()
    recipe: Recipe | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Candidates(Sequence[Candidate]):
    """The result of `search`: a sequence of `Candidate`, loudest first. It prints as a table.

    Attributes:
        templates: How many directions, spin-downs and frequencies were tried. For a tiling they are its rows,
            1, and the mean length of a row.
        certified_ff: The least fitting factor in phase of the sky bank, or of the whole tiling.
        degrees_of_freedom: Those of 2F in Gaussian noise.
        loudest: Rows of (f0, 2F) for the loudest template in each narrow part of the band, before refinement.
            A line-robust search gives 2F less what lines would explain.
        toplist: A batch of the first step's templates and their statistic, loudest first and not clustered.
            With `follow` they are the loudest so many; without, the loudest at each frequency. Files omit it.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> found = cgw.search(data, 19.999, 20.001, keep=1)
        >>> len(found), found.degrees_of_freedom
        (1, 4)
    """

    _found: tuple[Candidate, ...]
    templates: tuple[int, int, int]
    certified_ff: float
    degrees_of_freedom: int
    loudest: Float[np.ndarray, "parts 2"]
    _searched: Searched | None = None
    _jobs: tuple[Job, ...] = ()
    toplist: tuple[Source, Float[np.ndarray, " templates"]] | None = None

    def __post_init__(self) -> None:
        scopes = tuple(job.scope for job in self._jobs if job.scope is not None)
        recipes = tuple(job.recipe for job in self._jobs if job.recipe is not None)
        vars(self)["_found"] = tuple(
            one._with(_searched=self._searched, _scopes=scopes, _recipes=recipes) for one in self._found
        )

    def __len__(self) -> int:
        return len(self._found)

    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def __repr__(self) -> str:
        names = list(self[0].detector_two_f) if self else []
        robust = bool(self) and self[0].line_robust is not None
        varied = (name for job in self._jobs if job.scope is not None for name in job.scope.varied)
        others = [name for name in dict.fromkeys(varied) if name not in ("f0", "f1")]
        rows = [["", "f0 (Hz)", "fdot (Hz/s)", "ra (deg)", "dec (deg)", *others, "2F", *names, "false alarm"]]
        listed = any(one.on_line is not None for one in self)
        rows[0] += ["log10 B"] * robust + ["suspect"] * listed
        for rank, (source, two_f, each, false_alarm) in enumerate(self, 1):
            place = [f"{math.degrees(angle):.4f}" for angle in (source.ra, source.dec)]
            place += [
                f"{value_of(source, name):.{4 if spin_order(name) else 13 if name.startswith('t_') else 9}g}"
                for name in others
            ]
            loudness = [f"{value:.1f}" for value in (two_f, *each.values())]
            chance = f"{false_alarm:.2g}" if false_alarm > 1e-300 else "<1e-300"
            rows.append(
                [str(rank), f"{source.f0:.9f}", f"{(*source.spindown, 0)[0]:.4g}", *place, *loudness, chance]
            )
            rows[-1] += [f"{self[rank - 1].line_robust:.1f}"] if robust else []
            doubts = ["line"] * bool(self[rank - 1].on_line) + ["one detector"] * self[rank - 1].one_detector
            rows[-1] += [", ".join(doubts) or "-"] * listed
        return right_aligned(rows)
