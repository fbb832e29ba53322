"""Earth's motion. Each kind says where Earth is and how it is turned; the rest of the model is shared."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.model.constants import AU, DAY, OBLIQUITY, SIDEREAL_DAY, SIDEREAL_YEAR
from jaxcgw.model.sky import Vector, tilt
from jaxcgw.numerics.elementary import cos_sin, horner
from jaxcgw.numerics.loops import in_chunks
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real, Scalar

Frame = tuple[Vector, Vector, Vector]
"""Three axes, each by its ecliptic components."""

_TIMES_AT_ONCE = 1024
"""Each time gathers 96 coefficients, which should stay in cache."""


class EarthState(NamedTuple):
    """Earth at some times. Lengths are in light seconds, on ecliptic axes."""

    centre: Vector
    """From the solar system's barycentre."""
    equator: Frame
    """Axes that follow the pole but do not spin."""
    spin: Real
    """How far the Earth-fixed axes have turned from those, in cycles."""
    einstein: Real
    """Barycentric less terrestrial time."""
    from_sun: Vector | None
    """The centre as seen from the Sun, if the Shapiro delay is modelled."""


def tilted_equator(obliquity: Real) -> Frame:
    """The axes of an equator that is inclined to the ecliptic by `obliquity`."""
    return (1.0, 0.0, 0.0), tilt((0.0, 1.0, 0.0), obliquity), tilt((0.0, 0.0, 1.0), obliquity)


class CircularEarth(Pytree):
    """Uniform spin on a circular orbit, the motion whose spectrum is a double Bessel series.

    `longitude` and `spin` are the orbital and spin angles at t = 0, in cycles. With `as_printed`, the
    detector's place and the beam pattern keep the two errors of Sahay (2001); see `jaxcgw.sahay2001`.
    """

    longitude: Real = 0.0
    spin: Real = 0.0
    radius: Real = AU
    f_orb: Real = 1 / SIDEREAL_YEAR
    f_rot: Real = 1 / SIDEREAL_DAY
    obliquity: Real = OBLIQUITY
    as_printed: bool = static(default=False)

    def state(self, t: Array) -> EarthState:
        """Earth at `t` seconds from the epoch."""
        cos, sin = cos_sin(self.longitude + self.f_orb * t)
        centre = (self.radius * cos, self.radius * sin, 0.0)
        return EarthState(centre, tilted_equator(self.obliquity), self.spin + self.f_rot * t, 0.0, None)


class CircularMotion(NamedTuple):
    """A `CircularEarth` whose t = 0 is at the GPS time `epoch`, as plain numbers that data can carry."""

    epoch: float
    fields: tuple[tuple[str, float | bool], ...]

    @classmethod
    def of(cls, earth: CircularEarth, epoch: Scalar) -> Self:
        """For an Earth that is not traced."""
        return cls(
            float(epoch), tuple((name, np.asarray(x).item()) for name, x in sorted(vars(earth).items()))
        )

    def since(self, epoch: float) -> CircularEarth:
        """The same motion, with t = 0 at another GPS time."""
        earth, shift = CircularEarth().replace(**dict(self.fields)), epoch - self.epoch
        return earth.replace(
            longitude=earth.longitude + earth.f_orb * shift, spin=earth.spin + earth.f_rot * shift
        )


class TabulatedEarth(Pytree):
    """An ephemeris, as one polynomial a day.

    `table` has shape (powers, 16, days): centre (3), equator (9), Einstein delay (1) and place from the Sun
    (3), in powers of the time since each day's middle, in days. It holds from t = `first` to t = `last`;
    days beyond are padding, which lets observations of similar length share compiled code.
    """

    table: Float[AnyArray, "powers 16 days"]
    first: Scalar
    last: Scalar
    spin: Scalar

    radius = 1.02 * AU  # Aphelion, at 1.017 AU, rounded up.
    f_orb = 1 / SIDEREAL_YEAR
    f_rot = 1 / SIDEREAL_DAY
    as_printed = False

    def state(self, t: Array) -> EarthState:
        """Earth at `t` seconds from the epoch; NaN outside the table."""
        days = (t - self.first) / DAY
        last_day = jnp.round((self.last - self.first) / DAY) - 1
        day = lax.stop_gradient(jnp.clip(jnp.floor(days), 0, last_day))
        x = jnp.where((t >= self.first) & (t <= self.last), days - day - 0.5, jnp.nan)

        def evaluate(points: tuple[Array, Array]) -> Array:
            index, x = points
            return horner([jnp.take(power, index, axis=1, mode="clip") for power in self.table], x[None])

        rows = in_chunks(evaluate, (day.astype(np.int32).ravel(), x.ravel()), _TIMES_AT_ONCE).reshape(
            16, *x.shape
        )

        def vector(row: int) -> Vector:
            return rows[row], rows[row + 1], rows[row + 2]

        equator = (vector(3), vector(6), vector(9))
        return EarthState(vector(0), equator, self.spin + self.f_rot * t, rows[12], vector(13))


Earth = CircularEarth | TabulatedEarth

_ECCENTRICITY, _PERIHELION = 0.0167, math.radians(102.94)


def kepler_velocity(from_sun: Vector) -> tuple[Real, Real]:
    """Earth's velocity in the ecliptic, in units of c and to a part in a thousand, from its place alone."""
    (x, y, _), speed = from_sun, 2 * math.pi * AU / SIDEREAL_YEAR
    scale = (3 - (x * x + y * y) / AU**2) / (2 * AU)  # one over the distance; a root would split XLA's loop
    along_x, along_y = (_ECCENTRICITY * turn(_PERIHELION) for turn in (math.cos, math.sin))
    return -speed * (scale * y + along_y), speed * (scale * x + along_x)
