"""Bounds on the frequencies in a wave, or in the beat between two. Every sampling rate is set from these."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.model.binary import Binary, peak_speed
from jaxcgw.model.constants import EARTH_SPEED, ORBIT_SPEED, SPIN_SPEED
from jaxcgw.model.earth import TabulatedEarth
from jaxcgw.model.modulation import breakpoints_of
from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import Vector, dot
from jaxcgw.model.source import Source
from jaxcgw.model.variation import MAX_BLOCKS, Variation, measure
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.backend import untraced
from jaxcgw.support.checks import concrete, concrete_tree
from jaxcgw.support.types import Real

_SHAPIRO_SPREAD = 2e-4
"""Hertz. A source passes behind the Sun in a few hours."""
_SHAPIRO_REACH = 0.3
"""Radians. Further than this from the Sun, its delay varies no faster than the orbit's."""
_PERIHELION_RATE = 1.04
"""Earth's greatest angular speed over its mean: 1 + 2 e, with an eccentricity e of 0.0167, rounded up."""
_ORBIT_SLACK = 0.08
"""How far Earth's velocity strays from a circular orbit's in a radian, as a part of itself: 3 e from the
eccentricity, and 0.006 from circling with the Moon at 12 m/s, rounded up."""
_OUT_OF_PLANE = 1e-6
"""Times the slack, it bounds that stray across the ecliptic, in units of c: 5e-8 a radian, from the Moon."""
_POLE_DRIFT = 3e-3
"""Radians. Earth's pole precesses by 1e-3 in the longest observation, of ten years."""
_PROBES, _PROBE_SLACK = 33, 0.02
"""So many equally spaced values of a cubic or a quartic miss under this part of its range."""
_FIXED_WIDTH = 6e-4
"""Hertz. About what the beam pattern, the tails and the Shapiro delay add to any band."""
_BEAM_RATE = 1 / 3e4
"""Hertz. It bounds the beam pattern's fastest harmonic, at twice Earth's spin frequency."""
_FAR_SCALE = 3e8
"""1 / (pi error), for an error of 1e-9."""


class Band(NamedTuple):
    """The frequencies from `low` to `high`, in hertz."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]

    @property
    def extent(self) -> Array:
        """The largest frequency, whatever its sign."""
        return jnp.maximum(-self.low, self.high)


def _tail(index: Real) -> Array:
    """How many harmonics past `index` matter in exp(i index cos u)."""
    # At n = x + c x^(1/3), J_n(x) falls as exp(-(2 c)^1.5 / 3), to about 1e-7 for c = 6.
    # The 2.5 serves a small x.
    return 6 * jnp.cbrt(index) + 2.5


def _norm(*components: Real) -> Array:
    return jnp.sqrt(sum(jnp.square(component) for component in components))


def binary_spread(binary: Binary, frequency: Real) -> Array:
    """How far a binary orbit spreads a line at `frequency`, to either side."""
    speed, index = peak_speed(binary), TAU * frequency * jnp.abs(binary.asini)
    # An eccentric orbit has harmonics of its own, which fall by a factor exp(-decay) each, by Kapteyn's
    # bound on J_n(n ecc). They reach 2e-9 at exp(-20).
    ecc = jnp.clip(jnp.abs(binary.ecc) + speed * (1 - binary.ecc), 1e-9, 1 - 1e-9)
    root = jnp.sqrt(1 - ecc**2)
    decay = jnp.log((1 + root) / ecc) - root
    harmonics = _tail(index) / (1 - ecc) ** 1.5 + (20 + jnp.log1p(index)) / decay
    return harmonics / binary.period + frequency * speed / (1 - speed)


def _orbit_band(wave: Wave, k: Vector, middle: Array, half: Array) -> Band:
    """The range of k . v for Earth's centre, within `half` seconds of `middle`."""
    earth = wave.obs.earth
    state, rate = jax.jvp(earth.state, (middle,), (jnp.ones(()),))
    v = rate.centre
    now, quarter_on = dot(k, v), k[1] * v[0] - k[0] * v[1]
    peak, arc = _norm(now, quarter_on), jnp.minimum(TAU * earth.f_orb * half, jnp.pi)
    mean, swing = now * jnp.cos(arc), jnp.abs(quarter_on) * jnp.sin(arc)
    high = jnp.where(now >= peak * jnp.cos(arc), peak, mean + swing)
    low = jnp.where(-now >= peak * jnp.cos(arc), -peak, mean - swing)
    slack = earth.f_orb * _tail(peak / earth.f_orb)
    if state.from_sun is not None:
        slack += _ORBIT_SLACK * (peak + _OUT_OF_PLANE * jnp.abs(k[2])) * jnp.minimum(arc, 1)
    return Band(low - slack, high + slack)


def _shapiro_spread(wave: Wave, middle: Array, half: Array) -> Real:
    if not isinstance(wave.obs.earth, TabulatedEarth):
        return 0.0
    away = wave.obs.earth.state(middle).from_sun
    assert away is not None
    reach = jnp.minimum(_SHAPIRO_REACH + _PERIHELION_RATE * TAU * wave.obs.earth.f_orb * half, jnp.pi)
    passes = (-dot(wave.n, away) >= _norm(*away) * jnp.cos(reach)) & (jnp.abs(wave.n[2]) < _SHAPIRO_REACH)
    return jnp.where(passes, _SHAPIRO_SPREAD, 0.0)


