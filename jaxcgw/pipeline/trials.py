"""How often noise alone gives a loud maximum, anywhere in a search."""

import math
from dataclasses import replace
from itertools import chain, combinations
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, comb, gammaln

from jaxcgw.geometry.box import Box
from jaxcgw.geometry.box_metric import LocalMetric
from jaxcgw.geometry.chart import Separated
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.region import Patch
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.types import Real


def middle_metric(box: Box, nodes: Nodes) -> np.ndarray:
    """The matrix of the `LocalMetric` at the middle of a box."""
    return LocalMetric.on(nodes, box, box.points(np.full((1, len(box.low)), 0.5))[0]).matrix


class Trials(NamedTuple):
    """The size of a search, and the degrees of freedom of its statistic.

    Attributes:
        volumes: The space's intrinsic volumes in radians of r.m.s. phase: 1, a length, an area, and so on.
    """

    volumes: tuple[float, ...]
    freedom: int

    @classmethod
    def of(cls, box: Box, nodes: Nodes, freedom: int) -> Self:
        """For a box, by the metric at its middle."""
        return cls.within(middle_metric(box, nodes), None if box.frame is None else box.patch, freedom)

    @classmethod
    def within(cls, g: np.ndarray, patch: Patch | None, freedom: int) -> Self:
        """For a `LocalMetric`'s matrix, and a part of the sky on its axes.

        Each set of its ranges spans a face. That is multiplied by the sky, as far as it differs from what
        those ranges can stand in for. So a thin range, or a small patch, still counts by its edges.
        """
        count = len(g) - 3
        g = g + np.diag(np.append(1e-12 * np.diag(g)[:count] + 1e-6, np.zeros(3)))
        volumes = np.zeros(count + 1 + 2 * (patch is not None))
        for face in chain(*(combinations(range(count), size) for size in range(count + 1))):
            kept = [*face, count, count + 1, count + 2]
            part, sky = Separated.of(g[np.ix_(kept, kept)], len(face)), np.ones(1)
            if patch is not None:
                surface = replace(Ellipsoid.of(part.sky), patch=patch)
                sky = np.array([1 + surface.whole, surface.perimeter() / 2, surface.area()])
            volumes[len(face) : len(face) + len(sky)] += sky / np.prod(np.diag(part.scale))
        return cls(tuple(volumes.tolist()), freedom)

    def times(self, factor: float) -> Self:
        """The trials of so many such spaces."""
        return self._replace(volumes=tuple(factor * volume for volume in self.volumes))

    def peaks(self, two_f: Real) -> np.ndarray:
        """How many peaks above `two_f` noise is expected to have.

        Refinement tries every point between the templates, so their number does not count the trials. That of
        a chi-squared field's peaks does: Worsley, Adv. Appl. Prob. 26, 13 (1994).
        """
        level = np.maximum(two_f, self.freedom)
        peaks = sum(volume * self._density(axes, level) for axes, volume in enumerate(self.volumes))
        # The count is the Euler characteristic of what lies above the level. It fails at low levels.
        high = np.sqrt(level) > math.sqrt(self.freedom) + math.sqrt(len(self.volumes) - 1)
        return np.where(high, np.maximum(peaks, 0), np.inf)

    def false_alarm(self, two_f: Real) -> np.ndarray:
        """The probability that noise reaches `two_f` somewhere."""
        return -np.expm1(-self.peaks(two_f))

    def level(self, false_alarm: float) -> float:
        """The 2F that has this false alarm."""
        levels = self.freedom + math.sqrt(self.freedom) * np.linspace(0, 200, 4001)
        return float(np.interp(-math.log(false_alarm), -np.log(self.false_alarm(levels) + 1e-300), levels))

    def _density(self, axes: int, level: np.ndarray) -> np.ndarray:
        """The peaks above `level`, in a unit volume of so many dimensions."""
        if not axes:
            return chdtrc(self.freedom, level)
        terms = (
            comb(self.freedom - 1, axes - 1 - 2 * j - k)
            * (-1) ** (axes - 1 + j + k)
            * math.factorial(axes - 1)
            / (2**j * math.factorial(j) * math.factorial(k))
            * level ** (j + k)
            for j in range((axes + 1) // 2)
            for k in range(axes - 2 * j)
        )
        half = self.freedom / 2
        scale = (half - axes / 2) * np.log(level) - level / 2 - (half - 1) * math.log(2) - gammaln(half)
        return np.exp(scale) * TAU ** (-axes / 2) * sum(terms)
