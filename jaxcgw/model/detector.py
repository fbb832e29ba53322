"""Interferometers: where they stand and which way their arms point."""

import math
import zlib
from typing import Self

import erfa
import numpy as np
from jaxtyping import Float

from jaxcgw.model.constants import SPEED_OF_LIGHT
from jaxcgw.support.checks import array_module, concrete_tree, real
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import AnyArray, Real


class Detector(Pytree):
    """An interferometer's site. Angles are in radians, and the arms may meet at any angle.

    Attributes:
        latitude: Geodetic latitude (WGS 84).
        longitude: Longitude, east of Greenwich.
        x_azimuth: Bearing of the first arm, from north towards east.
        y_azimuth: Bearing of the second arm.
        elevation: Height above the ellipsoid, in metres; by default 0.
        x_altitude: Slope of the first arm above the horizontal; by default 0.
        y_altitude: Slope of the second arm; by default 0.

    Raises:
        ValueError: If a field is not finite, `latitude` is past a pole, or `elevation` is past 100 km.

    Examples:
        >>> site = cgw.Detector(latitude=0.5, longitude=1.3, x_azimuth=np.pi / 2, y_azimuth=0.0)
        >>> obs = cgw.Observation.from_gps(site, 1238166018, 86400)
        >>> print(obs.detector)  # it is none of the known ones
        None
    """

    latitude: Real
    longitude: Real
    x_azimuth: Real
    y_azimuth: Real
    elevation: Real = 0.0
    x_altitude: Real = 0.0
    y_altitude: Real = 0.0

    def __post_init__(self) -> None:
        self._store(**{name: real(name, value) for name, value in vars(self).items()})
        real("latitude", self.latitude, "between -pi/2 and pi/2 radians", lambda x: abs(x) <= math.pi / 2)
        real("elevation", self.elevation, "within 100 km of the surface", lambda x: abs(x) <= 1e5)


class _Bar(Detector):
    """A resonant bar along the first arm, with no second one."""


class OwnSite(str):
    """The name of a user's own detector, such as "custom-3f1c09ab", which carries that `Detector` along.

    The name is a checksum of the site and the arms. So data from one site compare, hash and print alike.
    """

    site: Detector

    @classmethod
    def of(cls, site: Detector) -> Self:
        """The name of `site`."""
        known = concrete_tree(site)
        if known is None or any(map(np.ndim, vars(known).values())):
            raise ValueError("the fields of the data's Detector must be single numbers, known outside jit")
        geometry = np.round(np.array([site_vector(known), *np.asarray(arm_vectors(known))]) * 1e8).astype(
            "<i8"
        )
        name = cls(f"custom-{zlib.crc32(geometry.tobytes()):08x}")
        name.site = site
        return name


# The surveyed values that LALSuite uses. H2 and V0 stood where H1 and V1 do. They keep more digits of the
# bearings, by which `Observation.detector` tells them apart.
DETECTORS = {
    "H1": Detector(0.81079526383, -2.08405676917, 5.65487719, 4.08408070, 142.554, -6.195e-4, 1.25e-5),
    "L1": Detector(0.53342313506, -1.58430937078, 4.40317774, 2.83238149, -6.574, -3.121e-4, -6.107e-4),
    "V1": Detector(0.76151183984, 0.18333805213, 0.33916286, 5.05155182, 51.884),
    "K1": Detector(0.6355068497, 2.396441015, 1.054113, -0.5166798, 414.181, 3.1414e-3, -3.627e-3),
    "G1": Detector(0.91184982752, 0.17116780435, 1.19360101, 5.83039284, 114.425),
    "T1": Detector(0.62267336022, 2.43536359469, 4.71238898, 3.14159265, 90.0),
    "H2": Detector(0.81079526383, -2.08405676917, 5.6548771858, 4.0840806961, 142.554, -6.195e-4, 1.25e-5),
    "V0": Detector(0.76151183984, 0.18333805213, 0.3391628563, 5.0515518188, 51.884),
    "I1": Detector(0.34231676739, 1.34444215058, 5.80120134, 4.23039055, 440.0),
    "C1": Detector(0.59637900541, -2.06175744538, 3.14159265, 1.57079633),
    "E1": Detector(0.76151183984, 0.18333805213, 0.33916286, 5.57515049, 51.884),
    "E2": Detector(0.7629930799, 0.1840585887, 4.52845097, 3.48125315, 59.735, -7.8362e-4, -1.57024e-3),
    "E3": Detector(0.76270463257, 0.1819299673, 2.43258572, 1.38538766, 59.727, -1.56852e-3, -7.819e-4),
    "A1": _Bar(0.53079879206, -1.59137068496, -0.6981317, 0.0),
    "B1": _Bar(-0.5573418078, 2.02138216202, 0.0, 0.0),
    "N1": _Bar(0.7299645671, 0.22117684946, 0.76794487, 0.0),
    "O1": _Bar(0.79156499342, 0.20853775679, 0.76794487, 0.0),
    "X1": _Bar(0.81070543755, 0.10821041362, 0.68067841, 0.0),
}
_BLIND = {"E0": "the Einstein Telescope's null stream", "U1": "a placeholder with no site"}


