"""What any list of templates recovers of 2F in its worst polarisation: estimates, with no proof.

They are in NumPy, so that a command or a search can ask for one without waiting for a compiler.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxcgw.banks.overlaps.poincare import share_forms
from jaxcgw.banks.overlaps.sampled import MOST_OFFSET, SampledSky
from jaxcgw.geometry.antenna import plane_at
from jaxcgw.geometry.ellipsoid import Ellipsoid, normalised
from jaxcgw.matching.overlap import at_nodes, climb, overlaps
from jaxcgw.numerics.elementary import TAU

_NEIGHBOURS = 8
_VALUES_AT_ONCE = 4096
"""Directions times nodes."""
_MOST_BY_PATTERN = 200_000
"""In a larger bank the phase alone says which templates are near, and is far cheaper."""
_POLARISATIONS = 200
_ROUNDS, _TRIES = 8, 12
"""Each round of the search tries some directions about each of the worst so far, then halves their
scatter."""


class Shares:
    """The share of 2F that some templates recover from any direction, at the highest frequency."""

    def __init__(self, model: SampledSky, templates: np.ndarray) -> None:
        self.sky, self.templates = model.sky, templates
        self.points = (
            model.points if len(templates) <= _MOST_BY_PATTERN else lambda u: u * self.sky.axes[None]
        )
        self.tree = KDTree(self.points(templates), balanced_tree=False)
        furthest = np.max(self.tree.query(self.points(self.sky.spiral(1000)))[0])
        self.radius = float(np.clip(furthest, 0.01, 1))
        self.rule = model.rule(3 * self.radius, self.radius**2)

    def at(self, units: Float[np.ndarray, "count 3"]) -> Float[np.ndarray, " count"]:
        """The share in each direction's worst polarisation, each polarisation at its own best template."""
        parts = np.array_split(
            units, min(math.ceil(len(units) * len(self.rule.terms.clock) / _VALUES_AT_ONCE), len(units))
        )
        return np.concatenate([self._at(part) for part in parts])

    def least(self) -> float:
        """The least share that a search of the region finds.

        The true least can be a little lower, in a hole that was missed. Below about 0.5 it can be higher,
        since only the nearest templates are tried, and only near their best frequencies.
        """
        sky, rng = self.sky, np.random.default_rng(0)
        samples = int(np.clip(1e5 / len(self.rule.terms.clock), 100, 3000))
        units = np.concatenate([sky.spiral(samples), sky.border(math.inf)[0]])
        units = units[np.argsort(self.at(units))[: 2 + samples // 200]]
        for scatter in self.radius / 2 ** np.arange(1, _ROUNDS + 1):
            moves = rng.normal(size=(_TRIES, *units.shape)) * (scatter / np.hypot(sky.axes, 1))[None, None]
            tried = normalised(units[None] + moves * (np.arange(_TRIES) > 0)[:, None, None])
            shares = self.at(tried.reshape(-1, 3)).reshape(_TRIES, -1)
            best = np.where(sky.contains(tried, 1e-12), shares, 2).argmin(axis=0)
            units = tried[best, np.arange(len(units))]
        return float(self.at(units).min())

    def _at(self, units: np.ndarray) -> np.ndarray:
        weights, clock, phase, tensor, gram, _ = (np.asarray(part) for part in self.rule.terms)
        ranks = np.arange(1, min(_NEIGHBOURS, len(self.templates)) + 1)
        near = self.templates[self.tree.query(self.points(units), ranks)[1]]  # pyright: ignore[reportArgumentType]
        ours, theirs = (
            [at_nodes(tensor, axis) for axis in plane_at(np.moveaxis(self.sky.directions(one), -1, 0), gram)]
            for one in (units[:, None], near)
        )
        apart, powers = units[:, None] - near, weights[None] * clock[None] ** np.arange(3)[:, None]
        cycles, patterns = (
            at_nodes(phase / TAU, np.moveaxis(apart, -1, 0)),
            [a * b for a in theirs for b in ours],
        )
        forms = np.stack(share_forms(overlaps(cycles, (), patterns, powers)), dtype=np.float32)
        shares = climb(tuple(np.moveaxis(forms, 1, -1) @ _SPHERE.T), MOST_OFFSET)[0]
        resolved = np.linalg.norm(apart * self.sky.axes[None, None], axis=-1) <= self.rule.reach
        return np.clip((shares * resolved[..., None]).max(axis=1).min(axis=1), 0, 1)


_SPHERE = np.column_stack([np.ones(_POLARISATIONS), Ellipsoid.of(np.eye(3)).spiral(_POLARISATIONS)]).astype(
    np.float32
)
