"""The exact fitting factors of pairs of a source and a template, coherent or summed over segments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.geometry.antenna import ANTENNA_HARMONICS, inner, plus_and_cross
from jaxcgw.geometry.mean_motion import MeanMotion
from jaxcgw.geometry.modes import OVER_FREQUENCY, WITH_AMPLITUDES, Maximize
from jaxcgw.geometry.nodes import Nodes, over_data
from jaxcgw.matching.overlap import at_nodes, climb, overlaps, power_series
from jaxcgw.matching.polarisation import orthonormal
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.band import frequency_band
from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import Vector, direction
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave, cut_at
from jaxcgw.numerics.elementary import TAU, safe_sqrt
from jaxcgw.numerics.loops import reversible
from jaxcgw.support.backend import once
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import Scalar

_NEWTON_STEPS = 2
_LONGEST_STEP = 0.3
_LAST_STEP = 0.01
"""Limits on a step in frequency, as r.m.s. phases. The last is trusted to a parabola, whose error is
cubic."""
_EMPTY = 1e-30
"""Added to a segment's weight, so that one without data adds nothing."""


class Pairs(NamedTuple):
    """Flat batches of sources and of their templates, and the hertz that are added to each template."""

    source: Source
    template: Source
    shift: Float[Array, " pairs"]


