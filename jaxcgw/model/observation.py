"""An observation: one detector, how it moves, and when it takes data."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, Self, SupportsFloat

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.model import ephemeris as real_earth
from jaxcgw.model.constants import EARTH_RADIUS, MAX_DURATION
from jaxcgw.model.detector import DETECTORS, Detector, arm_vectors, find_detector, site_vector
from jaxcgw.model.earth import (
    CircularEarth,
    Earth,
    EarthState,
    Frame,
    TabulatedEarth,
    kepler_velocity,
    tilted_equator,
)
from jaxcgw.model.sky import Vector
from jaxcgw.numerics.elementary import TAU, cos_sin
from jaxcgw.support.checks import array_module, concrete, concrete_tree, one_of, positive, real
from jaxcgw.support.files import PathLike
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import AnyArray, Real, Scalar


class Flag(Protocol):
    """What is used of a gwpy `DataQualityFlag`."""

    @property
    def active(self) -> Sequence[Sequence[SupportsFloat]]: ...


Segments = Float[AnyArray, "segments 2"] | Sequence[Sequence[SupportsFloat]] | Flag
"""(begin, end) pairs, as in gwpy's `SegmentList`; or a `DataQualityFlag`, for its active segments."""


class Place(NamedTuple):
    """All that a delay needs to know of the detector at some times."""

    position: Vector
    """From the barycentre, in light seconds, on ecliptic axes."""
    einstein: Real
    from_sun: Vector | None


