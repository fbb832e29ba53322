"""A search's set-up, with the depth and the cost that the model gives it."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.banks.tile import tile
from jaxcgw.banks.tiling import Tiling
from jaxcgw.data.streams import Streams
from jaxcgw.geometry.space import Space, bounds_of, patch_in, space_from, space_text
from jaxcgw.pipeline.geometry import observed
from jaxcgw.pipeline.ladder.timing import multiples
from jaxcgw.pipeline.planning.costs import Costs
from jaxcgw.pipeline.planning.model import DEPTH_CONFIDENCE, LEAST_COHORT, Choice, SearchModel
from jaxcgw.pipeline.planning.tables import FALSE_ALARM, SpanTables, Timeline
from jaxcgw.support.archive import as_damage, check_arrays, read_archive, write_archive
from jaxcgw.support.checks import concrete_tree, positive, require_x64, whole
from jaxcgw.support.files import PathLike
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.text import right_aligned
from jaxcgw.support.types import Real

VERSION = 1

_SCALARS = ("duration", "unit", "noise_asd", "band", "demodulations", "children", "startup")
_LAYOUT = {
    **dict.fromkeys(
        ("span", "coherence_time", "follow", *_SCALARS, *(f"costs.{x}" for x in Costs._fields)), "real"
    ),
    **{f"tables.{name}": "real spans counts" for name in SpanTables._fields},
    **dict.fromkeys(("tables.rows", "tables.coarse"), "real spans counts rows"),
    **dict.fromkeys(("mismatch", "excess", "sweep"), "real 2"),
    **dict.fromkeys(("snrs", "shares"), "real bins"),
    **dict.fromkeys(("timeline.times", "timeline.weight"), "real times"),
    "tables.volumes": "real spans counts volumes",
    "space": "text",
}


class Plan(Pytree):
    """What `plan_search` returns, and `search(plan=)` runs. It prints as a table of rungs.

    It is a pytree. `replace` gives another set-up of the same search, and `h0`, `depth` and `cost` are
    differentiable in all four of its numbers.

    Attributes:
        space: The sources to search for.
        span: The seconds from the start of the first segment to the end of the last. If that is less than the
            data's, the search takes the stretch with the most noise weight.
        coherence_time: The length of the first step's segments, in seconds.
        mismatch: The most within a segment, and the most of the sum, as in `search`.
        follow: How many templates climb the ladder. None if the first step is coherent.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 30 * 86400, noise_asd=1e-23)
        >>> plan = cgw.plan_search(cgw.Space(f0=(100, 100.1), fdot=(-1e-9, 0)), obs, 3600)
        >>> print(jax.grad(lambda n: plan.replace(follow=n).depth)(1e5) > 0)
        True
    """

    space: Space = static()
    span: Real
    coherence_time: Real
    mismatch: tuple[Real, Real]
    follow: Real | None
    _model: SearchModel
    _timeline: Timeline

    def __post_init__(self) -> None:
        if np.shape(positive("mismatch", self.mismatch)) != (2,):
            raise ValueError("mismatch must be the pair (within a segment, of the sum)")
        for name in ("span", "coherence_time", "follow"):
            if (value := getattr(self, name)) is not None:
                positive(name, value)
        self._store(mismatch=tuple(positive("mismatch", part) for part in self.mismatch))

    @property
    def _choice(self) -> Choice:
        require_x64()
        return Choice(self.span, self.coherence_time, *self.mismatch, self.follow)

    @property
    def h0(self) -> Float[Array, ""]:
        """The strain at which 90% of isotropic sources are found, with a false alarm of 1% for the search."""
        return self._model.h0(self._choice)

    @property
    def depth(self) -> Float[Array, ""]:
        """The noise's amplitude spectral density, over `h0`."""
        return jnp.divide(self._model.noise_asd, self.h0)

    @property
    def cost(self) -> Float[Array, ""]:
        """The search's CPU seconds, with one compilation."""
        return self._model.cost(self._choice)

    @property
    def templates(self) -> Float[Array, ""]:
        """About how many the first step has."""
        return self._model.templates(self._choice)

    @property
    def costs(self) -> dict[str, float]:
        """The CPU seconds for each kind of work, as `plan_search` takes them."""
        return {name: float(value) for name, value in self._model.costs._asdict().items()}

    def bands(self, jobs: int) -> Float[np.ndarray, "jobs 2"]:
        """Divide the band among so many `jobs` of equal cost.

        Returns:
            Rows of (f_min, f_max), to give `search` beside the plan.
        """
        power = _exponent(self.space)
        low, high = bounds_of(self.space)["f0"]
        edges = np.linspace(low**power, high**power, whole("jobs", jobs, 1) + 1)
        edges = (edges ** (1 / power)).clip(low, high)
        return np.column_stack([edges[:-1], edges[1:]])

    def save(self, path: PathLike) -> None:
        """Write the plan to a NumPy .npz file at `path`.

        Raises:
            ValueError: If the file cannot be written.
        """
        model: dict[str, Any] = self._model._asdict()
        groups = {"tables": model.pop("tables"), "costs": model.pop("costs"), "timeline": self._timeline}
        arrays = {f"{name}.{key}": x for name, group in groups.items() for key, x in group._asdict().items()}
        choice = {"span": self.span, "coherence_time": self.coherence_time, "mismatch": self.mismatch}
        rest = {"space": space_text(self.space), "follow": self.follow or 0}
        write_archive(path, "plan", VERSION, arrays | model | choice | rest)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the file at `path`, which `save` wrote.

        Returns:
            The plan.

        Raises:
            ValueError: If the file is not a plan, is damaged, or is of a later version.
        """
        arrays: dict[str, Any] = read_archive(path, "plan", VERSION)
        with as_damage(path, "plan"):
            check_arrays(arrays, _LAYOUT)
            tables = SpanTables(*(arrays[f"tables.{key}"] for key in SpanTables._fields))
            costs = Costs(*(arrays[f"costs.{key}"] for key in Costs._fields))
            timeline = Timeline(arrays["timeline.times"], arrays["timeline.weight"])
            model = SearchModel(tables, costs, *(arrays[name] for name in SearchModel._fields[2:]))
            span, length, follow = (float(arrays[name]) for name in ("span", "coherence_time", "follow"))
            space, mismatch = space_from(str(arrays["space"])), tuple(arrays["mismatch"].tolist())
            return cls(space, span, length, mismatch, round(follow) or None, model, timeline)

    def __str__(self) -> str:
        if concrete_tree(self) is None:
            return "Plan(traced)"
        count, kept = _count(self), float(self.follow or 0)
        rows = [["rung", "segments", "days each", "templates", "kept"]]
        tried = float(self.templates)
        for rung, multiple in enumerate(multiples(count) if self.follow else [count], 1):
            days = min(multiple * self.coherence_time, self.span) / 86400
            rows.append(
                [str(rung), f"{math.ceil(count / multiple):,}", f"{days:.3g}", f"{tried:.2g}", f"{kept:.2g}"]
            )
            tried, kept = kept, max(kept / 4, min(kept, LEAST_COHORT))
        within, summed = self.mismatch
        mismatch = (
            f"{within:.2g} in a segment and {summed:.2g} in the sum" if self.follow else f"{summed:.2g}"
        )
        return (
            f"{right_aligned([row[: 4 + bool(self.follow)] for row in rows])}\n"
            f"{self.span / 86400:.3g} of {self._model.duration / 86400:.3g} days, "
            f"with a mismatch of {mismatch}\n"
            f"{DEPTH_CONFIDENCE:.0%} are found at h0 = {self.h0:.3g}, a depth of {self.depth:.1f}, "
            f"with a false alarm of {FALSE_ALARM:.0%}\n"
            f"{self.cost:.3g} CPU seconds"
        )

    __repr__ = __str__


def _count(plan: Plan) -> int:
    return 1 if plan.follow is None else max(math.ceil(plan.span / plan.coherence_time - 1e-6), 1)


def _exponent(space: Space) -> int:
    """The templates below a frequency grow as this power of it."""
    return 1 if patch_in(space) is None else 3


def set_up(plan: Plan, band: tuple[float, float], data: Streams) -> tuple[Tiling, float | None, int | None]:
    """For a part of a plan's band: the tiling, the mismatch within a segment, and the templates to follow."""
    if (known := concrete_tree(plan)) is None:
        raise ValueError("search runs on the host: its plan cannot be traced")
    plan, space, count = known, plan.space, _count(known)
    (first, *_, last), epoch = plan._timeline.times, float(data.obs.epoch)
    if max(abs(epoch - first), abs(epoch + float(data.obs.duration) - last)) > 0.05 * (last - first):
        raise ValueError(
            f"the plan is for GPS {first:.0f} to {last:.0f}, and these data are from {epoch:.0f} to "
            f"{epoch + float(data.obs.duration):.0f}; plan again with them"
        )
    whole_band, power = bounds_of(space)["f0"], _exponent(space)
    share = np.ptp(np.array(band) ** power) / np.ptp(np.array(whole_band) ** power)
    space = Space(space.source, sky=space.sky, ref_time=space.ref_time, **{**space.ranges, "f0": band})

    length, segments = float(plan.span if count == 1 else plan.coherence_time), None
    if plan.span < (1 - 1e-6) * (last - first):
        edges = plan._timeline.best_start(float(plan.span)) + length * np.arange(count + 1)
        begins = epoch + np.concatenate([stream.begins[stream.weights > 0] for stream in data.streams])
        segments = np.column_stack([edges[:-1], edges[1:]])[np.diff(np.sort(begins).searchsorted(edges)) > 0]
    # Data that last a little longer than was planned must not add a sliver of a segment.
    stretched = length * max(float(data.obs.duration / plan.span), 1.0)
    length = None if count == 1 or segments is not None else stretched
    within, summed = map(float, plan.mismatch)
    tiling = tile(space, observed(data), summed, coherence_time=length, segments=segments, method="lattice")
    return (tiling, None, None) if count == 1 else (tiling, within, math.ceil(share * plan.follow))
