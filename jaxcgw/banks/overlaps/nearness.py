"""Sources and templates as points, whose distances are about their r.m.s. phase errors. All is pure JAX.

Directions alone have the sky's metric. Templates in any other parameters have no metric in common, so their
phases are sampled at a few times instead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcgw.banks.overlaps.exact import Overlap, Pairs, emitted
from jaxcgw.banks.overlaps.neighbours import Tree
from jaxcgw.banks.overlaps.screening import BIN
from jaxcgw.geometry.antenna import ANTENNA_HARMONICS, ANTENNA_METRIC, dyad
from jaxcgw.geometry.modes import OVER_FREQUENCY, WITH_AMPLITUDES
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.matching.overlap import at_nodes
from jaxcgw.model.observation import Place, noise_weights
from jaxcgw.model.sky import direction
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU, cos_sin, fractional
from jaxcgw.numerics.loops import in_chunks
from jaxcgw.support.types import AnyArray

_BEST_POLARISATION = 0.18
"""The share of `ANTENNA_METRIC` that one detector's best-matched polarisation may lose. Counting no more
passes over no template for its antenna pattern."""
_SAMPLES, _AXES, _FITTED = 64, 10, 256
"""Phases are compared at so many pairs of times, along so many principal axes of so many templates."""
_AT_ONCE = 512
_DIRECTIONS = {"none": 8, "phase": 8, "frequency": 12, "fstat": 40}
_TEMPLATES, _FOR_A_SIDEBAND = 40, 28
"""How many of the nearest are tried."""
_SIDEBANDS = np.arange(-ANTENNA_HARMONICS, ANTENNA_HARMONICS + 1.0)


class Located(NamedTuple):
    """Sources or templates, on the last axis.

    Attributes:
        frequency: The mean frequency at which each is received.
        doppler: What that changes by for each hertz at the source.
        linear: For `Directions`, the unit vector over `doppler`, in which the phase is linear. For
            `Templates`, what a sideband of Earth's spin adds to the point.
    """

    points: Float[Array, "dims count"]
    frequency: Float[Array, " count"]
    doppler: Float[Array, " count"]
    linear: Float[Array, "terms count"]


class Beats(NamedTuple):
    """What `screen` needs to know of each source's neighbours, and the hertz that tune each to its source."""

    cycles: Callable[[int, Nodes], Float[Array, "nodes neighbours sources"]]
    bandwidth: Array
    hopeful: Bool[Array, "neighbours sources"]
    shift: Float[Array, "neighbours sources"]


class Directions(NamedTuple):
    """Templates that have each source's own parameters, apart from their directions."""

    theta: Float[AnyArray, " templates"]
    phi: Float[AnyArray, " templates"]

    @property
    def batch(self) -> Source:
        """Sources in these directions."""
        return Source(1.0, self.theta, self.phi)

    def paired(self, sources: Source, index: Int[Array, " sources"]) -> Source:
        """The numbered template of each source."""
        return sources.replace(theta=self.theta[index], phi=self.phi[index])

    def located(self, overlap: Overlap, sources: Source) -> tuple[Overlap, Located, Located]:
        """The overlap as a guide to their beats, the sources, and the templates."""
        first, motion = overlap.network[0], overlap.motion
        frequency = jax.vmap(lambda source: emitted(Wave.of(source, first), first))(sources)
        if overlap.maximize == "phase" and sources.spindown and sources.ref_time is not None:
            middle = jnp.asarray(first.span[0] + first.duration / 2, float)
            rates = jax.vmap(lambda source: jax.grad(Wave.of(source, first).spin_shift)(middle))(sources)
            overlap = overlap.replace(
                motion=motion.spinning_down(jnp.median(jnp.nan_to_num(rates / frequency)))
            )
        values, vectors = jnp.linalg.eigh(overlap.motion.metric)
        whiten = TAU * jnp.nan_to_num(abs(frequency)).mean() * jnp.sqrt(abs(values))[:, None] * vectors.T

        def locate(batch: Source, frequency: Array | float) -> Located:
            n = jnp.stack(direction(batch.theta, batch.phi))
            doppler = motion.doppler(n)
            linear = n / doppler[None]
            return Located(_with_beam(overlap, whiten @ linear, batch), frequency * doppler, doppler, linear)

        return overlap, locate(sources, frequency), locate(self.batch, 1.0)

    def nearest(
        self, overlap: Overlap, tree: Tree, ours: Located, theirs: Located
    ) -> Int[Array, "near sources"]:
        """The templates that are worth trying for each source."""
        return tree.nearest(ours.points, min(_DIRECTIONS[overlap.maximize], len(self.theta))).T

    def beats(self, guide: Overlap, sources: Source, ours: Located, theirs: Located, near: Array) -> Beats:
        """Those of the linear phase, which leaves out the Shapiro delay and each source's own spin-down."""
        motion, frequency = guide.motion, (ours.frequency / ours.doppler)[None]
        apart = frequency[None] * (ours.linear[:, None] - theirs.linear[:, near])
        distance = TAU * jnp.sqrt(abs((apart * jnp.tensordot(motion.metric, apart, 1)).sum(axis=0)))
        hopeful, spin = _hopeful(distance), guide.network[0].earth.f_rot
        apart = jnp.where(hopeful[None], apart, 0.0)
        # A radian r.m.s. swings the frequency by 1.4 spins if it is daily, and by about 3 bins if slower.
        swing = jnp.where(hopeful, distance, 0.0).max() * jnp.maximum(1.5 * spin, 3 * BIN * guide.hertz)
        return Beats(
            lambda _, nodes: at_nodes(motion.residual(nodes.track)[0].astype(jnp.float32), apart),
            swing + spin * (ANTENNA_HARMONICS if guide.maximize in WITH_AMPLITUDES else 1),
            hopeful,
            ours.frequency[None] / theirs.doppler[near] - frequency,
        )


