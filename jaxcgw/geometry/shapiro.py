"""A bound on the phase error that the Shapiro delay adds, since it is not linear in the direction.

But for a term that every direction shares, the delay is 4 M log(gap), where the `gap` is the softened chord
from the direction to the Sun. It matters only within a few degrees of the Sun's track.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.geometry.region import SkyBox, unit_vectors
from jaxcgw.model.constants import SIDEREAL_YEAR, SUN_MASS
from jaxcgw.model.wave import SHAPIRO_SOFTENING
from jaxcgw.support.types import Real

_APHELION = 1.02
"""Earth's greatest distance from the Sun in AU: 1 + e, with the eccentricity e = 0.0167, rounded up."""

LEAST_GAP = math.sqrt(2 * SHAPIRO_SOFTENING / _APHELION)
"""The gap right behind the Sun. At a distance d in AU, the delay is 2 M log(d chord^2 / 2 + softening), so
gap^2 = chord^2 + 2 softening / d, which is least at aphelion."""

_FASTEST = 1.04 * 2 * math.pi / SIDEREAL_YEAR
"""Radians a second that the Sun moves at perihelion. By Kepler's second law that is (1 + e)^2 / (1 -
e^2)^1.5, or 1.034, times the mean. The Moon swings Earth by 13 m/s of its 30 km/s, which adds 0.0004."""
_WOBBLE = 3e-4
"""Radians that the Sun strays from the ecliptic of J2000 by the year 2100. The ecliptic turns by 47
arcseconds a century, which is 2.3e-4, and the Moon and the planets add about an arcsecond."""
_RESCALING = 1.1
"""A template's frequency offset, at most 1.04e-4 f0 times the chord, also scales its own delays. The Einstein
delay changes by 2.5 ms for each radian of Earth's orbit, which makes 2.6e-7 s. `Sun.slope` is least at gaps
of 2, where it allows M = 4.9e-6 s for that radian. So that adds 6%, and the Shapiro delay itself far less."""
_ABERRATION = 1.001
"""Cells are measured on the aberrated sky, whose angles are within a factor 1 + 1.04e-4 of the true ones."""
_BESIDE_TRACK = (-0.01, -0.003, 0.0, 0.003, 0.01)
"""Latitudes at which to look for holes: a few times `LEAST_GAP`, over which the error halves. No bound rests
on them."""


class Sun(NamedTuple):
    """The Sun's track along the ecliptic during an observation.

    A tiling's file holds these fields in order, and may leave out those that have defaults.

    Attributes:
        strength: Phase for each e-fold of the gap.
        longitude: The middle of the track.
        length: The track's length, in radians.
        travel: The r.m.s. distance along it from where the phase error is measured.
        segment: The most of the track that one segment of a semi-coherent search spans.
        share: The most of the data's weight that one segment has.
    """

    strength: float
    longitude: float
    length: float
    travel: float
    segment: float = math.inf
    share: float = 1.0

    @classmethod
    def during(cls, f0: float, longitude: float, duration: float, spread: float | None) -> Self:
        """`spread` is the standard deviation of the data's times, or None if no mean phase is taken out."""
        strength, length = _RESCALING * 2 * math.pi * f0 * 4 * SUN_MASS, _FASTEST * duration
        if spread is None:
            # The error is then a difference from its value at one time, which can double it.
            return cls(2 * strength, longitude, length, length / 2)
        return cls(strength, longitude, length, _FASTEST * spread)

    def in_segments(self, seconds: float, share: float) -> Self:
        """For segments this long, each with its own mean phase and at most a `share` of the weight."""
        return self._replace(segment=_FASTEST * seconds, share=share)

    def gap(self, directions: np.ndarray, radius: Real = 0.0) -> np.ndarray:
        """A lower bound on the gap, at any time, of every direction within `radius` of these."""
        x, y = directions[..., 0], directions[..., 1]
        ahead = abs((np.arctan2(y, x) - self.longitude + math.pi) % (2 * math.pi) - math.pi)
        cos = np.hypot(x, y) * np.cos(np.maximum(ahead - self.length / 2, 0))
        chord = np.sqrt(np.maximum(2 - 2 * cos, 0))
        return np.hypot(np.maximum(chord - _ABERRATION * radius - _WOBBLE, 0), LEAST_GAP)

    def slope(self, gap: Real, other: Real) -> np.ndarray:
        """The most r.m.s. phase error per unit of chord, between directions with at least these gaps."""
        # The gradients of log(gap) at two directions differ by exactly their chord over both gaps.
        return self.strength * np.minimum(1 / np.sqrt(gap * other), self.travel / (gap * other))

    def error(self, gap: Real, other: Real, chord: Real) -> np.ndarray:
        """The most r.m.s. phase error between directions with at least these gaps, at most `chord` apart."""
        return np.minimum(
            self.slope(gap, other) * chord, self.strength * (self._scatter(gap) + self._scatter(other))
        )

    def _scatter(self, gap: Real) -> np.ndarray:
        """The most that log(gap) can scatter about each segment's mean, r.m.s."""
        # A standard deviation is at most half the range, and a gap changes by no more than the Sun moves.
        whole, within = (np.log1p(min(length, 2) / gap) for length in (self.length, self.segment))
        # The segments' ranges add up to at most the whole range for each sweep. A gap turns twice a year.
        sweeps = 1 + math.ceil(self.length / math.pi)
        return np.minimum(whole, np.sqrt(self.share * sweeps * whole * within)) / 2

    def track(self) -> np.ndarray:
        """Directions on and beside the track."""
        theta = math.pi / 2 + np.array(_BESIDE_TRACK)[:, None]
        phi = self.longitude + min(self.length, 2 * math.pi) * np.linspace(-0.5, 0.5, 16)[None]
        return unit_vectors(theta, phi).reshape(-1, 3)

    def box(self, gap: float) -> SkyBox:
        """A box that holds every direction with a smaller gap."""
        angle = 2 * math.asin((gap + _WOBBLE) / 2)
        half = min(self.length / 2 + angle, math.pi)
        return SkyBox(math.pi / 2 - angle, math.pi / 2 + angle, self.longitude - half, self.longitude + half)
