"""Starting arrangements. Descent keeps much of a start's pattern, and each shape of sky has its best.

Each takes a sky whose covering radius will be about 1, a number of templates, and a random generator.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from jaxcgw.banks.starts.nodes import best_lattices
from jaxcgw.geometry.ellipsoid import Ellipsoid, dots, lengths, normalised
from jaxcgw.numerics.arcs import arc_angle, arc_length

Pattern = Callable[[Ellipsoid, int, np.random.Generator], np.ndarray]

_HEXAGONAL = math.sqrt(3)
_GROUPS = ("C2", "C3", "C4", "C5", "D2", "D3", "D4", "D5", "D6", "T", "O", "I")
_FEW = 300
_SMALL = 3000
"""Past this size a start without a lattice's order is never the best."""


def starts_for(sky: Ellipsoid, size: int) -> list[Pattern]:
    """The starts worth trying, the likeliest first."""
    length, width, thickness = sky.axes
    if sky.whole and thickness > 0.9 * length and 3 < size <= _FEW:
        return [symmetric]
    suitable = {
        line: sky.whole and width < 1,
        sheet: sky.whole and thickness < 0.65,
        rings: sky.whole and thickness > 0.4,
        two_sheets: sky.whole and thickness > 0.4 and width > max(2, length / 10),
        trimmed_lattice: not sky.whole,
        scattered: size < _SMALL,
    }
    return [start for start, suits in suitable.items() if suits]


