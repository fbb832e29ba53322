"""What a search covered, in physical values, and how much of that other searches covered too."""

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.data.streams import Streams
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.coordinates import modulation_fields
from jaxcgw.geometry.region import Patch, unit_vectors
from jaxcgw.geometry.space import Space, bounds_of, patch_in, spin_order, value_of
from jaxcgw.model.source import Source

_NODE = ("t_asc", "kappa", "eta")
_CELLS = (np.indices((32, 32)).reshape(2, -1) + 0.5) / 32
"""Where a patch of sky is sampled. An overlap that passes between these points is a few percent of it."""
_ROUNDING = 1e-9
"""The share of a range by which neighbours may overlap because their ends were worked out in floats."""


class Scope(NamedTuple):
    """The sources that a search covered.

    Attributes:
        ranges: The two ends of each parameter but the direction. They are equal for one that was held fixed.
        sky: One direction is a patch of no extent.
        ref_time: When the frequency and the spin-downs hold.
    """

    ranges: dict[str, tuple[float, float]]
    sky: Patch
    ref_time: float

    @classmethod
    def of(cls, space: Space, base: Source, band: tuple[float, float], data: Streams) -> Self:
        """A band of a space, in which `base` gives whatever has no range."""
        bounds = bounds_of(space)
        spindowns = max(len(base.spindown), *(spin_order(name) or 0 for name in bounds))
        names = [f"f{order}" for order in range(spindowns + 1)] + list(modulation_fields(base))
        if base.binary is not None:
            by_node = not bounds.keys().isdisjoint(_NODE)
            names += ("asini", "period", *_NODE) if by_node else [field.name for field in fields(base.binary)]
        values = {name: float(value_of(base, name)) for name in names}
        fixed = {name: (value, value) for name, value in values.items()}
        theta, phi = float(base.theta), float(base.phi)
        sky = patch_in(space) or Patch(np.eye(3), theta, theta, phi, 0.0)
        ref_time = data.first.epoch if base.ref_time is None else base.ref_time
        return cls(fixed | bounds | {"f0": band}, sky, float(ref_time))

    @property
    def size(self) -> tuple[float, int, float]:
        """A key by which no scope is smaller than one that it holds."""
        widths = [high - low for low, high in self.varied.values()]
        return self.sky.solid_angle, len(widths), math.prod(widths)

    @property
    def varied(self) -> dict[str, tuple[float, float]]:
        """The ranges that are more than one value."""
        return {name: (low, high) for name, (low, high) in self.ranges.items() if high > low}

    def box(self, base: Source) -> Box:
        """Its box, in which `base` gives whatever has no range."""
        return Box.of(base, self.varied, self.sky if self.sky.solid_angle else None)

    def distance(self, source: Source) -> float:
        """How far outside it a source lies, with each range and each of the sky's radians as a unit."""
        box = self.box(source)
        point, units = np.asarray(box.locate(source)), np.ones(len(box.low))
        units[: len(box.names)] = box.widths[: len(box.names)]
        fixed = sum(value_of(source, name) != low for name, (low, high) in self.ranges.items() if low == high)
        away = (
            0.0
            if self.sky.solid_angle
            else np.linalg.norm(unit_vectors(source.theta, source.phi) - self.sky.at(0, 0))
        )
        return float(np.abs((point - np.clip(point, box.low, box.high)) / units).sum() + fixed + away)

    def joined(self, others: Sequence[Self]) -> Self:
        """The scope with its band carried on through any others that meet it, and differ in nothing else."""

        def rest(one: Self) -> tuple:
            return one.ranges | {"f0": None}, one.ref_time, one.sky.frame.tolist(), one.sky[1:]

        low, high = self.ranges["f0"]
        bands = sorted(one.ranges["f0"] for one in others if rest(one) == rest(self))
        for first, last in bands + bands[::-1]:
            if max(first, low) - min(last, high) <= _ROUNDING * high:
                low, high = min(first, low), max(last, high)
        return self._replace(ranges=self.ranges | {"f0": (low, high)})

    def left_by(self, others: Sequence[Self]) -> tuple[float, list[int]]:
        """The share that no larger scope covers, and which of them overlap it by a share that is not known.

        Trials are spread evenly along a range, but not across the sky. So a scope is taken off this one only
        if it holds all of this one's sky, and has the same parameters at the same time.
        """
        covers, unknown = [], []
        for index, other in enumerate(others):
            if not self._meets_ranges(other) or not (held := self._sky_in(other)).any():
                continue
            if held.all() and other.ranges.keys() == self.ranges.keys() and not self._drift(other):
                covers.append(other)
            else:
                unknown.append(index)
        share = self._outside(covers) if covers else 1.0
        return (share, unknown) if share > _ROUNDING else (0.0, [])

    def _drift(self, other: Self) -> float:
        """The most that the frequency of the other's sources changes between the two reference times."""
        lapse = abs(self.ref_time - other.ref_time)
        rates = ((spin_order(name), max(map(abs, ends))) for name, ends in other.ranges.items())
        return lapse and sum(rate * lapse**order / math.factorial(order) for order, rate in rates if order)

    def _meets_ranges(self, other: Self) -> bool:
        for name, (low, high) in self.ranges.items():
            first, last = other.ranges.get(name, (low, high))
            slack = self._drift(other) if name == "f0" else 0.0
            if min(high, last + slack) - max(low, first - slack) < _ROUNDING * (high - low):
                return False
        return True

    def _sky_in(self, other: Self) -> np.ndarray:
        """Which of a sample of its directions the other covers."""
        ours = self.sky.equal_area(*_CELLS)
        if other.sky.solid_angle:
            return other.sky.holds(ours)
        return np.linalg.norm(ours - other.sky.at(0.0, 0.0)[None], axis=1) < _ROUNDING

    def _outside(self, covers: Sequence[Self]) -> float:
        """The share of its box of ranges that lies in none of theirs, cut into cells at all their ends."""
        axes = list(self.varied)
        ends = [np.clip([one.ranges[name] for one in (self, *covers)], *self.ranges[name]) for name in axes]
        edges = [np.unique(axis) for axis in ends]
        cells = reduce(np.multiply.outer, [np.diff(axis) / np.ptp(axis) for axis in edges])
        for cover in np.stack(ends, axis=1)[1:]:
            places = (axis.searchsorted(pair).tolist() for axis, pair in zip(edges, cover, strict=True))
            cells[tuple(slice(*pair) for pair in places)] = 0
        return float(cells.sum())
