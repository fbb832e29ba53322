"""The loudest templates so far in each cell of frequencies, which is all that a search has to remember."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.pipeline.checkpoint import Checkpointed

DEPTH = 8
"""Templates kept for each cell. A line or a loud signal fills only its own cells, and hides no other."""

_ARRAYS = ("two_f", "row", "frequency")


@dataclass
class Toplist(
    Checkpointed, version=1, two_f="real cells depth", row="whole cells depth", frequency="whole cells depth"
):
    """Arrays of shape (cells, DEPTH), loudest first; a place that is still empty has a 2F of -1.

    `done` counts rows, through one slice of the band after another.

    Attributes:
        two_f: The statistic.
        row: The template's direction and spin-down, as a row of the plan.
        frequency: Its place in the plan's grid.
    """

    two_f: Float[np.ndarray, "cells depth"]
    row: Int[np.ndarray, "cells depth"]
    frequency: Int[np.ndarray, "cells depth"]

    @classmethod
    def empty(cls, job: str, cells: int) -> Self:
        """The list before any work."""
        return cls(job, 0, np.full((cells, DEPTH), -1.0), *np.zeros((2, cells, DEPTH), np.int64))

    def add(self, cells: slice, two_f: np.ndarray, row: np.ndarray, frequency: np.ndarray) -> None:
        """Take in some rows' results, as arrays that broadcast to shape (cells, rows)."""
        news = np.broadcast_arrays(two_f, row, frequency)
        pooled = [
            np.hstack([getattr(self, name)[cells], new]) for name, new in zip(_ARRAYS, news, strict=True)
        ]
        # Ties go to the earlier row, so the result does not depend on how the rows were batched.
        best = np.argsort(-pooled[0], axis=1, kind="stable")[:, :DEPTH]
        for name, values in zip(_ARRAYS, pooled, strict=True):
            getattr(self, name)[cells] = np.take_along_axis(values, best, axis=1)
        self.done += news[0].shape[1]