def _binaries_spread(wave: Wave, other: Wave | None, frequency: Array, k: Vector, detuning: Array) -> Real:
    if other is None or wave.binary is None or other.binary is None:
        waves = [wave] if other is None else [wave, other]
        return sum(binary_spread(one.binary, one.f0 + jnp.abs(one.taylor[1])) for one in waves if one.binary)
    # Equal orbits cancel, but for the detuning and the different times at which the two wavefronts left.
    a, b = wave.binary, other.binary
    ours, theirs = (jnp.array(jax.tree.leaves((one.binary, one.timing))) for one in (wave, other))
    equal = ours.shape == theirs.shape and jnp.all(ours == theirs)
    quickest = TAU / a.period / (1 - a.ecc) ** 2
    left = 2 * (detuning + _norm(*k) * wave.obs.earth.radius * quickest)
    both = binary_spread(a, frequency) + binary_spread(b, frequency + detuning)
    return jnp.where(equal, jnp.minimum(binary_spread(a, left), both), both)


def modulation_variation(wave: Wave, begin: Real | None = None, end: Real | None = None) -> Variation:
    """The frequencies that the wave's modulations add, and how fast those and its amplitude change.

    It holds between breakpoints, over the observation or its part from `t = begin` to `end`, and for all of
    the wave's directions. It works under `jit` and `vmap`. With no modulations it is zero. If a term cannot
    be resolved it is NaN, and `check_resolved` says why.
    """
    if not wave.modulations:
        return Variation.of((), 0.0, 0.0)
    return Variation.of(wave.modulations, *_tau_range(lax.stop_gradient(wave), begin, end))


def _tau_range(wave: Wave, begin: Real | None = None, end: Real | None = None) -> tuple[Array, Array]:
    first, last = wave.obs.span
    begin = jnp.asarray(first if begin is None else jnp.clip(begin, first, last), float)
    end = jnp.asarray(last if end is None else jnp.clip(end, first, last), float)
    return jnp.nanmin(wave.tau(begin + wave.lag(begin))), jnp.nanmax(wave.tau(end + wave.lag(end)))


def _modulation_band(wave: Wave, middle: Array, half: Array) -> Band:
    """What the modulations add to the band, once they too are Doppler shifted."""
    added = modulation_variation(wave, middle - half, middle + half)
    spread = added.spread + 2 * EARTH_SPEED * added.extent
    if wave.binary is not None:
        spread += binary_spread(wave.binary, added.extent)
    return Band(added.low - spread, added.high + spread)


@jax.jit
def _each_term(source: Source, obs: Observation, first: Observation | None) -> list[tuple[Variation, Array]]:
    wave = Wave.of(source, obs, first)
    begin, end = _tau_range(wave)
    return [measure(term, begin, end) for term in wave.modulations]


def check_resolved(source: Source, obs: Observation, first: Observation | None = None) -> float | None:
    """How far one source's modulations spread a line to either side, in hertz, if that is known now.

    In a network, `first` is the first detector.

    Raises:
        ValueError: If a term has an undeclared step or kink within the data, is not finite, or is too fast.
    """
    if not source.modulations:
        return 0.0
    if (known := concrete_tree((source, obs, None if first is obs else first))) is None:
        return None
    with untraced():
        found = jax.device_get(_each_term(*known))
    for term, (added, tau) in zip(source.modulations, found, strict=True):
        if np.isnan(added.spread):
            raise ValueError(
                f"the modulation {type(term).__name__} cannot be resolved near tau = {tau:.9g} s. "
                "If it has a step or a kink there, return that time from its breakpoints(). "
                "If it is smooth but spreads a line by over about 5 Hz, return that from its bandwidth(). "
                "Otherwise, check that its value and slope are finite, that it has rounding errors under "
                f"1e-4, and that its spread times the duration is under about {50 * MAX_BLOCKS:.0e}"
            )
    return float(sum(max(-added.low, added.high) + added.spread for added, _ in found))


def frequency_band(wave: Wave, other: Wave | None = None) -> Band:
    """The band of `wave` less its `f0` or, given `other`, that of the difference of their phases.

    It holds over the observation, to about 1e-9 in amplitude. The direction and detuning of `other` may be
    arrays. It covers the modulations' phases and amplitudes between their breakpoints, and is NaN if one of
    them cannot be resolved.
    """
    half = wave.obs.duration / 2
    return band_about(wave, other, wave.obs.span[0] + half, half)


