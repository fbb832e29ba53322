"""Rows along the frequency as the optimiser's templates: points that repeat by a period."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.optimization.descent import Descent
from jaxcgw.banks.optimization.loss import Loss, Points
from jaxcgw.banks.optimization.row_finish import Placed
from jaxcgw.banks.starts.a_star import AStar
from jaxcgw.banks.starts.other_ranges import Flattened
from jaxcgw.banks.starts.row_lattice import RowLayout, base_points
from jaxcgw.geometry.embedding import Places

_FITTED = 256


class RowSpace(NamedTuple):
    """A space in the coordinates that a lattice is laid in, but with the sky's ellipsoid left whole.

    A point is a unit of the sky if that varies, the spin coordinates, and the flattened other ranges.
    """

    extent: Extent
    flat: Flattened
    free: int

    @classmethod
    def of(cls, extent: Extent, layout: RowLayout) -> Self:
        """The space, with the other ranges that a layout tiles."""
        return cls(extent, Flattened.of(extent), layout.free)

    @property
    def _spins(self) -> slice:
        first = 3 * (self.extent.embedding.sky is not None)
        return slice(first, first + self.extent.embedding.orders)

    def points(self, places: Places, spins: np.ndarray) -> Points:
        """The points with these places and spin coordinates."""
        units, fractions = np.split(places, [self._spins.start], axis=1)
        return np.hstack([units, spins, self.flat.coordinates(fractions, self.free)]).T

    def placed(self, descent: Descent) -> Placed:
        """The rows of a descent, as they stand."""
        loss, points = descent.loss, descent.templates
        spins, lengths = self._spins, loss.lengths[:, None]
        places = np.hstack([points[: spins.start].T, self.flat.fractions(points[spins.stop :].T)])
        return Placed(self.extent, places, (lengths * points)[spins].T, loss.cell)

    def loss(self, radius: float, periods: np.ndarray) -> Loss:
        """The mismatch of rows with these periods. A coordinate that has a period has no border."""
        embedding, extent, spins = self.extent.embedding, self.extent, self._spins
        # The middle of the spin ranges is affine in a place, or else the ranges are widened by what is not.
        places = embedding.places(embedding.random(np.random.default_rng(0), _FITTED, edges=0.2))
        sample = np.vstack([self.points(places, np.zeros((_FITTED, embedding.orders))), -np.ones(_FITTED)]).T
        inverse = np.linalg.inv(extent.matrix)[len(periods) :]
        middles = extent.middle(embedding.terms(places)) @ inverse.T
        fit = np.linalg.lstsq(sample, middles)[0]
        halves, planes = extent.half[len(periods) :] + abs(sample @ fit - middles).max(axis=0), -fit.T
        planes[:, spins] = inverse
        others = np.linalg.inv(self.flat.matrix[: self.free, : self.free])
        planes = np.vstack([planes, np.pad(others, ((0, 0), (spins.stop, 1)))])
        borders = np.vstack([planes, -planes])
        borders[:, -1] -= np.tile(np.append(halves, self.flat.halves(self.free)), 2)
        return Loss.over(embedding.sky, self.within(radius), borders, periods)

    def within(self, radius: float) -> float:
        """What is left of a radius by the ranges that are held at their middles."""
        return math.sqrt(radius**2 - self.flat.held(self.free) ** 2)

    def lattice(self, radius: float, overlap: float, rng: np.random.Generator | None = None) -> Placed:
        """One row of each stack of a lattice, trimmed to an `overlap` that may leave gaps.

        With `rng`, each of the sky's faces has a lattice of its own, and no symmetry holds a descent.
        """
        embedding = self.extent.embedding
        orders = embedding.orders
        star = AStar.covering(orders + 2 * (embedding.sky is not None) + self.free, self.within(radius))
        origins = None if rng is None else rng.random((2, len(star.generator))) @ star.generator.T
        points, places = base_points(self.extent, self.flat, star, overlap=overlap, origins=origins)
        if not len(places):
            points, places = base_points(self.extent, self.flat, star)
        return Placed(self.extent, places, points.x[:, :orders], star.generator[:orders, :orders])

    def uniform(self, period: float, rng: np.random.Generator, size: int) -> Points:
        """Sources that are isotropic on the sky, and uniform in the rest."""
        embedding, extent = self.extent.embedding, self.extent
        places = embedding.places(embedding.random(rng, size))
        offsets = rng.uniform(-1, 1, (size, embedding.orders)) * extent.half[None]
        spins = extent.middle(embedding.terms(places)) + offsets @ extent.matrix.T
        spins[:, 0] = period * rng.random(size)
        return self.points(places, spins)
