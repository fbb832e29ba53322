"""The phase model: a source's wave as one detector receives it."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.model.binary import Binary, Elements, orbit_delay
from jaxcgw.model.constants import AU, MAX_FREQUENCY, SUN_MASS, SUN_RADIUS
from jaxcgw.model.modulation import Modulation, amplitude_of, breakpoints_of, changes_amplitude, phase_of
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.sky import Vector, direction, dot
from jaxcgw.model.source import Source
from jaxcgw.model.timing import TimingModel, astrometric_delay, evolving_delay
from jaxcgw.model.variation import CLEARANCE
from jaxcgw.numerics.compensated import fractional_product, taylor_sum, two_sum
from jaxcgw.numerics.elementary import TAU, fractional, horner, log
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import AnyArray, Real

SHAPIRO_SOFTENING = (SUN_RADIUS / math.e / AU) ** 2 / 2
"""Keeps the Shapiro delay smooth behind the Sun, where it peaks 20 microseconds above the limb's."""

_ARRIVAL_STEPS = 4
"""Each multiplies the error in an arrival time by EARTH_SPEED, so four take 500 s to under 1e-13 s."""


def barycentric_delay(n: Vector, place: Place) -> Array:
    """Barycentric less detector arrival time of a wave from direction `n`: Roemer, Einstein and Shapiro."""
    delay = jnp.asarray(dot(n, place.position) + place.einstein)
    if place.from_sun is None:
        return delay
    distance = jnp.sqrt(dot(place.from_sun, place.from_sun))
    return delay + 2 * SUN_MASS * log((distance + dot(n, place.from_sun)) / AU + SHAPIRO_SOFTENING)


