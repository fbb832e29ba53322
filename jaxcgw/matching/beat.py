"""A source and a template in one detector, and the integral of their beat over the data."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.fourier.series import Tables, series_integral
from jaxcgw.fourier.transform import just_inside
from jaxcgw.model.antenna import amplitude
from jaxcgw.model.band import Band, far_from, frequency_band
from jaxcgw.model.modulation import changes_amplitude
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.sky import Vector
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave, cut_at
from jaxcgw.numerics.elementary import TAU, cos_sin, phasor
from jaxcgw.numerics.loops import reversible
from jaxcgw.numerics.quadrature import MAX_NODES, Quadrature
from jaxcgw.support.backend import once
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real, Scalar

_WINDOW_TOLERANCE = 1e-4
"""Radians of phase that the series may leave out of a window, when the two spin-downs differ."""


class Pair(Pytree):
    """What one term of an overlap depends on. `first` is the network's first detector, unless `obs` is."""

    source: Source
    template: Source
    obs: Observation
    first: Observation | None
    antenna: bool = static(default=False)

    @property
    def since(self) -> Scalar | None:
        """The time from the first detector's epoch to this one's, if they are not one."""
        return None if self.first is None else self.obs.epoch - self.first.epoch

    def envelope(self, t: Array) -> Array:
        """The antenna patterns' factor in the beat, of shape (1, times)."""
        if not self.antenna:
            return jnp.ones((1, len(t)))
        return (amplitude(self.source, self.obs, t) * amplitude(self.template, self.obs, t).conj())[None]


def pairs_in(
    network: Sequence[Observation], source: Source, template: Source, antenna: bool = False
) -> list[Pair]:
    """A source and a template in each detector of a network."""
    return [
        Pair(source, template, obs, network[0] if index else None, antenna)
        for index, obs in enumerate(network)
    ]


class Beat(Pytree):
    """The phase of one wave less that of another, whose direction may be an array."""

    wave: Wave
    other: Wave
    since: Scalar | None

    @classmethod
    def of(cls, pair: Pair, n: Vector | None = None) -> Self:
        """The beat of a pair, or of its source with copies of its template from the directions `n`."""
        obs, first = pair.obs, pair.first
        return cls(Wave.of(pair.source, obs, first), Wave.of(pair.template, obs, first, n), pair.since)

    def detuned(self, shift: Real) -> Self:
        """The beat with the template `shift` hertz higher."""
        return self.replace(other=self.other.detuned(shift, self.since))

    def cycles(self, t: Array, place: Place | None = None) -> Array:
        """The phase difference in cycles, less a whole number that depends on the detector alone."""
        place = self.wave.obs.locate(t) if place is None else place
        ours = (self.wave.f0 - self.other.f0) * t + self.wave.baseband(t, place)
        return ours - self.other.baseband(t, place)

    def clock(self, t: Array, place: Place | None = None) -> Array:
        """The template's own time, which is what multiplies a change in its frequency."""
        return (t if self.since is None else self.since + t) + self.other.lag(t, place)

    @jax.jit
    def sample(self, t: Array) -> tuple[Array, Array]:
        """`clock` and `cycles` in kernels of their own, which XLA then compiles once for all its loops."""
        place = self.wave.obs.locate(t)
        return once((self.clock(t, place), self.cycles(t, place)))

    def band(self) -> Band:
        """The frequencies in the beat."""
        return frequency_band(self.wave, self.other)

    def bandwidth(self) -> Array:
        """The largest frequency in the beat, or in the power of either wave."""
        extent = self.band().extent
        for wave in (self.wave, self.other):
            if has_envelope(wave):
                extent = jnp.maximum(extent, frequency_band(wave, wave).extent)
        return extent

    def envelope(self, t: Array) -> Real:
        """The product of the amplitudes of both waves' modulations."""
        return self.wave.envelope(t) * self.other.envelope(t)

    @property
    def modulated(self) -> bool:
        """Whether either wave has modulations."""
        return bool(self.wave.modulations or self.other.modulations)

    @property
    def turns(self) -> Real:
        """The whole number that `cycles` leaves out."""
        return self.wave.turns - self.other.turns

    @property
    def intervals(self) -> Float[AnyArray, "rows 2"]:
        """The data's rows, cut at the breakpoints of both waves."""
        rows = self.wave.obs.intervals
        if not self.modulated:
            return rows
        return cut_at(rows, jnp.concatenate([self.wave.breakpoints(), self.other.breakpoints()]))


def has_envelope(signal: Source | Wave) -> bool:
    """Whether any of its modulations has an amplitude."""
    return any(map(changes_amplitude, signal.modulations))


