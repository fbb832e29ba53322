"""Flat coordinates for the ranges of an orbit or a modulation, in which a lattice can be laid."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcgw.banks.extent import Extent
from jaxcgw.geometry.exact_phase import slopes

MOST_SLICES = 16

_PLACES = 48
_SINGULAR = 1e-10
"""The least eigenvalue of a correlation matrix that differences of the phase can tell from zero."""


class Flattened(NamedTuple):
    """Coordinates in which no sampled step within a box of the ranges is shorter than it truly is.

    They are `matrix @ ((fraction - middle) / width)[order]`. `matrix` is upper triangular, and the ranges
    that matter least come last.
    """

    matrix: Float[np.ndarray, "others others"]
    order: np.ndarray
    middle: Float[np.ndarray, " others"]
    width: Float[np.ndarray, " others"]

    @classmethod
    def of(cls, extent: Extent) -> Self:
        """The coordinates for a space's other ranges.

        Raises:
            ValueError: If the metric is singular.
        """
        names = list(extent.embedding.others)
        if extent.sample is None or not names:
            return cls(np.zeros((0, 0)), np.zeros(0, int), np.zeros(0), np.zeros(0))
        metrics = extent.sample.metric[:, -len(names) :, -len(names) :]
        fitted = (extent.sample.spins[:, -len(names) :] ** 2).sum(axis=2).mean(axis=0)
        _refuse_singular(metrics.mean(axis=0), fitted, names)

        metric = _dominating(metrics)
        order = np.argsort(-np.diag(metric))
        return cls._within(metric, order, np.full(len(names), 0.5), np.ones(len(names)))

    @classmethod
    def _within(cls, metric: np.ndarray, order: np.ndarray, middle: np.ndarray, width: np.ndarray) -> Self:
        matrix = np.linalg.cholesky((metric * np.outer(width, width))[np.ix_(order, order)]).T
        return cls(matrix, order, middle, width)

    def slices(self, extent: Extent, count: int) -> list[Self]:
        """Coordinates for each of some equal parts of the range along which the metric changes most."""
        if count == 1:
            return [self]
        (axis, metrics), step, parts = _along_steepest(extent), MOST_SLICES // count, []
        for index in range(count):
            middle, width = self.middle.copy(), self.width.copy()
            middle[axis], width[axis] = (index + 0.5) / count, 1 / count
            metric = _dominating(np.concatenate(metrics[index * step : (index + 1) * step + 1]))
            parts.append(self._within(metric, self.order, middle, width))
        return parts

    def held(self, free: int) -> float:
        """The most distance that is left when all but the first `free` ranges are held at their middles."""
        return float(np.linalg.norm(abs(self.matrix[free:, free:]).sum(axis=1) / 2))

    def halves(self, free: int) -> Float[np.ndarray, " free"]:
        """Half-widths of the first `free` ranges, widened so that they can stand in for the others."""
        return (
            0.5 + abs(np.linalg.solve(self.matrix[:free, :free], self.matrix[:free, free:])).sum(axis=1) / 2
        )

    def coordinates(self, fractions: Float[np.ndarray, "points others"], free: int) -> np.ndarray:
        """The inverse of `fractions`, for the first `free` ranges."""
        return ((fractions - self.middle) / self.width)[:, self.order[:free]] @ self.matrix[:free, :free].T

    def fractions(self, x: Float[np.ndarray, "points free"]) -> Float[np.ndarray, "points others"]:
        """The fractions of the ranges at these coordinates."""
        free, result = x.shape[1], np.zeros((len(x), len(self.order)))
        result[:, self.order[:free]] += x @ np.linalg.inv(self.matrix[:free, :free]).T
        return self.middle + self.width * result


def _dominating(metrics: Float[np.ndarray, "places n n"]) -> Float[np.ndarray, "n n"]:
    """A small metric that none of these exceeds: their mean, raised by whichever passes it furthest."""
    mean = metrics.mean(axis=0)
    root = np.linalg.cholesky(mean + _SINGULAR * np.diag(np.diag(mean) + _SINGULAR))
    for _ in range(200):
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ metrics @ inverse.T)
        worst = values[:, -1].argmax()
        if values[worst, -1] < 1.001:
            break
        root = root @ vectors[worst] * np.sqrt(np.maximum(values[worst], 1))[None]
    return root @ root.T


@lru_cache(maxsize=1)
def _along_steepest(extent: Extent) -> tuple[int, Float[np.ndarray, "ends places others others"]]:
    """The range along which the metric's volume changes most, and metrics at the ends of its slices."""
    embedding, others = extent.embedding, len(extent.embedding.others)
    places = embedding.places(embedding.random(np.random.default_rng(0), _PLACES, edges=0.5))

    def metrics(axis: int, fractions: np.ndarray) -> np.ndarray:
        moved = np.tile(places, (len(fractions), 1))
        moved[:, axis - others] = np.repeat(fractions, _PLACES)
        found = slopes(embedding, moved, embedding.terms(moved)).metric[:, -others:, -others:]
        return found.reshape(-1, _PLACES, others, others)

    ends = [np.linalg.slogdet(metrics(axis, np.arange(2.0)) + np.eye(others))[1] for axis in range(others)]
    axis = int(np.ptp(np.mean(ends, axis=2), axis=1).argmax())
    return axis, metrics(axis, np.linspace(0, 1, MOST_SLICES + 1))


def _refuse_singular(metric: np.ndarray, fitted: np.ndarray, names: list[str]) -> None:
    own = np.diag(metric)
    for name, left, taken in zip(names, own, fitted, strict=True):
        if left <= max(_SINGULAR * taken, 1e-14):
            cause = "the frequency and spin-downs can stand in for" if taken > 1e-14 else "the phase ignores"
            raise ValueError(f"the metric is singular: {cause} {name} here; leave out its range")
    values, vectors = np.linalg.eigh(metric / np.sqrt(np.outer(own, own)))
    if values[0] < _SINGULAR:
        alike = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.1]
        raise ValueError(
            f"the metric is singular: {' and '.join(alike)} can stand in for each other; leave out one range"
        )
