"""Rows for a space whose sky stands in for its spin-down, as it does in a search of many segments.

At one apparent spin-down, such a space holds only a band or a cap of the sky, whose edges creep as that
spin-down grows. Straight stacks cross those edges at every offset, and most offsets waste rows. So the space
is cut into thin slices, each of which is optimised as if it had no end. Each starts from the one before it,
with a stack more or less where that is needed, and so the stacks follow the edges.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcgw.banks.extent import Extent, furthest
from jaxcgw.banks.optimization.free_rows import FreeRows, Stepper
from jaxcgw.banks.optimization.probes import Holes, Probes
from jaxcgw.banks.optimization.row_descent import (
    Schedule,
    deep_holes,
    followed,
    hole_weights,
    lowered,
    with_handicaps,
    workloads,
)
from jaxcgw.banks.optimization.surface import Chart, Surface
from jaxcgw.banks.starts.a_star import AStar, Points
from jaxcgw.banks.starts.unrolling import Unrolled
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.embedding import Places
from jaxcgw.geometry.region import SkyDisc, patch_of, sky_angles
from jaxcgw.numerics.optimizers import Optimizer

_STEEP = 10.0
"""With a lower slope, the edges move so far in one stride that following them saves little."""
_CREEP = 0.05
"""A slice is as many strides long as the edges take to move this share of the radius, and at least one."""
_SETTLING = Schedule(2, 4, (1.5, 0.6), (0.14, 0.14), linear=(20, 20))
"""So soft a maximum lets stacks slide past one another."""
_STRAIN = 0.03
"""Stacks are added or removed to keep their stride within this share of the lattice's."""
_MANY, _LEAST_GAIN = 90, 0.1
"""Among this many stacks, one is also removed if that saves this share of a stack. Less is not worth the
flaw that a change leaves between two slices."""
_PERIOD = 0.985
"""The step along the rows, as a share of the lattice's."""


class Bands(NamedTuple):
    """The parts of a whole sky that a space holds, by its second spin coordinate.

    A unit is held where that coordinate is within `half` of `middle + gradient . unit`.
    """

    extent: Extent
    sky: Ellipsoid
    middle: float
    gradient: Float[np.ndarray, "3"]
    half: float

    @classmethod
    def of(cls, extent: Extent) -> Self:
        """The bands of a space of the sky and one spin-down."""
        sky, scale = extent.embedding.sky, extent.matrix[1, 1]
        assert sky is not None
        middles = extent.middle(extent.embedding.terms(np.vstack([np.eye(3), -np.eye(3)])))[:, 1]
        return cls(extent, sky, middles.mean(), (middles[:3] - middles[3:]) / 2, extent.half[1] * scale)

    @property
    def slope(self) -> float:
        """What a radian of phase across a face of the sky can add to the second spin coordinate."""
        return float(np.linalg.norm(self.gradient[:2] / self.sky.axes[:2]))

    @property
    def steep(self) -> bool:
        """Whether the space is worth slicing."""
        return self.sky.whole and self.slope > _STEEP

    @property
    def reach(self) -> float:
        """How far the space extends either side of `middle`."""
        return self.half + float(np.linalg.norm(self.gradient))

    def surface(self, offset: float) -> Surface:
        """The endless surface of the band at this offset from `middle`."""
        size = np.linalg.norm(self.gradient)
        top, bottom = np.arccos(np.clip((offset + np.array([self.half, -self.half])) / size, -1, 1)).tolist()
        # The last slices lie just past a pole, and keep a small cap round it.
        top, bottom = min(top, math.pi - 0.01), max(bottom, 0.01)
        theta, phi = map(float, sky_angles(self.gradient / size @ self.sky.frame))
        patch = patch_of(SkyDisc(theta, phi, bottom))._replace(top=top)
        return Surface(self.extent, endless=True, sky=replace(self.sky, patch=patch))

    def start(self, radius: float, rng: np.random.Generator) -> FreeRows:
        """One row of each stack of a random lattice on the middle band, with its layers along the edges."""
        generator, plane = AStar.covering(4, radius).generator, Unrolled.of(self.sky)
        generator[2:] *= rng.uniform(0.99, 1.06)
        origins = rng.random((2, 4)) @ generator.T
        points, side = Points(origins, np.ones(2), np.arange(2)), plane.core.axes[0] + plane.rim + radius
        for axis in (3, 2):
            points = AStar(generator).expand(points, axis, np.array(-side), np.array(side), None)
        normal = self.gradient[:2] / self.sky.axes[:2] / self.slope
        flat = points.x[:, 2:] @ [[normal[1], -normal[0]], normal]
        units, beyond, _ = plane.units(flat, 1.0 - 2 * points.owner)
        keep, margin = beyond <= rng.uniform(-0.1, 0.15) * radius, rng.uniform(0.2, 0.4) * radius
        for gradient in (self.gradient, -self.gradient):
            keep &= units @ gradient + furthest(self.sky, units, gradient, margin) >= -self.half
        keep[np.argmin(abs(units @ self.gradient))] = True
        surface = self.surface(0.0)
        rows = FreeRows.at(surface, surface.chart(units[keep], points.x[keep, :2]), generator[:2, :2], radius)
        return rows.stepped(0.05 * rng.normal(size=rows.chart.shape))


class _Slice(NamedTuple):
    """One row of each stack, settled, with its holes and their weights in a soft maximum.

    Attributes:
        due: Where each stack's next row is, in strides. It keeps a stack whole while its row drifts.
    """

    rows: FreeRows
    due: Float[np.ndarray, " stacks"]
    probes: Probes
    holes: Holes
    weights: Float[np.ndarray, " holes"]

    @property
    def level(self) -> float:
        """The weighted mean of the holes' squared depths."""
        return float(self.weights @ self.holes.square / self.weights.sum())

    @property
    def known(self) -> Chart:
        """The holes that the next descent starts from."""
        return followed(self.rows, self.probes, self.holes)

    def stride_for(self, level: float) -> float:
        """The stride that would bring the holes to a level. A quarter of their squared depth is along it."""
        return float(self.rows.periods[1, 1] * (level / self.level) ** 2)


