"""The amplitudes, polarisation and phase that fit the data best."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.prepared import Data, Prepared, as_prepared, reweighted
from jaxcgw.data.streams import Stream
from jaxcgw.detection.demodulation import cuts_for, frequency_track, project
from jaxcgw.detection.likelihood import Projections
from jaxcgw.detection.refusal import refusal, refuse_missed, warn_if_missed
from jaxcgw.model.presence import FAINTEST
from jaxcgw.model.source import Source, single
from jaxcgw.support.checks import array_module, eagerly
from jaxcgw.support.types import AnyArray, Scalar


class Amplitudes(NamedTuple):
    """Maximum-likelihood amplitudes in LALSuite's conventions, with their standard errors.

    The errors come from the Fisher matrix, so they hold for a clear signal and for exactly the template's
    phase parameters. Near `cosi = +-1`, where `psi` and `phi0` cannot be told apart, they grow large.

    Attributes:
        h0: The strain amplitude.
        cosi: The cosine of the inclination.
        psi: The polarisation angle, from -pi/4 to pi/4.
        phi0: The wave's phase at the template's `ref_time`, from 0 to 2 pi: twice the rotational phase.
        h0_error: The standard error of `h0`.
        cosi_error: That of `cosi`.
        psi_error: That of `psi`, in radians.
        phi0_error: That of `phi0`, in radians.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> fit = cgw.estimate_amplitudes(source, cgw.simulate(source, obs, noise=False))
        >>> print(f"h0 = {fit.h0:.1e}, cosi = {fit.cosi:.2f}")
        h0 = 1.0e-24, cosi = 0.30
    """

    h0: Scalar
    cosi: Scalar
    psi: Scalar
    phi0: Scalar
    h0_error: Scalar
    cosi_error: Scalar
    psi_error: Scalar
    phi0_error: Scalar


def estimate_amplitudes(template: Source, data: Data) -> Amplitudes:
    """The amplitudes of a signal with the template's frequency, spin-down, direction, orbit and modulations.

    Args:
        template: One source. Its own amplitudes, `psi` and `phi0` are not used.
        data: As in `fstat`.

    Returns:
        The `Amplitudes` of greatest likelihood: Python floats, or JAX arrays if an argument is traced.

    Raises:
        ValueError: Where `fstat` does, or if the template misses the data or they are zero at its frequency.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> fit = cgw.estimate_amplitudes(source, data)
        >>> print(f"h0 = {fit.h0:.1e} +- {fit.h0_error:.0e}")
        h0 = 1.1e-24 +- 2e-25
    """
    template, prepared = single(template, "template"), as_prepared(data)
    local = _weighed_at(template, prepared)
    cuts = cuts_for(template, local)
    sums, response = eagerly(project, template, cuts), prepared._network.response
    if array_module(sums) is not np:
        return Amplitudes(*_fit(sums, response))
    if np.isnan(sums.fa):
        raise refusal(template, prepared, cuts)
    if sums.aa + sums.bb < FAINTEST:
        refuse_missed([template], prepared)
    warn_if_missed(template, prepared, sums.aa + sums.bb)
    if not (sums.fa or sums.fb):
        raise ValueError("the data are zero at the template's frequency, so its amplitudes are undefined")
    return Amplitudes(*map(float, _fit(sums, np.asarray(response))))


def _weighed_at(template: Source, data: Prepared) -> Prepared:
    """Amplitudes scale with the noise, so it must be taken at the signal and not averaged over the band."""
    if all(stream.colour is None for stream in data._network.streams):
        return data
    track = eagerly(frequency_track, template, data._pieces)

    def local(stream: Stream) -> Float[AnyArray, " rows"] | float:
        if stream.colour is None:
            return 1.0
        xp = array_module(stream, track)
        first, last = (
            xp.round((f - xp.asarray(stream.band[0])) * stream.duration) for f in (track.min(), track.max())
        )
        bins = np.arange(stream.colour.shape[1])
        crossed = (bins >= first) & (bins <= last)
        return (xp.asarray(stream.colour) @ (crossed / xp.maximum(crossed.sum(), 1))) ** 2

    return reweighted(data, [local(stream) for stream in data._network.streams])


def _fit(sums: Projections, response: Scalar) -> tuple[Array, ...]:
    xp = array_module(sums, response)
    aa, bb, ab = sums.gram
    inverse = xp.array([[bb, -ab], [-ab, aa]]) / (aa * bb - ab * ab)

    # The two circular polarisations have amplitudes h0 (1 +- cosi)^2 / 2 and phases phi0 +- 2 psi.
    to_circular = np.array([[1, 1j], [1, -1j]])
    circular = to_circular @ inverse @ xp.array([sums.fa, sums.fb])
    (right, left), (right_phase, left_phase) = xp.sqrt(xp.abs(circular) / response), xp.angle(circular)
    h0, cosi = (right + left) ** 2 / 2, (right - left) / (right + left)
    psi = ((right_phase - left_phase) / 4 + math.pi / 4) % (math.pi / 2) - math.pi / 4
    phi0 = (right_phase - 2 * psi) % (2 * math.pi)

    # To first order, each parameter changes by the real part of a row times the changes in log(circular).
    tilt = (1 - cosi**2) / 4
    rows = [[h0 * (1 + cosi) / 2, h0 * (1 - cosi) / 2], [tilt, -tilt], [-0.25j, 0.25j], [-0.5j, -0.5j]]
    jacobian = xp.array(rows) / circular[None] @ to_circular
    variances = xp.einsum("pi,ij,pj->p", jacobian, inverse, jacobian.conj()).real / 2
    return h0, cosi, psi, phi0, *xp.sqrt(variances)
