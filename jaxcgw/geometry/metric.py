"""Phase metrics: the covariance, over the data, of the phase's derivatives."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcgw.geometry.coordinates import Coordinates, coordinates
from jaxcgw.geometry.covariance import covariance, covariance_on, moments
from jaxcgw.geometry.nodes import MAX_SEGMENTS, Nodes
from jaxcgw.model.band import binary_spread, check_resolved, modulation_variation
from jaxcgw.model.binary import Elements
from jaxcgw.model.constants import MAX_FREQUENCY
from jaxcgw.model.modulation import breakpoints_of, changes_amplitude
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.model.presence import network_absence
from jaxcgw.model.segment_list import SegmentList, network_in
from jaxcgw.model.sky import direction, dot
from jaxcgw.model.source import Source, check_frequency, single
from jaxcgw.model.variation import CLEARANCE
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU, cos_sin, phasor
from jaxcgw.numerics.loops import nan_unless, reversible
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import array_module, concrete, concrete_tree, one_of, positive, require_x64
from jaxcgw.support.types import Real, Scalar

_LEAST_STEP = 1e-6
"""A smaller jump in the signal at a breakpoint is taken for rounding."""


def sky_metric(
    obs: Network, f0: Scalar, *, maximize: Literal["none", "phase", "frequency"] = "phase"
) -> Float[Array, "3 3"]:
    """The 3x3 matrix G, on ecliptic axes, for which the phase error of a template has variance dn . G . dn.

    `dn` is the source's unit vector less the template's. The phase is linear in it, so this holds at any
    distance, and the fitting factor is at least 1 - dn . G . dn / 2.

    Args:
        obs: An observation, or a tuple of them.
        f0: The wave's frequency.
        maximize: What the search maximises over, and so what is taken out of the error: "none" (the error
            is then measured from its value at t = 0), "phase" or "frequency".

    Returns:
        G, which is symmetric and positive semi-definite, in squared radians of phase.

    Raises:
        ValueError: If `f0` is out of range, or `maximize` is none of those.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> axes = np.sqrt(np.linalg.eigvalsh(cgw.sky_metric(obs, 100.0)))
        >>> print(axes.round(1))  # radians of r.m.s. phase, for a unit dn along each principal axis
        [   2.     6.7 1559.3]
    """
    require_x64()
    one_of("maximize", maximize, ("none", "phase", "frequency"))
    return _sky_metric(detectors(obs), check_frequency("f0", f0), maximize)


@partial(jax.jit, static_argnums=2)
def _sky_metric(network: tuple[Observation, ...], f0: Scalar, maximize: str) -> Array:
    def kernel(network: tuple[Observation, ...], _: None) -> Array:
        def position(nodes: Nodes) -> Array:
            return jnp.stack(nodes.place.position)

        if maximize == "none":
            origin = jnp.stack(network[0].locate(jnp.zeros(1)).position)
            return jnp.asarray(moments(lambda nodes: position(nodes) - origin, network).second)
        if maximize == "phase":
            return covariance(position, network)

        # Any steady velocity may be taken out. Taking out the chord first leaves little to cancel.
        begin, end = network[0].span
        ends = jnp.stack(network[0].locate(jnp.array([begin, end], float)).position)
        chord = lax.stop_gradient(ends[:, 1:] - ends[:, :1])

        def features(nodes: Nodes) -> Array:
            progress = ((nodes.t - begin) / (end - begin))[None]
            return jnp.concatenate([position(nodes) - chord * progress, progress])

        c = covariance(features, network)
        return c[:3, :3] - jnp.outer(c[:3, 3], c[:3, 3]) / c[3, 3]

    g = (TAU * f0) ** 2 * reversible(kernel)(network, None)
    return nan_unless((f0 > 0) & (f0 <= MAX_FREQUENCY), (g + g.T) / 2)


def metric(
    source: Source,
    obs: Network,
    params: Sequence[str],
    *,
    coherence_time: Scalar | None = None,
    segments: SegmentList | None = None,
    model: Literal["exact", "lalsuite"] = "exact",
) -> Float[Array, "params params"]:
    """The phase metric g at `source`: a small step d in the named parameters loses d . g . d of squared SNR.

    Its element `g[i, j]` is the covariance, over the data, of the phase's derivatives in parameters i and j.

    Args:
        source: Where in parameter space to take the metric.
        obs: An observation, or a tuple of them.
        params: Any of "f0"; "fdot", "fddot", "fdddot" (or "f1", "f2", ... to any order); "theta" and "phi",
            or else "ra" and "dec"; and for a binary "asini" and "period", with "t_periapsis", "ecc" and
            "argp", or else "t_asc", "kappa" and "eta", which suit a nearly circular orbit. A modulation's
            fields go by their own names, or as "df_1" for `modulations[1].df` where a name is not unique.
            So do those of a `TimingModel`.
        coherence_time: Gives the semi-coherent metric, for segments of this many seconds, as in `fstat`.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.
        model: "exact" differentiates the phase that `phase` and `fstat` use. "lalsuite" differentiates the
            simpler one behind LALSuite's `ComputeDopplerPhaseMetric`, and so reproduces that function.

    Returns:
        A symmetric matrix, in the order of `params`.

    Raises:
        ValueError: If a name is unknown or repeated, or moves a step in the signal, such as a transient's
            edge. The loss then grows in proportion to d, and no metric describes it.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> g = cgw.metric(cgw.Source(100.0, 1.0, 2.0), obs, ("f0", "fdot"))
        >>> print(f"a step of {np.sqrt(0.03 / g[0, 0]):.2e} Hz loses 3%")
        a step of 1.11e-06 Hz loses 3%
    """
    require_x64()
    one_of("model", model, ("exact", "lalsuite"))
    source, (network, coherence_time) = single(source), network_in(detectors(obs), coherence_time, segments)
    axes = coordinates(source, params, model == "lalsuite")
    if (source.modulations or source.timing) and model == "lalsuite":
        raise ValueError('model="lalsuite" has no modulations and no timing model; use model="exact"')
    for part in network:
        check_resolved(source, part, network[0])
    g = _metric(source, network, checked_coherence(coherence_time, network), axes, model)
    if source.modulations and (known := concrete_tree((g, source, network))) and np.isnan(known[0]).any():
        names = [name for name, value in zip(params, np.diag(known[0]), strict=True) if np.isnan(value)]
        cause = network_absence(source, network) or (
            "the parameter moves a step in the signal, whose loss is not quadratic; use fitting_factor"
        )
        raise ValueError(f"there is no metric in {', '.join(names)}: {cause}")
    return g


def checked_coherence(coherence_time: Scalar | None, network: tuple[Observation, ...]) -> Scalar | None:
    """Check the length of a semi-coherent search's segments. It may be traced."""
    if coherence_time is None:
        return None
    length = positive("coherence_time", coherence_time)
    if jnp.ndim(length):
        raise ValueError("coherence_time must be one number of seconds; map over several with jax.vmap")
    known, duration = concrete(length), concrete(network[0].duration)
    if known is not None and duration is not None and duration > MAX_SEGMENTS * known:
        raise ValueError(
            f"a coherence_time of {known:g} s makes over {MAX_SEGMENTS:.0e} segments, which is the limit"
        )
    return length


