"""Three ways to lay a hexagonal lattice on an ellipsoid so that unit balls about its nodes cover it.

A flat lattice cannot follow a curved surface, so each layout cuts the surface into panels. A node is
addressed by (panel, row, column) and computed on demand. Odd rows are shifted by half a column.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from jaxcgw.geometry.ellipsoid import Ellipsoid, dots, normalised
from jaxcgw.numerics.arcs import arc_angle, arc_length

Index = np.ndarray


class Panels(ABC):
    """Panels of nodes. Nodes one row or column apart are at most 2 apart on the ellipsoid."""

    sky: Ellipsoid
    rows: Index
    """How many each panel has."""
    two_sided: bool = False
    """Whether each node also serves the opposite face of the ellipsoid."""

    @abstractmethod
    def span(self, panel: Index, row: Index) -> tuple[Index, Index]:
        """The first column of each row, and one past its last."""

    @abstractmethod
    def units(self, panel: Index, row: Index, column: Index) -> np.ndarray:
        """The nodes, on the sky."""

    @abstractmethod
    def locate(self, units: np.ndarray) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]:
        """For each panel that may be near the units: its index, and their fractional rows and columns."""

    @abstractmethod
    def columns(self) -> tuple[Index, Index]:
        """Bounds on `span` over each panel."""


class Gores(Panels):
    """The peel of an orange: strips from tip to tip, each part of a cylinder that touches the ellipsoid.

    A cylinder unrolls flat, so it carries an exact lattice. Together the strips enclose the ellipsoid, and
    projection on to a convex body shortens every distance, so their covering projects to a covering.
    """

    def __init__(
        self,
        sky: Ellipsoid,
        facing: np.ndarray,
        pitch: float,
        shift: tuple[float, float],
        radius: float = 1.0,
    ) -> None:
        """Strips whose normals have azimuths `facing`, with `pitch` radii between the nodes of a row."""
        self.sky, self.shift, self.radius, self.pitch = sky, shift, radius, pitch * radius
        self.shoulder = radius * math.sqrt(1 - pitch**2 / 4)
        self.rise = radius + self.shoulder
        self.normal = np.column_stack([np.cos(facing), np.sin(facing)])
        self.across = self.normal[:, ::-1] * np.array([[-1.0, 1.0]])
        self.height, self.edges = self._section(facing)
        self.length = arc_length(sky.axes[0], self.height, math.pi / 2)
        self.first = np.ceil(-(self.length + radius) / self.rise - shift[0]).astype(int)
        self.rows = np.floor((self.length + radius) / self.rise - shift[0]).astype(int) - self.first + 1

    def _section(self, facing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The polygon round the waist: each side's distance from the centre, and its ends along `across`."""
        height = np.hypot(*(self.normal * self.sky.axes[None, 1:]).T)
        turns = [(np.roll(facing, step) - facing, np.roll(height, step)) for step in (1, -1)]
        return height, np.stack([(other - height * np.cos(turn)) / np.sin(turn) for turn, other in turns])

    def _along(self, panel: Index, row: Index) -> np.ndarray:
        return (row + self.first[panel] + self.shift[0]) * self.rise

    def _latitude(self, panel: Index, along: np.ndarray) -> np.ndarray:
        return arc_angle(self.sky.axes[0], self.height[panel], along)

    def span(self, panel: Index, row: Index) -> tuple[Index, Index]:
        # A node is needed if its hexagon meets the strip. A wide and a tall rectangle hold the hexagon.
        along, lows, highs = abs(self._along(panel, row)), [], []
        for up, out in ((self.rise / 2, self.pitch / 2), (self.radius, self.pitch / 4)):
            for reach in (np.maximum(along - up, 0), along + up):
                low, high = self.edges[:, panel] * np.cos(self._latitude(panel, reach))[None]
                lows.append(low - out)
                highs.append(high + out)
        stagger = self.shift[1] + row % 2 / 2
        low, high = np.min(lows, axis=0) / self.pitch - stagger, np.max(highs, axis=0) / self.pitch - stagger
        return np.ceil(low).astype(int), np.floor(high).astype(int) + 1

    def columns(self) -> tuple[Index, Index]:
        low, high = self.edges / self.pitch
        return np.minimum(low, 0).astype(int) - 4, np.maximum(high, 0).astype(int) + 4

    def _points(self, panel: Index, row: Index, column: Index) -> np.ndarray:
        keys, back = np.unique(row * len(self.rows) + panel, return_inverse=True)
        distinct, owner = np.divmod(keys, len(self.rows))
        latitude = self._latitude(owner, self._along(owner, distinct))[back]
        out, sideways = (
            self.height[panel] * np.cos(latitude),
            (column + self.shift[1] + row % 2 / 2) * self.pitch,
        )
        section = out[:, None] * self.normal[panel] + sideways[:, None] * self.across[panel]
        return np.column_stack([self.sky.axes[0] * np.sin(latitude), section])

    def units(self, panel: Index, row: Index, column: Index) -> np.ndarray:
        return self.sky.project(self._points(panel, row, column))

    def locate(self, units: np.ndarray) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]:
        points, outward = units * self.sky.axes, normalised(units / self.sky.axes)
        closest = (outward[:, 1:] @ self.normal.T).argmax(axis=1)
        size = len(self.rows)
        for step in range(size) if size <= 8 else range(-3, 4):
            panel = (closest + step) % size
            # Follow the normal out to the cylinder, whose section is a unit circle in these coordinates.
            start, heading = (self._squashed(panel, vectors) for vectors in (points, outward))
            square, slope = np.maximum(dots(heading, heading), 1e-300), dots(start, heading)
            travel = (np.sqrt(slope**2 + square * np.maximum(1 - dots(start, start), 0)) - slope) / square
            x, out = (start + travel[:, None] * heading).T
            along = arc_length(self.sky.axes[0], self.height[panel], np.arctan2(x, np.maximum(out, 0)))
            yield self._fractions(
                panel, along, dots((points + travel[:, None] * outward)[:, 1:], self.across[panel])
            )

    def _squashed(self, panel: Index, vectors: np.ndarray) -> np.ndarray:
        out = dots(vectors[:, 1:], self.normal[panel])
        return np.column_stack([vectors[:, 0] / self.sky.axes[0], out / self.height[panel]])

    def _fractions(
        self, panel: Index, along: np.ndarray, sideways: np.ndarray
    ) -> tuple[Index, np.ndarray, np.ndarray]:
        return (
            panel,
            along / self.rise - self.shift[0] - self.first[panel],
            sideways / self.pitch - self.shift[1],
        )


