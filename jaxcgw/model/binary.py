"""A source's Keplerian orbit about a companion."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcgw.numerics.elementary import TAU, cos_sin
from jaxcgw.numerics.kepler import solve_kepler
from jaxcgw.support.checks import array_module, positive, real
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import Real


class Binary(Pytree):
    """A Keplerian orbit, in LALSuite's conventions.

    Attributes:
        asini: Projected semi-major axis, in light seconds.
        period: Orbital period, in seconds.
        t_periapsis: Barycentric time of a periapsis passage, on the clock of `Source.ref_time`.
        ecc: Eccentricity, from 0 (the default) up to but not including 1.
        argp: Argument of periapsis, in radians; by default 0.

    Raises:
        ValueError: If a field is out of range, or the speed at periapsis is not below that of light.

    Examples:
        >>> orbit = cgw.Binary(asini=1.8, period=68023.0, t_periapsis=1238166018)
        >>> source = cgw.Source(100.0, 1.0, 2.0, ref_time=1238166018, binary=orbit)
        >>> source.binary.ecc
        0.0
    """

    asini: Real
    period: Real
    t_periapsis: Real
    ecc: Real = 0.0
    argp: Real = 0.0

    def __post_init__(self) -> None:
        self._store(
            asini=real("asini", self.asini, "zero or more light seconds", lambda x: x >= 0),
            period=positive("period", self.period),
            t_periapsis=real("t_periapsis", self.t_periapsis),
            ecc=real("ecc", self.ecc, "at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
            argp=real("argp", self.argp),
        )
        real(
            "the speed at periapsis, from asini, period and ecc,",
            peak_speed(self),
            "below c",
            lambda x: x < 1,
        )


def peak_speed(binary: Binary) -> Real:
    """A bound on the line-of-sight speed, in units of c."""
    xp = array_module(binary)
    return TAU * xp.abs(binary.asini) / binary.period * xp.sqrt((1 + binary.ecc) / (1 - binary.ecc))


class Elements(NamedTuple):
    """An orbit in Laplace and Lagrange's elements, which stay distinct as it becomes circular.

    (kappa, eta) is ecc (cos argp, sin argp).
    """

    asini: Real
    period: Real
    epoch: Real
    longitude: Real
    """The mean angle from the ascending node at `epoch`, in cycles."""
    kappa: Real
    eta: Real

    @classmethod
    def of(cls, binary: Binary) -> Self:
        """The elements of `binary` at its periapsis."""
        kappa, eta = binary.ecc * jnp.cos(binary.argp), binary.ecc * jnp.sin(binary.argp)
        return cls(binary.asini, binary.period, binary.t_periapsis, binary.argp / TAU, kappa, eta)


def orbit_delay(orbit: Elements, since_epoch: Real, emitted: bool = False) -> Array:
    """Light travel time across the orbit for the wavefront that reaches the barycentre at the given time.

    With `emitted`, it is for the wavefront that leaves the source at that time.
    """
    along, across, offset = _projection(orbit)
    cos, sin = cos_sin(eccentric_longitude(orbit, since_epoch, emitted))
    return cos * along + sin * across - offset


def eccentric_longitude(orbit: Elements, since_epoch: Real, emitted: bool = False) -> Array:
    """The eccentric anomaly plus `argp`, in cycles, when the wavefront of `orbit_delay` leaves the source."""
    _, period, _, longitude, kappa, eta = map(jnp.asarray, orbit)
    if emitted:
        return solve_kepler(longitude + since_epoch / period, kappa, -eta)
    # Arrival time is emission time plus the delay; in the eccentric longitude that is Kepler's equation.
    (along, across, offset), rate = _projection(orbit), jnp.where(period > 0, TAU / period, jnp.nan)
    return solve_kepler(
        longitude + (since_epoch + offset) / period, kappa - rate * across, -eta - rate * along
    )


def _projection(orbit: Elements) -> tuple[Array, Array, Array]:
    """The delay's terms in the eccentric longitude's cosine and its sine, and the constant taken off."""
    asini, _, _, _, kappa, eta = map(jnp.asarray, orbit)
    squash = kappa / (1 + jnp.sqrt(1 - kappa**2 - eta**2))
    return asini * squash * eta, asini * (1 - squash * kappa), asini * eta