class Overlap(Pytree):
    """The data that pairs are compared over, and what is maximised."""

    network: tuple[Observation, ...]
    coherence_time: Scalar | None
    motion: MeanMotion
    maximize: Maximize = static()

    @property
    def hertz(self) -> Array:
        """The frequency offset that makes a radian of r.m.s. phase."""
        return 1 / (TAU * self.motion.spread)

    def fit(self, pairs: Pairs) -> Float[Array, " pairs"]:
        """The fitting factors, with derivatives of any order. The shifts must be at the peaks already.

        Pairs share their nodes, so a pair with modulations must come alone.
        """

        def kernel(params: tuple[Overlap, Array], pairs: Pairs) -> Array:
            series = params[0]._series(params[1], pairs, sharp=True)
            if self.maximize == "none":
                return series[0]
            # The last Newton step changes no value, but carries the peak's motion into second derivatives.
            return safe_sqrt(climb(series, _LAST_STEP)[0] if self.maximize in OVER_FREQUENCY else series[0])

        still = lax.stop_gradient(self)
        return reversible(kernel)((self, still.beats(lax.stop_gradient(pairs))[1]), pairs)

    def refined(
        self, bandwidth: Array, pairs: Pairs
    ) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
        """Scores that rank the pairs as their fitting factors do, and the shifts at the nearest peaks."""
        if self.maximize not in OVER_FREQUENCY:
            return self._series(bandwidth, pairs)[0], pairs.shift

        def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            series = self._series(bandwidth, pairs._replace(shift=state[1]))
            return climb(series, _LAST_STEP)[0], state[1] + self.hertz * climb(series, _LONGEST_STEP)[1]

        return lax.fori_loop(0, _NEWTON_STEPS, step, (jnp.zeros_like(pairs.shift), pairs.shift))

    def beats(self, pairs: Pairs) -> tuple[Callable[[int, Nodes], Float[Array, "nodes pairs"]], Array]:
        """Each source's cycles less its template's, at nodes of a numbered detector; and their bandwidth."""
        waves = self._waves(pairs)
        extents = [
            jax.vmap(lambda *two, obs=obs: frequency_band(*(one.replace(obs=obs) for one in two)).extent)(
                *own
            )
            for obs, own in zip(self.network, waves, strict=True)
        ]
        beam = ANTENNA_HARMONICS * self.network[0].earth.f_rot * (self.maximize in WITH_AMPLITUDES)
        # A pair that is NaN must not spoil the others.
        return _beats(self.network, waves), jnp.nan_to_num(jnp.stack(extents)).max() + beam

    def whitened(
        self, sums: Float[Array, "sums patterns 2 *pairs"], plane: Array | None, gram: Array
    ) -> Array:
        """A segment's `overlaps` with some patterns, as those with orthonormal ones, given its `gram`."""
        if plane is None:
            return sums * lax.rsqrt(gram[0, 0] + _EMPTY)
        a, b = plane
        products = inner(a, a, gram) + _EMPTY, inner(a, b, gram), inner(b, b, gram)
        aa, ab, bb = (jnp.asarray(one)[None, None] for one in products)
        return jnp.stack(orthonormal(sums[:, 0], sums[:, 1], (aa, ab, bb)), axis=1)

    def _waves(self, pairs: Pairs) -> list[tuple[Wave, Wave]]:
        """The sources' waves and the templates' in each detector, which is left out and so not copied."""
        first = self.network[0]

        def both(pair: Pairs, *n: Vector) -> list[tuple[Wave, Wave]]:
            waves = [
                [
                    Wave.of(one, obs, first, its).replace(obs=None)
                    for one, its in zip(pair[:2], n, strict=True)
                ]
                for obs in self.network
            ]
            shift = pair.shift
            if self.maximize in OVER_FREQUENCY:
                # The template follows the source's mean frequency, which cancels the largest derivatives.
                ours, theirs = (self.motion.doppler(jnp.stack(one)) for one in n)
                trend = emitted(waves[0][0], first) * ours / theirs - emitted(waves[0][1], first)
                shift += trend - lax.stop_gradient(trend)
            return [
                (a, b.detuned(shift, obs.epoch - first.epoch))
                for (a, b), obs in zip(waves, self.network, strict=True)
            ]

        return once(jax.vmap(both)(pairs, *once([direction(one.theta, one.phi) for one in pairs[:2]])))

    def _series(self, bandwidth: Array, pairs: Pairs, sharp: bool = False) -> tuple[Array, Array, Array]:
        """The `power_series` of the share of each source that is recovered. For "none", the real overlap."""
        waves, first, signal, plane, intervals = self._waves(pairs), self.network[0], (), None, None
        if self.maximize in WITH_AMPLITUDES:
            signal, plane = signal_tensor(pairs.source, first), template_plane(pairs.template, first)
        cycles, alone = _beats(self.network, waves), []
        if pairs.source.modulations or pairs.template.modulations:
            alone = [
                [jax.tree.map(lambda leaf: leaf[0], one).replace(obs=obs) for one in two]
                for two, obs in zip(waves, self.network, strict=True)
            ]
            intervals = [cut_at(ours.intervals, theirs.breakpoints()) for ours, theirs in alone]

        def partial_sum(detector: int, nodes: Nodes) -> tuple[Array, Array]:
            w, clock = nodes.weight, self.motion.residual(nodes.track)[1]
            ours, theirs = (
                (one.envelope(_own_time(nodes, one.obs), nodes.place) for one in alone[detector])
                if alone
                else (1, 1)
            )
            tensor = jnp.ones_like(w)[None] if plane is None else nodes.tensor
            amplitude, patterns = (
                [at_nodes(tensor, one) for one in two] for two in (signal, () if plane is None else plane)
            )
            powers = jnp.stack([w, w * clock, w * clock**2]) * jnp.reshape(ours * theirs, (1, -1))
            grams = jnp.stack([(tensor * (w * size**2)[None]) @ tensor.T for size in (ours, theirs)])
            return overlaps(cycles(detector, nodes), amplitude, patterns, powers), grams

        def of_segment(sums: tuple[Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
            moments = self.whitened(sums[0], plane, sums[1][1])
            series = power_series(moments)
            return (moments[0, 0, 0], *series[1:]) if self.maximize == "none" else series, sums[1][0]

        series, gram = over_data(
            self.network,
            bandwidth,
            partial_sum,
            of_segment,
            self.coherence_time,
            intervals=intervals,
            antenna=plane is not None,
            sharp=sharp,
        )
        norm = gram[0, 0] if plane is None else sum(inner(part, part, gram) for part in signal)
        power, slope, bend = (term / (jnp.sqrt(norm) if self.maximize == "none" else norm) for term in series)
        return power, slope, bend


def signal_tensor(source: Source, obs: Observation) -> Float[Array, "2 5 sources"]:
    """The real and imaginary parts of a tensor whose pattern goes as F+ h_plus - i Fx h_cross."""
    plus, cross = once(plus_and_cross(*once(polarisation_axes(source, obs))))
    size = lax.stop_gradient(jnp.maximum(abs(source.h_plus), abs(source.h_cross)))
    return jnp.stack([plus * (source.h_plus / size)[None], cross * (-source.h_cross / size)[None]])


def template_plane(template: Source, obs: Observation) -> Float[Array, "2 5 *batch"]:
    """Two tensors that span each template's polarisations. They are smooth in any angles."""
    theta, phi = jnp.asarray(template.theta), jnp.asarray(template.phi)
    axes = direction(theta + jnp.pi / 2, phi), (-jnp.sin(phi), jnp.cos(phi), 0 * phi)
    return once(plus_and_cross(*once(polarisation_axes(template, obs) if obs.earth.as_printed else axes)))


def emitted(wave: Wave, obs: Observation) -> Array:
    """The frequency of a source half way through the observation that its wave is for."""
    return wave.f0 + wave.spin_shift(jnp.asarray(obs.span[0] + obs.duration / 2))


def _own_time(nodes: Nodes, obs: Observation) -> Array:
    return nodes.t - (obs.epoch - nodes.obs.epoch)


def _beats(network: tuple[Observation, ...], waves: list[tuple[Wave, Wave]]) -> Callable[[int, Nodes], Array]:
    def cycles(detector: int, nodes: Nodes) -> Array:
        def one(wave: Wave, other: Wave) -> Array:
            t, place = _own_time(nodes, network[detector]), nodes.place
            ours, theirs = (each.replace(obs=network[detector]).baseband(t, place) for each in (wave, other))
            return ours - theirs + (wave.f0 - other.f0) * t

        return once(jax.vmap(one, out_axes=1)(*waves[detector]))

    return cycles
