"""The parts of the sky that a bank can cover: all of it, a disc, or a box in theta and phi."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxcgw.model.sky import angles, direction, ecliptic_from_equatorial
from jaxcgw.support.checks import number, real
from jaxcgw.support.types import Real

SMALLEST = 1e-6
"""The least radius or width of a region, in radians. Below it, 1 - cos(radius) is lost to rounding."""

_TURN = 2 * math.pi


def unit_vectors(theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """Directions, with their three components on the last axis."""
    return np.stack(direction(np.asarray(theta), np.asarray(phi)), axis=-1)


def sky_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `unit_vectors`."""
    return angles((vectors[..., 0], vectors[..., 1], vectors[..., 2]))  # pyright: ignore[reportReturnType]


class Patch(NamedTuple):
    """A range of colatitude and longitude about any pole. Every region is one."""

    frame: np.ndarray = np.eye(3)
    """The patch's own axes, as rows."""
    top: float = 0.0
    bottom: float = math.pi
    west: float = 0.0
    width: float = _TURN

    @property
    def wraps(self) -> bool:
        """Whether the patch goes all the way round its pole."""
        return self.width >= _TURN

    @property
    def solid_angle(self) -> float:
        """In steradians."""
        return 2 * self.width * (math.sin(self.bottom / 2) ** 2 - math.sin(self.top / 2) ** 2)

    def at(self, down: Real, across: Real) -> np.ndarray:
        """The directions at these fractions of the ranges of colatitude and longitude."""
        colatitude = self.top + (self.bottom - self.top) * down
        return unit_vectors(colatitude, self.west + self.width * across) @ self.frame

    def equal_area(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Like `at`, but it takes uniform fractions to isotropic directions."""
        first, last = math.sin(self.top / 2) ** 2, math.sin(self.bottom / 2) ** 2
        colatitude = 2 * np.arcsin(np.sqrt(first + (last - first) * down))
        return unit_vectors(colatitude, self.west + self.width * across) @ self.frame

    def sides(self) -> list[tuple[float, float, float, float]]:
        """Each side, as the arguments of `at` for its two ends."""
        present = (self.top > 0, self.bottom < math.pi, not self.wraps, not self.wraps)
        sides = ((0.0, 0.0, 0.0, 1.0), (1.0, 0.0, 1.0, 1.0), (0.0, 0.0, 1.0, 0.0), (0.0, 1.0, 1.0, 1.0))
        return [side for side, there in zip(sides, present, strict=True) if there]

    def planes(self) -> np.ndarray:
        """A row (m, o) for each of `sides`, which lies in the plane m.n = o, with the patch at m.n >= o."""
        east = self.west + self.width
        rows = [[0.0, 0.0, -1.0, -math.cos(self.top)]] * (self.top > 0)
        rows += [[0.0, 0.0, 1.0, math.cos(self.bottom)]] * (self.bottom < math.pi)
        if not self.wraps:
            rows += [
                [-math.sin(self.west), math.cos(self.west), 0, 0],
                [math.sin(east), -math.cos(east), 0, 0],
            ]
        table = np.reshape(rows, (-1, 4))
        return np.column_stack([table[:, :3] @ self.frame, table[:, 3]])

    def admits(self, within: np.ndarray) -> np.ndarray:
        """Whether points are in the patch, given whether they are on the inner side of each of `planes`."""
        if not math.pi < self.width < _TURN:
            return np.asarray(within.all(axis=-1))
        # A wedge of over half a turn is the union of its two half-spaces, not their intersection.
        return np.asarray(within[..., :-2].all(axis=-1) & within[..., -2:].any(axis=-1))

    def holds(self, directions: np.ndarray) -> np.ndarray:
        """Whether ecliptic unit vectors are in the patch."""
        planes = self.planes()
        return self.admits(directions @ planes[:, :3].T >= planes[:, 3])


@dataclass(frozen=True)
class SkyDisc:
    """The part of the sky within an angle of one direction.

    Attributes:
        theta: The centre's ecliptic colatitude, in radians.
        phi: Its ecliptic longitude, in radians.
        radius: The angle, from 1e-6 to pi radians.

    Raises:
        ValueError: If a field is not one finite number, or `theta` or `radius` is out of range.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> disc = cgw.SkyDisc(theta=1.0, phi=2.0, radius=0.1)
        >>> cgw.count_templates(obs, 100.0, 0.97, region=disc)
        1829
    """

    theta: float
    phi: float
    radius: float

    def __post_init__(self) -> None:
        _store_numbers(self)
        _check_colatitude("theta", self.theta)
        rule = f"from {SMALLEST:g} to pi radians"
        real("radius", self.radius, rule, lambda x: (x >= SMALLEST) & (x <= math.pi))

    @classmethod
    def from_equatorial(cls, ra: float, dec: float, radius: float) -> Self:
        """The disc of this `radius` about an ICRS right ascension `ra` and declination `dec`, all in radians.

        Returns:
            The disc, with its centre in ecliptic coordinates.
        """
        return cls(*ecliptic_from_equatorial(ra, dec), radius)  # pyright: ignore[reportArgumentType]


@dataclass(frozen=True)
class SkyBox:
    """A range of ecliptic colatitude and longitude, in radians.

    Longitude runs east from `phi_min` to `phi_max`, through zero if `phi_max` is the smaller.

    Attributes:
        theta_min: The least colatitude, from 0.
        theta_max: The greatest, up to pi.
        phi_min: The longitude of the western edge.
        phi_max: That of the eastern edge.

    Raises:
        ValueError: If a colatitude is out of range, a side is under 1e-6 radians, or the longitudes are over
            2 pi apart.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> box = cgw.SkyBox(theta_min=0.9, theta_max=1.1, phi_min=6.2, phi_max=0.1)  # through phi = 0
        >>> cgw.count_templates(obs, 100.0, 0.97, region=box)
        1842
    """

    theta_min: float
    theta_max: float
    phi_min: float
    phi_max: float

    def __post_init__(self) -> None:
        _store_numbers(self)
        _check_colatitude("theta_min", self.theta_min)
        _check_colatitude("theta_max", self.theta_max)
        if self.theta_max - self.theta_min < SMALLEST:
            raise ValueError(f"theta_max must exceed theta_min by at least {SMALLEST:g} radians, got {self}")
        if abs(self.phi_max - self.phi_min) > _TURN + 1e-6:
            raise ValueError(f"phi_min and phi_max must be radians, at most 2 pi apart, got {self}")
        if patch_of(self).width < SMALLEST:
            raise ValueError(
                f"phi_max must lie at least {SMALLEST:g} radians east of phi_min, got {self}; "
                "for every longitude, give 0 and 2 pi"
            )


Region = SkyDisc | SkyBox | None
"""None is the whole sky."""


def patch_of(region: Region) -> Patch:
    """The patch that a region is."""
    if region is None:
        return Patch()
    if isinstance(region, SkyDisc):
        theta, phi, quarter = region.theta, region.phi, math.pi / 2
        frame = unit_vectors([theta + quarter, quarter, theta], [phi, phi + quarter, phi])
        return Patch(frame, bottom=region.radius)
    if isinstance(region, SkyBox):
        width = region.phi_max - region.phi_min
        width = min(width, _TURN) if width >= 0 else width + _TURN
        return Patch(np.eye(3), region.theta_min, region.theta_max, region.phi_min, width)
    raise ValueError(f"region must be a SkyDisc, a SkyBox, or None for the whole sky, got {region!r:.60}")


def enclosing_box(region: Region) -> Patch:
    """The least range of ecliptic colatitude and longitude that holds a region."""
    if not isinstance(region, SkyDisc):
        return patch_of(region)
    top, bottom = region.theta - region.radius, region.theta + region.radius
    if top <= 0 or bottom >= math.pi:
        return Patch(np.eye(3), max(top, 0), min(bottom, math.pi))
    half = math.asin(math.sin(region.radius) / math.sin(region.theta))
    return Patch(np.eye(3), top, bottom, region.phi - half, 2 * half)


def _store_numbers(region: SkyDisc | SkyBox) -> None:
    vars(region).update(
        {field.name: number(field.name, getattr(region, field.name)) for field in fields(region)}
    )


def _check_colatitude(name: str, value: float) -> None:
    real(name, value, "a colatitude from 0 to pi radians", lambda x: (x >= 0) & (x <= math.pi))
