"""2F along many rows of templates: `resample`, in float32, for a search that takes it a million times.

Each row is sampled on its own clock, which runs at the row's mean Doppler factor. Its samples therefore stay
close to fixed times at the detector, where the motion is already known, and no ephemeris is read.
"""

import math
from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.data.sampling import Sampled, Track
from jaxcgw.detection.likelihood import Projections, total_power
from jaxcgw.detection.resampling import Layout, hermite
from jaxcgw.model.antenna import contract, polarisation_axes
from jaxcgw.model.observation import Place
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import cos_sin, fractional, horner
from jaxcgw.numerics.long_fft import LongFFT
from jaxcgw.support.backend import once
from jaxcgw.support.types import AnyArray, Scalar

_SINE_TERMS = 5
"""Enough for 1e-4 in float32."""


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
    t = data.begin + data.gap * jnp.arange(layout.blocks + 1)
    at_middle = t[middle] + wave.lag(t[middle], jax.tree.map(lambda x: x[middle], data.tracks[0].places[0]))
    clock = at_middle + spacing * layout.block * (jnp.arange(layout.blocks + 1) - middle)
    followed = [_follow(wave, axes, data, track, t, clock, layout.block) for track in data.tracks]
    strains, patterns, grams = zip(*followed, strict=True)

    def transformed(blend: Array, chosen: list[int]) -> Array:
        """The transforms of two blends of the beam patterns, summed over the chosen tracks."""
        terms = (_weighted(strains[i], spacing * blend @ patterns[i], layout.block) for i in chosen)
        real, imaginary = reduce(partial(jax.tree.map, add), terms)
        return LongFFT.of(length, np.float32).in_order(
            _folded(lax.complex(real, imaginary).reshape(2, -1), length, zero)
        )

    every = list(range(len(grams)))
    if owners is None:
        return total_power(list(transformed(_blend(sum(grams)), every)))[None]  # pyright: ignore[reportArgumentType]
    groups = [[i for i in every if owners[i] == owner] for owner in range(max(owners) + 1)]
    spectra = [transformed(jnp.eye(2), group) for group in groups]
    pairs = zip([every, *groups], [sum(spectra[1:], spectra[0]), *spectra], strict=True)
    return jnp.stack([_power(_blend(sum(grams[i] for i in group)), spectrum) for group, spectrum in pairs])  # pyright: ignore[reportArgumentType]


def _follow(
    wave: Wave, axes: tuple, data: Sampled, track: Track, t: AnyArray, clock: Array, block: int
) -> tuple[tuple[Array, Array], Array, Array]:
    """A detector's demodulated strain at the samples, its beam patterns at the nodes, and their products."""

    def place(late: Array) -> Place:
        return jax.tree.map(lambda x, speed, bend: x + late * (speed + late * bend / 2), *track.places)

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        late = state[0]
        lag, rate = jax.jvp(lambda late: wave.lag(t + late, place(late)), (late,), (jnp.ones_like(t),))
        return late - ((t - clock) + late + lag) / (1 + rate), 1 / (1 + rate)

    # Each node of the source's clock arrives `late` after its fixed time. Alone, Earth's motion is so smooth
    # that one step finds that.
    start = (jnp.zeros_like(t), jnp.ones_like(t))
    late, pace = newton(0, start) if wave.binary is None else lax.fori_loop(0, 4, newton, start)
    late, pace = once((late, pace))
    spin = wave.detuned(wave.f0 - data.carrier).taylor

    def emitted(u: Array) -> Array:
        return horner(spin, u) + wave.added_cycles(u)

    cycles, frequency = jax.jvp(emitted, (clock,), (jnp.ones_like(t),))
    cycles += data.carrier * (clock - t - late)
    slopes = (clock[1] - clock[0]) * (frequency + data.carrier * (1 - pace))

    fraction = np.arange(block, dtype=np.float32)[None] / block
    real, imaginary = _blocks(track.strain, (late[:-1] + late[1:]) / (2 * data.gap), block)
    cos, sin = once(cos_sin(once(fractional(hermite(*once((cycles, slopes)), fraction))), _SINE_TERMS))  # pyright: ignore[reportCallIssue]

    arms = jax.tree.map(lambda arm, turn: arm + late * turn, *track.arms)
    a, b = patterns = jnp.stack(once(contract(axes, arms))) * wave.scale(clock[None])
    strain = once((real * cos + imaginary * sin, imaginary * cos - real * sin))
    return strain, patterns * pace[None], jnp.stack([a * a, b * b, a * b]) @ track.weights


def _blocks(strain: tuple[Array, Array], late: Float[Array, " blocks"], block: int) -> list[Array]:
    """Each block of samples, taken later by this part of a block. A single copy is taken as it is."""
    shifts, samples = strain[0].shape
    if shifts == 1:
        return [part[0, block : (1 + len(late)) * block].reshape(-1, block) for part in strain]
    first = jnp.round((1 + jnp.arange(len(late)) + late) * (block * shifts)).astype(np.int32)
    starts = first % shifts * samples + jnp.clip(first // shifts, 0, samples - block)
    gather = lax.GatherDimensionNumbers((1,), (), (0,))
    return [lax.gather(part.ravel(), starts[:, None], gather, (block,), mode="clip") for part in strain]


def _blend(gram: Float[Array, " 3"]) -> Float[Array, "2 2"]:
    """The two blends of (F+, Fx) whose powers add up to 2F."""
    return jnp.stack(Projections(*jnp.eye(2, dtype=complex), *gram).normalised).real


def _weighted(
    strain: tuple[Array, Array], patterns: Float[Array, "2 nodes"], block: int
) -> tuple[Array, Array]:
    fraction, patterns = np.arange(block, dtype=np.float32) / block, once(patterns.astype(np.float32))
    between = patterns[:, :-1, None] + jnp.diff(patterns)[..., None] * fraction[None, None]
    return between * strain[0][None], between * strain[1][None]


def _folded(samples: Array, length: int, zero: Array) -> Array:
    """The samples wrapped round, or padded, to the length of the transform.

    XLA pads complex numbers slowly, so they are written over zeros, at an index that it cannot tell is zero.
    """
    turns = math.ceil(samples.shape[1] / length)
    blank = jnp.zeros((2, turns * length), samples.dtype)
    padded = lax.dynamic_update_slice_in_dim(blank, samples, zero, axis=1, allow_negative_indices=False)
    return padded if turns == 1 else padded.reshape(2, turns, length).sum(axis=1)


def _power(blend: Array, spectra: Array) -> Array:
    blend = blend.astype(np.float32)
    return sum(  # pyright: ignore[reportReturnType]
        (row[0] * part[0] + row[1] * part[1]) ** 2 for row in blend for part in (spectra.real, spectra.imag)
    )
