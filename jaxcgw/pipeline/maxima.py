"""What the first step of a search on a tiling keeps of its templates, and what its checkpoint holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.banks.tiling import Tiling
from jaxcgw.model.source import Source
from jaxcgw.pipeline.checkpoint import Checkpointed
from jaxcgw.pipeline.first_step import Loud
from jaxcgw.pipeline.ladder.ascent import Cohort
from jaxcgw.support.files import PathLike

_PARTS_A_POINT = 8
"""In the plot of the statistic across the band."""
_PLACES_A_PART, _MOST_PARTS, _LOUDEST = 4, 2**17, 4096


class Leaders:
    """The `size` loudest of the templates that are offered. None under `floor` can be among them."""

    def __init__(self, size: int, floor: float = 0.0) -> None:
        self.size, self.floor, self._parts = size, floor, [(np.empty(0, np.float32), np.empty(0, np.int64))]

    def offer(self, statistic: np.ndarray, template: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take in an array of values. `template` gives the templates at some of its flat indices."""
        statistic, floor = statistic.ravel(), max(self.floor, np.finfo(np.float32).tiny)
        if np.count_nonzero(above := statistic >= floor) > self.size:
            above = statistic >= np.partition(statistic[above], -self.size)[-self.size]
        self._parts.append((statistic[index := np.flatnonzero(above)], template(index)))
        if sum(len(part[0]) for part in self._parts) > 2 * self.size:
            self.loudest()

    def loudest(self) -> tuple[Float[np.ndarray, " size"], Int[np.ndarray, " size"]]:
        """Their statistic and their numbers, in no order. The lower number wins a tie."""
        statistic, template = map(np.concatenate, zip(*self._parts, strict=True))
        if len(statistic) >= self.size:
            self.floor = np.partition(statistic, -self.size)[-self.size]
            above, tied = np.flatnonzero(statistic > self.floor), np.flatnonzero(statistic == self.floor)
            kept = np.append(above, tied[np.argsort(template[tied])])[: self.size]
            statistic, template = statistic[kept], template[kept]
        self._parts = [(statistic, template)]
        return statistic, template


class Loudest(NamedTuple):
    """The loudest template in each of some slots."""

    slot: Int[np.ndarray, " slots"]
    statistic: Float[np.ndarray, " slots"]
    template: Int[np.ndarray, " slots"]


@dataclass
class Maxima(Checkpointed, version=2, statistic="real places", template="whole places"):
    """The loudest template so far at each place in the band, or a statistic of -1 if there is none.

    A line or a loud signal fills only its own places, and hides no other.
    """

    statistic: Float[np.ndarray, " places"]
    template: Int[np.ndarray, " places"]

    @staticmethod
    def empty(job: str, template: Int[np.ndarray, " places"], follow: int | None) -> "Maxima":
        """The record before any work, of a search that is to `follow` so many templates."""
        statistic = np.full(len(template), -1, np.float32)
        return Deep(job, 0, statistic, template, follow) if follow else Maxima(job, 0, statistic, template)

    def add(self, found: Loudest, place: Int[np.ndarray, " slots"]) -> None:
        """Take in some templates. The earlier wins a tie."""
        order = np.argsort(-found.statistic, kind="stable")
        place, first = np.unique(place[order], return_index=True)
        better = found.statistic[order[first]] > self.statistic[place]
        self.statistic[place[better]] = found.statistic[order[first[better]]]
        self.template[place[better]] = found.template[order[first[better]]]

    def rivals(self) -> Leaders | None:
        """What gathers the templates of some work that may join the toplist, if there is one."""
        return None

    def admit(self, rivals: Leaders | None) -> None:
        """Take in what `rivals` gathered."""

    def standing_out(self, tiling: Tiling | Source, path: PathLike | None) -> Loud:
        """The templates to refine."""
        statistic, index, across = self._outstanding(tiling)
        return Loud(tiling[index], statistic.astype(float), across)

    def _outstanding(self, tiling: Tiling | Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loudest template in each part of the band, and the loudest of all wherever they lie.

        Peaks far apart on the sky may be received at nearly one frequency, and the highest need not have the
        loudest template. So near a loud signal every place counts. It returns their statistic, their numbers,
        and `Loud.across_band`.
        """
        statistic, index = (part[self.statistic >= 0] for part in (self.statistic, self.template))

        def tops(places: int) -> np.ndarray:
            return np.lexsort((-statistic, np.arange(len(index)) // places))[::places]

        part = max(_PLACES_A_PART, math.ceil(len(index) / _MOST_PARTS))
        kept = np.union1d(tops(part), np.argsort(-statistic, kind="stable")[:_LOUDEST])
        points = tops(part * _PARTS_A_POINT)
        across = np.column_stack([tiling[index[points]].f0, statistic[points]])
        return statistic[kept], index[kept], across[np.argsort(across[:, 0])]


@dataclass
class Deep(
    Maxima,
    version=3,
    statistic="real places",
    template="whole places",
    size="whole",
    top_statistic="real toplist",
    top_template="whole toplist",
    step="whole",
    tracks="real population rungs dimensions",
    score="real population",
    survivors="whole rungs",
    thresholds="real steps",
):
    """The maxima, the toplist of `size` templates, and the ladder's `Cohort` once `step` is not 0."""

    size: int
    top_statistic: Float[np.ndarray, " toplist"] = field(default_factory=lambda: np.empty(0, np.float32))
    top_template: Int[np.ndarray, " toplist"] = field(default_factory=lambda: np.empty(0, np.int64))
    step: int = 0
    tracks: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))
    score: np.ndarray = field(default_factory=lambda: np.empty(0))
    survivors: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))

    def rivals(self) -> Leaders:
        """What gathers the templates of some work that may join the toplist."""
        top = self.top_statistic
        return Leaders(int(self.size), top.min() if len(top) == self.size else 0.0)

    def admit(self, rivals: Leaders | None) -> None:
        """Take in what `rivals` gathered."""
        assert rivals is not None
        rivals.offer(self.top_statistic, self.top_template.take)
        self.top_statistic, self.top_template = rivals.loudest()

    def standing_out(self, tiling: Tiling | Source, path: PathLike | None) -> Loud:
        """Those of `Maxima`, the toplist, and the ladder's part of the checkpoint."""

        def save(population: Cohort) -> None:
            vars(self).update(population._asdict())
            self.save(path)

        statistic, index, across = self._outstanding(tiling)
        index, first = np.unique(np.append(self.top_template, index), return_index=True)
        arrays = self.tracks, self.score, self.survivors, self.thresholds
        climbed = Cohort(int(self.step), *arrays) if self.step else None
        return Loud(
            tiling[index],
            np.append(self.top_statistic, statistic)[first].astype(float),
            across,
            climbed,
            save,
        )