class Observation(Pytree):
    """One detector, how it moves, and when it takes data. Build it with `from_gps` or `circular`.

    A network of detectors is a tuple of observations.

    Attributes:
        start: When the data begin: a GPS time, or a time of the circular model.
        duration: Seconds from the start to the end of the data, gaps included.
        epoch: The time, on the clock of `start`, from which `t` counts.
        segments: Rows of (begin, end) on the clock of `start`, or None if there is no gap.
        noise_asd: The noise's amplitude spectral density, which weighs the detectors of a network.
        earth: The model of Earth's orbit and spin, which `from_gps` or `circular` builds.
        site: The detector's place on Earth-fixed axes, in light seconds; shape `(3,)`.
        arms: Unit vectors along its arms, on those axes; shape `(2, 3)`.

    Raises:
        ValueError: If a field is out of range, or no segment lies within the observation.

    Examples:
        >>> start = 1238166018
        >>> segments = [(start, start + 3600), (start + 7200, start + 9000)]
        >>> obs = cgw.Observation.from_gps("L1", start, 86400, segments=segments)
        >>> print(obs.detector, obs.live_time)
        L1 5400.0
    """

    earth: Earth
    site: Float[AnyArray, "3"]
    arms: Float[AnyArray, "2 3"]
    start: Scalar
    duration: Scalar
    epoch: Scalar = 0.0
    segments: Float[AnyArray, "segments 2"] | None = None
    noise_asd: Scalar = 1.0
    _coherent: Float[AnyArray, "listed 2"] | None = dataclasses.field(default=None, repr=False, kw_only=True)
    """A list of coherent segments, on the clock of `start`. A coherence time is then only the longest."""

    def __post_init__(self) -> None:
        start, duration = real("start", self.start), _check_duration(self.duration)
        self._store(
            start=start,
            duration=duration,
            segments=None if self.segments is None else _check_segments(self.segments, start, duration),
            noise_asd=positive("noise_asd", self.noise_asd),
        )
        for end in self.span:
            self.check_times(end, "the data")

    @classmethod
    def from_gps(
        cls,
        detector: str | Detector,
        start: float,
        duration: float,
        *,
        motion: Literal["ephemeris", "circular"] = "ephemeris",
        segments: Segments | None = None,
        noise_asd: Scalar = 1.0,
        ephemeris: PathLike | None = None,
    ) -> Self:
        """A real detector's observation. `t` counts from `start`.

        Args:
            detector: "H1", "L1", "V1", "K1" or another of LALSuite's names, or a `Detector`.
            start: GPS time, from 1980 to 2099.
            duration: Seconds, up to ten years.
            motion: "ephemeris", or "circular" for the nearest circular orbit, which has a Bessel series.
            segments: GPS (begin, end) pairs of the data, or gwpy's `SegmentList` or `DataQualityFlag`. They
                are sorted, merged and cut to the observation.
            noise_asd: The noise's amplitude spectral density; only its ratios across a network matter.
            ephemeris: A JPL kernel (.bsp) to use in place of ERFA's series for Earth's orbit.

        Returns:
            The observation, whose `epoch` is `start`.

        Raises:
            ValueError: If an argument is traced or out of range, or no segment lies within the observation.

        Examples:
            >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
            >>> obs.span
            (0.0, 86400.0)
        """
        site = find_detector(detector)
        one_of("motion", motion, ("ephemeris", "circular"))
        if concrete_tree((site, start, duration)) is None:
            raise ValueError("from_gps runs on the host: build the Observation outside jit and pass it in")
        times = _check_duration(duration), real("start", start)
        if any(map(np.ndim, (*times, *vars(site).values()))):
            raise ValueError("start, duration and a Detector's fields must be single numbers")
        duration, start = map(float, times)
        if not 0 <= start <= real_earth.LAST_GPS - duration:
            raise ValueError(f"start must be a GPS time that puts the data in 1980 to 2099, got {start:.10g}")
        if motion == "ephemeris":
            earth = real_earth.tabulated_earth(start, duration, ephemeris)
        elif ephemeris is None:
            earth = real_earth.circular_earth(start, duration)
        else:
            raise ValueError('ephemeris is not used with motion="circular"; leave one of them out')
        rows = None if segments is None else segment_rows(segments)
        return cls(earth, site_vector(site), arm_vectors(site), start, duration, start, rows, noise_asd)

    @classmethod
    def circular(
        cls,
        duration: Scalar,
        *,
        alpha: Scalar,
        beta0: Scalar,
        gamma: Scalar,
        start: Scalar = 0.0,
        segments: Segments | None = None,
        noise_asd: Scalar = 1.0,
    ) -> Self:
        """The model of Sahay (2001), corrected: a spherical Earth on a circular orbit.

        At t = 0 Earth is at ecliptic longitude 0, which is the September equinox.

        Args:
            duration: Seconds, up to ten years.
            alpha: The detector's colatitude.
            beta0: Its local sidereal time at t = 0, in radians.
            gamma: Bearing of the bisector of its perpendicular arms, from south towards east.
            start: The `t` at which the data begin.
            segments: (begin, end) pairs of `t`, if there are gaps.
            noise_asd: As in `from_gps`.

        Returns:
            The observation, whose `epoch` is 0.

        Raises:
            ValueError: If an argument is out of range, or no segment lies within the observation.

        Examples:
            >>> obs = cgw.Observation.circular(86400, alpha=1.0, beta0=0.0, gamma=0.5, start=3600)
            >>> obs.span
            (3600.0, 90000.0)
        """
        alpha, beta0, gamma = real("alpha", alpha), real("beta0", beta0), real("gamma", gamma)
        real("alpha", alpha, "a colatitude between 0 and pi radians", lambda x: (x >= 0) & (x <= math.pi))
        if any(map(np.ndim, (alpha, beta0, gamma))):
            raise ValueError("alpha, beta0 and gamma must be single numbers; map over them with jax.vmap")
        xp = array_module(alpha)
        site = EARTH_RADIUS * xp.array([xp.sin(alpha), 0.0, xp.cos(alpha)])
        arms = arm_vectors(Detector(math.pi / 2 - alpha, 0.0, 1.25 * math.pi - gamma, 0.75 * math.pi - gamma))
        rows = None if segments is None else segment_rows(segments)
        return cls(CircularEarth(spin=beta0 / TAU), site, arms, start, duration, 0.0, rows, noise_asd)

    @property
    def detector(self) -> str | None:
        """The name of the known detector with this site and these arms, if there is one."""
        for name, known in DETECTORS.items():
            if np.allclose([site_vector(known), *arm_vectors(known)], [self.site, *self.arms], 0, 1e-9):
                return name
        return None

    @property
    def span(self) -> tuple[Scalar, Scalar]:
        """The first and last `t` of the observation."""
        first = self.start - self.epoch
        return first, first + self.duration

    @property
    def intervals(self) -> Float[AnyArray, "rows 2"]:
        """The segments of data as rows of (begin, end) in `t`; NaN if a traced duration is out of range."""
        xp = array_module(self.start, self.duration, self.epoch, self.segments)
        rows = xp.array([self.span]) if self.segments is None else self.segments - self.epoch
        return xp.where((self.duration > 0) & (self.duration <= MAX_DURATION), rows, np.nan)

    @property
    def live_time(self) -> Scalar:
        """Seconds of data."""
        rows = self.intervals
        return (rows[:, 1] - rows[:, 0]).sum()

    def check_times(self, t: Real, name: str = "t") -> Real:
        """Check that times are finite and within the ephemeris.

        Args:
            t: Seconds from the observation's epoch.
            name: What an error calls them.

        Returns:
            The times as floats.

        Raises:
            ValueError: If a time is not finite, or is outside the ephemeris.
        """
        t = real(name, t)
        if isinstance(self.earth, TabulatedEarth):
            first, last = concrete(self.earth.first), concrete(self.earth.last)
            if first is not None and last is not None:
                rule = f"within the ephemeris, {first:.0f} to {last:.0f} seconds from the observation's start"
                real(name, t, rule, lambda x: (x >= first) & (x <= last))
        return t

    @jax.jit
    def locate(self, t: Array) -> Place:
        """Where the detector is at times `t`.

        A position is three ecliptic components, in light seconds. `from_sun` is None for circular motion.

        Returns:
            A named tuple: `position` from the barycentre, the Einstein delay `einstein`, and `from_sun`.
        """
        state = self.earth.state(t)
        x, y, z = _carried(self.site, self._site_equator(state), state.spin)
        position = (state.centre[0] + x, state.centre[1] + y, state.centre[2] + z)
        einstein = state.einstein
        if state.from_sun is not None:
            # The site's clock also differs from that of Earth's centre, by Earth's velocity times its place.
            v_x, v_y = kepler_velocity(state.from_sun)
            einstein += v_x * x + v_y * y
        return Place(position, jnp.broadcast_to(einstein, jnp.shape(t)), state.from_sun)

    def spin_circle(self, t: Array) -> tuple[Vector, Vector, Vector]:
        """The circle on which Earth's spin carries the site, at times `t`.

        Returns:
            Vectors (c, u, v). Once Earth turns by x, the site is at c + u cos x + v sin x from its centre.
        """
        state = self.earth.state(t)
        x, y, z = self.site
        c, u, v = ((0.0, 0.0, z), (x, y, 0.0), (-y, x, 0.0))
        equator = self._site_equator(state)
        return (
            _carried(c, equator, state.spin),
            _carried(u, equator, state.spin),
            _carried(v, equator, state.spin),
        )

    def _site_equator(self, state: EarthState) -> Frame:
        if isinstance(self.earth, CircularEarth) and self.earth.as_printed:
            return tilted_equator(-self.earth.obliquity)
        return state.equator

    def arm_directions(self, state: EarthState) -> tuple[Vector, Vector]:
        """Where the arms point, with Earth in a `state` from `earth.state(t)`.

        Returns:
            The two arms' unit vectors, each as three ecliptic components.
        """
        return _carried(self.arms[0], state.equator, state.spin), _carried(
            self.arms[1], state.equator, state.spin
        )


