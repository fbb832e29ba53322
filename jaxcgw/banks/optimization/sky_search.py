"""The search for the best sky bank: short descents from varied starts, then longer ones from the best."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxcgw.banks.optimization.annealing import COOL, SHORT, WARM, Settings, anneal, resize
from jaxcgw.banks.optimization.descent import Descent

_TRIALS, _LONG = 0.5, 0.25
"""The shares of the rounds that go on short descents, and on the long one."""
_GROWTH = 2
"""The most that a size changes by at once. One deep hole says little about the size that is needed."""
_FAULTS, _SPARE = 0.3, 1.003
"""Each template that is put into a pattern or taken out leaves a fault, which costs about the first of these.
So a start has a few to spare."""


@dataclass
class SkySearch:
    """Descents within a budget of rounds. If it is interrupted, it gives the best bank so far.

    Attributes:
        descent: Begins a descent from some units, with room for so many.
        starts: Each gives the units of about so many templates. The likeliest comes first.
        ordered: Whether they are lattices or other patterns, which a short descent can judge. If not, there
            is one start, and all the time goes on finding it an order.
        rounds: The budget at an effort of 1: the rounds times the templates, and the least and most rounds.
    """

    descent: Callable[[np.ndarray, int], Descent]
    starts: Sequence[Callable[[int], np.ndarray]]
    ordered: bool
    rounds: tuple[float, int, int]
    settings: Settings
    _leader: Descent = field(init=False)
    _budget: float = field(init=False)
    _spent: int = field(default=0, init=False)

    def of_size(self, size: int) -> np.ndarray:
        """So many units, with the least worst loss that is found, or the least mean."""
        self._begin(size)
        try:
            self._lead(size, None)
            self._anneal(self._leader, size, COOL, 1 - _TRIALS - _LONG)
        except KeyboardInterrupt:
            _warn_of_interrupt()
        return self._leader.templates.T

    def fewest(
        self,
        size: int,
        radius: float,
        proved: Callable[[np.ndarray], np.ndarray],
        best: np.ndarray | None = None,
    ) -> np.ndarray:
        """The fewest units found that cover within `radius`.

        Args:
            size: A guess at their number.
            radius: The covering radius.
            proved: Adds templates to a bank until it is proved to cover.
            best: A bank that is proved already.
        """
        found = [] if best is None else [best]
        self._begin(size)
        try:
            self._lead(size, radius)
            # Templates are taken out while the rest cover, and put in until they do.
            while True:
                size, needed = len(self._leader), math.ceil(self._leader.needed(radius))
                overdue = self._spent >= self._budget + 2 * SHORT
                if needed <= size or overdue:
                    found.append(proved(self._leader.templates.T))
                    # Once the rounds are spent, only a large excess is worth more of them.
                    if overdue or size == 1 or (self._spent + SHORT > self._budget and needed > 0.98 * size):
                        break
                most = min([needed, _GROWTH * size, *(len(units) - 1 for units in found)])
                if most == size:
                    # For another try at this size, the least used template goes to the deepest hole.
                    self._leader.resize(max(size - 1, 1))
                self._anneal(self._leader, max(most, 1), COOL)
        except KeyboardInterrupt:
            _warn_of_interrupt()
            found.append(proved(self._leader.templates.T))
        return min(found, key=len)

    def _begin(self, size: int) -> None:
        work, least, most = self.rounds
        self._budget = self.settings.effort * min(max(work / size, least), most)
        self._leader = self._started(0, size)

    def _started(self, kind: int, size: int) -> Descent:
        # Outgrowing its room costs a descent another compilation. A pattern's size is the better guess.
        return self.descent(self.starts[kind](size), round((1.05 if self.ordered else 1.25) * size))

    def _lead(self, size: int, radius: float | None) -> None:
        """Find the best start and anneal it, at this size or else at about what covers within `radius`."""
        leading, kinds, unit = 0, len(self.starts), radius or self._leader.loss.radius

        def merit(trial: Descent) -> float:
            needed = trial.needed(unit)
            return needed + _FAULTS * abs(needed - len(trial)) * (radius is not None)

        for index in range(max(round(_TRIALS * self._budget / SHORT), 1) * self.ordered):
            # Each kind of start is tried twice, and then the kind that leads.
            kind = index % kinds if index < 2 * kinds else leading
            trial = self._started(kind, size) if index else self._leader
            self._anneal(trial, size, WARM)
            if merit(trial) <= merit(self._leader):
                self._leader, leading = trial, kind
                if radius is not None:
                    wanted = round(_SPARE * math.ceil(trial.needed(radius)))
                    size = min(max(wanted, size // _GROWTH), _GROWTH * size)
        if self.ordered:
            self._anneal(self._leader, len(self._leader), WARM, _LONG)
        else:
            self._anneal(self._leader, size, WARM, _TRIALS + _LONG, to_radius=radius is not None)

    def _anneal(
        self, descent: Descent, size: int, first: float, share: float = 0.0, to_radius: bool = False
    ) -> None:
        """Bring a descent to a size, and anneal it for a share of the rounds, or else briefly."""
        before, rounds = self._spent, max(round(share * self._budget), SHORT)
        self._spent += rounds
        resize(descent, size, first)
        part = self.settings.between(*(min(spent / self._budget, 0.99) for spent in (before, self._spent)))
        anneal(descent, first, rounds, part, to_radius=to_radius)


def _warn_of_interrupt() -> None:
    logging.getLogger("jaxcgw").warning("optimisation interrupted: keeping the best bank so far")
