"""Rows on A_n*, with one axis along the frequency, trimmed to a space.

The lattice covers flat coordinates: the spin coordinates, the unrolled sky and the flattened other ranges.
No distance is longer on the sky than there, and only points that cannot be nearest to a source are dropped.
So with a linear phase the covering is proved by its construction.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcgw.banks.extent import Extent, furthest
from jaxcgw.banks.proofs.branching import joined, rows_of
from jaxcgw.banks.row_table import SubBands
from jaxcgw.banks.rows import Stacks
from jaxcgw.banks.starts.a_star import AStar, LatticePoints, enumerated
from jaxcgw.banks.starts.layers import Layers, Tangent, thin_layers
from jaxcgw.banks.starts.near_sun import Near, Tier, finer_tiers, solar_bound
from jaxcgw.banks.starts.other_ranges import MOST_SLICES, Flattened
from jaxcgw.banks.starts.unrolling import Unrolled
from jaxcgw.geometry.ellipsoid import Ellipsoid, lengths
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.geometry.shapiro import LEAST_GAP

SAMPLE = 4000
"""A lattice with more points than this at any level is counted from so many."""

_SQUARES = 500
_SHORT_ROW = 20
_LEAST_HELD, _MOST_HELD = 0.15, 0.8
_SOLAR_SHARES = (0.002, 0.006, 0.02, 0.06, 0.2)
"""Shares of the radius to try setting aside for the Shapiro delay."""


class RowLayout(NamedTuple):
    """The choices that fix a lattice.

    Attributes:
        radius: The covering radius that is wanted, the Shapiro delay included.
        solar: The part of it that is set aside for that delay.
        free: How many of the other ranges are tiled. The rest are held at their middles.
        least: The least radius at which those can be held.
        slices: Into how many parts one of those ranges is cut, each with a metric of its own.
        layers: The spin-downs and the directions on the sky that get one layer, if any do.
    """

    radius: float
    solar: float
    free: int
    least: float
    slices: int = 1
    layers: Layers | None = None


class RowLattice(NamedTuple):
    """A lattice's stacks, each of which stands for `weight` of them."""

    bands: SubBands
    stacks: Stacks
    weight: np.ndarray

    @property
    def size(self) -> float:
        """The number of templates."""
        return float(self.weight @ self.stacks.templates)

    @property
    def rows(self) -> float:
        """The number of rows."""
        return float(self.weight @ self.stacks.rows)