Network = Observation | Sequence[Observation]
"""One observation, or those of several detectors."""


def one_detector(obs: object) -> Observation:
    """Check that `obs` is a single observation."""
    if not isinstance(obs, Observation):
        hint = "; call this once for each detector" if isinstance(obs, tuple | list) else ""
        raise ValueError(f"obs must be one Observation, got {type(obs).__name__}{hint}")
    if any(map(np.ndim, (obs.start, obs.duration, obs.noise_asd))):
        raise ValueError("obs holds a batch of observations; map over it with jax.vmap")
    return obs


def detectors(obs: Network) -> tuple[Observation, ...]:
    """A network as a tuple of observations."""
    parts = tuple(obs) if isinstance(obs, tuple | list) else (obs,)
    if not parts:
        raise ValueError("obs must hold at least one Observation")
    return tuple(one_detector(part) for part in parts)


def noise_weights(network: Sequence[Observation]) -> list[Array]:
    """Each detector's weight per second of data, scaled so that the whole network's data weighs 1."""
    weights = [
        (network[0].noise_asd / jnp.where(obs.noise_asd > 0, obs.noise_asd, jnp.nan)) ** 2 for obs in network
    ]
    total = sum(weight * obs.live_time for weight, obs in zip(weights, network, strict=True))
    return [jnp.asarray(weight / total) for weight in weights]