class Wave(Pytree):
    """A source's phase in an observation's own time `t`.

    In cycles, the phase is `f0 t + baseband(t)`. The first term can pass 1e12 and is never formed, so the
    second keeps its digits. The source's Taylor series is re-expanded about the observation's epoch in
    extended precision, so a reference time decades away costs none either.

    Attributes:
        taylor: Phase in cycles as a polynomial in `t + lag(t)`, lowest power first, without its `f0` term.
        turns: The whole cycles dropped from `taylor[0]`.
        origin: What `lag` subtracts from the delays: their value at t = 0 if `ref_time` is None, else zero.
        orbit: The elements that the phase is computed from. `binary` serves to bound its band.
        tau_offset: The modulations' `tau` less `t + lag(t)`, or None if there are none.
    """

    obs: Observation
    n: Vector
    f0: Float[Array, ""]
    taylor: tuple[Real, ...]
    turns: Real
    origin: Real
    binary: Binary | None
    orbit: Elements | None
    timing: TimingModel | None
    modulations: tuple[Modulation, ...] = ()
    tau_offset: Real | None = None

    @classmethod
    def of(
        cls,
        source: Source,
        obs: Observation,
        first: Observation | None = None,
        n: Vector | None = None,
        orbit: Elements | None = None,
    ) -> Self:
        """The wave of `source` in `obs`, or of copies of it from the array of directions `n`.

        In a network, `first` is the detector that `ref_time=None` refers to. An `orbit` stands in for that
        of `source.binary`, and must be close to it.
        """
        f0 = jnp.where((source.f0 > 0) & (source.f0 <= MAX_FREQUENCY), source.f0, jnp.nan)
        rates = (f0, *source.spindown)
        n = direction(jnp.asarray(source.theta), jnp.asarray(source.phi)) if n is None else n
        alone = first is None or first is obs
        first = obs if first is None else first
        if orbit is None and source.binary is not None:
            orbit = Elements.of(source.binary)
        origin = jnp.zeros(())
        if source.ref_time is None:
            origin = cls(first, n, f0, (), 0.0, 0.0, source.binary, orbit, source.timing).lag(jnp.zeros(()))
        if source.ref_time is None and alone:
            whole, rest, shifted = jnp.zeros(()), 0.0, [jnp.zeros(()), *source.spindown]
        else:
            step = two_sum(obs.epoch, -(first.epoch if source.ref_time is None else source.ref_time))
            whole, rest = taylor_sum(rates, step)
            changes = [_change(rates[order + 1 :], step[0]) for order in range(len(rates))]
            shifted = [
                changes[0],
                *(rate + change for rate, change in zip(rates[1:], changes[1:], strict=True)),
            ]
        constant = source.phi0 / TAU + fractional(whole) + rest
        taylor = (constant, *(rate / math.factorial(order) for order, rate in enumerate(shifted, 1)))
        turns = lax.stop_gradient(whole - fractional(whole))
        wave = cls(obs, n, f0, taylor, turns, origin, source.binary, orbit, source.timing)
        if not source.modulations:
            return wave
        reference = first.epoch if source.ref_time is None else source.ref_time
        return wave.replace(modulations=tuple(source.modulations), tau_offset=obs.epoch - reference)

    def detuned(self, shift: Real, since: Real | None = None) -> Self:
        """The wave of a source `shift` hertz higher, with the same phase where `since + t + lag` is zero."""
        constant = self.taylor[0] if since is None else self.taylor[0] + shift * since
        return self.replace(taylor=(constant, self.taylor[1] + shift, *self.taylor[2:]))

    @jax.jit
    def lag(self, t: Float[Array, "*t"], place: Place | None = None) -> Float[Array, "*t"]:
        """The source's own time less `t`. Pass `place` if `obs.locate(t)` is at hand."""
        delay = self.to_barycentre(t, self.obs.locate(t) if place is None else place)
        if self.orbit is not None:
            delay -= self.across_orbit((self.obs.epoch - self.orbit.epoch) + t + delay)
        return delay - self.origin

    def to_barycentre(self, t: Array, place: Place) -> Array:
        """`barycentric_delay`, with any proper motion and parallax."""
        delay = barycentric_delay(self.n, place)
        if self.timing is None:
            return delay
        return delay + astrometric_delay(self.timing, self.n, place.position, self.obs.epoch, t)

    def across_orbit(self, since_epoch: Real) -> Array:
        """`orbit_delay`, with any terms of the timing model."""
        assert self.orbit is not None
        assert self.binary is not None
        if self.timing is None:
            return orbit_delay(self.orbit, since_epoch)
        return evolving_delay(self.timing, self.orbit, self.binary.argp, since_epoch)

    def baseband(self, t: Float[Array, "*t"], place: Place | None = None) -> Float[Array, "*t"]:
        """Phase in cycles, less `f0 t` and a constant whole number. The modulations' phase is part of it."""
        lag = self.lag(t, place)
        cycles = self.f0 * lag + horner(self.taylor, t + lag)
        return cycles + self.added_cycles(t + lag) if self.modulations else cycles

    def envelope(self, t: Array, place: Place | None = None) -> Real:
        """The product of the modulations' amplitudes; the number 1.0 if none of them has one."""
        return self.scale(t + self.lag(t, place)) if any(map(changes_amplitude, self.modulations)) else 1.0

    def added_cycles(self, u: Array) -> Real:
        """The modulations' phase in cycles, at the source's own time `u = t + lag(t)`; 0.0 with none."""
        return sum((phase_of(term, self.tau(u)) for term in self.modulations), 0.0) / TAU

    def scale(self, u: Array) -> Real:
        """`envelope` at the source's own time `u = t + lag(t)`."""
        terms = filter(changes_amplitude, self.modulations)
        return math.prod((amplitude_of(term, self.tau(u)) for term in terms), start=1.0)

    def tau(self, u: Array) -> Array:
        """The modulations' argument at the source's own time `u = t + lag(t)`."""
        return jnp.asarray(u if self.tau_offset is None else u + self.tau_offset)

    def breakpoints(self) -> Float[Array, "breakpoints *directions"]:
        """The times `t` at which the modulations' steps and kinks arrive, unsorted.

        One that arrives outside the observation is put at the nearer end of it.
        """
        taus = jnp.concatenate([jnp.zeros(0), *map(breakpoints_of, self.modulations)])
        if not len(taus):
            return jnp.zeros((0, *jnp.shape(self.n[0])))
        return jax.vmap(self._arrival)(taus - self.tau(jnp.zeros(())))

    @jax.jit
    def _arrival(self, u: Array) -> Array:
        """The `t` at which `t + lag(t)` is `u`, held within the observation."""
        begin, end = self.obs.span
        # An infinite breakpoint is a natural way to write "never".
        barycentric = jnp.clip(u, -1e12, 1e12) + self.origin + jnp.zeros(jnp.shape(self.n[0]))
        if self.orbit is not None:
            since_epoch = (self.obs.epoch - self.orbit.epoch) + barycentric
            barycentric += orbit_delay(self.orbit, since_epoch, emitted=True)

        def within(t: Array) -> Array:
            return jnp.where(t <= begin, begin, jnp.where(t >= end, end, t))

        def improve(_: int, t: Array) -> Array:
            if self.timing is not None:
                return within(jnp.clip(u, -1e12, 1e12) - self.lag(t))
            return within(barycentric - barycentric_delay(self.n, self.obs.locate(t)))

        return lax.fori_loop(
            0, _ARRIVAL_STEPS * (1 if self.timing is None else 2), improve, within(barycentric)
        )

    @property
    def intervals(self) -> Float[AnyArray, "rows 2"]:
        """`obs.intervals`, cut so that the wave is smooth within each row. It needs a single direction."""
        if not self.modulations:
            return self.obs.intervals
        # A row of no length would put nodes on the very end of the data, where a term may be singular.
        (begin, end), cuts, inset = self.obs.span, self.breakpoints(), 4 * CLEARANCE
        cuts = jnp.where(cuts <= begin, begin + inset, jnp.where(cuts >= end, end - inset, cuts))
        return cut_at(self.obs.intervals, cuts)

    def cycles(self, t: Float[Array, "*t"]) -> Float[Array, "*t"]:
        """Phase in cycles, less some whole number, to 1e-9 or better at any time."""
        return fractional_product(self.f0, t) + self.baseband(t)

    def frequency_shift(self, t: Array) -> Array:
        """The received frequency less `f0`."""
        return jax.jvp(self.baseband, (t,), (jnp.ones_like(t),))[1]

    def spin_shift(self, u: Array) -> Array:
        """The emitted frequency less `f0`, modulations apart, at the source's own time `u = t + lag(t)`."""
        return horner([order * term for order, term in enumerate(self.taylor)][1:], u) + 0 * u


def cut_at(rows: Float[AnyArray, "rows 2"], times: Float[Array, " cuts"]) -> Float[AnyArray, "rows+cuts 2"]:
    """Sorted, disjoint (begin, end) rows, cut at `times`. A time in no row adds a row of zero length."""
    if not len(times):
        return rows
    return jnp.sort(jnp.concatenate([rows, jnp.stack([times, times], axis=1)]), axis=0)


def _change(derivatives: tuple[Real, ...], step: Array) -> Array:
    """How much a quantity with these derivatives (first, second, ...) grows over `step`."""
    return (
        horner([0.0, *(d / math.factorial(order) for order, d in enumerate(derivatives, 1))], step) + 0 * step
    )
