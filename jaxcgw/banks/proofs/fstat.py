"""The proof of a bank's share of 2F, for every direction, polarisation and frequency up to the highest.

Cells of direction and frequency are bounded by `bound_cells`, which sums over quadrature nodes. The error of
those sums, rounding and the Shapiro delay are added here. A depth is the root of the share that is lost.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import ConvexHull

from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.banks.proofs.branching import Certificate, Maximum, branch, joined, rows_of
from jaxcgw.banks.proofs.cells import Cells
from jaxcgw.banks.proofs.polarisations import Answer, Query, bound_cells
from jaxcgw.geometry.antenna import plane_at
from jaxcgw.geometry.ellipsoid import lengths, normalised
from jaxcgw.support.types import AnyArray

_CELLS_AT_ONCE = 8192
_CELLS_IN_A_CALL = 256
_TEMPLATES = 6
_SEEDS = 64
_QUADRATURE = 2e-4
"""The error allowed in an overlap, as a share of the squared depth. It adds 0.04% to the depth."""
_ROUNDING = 1e-7
"""Radians. Ten years at 10 kHz put 3e7 radians in the Doppler phase, whose rounding error is 4e-9."""
_FINEST = 3e-4
"""A box that fails at this share of the goal gets a template, which leaves a later proof some room."""
_CLOSE = 1e-3
"""A bound with less slack than this share of itself is not worth taking cap by cap."""


def _caps() -> np.ndarray:
    """Rows of (axis, least height) for 32 caps that cover a sphere: an icosahedron's corners and faces."""
    golden = (1 + math.sqrt(5)) / 2
    corners = np.array([np.roll([0, a, b * golden], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)])
    axes = normalised(np.concatenate([corners, ConvexHull(corners).equations[:, :3]]))
    # The point furthest from any axis is over the face of their hull that is nearest the centre.
    return np.column_stack([axes, np.full(len(axes), -ConvexHull(axes).equations[:, 3].max() - 1e-9)])


_CAPS = _caps()


class Boxes(NamedTuple):
    """`Cells` of the sky, each with a range of frequencies as shares of the highest."""

    centre: np.ndarray = Cells().centre
    half: np.ndarray = Cells().half
    band: np.ndarray = np.array([[0.0, 1.0]])

    def halved(self, side: np.ndarray) -> "Boxes":
        """Each box cut in two, across its polar angle (`side` = 0), azimuth (1) or frequency (2)."""
        middle, cut = self.band.mean(axis=1), side == 2
        low, high = self.band.T
        bands = (
            np.column_stack([low, np.where(cut, middle, high)]),
            np.column_stack([np.where(cut, middle, low), high]),
        )
        return Boxes(*Cells(self.centre, self.half).halved(side), np.concatenate(bands))


class BoxBounds(NamedTuple):
    """What is known of some boxes."""

    centres: np.ndarray
    depth: np.ndarray
    """A close bound at the centre and the highest frequency, or zero if the centre is outside the region."""
    bound: np.ndarray
    """No source of the box and the region is deeper."""
    sides: np.ndarray
    """About what each of the three ranges adds to the bound, as rows."""