def covering_directions(obs: Observation, n: Vector) -> Vector:
    """Points whose bands cover those of all directions `n`: their bounding box, turned to Earth's orbit."""
    x, y, _ = lax.stop_gradient(obs.earth.state(jnp.asarray(obs.span[0] + obs.duration / 2, float)).centre)
    x, y = x / jnp.hypot(x, y), y / jnp.hypot(x, y)
    axes = jnp.stack([x * n[0] + y * n[1], x * n[1] - y * n[0], n[2]])
    # A direction that is NaN must not spoil the others' band, so it stands in as the first.
    axes = jnp.where(jnp.isnan(axes), jnp.nan_to_num(axes[:, :1]), axes)
    out, along, up = jnp.stack([axes.min(axis=1), axes.max(axis=1)], axis=1)
    # The ecliptic itself is where the Shapiro delay is widest.
    out, along, up = (axis.ravel() for axis in jnp.meshgrid(out, along, jnp.append(up, jnp.clip(0.0, *up))))
    return x * out - y * along, y * out + x * along, up


class BeatMethod(NamedTuple):
    """How to integrate: by the series with these `tables`, or else by quadrature, `block` nodes at a time."""

    tables: Tables | None
    block: int
    most_nodes: float = MAX_NODES


def overlap(
    pair: Pair, shift: Scalar, offsets: Float[Array, " offsets"] | None, method: BeatMethod
) -> Complex[Array, " offsets"]:
    """The integral of the source times the conjugate template, made higher by `shift` plus each offset.

    The result has one element for each offset, or just one if `offsets` is None.
    """

    def kernel(params: tuple[Pair, Scalar, Array | None], _: None) -> Array:
        pair, shift, offsets = params
        beat = Beat.of(pair).detuned(shift)
        if method.tables is None:
            return _by_quadrature(pair, beat, offsets, method)
        if offsets is None:
            return _by_series(pair, beat, method.tables)[None]
        tables = method.tables
        return lax.map(lambda offset: _by_series(pair, beat.detuned(offset), tables), offsets)

    return reversible(kernel)((pair, shift, offsets), None)


def _by_series(pair: Pair, beat: Beat, tables: Tables) -> Array:
    offset = (beat.other.f0 - beat.wave.f0)[None]
    return series_integral(beat.wave, beat.other, pair.envelope, offset, tables, _WINDOW_TOLERANCE)[0, 0]


def _by_quadrature(pair: Pair, beat: Beat, offsets: Array | None, method: BeatMethod) -> Array:
    obs, rows = pair.obs, jnp.asarray(beat.intervals)
    reach = 4 * obs.earth.f_rot * pair.antenna + (0.0 if offsets is None else jnp.max(jnp.abs(offsets)))
    low, high = beat.band()
    band = Band(low - reach, high + reach)
    near = far_from(band, beat.wave, beat.other)
    apart = (near.low > 0) | (near.high < 0)

    def partial_sum(t: Array, weights: Array) -> Array:
        cos, sin = cos_sin(beat.cycles(t))
        if beat.modulated:
            weights = weights * beat.envelope(t)
        if offsets is None and not pair.antenna:
            return lax.complex(jnp.sum(weights * cos), jnp.sum(weights * sin))[None]
        terms = pair.envelope(t)[0] * lax.complex(weights * cos, weights * sin)
        return (
            jnp.sum(terms)[None]
            if offsets is None
            else phasor(-offsets[:, None] * beat.clock(t)[None]) @ terms
        )

    rule = Quadrature.over(rows, jnp.where(apart, 0.0, band.extent), method.most_nodes, sharp=True)
    inside = rule.sum(partial_sum, method.block)

    # Waves far apart in frequency cancel but at the ends of the data, which integration by parts gives.
    ends = rows.ravel()
    within = just_inside(rows).ravel() if beat.modulated else ends
    cycles, rate = jax.jvp(beat.cycles, (within,), (jnp.ones_like(ends),))
    level = pair.envelope(ends)
    if beat.modulated:
        cycles, level = (
            cycles + rate * (ends - within),
            level * (beat.envelope(within) * jnp.ones_like(ends))[None],
        )
    shifts = jnp.zeros((1, 1)) if offsets is None else offsets[:, None]
    values = level * phasor(cycles[None] - shifts * beat.clock(ends)[None])
    terms = values / jnp.where(apart, TAU * (rate[None] - shifts), 1.0)
    return jnp.where(apart, 1j * jnp.sum(terms[:, 0::2] - terms[:, 1::2], axis=1), inside)
