"""The fitting factor: the part of a source's signal-to-noise ratio that a template recovers."""

import itertools
from collections.abc import Sequence
from functools import partial, reduce
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.fourier import series
from jaxcgw.geometry.modes import MAXIMIZE, OVER_FREQUENCY, WITH_AMPLITUDES, Maximize
from jaxcgw.matching.beat import Beat, BeatMethod, Pair, has_envelope
from jaxcgw.matching.peak import Search, locate_peak, peak_power, span_of
from jaxcgw.matching.product import Product, Weighted, by_quadrature
from jaxcgw.matching.trend import Trend, fit_trend
from jaxcgw.matching.weighting import PSD, each_detector
from jaxcgw.matching.white import over_frequency
from jaxcgw.model.band import check_resolved
from jaxcgw.model.observation import Network, Observation, detectors, noise_weights
from jaxcgw.model.presence import network_absence
from jaxcgw.model.source import Signal, Source, check_bound, components
from jaxcgw.numerics.elementary import safe_sqrt
from jaxcgw.numerics.loops import reversible
from jaxcgw.numerics.quadrature import MAX_NODES
from jaxcgw.support.checks import concrete, concrete_tree, one_of, refuse_nan, require_x64
from jaxcgw.support.types import Real


def fitting_factor(
    source: Signal,
    template: Signal,
    obs: Network,
    *,
    maximize: Maximize = "phase",
    method: Literal["auto", "series", "quadrature"] = "auto",
    psd: PSD | Sequence[PSD] | None = None,
    antenna: bool = False,
    f_max: float | None = None,
) -> Float[Array, ""]:
    """How well a template matches a source: their normalised overlap.

        FF = <h|h_T> / sqrt(<h|h> <h_T|h_T>)

    Each may have its own modulations, whose amplitudes count with or without `antenna`.

    Args:
        source: A source, or a tuple of components.
        template: The same for the template. Without `antenna`, components weigh as hypot(h_plus, h_cross).
        obs: An observation, or a tuple of them.
        maximize: "none" gives the real overlap; "phase" its modulus; "frequency" also takes the best
            template frequency: the global maximum wherever that exceeds 0.5, and else a lower bound.
            "fstat" does that for the complete responses, and takes the template's best amplitudes and
            polarisation too. Its square is the share of the source's squared SNR that 2F recovers.
            "amplitudes" is the same at the template's own frequency. For these two, the template must have
            one component.
        method: "series", the double Bessel sum, which needs a circular orbit and takes no binary or
            modulations; or "quadrature". Both are good to about 1e-9, or the series to 1e-4 if the spin-downs
            differ. "auto" is quadrature, which never has more nodes than the series has terms.
        psd: A noise curve to weigh by across the band, or one for each detector. It takes the place of the
            observations' `noise_asd`. None means white noise.
        antenna: Whether to include the beam pattern's amplitude modulation in both signals.
            "amplitudes" and "fstat" always do.
        f_max: A bound on a traced `f0`, from which the series and `psd` size their tables. Past it the result
            is NaN.

    Returns:
        A number up to 1, differentiable to second order in every field of both signals.

    Raises:
        ValueError: If an argument is bad, a signal has no power in the data, a modulation cannot be resolved,
            or the work is past its limit.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> print(f"{cgw.fitting_factor(source, source.replace(theta=1.0005), obs):.3f}")
        0.918
    """
    require_x64()
    one_of("maximize", maximize, MAXIMIZE)
    sources = tuple(check_bound(part, f_max) for part in components(source))
    templates = tuple(check_bound(part, f_max) for part in components(template, "template"))
    if maximize in WITH_AMPLITUDES and len(templates) > 1:
        raise ValueError(
            f'maximize="{maximize}" needs a template of one component, as 2F does; got {len(templates)}'
        )
    network, antenna = detectors(obs), bool(antenna) or maximize in WITH_AMPLITUDES
    product = Product(network, antenna, _choose(method, sources, templates, network, f_max))
    curves = [one.noise_asd**2 for one in network] if psd is None else each_detector(psd, len(network))
    fit = match(product, sources, templates, curves, maximize, f_max)

    limit = f"{series.MAX_TERMS:.0e} terms" if product.method.tables else f"{MAX_NODES:.0e} nodes"
    causes = (
        f"the beat needs over {limit}, which is the limit: use a nearer template or a shorter observation"
    )
    parts = sources + templates
    if psd is not None or antenna or len(parts) > 2 or any(map(has_envelope, parts)):
        causes = (
            f"either a signal has no power where and when the detector is sensitive (see psd), or {causes}"
        )
    return explain_nan(fit, f"the fitting factor has no value: {causes}", parts, network)