class Templates(NamedTuple):
    """A flat batch of templates with parameters of their own."""

    batch: Source

    def paired(self, sources: Source, index: Int[Array, " sources"]) -> Source:
        """The numbered templates."""
        return jax.tree.map(lambda leaf: leaf[index], self.batch)

    def located(self, overlap: Overlap, sources: Source) -> tuple[Overlap, Located, Located]:
        """The overlap as a guide to their beats, the sources, and the templates."""
        (t, place), first = _sampled_times(overlap), overlap.network[0]
        # The variance within a segment is half the mean square of the difference between two of its times.
        apart, radians = t[0] - t[1], TAU / math.sqrt(2 * _SAMPLES)

        def sampled(source: Source) -> tuple[Array, Array, Array]:
            wave = Wave.of(source, first)
            cycles, lag = wave.f0 * t + wave.baseband(t, place), wave.lag(t, place)
            return cycles[0] - cycles[1], apart + lag[0] - lag[1], cycles.mean()

        def locate(batch: Source) -> tuple[Array, Array, Array]:
            cycles, times, mean = jax.vmap(sampled, out_axes=-1)(batch)
            frequency, doppler = (apart @ one / (apart @ apart) for one in (cycles, times))
            if overlap.maximize in OVER_FREQUENCY:
                # Templates whose frequency is free are compared at the sources' mean one.
                cycles -= times * ((frequency - jnp.nanmean(jnp.asarray(sources.f0))) / doppler)[None]
            turn = [jnp.stack(cos_sin(mean))] if overlap.maximize == "none" else []
            return jnp.concatenate([radians * cycles, *turn]), frequency, doppler

        ours, theirs = (in_chunks(locate, batch, _AT_ONCE) for batch in (sources, self.batch))
        some = jnp.nan_to_num(theirs[0][:, np.random.default_rng(0).permutation(len(self.batch))[:_FITTED]])
        axes = jnp.linalg.svd(some - some[:, :1], full_matrices=False)[0][:, :_AXES].T
        sideband = axes[:, :_SAMPLES] @ (radians * first.earth.f_rot * apart)

        def projected(batch: Source, points: Array, frequency: Array, doppler: Array) -> Located:
            points = _with_beam(overlap, axes @ (points - some[:, :1]), batch)
            linear = jnp.pad(sideband, (0, len(points) - len(sideband)))[:, None] * doppler[None]
            return Located(points, frequency, doppler, linear)

        return overlap, projected(sources, *ours), projected(self.batch, *theirs)

    def nearest(
        self, overlap: Overlap, tree: Tree, ours: Located, theirs: Located
    ) -> Int[Array, "near sources"]:
        """The templates that are worth trying for each source.

        Free amplitudes can move a signal's power by a sideband, so the templates about each are among them.
        """
        lines = np.zeros(1) if overlap.maximize != "amplitudes" else _SIDEBANDS
        queries = ours.points[:, None] + ours.linear[:, None] * lines[None, :, None]
        count = min(_TEMPLATES if len(lines) == 1 else _FOR_A_SIDEBAND, len(self.batch))
        near = tree.nearest(queries.reshape(len(queries), -1), count).T.reshape(-1, *queries.shape[1:])
        distance = jnp.linalg.norm(queries[:, None] - theirs.points[:, near], axis=0).reshape(
            -1, near.shape[2]
        )
        near = near.reshape(distance.shape)
        return jnp.where(
            _hopeful(distance), near, jnp.take_along_axis(near, distance.argmin(0, keepdims=True), 0)
        )

    def beats(self, guide: Overlap, sources: Source, ours: Located, theirs: Located, near: Array) -> Beats:
        """Those of the whole phase."""
        shift = (ours.frequency[None] - theirs.frequency[near]) / theirs.doppler[near]
        shift *= guide.maximize in OVER_FREQUENCY
        repeated = jax.tree.map(lambda leaf: jnp.tile(leaf, len(near)), sources)
        cycles, bandwidth = guide.beats(Pairs(repeated, self.paired(repeated, near.ravel()), shift.ravel()))

        def rounded(detector: int, nodes: Nodes) -> Array:
            return fractional(cycles(detector, nodes)).astype(jnp.float32).reshape(-1, *near.shape)

        return Beats(rounded, bandwidth, jnp.ones(near.shape, bool), shift)


