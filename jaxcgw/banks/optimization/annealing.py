"""The one schedule: a descent in which the soft maximum sharpens and the steps shrink, round by round."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.banks.optimization.descent import DEFAULT_OPTIMIZER, Descent
from jaxcgw.numerics.optimizers import AnyOptimizer, Optimizer, check_optimizer
from jaxcgw.support.checks import whole

WARM, COOL, COLD = 0.2, 0.05, 0.001
"""Temperatures of the soft maximum, in squared radii. Templates rearrange from a warm start, and from a cool
one keep their order. Every descent ends cold."""
SHORT = 6
"""The rounds of the shortest descent."""

_RESIZES = (0.2, 0.4)
"""Shares of a descent at which the number of templates is corrected. From then on the periods are."""
_IDLE = 0.5
"""The load under which a row may be removed. Each one that goes leaves a fault, so the rest are stretched."""
_STRAIN = 0.1
"""A row that is added leaves a fault too. So up to this share more templates come from a shorter period."""
_GROWTH = 1.12
"""A bank grows by at most this factor a round."""


class Settings(NamedTuple):
    """The caller's choices for an optimisation.

    Attributes:
        progress: Is told the stage, the share of it that is done, and the descent if there is one.
        part: The stage, and the shares of it at which this work begins and ends.
    """

    optimizer: Optimizer
    effort: float
    seed: int
    rng: np.random.Generator
    progress: Callable[[str, float, Descent | None], object]
    part: tuple[str, float, float] = ("optimising", 0.0, 1.0)

    @classmethod
    def of(
        cls,
        optimizer: AnyOptimizer | None,
        effort: float,
        seed: int,
        progress: Callable[[str, float, Descent | None], object],
    ) -> Self:
        """The settings, once the optimiser and the seed are checked."""
        seed = whole("seed", seed)
        return cls(
            check_optimizer(optimizer, DEFAULT_OPTIMIZER), effort, seed, np.random.default_rng(seed), progress
        )

    def stage(self, name: str) -> Self:
        """The settings for another stage."""
        return self._replace(part=(name, 0.0, 1.0))

    def between(self, first: float, last: float) -> Self:
        """The settings for a part of this work."""
        name, begin, end = self.part
        return self._replace(part=(name, begin + first * (end - begin), begin + last * (end - begin)))

    def tell(self, done: float, descent: Descent | None = None) -> None:
        """Report that this share of the work is done."""
        name, begin, end = self.part
        self.progress(name, begin + done * (end - begin), descent)


def anneal(descent: Descent, first: float, rounds: int, settings: Settings, *, to_radius: bool) -> Descent:
    """Cool a descent from the `first` temperature.

    With `to_radius`, the holes are brought to a depth of one radius, by adding and removing templates and by
    stretching any periods. Otherwise the radius follows the holes.
    """
    resizes, periodic = {max(round(share * rounds), 2) for share in _RESIZES}, descent.loss.periodic
    # Rows end colder, since their period follows the deepest holes and so turns any slack into templates.
    last = COLD / 10 if periodic else COLD
    if descent.method.climbing and not len(descent.reading.losses):
        descent.round(first, moving=False)
    for index, temperature in enumerate(np.geomspace(first, last, rounds).tolist(), 1):
        reading = descent.round(temperature)
        settings.tell(index / rounds, descent)
        # The holes of a warm bank are a little shallower than they will end.
        wanted = np.clip((reading.typical + temperature / 10) ** descent.loss.dimensions, 0.75, 1.25)
        if not to_radius:
            descent.rescale(1.0 if descent.method.mean else reading.typical)
        elif index in resizes and periodic < 2 and not (periodic and 1 < wanted < 1 + _STRAIN):
            descent.resize(
                max(round(len(descent) * wanted), periodic * np.count_nonzero(reading.loads > _IDLE), 1)
            )
        elif periodic and index > max(resizes):
            # Cooling brings the deep holes down to the typical one, so they count only at the end.
            descent.stretch(reading.typical if index < rounds else reading.deep)
    return descent


def resize(descent: Descent, size: int, temperature: float) -> None:
    """Add or remove templates until there are so many, and let the others make way."""
    while len(descent) != size:
        descent.round(temperature)
        descent.resize(min(size, math.ceil(_GROWTH * len(descent))))
