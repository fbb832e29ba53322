"""A proof that rows cover a space whose phase is linear, by branch and bound.

A cell is a range of the sky and of the spin-downs' coordinates, at every frequency. Over the whole cell, each
nearby row covers at least some arc of the period. If the arcs go all the way round, the cell is covered.
Shortening the period, with the rows' offsets in proportion, or adding a row leaves a covered cell covered.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.proofs.branching import branch, joined, rows_of
from jaxcgw.geometry.embedding import Places

_AT_ONCE = 20_000
_ROUNDING = 3e-5
"""The share of the radius, and of the period, that covers single precision's rounding of the offsets."""
_SETTLED = 0.12
"""A cell smaller than this share of the radius keeps its neighbours. Others look again every third cut."""
_LARGEST_GAP = 0.1
_BOX, _BOXES, _PRIMES = 0.25, 1 << 24, np.array([73856093, 19349663, 83492791, 2654435761, 40503, 805459861])
"""Gaps are marked in a hash table of boxes with this share of the radius."""


class RowCells(NamedTuple):
    """Boxes in the spin coordinates after the first, and in the polar angles of `Cells` if the sky varies.

    Attributes:
        neighbours: The rows that are tried for each, or -1 if those are yet to be found.
        cuts: How often each has been halved.
        waiting: Whether each was left undecided only because a gap was found beside it.
    """

    centre: Float[np.ndarray, "cells axes"]
    half: Float[np.ndarray, "cells axes"]
    neighbours: Int[np.ndarray, "cells neighbours"]
    cuts: Int[np.ndarray, " cells"]
    waiting: Bool[np.ndarray, " cells"]


class _Outline(NamedTuple):
    """Cells, on the last axis: `unit`, plus or minus at most each of the `steps` and the `bulge`."""

    unit: Float[np.ndarray, "3 cells"]
    steps: Float[np.ndarray, "2 3 cells"]
    bulge: Float[np.ndarray, "3 cells"]