class Sheet(Gores):
    """One flat lattice, lifted to one face of an ellipsoid so thin that it serves the other too."""

    two_sided = True

    def __init__(self, sky: Ellipsoid, pitch: float, shift: tuple[float, float]) -> None:
        super().__init__(sky, np.array([-math.pi / 2]), pitch, shift, math.sqrt(1 - 4 * sky.axes[2] ** 2))
        # A region's templates should lie in it, and not in its mirror image.
        self.side = 1.0 if sky.whole else math.copysign(1, sky.spiral(20)[:, 2].sum())

    def _section(self, facing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(1), self.sky.axes[1] * np.array([[-1.0], [1.0]])

    def _latitude(self, panel: Index, along: np.ndarray) -> np.ndarray:
        return np.arcsin(np.clip(along / self.sky.axes[0], -1, 1))

    def units(self, panel: Index, row: Index, column: Index) -> np.ndarray:
        return self.sky.lift(self._points(panel, row, column)[:, :2], self.side)

    def locate(self, units: np.ndarray) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]:
        yield self._fractions(np.zeros(len(units), int), *(units * self.sky.axes).T[:2])


class Rings(Panels):
    """Rings round the longest axis, in zones whose rings have equally many nodes: for needles and balls.

    Let t be arc length along the rim, and v arc length round the zone's widest ring. Squared distance on
    the zone is at most (1 + skew) (dt^2 + dv^2), so it is covered like a plain cylinder, with smaller balls.
    """

    def __init__(self, sky: Ellipsoid, zones: int) -> None:
        self.sky = sky
        a, b, c = sky.axes
        latitudes = np.linspace(-math.pi / 2, math.pi / 2, zones + 1)
        self.ends = arc_length(a, b, latitudes)
        inner = np.where(
            latitudes[:-1] * latitudes[1:] < 0, 0, np.minimum(abs(latitudes[:-1]), abs(latitudes[1:]))
        )
        outer = np.maximum(abs(latitudes[:-1]), abs(latitudes[1:]))
        skew = (b - c) * np.sin(outer) / np.hypot(a * np.cos(outer), b * np.sin(outer))
        radius = 1 / np.sqrt(1 + skew)[:, None]
        self.waist = 4 * float(arc_length(b, c, math.pi / 2))
        girth, length = self.waist * np.cos(inner)[:, None], np.diff(self.ends)[:, None]

        nodes = np.floor(girth / (radius * np.linspace(1.3, 1.99, 24)[None])) + 1
        shoulder = np.sqrt(radius**2 - (girth / nodes / 2) ** 2)
        rings = np.maximum(np.ceil((length - 2 * shoulder) / (radius + shoulder)) + 1, 1)
        best = np.arange(zones), (nodes * rings).argmin(axis=1)
        self.nodes, self.rows = nodes[best].astype(int), rings[best].astype(int)
        rise, shoulder = (radius + shoulder)[best], shoulder[best]
        squeeze = length[:, 0] / ((self.rows - 1) * rise + 2 * shoulder)
        self.rise, self.start = rise * squeeze, self.ends[:-1] + shoulder * squeeze

    def span(self, panel: Index, row: Index) -> tuple[Index, Index]:
        return np.zeros_like(row), self.nodes[panel]

    def columns(self) -> tuple[Index, Index]:
        return np.zeros_like(self.nodes), self.nodes

    def units(self, panel: Index, row: Index, column: Index) -> np.ndarray:
        a, b, c = self.sky.axes
        along, back = np.unique(self.start[panel] + row * self.rise[panel], return_inverse=True)
        latitude = arc_angle(a, b, along)[back]
        turns = (column + row % 2 / 2) / self.nodes[panel]
        halves = np.round(2 * turns)
        angle = math.pi * halves + arc_angle(b, c, (turns - halves / 2) * self.waist)
        return np.column_stack(
            [np.sin(latitude), np.cos(latitude) * np.sin(angle), np.cos(latitude) * np.cos(angle)]
        )

    def locate(self, units: np.ndarray) -> Iterator[tuple[Index, np.ndarray, np.ndarray]]:
        a, b, c = self.sky.axes
        along = arc_length(a, b, np.arctan2(units[:, 0], np.hypot(units[:, 1], units[:, 2])))
        turns = arc_length(b, c, np.arctan2(units[:, 1], units[:, 2])) / self.waist % 1
        for step in (-1, 0, 1):
            panel = np.clip(np.searchsorted(self.ends, along) - 1 + step, 0, len(self.rows) - 1)
            for wrapped in (turns, turns - np.sign(turns - 0.5)):
                yield panel, (along - self.start[panel]) / self.rise[panel], wrapped * self.nodes[panel]


