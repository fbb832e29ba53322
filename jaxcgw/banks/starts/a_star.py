"""The lattice A_n*, the thinnest covering known among lattices of up to 5 dimensions, and nearly so in 6."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

MAX_POINTS = 5_000_000


class LatticePoints(NamedTuple):
    """Points of a lattice, how many each stands for, and the piece of space that each is in."""

    x: Float[np.ndarray, "points n"]
    weight: Float[np.ndarray, " points"]
    owner: np.ndarray


class AStar(NamedTuple):
    """A_n*, or a linear image of it. The columns of its triangular `generator` are its shortest vectors.

    The first lies along the first axis, the second in the plane of the first two, and so on.
    """

    generator: Float[np.ndarray, "n n"]

    @classmethod
    def covering(cls, dimensions: int, radius: float) -> Self:
        """The lattice that has a point within `radius` of everywhere."""
        n = dimensions
        unit = np.linalg.cholesky(np.eye(n) - 1 / (n + 1)).T
        return cls(unit * radius / math.sqrt(n * (n + 2) / (12 * (n + 1))))

    def support(self, directions: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch"]:
        """The greatest scalar product of each direction with a point of the Voronoi cell, a permutohedron."""
        n = len(self.generator)
        unit = np.linalg.cholesky(np.eye(n) - 1 / (n + 1)).T
        weights = directions @ self.generator @ np.linalg.inv(unit.T @ unit)
        weights = np.concatenate([weights, np.zeros((*weights.shape[:-1], 1))], axis=-1)
        return np.sort(weights, axis=-1) @ ((np.arange(n + 1) - n / 2) / (n + 1))

    def steps(
        self, x: np.ndarray, axis: int, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point moved by whole steps along an axis to just past `low`, and the steps up to `high`."""
        first, last = (np.ceil((end - x[:, axis]) / self.generator[axis, axis]) for end in (low, high))
        return x + np.outer(first, self.generator[:, axis]), np.maximum(last - first, 0)

    def expand(
        self, points: LatticePoints, axis: int, low: np.ndarray, high: np.ndarray, sample: int | None
    ) -> LatticePoints:
        """The points from `low` to `high` along one more axis, or at most a `sample` of them."""
        x, counts = self.steps(points.x, axis, low, high)
        parent, step, weight = enumerated(counts, points.weight, sample)
        return LatticePoints(
            x[parent] + np.outer(step, self.generator[:, axis]), weight, points.owner[parent]
        )


def enumerated(counts: np.ndarray, weights: np.ndarray, sample: int | None) -> tuple[np.ndarray, ...]:
    """The parent, the number within it and the weight of each of so many children, or of an even sample."""
    if sample is None and counts.sum() > MAX_POINTS:
        raise ValueError(
            f"this lattice needs over {MAX_POINTS:.2g} points, which is the limit; tile it in parts"
        )
    if sample is None or counts.sum() <= sample:
        parent = np.repeat(np.arange(len(counts)), counts.astype(int))
        return parent, np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent], weights[parent]
    rng, total = np.random.default_rng(len(counts)), np.cumsum(counts * weights)
    parent = np.searchsorted(total, (np.arange(sample) + rng.random(sample)) / sample * total[-1])
    return parent, np.floor(rng.random(sample) * counts[parent]), np.full(sample, total[-1] / sample)
