"""What the first step of a search keeps of its templates, and what its checkpoint holds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.banks.row_table import RowTable
from jaxcgw.model.source import Source
from jaxcgw.pipeline.checkpoint import Checkpoint
from jaxcgw.pipeline.first_step import Loud
from jaxcgw.pipeline.ladder.ascent import Cohort

_PARTS_A_POINT = 8
"""In the plot of the statistic across the band."""
_PLACES_A_PART, _MOST_PARTS, _LOUDEST = 4, 2**17, 4096
_MAXIMA = {"maxima.statistic": "real maxima", "maxima.template": "whole maxima"}
_TOPLIST = {"toplist.statistic": "real toplist", "toplist.template": "whole toplist"}
_LADDER = {
    "ladder.step": "whole",
    "ladder.tracks": "real cohort rungs dimensions",
    "ladder.score": "real cohort",
    "ladder.survivors": "whole rungs",
    "ladder.thresholds": "real steps",
}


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


class Maxima:
    """The loudest template so far at each of some places in the band, and the `follow` loudest of all.

    A line or a loud signal fills only its own places, and hides no other. An empty one has a statistic of -1.
    """

    def __init__(self, places: int, follow: int | None) -> None:
        self.statistic, self.template = np.full(places, -1, np.float32), np.zeros(places, np.int64)
        self._follow, self._toplist = follow, (np.empty(0, np.float32), np.empty(0, np.int64))

    def resume(self, checkpoint: Checkpoint, count: int, place: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take in what a checkpoint holds of `count` templates, whose places a function gives."""
        if "maxima.template" in checkpoint.arrays:
            layout = _MAXIMA | _TOPLIST if self._follow else _MAXIMA
            with checkpoint.reading(layout) as arrays:
                statistic, template, *toplist = (arrays[name] for name in layout)
                if not all(((one >= 0) & (one < count)).all() for one in (template, *toplist[1:])):
                    raise IndexError("there is no such template")
                self.add(statistic, template, place(template))
                self._toplist = (toplist[0], toplist[1]) if toplist else self._toplist

    def arrays(self) -> dict[str, np.ndarray]:
        """Those of a checkpoint."""
        filled = self.statistic >= 0
        columns = self.statistic[filled], self.template[filled], *self._toplist
        return dict(zip(_MAXIMA | _TOPLIST, columns, strict=True))

    def add(self, statistic: np.ndarray, template: np.ndarray, place: np.ndarray) -> None:
        """Take in some templates. The earlier wins a tie."""
        order = np.argsort(-statistic, kind="stable")
        place, first = np.unique(place[order], return_index=True)
        better = statistic[order[first]] > self.statistic[place]
        self.statistic[place[better]] = statistic[order[first[better]]]
        self.template[place[better]] = template[order[first[better]]]

    def rivals(self) -> Leaders | None:
        """What gathers the templates of some work that may join the toplist, if there is one."""
        top = self._toplist[0]
        return Leaders(self._follow, top.min() if len(top) == self._follow else 0.0) if self._follow else None

    def admit(self, rivals: Leaders | None) -> None:
        """Take in what `rivals` gathered."""
        if rivals is not None:
            rivals.offer(self._toplist[0], self._toplist[1].take)
            self._toplist = rivals.loudest()

    def standing_out(self, templates: RowTable | Source, checkpoint: Checkpoint) -> Loud:
        """The templates to refine or to follow, and the ladder's part of the checkpoint."""
        statistic, index, across = self._outstanding(templates)
        if self._follow:
            index, first = np.unique(np.append(self._toplist[1], index), return_index=True)
            statistic = np.append(self._toplist[0], statistic)[first]
        climbed = None
        if "ladder.step" in checkpoint.arrays:
            with checkpoint.reading(_LADDER) as arrays:
                step, *rest = (arrays[name] for name in _LADDER)
                climbed = Cohort(int(step), *rest)

        def save(cohort: Cohort) -> None:
            checkpoint.save(dict(zip(_LADDER, cohort, strict=True)))

        return Loud(templates[index], statistic.astype(float), across, climbed, save)

    def _outstanding(self, templates: RowTable | Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loudest template in each part of the band, and the loudest of all wherever they lie.

        Peaks far apart on the sky may be received at nearly one frequency, and the highest need not have the
        loudest template. So near a loud signal every place counts. It returns their statistic, their numbers,
        and `Loud.across_band`.
        """
        statistic, index = (part[self.statistic >= 0] for part in (self.statistic, self.template))

        def tops(places: int) -> np.ndarray:
            return np.lexsort((-statistic, np.arange(len(index)) // places))[::places]

        # Beside a toplist they climb the ladder too, and must not outweigh it.
        most = min(_MOST_PARTS, math.ceil((self._follow or 2 * _MOST_PARTS) / 2))
        part, finest = (max(_PLACES_A_PART, math.ceil(len(index) / count)) for count in (most, _MOST_PARTS))
        kept = np.union1d(tops(part), np.argsort(-statistic, kind="stable")[: min(_LOUDEST, 2 * most)])
        points = tops(finest * _PARTS_A_POINT)
        across = np.column_stack([templates[index[points]].f0, statistic[points]])
        return statistic[kept], index[kept], across[np.argsort(across[:, 0])]
