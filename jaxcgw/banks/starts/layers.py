"""Directions of a space that are thinner than a template, and so get one layer of a lattice.

Such a direction is held at its middle. The distance that this leaves is taken out of the covering radius, and
the lattice has that many dimensions fewer. It needs the linear phase.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcgw.banks.extent import Extent
from jaxcgw.geometry.ellipsoid import Ellipsoid, normalised

_BLENDS = np.geomspace(0.02, 12, 5)
"""Values of b in (x + y)^2 <= (1 + b) x^2 + (1 + 1 / b) y^2, for errors x of the sky and y of a range."""


class Tangent(NamedTuple):
    """A box that holds a small patch of the sky, beneath the plane that touches its middle.

    Projection on to a convex body shortens every distance, so points that cover the patch from the plane
    still do so from the sky.

    Attributes:
        centre: The point of the plane that is over the middle of the box.
        along: The direction of its longest side.
        halves: Half its length and its width, and its whole depth.
    """

    centre: Float[np.ndarray, " 3"]
    along: Float[np.ndarray, " 3"]
    halves: Float[np.ndarray, " 3"]

    @classmethod
    def of(cls, sky: Ellipsoid) -> Self:
        """The box of a sky's patch."""
        units = sky.spiral(200)
        normal = normalised(normalised(units.mean(axis=0)) / sky.axes)
        points = (units - units.mean(axis=0)) * sky.axes
        along = np.linalg.svd(points - np.outer(points @ normal, normal), full_matrices=False)[2][0]
        frame = np.array([along, np.cross(normal, along), normal])
        high, low = (
            side * np.array([sky.support(side * axis * sky.axes) for axis in frame]) for side in (1, -1)
        )
        high[2] = np.linalg.norm(normal * sky.axes)
        return cls(np.append((high + low)[:2] / 2, high[2]) @ frame, along, (high - low) / [2, 2, 1])


class Layers(NamedTuple):
    """Which directions are held.

    Attributes:
        orders: The spin-downs that are held at the middle of their ranges.
        sky: The sky as the rest of the lattice sees it. A held spin-down no longer makes up for a direction.
        axes: How many of the sky's directions are tiled.
        held: The distance that holding leaves.
    """

    orders: tuple[int, ...]
    sky: Ellipsoid | None
    axes: int
    held: float


def thin_layers(extent: Extent, radius: float, most: float) -> Iterator[Layers]:
    """Every way to hold some directions that leaves a distance under `most`."""
    embedding, matrix = extent.embedding, extent.matrix
    gradients, slack = extent.sky_gradients()
    errors, shear = abs(matrix) @ (extent.half + radius * slack), matrix @ gradients
    thin = [order for order in range(1, embedding.orders) if errors[order] < most]
    for orders in itertools.chain(*(itertools.combinations(thin, count) for count in range(len(thin) + 1))):
        error = float(np.linalg.norm(errors[list(orders)]))
        if (sky := embedding.sky) is None:
            options = [Layers(orders, None, 0, error)]
        elif orders:
            sheared = shear[list(orders)].T @ shear[list(orders)]
            skies = (_stretched(sky, (1 + blend) * sheared) for blend in _BLENDS)
            options = [
                Layers(orders, one, 2, error * math.sqrt(1 + 1 / b))
                for one, b in zip(skies, _BLENDS, strict=True)
            ]
        else:
            options = [Layers(orders, sky, 2, 0.0)]
        for layers in options:
            halves = (
                np.full(3, math.inf)
                if layers.sky is None or layers.sky.whole
                else Tangent.of(layers.sky).halves
            )
            fewer = [
                layers._replace(axes=axes, held=math.hypot(layers.held, *halves[axes:])) for axes in (0, 1)
            ]
            yield from (one for one in [layers] * bool(orders) + fewer if one.held < most)


def _stretched(sky: Ellipsoid, metric: Float[np.ndarray, "3 3"]) -> Ellipsoid:
    """The sky with this added to the metric of its units."""
    values, vectors = np.linalg.eigh(np.diag(sky.axes**2) + metric)
    return replace(sky, axes=np.sqrt(values[::-1]), frame=vectors.T[::-1] @ sky.frame)