@dataclass(frozen=True)
class Slicer:
    """Optimises the slices of a space in turn."""

    bands: Bands
    optimizer: Optimizer
    rng: np.random.Generator

    def rows(self, first: FreeRows, done: Callable[[float], None]) -> FreeRows:
        """Rows for the whole space, with holes about as deep as those of the `first`, on the middle band."""
        due, periods = np.full(len(first), 0.5), _PERIOD * AStar.covering(4, first.radius).generator[:2, :2]
        level = self._settled(first, due).level
        middle, places, spins = self._settled(first.stretched(periods[0, 0] / first.period), due), [], []
        for side, sign in enumerate((1, -1)):
            for offset, place, spin in self._swept(middle, level, sign):
                places.append(place)
                spins.append(spin + np.array([0, self.bands.middle]))
                done((side + min(offset / self.bands.reach, 1)) / 2)
        surface = Surface(self.bands.extent)
        chart = surface.chart(np.vstack(places), np.vstack(spins))
        return FreeRows.at(surface, chart, periods[:1, :1], first.radius)

    def _swept(self, state: _Slice, level: float, sign: int) -> Iterator[tuple[float, Places, np.ndarray]]:
        """From the middle to one end: how far each slice reaches, and its rows' places and spins."""
        stride = usual = state.rows.periods[1, 1]
        strides, origin = max(round(_CREEP * state.rows.radius * self.bands.slope / usual), 1), np.zeros(2)
        while abs(origin[1]) < self.bands.reach:
            surface = self.bands.surface(origin[1] + sign * strides * stride / 2)
            if not (origin.any() and _is_whole(surface) and _is_whole(state.rows.surface)):
                state = self._recounted(self._moved(state, surface, stride), level, usual)
            stride = float(np.clip(state.stride_for(level), 0.75 * usual, 1.25 * usual))

            rows, periods = state.rows, state.rows.periods.copy()
            along, up = np.linalg.solve(periods, rows.chart[:2])
            periods[1, 1], due = stride, state.due + (sign * up - state.due + 0.5) % 1 - 0.5
            row, stack = np.nonzero(due + np.arange(strides + 1)[:, None] < strides)
            spins = origin + np.column_stack([along[stack], sign * (due[stack] + row)]) @ periods.T
            state = state._replace(due=due + np.bincount(stack, minlength=len(due)) - strides)
            origin = origin + sign * strides * periods[:, 1]
            yield abs(origin[1]), rows.surface.places(rows.chart)[stack], spins

    def _settled(self, rows: FreeRows, due: np.ndarray, known: Chart | None = None) -> _Slice:
        stepper, state = Stepper(self.optimizer, rows), None
        for round_ in range(_SETTLING.rounds):
            rows = with_handicaps(rows)
            probes = deep_holes(rows, self.rng, known if state is None else state.known)
            rows, holes = lowered(rows, probes, stepper, _SETTLING, round_)
            weights = hole_weights(holes.square, len(rows), _SETTLING.softness[1] * rows.radius**2)
            state = _Slice(rows, due, probes, holes, weights)
        assert state is not None
        return state

    def _moved(self, state: _Slice, surface: Surface, stride: float) -> _Slice:
        """The same stacks on another band, with another stride."""
        rows, periods = state.rows, state.rows.periods.copy()
        scales, periods[1, 1] = (1, stride / periods[1, 1]), stride
        chart, known = (
            surface.chart(rows.surface.places(chart), chart[:2].T * scales)
            for chart in (rows.chart, state.known)
        )
        rows = FreeRows.at(surface, chart, periods, rows.radius)
        return self._settled(rows, state.due, np.clip(known, surface.low, surface.high))

    def _recounted(self, state: _Slice, level: float, usual: float) -> _Slice:
        """With as many stacks as reach a level at about the `usual` stride, or one fewer if that pays."""
        for attempt in range(3):
            count = len(state.rows)
            spare, allowed = (state.stride_for(level) / usual - 1) * count, max(_STRAIN * count, 1)
            if spare < -allowed:
                state = self._resized(state, 1)
            elif spare > allowed and count > 1:
                state = self._resized(state, -int(np.clip(spare / 3, 1, count / 2)))
            elif attempt == 0 and spare > 1 - allowed and count > _MANY:
                fewer = self._resized(state, -1)
                gain = fewer.stride_for(level) / state.stride_for(level) * count - (count - 1)
                return fewer if gain > _LEAST_GAIN else state
            else:
                break
        return state

    def _resized(self, state: _Slice, change: int) -> _Slice:
        """With one more stack in the deepest hole, or without some of the least needed."""
        rows, due, probes, holes, weights = state
        if change > 0:
            chart, due = (
                np.hstack([rows.chart, probes.chart[:, [holes.square.argmax()]]]),
                np.append(due, 0.5),
            )
        else:
            # Chance keeps one stack from being tried again and again.
            work = workloads(rows, probes, holes, weights) * self.rng.lognormal(0, 0.1, len(rows))
            kept = np.argsort(work)[-change:]
            chart, due = rows.chart[:, kept], due[kept]
        return self._settled(FreeRows.at(rows.surface, chart, rows.periods, rows.radius), due, state.known)


def _is_whole(surface: Surface) -> bool:
    return surface.sky is not None and surface.sky.whole
