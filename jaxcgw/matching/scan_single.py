"""The sky scan in float32, for devices with no 64-bit numbers.

The beat's phase is linear in the template's direction. The host, in float64, writes it as five products whose
factors are all small for a near template, so that single precision loses nothing to cancellation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float

from jaxcgw.geometry.modes import WITH_AMPLITUDES, Maximize
from jaxcgw.matching.beat import Beat, Pair, covering_directions, pairs_in
from jaxcgw.matching.overlap import detuned_overlaps
from jaxcgw.matching.peak import Search, locate_peak, peak_power, span_of
from jaxcgw.matching.sweep import CHUNK, MAX_TERMS, SEARCH_CHUNK, SEARCH_COST, SWEPT_NODES, TOO_LARGE, sweep
from jaxcgw.matching.trend import Trend
from jaxcgw.model.observation import Observation, noise_weights
from jaxcgw.model.sky import Vector, direction
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.loops import accumulate, in_chunks
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.numerics.sharding import replicate, share_out
from jaxcgw.support.backend import is_traced, on_host
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.types import AnyArray, Real

MAX_NODES = 5e7
"""The nodes are held as a table, at 20 bytes each."""

_BLOCK = 32


class _Job(NamedTuple):
    """The phase in cycles is `factors[0] + factors[1:] . basis`; `basis[0]` is time over the span."""

    basis: Float[AnyArray, "4 nodes"]
    weights: Float[AnyArray, " nodes"]
    factors: Float[AnyArray, "5 templates"]
    search: Search | None


def scan_in_float32(
    source: Source,
    theta: Real,
    phi: Real,
    network: tuple[Observation, ...],
    maximize: Maximize,
    mesh: Mesh | None,
) -> Array:
    """`sky_scan`, for checked arguments."""
    arguments = (source, theta, phi, network)
    if any(is_traced(leaf) for leaf in jax.tree.leaves(arguments)):
        raise ValueError(
            "dtype=float32 prepares its input on the host, so no argument may be traced: "
            "close over them under jit, and use float64 for gradients"
        )
    if source.binary is not None:
        raise ValueError("dtype=float32 needs an isolated source; use float64 for a binary")
    if source.modulations or source.timing:
        raise ValueError("dtype=float32 cannot honour a source's modulations or timing model; use float64")
    if maximize in WITH_AMPLITUDES:
        raise ValueError(f'dtype=float32 compares phases alone; use float64 for maximize="{maximize}"')
    source, theta, phi, network = concrete_tree(arguments)
    theta, phi = np.broadcast_arrays(theta, phi)
    with on_host():
        most_nodes = MAX_TERMS * (1 if mesh is None else mesh.size) / theta.size
        job = _prepare(
            pairs_in(network, source, source), direction(theta.ravel(), phi.ravel()), maximize, most_nodes
        )
        job = jax.tree.map(lambda leaf: _narrow(np.asarray(leaf)), job)
    with jax.enable_x64(False):
        return _scan(replicate(job, mesh), maximize, mesh).reshape(theta.shape)


def _narrow(array: np.ndarray) -> np.ndarray:
    return array.astype({"f": np.float32, "i": np.int32, "b": bool}[array.dtype.kind])


def _prepare(pairs: list[Pair], n: Vector, maximize: Maximize, most_nodes: float) -> _Job:
    source, network = pairs[0].source, [pair.obs for pair in pairs]
    span = float(span_of(network))
    w, (time, *paths), (_, *rates) = _tabulate(
        pairs, [5 * float(obs.earth.f_rot) + 2 / span for obs in network], MAX_NODES
    )
    # Take the mean and the steady motion out of the detector's path, and turn to the axes of what is left.
    middle, centre = time @ w, np.array(paths) @ w
    time, paths = time - middle, np.array(paths) - centre[:, None]
    velocity = paths @ (w * time) / (w @ time**2)
    axes, sizes, _ = np.linalg.svd((paths - np.outer(velocity, time)) * np.sqrt(w), full_matrices=False)

    frequency, cycles, at_middle = (np.asarray(value) for value in _at(pairs[0], n, middle))
    templates = np.array(n)
    k = frequency * (np.array(direction(source.theta, source.phi))[:, None] - templates)
    shift, search = 0.0, None
    if maximize == "frequency":
        shift = velocity @ k / (1 + velocity @ templates)
        k = k - shift * templates
        wander = (np.array(rates) - velocity[:, None]) * np.sqrt(w)
        spread = np.linalg.norm(np.linalg.qr(wander.T, mode="r") @ k, axis=0)
        trend = Trend(shift, TAU * np.linalg.norm(sizes[:, None] * (axes.T @ k), axis=0), spread)
        search = _search(trend, network)
        most_nodes /= SEARCH_COST
    constant = (cycles + (centre - at_middle) @ k) % 1
    factors = np.vstack([constant, (velocity @ k - shift) * span, axes.T @ k])

    reach = 0.0 if search is None else float(search.reach) / span
    bands = [float(_bandwidth(pair, n, None if search is None else shift)) + reach for pair in pairs]
    w, (time, *paths), _ = _tabulate(pairs, bands, most_nodes)
    time = time - middle
    basis = np.vstack([time / span, axes.T @ (np.array(paths) - centre[:, None] - np.outer(velocity, time))])
    return _Job(basis, w, factors, search)


def _tabulate(
    pairs: list[Pair], bands: list[float], most_nodes: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, `_features` and their rates, at the nodes of every detector in turn."""
    rules = [_rule(pair.obs.intervals, band) for pair, band in zip(pairs, bands, strict=True)]
    count = sum(int(rule.count) if rule.feasible else np.inf for rule in rules)
    if count > MAX_NODES:
        raise ValueError(
            f"dtype=float32 is limited to {MAX_NODES:.0e} time nodes; use nearer templates, or float64"
        )
    if count > most_nodes:
        raise ValueError(TOO_LARGE)
    parts = []
    for pair, rule, weight in zip(pairs, rules, noise_weights([pair.obs for pair in pairs]), strict=True):
        used = -(-int(rule.count) // _BLOCK) * _BLOCK
        for first in range(0, used, 4096):
            w, *rest = (np.asarray(part)[..., : used - first] for part in _block(pair, rule, first))
            parts.append((w * float(weight), *rest))
    w, values, rates = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    return w, values, rates


def _frequency(pair: Pair) -> Array:
    obs = pair.first or pair.obs
    wave = Wave.of(pair.source, obs)
    return wave.f0 + wave.spin_shift(jnp.asarray(obs.span[0] + obs.duration / 2))


def _features(pair: Pair, t: Array) -> Array:
    """Time, and the detector's path scaled by the source's changing frequency, of shape (4, times)."""
    wave, place = Wave.of(pair.source, pair.obs, pair.first), pair.obs.locate(t)
    path = jnp.stack(place.position)
    if pair.source.ref_time is None:
        path -= jnp.stack((pair.first or pair.obs).locate(jnp.zeros(1)).position)
    scale = (wave.f0 + wave.spin_shift(t + wave.lag(t, place))) / _frequency(pair)
    return jnp.concatenate([(t if pair.since is None else t + pair.since)[None], scale[None] * path])


_rule = jax.jit(partial(Quadrature.over, sharp=True))


@jax.jit
def _block(pair: Pair, rule: Quadrature, first: int) -> tuple[Array, Array, Array]:
    t, w = rule.nodes(first + jnp.arange(4096))
    return w, *jax.jvp(partial(_features, pair), (t,), (jnp.ones_like(t),))


@jax.jit
def _at(pair: Pair, n: Vector, t: Array) -> tuple[Array, Array, Array]:
    """The source's frequency, and each beat's exact phase and the path at about time `t`."""
    t = jnp.clip(t, *pair.obs.span)
    return _frequency(pair), Beat.of(pair, n).cycles(t), _features(pair, t[None])[1:, 0]


@jax.jit
def _bandwidth(pair: Pair, n: Vector, shift: Array | None) -> Array:
    beat = (
        Beat.of(pair, covering_directions(pair.obs, n)) if shift is None else Beat.of(pair, n).detuned(shift)
    )
    return jnp.max(beat.band().extent)


@jax.jit
def _search(trend: Trend, network: list[Observation]) -> Search:
    return Search.about(trend, network, noise_weights(network), True, 0, span_of(network))


@partial(jax.jit, static_argnums=(1, 2))
def _scan(job: _Job, maximize: Maximize, mesh: Mesh | None) -> Array:
    def share(job: _Job, items: tuple[tuple[Array, ...], Array | None]) -> Array:
        if job.search is None:
            return in_chunks(partial(_at_frequency, job, maximize), items[0], CHUNK)
        return in_chunks(partial(_over_frequency, job), items, SEARCH_CHUNK)

    items = (tuple(job.factors), job.search and job.search.hopeful)
    return share_out(
        share,
        job._replace(factors=None, search=job.search and job.search._replace(hopeful=None)),
        items,
        mesh,
    )


def _phase(factors: tuple[Array, ...], basis: Array) -> Array:
    return sum((factor * part for factor, part in zip(factors[1:], basis, strict=True)), factors[0])


def _nodes(job: _Job, index: Array, size: int) -> tuple[Array, Array]:
    basis, weights = (
        lax.dynamic_slice_in_dim(part, index * size, size, -1) for part in (job.basis, job.weights)
    )
    return basis.T, weights


def _at_frequency(job: _Job, maximize: Maximize, factors: tuple[Array, ...]) -> Array:
    def block(index: Array) -> tuple[Array, Array]:
        return sweep(partial(_phase, factors), *_nodes(job, index, SWEPT_NODES))

    x, y = accumulate(block, len(job.weights) // SWEPT_NODES)
    return x if maximize == "none" else jnp.sqrt(x * x + y * y)


def _over_frequency(job: _Job, items: tuple[tuple[Array, ...], Array]) -> Array:
    (constant, slope, *rest), hopeful = items

    def power(place: Array, offsets: Array) -> Array:
        def block(index: Array) -> Array:
            basis, weights = _nodes(job, index, _BLOCK)
            cycles = jax.vmap(partial(_phase, (constant, slope - place, *rest)))(basis)
            return detuned_overlaps(cycles, weights, offsets, basis[:, 0])

        x, y = accumulate(block, len(job.weights) // _BLOCK)
        return x * x + y * y

    assert job.search is not None
    return jnp.sqrt(peak_power(power, locate_peak(power, job.search._replace(hopeful=hopeful), jnp.float32)))
