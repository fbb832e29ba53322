"""The likelihood of a source in all its parameters, as a ratio to that of noise alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.data.prepared import Data, Prepared, as_prepared, derived, reweighted
from jaxcgw.detection.demodulation import Cuts, cuts_for, frequency_track, project
from jaxcgw.detection.likelihood import Projections
from jaxcgw.detection.refusal import refusal, warn_if_missed
from jaxcgw.detection.student import SampleRows, chunked_samples, project_samples, rows_of_streams
from jaxcgw.model.source import Source, single
from jaxcgw.numerics.elementary import TAU, cos_sin, log, phasor
from jaxcgw.support.checks import concrete, concrete_tree
from jaxcgw.support.types import Real, Scalar

_LEAST_RESIDUAL = 1e-14
"""A chunk's power less a signal's, as a share of it, is lost in rounding below this."""


def log_likelihood(source: Source, data: Data) -> Float[Array, ""]:
    """ln of the ratio of the data's likelihood with `source` in them to that with noise alone.

    For SFTs the noise is Gaussian, and the result is `(x|h) - (h|h) / 2`. Its maximum over `h_plus`,
    `h_cross`, `psi` and `phi0` is half of `fstat`.

    Heterodyned data are split into chunks of stationary noise, whose unknown variance is integrated out.
    That gives Student's t: each chunk of m samples adds `-m ln(sum |x - h|^2 / sum |x|^2)`.

    `jit`, `vmap` and derivatives apply to every leaf of the source, and to the data. Heterodyned data are
    split only once if a jitted function closes over them, and in every call if they are its argument.

    Args:
        source: One source. Its received frequency must stay within the data's band, as in `fstat`.
        data: The result of `prepare`; or SFTs or heterodyned series, from one detector or a tuple of them.

    Returns:
        The natural logarithm, which is 0 for a source with no amplitude.

    Raises:
        ValueError: If the source leaves the data's band, or changes too fast for SFTs of their length.

    Warns:
        UserWarning: If the source's modulations miss the data, as when their times are given in GPS.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> print(f"{cgw.log_likelihood(source, data):.0f}")
        39
    """
    source, prepared = single(source), as_prepared(data)
    value = _evaluate(source, tables_for(source, prepared), sfts_of(prepared))
    known = concrete(value)
    if known is not None and np.isnan(known) and concrete_tree((source, prepared)) is not None:
        raise refusal(source, prepared, cuts_for(source, prepared))
    warn_if_missed(source, prepared, value)
    return value


class Sums(NamedTuple):
    """All that the likelihood of the four amplitudes depends on, once the phase parameters are chosen.

    Attributes:
        terms: Projections for unit strain: one entry for all the SFTs, and one for each heterodyned chunk.
        spread: One over the number of samples that each term's noise is estimated from; 0 if it is known.
    """

    terms: Projections
    spread: Float[Array, " terms"]

    def polarised(
        self, h_plus: Real, h_cross: Real, psi: Real
    ) -> tuple[Complex[Array, " terms"], Float[Array, " terms"]]:
        """Each term's overlap with such a signal at `phi0 = 0`, and the signal's squared SNR in it."""
        (cos, sin), (fa, fb, aa, bb, ab) = cos_sin(2 * psi / TAU), self.terms
        a, b = lax.complex(h_plus * cos, h_cross * sin), lax.complex(h_plus * sin, -h_cross * cos)
        power = aa * (a * a.conj()).real + bb * (b * b.conj()).real + 2 * ab * (a * b.conj()).real
        return 2 * (a.conj() * fa + b.conj() * fb), 2 * power

    def residual(self, gaussian: Float[Array, " terms"]) -> Float[Array, " terms"]:
        """The share of each chunk's power that a signal leaves, from its Gaussian log likelihood there."""
        return jnp.maximum(1 - self.spread * gaussian, _LEAST_RESIDUAL)

    def total(self, gaussian: Float[Array, " terms"]) -> Float[Array, ""]:
        """The log likelihood, from what each term would give if its noise were known."""
        known = self.spread == 0
        # The last term keeps NaN, which `log` does not.
        change = log(self.residual(gaussian)) + 0 * gaussian
        return jnp.sum(jnp.where(known, gaussian, -change / jnp.where(known, 1.0, self.spread)))


class LikelihoodTables(NamedTuple):
    """The SFTs and the heterodyned samples, either of which may be absent."""

    cuts: Cuts | None
    samples: SampleRows | None

    def sums(self, template: Source, response: Scalar) -> Sums:
        """Match a template. `response` is from `sft_response`."""
        parts = []
        if self.cuts is not None:
            fa, fb, *gram = (leaf[None] for leaf in project(template, self.cuts))
            terms = Projections(response * fa, response * fb, *(response**2 * leaf for leaf in gram))
            parts.append(Sums(terms, jnp.zeros(1)))
        if (samples := self.samples) is not None:
            parts.append(Sums(project_samples(template, samples), 1 / jnp.asarray(samples.counts)))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def sfts_of(data: Prepared) -> Prepared | None:
    """The data with no weight on any heterodyned samples, or None if there are no SFTs."""
    if all(stream.heterodyned for stream in data._network.streams):
        return None
    return derived(data, _without_samples) if data._network.heterodyned else data


def _without_samples(data: Prepared) -> Prepared:
    return reweighted(data, [float(not stream.heterodyned) for stream in data._network.streams])


def tables_for(template: Source, data: Prepared) -> LikelihoodTables:
    """What is needed to match templates like this one."""
    sfts = sfts_of(data)
    samples = derived(data, chunked_samples) if data._network.heterodyned else None
    return LikelihoodTables(None if sfts is None else cuts_for(template, sfts), samples)


@jax.jit
def sft_response(template: Source, sfts: Prepared | None) -> Float[Array, ""]:
    """What multiplies strain in the whitened SFTs, with estimated noise taken at the template's frequency.

    It is one factor for the whole network, so it corrects the amplitudes and leaves 2F as it is.
    """
    if sfts is None:
        return jnp.zeros(())
    network = sfts._network
    if all(stream.colour is None for stream in network.streams):
        return jnp.asarray(network.response)
    track, total = frequency_track(template, sfts._pieces), 0.0
    for stream, rows in zip(network.streams, rows_of_streams(sfts), strict=True):
        colour = 1.0
        if stream.colour is not None:
            position = (track[rows] - stream.band[0]) * stream.duration
            below = jnp.floor(lax.stop_gradient(position))
            pair = below.astype(int)[:, None] + jnp.arange(2)[None]
            low, high = jnp.take_along_axis(stream.colour, pair, axis=1, mode="clip").astype(float).T
            colour = low + (position - below) * (high - low)
        total += jnp.sum(stream.weights * colour)
    return network.response * total / sum(jnp.sum(stream.weights) for stream in network.streams)  # pyright: ignore[reportReturnType]


@jax.jit
def _evaluate(source: Source, tables: LikelihoodTables, sfts: Prepared | None) -> Array:
    sums = tables.sums(source, sft_response(source, sfts))
    overlap, power = sums.polarised(source.h_plus, source.h_cross, source.psi)
    return sums.total((overlap * phasor(-source.phi0 / TAU)).real - power / 2)
