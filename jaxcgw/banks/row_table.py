"""Templates in rows along the frequency, held in physical values. Any one is worked out from its number."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.model.source import Source

_CURVE_BITS = 10


class SubBands(NamedTuple):
    """Equal parts of a row, about the position zero.

    The templates of a row are numbered by their `slot`. Each sub-band has one more slot at either end, so
    that its own templates cover all of it.

    Attributes:
        period: The step along a row, in the unit of its positions.
        steps: How many steps a sub-band is wide: an even number.
        number: How many there are.
    """

    period: float
    steps: int
    number: int

    def holding(self, position: Float[np.ndarray, "*batch"]) -> Int[np.ndarray, "*batch"]:
        """The sub-band of a position."""
        index = np.floor(position / (self.period * self.steps) + self.number / 2)
        return np.clip(index, 0, self.number - 1).astype(np.int64)

    def from_middle(self, band: Int[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        """How many sub-bands from the position zero the middle of each is."""
        return band - (self.number - 1) / 2

    def slot(self, step: Int[np.ndarray, "*batch"], band: Int[np.ndarray, "*batch"]) -> np.ndarray:
        """The slot of the template that is `step` periods along its row, in the given sub-band."""
        return step + self.number * self.steps // 2 + 1 + 2 * band

    def unslot(self, slot: Int[np.ndarray, "*batch"]) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `slot`."""
        band = np.clip(slot // (self.steps + 2), 0, self.number - 1)
        return slot - self.slot(np.zeros_like(band), band), band


@dataclass(frozen=True, eq=False)
class RowTable:
    """Stacks of rows. Templates are numbered by their stack, then their row, and then their frequency.

    The rows of a stack differ only in frequency and spin-down. A position along a row measures the frequency
    that is received, so a signal has about one position in every row.

    Attributes:
        origin: Each stack's source at the position zero of its first row.
        step: What a step along a row adds to `f0`.
        row_step: What each further row adds to `f0` and the first spin-downs, at one position.
        band_step: What each further sub-band adds to them.
        position: That of any template in the first row, and what each further row adds.
        low: The same, for the position at which a row begins.
        rows: The number of rows.
        length: The number of templates in each of them.
        curve: Stacks that are near in this key are near in direction and in all else.
        received_step: What a step along any row adds to the received frequency, to a part in a thousand.
    """

    origin: Source
    step: Float[np.ndarray, " stacks"]
    row_step: Float[np.ndarray, "stacks orders"]
    band_step: Float[np.ndarray, "stacks orders"]
    position: Float[np.ndarray, "stacks 2"]
    low: Float[np.ndarray, "stacks 2"]
    rows: Int[np.ndarray, " stacks"]
    length: Int[np.ndarray, " stacks"]
    curve: Int[np.ndarray, " stacks"]
    received_step: float
    bands: SubBands

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, index: Int[np.ndarray, " templates"]) -> Source:
        stack, row, offset, slot = self._located(index)
        (step, band), origin = self.bands.unslot(slot), self.origin[stack]
        change = row[:, None] * self.row_step[stack]
        change += self.bands.from_middle(band)[:, None] * self.band_step[stack]
        change[:, 0] += (step + offset / self.bands.period) * self.step[stack]
        rates = [origin.f0, *origin.spindown]
        rates[: change.shape[1]] = map(np.add, rates, change.T)
        return origin.replace(f0=rates[0], spindown=rates[1:])

    def slots(self, index: Int[np.ndarray, " templates"]) -> Int[np.ndarray, " templates"]:
        """Those of the numbered templates."""
        return self._located(index)[3]

    def row(self, stack: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some rows' offsets within a step, and the slots and the numbers of their first templates."""
        period = self.bands.period
        offset = (self.position[stack, 0] + row * self.position[stack, 1]) % period
        begin = np.ceil((self.low[stack, 0] + row * self.low[stack, 1] - offset) / period)
        slot = self.bands.slot(begin.astype(np.int64), self.bands.holding(offset + (begin - 0.5) * period))
        return offset, slot, self._starts[stack] + row * self.length[stack]

    @cached_property
    def _starts(self) -> Int[np.ndarray, " stacks+1"]:
        return np.append(0, np.cumsum(self.rows * self.length))

    def _located(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each numbered template's stack, its row, that row's offset, and its slot."""
        stack = np.searchsorted(self._starts, index, side="right") - 1
        row, along = np.divmod(index - self._starts[stack], self.length[stack])
        offset, first, _ = self.row(stack, row)
        return stack, row, offset, first + along


def z_curve(points: Float[np.ndarray, "points axes"]) -> Int[np.ndarray, " points"]:
    """Each point's place along a Z-order curve through their box, in up to six axes."""
    points, key = points[:, :6], np.zeros(len(points), np.int64)
    if len(points):
        shares = (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
        values, bits = np.arange(2**_CURVE_BITS), np.arange(_CURVE_BITS)
        spread = (values[:, None] >> bits[None] & 1) @ (1 << bits * points.shape[1])
        for cells in (shares * values[-1]).astype(int).T:
            key = key << 1 | spread[cells]
    return key