def line(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """One row along a needle, closer together where that is wider."""
    x = np.linspace(-1, 1, 1001)
    density = np.maximum(1 - (1 - x**2) * (sky.axes[1:] @ sky.axes[1:]), 0.1) ** -0.5
    along = np.interp((np.arange(size) + 0.5) / size, (np.cumsum(density) - density / 2) / density.sum(), x)
    return sky.lift(np.column_stack([along * sky.axes[0], 0 * along]))


def sheet(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """One lattice for both faces of a thin sky, with its rows on the upper and lower face in turn.

    A template reaches less of the far face than of its own. Taking turns shares that loss between the faces,
    and the thicker the sky, the squarer the best lattice.
    """
    squareness = min(3 * sky.axes[2] ** 2, 1) * rng.uniform(0.3, 1)
    disc, rows = _lattice_in_disc(sky, size, _HEXAGONAL ** (1 - squareness), rng)
    # The middle is thickest, and so needs the most templates.
    crowding = min(sky.axes[2] ** 2, 0.15) * rng.uniform(0, 1)
    disc *= 1 - crowding * (1 - lengths(disc)[:, None] ** 2)
    inset = np.minimum(rng.uniform(0, 0.35), sky.axes[:2] / 2)
    return sky.lift(disc * (sky.axes[:2] - inset), 1 - 2 * (rows % 2))


def two_sheets(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """A lattice on each face of a flat but thick sky, wrapped a little way round the rim."""
    polar = np.linspace(0, math.pi / 2, 200)
    slant = np.hypot(np.cos(polar), np.sin(polar) * sky.axes[2] * np.mean(1 / sky.axes[:2]))
    area = np.cumsum(np.sin(polar) * slant)
    faces, seed = [], rng.integers(2**32)
    for side, count in ((1, size - size // 2), (-1, size // 2)):
        disc = _lattice_in_disc(sky, count, _HEXAGONAL, np.random.default_rng(seed))[0]
        radius = np.maximum(lengths(disc), 1e-9)
        angle = np.interp(radius**2 * (1 - 0.5 / sky.axes[1]), area / area[-1], polar)
        faces.append(side * np.column_stack([disc * (np.sin(angle) / radius)[:, None], np.cos(angle)]))
    return np.concatenate(faces)


def _lattice_in_disc(
    sky: Ellipsoid, size: int, aspect: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a lattice that fill the sky's outline, squeezed into the unit disc, and their rows."""
    turn = rng.choice([0, math.pi / 2, rng.uniform(0, math.pi)], p=[0.7, 0.15, 0.15])
    a, b = sky.axes[0], max(sky.axes[1], 0.3)
    pitch = math.sqrt(2 * math.pi * a * b / max(size, 1) / aspect) * math.exp(
        rng.normal() * min(0.03, 0.3 / b)
    )
    rise = math.pi * a * b / max(size, 1) / pitch
    cos, sin = math.cos(turn), math.sin(turn)
    half = [
        int(1.5 * reach / step) + 3
        for reach, step in ((math.hypot(a * sin, b * cos), rise), (math.hypot(a * cos, b * sin), pitch))
    ]
    row, column = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1].reshape(2, -1)
    down, across = (rng.integers(2) / 2, rng.integers(4) / 4) if rng.random() < 0.7 else rng.random(2)
    x, y = (column + row % 2 / 2 + across + 1e-3) * pitch, (row + down + 1e-3) * rise
    disc = np.column_stack([(x * cos - y * sin) / a, (x * sin + y * cos) / b])
    inner = np.argsort(lengths(disc))[:size]
    return disc[inner] / lengths(disc[inner]).max(initial=0.5), row[inner]


def rings(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """Staggered rings round the longest axis. Their size changes seldom, as each change is a fault."""
    a, b, c = sky.axes
    latitude, azimuth = np.linspace(-math.pi / 2, math.pi / 2, 2001), np.linspace(0, math.pi / 2, 16)
    band = np.cos(latitude) * sky.magnification(_on_rings(latitude[:, None], azimuth[None])).mean(axis=1)
    area = (np.cumsum(band) - band / 2) / band.sum()
    waist = 4 * float(arc_length(b, c, math.pi / 2))
    pitch = math.sqrt(2 * sky.area() / size / _HEXAGONAL)
    play = rng.uniform(0.3, 1.2) / math.sqrt(a)

    counts, placed = [0], 0
    while placed < size:
        ideal = (
            waist
            / pitch
            * math.cos(np.interp((placed + counts[-1] / 2 + 0.5) / size, area[1:-1], latitude[1:-1]))
        )
        if not placed or abs(ideal - counts[-1]) > play * ideal + 0.5:
            ideal *= min(1 + play, waist / pitch / ideal) if ideal > counts[-1] else 1 - play
            counts.append(max(int(ideal + rng.random()), 1))
        else:
            counts.append(counts[-1])
        counts[-1] = min(counts[-1], size - placed)
        placed += counts[-1]

    nodes = np.array(counts[1:])
    # Rings that do not interlock must lie closer together.
    faults = np.diff(nodes) != 0
    steps = np.concatenate(
        [nodes[:1] / 2, (nodes[1:] + nodes[:-1]) / 2 * (1 - 0.15 * faults), nodes[-1:] / 2]
    )
    ring = np.repeat(np.arange(len(nodes)), nodes)
    turns = (np.arange(size) - (np.cumsum(nodes) - nodes)[ring] + ring % 2 / 2 + rng.integers(4) / 4) / nodes[
        ring
    ]
    halves = np.round(2 * turns)
    azimuth = math.pi * halves + arc_angle(b, c, (turns - halves / 2) * waist)
    return _on_rings(np.interp(np.cumsum(steps)[ring] / steps.sum(), area, latitude), azimuth)


def _on_rings(latitude: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    ring = np.cos(latitude)
    return np.stack(np.broadcast_arrays(np.sin(latitude), ring * np.sin(azimuth), ring * np.cos(azimuth)), -1)


def symmetric(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """Random templates with a random symmetry, pushed apart. Most of a sphere's best coverings have one."""
    while True:
        name = rng.choice(_GROUPS)
        turns, special = _group(name)
        orbits = [orbit for orbit in special if rng.random() < 0.5]
        count, left = divmod(size - sum(map(len, orbits)), len(turns))
        if count >= 0 and not left:
            break
    units = np.concatenate([*orbits, (sky.random(rng, count) @ turns).reshape(-1, 3)])
    for step in np.geomspace(0.6, 0.02, 40) * math.sqrt(4 / size):
        repulsion = (2.001 - 2 * units @ units.T) ** -2 * (1 - np.eye(size))
        force = units * dots(units, repulsion @ units)[:, None] - repulsion @ units
        units = normalised(units + step * force / (lengths(force).mean() + lengths(force) + 1e-6)[:, None])
    return units


@cache
def _group(name: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """A group's rotations, and the orbits of the points that lie on their axes."""
    group = Rotation.create_group(name)
    poles = normalised(group.as_rotvec()[group.magnitude() > 1e-6])
    orbits, seen = [], np.zeros((1, 3))
    for pole in np.concatenate([poles, -poles]):
        if (seen @ pole).max() < 1 - 1e-9:
            images = group.apply(pole)
            orbits.append(images[(images @ images.T > 1 - 1e-9).argmax(axis=1) == np.arange(len(images))])
            seen = np.concatenate([seen, images])
    return group.as_matrix(), orbits


def trimmed_lattice(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """A slightly stretched lattice that covers the patch, without the nodes that do least for it."""
    lattices = best_lattices(sky.scaled(1 - rng.uniform(0, 0.03)))
    lattice = lattices[0] if rng.random() < 0.7 else lattices[rng.integers(len(lattices))]
    templates = lattice.units()
    samples, areas = _by_area(sky, len(templates), rng)
    while (excess := len(templates) - size) > 0:
        # A few go at a time, as their neighbours inherit their work.
        order = np.argsort(_voronoi_cells(sky, templates, samples, areas)[0])
        templates = np.delete(templates, order[: math.ceil(excess / 4)], 0)
    return templates


def scattered(sky: Ellipsoid, size: int, rng: np.random.Generator) -> np.ndarray:
    """Random templates, evened out by moving each to the middle of what it serves."""
    samples, areas = _by_area(sky, size, rng)
    chosen = np.searchsorted(np.cumsum(areas) / areas.sum(), (np.arange(size) + rng.random(size)) / size)
    templates = samples[np.minimum(chosen, len(samples) - 1)]
    for _ in range(10):
        templates = sky.project(
            templates * sky.axes + 1.6 * _voronoi_cells(sky, templates, samples, areas)[1]
        )
    return templates


def _by_area(sky: Ellipsoid, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Enough samples for `size` templates, and the area that each stands for."""
    samples = sky.spiral(500 + 25 * size, rng.random(2))
    return samples, sky.magnification(samples)


def _voronoi_cells(
    sky: Ellipsoid, templates: np.ndarray, samples: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each Voronoi cell's area, and the way from its template to its centroid."""
    nearest = sky.tree(templates).query(samples * sky.axes)[1]
    offsets = (samples - templates[nearest]) * sky.axes
    area, *moments = (np.bincount(nearest, areas * part, len(templates)) for part in (1, *offsets.T))
    return area, np.column_stack(moments) / np.maximum(area, 1e-300)[:, None]
