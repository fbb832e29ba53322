"""The distribution of a search's loudest template, estimated from the search itself.

The method is that of Tenorio, Modafferi, Keitel and Sintes, Phys. Rev. D 105, 044029 (2022). The maxima of
batches of templates follow a Gumbel law, and the maximum of all the batches follows the same law, shifted.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

_FEWEST_BATCHES, _MOST_BATCHES, _TEMPLATES_A_BATCH = 24, 256, 4
_FITTED = (0.4, 0.9)
"""The quantiles that are fitted. Louder batches may hold signals, and quieter ones removed lines."""


class Gumbel(NamedTuple):
    """The law of the loudest template in noise like the search's."""

    location: float
    scale: float

    @classmethod
    def of(
        cls,
        f0: Float[np.ndarray, " templates"],
        statistic: Float[np.ndarray, " templates"],
        band: tuple[float, float],
        width: float,
    ) -> Self | None:
        """From equal parts of the band, each twice a peak's `width` or more. None if there are too few."""
        count = int(min((band[1] - band[0]) / (2 * width), len(f0) / _TEMPLATES_A_BATCH, _MOST_BATCHES))
        maxima = np.full(count + 2, -np.inf)
        np.maximum.at(maxima, np.searchsorted(np.linspace(*band, count + 1), f0), statistic)
        maxima = np.sort(maxima[1:-1][np.isfinite(maxima[1:-1])])
        if len(maxima) < _FEWEST_BATCHES:
            return None
        # Gringorten's plotting positions, which are unbiased for this law.
        ranks = np.arange(*(round(share * len(maxima)) for share in _FITTED))
        scale, location = np.polyfit(
            -np.log(-np.log((ranks + 0.56) / (len(maxima) + 0.12))), maxima[ranks], 1
        )
        return cls(float(location + scale * math.log(count)), float(scale)) if scale > 0 else None

    def false_alarm(self, statistic: float) -> float:
        """The probability that the loudest template reaches a value."""
        return -math.expm1(-math.exp(min((self.location - statistic) / self.scale, 10.0)))