def best_layout(extent: Extent, radius: float) -> tuple[RowLayout, RowLattice]:
    """The layout with the fewest templates, and a sample of its lattice."""
    sky, flat = extent.embedding.sky, Flattened.of(extent)
    shares = [0.0]
    if sky is not None and sky.sun is not None and extent.embedding.nodes is None:
        most = float(sky.sun.error(LEAST_GAP, LEAST_GAP, 1.001 * min(2, radius / sky.axes[2]))) / radius
        shares = [share for share in (*_SOLAR_SHARES, most) if share <= min(most, 0.5)]
    frees = [free for free in range(len(flat.order) + 1) if flat.held(free) < _MOST_HELD * radius]
    # Tiling a range that hardly matters would put templates very far outside it.
    frees = [free for free in frees if not free or flat.held(free - 1) > _LEAST_HELD * radius]
    layouts = [
        RowLayout(radius, share * radius, free, flat.held(free) / _MOST_HELD)
        for share in shares
        for free in frees
    ]
    if extent.trimmed and extent.embedding.nodes is None:
        # A thin space has few rows, so all of them allow for the worst of the Shapiro delay.
        solar = 0.0 if sky is None else solar_bound(sky, radius)
        thin = thin_layers(extent, radius, _MOST_HELD * (radius - solar))
        layouts += [RowLayout(radius, solar, 0, 0.0, layers=layers) for layers in thin]
    best = min(
        ((one, lattice(extent, one, SAMPLE)) for one in layouts), key=lambda pair: pair[1].size or math.inf
    )
    while best[0].free and best[0].slices < MOST_SLICES:
        layout = best[0]._replace(slices=2 * best[0].slices)
        if not 0 < (sliced := lattice(extent, layout, SAMPLE // layout.slices)).size < 0.99 * best[1].size:
            break
        best = layout, sliced
    return best


def lattice(extent: Extent, layout: RowLayout, sample: int | None = None) -> RowLattice:
    """The lattice or, if it has more points than `sample`, so many of them."""
    embedding, flat = extent.embedding, Flattened.of(extent)
    sky, reach = embedding.sky, layout.radius - layout.solar
    if layout.layers is not None:
        return _layered(extent, layout.layers, reach, sample)
    radius = math.sqrt(reach**2 - flat.held(layout.free) ** 2)
    star = AStar.covering(embedding.orders + 2 * (sky is not None) + layout.free, radius)
    bands = extent.sub_bands(star.generator[0, 0])
    if not layout.solar or sky is None:
        points, places = zip(
            *(base_points(extent, one, star, sample) for one in flat.slices(extent, layout.slices)),
            strict=True,
        )
        return RowLattice(
            bands, *stacked(extent, bands, star, joined(*points), np.concatenate(places), reach, sample)
        )
    points, places = base_points(extent, flat, star, sample)

    # Where the Shapiro delay could take a lattice past the radius, a finer one stands in for it.
    tier, parts = Tier(sky, 1, 1.0, radius, radius), []
    for finer in [*finer_tiers(sky, layout.radius, radius, bands.period), None]:
        harmed = tier.harmed(places, layout.radius) & (finer is not None)
        generator = tier.shrunk(star.generator)
        generator[0, 0] = bands.period
        for copy in range(tier.copies):
            x = points.x + np.eye(len(generator))[:1] * copy * bands.period / tier.copies
            safe = rows_of(points._replace(x=x), ~harmed)
            parts.append(stacked(extent, bands, AStar(generator), safe, places[~harmed], tier.radius, sample))
        whole = sample is None or (len(places) > 0 and (points.weight == 1).all())
        if finer is None or (whole and not harmed.any()):
            break
        near = tier.near(finer, places[harmed] if whole else None, layout.radius)
        points, places = base_points(
            extent, flat, AStar(finer.shrunk(star.generator)), sample, near, sky=finer.sky
        )
        tier = finer
    return RowLattice(
        bands, joined(*(part[0] for part in parts)), np.concatenate([part[1] for part in parts])
    )


def _layered(extent: Extent, layers: Layers, reach: float, sample: int | None) -> RowLattice:
    """The lattice in the directions that are not held."""
    embedding, sky = extent.embedding, layers.sky
    spins = [order for order in range(embedding.orders) if order not in layers.orders]
    star = AStar.covering(len(spins) + layers.axes, math.sqrt(reach**2 - layers.held**2))
    points, places = (
        LatticePoints(np.zeros((1, len(star.generator))), np.ones(1), np.zeros(1, int)),
        np.empty((1, 0)),
    )
    if sky is not None and layers.axes == 2:
        points, places = base_points(extent, Flattened.of(extent), star, sample, sky=sky, orders=len(spins))
    elif sky is not None:
        box = Tangent.of(sky)
        if layers.axes:
            half = box.halves[:1] + star.support(np.eye(len(star.generator))[-1])
            points = star.expand(points, len(spins), -half, half, sample)
        places = sky.project(box.centre + points.x[:, len(spins) :].sum(axis=1, keepdims=True) * box.along)
    if sky is not None and embedding.sky is not None:
        places = places @ sky.frame @ embedding.sky.frame.T

    # The held spin coordinates are put back, with no steps.
    among = np.eye(embedding.orders)[spins]
    whole = AStar(among.T @ star.generator[: len(spins), : len(spins)] @ among)
    points, bands = (
        points._replace(x=points.x[:, : len(spins)] @ among),
        extent.sub_bands(star.generator[0, 0]),
    )
    return RowLattice(bands, *stacked(extent, bands, whole, points, places, reach, sample, sky))


def base_points(
    extent: Extent,
    flat: Flattened,
    star: AStar,
    sample: int | None = None,
    near: Near | None = None,
    overlap: float = 1.0,
    sky: Ellipsoid | None = None,
    origins: np.ndarray | None = None,
    orders: int | None = None,
) -> tuple[LatticePoints, np.ndarray]:
    """The lattice's points along all but the spin coordinates, and their places.

    With an `overlap` below 1, points reach only that share as far past the sky's rim and the other ranges'
    ends as a covering needs. A `sky` with longer axes may stand in for the space's own. The sky's two
    faces have the same points, and share those on the rim, unless each is given one of two `origins`.
    `orders` is the number of spin coordinates in the lattice, if it lacks some.
    """
    sky, orders, size = sky or extent.embedding.sky, orders or extent.embedding.orders, len(star.generator)
    first = orders + 2 * (sky is not None)
    inverse = np.linalg.inv(flat.matrix[: size - first, : size - first])
    halves = flat.halves(size - first) + overlap * star.support(np.pad(inverse, ((0, 0), (first, 0))))
    points = LatticePoints(np.zeros((1, size)), np.ones(1), np.zeros(1, int))
    for axis in reversed(range(first, size)):
        row = inverse[axis - first]
        middle, half = -points.x[:, axis + 1 :] @ row[axis - first + 1 :], halves[axis - first]
        ends = ((middle + side * half) / row[axis - first] for side in (-1, 1))
        points = star.expand(points, axis, *ends, sample)
    if sky is None:
        return points, flat.fractions(points.x[:, first:])

    plane, margin = Unrolled.of(sky), float(np.linalg.norm(star.support(np.eye(size)[orders:first])))
    shadow = _shadow(star, orders)
    squares, half = _squares(plane, margin, lambda units, distance: _meets(sky, units, distance, near))
    parent, owner, weight = enumerated(np.full(len(points.x), float(len(squares))), points.weight, sample)
    points = LatticePoints(points.x[parent], weight, owner.astype(int))
    if origins is not None:
        points.x[:, :first] += origins[(squares[points.owner, 2] < 0).astype(int), :first]
    for axis in (1, 0):
        middle = squares[points.owner, axis]
        points = star.expand(points, orders + axis, middle - half[axis], middle + half[axis], sample)
    units, beyond, normal = plane.units(points.x[:, orders:first], squares[points.owner, 2])
    keep = beyond <= overlap * star.support(np.pad(normal, ((0, 0), (orders, size - first)))) + 1e-9
    keep &= (beyond <= 0) | (squares[points.owner, 2] > 0) | (origins is not None)
    keep &= _meets(sky, units, max(overlap, 0.5) * shadow, near)
    return rows_of(points, keep), np.column_stack([units[keep], flat.fractions(points.x[keep, first:])])


def _shadow(star: AStar, orders: int) -> float:
    """A bound on how far the Voronoi cell reaches along the sky, from a polygon of 64 sides."""
    angle, directions = np.arange(64) * math.pi / 32, np.zeros((64, len(star.generator)))
    directions[:, orders], directions[:, orders + 1] = np.cos(angle), np.sin(angle)
    return float(star.support(directions).max() / math.cos(math.pi / 64))


def _meets(sky: Ellipsoid, units: np.ndarray, distance: float, near: Near | None) -> np.ndarray:
    """Whether the space's part of the sky may come within `distance` of each unit."""
    sides = [
        units @ plane[:3] + furthest(sky, units, plane[:3], distance) >= plane[3] for plane in sky.planes
    ]
    meets = np.asarray(sky.patch.admits(np.reshape(sides, (len(sides), len(units))).T.astype(bool)))
    if not sky.whole:
        # With a long distance on a flat sky the bounds above are loose, and that of a box is not.
        low, high = _box(sky)
        meets &= lengths((units - np.clip(units, low, high)) * sky.axes) <= distance
    return meets if near is None else meets & near(units, distance)


def _box(sky: Ellipsoid) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on each component of the units in the space's part of the sky, from a cap that holds it."""
    patch = sky.patch
    widest = min(1.0, math.sin(patch.top) + patch.bottom - patch.top)
    caps = [(patch.bottom, 0.0), (math.pi - patch.top, math.pi)]
    caps.append(((patch.bottom - patch.top + widest * patch.width) / 2, (patch.top + patch.bottom) / 2))
    radius, colatitude = min(caps)
    centre = sky.from_directions(unit_vectors(colatitude, patch.west + patch.width / 2) @ patch.frame)
    angles, radius = np.arccos(np.clip(centre, -1, 1)), 1.001 * radius + 1e-7
    return np.cos(np.minimum(angles + radius, math.pi)), np.cos(np.maximum(angles - radius, 0))


def _squares(plane: Unrolled, margin: float, meets: Near) -> tuple[np.ndarray, np.ndarray]:
    """Rectangles that hold all within `margin` of what `meets` admits: their (x, y, face), and half-sides."""
    half = (plane.core.axes[:2] + plane.rim + margin) * (1 + math.pi / 1000)
    # No lattice point should fall on a side, where rounding could put it in both rectangles or neither.
    squares = np.array([[*half / 1000, 1.0], [*half / 1000, -1.0]])
    while 0 < len(squares) < _SQUARES and half.max() > 2 * margin:
        step = np.eye(3)[half.argmax()] * half.max() / 2
        squares, half = np.concatenate([squares - step, squares + step]), half - step[:2]
        units, beyond, _ = plane.units(squares[:, :2], squares[:, 2])
        distance = margin + math.hypot(*half)
        squares = squares[(beyond <= distance) & meets(units, distance)]
    return squares, half


def stacked(
    extent: Extent,
    bands: SubBands,
    star: AStar,
    points: LatticePoints,
    places: np.ndarray,
    reach: float,
    sample: int | None = None,
    sky: Ellipsoid | None = None,
) -> tuple[Stacks, np.ndarray]:
    """The stacks of rows at these places that come within `reach` of the space, and their weights.

    A spin-down along which the lattice has no step is held at the middle of its range. The `sky` that
    the lattice was laid on is then longer than the space's own.
    """
    orders, inverse = extent.embedding.orders, np.linalg.inv(extent.matrix)
    terms = extent.embedding.terms(places)
    middle, limits = extent.middle(terms), extent.limits(places, terms, reach * (1 + 1e-9), bands.period, sky)
    points, rows = points._replace(owner=np.arange(len(places))), np.ones(len(places))
    # The rows of a stack all have the length of the longest, which is too wasteful if they are short.
    longest = np.ptp(limits[..., 0], axis=0).max(initial=0) / inverse[0, 0] / bands.period
    short = extent.trimmed and longest < _SHORT_ROW
    for axis in reversed(range(1, orders)):
        higher = (points.x[:, :orders] - middle[points.owner])[:, axis + 1 :] @ inverse[axis, axis + 1 :]
        ends = middle[points.owner, axis] + (limits[:, points.owner, axis] - higher) / inverse[axis, axis]
        if not star.generator[axis, axis]:
            points.x[:, axis], rows = middle[points.owner, axis], np.ones(len(points.x))
        elif axis > 1 or (short and star.steps(points.x, axis, *ends)[1].sum() <= SAMPLE):
            points = star.expand(points, axis, *ends, sample)
            rows = np.ones(len(points.x))
        else:
            x, rows = star.steps(points.x, axis, *ends)
            points = points._replace(x=x)
    stride, owner = (star.generator[0, 1], star.generator[1, 1]) if orders > 1 else (0.0, 0.0), points.owner
    stacks = Stacks.across_band(
        extent, bands, places[owner], points.x[:, :orders], middle[owner], limits[:, owner], stride, rows
    )
    used = stacks.templates > 0
    return rows_of(stacks, used), points.weight[used]