class DepthBounds:
    """Bounds the depth over boxes, for a bank whose worst is near `expected`."""

    def __init__(self, model: SampledSky, templates: np.ndarray, expected: float) -> None:
        self.model, self.sky = model, model.sky
        # A template that helps is within about twice the depth, since its amplitudes absorb some of the
        # phase.
        self.widest = expected / 2
        self.rule = model.rule(2.5 * expected + self.widest, _QUADRATURE * expected**2)
        self.terms = jax.device_put(self.rule.terms)
        self.use(templates)

    def use(self, templates: np.ndarray) -> None:
        """Measure against these templates from now on."""
        directions = self.sky.directions(templates)
        self.templates, self.nearest = templates, self.model.nearest(templates, _TEMPLATES)
        self.planes = np.asarray(plane_at(directions.T, self.rule.terms.gram))
        self.gaps = np.zeros(len(templates)) if self.sky.sun is None else self.sky.sun.gap(directions)

    def over(self, boxes: Boxes, goal: float) -> BoxBounds:
        """Bound the depth over each box, with more care where that could bring it within `goal`."""
        sky, rule, (low, high) = self.sky, self.rule, boxes.band.T
        centres, corners, bulge = Cells(boxes.centre, boxes.half).outline()
        steps, directions, near = corners - centres[None], sky.directions(centres), self.nearest(centres)
        chord = lengths(steps).max(axis=0) + lengths(bulge)
        # Aberration stretches angles by at most 1e-4.
        angle = 2.001 * np.arcsin(np.minimum(chord / 2, 1))
        apart = centres[None] - self.templates[near]
        width = high * (lengths(steps * sky.axes).max(axis=0) + lengths(bulge * sky.axes))
        in_reach = high[None] * lengths(apart * sky.axes) + self.widest <= rule.reach

        solar = np.zeros((2, *near.shape))
        if sky.sun is not None:
            for row, radius in zip(solar, (0 * angle, angle), strict=True):
                gap, chords = sky.sun.gap(directions, radius)[None], 1.001 * lengths(apart) + radius[None]
                row += rule.peak * high[None] * sky.sun.error(gap, self.gaps[near], chords)
        handicap = np.where(in_reach, np.minimum(solar[0] * (4 * self.widest + solar[0]), 0.99), 1.0)
        everywhere = np.tile([[0.0], [0.0], [1.0], [-1.0]], len(angle))
        steps_t, apart_t = np.moveaxis(steps, 2, 0), np.moveaxis(apart, 2, 0)
        query = Query(
            directions.T,
            steps_t,
            bulge.T,
            angle,
            low,
            high,
            apart_t,
            self.planes[:, :, near],
            handicap,
            everywhere,
        )
        usable, touching = in_reach.any(axis=0) & (width <= self.widest), np.ones(len(angle), bool)
        if not sky.whole:
            normals = sky.planes[:, :3].T
            touching = sky.contains(centres, (steps @ normals).max(axis=0) + bulge @ abs(normals) + 1e-15)
        # A box outside the region holds no source, and so has a depth of zero.
        depth, bound, lift, beam = table = np.zeros((4, len(angle)))
        if touching.any():
            inside = Query(*(field[..., touching] for field in query))
            table[:, touching] = self._bounds(inside, solar[..., touching], goal, usable[touching])
        depth = np.where(in_reach.any(axis=0), depth, 1.0)
        bound = np.where(usable | ~touching, bound, 1.0)

        scales = np.hypot(np.outer(high, sky.axes), (beam / angle)[:, None])
        sides = lengths((corners[[[2, 3], [1, 3]]] - corners[[[0, 1], [0, 2]]]) * scales).max(axis=1) / 2
        # The corners of a cell that goes right round can coincide, so a wide range counts as long.
        sides[1] = np.maximum(sides[1], (boxes.half[:, 1] > 0.5) * lengths((bulge * scales)[:, 1:]))
        if not sky.whole:
            depth = np.where(sky.contains(centres), depth, 0.0)
        return BoxBounds(centres, depth, bound, np.vstack([sides, lift]))

    def _bounds(self, query: Query, solar: np.ndarray, goal: float, usable: np.ndarray) -> np.ndarray:
        """Rows of the depth, the bound, and what lower frequencies and the cell's angle add to it.

        Caps cost 32 times as much, so they are spent only on the cells whose bounds are `usable`.
        """

        def rows(found: Answer, solar: np.ndarray) -> np.ndarray:
            centre, anywhere = np.sqrt((found.weights[None] * solar**2).sum(axis=1))
            depth, bound = (
                self._widened(found.top, centre),
                self._widened(found.band + found.phase + found.beam, anywhere),
            )
            return np.stack([depth, bound, found.band - found.top, found.beam + anywhere - centre])

        found = self._ask(query)
        table = rows(found, solar)
        depth, bound = table[:2]
        # The cells that a place needs go as the inverse square of its room below the goal.
        worthwhile = math.sqrt(len(_CAPS)) * np.maximum(min(goal, 1) - depth, 0) + _CLOSE * depth
        hopeful = usable & (bound > goal) & (bound - depth < depth / 4)
        loose = np.flatnonzero(hopeful & (found.slack > worthwhile))
        if len(loose):
            each = np.tile(loose, len(_CAPS))
            capped = Query(*(field[..., each] for field in query))._replace(
                cap=_CAPS.T.repeat(len(loose), axis=1)
            )
            worst = rows(self._ask(capped), solar[..., each]).reshape(4, len(_CAPS), -1).max(axis=1)
            # Either bound holds. The caps' own needs then say which way to cut.
            table[:2, loose], table[2:, loose] = np.minimum(table[:2, loose], worst[:2]), worst[2:]
        return table

    def _widened(self, depth: AnyArray, solar: np.ndarray) -> np.ndarray:
        """The depth in the whole model, given that over the nodes. Anything that is NaN proves nothing."""
        # A residual's square has four terms, each a mean that the nodes give to within the tolerance.
        error = self.rule.tolerance
        depth = np.sqrt((depth**2 + 4 * error) / (1 - error)) + solar + self.rule.drift + _ROUNDING
        return np.fmin(depth, 1.0)

    def _ask(self, query: Query) -> Answer:
        size = len(query.angle)
        fields = [
            np.pad(one, [*[(0, 0)] * (one.ndim - 1), (0, -size % _CELLS_IN_A_CALL)], "edge") for one in query
        ]
        parts = (slice(first, first + _CELLS_IN_A_CALL) for first in range(0, size, _CELLS_IN_A_CALL))
        answers = [bound_cells(self.terms, Query(*(one[..., part] for one in fields))) for part in parts]
        return Answer(*(np.concatenate(column, axis=-1)[..., :size] for column in zip(*answers, strict=True)))

    def at(self, units: np.ndarray, goal: float, frequency: np.ndarray | float = 1.0) -> np.ndarray:
        """The depths of single directions, at these shares of the highest frequency."""
        polar = np.arctan2(np.hypot(units[:, 1], units[:, 2]), units[:, 0])
        centre = np.column_stack([polar, np.arctan2(units[:, 2], units[:, 1])])
        return self.over(
            Boxes(centre, np.full_like(centre, 1e-12), frequency * np.ones_like(centre)), goal
        ).depth


