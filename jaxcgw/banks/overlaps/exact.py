"""The exact fitting factors of pairs: a source, and a copy of it from another direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.banks.overlaps.kernel import (
    at_nodes,
    climb,
    inner,
    orthonormal,
    overlaps,
    plus_and_cross,
    power_series,
)
from jaxcgw.banks.overlaps.motion import BEAM_HARMONICS, Motion, Samples, over_data
from jaxcgw.geometry.sky import Maximize
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.band import frequency_band
from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import Vector, direction
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU, safe_sqrt
from jaxcgw.numerics.loops import reversible
from jaxcgw.support.backend import once

_NEWTON_STEPS = 2
_LONGEST_STEP = 0.3
_LAST_STEP = 0.01
"""Limits on a step in frequency, as r.m.s. phases. The last is trusted to a parabola, whose error is
cubic."""


class Pairs(NamedTuple):
    """Sources, and for each a template's direction and frequency.

    Attributes:
        offset: The template's frequency above the one with the source's mean Doppler shift, as an r.m.s.
            phase.
        frequency: The source's `emitted_frequency`.
        signal: For "fstat", the components of its `signal_tensor`, each a leaf of its own.
    """

    source: Source
    theta: Float[Array, " pairs"]
    phi: Float[Array, " pairs"]
    offset: Float[Array, " pairs"]
    frequency: Float[Array, " pairs"]
    signal: tuple[tuple[Array, ...], ...]


def signal_tensor(source: Source, obs: Observation, gram: Float[Array, "5 5"]) -> Float[Array, "2 5 sources"]:
    """The real and imaginary parts of the unit tensor whose pattern goes as F+ h_plus - i Fx h_cross."""
    plus, cross = once(plus_and_cross(*once(polarisation_axes(source, obs))))
    size = lax.stop_gradient(jnp.maximum(abs(source.h_plus), abs(source.h_cross)))
    real, imaginary = plus * (source.h_plus / size)[None], cross * (-source.h_cross / size)[None]
    norm = jnp.sqrt(inner(real, real, gram) + inner(imaginary, imaginary, gram))
    return jnp.stack([real, imaginary]) / norm[None, None]


def template_plane(theta: Array, phi: Array, gram: Float[Array, "5 5"]) -> Float[Array, "2 5 *batch"]:
    """Orthonormal tensors for the polarisations from each direction. They are smooth in any angles."""
    south, east = direction(theta + jnp.pi / 2, phi), (-jnp.sin(phi), jnp.cos(phi), 0 * phi)
    return jnp.asarray(orthonormal(once(plus_and_cross(*once((south, east)))), gram))


def emitted_frequency(source: Source, network: tuple[Observation, ...]) -> Array:
    """The source's frequency half way through the first detector's observation."""
    wave = Wave.of(source, network[0])
    return wave.f0 + wave.spin_shift(jnp.asarray(network[0].span[0] + network[0].duration / 2))


def emitted_fdot(source: Source, network: tuple[Observation, ...]) -> Array:
    """The derivative of the frequency at that time."""
    middle = jnp.asarray(network[0].span[0] + network[0].duration / 2, float)
    return jax.grad(Wave.of(source, network[0]).spin_shift)(middle)


def refined(
    network: tuple[Observation, ...], motion: Motion, maximize: Maximize, bandwidth: Array, pairs: Pairs
) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
    """Scores that rank the pairs as their fitting factors do, and the offsets at the nearest peaks."""
    if maximize in ("none", "phase"):
        moments = _moments(network, motion, maximize, bandwidth, pairs)
        return moments[0, 0, 0] if maximize == "none" else power_series(moments)[0], pairs.offset

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        series = power_series(_moments(network, motion, maximize, bandwidth, pairs._replace(offset=state[1])))
        return climb(series, _LAST_STEP)[0], state[1] + climb(series, _LONGEST_STEP)[1]

    return lax.fori_loop(0, _NEWTON_STEPS, step, (jnp.zeros_like(pairs.offset), pairs.offset))


def exact_fit(
    network: tuple[Observation, ...], motion: Motion, maximize: Maximize, pairs: Pairs
) -> Float[Array, " pairs"]:
    """The fitting factors, with derivatives of any order. The offsets must be at the peaks already."""
    still = lax.stop_gradient((network, motion, pairs))
    bandwidth = _bandwidth(*still) + BEAM_HARMONICS * still[0][0].earth.f_rot * (maximize == "fstat")

    def kernel(params: tuple[tuple[Observation, ...], Motion, Array], pairs: Pairs) -> Array:
        network, motion, bandwidth = params
        moments = _moments(network, motion, maximize, bandwidth, pairs, sharp=True)
        if maximize == "none":
            return moments[0, 0, 0]
        # The last Newton step changes no value, but carries the peak's own motion into second derivatives.
        series = power_series(moments)
        return safe_sqrt(series[0] if maximize == "phase" else climb(series, _LAST_STEP)[0])

    return reversible(kernel)((network, motion, bandwidth), pairs)


def _bandwidth(network: tuple[Observation, ...], motion: Motion, pairs: Pairs) -> Array:
    """A bound on the frequencies in the pairs' phase differences."""
    extents = [
        jax.vmap(lambda *waves, obs=obs: frequency_band(*(one.replace(obs=obs) for one in waves)).extent)(
            *waves
        )
        for obs, waves in zip(network, _waves(network, motion, pairs), strict=True)
    ]
    # A pair that is NaN must not spoil the others.
    return jnp.nan_to_num(jnp.stack(extents)).max()


def _waves(network: tuple[Observation, ...], motion: Motion, pairs: Pairs) -> list[tuple[Wave, Wave]]:
    """The sources' waves and the templates' in each detector, which is left out so as not to be copied."""
    first = network[0]

    def both(pair: Pairs, *n: Vector) -> list[tuple[Wave, Wave]]:
        ours, theirs = (motion.doppler(jnp.stack(one)) for one in n)
        shift = pair.frequency * (ours - theirs) / theirs + pair.offset / (TAU * motion.spread)
        waves = [[Wave.of(pair.source, obs, first, one).replace(obs=None) for one in n] for obs in network]
        return [
            (a, b.detuned(shift, obs.epoch - first.epoch)) for (a, b), obs in zip(waves, network, strict=True)
        ]

    directions = direction(pairs.source.theta, pairs.source.phi), direction(pairs.theta, pairs.phi)
    return once(jax.vmap(both)(pairs._replace(signal=()), *once(directions)))


def _moments(
    network: tuple[Observation, ...],
    motion: Motion,
    maximize: Maximize,
    bandwidth: Array,
    pairs: Pairs,
    *,
    sharp: bool = False,
) -> Float[Array, "3 patterns 2 pairs"]:
    waves, signal, planes = _waves(network, motion, pairs), (), ()
    if maximize == "fstat":
        signal = [jnp.stack(part) for part in pairs.signal]
        planes = template_plane(pairs.theta, pairs.phi, motion.gram)

    def partial_sum(detector: int, samples: Samples) -> Array:
        t, w, clock = samples.t, samples.weights, motion.residual(samples.track)[1]

        def cycles(wave: Wave, other: Wave) -> Array:
            return wave.baseband(t, samples.place) - other.baseband(t, samples.place)

        amplitude, patterns = (
            [at_nodes(samples.tensor, part) for part in parts] for parts in (signal, planes)
        )
        weights = jnp.stack([w, w * clock, w * clock**2])
        return overlaps(once(jax.vmap(cycles, out_axes=1)(*waves[detector])), amplitude, patterns, weights)

    return over_data(network, bandwidth, partial_sum, sharp=sharp)
