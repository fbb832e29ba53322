"""The double Bessel series: integrals over the data of a wave, or of two waves' beat, on a circular orbit.

The phase is a steady frequency plus one sinusoid for the orbit and one for the spin, so the signal is a sum
of lines, at k f_orb + m f_rot, of amplitude J_k(Z) J_m(N). Each integrates to a sinc. With spin-down the data
are cut into windows, each at its own frequency and with the exact phase at its middle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from jaxcgw.model.constants import AU, EARTH_RADIUS, EARTH_SPEED, MAX_FREQUENCY
from jaxcgw.model.earth import CircularEarth
from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import direction, dot
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.bessel import harmonics, highest_order
from jaxcgw.numerics.elementary import TAU, cos_sin, phasor, sinc
from jaxcgw.numerics.loops import accumulate, in_chunks, nan_unless, trips
from jaxcgw.support.checks import concrete, concrete_tree
from jaxcgw.support.types import Real

MAX_TERMS = 1e11
FEWEST_TERMS = (2 * highest_order(0)) ** 2
"""What a frequency costs with no modulation at all."""

_SITE_RADIUS = 0.0225
"""Light seconds. It bounds a detector's distance from Earth's centre, which is 0.0216 at 100 km up."""
_TILE = 1 << 16
"""Terms summed at a time: few enough to stay in cache."""
_TABLE_COST = 20
"""A point of a Bessel table takes about as long as this many terms."""

Envelope = Callable[[Float[Array, " n"]], Inexact[Array, "channels n"]]
"""Maps n times to complex amplitudes of shape (channels, n)."""


class Tables(NamedTuple):
    """How many Bessel orders are held at once. A wider orbital series takes several passes."""

    orbit: int
    spin: int


def obstacle(source: Source, obs: Observation) -> str | None:
    """Why the series does not describe this signal, if it does not."""
    if source.modulations:
        return "it sums the lines of Earth's orbit and spin alone, and does not cover a source's modulations"
    if source.timing is not None:
        return "it does not cover a timing model"
    if not isinstance(obs.earth, CircularEarth):
        return 'it needs a circular orbit, such as Observation.from_gps(..., motion="circular")'
    return None if source.binary is None else "it does not cover binaries"


def plan(
    source: Source,
    template: Source | None,
    obs: Observation,
    points: int,
    tolerance: Real,
    f_max: float | None,
) -> tuple[Tables, float | None]:
    """Table sizes for a series at so many frequencies, and its number of terms if that is known now."""
    sources = [source] if template is None else [source, template]
    frequencies = [concrete(one.f0) for one in sources]
    top = sum((f_max or MAX_FREQUENCY) if f0 is None else float(f0) for f0 in frequencies)
    spin = 1 << math.ceil(math.log2(2 * highest_order(TAU * _SITE_RADIUS * top) + 32))
    known = concrete_tree([(one.f0, one.theta, one.phi, one.spindown) for one in sources])
    if known is None:
        # A traced template is usually near its source, so a small table serves unless f_max asks for more.
        modest = f_max is None and (template is not None or frequencies[0] is None)
        return Tables(_orbit_table(min(TAU * AU * top, 3e4 if modest else math.inf)), spin), None

    signs = np.array([1, -1][: len(known)])
    k = signs @ [f0 * np.array(direction(theta, phi)) for f0, theta, phi, _ in known]
    orbit_index, spin_index = TAU * AU * math.hypot(k[0], k[1]), TAU * EARTH_RADIUS * math.hypot(*k)
    tables = Tables(_orbit_table(orbit_index), spin)
    if (rows := concrete(obs.intervals)) is None:
        return tables, None
    fdot = abs(signs @ [sum(spindown[:1]) for *_, spindown in known])
    windows = np.sum(np.maximum(np.ceil((rows[:, 1] - rows[:, 0]) * _windows_a_second(fdot, tolerance)), 1))
    return tables, float(windows * _terms(orbit_index, spin_index, points, tables))


def check_terms(terms: float | None, remedy: str) -> None:
    """Refuse a series that is known to be too long."""
    if terms is not None and terms > MAX_TERMS:
        raise ValueError(f"the series has {terms:.1e} terms, over the limit of {MAX_TERMS:.0e}; {remedy}")


def _orbit_table(index: float) -> int:
    # Powers of eight, so that few sizes are ever compiled.
    return 2 * 8 ** min(max(math.ceil(math.log(highest_order(index), 8)), 3), 7)


def _terms(orbit_index: Real, spin_index: Real, points: int, tables: Tables) -> Real:
    orders = 2 * highest_order(orbit_index)
    table = _TABLE_COST * (orders // tables.orbit + 1) ** 2 * tables.orbit
    return orders * 2 * highest_order(spin_index) * points + table


def _windows_a_second(fdot: Real, tolerance: Real) -> Real:
    # About its mean, the phase left out of a window of length w peaks at pi fdot w^2 / 6.
    return (math.pi * fdot / (6 * tolerance)) ** 0.5


def series_integral(
    wave: Wave, other: Wave | None, envelope: Envelope, offsets: Array, tables: Tables, tolerance: Real
) -> Array:
    """The integral of envelope(t) exp(2 pi i (phase(t) - offset t)), of shape (channels, offsets).

    The phase is `wave.baseband`, less that of `other` if given. `tolerance` bounds, in radians, the error
    of the windows that spin-down needs.
    """
    obs, earth = wave.obs, wave.obs.earth
    signed = [(1, wave)] if other is None else [(1, wave), (-1, other)]
    rows = jnp.asarray(obs.intervals)
    lengths = rows[:, 1] - rows[:, 0]

    def fdot(one: Wave, t: Array) -> Array:
        return jax.jvp(one.spin_shift, (t + one.lag(t),), (jnp.ones_like(t),))[1]

    def fdot_left(t: Array) -> Array:
        return sum((sign * fdot(one, t) for sign, one in signed), jnp.zeros_like(t))

    probes = jnp.linspace(0, 1, 17) * obs.duration + obs.span[0]
    # The Doppler shift scales each wave's spin-down by a factor of its own, (1 + speed)^2.
    curvature = jnp.max(jnp.abs(fdot_left(probes)) + 4 * EARTH_SPEED * jnp.abs(fdot(wave, probes)))
    counts = lax.stop_gradient(jnp.maximum(jnp.ceil(lengths * _windows_a_second(curvature, tolerance)), 1))
    firsts = jnp.cumsum(counts) - counts

    def window(index: Array) -> Array:
        row = jnp.searchsorted(firsts, index, side="right", method="compare_all") - 1
        length = lengths[row] / counts[row]
        middle = rows[row, 0] + (index - firsts[row] + 0.5) * length
        shifts = [one.spin_shift(middle + one.lag(middle)) for _, one in signed]
        kx, ky, kz = (
            sum(
                sign * (one.f0 + shift) * one.n[axis]
                for (sign, one), shift in zip(signed, shifts, strict=True)
            )
            for axis in range(3)
        )
        cycles = sum(sign * one.baseband(middle) for sign, one in signed) + fdot_left(middle) * length**2 / 24
        detuning = sum(sign * shift for (sign, _), shift in zip(signed, shifts, strict=True)) - offsets
        x, y, _ = earth.state(middle).centre
        _, u, v = obs.spin_circle(middle)
        turn = jnp.arange(tables.spin) / tables.spin
        lines = _Lines(
            (kx * x + ky * y, ky * x - kx * y),
            (dot((kx, ky, kz), u), dot((kx, ky, kz), v)),
            envelope(middle + turn / earth.f_rot),
        )
        budget = 2 * MAX_TERMS / jnp.sum(counts)
        total = _sum_lines(
            lines, detuning / earth.f_orb, earth.f_rot / earth.f_orb, length * earth.f_orb, tables, budget
        )
        return total * (phasor(cycles - offsets * middle) / earth.f_orb)[None]

    windows, feasible = trips(jnp.sum(counts), MAX_TERMS / (_TABLE_COST * tables.orbit))
    return nan_unless(feasible, accumulate(window, windows))


class _Lines(NamedTuple):
    """Cosine and sine amplitudes, in cycles, of the two modulations; and the envelope over one day."""

    orbit: tuple[Real, Real]
    spin: tuple[Real, Real]
    envelope: Array


def _sum_lines(
    lines: _Lines, detuning: Array, ratio: Real, length: Array, tables: Tables, budget: Real
) -> Array:
    """The sum over k and m of a_k b_m sin(pi x length) / (pi x), with x = detuning + k + m ratio.

    Frequencies are in units of f_orb, and `length` in orbits.
    """
    orbit_index, spin_index = (
        TAU * jnp.hypot(*lax.stop_gradient(pair)) for pair in (lines.orbit, lines.spin)
    )
    top_k, top_m = jnp.ceil(highest_order(orbit_index)), jnp.ceil(highest_order(spin_index))
    feasible = (_terms(orbit_index, spin_index, len(detuning), tables) <= budget) & (2 * top_m < tables.spin)
    passes, _ = trips(jnp.where(feasible, (2 * top_k + 1) / tables.orbit, 0), math.inf)

    cos, sin = cos_sin(jnp.arange(tables.spin) / tables.spin)
    b = (
        jnp.fft.fft(lines.envelope * phasor(lines.spin[0] * (cos - 1) + lines.spin[1] * sin)[None])
        / tables.spin
    )
    m_block = 4 if len(detuning) > 16 else 16
    k_block = min(tables.orbit, 256 if len(detuning) > 16 else 1024)

    def one_table(table: Array) -> Array:
        first = table * tables.orbit - top_k
        a = harmonics(*lines.orbit, first, tables.orbit, passes)
        cos, sin = cos_sin((first + jnp.arange(tables.orbit)) * (length / 2))
        columns = jnp.stack([a.real * cos, a.imag * cos, a.real * sin, a.imag * sin])
        k_blocks = jnp.ceil(jnp.minimum(top_k + 1 - first, tables.orbit) / k_block).astype(int)

        def over_k(y: Array) -> Array:
            # sin(pi x length) splits into factors of k and of y, which leaves one division for each term.
            # The line nearest to each y, where that form would be 0 / 0, is added apart.
            nearest = jnp.round(lax.stop_gradient(-y))
            gap, nearest = y + nearest, nearest - first

            def one_block(block: Array) -> Array:
                steps = (block * k_block + jnp.arange(k_block, dtype=float))[:, None] - nearest[None]
                inverse = 1 / jnp.where(steps == 0, 1e150, steps + gap[None])
                return lax.dynamic_slice_in_dim(columns, block * k_block, k_block, axis=1) @ inverse

            sums = accumulate(one_block, k_blocks)
            cos, sin = cos_sin(y * (length / 2))
            others = lax.complex(sin * sums[0] + cos * sums[2], sin * sums[1] + cos * sums[3]) / math.pi
            line = jnp.take(a, jnp.clip(nearest, 0, tables.orbit - 1).astype(np.int32), mode="clip")
            return others + jnp.where(
                (nearest >= 0) & (nearest < tables.orbit), line * length * sinc(gap * length), 0
            )

        def over_m(detuning: Array) -> Array:
            def one_block(block: Array) -> Array:
                m = block * m_block + jnp.arange(m_block) - top_m
                amplitudes = jnp.where((m <= top_m)[None], b[:, m.astype(np.int32) % tables.spin], 0)
                return amplitudes @ over_k((m[:, None] * ratio + detuning[None]).ravel()).reshape(m_block, -1)

            return accumulate(one_block, jnp.ceil((2 * top_m + 1) / m_block).astype(int))

        return in_chunks(over_m, detuning, _TILE // (m_block * k_block))

    return nan_unless(feasible, accumulate(one_table, passes))