class RowProof:
    """Measures cells against rows, each of which covers what is within its own radius.

    The rows repeat by the columns of `periods`. If there are two, one period of the first spin-down stands
    for all of its values.
    """

    def __init__(
        self, extent: Extent, places: Places, spins: np.ndarray, periods: np.ndarray, radii: np.ndarray
    ) -> None:
        from scipy.spatial import KDTree

        period, self.strip = float(periods[0, 0]), float(periods[1, 1]) if len(periods) > 1 else None
        if self.strip is not None:
            spins = spins - np.outer(spins[:, 1] // self.strip, periods[:, 1])
            spins = np.concatenate([spins + image * periods[:, 1] for image in (-1, 0, 1)])
            places, radii = np.tile(places, (3, 1)), np.tile(radii, 3)
        self.extent, self.sky, self.period, self.radius = (
            extent,
            extent.embedding.sky,
            period,
            float(radii.max()),
        )
        self.spins = extent.embedding.orders - 1
        self.axes = np.zeros(0) if self.sky is None else self.sky.axes
        self.x = np.ascontiguousarray(np.column_stack([spins[:, 1:], places * self.axes]).T)
        self.offsets, self.radii = (spins[:, 0] / period % 1).astype(np.float32), radii.astype(np.float32)
        self.tree = KDTree(self.x.T, balanced_tree=False)
        self.count = min(len(radii), 2 * (self.spins + 2 * (self.sky is not None)) + 1)

        # The space is where `p = inverse @ x - origin - gradients @ unit` is within `half`.
        inverse = np.linalg.inv(extent.matrix)[1:]
        gradients, slack = extent.sky_gradients()
        self.inverse, self.gradients = inverse[:, 1:], gradients[1:, : len(self.axes)]
        self.origin = (
            inverse @ extent.middle(extent.embedding.terms(places[:1]))[0] - self.gradients @ places[0]
        )
        self.half = (extent.half[1:] + 2 * self.axes.max(initial=0) * slack[1:]) * (1 + 1e-9)

    def everything(self) -> RowCells:
        """One cell that holds the space."""
        matrix = self.extent.matrix[1:, 1:]
        centre = matrix @ self.origin
        half = abs(matrix) @ self.half + np.linalg.norm(matrix @ self.gradients, axis=1)
        if self.strip is not None:
            centre = half = self.strip / 2
        angles = [math.pi / 2, math.pi] * (self.sky is not None)
        unknown = np.full((1, self.count), -1, np.int32)
        return RowCells(
            np.append(centre, angles)[None],
            np.append(half, angles)[None],
            unknown,
            np.zeros(1, int),
            np.zeros(1, bool),
        )

    def uncovered(
        self, cells: RowCells, finest: float, done: Callable[[float], None] | None = None
    ) -> RowCells:
        """The parts of these cells that may not be covered. None at all is a proof.

        Args:
            cells: What is yet to be proved.
            finest: No cell is cut once all of it is within this distance of its centre.
            done: Is told from time to time how much of `everything` is settled.
        """
        cells = cells._replace(neighbours=np.full((len(cells.cuts), self.count), -1, np.int32))
        gaps, settled, marked = [rows_of(cells, slice(0))], 0.0, np.zeros(_BOXES, bool)

        def refine(cells: RowCells) -> RowCells:
            nonlocal settled
            settled += np.ldexp(1.0, -cells.cuts).sum()
            outline = self._outline(cells)
            inside = np.flatnonzero(self._may_be_inside(cells, outline))
            cells, outline = (
                rows_of(cells, inside),
                _Outline(*(part.take(inside, axis=-1) for part in outline)),
            )
            sides, centres = self._sides(cells, outline), self._centres(cells, outline)
            size = np.sqrt((sides**2).sum(axis=0))
            small = size < 1.5 * self.radius
            unknown = np.flatnonzero(small & (cells.neighbours[:, 0] < 0))
            cells.neighbours[unknown] = self._nearest(centres[:, unknown].T)[1]
            open_ = ~(self._covered(cells, outline, centres) & small)

            # Every third cut, a cell whose very centre is uncovered is given up.
            gap = open_ & (size < finest)
            tried = np.flatnonzero(open_ & (cells.cuts % 3 == 0) & (size < _LARGEST_GAP * self.radius))
            points = rows_of(cells, tried)._replace(half=0 * cells.half[tried])
            at = _Outline(*(part.take(tried, axis=-1) * (part is outline.unit) for part in outline))
            gap[tried] |= self._may_be_inside(points, at) & ~self._covered(
                points, at, centres.take(tried, axis=1)
            )
            # The outline of a gap would take very many cells, so those beside one wait for its repair.
            boxes = (
                _PRIMES[: len(centres)] @ np.floor(centres / (_BOX * self.radius)).astype(np.int64) % _BOXES
            )
            marked[boxes[gap]] = True
            waiting = open_ & ~gap & marked[boxes] & (size < _LARGEST_GAP * self.radius)
            gap |= waiting
            gaps.append(rows_of(cells._replace(waiting=waiting), gap))

            cells.neighbours[(size > _SETTLED * self.radius) & (cells.cuts % 3 == 0)] = -1
            cut = np.flatnonzero(open_ & ~gap)
            settled -= np.ldexp(1.0, -cells.cuts[cut]).sum()
            if done is not None:
                done(settled)
            return _halved(rows_of(cells, cut), sides[:, cut].argmax(axis=0))

        branch(cells, refine, _AT_ONCE, full_batches=True)
        return joined(*gaps)

    def plugs(self, gaps: RowCells) -> tuple[Places, Float[np.ndarray, "rows orders"]]:
        """The places and spin coordinates of new rows in the gaps, no two of which are close."""
        from scipy.spatial import KDTree

        gaps = rows_of(gaps, ~gaps.waiting)
        outline = self._outline(gaps)
        centres = self._centres(gaps, outline).T
        tree, free, chosen = KDTree(centres), np.ones(len(centres), bool), []
        while free.any():
            chosen.append(free.argmax())
            free[tree.query_ball_point(centres[chosen[-1]], 0.6 * self.radius)] = False
        distance, near = self._nearest(centres[chosen])
        trials = np.arange(64)[:, None, None] / 64
        along = self.period * ((trials - self.offsets[near] + 0.5) % 1 - 0.5)
        deepest = (np.hypot(distance, along) - self.radii[near]).min(axis=2).argmax(axis=0)
        spins = np.column_stack([self.period * deepest / 64, gaps.centre[chosen, : self.spins]])
        return outline.unit.T[chosen], spins

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, row = self.tree.query(points, self.count)
        return np.reshape(distance, (-1, self.count)), np.reshape(row, (-1, self.count))

    def _outline(self, cells: RowCells) -> _Outline:
        if self.sky is None:
            return _Outline(*(np.zeros((*shape, len(cells.cuts))) for shape in ((0,), (0, 0), (0,))))
        angles, (down, across) = np.ascontiguousarray(cells.centre[:, -2:].T), cells.half[:, -2:].T
        down, across = down.copy(), across.copy()
        (cos, x), (sin, y) = np.cos(angles), np.sin(angles)
        unit = np.array([cos, sin * x, sin * y])
        steps = np.array(
            [[-sin * down, cos * x * down, cos * y * down], [0 * sin, -unit[2] * across, unit[1] * across]]
        )
        # Taylor's remainder, from bounds on the second derivatives over the cell.
        ring = np.minimum(sin + down, 1) * (down**2 + across**2) / 2 + down * across
        return _Outline(unit, steps, np.array([down**2 / 2, ring, ring]))

    def _centres(self, cells: RowCells, outline: _Outline) -> Float[np.ndarray, "coordinates cells"]:
        return np.array([*cells.centre[:, : self.spins].T, *self.axes[:, None] * outline.unit])

    def _sides(self, cells: RowCells, outline: _Outline) -> Float[np.ndarray, "axes cells"]:
        """How far each axis of a cell leads from its centre, its share of the bulge included."""
        if self.sky is None:
            return cells.half.T
        angles = np.ascontiguousarray(cells.half[:, -2:].T)
        straight = np.sqrt(np.einsum("d,adc->ac", self.axes**2, outline.steps**2))
        bend = np.array([self.axes[0] + 0 * angles[0], self.axes[1] * np.hypot(*outline.unit[1:])])
        mixed = self.axes[1] * angles[0] * angles[1] * (angles >= angles[::-1])
        return np.vstack([cells.half[:, : self.spins].T, straight + bend * angles**2 / 2 + mixed])

    def _may_be_inside(self, cells: RowCells, outline: _Outline) -> Bool[np.ndarray, " cells"]:
        def spread(gradients: np.ndarray) -> np.ndarray:
            return abs(gradients @ outline.steps).sum(axis=0) + abs(gradients) @ outline.bulge

        p = (
            self.inverse @ cells.centre[:, : self.spins].T
            - self.gradients @ outline.unit
            - self.origin[:, None]
        )
        room = self.half[:, None] + abs(self.inverse) @ cells.half[:, : self.spins].T + spread(self.gradients)
        inside = (abs(p) <= room).all(axis=0) | (self.strip is not None)
        if self.sky is not None and not self.sky.whole:
            inside &= self.sky.contains(outline.unit.T, spread(self.sky.planes[:, :3]).T + 1e-15)
        return inside

    def _covered(self, cells: RowCells, outline: _Outline, centres: np.ndarray) -> Bool[np.ndarray, " cells"]:
        near, spins = np.ascontiguousarray(cells.neighbours.T, np.intp), self.spins
        offsets = (self.x.take(near, axis=1) - centres[:, None]).astype(np.float32)
        steps = (outline.steps * self.axes[None, :, None]).astype(np.float32)
        furthest = abs(offsets[:spins]) + cells.half[:, :spins].T.astype(np.float32, order="C")[:, None]
        square = np.einsum("dkc,dkc->kc", furthest, furthest) + np.einsum(
            "dkc,dkc->kc", *[offsets[spins:]] * 2
        )
        square += 2 * abs(np.einsum("adc,dkc->akc", steps, offsets[spins:])).sum(axis=0)
        square += abs(np.einsum("adc,bdc->abc", steps, steps)).sum(axis=(0, 1))
        bulge = np.sqrt(self.axes**2 @ outline.bulge**2) + _ROUNDING * self.radius
        left = np.maximum(self.radii.take(near) - bulge.astype(np.float32), 0) ** 2 - square

        # In periods, each row covers `widths` either side of its offset. Every arc must end inside another.
        widths = np.sqrt(np.maximum(left, 0)) / np.float32(self.period) - np.float32(_ROUNDING)
        middles, ends_inside = self.offsets.take(near), widths <= 0
        ends = middles + widths
        for middle, width in zip(middles, widths, strict=True):
            past = ends - (middle - width)
            ends_inside |= past - np.floor(past) < 2 * width - np.float32(_ROUNDING / 2)
        return ends_inside.all(axis=0) & (widths > 0).any(axis=0)


def _halved(cells: RowCells, side: np.ndarray) -> RowCells:
    step = cells.half / 2 * (side[:, None] == np.arange(cells.half.shape[1]))
    first = RowCells(cells.centre - step, cells.half - step, cells.neighbours, cells.cuts + 1, cells.waiting)
    return joined(first, first._replace(centre=cells.centre + step))