@partial(jax.jit, static_argnums=(3, 4))
def _metric(
    source: Source,
    network: tuple[Observation, ...],
    coherence_time: Scalar | None,
    axes: Coordinates,
    model: str,
) -> Array:
    def kernel(params: tuple[Source, tuple[Observation, ...], Scalar | None], _: None) -> Array:
        source, network, coherence_time = params
        bandwidth = 0.0 if source.binary is None else 2 * binary_spread(source.binary, 0.0)
        features, power, intervals = partial(_derivatives, source, axes, model), None, None
        if source.modulations:
            waves = [Wave.of(source, obs, network[0]) for obs in network]
            # A product of two derivatives and the power has up to four times a term's own spread.
            bandwidth += 4 * jnp.max(jnp.array([modulation_variation(wave).spread for wave in waves]))
            power, intervals = partial(signal_power, source), [wave.intervals for wave in waves]
        c = covariance(features, network, bandwidth, coherence_time, power=power, intervals=intervals)
        return _summed(c, _regular(source, network, network[0], axes))

    g = reversible(kernel)((source, network, coherence_time), None)
    return (g + g.T) / 2


def metric_on(nodes: Nodes, source: Source, axes: Coordinates) -> Float[np.ndarray, "params+3 params+3"]:
    """`metric` on a table of nodes, and then in the three ecliptic components of the direction.

    It leaves out the Shapiro delay, which is not linear in those. A parameter that moves a step has NaN.
    """
    plain = nodes.replace(segment=None, place=nodes.place._replace(from_sun=None))
    features, power, regular = jax.device_get(_tabulated(source, plain, axes))
    weight = nodes.weight * power
    return _summed(covariance_on(features, nodes.replace(weight=weight / (weight.sum() or 1.0))), regular)


