"""The terms of a pulsar's timing solution beyond a fixed direction, a Taylor series and a Keplerian orbit.

They are those of Edwards, Hobbs and Manchester, MNRAS 372, 1549 (2006).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.model.binary import Elements, eccentric_longitude, orbit_delay
from jaxcgw.model.constants import AU, OBLIQUITY
from jaxcgw.model.modulation import Modulation
from jaxcgw.model.sky import Vector, dot, tilt
from jaxcgw.numerics.elementary import TAU, cos_sin, horner
from jaxcgw.support.checks import one_of, real
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import Real

_ASTROMETRY = ("position_epoch", "pm_ra", "pm_dec", "parallax")
_GRAZING = 1e-9
"""Keeps the Shapiro delay of an orbit that is exactly edge-on finite."""


class TimingModel(Pytree):
    """A pulsar's motion on the sky, and the slow and relativistic terms of its orbit. `read_par` makes one.

    Pass it as `Source(timing=...)`. Its fields are named parameters for `metric` and `Space`. All but the
    first are zero by default. Epochs are barycentric times, on the clock of `Source.ref_time`.

    Attributes:
        position_epoch: When the source's direction holds.
        pm_ra: Proper motion towards the east, in radians a second. It includes the factor cos(dec).
        pm_dec: Proper motion towards the north, in radians a second.
        parallax: In radians.
        orbit_epoch: When the orbit's elements hold; by default at `t_periapsis`.
        period_dot: The rate of change of the orbital period.
        asini_dot: That of `asini`.
        ecc_dot: That of the eccentricity, for each second.
        argp_dot: The advance of the periapsis, in radians a second.
        kappa_dot: The rate of change of `ecc cos(argp)`, as in the ELL1 model.
        eta_dot: That of `ecc sin(argp)`.
        gamma: The amplitude of the orbit's Einstein delay, in seconds.
        companion_mass: `G M / c^3` in seconds, for the Shapiro delay.
        sini: The sine of the orbit's inclination.
        orbit_rates: The second and higher derivatives of the orbital frequency.
        advance: Whether the periapsis advances evenly in "time", as in the BT model, or in the true
            "anomaly", as in the DD model.

    Raises:
        ValueError: If a field is not real and finite, or `sini` is over 1.

    Examples:
        >>> moving = cgw.TimingModel(position_epoch=1e9, pm_ra=2e-14)
        >>> source = cgw.Source(300.0, 1.0, 2.0, ref_time=1e9, timing=moving)
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> shift = cgw.delay(source, obs, 0.0) - cgw.delay(source.replace(timing=None), obs, 0.0)
        >>> print(f"{1e3 * shift:.1f} ms")
        2.1 ms
    """

    position_epoch: Real
    pm_ra: Real = 0.0
    pm_dec: Real = 0.0
    parallax: Real = 0.0
    orbit_epoch: Real | None = None
    period_dot: Real = 0.0
    asini_dot: Real = 0.0
    ecc_dot: Real = 0.0
    argp_dot: Real = 0.0
    kappa_dot: Real = 0.0
    eta_dot: Real = 0.0
    gamma: Real = 0.0
    companion_mass: Real = 0.0
    sini: Real = 0.0
    orbit_rates: Sequence[Real] = ()
    advance: Literal["time", "anomaly"] = static(default="time")

    def __post_init__(self) -> None:
        one_of("advance", self.advance, ("time", "anomaly"))
        numbers = {name: x for name, x in vars(self).items() if name not in ("orbit_rates", "advance")}
        self._store(
            **{name: real(name, x) for name, x in numbers.items() if x is not None or name != "orbit_epoch"}
        )
        self._store(orbit_rates=tuple(real("orbit_rates", rate) for rate in self.orbit_rates))
        real("sini", self.sini, "from -1 to 1", lambda x: abs(x) <= 1)


def timing_names(timing: TimingModel | None, binary: object) -> list[str]:
    """The fields that are parameters of a source with this timing model and this orbit, if any."""
    names = [field.name for field in dataclasses.fields(TimingModel)][:-1] if binary else _ASTROMETRY
    return [name for name in names if timing and not name.endswith("epoch")]


def astrometric_delay(timing: TimingModel, n: Vector, position: Vector, epoch: Real, t: Real) -> Array:
    """What proper motion and parallax add to the Roemer delay, `t` seconds after an epoch."""
    (x, y, z), (u, v, w) = tilt(n, -OBLIQUITY), tilt(position, -OBLIQUITY)
    along, across = dot(n, position), jnp.sqrt(x * x + y * y + 1e-30)
    motion = (timing.pm_ra * (x * v - y * u) + timing.pm_dec * (w - z * along)) / across
    curvature = (dot(position, position) - along**2) / (2 * AU)
    return jnp.asarray(motion * ((epoch - timing.position_epoch) + t) - timing.parallax * curvature)


def evolving_delay(timing: TimingModel, orbit: Elements, argp: Real, since_epoch: Real) -> Array:
    """`orbit_delay` for elements that change, with the orbit's Einstein and Shapiro delays."""
    lapse = jnp.add(since_epoch, 0.0 if timing.orbit_epoch is None else orbit.epoch - timing.orbit_epoch)
    rates = (-timing.period_dot / orbit.period**2, *timing.orbit_rates)
    cycles = horner([0.0, 0.0, *(rate / math.factorial(k) for k, rate in enumerate(rates, 2))], lapse)
    cos, sin = cos_sin(jnp.asarray(argp / TAU))
    orbit = orbit._replace(
        asini=orbit.asini + timing.asini_dot * lapse,
        longitude=orbit.longitude + cycles,
        kappa=orbit.kappa + (timing.kappa_dot + timing.ecc_dot * cos) * lapse,
        eta=orbit.eta + (timing.eta_dot + timing.ecc_dot * sin) * lapse,
    )
    now = _advanced(orbit, turn := timing.argp_dot * lapse)
    longitude = eccentric_longitude(now, since_epoch)
    cos, sin = cos_sin(longitude)
    # The eccentricity, times the cosine and the sine of the eccentric anomaly.
    near, ahead = now.kappa * cos + now.eta * sin, now.kappa * sin - now.eta * cos
    if timing.advance == "anomaly":
        squash = 1 + jnp.sqrt(1 - now.kappa**2 - now.eta**2)
        centre = 2 * jnp.arctan(ahead / (squash - near)) + ahead  # the true anomaly less the mean
        now = _advanced(orbit, turn + timing.argp_dot * orbit.period / TAU * centre)
    einstein = timing.gamma * cos_sin(longitude - (argp + turn) / TAU)[1]
    roemer = orbit_delay(now, since_epoch - einstein)
    behind = timing.sini * roemer / jnp.where(now.asini == 0, 1.0, now.asini)
    shapiro = -2 * timing.companion_mass * jnp.log(jnp.maximum(1 - near - behind, _GRAZING))
    # ELL1 leaves the orbit's mean delay out, and so has its drift in the spin frequency instead.
    return roemer + einstein + shapiro + 1.5 * orbit.asini * timing.eta_dot * lapse


def _advanced(orbit: Elements, angle: Real) -> Elements:
    """The orbit, turned in its plane."""
    (cos, sin), kappa, eta = cos_sin(jnp.asarray(angle / TAU)), orbit.kappa, orbit.eta
    longitude = orbit.longitude + angle / TAU
    return orbit._replace(longitude=longitude, kappa=kappa * cos - eta * sin, eta=eta * cos + kappa * sin)


class TimingNoise(Modulation):
    """Harmonics of one `frequency`, timed from `epoch`, with these amplitudes in radians of the wave."""

    epoch: Real
    frequency: Real
    sines: tuple[Real, ...]
    cosines: tuple[Real, ...]

    _origin = "epoch"

    def phase(self, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """Radians added to Phi."""
        terms = jnp.array([self.cosines, self.sines]).reshape(2, -1, *[1] * jnp.ndim(tau))
        orders = jnp.arange(1, len(self.sines) + 1).reshape(terms.shape[1:])
        return jnp.sum(
            terms * jnp.stack(cos_sin(orders * (self.frequency * (tau - self.epoch))[None])), axis=(0, 1)
        )
