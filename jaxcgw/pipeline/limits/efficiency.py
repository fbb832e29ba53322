"""From injections to the amplitude at which a given share of signals is found.

Whether a signal is found depends sharply on its optimal SNR, and little on anything else. So the injections
measure that curve, and it is then averaged over the broad distribution of SNRs that one amplitude gives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import isotonic_regression

_RESAMPLES, _HALVINGS = 40, 20
_POOLED = 0.15
"""The share of the injections that stands for all louder signals. A fit would follow the last few."""


class Outcomes(NamedTuple):
    """For each injection: its SNR, whether it was found, and the SNR that an `h0` of 1 would give it."""

    snr: Float[np.ndarray, " injections"]
    found: Bool[np.ndarray, " injections"]
    unit_snr: Float[np.ndarray, " injections"]

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        """Several sets as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def amplitude(self, confidence: float) -> float:
        """The `h0` at which this share is found; NaN if the SNRs tried do not show that any would do."""
        order = np.argsort(self.snr)
        snr, found, loudest = self.snr[order], 1.0 * self.found[order], int(_POOLED * len(order))
        found[-loudest:] = found[-loudest:].mean()
        chance = isotonic_regression(found).x

        def efficiency(h0: float) -> float:
            return np.interp(h0 * self.unit_snr, snr, chance, 0.0).mean()

        low, high = 0.0, 2 * snr[-1] / np.median(self.unit_snr) if np.median(self.unit_snr) else 0.0
        if efficiency(high) < confidence:
            return np.nan
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if efficiency(middle) < confidence else (low, middle)
        return high

    def error(self, confidence: float) -> float:
        """The standard error of `amplitude`, by the bootstrap."""
        picks = np.random.default_rng(0).integers(len(self.snr), size=(_RESAMPLES, len(self.snr)))
        values = [Outcomes(*(column[rows] for column in self)).amplitude(confidence) for rows in picks]
        return float(np.std(values))
