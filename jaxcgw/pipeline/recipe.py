"""How a search was run, as far as an injection needs to know to be searched for in the same way."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcgw.data.line_removal import LineList


class Recipe(NamedTuple):
    """A search's set-up, and the thresholds that its data set.

    Attributes:
        coherence_time: That of the first step, or the longest of its `segments`.
        segments: The list of them, in GPS seconds, if it had one.
        lines: Those that were removed from each detector's data.
        mismatch: The most within a segment, which is 0 if each template was exact, and the most of the sum.
        thresholds: What a template had to reach on the first step, and then on each step of the ladder. They
            are in standard deviations above the mean of noise.
        weakest: The statistic of its last candidate.
    """

    coherence_time: float | None
    segments: Float[np.ndarray, "segments 2"] | None
    lines: dict[str, LineList]
    mismatch: tuple[float, float]
    thresholds: tuple[float, ...] = ()
    weakest: float = 0.0

    @property
    def has_ladder(self) -> bool:
        """Whether the first step's loudest templates climbed a ladder."""
        return len(self.thresholds) > 1


def all_lines(recipes: Iterable[Recipe]) -> dict[str, LineList]:
    """Every line that any of some searches removed."""
    lines: dict[str, LineList] = {}
    for recipe in {id(one): one for one in recipes}.values():
        for name, rows in recipe.lines.items():
            lines[name] = np.unique(np.concatenate([lines.get(name, rows), rows]), axis=0)
    return lines
