"""The noise-weighted product of two signals, over their components and a network's detectors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.matching.beat import BeatMethod, Pair, has_envelope, overlap, pairs_in
from jaxcgw.matching.polarisation import orthonormal
from jaxcgw.matching.weighting import PSD, Weights, excess_overlap, tabulate
from jaxcgw.model.constants import DAY
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import safe_hypot
from jaxcgw.support.checks import concrete
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import Scalar

Noise = Weights | Scalar
"""A table of weights across one component's band, or one weight for all frequencies."""
Offsets = Float[Array, " offsets"] | None


class Weighted(NamedTuple):
    """A signal's components, and `noise[detector][component]`."""

    parts: tuple[Source, ...]
    noise: list[list[Noise]]

    @classmethod
    def of(
        cls,
        parts: tuple[Source, ...],
        network: Sequence[Observation],
        curves: Sequence[PSD],
        shift: Scalar,
        f_max: float | None,
    ) -> "Weighted":
        """Weigh components, made `shift` hertz higher, by each detector's PSD."""
        noise = [
            [tabulate(psd, part, obs, shift, f_max) if callable(psd) else 1 / psd for part in parts]
            for obs, psd in zip(network, curves, strict=True)
        ]
        return cls(parts, noise)


def by_quadrature(network: Sequence[Observation]) -> BeatMethod:
    """Quadrature, in blocks that suit the length of the data."""
    duration = concrete(network[0].duration)
    return BeatMethod(None, 64 if duration is None else 32 if duration <= 4 * DAY else 256)


class Product(Pytree):
    """The integral of a conj(b) / S over frequency, for analytic signals a and b in these detectors.

    With `antenna` the signals are the complete responses. Without it a component's amplitude is
    constant but for its modulations.
    """

    network: tuple[Observation, ...]
    antenna: bool = static()
    method: BeatMethod = static()

    def pairs(self, source: Source, template: Source) -> list[Pair]:
        """The two in each detector."""
        return pairs_in(self.network, source, template, self.antenna)

    def between(
        self, signal: Weighted, parts: tuple[Source, ...], shift: Scalar, offsets: Offsets
    ) -> Complex[Array, " offsets"]:
        """With b made higher by `shift` plus each of the offsets. It has one element if those are None."""
        total = jnp.zeros((), complex)
        for row, (source, size) in enumerate(zip(signal.parts, self._sizes(signal.parts), strict=True)):
            for template, other_size in zip(parts, self._sizes(parts), strict=True):
                for pair, noise in zip(self.pairs(source, template), signal.noise, strict=True):
                    plain = overlap(pair, shift, offsets, self.method)
                    total += (
                        size * other_size * _weighed(plain, pair, noise[row], (None, shift), offsets, False)
                    )
        return total

    def norm(
        self, signal: Weighted, shift: Scalar = 0.0, offsets: Offsets = None
    ) -> Float[Array, " offsets"]:
        """With a and b both the signal, made higher as in `between`."""
        total, sizes = jnp.zeros(()), self._sizes(signal.parts)
        for row, source in enumerate(signal.parts):
            for column, other in enumerate(signal.parts[: row + 1]):
                same, noise = column == row, [detector[row] for detector in signal.noise]
                term = self._within(source, other, noise, shift, offsets, same)
                total += (2 - same) * sizes[row] * sizes[column] * term.real
        return total

    def projected(
        self, signal: Weighted, template: Weighted, shift: Scalar, offsets: Offsets
    ) -> Float[Array, " offsets"]:
        """The signal's power in the plane of the antenna patterns of a template that has one component."""
        (part,), noise = template.parts, [detector[0] for detector in template.noise]

        def polarised(plus: Array) -> Source:
            return part.replace(h_plus=plus, h_cross=1 - plus)

        first, second = jax.vmap(lambda plus: self.between(signal, (polarised(plus),), shift, offsets))(
            jnp.array([1.0, 0.0])
        )
        gram = jax.vmap(lambda a, b: self._within(polarised(a), polarised(b), noise, shift, offsets, False))(
            jnp.array([1.0, 0.0, 0.0]), jnp.array([1.0, 1.0, 0.0])
        )
        first, second = orthonormal(first, second, (gram[0].real, gram[1], gram[2].real))
        return (first * first.conj() + second * second.conj()).real

    def _within(
        self, one: Source, other: Source, noise: list[Noise], shift: Scalar, offsets: Offsets, same: bool
    ) -> Array:
        """The product of two components that are both made higher. `same` says that they are one."""
        total = jnp.zeros(())
        for pair, weight in zip(self.pairs(one, other), noise, strict=True):
            if same and not self.antenna and not has_envelope(one):
                plain = jnp.atleast_1d(pair.obs.live_time)
            else:
                plain = overlap(pair, 0.0, None, by_quadrature(self.network))
            total += _weighed(plain, pair, weight, (shift, shift), offsets, same)
        return total

    def _sizes(self, parts: tuple[Source, ...]) -> list[Scalar]:
        if self.antenna or len(parts) == 1:
            return [1.0] * len(parts)
        return [safe_hypot(part.h_plus, part.h_cross) for part in parts]


def _weighed(
    plain: Array,
    pair: Pair,
    noise: Noise,
    shifts: tuple[Scalar | None, Scalar],
    offsets: Offsets,
    same: bool,
) -> Array:
    """The weighted form of a plain overlap. The offsets are added to each shift that is not None."""
    if not isinstance(noise, Weights):
        return plain * noise

    def excess(offset: Scalar) -> Array:
        ours = 0.0 if shifts[0] is None else shifts[0] + offset
        return excess_overlap(pair, (ours, shifts[1] + offset), noise, same)

    return noise.outside * plain + (excess(0.0) if offsets is None else lax.map(excess, offsets))
