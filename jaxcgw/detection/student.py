"""Projections of heterodyned data, chunk by chunk, for Student's t likelihood."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxcgw.data.chunks import FEWEST_SAMPLES, stationary_chunks
from jaxcgw.data.pieces import Piece
from jaxcgw.data.prepared import Prepared
from jaxcgw.data.streams import Stream
from jaxcgw.detection.demodulation import projected, wave_in
from jaxcgw.detection.likelihood import Projections
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.constants import SIDEREAL_DAY
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.numerics.spline import turned_back
from jaxcgw.support.checks import array_module, eagerly
from jaxcgw.support.types import AnyArray

_FEWEST_CHUNKS = 8
"""Chunks are padded to a power of two, and at least this many, so that data sets share compiled code."""
_AVERAGING_PHASE = 0.05
"""Radians that a signal may turn through either side of a run's middle. That loses 0.04% of its amplitude."""


class SampleRows(NamedTuple):
    """A network's heterodyned samples.

    Attributes:
        values: Each sample over the root mean square of its chunk, with its source's phase put back.
        response: What multiplies a signal's `F+ h_plus - i Fx h_cross` in each value.
        counts: The number of samples in each chunk; 1 for padding.
    """

    obs: Observation
    first: Observation
    rows: Piece
    values: Complex[AnyArray, " samples"]
    response: Float[AnyArray, " samples"]
    chunk: Int[AnyArray, " samples"]
    counts: Float[AnyArray, " chunks"]


def rows_of_streams(data: Prepared) -> list[np.ndarray]:
    """For each stream, the index among `data._pieces.rows` of the middle piece of each of its rows."""
    indices, used = [], 0
    for stream, split in zip(data._network.streams, data._pieces.splits, strict=True):
        indices.append(used + split * np.arange(len(stream.middles)) + split // 2)
        used += split * len(stream.middles)
    return indices


def chunked_samples(data: Prepared) -> SampleRows:
    """The heterodyned part of the data, in chunks of stationary noise."""
    xp = array_module(data)
    network, columns, used = data._network, [], 0
    for stream, index in zip(network.streams, rows_of_streams(data), strict=True):
        if stream.heterodyned:
            values, chunk = eagerly(_in_chunks, stream)
            columns.append((index, values, used + chunk))
            used += chunk[-1] + 1
    index, values, chunk = (xp.concatenate(column) for column in zip(*columns, strict=True))
    size = len(chunk) // FEWEST_SAMPLES if xp is jnp else max(1 << int(used - 1).bit_length(), _FEWEST_CHUNKS)

    def totals(terms: AnyArray) -> AnyArray:
        return np.bincount(chunk, terms, size) if xp is np else jax.ops.segment_sum(terms, chunk, size)

    counts, power = xp.maximum(totals(1.0 * (values != 0)), 1), totals(values.real**2 + values.imag**2)
    scale = xp.sqrt(counts / xp.where(power == 0, 1.0, power))[chunk] * (values != 0)
    rows = jax.tree.map(lambda leaf: xp.asarray(leaf)[index], data._pieces.rows)
    response = scale * xp.asarray(network.response)
    return SampleRows(network.obs, network.first, rows, values * scale, response, chunk, counts)


@jax.jit
def _in_chunks(stream: Stream) -> tuple[AnyArray, Array]:
    """A stream's values with their noise weights taken out, and the chunk of each."""
    weighed = stream.weights > 0
    values = weighed * stream.values[:, 0] / jnp.sqrt(jnp.where(weighed, stream.weights, 1.0))
    # The running median needs a signal to stand still, as it does in the samples that were given.
    assert stream.carrier is not None
    return values, stationary_chunks(values * stream.carrier.conj(), stream.count)


def project_samples(template: Source, samples: SampleRows) -> Projections:
    """Each chunk's projections for unit strain, at `psi = phi0 = 0`. NaN outside the samples' band."""
    template, rows = template.replace(psi=0.0, phi0=0.0), samples.rows
    cycles, frequency, modulated = wave_in(Wave.of(template, samples.obs, samples.first), rows, 1)
    real = nan_unless((frequency >= rows.low) & (frequency <= rows.high), jnp.real(samples.values))
    z = turned_back(real, jnp.imag(samples.values), cycles)
    terms = projected(z, samples.response, polarisation_axes(template, samples.obs), rows, modulated)[0]
    add = partial(jax.ops.segment_sum, segment_ids=samples.chunk, num_segments=len(samples.counts))
    return jax.tree.map(add, terms)


@jax.jit
def _cycles(template: Source, samples: SampleRows) -> Array:
    return wave_in(Wave.of(template, samples.obs, samples.first), samples.rows)[0]


def averaged_down(samples: SampleRows, centre: Source, detuning: float) -> SampleRows:
    """Fewer samples, for templates with no modulations that are received within `detuning` Hz of `centre`.

    Runs of samples are heterodyned with `centre` and added up. Each sum stands at its run's middle sample.
    """
    samples = jax.tree.map(np.asarray, samples)
    kept = np.flatnonzero(samples.response)
    times, chunk = samples.rows.middle[kept], samples.chunk[kept]
    spacing = 1 / (samples.rows.high - samples.rows.low)[kept]
    # The beam pattern turns at up to twice Earth's rate.
    reach = _AVERAGING_PHASE / (TAU * max(detuning, 2 / SIDEREAL_DAY))
    length = 2 * np.floor(reach / spacing).astype(int) + 1
    index = np.arange(len(kept))
    begins = np.append(True, (np.diff(chunk) != 0) | (np.diff(times) > 1.5 * spacing[1:]))
    begins = (index - np.maximum.accumulate(index * begins)) % length == 0
    # A run of even length has no middle sample, so its last is left on its own.
    odd_place = (index - np.maximum.accumulate(index * begins)) % 2 == 1
    firsts = np.flatnonzero(begins | (odd_place & np.append(begins[1:], True)))
    sizes = np.diff(firsts, append=len(kept))
    middles = kept[firsts + sizes // 2]

    carrier = np.exp(2j * np.pi * (eagerly(_cycles, centre, samples) % 1))
    values = np.add.reduceat((samples.values / carrier)[kept], firsts) * carrier[middles] / np.sqrt(sizes)
    size = rounded_size(len(middles))
    rows = padded(middles, size, mode="edge")
    return samples._replace(
        rows=jax.tree.map(lambda leaf: leaf[rows], samples.rows),
        values=padded(values, size),
        response=padded(samples.response[middles] * np.sqrt(sizes), size),
        chunk=samples.chunk[rows],
    )
