"""The inner product, the signal-to-noise ratio and the smallest detectable amplitude."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.fourier.transform import MAX_SAMPLES
from jaxcgw.matching.fitting import explain_nan
from jaxcgw.matching.product import Product, Weighted, by_quadrature
from jaxcgw.matching.weighting import PSD, each_detector, reciprocal
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.presence import network_absence
from jaxcgw.model.source import Signal, Source, check_bound, components, single
from jaxcgw.numerics.chi_squared import noncentrality
from jaxcgw.numerics.elementary import safe_sqrt
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.support.checks import concrete, fraction, real, require_x64
from jaxcgw.support.types import AnyArray, Scalar


def inner_product(
    a: Inexact[AnyArray, "*batch freqs"],
    b: Inexact[AnyArray, "*batch freqs"],
    freqs: FrequencyGrid | Float[AnyArray, " freqs"],
    psd: PSD | Float[AnyArray, " freqs"],
) -> Float[Array, "*batch"]:
    """The noise-weighted inner product of two spectra, by the trapezoid rule.

        <a|b> = 4 Re integral over freqs of a(f) conj(b(f)) / S(f) df

    Args:
        a: A spectrum at `freqs`, on its last axis.
        b: Another. Leading axes broadcast.
        freqs: A `FrequencyGrid`, or increasing frequencies. The step should be at most 1 / duration.
        psd: The one-sided PSD S: a function of frequency, its values at `freqs`, or one number.

    Returns:
        The product, with the spectra's leading axes.

    Raises:
        ValueError: If the shapes differ, the frequencies do not increase, or the PSD is not positive.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(100.0, 1.0, 2.0, h_plus=1e-24, h_cross=1e-24)
        >>> grid = cgw.FrequencyGrid(99.99, 1e-5, 2000)
        >>> h = cgw.spectrum(source, obs, grid)
        >>> print(f"SNR {np.sqrt(cgw.inner_product(h, h, grid, psd=1e-46)):.1f}")
        SNR 20.4
    """
    require_x64()
    f = freqs.frequencies if isinstance(freqs, FrequencyGrid) else real("freqs", freqs)
    if np.ndim(f) != 1 or len(f) < 2:
        raise ValueError(f"freqs must be a list of at least two frequencies, got shape {np.shape(f)}")
    if (known := concrete(f)) is not None and (np.diff(known) <= 0).any():
        raise ValueError("freqs must increase; sort them, and the spectra with them")
    a, b = jnp.broadcast_arrays(_spectrum("a", a, len(f)), _spectrum("b", b, len(f)))
    weights = reciprocal(psd(jnp.asarray(f)) if callable(psd) else psd, f.shape)
    steps = jnp.diff(f)
    cells = (jnp.pad(steps, (1, 0)) + jnp.pad(steps, (0, 1))) / 2
    return nan_unless(jnp.all(steps > 0), 4 * (a * b.conj()).real @ (weights * cells))


def _spectrum(name: str, values: AnyArray, size: int) -> Array:
    values = jnp.asarray(values, complex)
    if values.shape[-1:] != (size,):
        raise ValueError(
            f"{name} must have one value for each of the {size} frequencies, got shape {values.shape}"
        )
    if (known := concrete(values)) is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} must be finite, but holds NaN or an infinity")
    return values


def snr(
    source: Signal, obs: Network, psd: PSD | Sequence[PSD], *, f_max: float | None = None
) -> Float[Array, ""]:
    """The optimal signal-to-noise ratio sqrt(<h|h>) of the complete response. The mean of 2F is 4 + snr^2.

    Args:
        source: A source, or a tuple of components.
        obs: An observation, or a tuple of them.
        psd: A one-sided PSD, as a function of frequency or one number; or a tuple with one for each detector.
        f_max: As in `fitting_factor`.

    Returns:
        The ratio over the whole network, with the source's modulations included.

    Raises:
        ValueError: If an argument is bad, a modulation cannot be resolved, or the work is past its limit.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(100.0, 1.0, 2.0, h_plus=1e-24, h_cross=1e-24)
        >>> print(f"{cgw.snr(source, obs, psd=1e-46):.1f}")
        20.4
    """
    require_x64()
    sources, network = tuple(check_bound(part, f_max) for part in components(source)), detectors(obs)
    signal = Weighted.of(sources, network, each_detector(psd, len(network)), 0.0, f_max)
    limit = (
        f"the signal's band needs over {MAX_SAMPLES:.0e} samples, which is the limit; give psd as one number"
    )
    ratio = explain_nan(_snr(Product(network, True, by_quadrature(network)), signal), limit, sources, network)
    if sources[0].modulations and concrete(ratio) == 0 and (absent := network_absence(sources[0], network)):
        warnings.warn(absent, stacklevel=2)
    return ratio


@jax.jit
def _snr(product: Product, signal: Weighted) -> Array:
    return safe_sqrt(product.norm(signal)[0])


def detectable_amplitude(
    source: Source,
    obs: Network,
    psd: PSD | Sequence[PSD],
    *,
    false_alarm: Scalar = 0.01,
    detection: Scalar = 0.9,
    f_max: float | None = None,
) -> Float[Array, ""]:
    """The smallest h0 at which the F-statistic detects a source with this place and polarisation.

    Only the ratio of the source's two amplitudes is used, with h0 = A + sqrt(A^2 - B^2) for the larger A and
    the smaller B, as in `Source.from_equatorial`. The result is infinite where the detector is blind.

    Args:
        source: One source.
        obs: An observation, or a tuple of them.
        psd: As in `snr`.
        false_alarm: The chance that noise alone passes the threshold, for one template.
        detection: The chance that the source passes it.
        f_max: As in `fitting_factor`.

    Returns:
        The strain h0, before any factor from the source's modulations.

    Raises:
        ValueError: As `snr` does; or if a chance is not between 0 and 1, or `detection` is the smaller.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> print(f"{cgw.detectable_amplitude(source, obs, psd=1e-46, false_alarm=1e-6):.1e}")
        3.3e-25
    """
    source = single(source)
    false_alarm, detection = fraction("false_alarm", false_alarm), fraction("detection", detection)
    real("detection less false_alarm", detection - false_alarm, "positive", lambda x: x > 0)
    plus, cross = jnp.abs(source.h_plus), jnp.abs(source.h_cross)
    larger = jnp.maximum(plus, cross)
    real("h_plus or h_cross", larger, "nonzero, to give the polarisation", lambda x: x > 0)
    h0 = larger + safe_sqrt(jnp.abs(plus**2 - cross**2))
    return h0 * jnp.sqrt(noncentrality(false_alarm, detection)) / snr(source, obs, psd, f_max=f_max)