def find_detector(detector: str | Detector) -> Detector:
    """Look a detector up by name; a `Detector` is returned as it is."""
    if isinstance(detector, Detector):
        return detector
    if isinstance(detector, OwnSite):
        return detector.site
    name = detector.upper() if isinstance(detector, str) else ""
    if name in _BLIND:
        raise ValueError(f"{name} is {_BLIND[name]}, which responds to no wave; leave its data out")
    if name not in DETECTORS:
        raise ValueError(
            f"unknown detector {detector!r:.40}; the known ones are {', '.join(DETECTORS)}. "
            "For another, give a Detector, as in sfts.replace(detector=Detector(...))"
        )
    return DETECTORS[name]


def detector_name(detector: object) -> str:
    """The name by which data know their detector. `find_detector` turns it back into the site."""
    if isinstance(detector, Detector):
        return OwnSite.of(detector)
    if not isinstance(detector, str):
        raise ValueError(f'detector must be a name such as "H1", or a Detector, got {detector!r:.40}')
    return detector


def detector_at(site: Float[AnyArray, "3"], arms: Float[AnyArray, "2 3"]) -> Detector:
    """The detector with this `site_vector` and these `arm_vectors`."""
    longitude, latitude, elevation = map(float, erfa.gc2gd(erfa.WGS84, np.asarray(site) * SPEED_OF_LIGHT))
    north, east, up = np.array(_local_axes(latitude, longitude)) @ np.asarray(arms).T
    return Detector(
        latitude,
        longitude,
        *np.arctan2(east, north),
        elevation,  # pyright: ignore[reportCallIssue]
        *np.arctan2(up, np.hypot(east, north)),
    )


def site_vector(detector: Detector) -> Float[np.ndarray, "3"]:
    """The vertex's place on Earth-fixed axes, in light seconds."""
    return erfa.gd2gc(erfa.WGS84, detector.longitude, detector.latitude, detector.elevation) / SPEED_OF_LIGHT


def arm_vectors(detector: Detector) -> Float[AnyArray, "2 3"]:
    """Unit vectors along the two arms on Earth-fixed axes, shape (2, 3)."""
    xp = array_module(detector)
    north, east, up = _local_axes(detector.latitude, detector.longitude)

    def arm(azimuth: Real, altitude: Real) -> Real:
        return xp.cos(altitude) * (xp.cos(azimuth) * north + xp.sin(azimuth) * east) + xp.sin(altitude) * up

    x, y = arm(detector.x_azimuth, detector.x_altitude), arm(detector.y_azimuth, detector.y_altitude)
    # An interferometer's tensor is (x x - y y) / 2, and a bar's is x x.
    return xp.stack([math.sqrt(2) * x, 0 * y] if isinstance(detector, _Bar) else [x, y])


def _local_axes(latitude: Real, longitude: Real) -> list[Float[AnyArray, "3"]]:
    """North, east and up, on Earth-fixed axes."""
    xp = array_module(latitude, longitude)
    sin_lat, cos_lat, sin_lon, cos_lon = (
        xp.sin(latitude),
        xp.cos(latitude),
        xp.sin(longitude),
        xp.cos(longitude),
    )
    north = xp.array([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat])
    east = xp.array([-sin_lon, cos_lon, 0.0])
    return [north, east, xp.array([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])]
