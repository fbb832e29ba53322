"""How far along each row a search has got, whatever blocks it went by."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxcgw.pipeline.checkpoint import Checkpoint
from jaxcgw.pipeline.rows.strips import Strips

_LAYOUT = {"searched.row": "whole runs", "searched.slot": "whole runs"}


class SearchedRows(NamedTuple):
    """From each `row` up to the next, every template below a `slot` is searched.

    Rows are numbered as in `Strips`. The first is 0, and the last is one past the end.
    """

    row: Int[np.ndarray, " runs"]
    slot: Int[np.ndarray, " runs"]

    @classmethod
    def of(cls, strips: Strips, checkpoint: Checkpoint | None = None) -> Self:
        """As far as a checkpoint has got, or else nowhere."""
        if checkpoint is None or "maxima.template" not in checkpoint.arrays:
            return cls(np.array([0, len(strips)]), np.full(2, strips.slots[0]))
        with checkpoint.reading(_LAYOUT) as arrays:
            found = cls(*(arrays[name] for name in _LAYOUT))
            if (found.row[0], found.row[-1]) != (0, len(strips)) or (np.diff(found.row) <= 0).any():
                raise ValueError("searched.row must rise from 0 to the number of rows")
            return found

    def arrays(self) -> dict[str, np.ndarray]:
        """Those of a checkpoint."""
        return dict(zip(_LAYOUT, self, strict=True))

    def at(self, rows: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """The first slot that is yet to be searched in each of some rows."""
        return self.slot[np.searchsorted(self.row, rows, side="right") - 1]

    def up_to(self, rows: Int[np.ndarray, " rows"], slot: int) -> Self:
        """The same, once some rows in rising order are searched below a slot."""
        ends = np.setxor1d(rows, rows + 1, assume_unique=True)
        places = np.searchsorted(self.row, ends)
        new = self.row[places] != ends
        row = np.insert(self.row, places[new], ends[new])
        reached = np.insert(self.slot, places[new], self.at(ends[new]))
        inside = np.searchsorted(ends, row, side="right") % 2 == 1
        reached[inside] = np.maximum(reached[inside], slot)
        kept = np.concatenate([[True], np.diff(reached[:-1]) != 0, [True]])
        return type(self)(row[kept], reached[kept])

    def share(self, slots: tuple[int, int]) -> float:
        """How much is done, if every row is to be searched between these slots."""
        done = (self.slot[:-1] - slots[0]) / (slots[1] - slots[0])
        return float(done @ np.diff(self.row) / self.row[-1])