def _hopeful(distance: Float[Array, "neighbours sources"]) -> Array:
    """So far behind the nearest, a template has no chance, and would only call for more nodes."""
    return distance <= 4 + 2 * distance.min(axis=0, keepdims=True)


def _with_beam(overlap: Overlap, points: Array, batch: Source) -> Array:
    n = direction(batch.theta, batch.phi)
    scale = math.sqrt(_BEST_POLARISATION * ANTENNA_METRIC / 2)  # a radian moves the dyad by the root of 2
    return jnp.concatenate([points, *([scale * dyad(n, n)] * (overlap.maximize in WITH_AMPLITUDES))])


def _sampled_times(overlap: Overlap) -> tuple[Float[Array, "2 samples"], Place]:
    """Pairs of the first detector's `t`, spread by weight and each within a segment; and their places."""
    network = overlap.network
    leads = [obs.epoch - network[0].epoch for obs in network]
    rows = jnp.concatenate(
        [jnp.asarray(obs.intervals) + lead for obs, lead in zip(network, leads, strict=True)]
    )
    owners = np.repeat(np.arange(len(network)), [len(obs.intervals) for obs in network])
    weights = jnp.stack(noise_weights(network))[owners]

    def drawn(share: Array, rows: Array) -> tuple[Array, Array]:
        ends = jnp.cumsum((rows[:, 1] - rows[:, 0]) * weights)
        row = jnp.minimum(jnp.sum(ends <= share * ends[-1]), len(ends) - 1)
        return rows[row, 1] - (ends[row] - share * ends[-1]) / weights[row], jnp.asarray(owners)[row]

    def pair(shares: Array) -> tuple[Array, Array]:
        first, within = drawn(shares[0], rows), rows
        if (length := overlap.coherence_time) is not None:
            begin = first[0] - (first[0] - rows.min()) % length
            within = jnp.clip(rows, begin, begin + length)
        return jax.tree.map(lambda *two: jnp.stack(two), first, drawn(shares[1], within))

    shares = (np.arange(_SAMPLES)[:, None] + 0.5) * np.array([[1 / _SAMPLES, (math.sqrt(5) - 1) / 2]]) % 1
    t, owner = jax.vmap(pair, out_axes=1)(jnp.asarray(shares))
    places = [obs.locate(t - lead)._replace(from_sun=None) for obs, lead in zip(network, leads, strict=True)]
    return t, jax.tree.map(
        lambda *each: jnp.select([owner == index for index in range(len(each))], each), *places
    )