def _deepest_sampled(model: SampledSky, templates: np.ndarray, units: np.ndarray) -> float:
    """A rough greatest depth of these units, from the distances of their points."""
    distances = model.nearest(templates, 1).tree.query(model.points(units))[0]
    return float(np.clip(np.max(distances), 0.01, 1))


def certify_fstat(
    model: SampledSky, templates: np.ndarray, goal: float = math.inf, tolerance: float = 3e-3
) -> Certificate:
    """Bound the greatest depth to a relative `tolerance`, or more closely to prove it within `goal`."""
    model.check_work(len(templates))
    seeds = np.concatenate([model.sky.spiral(1000 + 4 * len(templates)), model.sky.border(math.inf)[0]])
    expected = _deepest_sampled(model, templates, seeds)
    bounds = DepthBounds(model, templates, goal if expected / 2 < goal < 2 * expected else expected)
    greatest = Maximum(tolerance, goal)
    seeds = seeds[np.argsort(-bounds.at(seeds, math.inf))[:_SEEDS]]
    greatest.see(bounds.at(seeds, 0.0), seeds)

    def settle(boxes: Boxes, found: BoxBounds) -> np.ndarray:
        # A large box has one set of weights for all polarisations, which can overstate its centre's depth.
        deeper = np.argsort(-found.depth)[: min(np.count_nonzero(found.depth > greatest.reached), _SEEDS)]
        if len(deeper):
            greatest.see(bounds.at(found.centres[deeper], 0.0, boxes.band[deeper, 1:]), found.centres[deeper])
        return greatest.settle(found.bound, found.sides.max(axis=0) < 1e-5 * greatest.reached)

    _branch(bounds, Boxes(), settle, lambda: greatest.reached)
    return greatest.certificate()


def with_proof(model: SampledSky, templates: np.ndarray, goal: float) -> np.ndarray:
    """The templates, and as many more as it takes to prove that no depth is above `goal`.

    A new template spoils no bound, so only the boxes that failed are bounded again.
    """
    bounds, waiting, gaps = DepthBounds(model, templates, goal), [Boxes()], np.empty((0, 4))

    def settle(boxes: Boxes, found: BoxBounds) -> np.ndarray:
        nonlocal gaps
        covered, size = found.bound <= goal, found.sides[:2].max(axis=0)
        small = ~covered & (size < np.maximum(0.1 * goal, (found.depth - goal) / 2))
        failed = small & ((found.depth > goal) | (found.sides.max(axis=0) < _FINEST * goal))
        gaps = np.concatenate([gaps, np.column_stack([found.depth, found.centres])[failed]])
        if len(gaps) and small.any():
            # Boxes beside a gap wait for its template, or they would be cut for ever along its edge.
            beside = model.nearest(gaps[:, 1:], 1).tree.query(model.points(found.centres[small]))[0]
            failed[small] |= beside < goal / 2
        waiting.append(rows_of(boxes, failed))
        return covered | failed

    while True:
        boxes = joined(*waiting)
        waiting.clear()
        _branch(bounds, boxes, settle, lambda: goal)
        if not len(gaps):
            return bounds.templates
        deepest, gaps = gaps[np.argsort(-gaps[:, 0]), 1:], gaps[:0]
        bounds.use(np.concatenate([bounds.templates, deepest[model.spaced(deepest, 1.5 * goal)]]))
        model.check_work(len(bounds.templates))


def _branch(
    bounds: DepthBounds,
    boxes: Boxes,
    settle: Callable[[Boxes, BoxBounds], np.ndarray],
    goal: Callable[[], float],
) -> None:
    """Cut boxes until all are settled. `goal` tells about the depth that their bounds must come down to."""

    def refine(boxes: Boxes) -> Boxes:
        found = bounds.over(boxes, goal())
        settled = settle(boxes, found)
        boxes, found = rows_of(boxes, ~settled), rows_of(found._replace(sides=found.sides.T), ~settled)
        side = found.sides.argmax(axis=1)
        # Halves that are sure to fail are cut again at once, across what is then their longest side.
        sides = found.sides / np.where(side[:, None] == np.arange(3), 2, 1)
        again = np.tile((found.bound + found.depth > 2 * goal()) & (side < 2), 2)
        halves = boxes.halved(side)
        quarters = rows_of(halves, again).halved(np.tile(sides.argmax(axis=1), 2)[again])
        return joined(rows_of(halves, ~again), quarters)

    branch(boxes, refine, _CELLS_AT_ONCE, full_batches=True)
