"""The fitting factors of many sky positions at once, with the templates on the vector axis."""

import math
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxcgw.geometry.modes import MAXIMIZE, WITH_AMPLITUDES, Maximize
from jaxcgw.matching.beat import Beat, BeatMethod, Pair, covering_directions, pairs_in
from jaxcgw.matching.fitting import explain_nan, match
from jaxcgw.matching.overlap import SEARCH_TERMS, detuned_overlaps, overlaps
from jaxcgw.matching.peak import Search, locate_peak, peak_power, span_of
from jaxcgw.matching.product import Product
from jaxcgw.matching.scan_single import scan_in_float32
from jaxcgw.matching.sweep import CHUNK, MAX_TERMS, SEARCH_CHUNK, SEARCH_COST, SWEPT_NODES, TOO_LARGE, sweep
from jaxcgw.matching.trend import fit_trend
from jaxcgw.model.observation import Network, Observation, detectors, noise_weights
from jaxcgw.model.sky import Vector
from jaxcgw.model.source import Source, single
from jaxcgw.numerics.elementary import TAU, argument, cos_sin, safe_hypot, safe_sqrt
from jaxcgw.numerics.loops import Kernel, in_chunks, nan_unless, reversible
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.numerics.sharding import check_mesh, replicate, share_out
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import is_float32, one_of, real, require_x64
from jaxcgw.support.types import Real

_PAIR_CHUNK = 128
_PAIR_BLOCK = 32
"""Templates and nodes at a time. Their rows of the ephemeris take 3 MB at most, which stays in cache."""

Angles = tuple[Array, Array]
Params = tuple[list[Pair], list[Quadrature]]


def sky_scan(
    source: Source,
    theta: Real,
    phi: Real,
    obs: Network,
    *,
    maximize: Maximize = "phase",
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
) -> Float[Array, "*templates"]:
    """The white-noise `fitting_factor` of copies of `source` moved to (theta, phi).

    Args:
        source: One source. Its modulations go with each copy.
        theta: The templates' ecliptic colatitudes.
        phi: Their longitudes. The two arrays broadcast, and give the result its shape.
        obs: An observation, or a tuple of them.
        maximize: As in `fitting_factor`.
        dtype: `jnp.float32` runs a kernel with no 64-bit number in it, whether or not 64-bit mode is on. The
            host prepares its input, so the arguments must then be concrete. It does not take a
            binary, modulations, "amplitudes" or "fstat".
        mesh: A `jax.sharding.Mesh` among whose devices to divide the templates.

    Returns:
        One fitting factor for each template, differentiable in the angles and the source.

    Raises:
        ValueError: If an argument is bad, a modulation cannot be resolved, or the work is past its limit.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> fits = cgw.sky_scan(source, np.array([0.9995, 1.0, 1.0005]), 2.0, obs)
        >>> print(fits.round(3))
        [0.918 1.    0.918]
    """
    one_of("maximize", maximize, MAXIMIZE)
    if (single_precision := is_float32(dtype)) is False:
        require_x64()
    source, network, mesh = single(source), detectors(obs), check_mesh(mesh)
    theta, phi = real("theta", theta), real("phi", phi)
    try:
        shape = np.broadcast_shapes(np.shape(theta), np.shape(phi))
    except ValueError:
        raise ValueError(f"theta and phi must broadcast, got {np.shape(theta)} and {np.shape(phi)}") from None
    if not math.prod(shape):
        return jnp.zeros(shape, jnp.float32 if single_precision else float)
    if single_precision:
        return scan_in_float32(source, theta, phi, network, maximize, mesh)
    inputs: tuple[Source, Real, Real, tuple[Observation, ...]] = replicate(
        (source, theta, phi, network), mesh
    )
    fits = _scan(*inputs, maximize, mesh)
    return explain_nan(fits, _no_value(source, maximize), (source,), network)


def _no_value(source: Source, maximize: Maximize) -> str:
    if source.modulations or maximize in WITH_AMPLITUDES:
        return f"either the source or a template has no power during the data, or {TOO_LARGE}"
    return TOO_LARGE


@jit(4, 5)
def _scan(
    source: Source,
    theta: Real,
    phi: Real,
    network: tuple[Observation, ...],
    maximize: Maximize,
    mesh: Mesh | None,
) -> Array:
    theta, phi = jnp.broadcast_arrays(theta, phi)
    angles = (theta.ravel(), phi.ravel())
    most_nodes = MAX_TERMS * (1 if mesh is None else mesh.size) / theta.size
    if source.modulations or maximize in WITH_AMPLITUDES:
        method = BeatMethod(None, _PAIR_BLOCK, most_nodes / SEARCH_COST)
        product = Product(network, maximize in WITH_AMPLITUDES, method)
        return share_out(partial(_pair_by_pair, maximize), (source, product), angles, mesh).reshape(
            theta.shape
        )

    pairs = pairs_in(network, source, source)
    if maximize == "frequency":

        def share(pairs: list[Pair], angles: Angles) -> Array:
            return in_chunks(partial(_over_frequency, pairs, most_nodes), angles, SEARCH_CHUNK)

        return share_out(share, pairs, angles, mesh).reshape(theta.shape)

    def share_with_rules(params: Params, angles: Angles) -> Array:
        kernel = reversible(partial(_at_frequency, maximize), partial(_linearised, maximize))
        return in_chunks(partial(kernel, params), angles, CHUNK)

    corners = covering_directions(network[0], lax.stop_gradient(_direction(angles)))
    rules = [_rule(Beat.of(pair, corners), 0.0, most_nodes) for pair in pairs]
    return share_out(share_with_rules, (pairs, rules), angles, mesh).reshape(theta.shape)