def match(
    product: Product,
    sources: tuple[Source, ...],
    templates: tuple[Source, ...],
    curves: Sequence[PSD],
    maximize: Maximize,
    f_max: float | None,
) -> Float[Array, ""]:
    """`fitting_factor` for checked arguments, with NaN in place of an error."""
    network, fstat = product.network, maximize == "fstat"
    white = not any(map(callable, curves))
    if maximize in OVER_FREQUENCY and white and len(sources + templates) == 2 and not product.method.tables:
        return over_frequency(product.pairs(*sources, *templates), curves, product.method, fstat)  # pyright: ignore[reportArgumentType]
    signal = Weighted.of(sources, network, curves, 0.0, f_max)
    if maximize in ("none", "phase", "amplitudes"):
        return _at_frequency(product, signal, Weighted.of(templates, network, curves, 0.0, f_max), maximize)
    # Any component of the template may be the one to line up with any of the source.
    trends = [_trend(product.pairs(*two)) for two in itertools.product(sources, templates)]
    fits = [
        _over_frequency(
            product, signal, Weighted.of(templates, network, curves, trend.slope, f_max), trend, fstat
        )
        for trend in trends
    ]
    return reduce(jnp.maximum, fits)


def explain_nan(
    result: Array, message: str, parts: tuple[Source, ...], network: tuple[Observation, ...]
) -> Array:
    """`refuse_nan`, but a stray segment, or a modulation that is too fast or misses the data, is named."""
    if (known := concrete(result)) is not None and np.isnan(known).any():
        for obs in concrete_tree(network) or ():
            if obs.intervals.min() < obs.span[0] or obs.intervals.max() > obs.span[1]:
                raise ValueError("a segment lies outside the observation; traced segments are not cut to it")
        for part, obs in itertools.product(parts, network):
            check_resolved(part, obs, network[0])
        if absent := next(filter(None, (network_absence(part, network) for part in parts)), None):
            message = f"{message}. Here {absent}"
    return refuse_nan(result, message, (parts, network))


def _choose(
    method: str,
    sources: tuple[Source, ...],
    templates: tuple[Source, ...],
    network: tuple[Observation, ...],
    f_max: float | None,
) -> BeatMethod:
    # The series has at least as many terms as quadrature has nodes, for any duration within the limit.
    if one_of("method", method, ("auto", "series", "quadrature")) != "series":
        return by_quadrature(network)
    sizes = []
    for source, template, obs in itertools.product(sources, templates, network):
        if obstacle := series.obstacle(source, obs) or series.obstacle(template, obs):
            raise ValueError(f'method="series" cannot be used: {obstacle}; use method="quadrature"')
        tables, terms = series.plan(source, template, obs, 1, 1e-4, f_max)
        series.check_terms(terms, 'use method="quadrature"')
        sizes.append(tables)
    return BeatMethod(series.Tables(*map(max, zip(*sizes, strict=True))), 0)


@partial(jax.jit, static_argnums=3)
def _at_frequency(product: Product, signal: Weighted, template: Weighted, maximize: Maximize) -> Array:
    if maximize == "amplitudes":
        return safe_sqrt((product.projected(signal, template, 0.0, None) / product.norm(signal))[0])
    scale = jnp.sqrt(product.norm(signal)) * jnp.sqrt(product.norm(template))
    overlap = (product.between(signal, template.parts, 0.0, None) / scale)[0]
    return overlap.real if maximize == "none" else safe_sqrt(overlap.real**2 + overlap.imag**2)


@jax.jit
def _trend(pairs: list[Pair]) -> Trend:
    def kernel(pairs: list[Pair], _: None) -> Trend:
        return fit_trend([Beat.of(pair) for pair in pairs], noise_weights([pair.obs for pair in pairs]))

    return reversible(kernel)(pairs, None)


@partial(jax.jit, static_argnums=4)
def _over_frequency(
    product: Product, signal: Weighted, template: Weighted, trend: Trend, fstat: bool
) -> Array:
    """The general case, in which each trial frequency is an integral of its own."""
    network, parts = product.network, signal.parts + template.parts
    bin_width = 1 / span_of(network)

    def power(inputs: tuple[Product, Weighted, Weighted, Real, Array], place: Array, offsets: Array) -> Array:
        product, signal, template, slope, norm = inputs
        shift, offsets = slope + place * bin_width, offsets * bin_width
        if fstat:
            return product.projected(signal, template, shift, offsets) / norm
        scale = jnp.sqrt(norm) * jnp.sqrt(product.norm(template, shift, offsets))
        overlap = product.between(signal, template.parts, shift, offsets) / scale
        return overlap.real**2 + overlap.imag**2

    # The slope stays differentiable: it cancels exactly the large part of the Hessian that frequency absorbs.
    inputs = (product, signal, template, trend.slope, product.norm(signal))
    smooth = all(part.binary is None for part in parts)
    sidebands = 4 if product.antenna else int(len(parts) > 2)
    search = Search.about(trend, network, noise_weights(network), smooth, sidebands, span_of(network))
    place = locate_peak(partial(power, lax.stop_gradient(inputs)), search)
    return safe_sqrt(peak_power(partial(power, inputs), place))
