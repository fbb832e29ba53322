"""From optimised rows to templates across the band, with their covering proved."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.proofs.branching import rows_of
from jaxcgw.banks.proofs.row_cells import RowProof
from jaxcgw.banks.rows import Rows, Stacks
from jaxcgw.banks.starts.a_star import AStar, LatticePoints
from jaxcgw.banks.starts.near_sun import solar_reach
from jaxcgw.banks.starts.row_lattice import stacked
from jaxcgw.geometry.embedding import Places

SLACK = 0.001
"""The share of the radius that the optimiser leaves to the proof, whose time grows as its logarithm."""

_SHORTER = 0.996
_MOST_REPAIRS, _MOST_TRIES = 60, 8


@dataclass
class Placed:
    """Rows at their exact places and spin coordinates, repeated by the columns of `periods`."""

    extent: Extent
    places: Places
    spins: np.ndarray
    periods: np.ndarray

    def cut(self, radius: float, margin: float) -> "Placed":
        """Each row that comes within `margin` radii of the space, or the nearest if none does."""
        while not len((stacks := self._stacks(margin * radius)).rows):
            margin += 0.2
        stack = np.repeat(np.arange(len(stacks.rows)), stacks.rows)
        row, spins = (
            np.arange(len(stack)) - (np.cumsum(stacks.rows) - stacks.rows)[stack],
            stacks.spins[stack],
        )
        spins[:, :2] += (row[:, None] * stacks.stride[stack, :2])[:, : spins.shape[1]]
        return Placed(self.extent, stacks.place[stack], spins, self.periods[:1, :1].copy())

    def stretch(self, factor: float) -> None:
        """Change the step along the rows, and their offsets in proportion."""
        self.periods[0] *= factor
        self.spins[:, 0] *= factor

    def templates(self, reach: float) -> Rows:
        """All the templates of these rows that come within `reach` of the space."""
        return Rows.of(
            self.extent.embedding, self.extent.sub_bands(float(self.periods[0, 0])), self._stacks(reach)
        )

    def _stacks(self, reach: float) -> Stacks:
        extent, bands = self.extent, self.extent.sub_bands(float(self.periods[0, 0]))
        if len(self.periods) == extent.embedding.orders:
            points = LatticePoints(self.spins, np.ones(len(self.spins)), np.arange(len(self.spins)))
            return stacked(extent, bands, AStar(self.periods), points, self.places, reach)[0]
        terms = extent.embedding.terms(self.places)
        limits = extent.limits(self.places, terms, reach * (1 + 1e-9), bands.period)
        stacks = Stacks.across_band(extent, bands, self.places, self.spins, extent.middle(terms), limits)
        return rows_of(stacks, stacks.length > 0)

    def proof(self, radius: float) -> RowProof:
        """What measures cells against these rows, with room in the radius for the Shapiro delay."""
        sky, radii = self.extent.embedding.sky, np.full(len(self.places), radius)
        if sky is not None and sky.sun is not None:
            radii = np.maximum(radii - solar_reach(sky, self.places, radius), 0)
        return RowProof(self.extent, self.places, self.spins, self.periods, radii)

    def cover(self, radius: float, done: Callable[[float], None]) -> bool:
        """Add rows, or shorten their step if that costs less, until the covering is proved. Whether it is."""
        proof = self.proof(radius)
        gaps = proof.uncovered(proof.everything(), SLACK * radius / 2, done)
        # With neighbours that are looked for afresh, some gaps close.
        gaps, needed, tries = proof.uncovered(gaps, SLACK * radius / 2), math.inf, 0
        for _ in range(_MOST_REPAIRS):
            if not len(gaps.cuts):
                return True
            places, spins = proof.plugs(gaps)
            # The step is shortened while that saves more rows than it costs, or costs little beside them.
            cost = (1 - _SHORTER) * len(self.places)
            tries = 0 if len(places) < needed - cost else tries + 1
            if needed and 3 * cost * (1 + 2 * tries) < len(places) and tries < _MOST_TRIES:
                needed = len(places)
                self.stretch(_SHORTER)
            else:
                needed = 0
                self.places, self.spins = np.vstack([self.places, places]), np.vstack([self.spins, spins])
            proof = self.proof(radius)
            gaps = proof.uncovered(gaps, SLACK * radius / 2)
        return False

    def covering_radius(self, guess: float, done: Callable[[float], None]) -> float:
        """A radius within which the rows are proved to cover the space. `guess` should be just too small."""
        radius, growth = guess * (1 + SLACK), SLACK
        proof = self.proof(radius)
        gaps = proof.uncovered(proof.everything(), SLACK * radius, done)
        while len(gaps.cuts):
            radius, growth = radius * (1 + growth), min(1.3 * growth, 4 * SLACK)
            gaps = self.proof(radius).uncovered(gaps, growth * radius)
        return radius