def layouts(sky: Ellipsoid) -> list[list[Panels]]:
    """The layouts worth comparing, by kind."""
    a, b, c = sky.axes
    zones = np.unique(np.geomspace(1, min(2 + 4 * math.sqrt(a), 4000), 24).astype(int))
    kinds: list[list[Panels]] = [[Rings(sky, count) for count in zones]]
    hexagonal = math.sqrt(3)
    if c < 0.48:
        # On a small or narrow sheet the fit at the rim matters more than the exact shape of the hexagons.
        pitches = (hexagonal,) if b > 200 else (hexagonal, 0.5, 1.0, 1.3, 1.5, 1.6, 1.67, 1.8, 1.87)
        shifts = [(down, across) for down in (0.0, 0.5) for across in (0.0, 0.25, 0.5)]
        kinds.append([Sheet(sky, pitch, shift) for pitch in pitches for shift in shifts])
    if c > 0.2 and b > 2:
        strips = 2 * np.unique(np.geomspace(2, 2 + 2 * b ** (1 / 3), 8).round().astype(int))
        circles = [np.arange(count) * 2 * math.pi / count for count in strips]
        facings = [
            np.arctan2(np.cos(turn), -((c / b) ** lean) * np.sin(turn))
            for turn in circles
            for lean in (0, 0.3, 0.6)
        ]
        kinds.append([Gores(sky, facing, hexagonal, (0.0, 0.25)) for facing in facings])
    return kinds
