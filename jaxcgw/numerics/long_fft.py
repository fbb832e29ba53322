"""FFTs too long for a CPU's cache, as two rounds of short ones, which XLA does side by side."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxcgw.numerics.elementary import phasor
from jaxcgw.support.backend import on_cpu

_MOST_BYTES = 2**20
"""Of a transform that is taken whole."""


class LongFFT(NamedTuple):
    """A transform of samples that are interleaved in rows. A short one has a single row."""

    twiddles: Complex[Array, "columns rows"]
    """One column for each row of samples."""

    @classmethod
    def of(cls, length: int, dtype: type = np.float64) -> Self:
        """The transform of `length` points, whose real and imaginary parts have this type."""
        most = math.isqrt(length) if 2 * length * np.dtype(dtype).itemsize > _MOST_BYTES and on_cpu() else 1
        rows = next(count for count in range(most, 0, -1) if length % count == 0)
        k, j = jnp.arange(length // rows, dtype=dtype), jnp.arange(rows, dtype=dtype)
        return cls(phasor(-k[:, None] * j[None] / length))

    def interleaved(self, samples: Array) -> Array:
        """A vector of any length, padded with zeros, with sample j in row `j % rows`."""
        rows = self.twiddles.shape[1]
        return jnp.pad(samples, (0, -len(samples) % rows)).reshape(-1, rows).T

    def __call__(self, samples: Array) -> Array:
        """The transform, itself interleaved in rows. Samples past its length wrap around."""
        length, rows = self.twiddles.shape
        folded = jnp.pad(samples, [(0, 0), (0, -samples.shape[1] % length)]).reshape(rows, -1, length).sum(1)
        first = jnp.fft.fft(folded).T
        return first if rows == 1 else jnp.fft.fft(first * self.twiddles)

    def in_order(self, samples: Array) -> Array:
        """The transforms along the last axis of some samples, which must have its length."""
        length, rows = self.twiddles.shape
        if rows == 1:
            return jnp.fft.fft(samples)
        first = jnp.fft.fft(samples.reshape(-1, length, rows).mT).mT
        return jnp.fft.fft(first * self.twiddles[None]).mT.reshape(samples.shape)