@jax.jit
def band_about(wave: Wave, other: Wave | None, middle: Array, half: Array) -> Band:
    """`frequency_band` over the times within `half` seconds of `middle`."""
    wave, other, middle, half = lax.stop_gradient((wave, other, jnp.asarray(middle, float), half))
    obs, earth = wave.obs, wave.obs.earth
    probes = _PROBES if max(len(one.taylor) for one in (wave, other or wave)) > 3 else 3

    def emitted(one: Wave) -> Array:
        # The lag is a delay less its value at t = 0. Each is just over an orbit's radius, plus under 2 asini.
        reach = half + 2.1 * earth.radius + (0.0 if one.binary is None else 4 * jnp.abs(one.binary.asini))
        return jax.vmap(one.spin_shift)(middle + reach * jnp.linspace(-1, 1, probes))

    shifts = emitted(wave)
    frequency = wave.f0 + shifts[probes // 2]
    k: Vector = (frequency * wave.n[0], frequency * wave.n[1], frequency * wave.n[2])
    drift, solar = jnp.ptp(shifts, axis=0), _shapiro_spread(wave, middle, half)
    if other is not None:
        theirs = emitted(other)
        shifts = (wave.f0 - other.f0) + shifts.reshape(-1, *[1] * (theirs.ndim - 1)) - theirs
        scale = other.f0 + theirs[probes // 2]
        k = (k[0] - scale * other.n[0], k[1] - scale * other.n[1], k[2] - scale * other.n[2])
        solar = jnp.maximum(solar, _shapiro_spread(other, middle, half))
        # Spin-down that the two share still beats, since they are received at different times and speeds.
        apart = _norm(*k) / frequency
        drift = jnp.ptp(shifts, axis=0) + drift * apart * (1 + earth.radius / (EARTH_SPEED * half))

    _, cosine, sine = obs.spin_circle(middle)
    spin_index = TAU * (_norm(dot(k, cosine), dot(k, sine)) + _POLE_DRIFT * _norm(*k) * _norm(*cosine))
    spread = earth.f_rot * (spin_index + _tail(spin_index)) + solar
    # The drift is Doppler shifted too, and a chirp's spectrum falls off over the root of its rate.
    spread += (
        2 * EARTH_SPEED * drift
        + _PROBE_SLACK * jnp.ptp(shifts, axis=0)
        + jnp.sqrt(jnp.ptp(shifts, axis=0) / half)
    )
    spread += _binaries_spread(wave, other, jnp.abs(frequency) + drift, k, jnp.max(jnp.abs(shifts), axis=0))
    orbit = _orbit_band(wave, k, middle, half)
    low, high = jnp.min(shifts, axis=0) + orbit.low - spread, jnp.max(shifts, axis=0) + orbit.high + spread
    if wave.modulations:
        added = _modulation_band(wave, middle, half)
        low, high = low + added.low, high + added.high
    if other is not None and other.modulations:
        added = _modulation_band(other, middle, half)
        low, high = low - added.high, high - added.low
    return Band(low, high)


def far_from(band: Band, wave: Wave, other: Wave | None = None, slopes: bool = False) -> Band:
    """The frequencies outside which an integral over the data is given by its end points, to 1e-9 of T.

    `band` is that of `wave`, or of its beat with `other`. Breakpoints count as ends. Set `slopes` if the
    terms at the ends include the modulations' slopes, which brings the far frequencies closer.
    """
    obs, width = wave.obs, band.high - band.low
    terms = wave.modulations + (() if other is None else other.modulations)
    density = (len(obs.intervals) + sum(len(breakpoints_of(term)) for term in terms)) / obs.live_time
    rate = _BEAM_RATE
    if wave.binary is not None:
        rate = jnp.maximum(rate, 1 / wave.binary.period / (1 - wave.binary.ecc) ** 2)
    if terms and not slopes:
        rate = jnp.maximum(rate, width / 2)
    # At a distance d, integration by parts leaves out rate / (2 pi d^2) at each of a segment's two ends.
    reach = jnp.sqrt(_FAR_SCALE * rate * density)
    if terms and slopes:
        # With its second term it leaves out rate^2 / (2 pi d^3).
        reach = jnp.maximum(reach, jnp.cbrt(_FAR_SCALE * (width / 2) ** 2 * density))
    reach += width
    return lax.stop_gradient(Band(band.low - reach, band.high + reach))


def widest_band(source: Source, obs: Observation, f_max: float | None = None) -> float | None:
    """A rough width in hertz of the source's band for any direction, if the values it rests on are known now.

    It serves to choose array sizes and methods, which affect the cost of a result but not its value.

    Raises:
        ValueError: As `check_resolved` does.
    """
    added = check_resolved(source, obs)
    if added is None:
        stated = (concrete(term.bandwidth()) for term in source.modulations)
        added = sum(abs(float(bound)) for bound in stated if bound is not None)
    f0, duration = concrete(source.f0), concrete(obs.duration)
    f0 = f_max if f0 is None else f0
    if duration is None or f0 is None:
        return None
    # Earth's velocity turns by two radians in 1e7 s, and by then has run through most of its range.
    speed = ORBIT_SPEED * min(1.0, float(duration) / 1e7) + SPIN_SPEED
    if binary := concrete_tree(source.binary):
        speed += peak_speed(binary)
    terms = enumerate(concrete_tree(source.spindown) or (), 1)
    drift = sum(abs(term) * duration**order / math.factorial(order) for order, term in terms)
    return float(2 * speed * f0 + drift + 2 * added + _FIXED_WIDTH)