@jit(2, serial=True, quick=True)
def _tabulated(source: Source, nodes: Nodes, axes: Coordinates) -> tuple[Array, Array, Array]:
    regular = jnp.append(_regular(source, (nodes.obs,), nodes.first, axes), jnp.ones(3, bool))
    return _derivatives(source, axes, "exact", nodes, 3), signal_power(source, nodes), regular


def _derivatives(
    source: Source, axes: Coordinates, model: str, nodes: Nodes, components: int = 0
) -> Float[Array, "features nodes"]:
    """Those of the phase and then, if modulations change it, of the amplitude's logarithm.

    They are in the parameters and then, if `components` is 3, in those of the direction.
    """
    count = len(axes.names)

    def signal(step: Array) -> Array:
        moved, orbit = axes.displaced(source, step[:count])
        if model == "lalsuite":
            spin = nodes.wave(moved.replace(theta=source.theta, phi=source.phi, binary=None))
            return TAU * (nodes.cycles(spin) + source.f0 * _simple_lag(moved, orbit, nodes))
        n = jnp.stack(direction(moved.theta, moved.phi)) + jnp.pad(step[count:], (0, 3 - components))
        wave = nodes.wave(moved, n=tuple(n), orbit=orbit)
        if not any(map(changes_amplitude, source.modulations)):
            return TAU * nodes.cycles(wave)
        size = wave.envelope(nodes.t, nodes.place) * jnp.ones_like(nodes.t)
        return jnp.stack(
            [TAU * nodes.cycles(wave), size / lax.stop_gradient(jnp.where(size == 0, 1.0, size))]
        )

    return jax.jacfwd(signal)(jnp.zeros(count + components)).swapaxes(-1, -2).reshape(-1, len(nodes.t))


def signal_power(source: Source, nodes: Nodes) -> Float[Array, " nodes"]:
    """The signal's own power, by which each node counts."""
    return jnp.ones_like(nodes.t) * nodes.wave(source).envelope(nodes.t, nodes.place) ** 2


def _summed(c: Any, regular: Bool[Any, " params"]) -> Any:
    """The metric from the covariance of `_derivatives`, in which the phase's and the amplitude's add."""
    count = len(regular)
    g = c if len(c) == count else c[:count, :count] + c[count:, count:]
    return g * array_module(c, regular).where(regular[:, None] & regular[None], 1, np.nan)


def _regular(
    source: Source, network: tuple[Observation, ...], first: Observation | None, axes: Coordinates
) -> Bool[Array, " params"]:
    """Which parameters move no breakpoint, within the data, at which the signal jumps."""
    if not source.modulations:
        return jnp.ones(len(axes.names), bool)
    source, network, first = lax.stop_gradient((source, network, first))
    waves = [Wave.of(source, obs, first) for obs in network]

    def breakpoints(step: Array) -> Array:
        return jnp.concatenate([*map(breakpoints_of, axes.displaced(source, step)[0].modulations)])

    origin, wave = jnp.zeros(len(axes.names)), waves[0]
    # Across a kink the signal changes in proportion to the distance, and across a step it does not.
    sides = CLEARANCE * jnp.array([[-1.0], [1.0], [-10.0], [10.0]])
    u = breakpoints(origin)[None] - wave.tau(jnp.zeros(())) + sides
    values = wave.scale(u) * phasor(wave.added_cycles(u))
    near, far = jnp.abs(values[1::2] - values[::2])
    steps, seen = (near > far / 2) & (near > _LEAST_STEP), False
    for one in waves:
        t, rows = one.breakpoints()[:, None], jnp.asarray(one.obs.intervals)
        seen |= jnp.any((t > rows[None, :, 0]) & (t < rows[None, :, 1]), axis=1)
    return ~jnp.any((jax.jacfwd(breakpoints)(origin) != 0) & (steps & seen)[:, None], axis=0)


def _simple_lag(source: Source, orbit: Elements | None, nodes: Nodes) -> Real:
    """The delays as LALSuite's metric has them: Roemer's, and an orbit's to first order in its eccentricity.

    The orbit is timed by the detector's clock, so the two do not interact.
    """
    lag = dot(direction(source.theta, source.phi), nodes.place.position)
    if orbit is None:
        return lag
    cos, sin = cos_sin(orbit.longitude + ((nodes.obs.epoch - orbit.epoch) + nodes.t) / orbit.period)
    return lag - orbit.asini * sin * (1 + orbit.kappa * cos + orbit.eta * sin)