def _carried(fixed: Vector | Float[AnyArray, "3"], equator: Frame, spin: Real) -> Vector:
    """An Earth-fixed vector's ecliptic components."""
    cos, sin = cos_sin(spin)
    u, v, w = cos * fixed[0] - sin * fixed[1], sin * fixed[0] + cos * fixed[1], fixed[2]
    x, y, z = (u * a + v * b + w * c for a, b, c in zip(*equator, strict=True))
    return x, y, z


def _check_duration(duration: Real) -> Real:
    rule = f"above 0 and at most 10 years ({MAX_DURATION:.4g} s)"
    return real("duration", duration, rule, lambda x: (x > 0) & (x <= MAX_DURATION))


def segment_rows(segments: Segments) -> Float[AnyArray, "segments 2"]:
    """Rows of (begin, end) as floats, from any form of segments."""
    pairs = getattr(segments, "active", segments)
    if isinstance(pairs, Sequence) and not pairs:
        raise ValueError("segments is empty, so it leaves no data; pass None to use all the data")
    if array_module(pairs) is np:
        with contextlib.suppress(TypeError, ValueError):  # what is not numbers is refused below
            if (objects := np.asarray(pairs)).dtype == object:
                # The times may be LIGOTimeGPS, and the complement of a SegmentList has infinite ends.
                pairs = objects.astype(float).clip(-sys.float_info.max, sys.float_info.max)
    rows = real("segments", pairs)
    if not isinstance(rows, np.ndarray | Array) or rows.ndim != 2 or rows.shape[1] != 2:
        raise ValueError(f"segments must be (begin, end) pairs, got an array of shape {np.shape(rows)}")
    if isinstance(rows, np.ndarray) and (backwards := rows[:, 1] < rows[:, 0]).any():
        raise ValueError(
            f"segments must be (begin, end) pairs, but {rows[backwards][0].tolist()} runs backwards"
        )
    return rows


def _check_segments(segments: Segments, start: Scalar, duration: Scalar) -> Float[AnyArray, "rows 2"]:
    """Sorted, disjoint segments within the observation. Traced ones are taken to be so already."""
    rows = segment_rows(segments)
    if array_module(rows, start, duration) is not np:
        return rows
    rows = np.clip(rows[np.argsort(rows[:, 0])], start, start + duration)
    rows = rows[rows[:, 1] > rows[:, 0]]
    if not len(rows):
        raise ValueError(f"no segment lies within the observation, {start:.10g} to {start + duration:.10g}")
    ends = np.maximum.accumulate(rows[:, 1])
    gap = rows[1:, 0] > ends[:-1]
    return np.column_stack([rows[np.append(True, gap), 0], ends[np.append(gap, True)]])