def _pair_by_pair(maximize: Maximize, problem: tuple[Source, Product], angles: Angles) -> Array:
    """For templates that cannot share their nodes, since each has its own breakpoints or antenna pattern."""
    source, product = problem
    curves = [obs.noise_asd**2 for obs in product.network]

    def fit(theta: Array, phi: Array) -> Array:
        return match(product, (source,), (source.replace(theta=theta, phi=phi),), curves, maximize, None)

    return in_chunks(lambda angles: jax.vmap(fit)(*angles), angles, _PAIR_CHUNK)


def _direction(angles: Angles) -> Vector:
    (cos_theta, sin_theta), (cos_phi, sin_phi) = (cos_sin(angle / TAU) for angle in angles)
    return sin_theta * cos_phi, sin_theta * sin_phi, cos_theta


def _rule(beat: Beat, reach: Real, most_nodes: float) -> Quadrature:
    bandwidth = jnp.nanmax(beat.band().extent) + reach
    return Quadrature.over(beat.wave.obs.intervals, bandwidth, most_nodes, sharp=True)


def _integral(params: Params, block: Callable[[Pair, Array, Array], Array]) -> Array:
    """The noise-weighted mean over a network's data, from `block(pair, times, weights)`."""
    pairs, rules = params
    weights = noise_weights([pair.obs for pair in pairs])
    parts = [
        w * rule.sum(partial(block, pair), SWEPT_NODES)
        for pair, rule, w in zip(pairs, rules, weights, strict=True)
    ]
    return reduce(jnp.add, parts)


def _sums(pair: Pair, t: Array, weights: Array, n: Vector, turn: Real = 0.0) -> tuple[Array, Array]:
    """One block's sums of the beat's cosine and sine, turned back by `turn` cycles."""
    beat = Beat.of(pair, n)
    if pair.source.binary is None:
        return sweep(lambda node: beat.cycles(*node) - turn, (t, pair.obs.locate(t)), weights)
    # Kepler's equation outweighs what unrolling saves, and would take long to compile.
    cycles = jax.vmap(lambda t: beat.cycles(t) - turn)(t)
    cos, sin = overlaps(cycles, (), (), weights[None], SEARCH_TERMS)[0, 0]
    return cos, sin


def _overlaps(params: Params, angles: Angles) -> Array:
    # As one complex array, two sums share a pass over the templates, and so the work on the phase.
    n = _direction(angles)
    return _integral(params, lambda pair, t, weights: lax.complex(*_sums(pair, t, weights, n)))


def _projection(params: Params, angles: Angles, turn: Real) -> Array:
    n = _direction(angles)
    return _integral(params, lambda pair, t, weights: _sums(pair, t, weights, n, turn)[0])


def _at_frequency(maximize: Maximize, params: Params, angles: Angles) -> Array:
    if maximize == "none":
        return _projection(params, angles, 0.0)
    sums = _overlaps(params, angles)
    return safe_hypot(sums.real, sums.imag)


def _linearised(maximize: Maximize, params: Params, angles: Angles) -> tuple[Array, Kernel]:
    """A modulus changes as the part of the sum along its own direction, which needs one sine a node."""
    if maximize == "none":
        value, turn = _projection(params, angles, 0.0), 0.0
    else:
        sums = _overlaps(params, angles)
        value, turn = safe_hypot(sums.real, sums.imag), argument(sums)
    n, push = jax.linearize(_direction, angles)
    zero, one = jnp.zeros_like(value), jnp.ones_like(value)
    headings = push((one, zero)), push((zero, one))

    def both_slopes(pair: Pair, t: Array, weights: Array) -> Array:
        _, slope = jax.linearize(lambda n: _sums(pair, t, weights, n, turn)[0], n)
        return lax.complex(*map(slope, headings))

    slopes = _integral(params, both_slopes)

    def nearby(params: Params, moved: Angles) -> Array:
        change = slopes.real * (moved[0] - angles[0]) + slopes.imag * (moved[1] - angles[1])
        return _projection(params, angles, turn) + change

    return value, nearby


def _over_frequency(pairs: list[Pair], most_nodes: float, angles: Angles) -> Array:
    def kernel(pairs: list[Pair], angles: Angles) -> Array:
        network, n = [pair.obs for pair in pairs], _direction(angles)
        beats, weights = [Beat.of(pair, n) for pair in pairs], noise_weights(network)
        trend = fit_trend(beats, weights)
        beats, bin_width = [beat.detuned(trend.slope) for beat in beats], 1 / span_of(network)
        search = Search.about(trend, network, weights, pairs[0].source.binary is None, 0, span_of(network))
        rules = [_rule(beat, search.reach * bin_width, most_nodes / SEARCH_COST) for beat in beats]

        def power(
            inputs: tuple[list[Beat], list[Quadrature], list[Array]], place: Array, offsets: Array
        ) -> Array:
            total = jnp.zeros(())
            for beat, rule, weight in zip(*inputs, strict=True):

                def block(t: Array, w: Array, beat: Beat = beat) -> Array:
                    cycles = jax.vmap(beat.detuned(place * bin_width).cycles)(t)
                    # Offsets only place the peak, so the source's clock may stand in for each template's.
                    clock = beat.replace(other=beat.wave).clock(t) * bin_width
                    return detuned_overlaps(cycles, w, offsets, clock)

                total += weight * rule.sum(block, 32)
            return total[0] ** 2 + total[1] ** 2

        inputs = (beats, rules, weights)
        place = locate_peak(partial(power, lax.stop_gradient(inputs)), search)
        return nan_unless(rules[0].feasible, safe_sqrt(peak_power(partial(power, inputs), place)))

    return reversible(kernel)(pairs, angles)
