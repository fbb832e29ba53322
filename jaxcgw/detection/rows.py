"""2F along many rows of templates, in float32, for a search that takes it a million times.

Each row is sampled on its own clock, which runs at the row's mean Doppler factor. Its samples therefore stay
close to fixed times at the detector, where the motion is already known, and no ephemeris is read.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.sampling import Sampled, Track
from jaxcgw.detection.likelihood import total_power
from jaxcgw.detection.resampling import Layout, Reader, Resampled, blend_of, blended, gram_of, resample
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import horner
from jaxcgw.numerics.long_fft import LongFFT
from jaxcgw.support.types import Scalar


def row_power(
    template: Source, step: Scalar, data: Sampled, layout: Layout, owners: tuple[int, ...] | None
) -> Float[Array, "statistics frequencies"]:
    """2F of one segment at `template.f0` and every `step` above it, for `layout.fft_length` frequencies.

    `data.gap` must be within a few percent of `layout.block / (layout.fft_length step)`. Only frequencies
    that are received within the data's band mean anything.

    Returns:
        One row for the network. If `owners` numbers the detector of each track, one more for each detector.
    """
    length, zero = layout.fft_length, jnp.asarray(data.gap < 0, np.int32)
    assert length is not None
    template = template.replace(psi=0.0, phi0=0.0)
    wave, axes = Wave.of(template, data.obs, data.first), polarisation_axes(template, data.obs)
    spacing, middle = 1 / (length * step), layout.blocks // 2
    t = jnp.arange(layout.blocks + 1) * data.gap + data.begin
    at_middle = t[middle] + wave.lag(t[middle], jax.tree.map(lambda x: x[middle], data.tracks[0].places[0]))
    clock = at_middle + spacing * layout.block * (jnp.arange(layout.blocks + 1) - middle)
    spin, scale = wave.detuned(wave.f0 - data.carrier).taylor, wave.scale(clock[None])
    emitted = jax.jvp(lambda u: horner(spin, u) + wave.added_cycles(u), (clock,), (jnp.ones_like(t),))

    def follow(track: Track) -> tuple[Resampled, Array]:
        own = resample(
            wave, axes, Reader.tabulated(track, t, data.gap, layout.block), clock, data.carrier, emitted
        )
        patterns = own.patterns * scale
        return own._replace(patterns=patterns), gram_of(patterns, track.weights)

    (tracks, grams), fft = zip(*map(follow, data.tracks), strict=True), LongFFT.of(length, np.float32)

    def transformed(blend: Array, chosen: list[int]) -> Array:
        """The transforms of two blends of the beam patterns, summed over the chosen tracks."""
        return fft(blended([tracks[i] for i in chosen], blend * spacing), zero)

    every = list(range(len(grams)))
    if owners is None:
        return total_power(list(transformed(blend_of(sum(grams)), every)))[None]  # pyright: ignore[reportArgumentType]
    groups = [[i for i in every if owners[i] == owner] for owner in range(max(owners) + 1)]
    spectra = [transformed(jnp.eye(2), group) for group in groups]
    pairs = zip([every, *groups], [sum(spectra[1:], spectra[0]), *spectra], strict=True)
    return jnp.stack([_power(blend_of(sum(grams[i] for i in group)), spectrum) for group, spectrum in pairs])  # pyright: ignore[reportArgumentType]


def _power(blend: Array, spectra: Array) -> Array:
    blend = blend.astype(np.float32)
    return sum(  # pyright: ignore[reportReturnType]
        (row[0] * part[0] + row[1] * part[1]) ** 2 for row in blend for part in (spectra.real, spectra.imag)
    )
