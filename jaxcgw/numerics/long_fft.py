"""FFTs too long for a CPU's cache, as two rounds of short ones, which XLA does side by side."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jaxcgw.numerics.elementary import phasor
from jaxcgw.support.backend import on_cpu

_LONGEST = 2**16


class LongFFT(NamedTuple):
    """A transform of samples that are interleaved in rows. A short one has a single row."""

    twiddles: Complex[Array, "columns rows"]
    """One column for each row of samples."""

    @classmethod
    def of(cls, length: int) -> Self:
        """The transform of `length` points."""
        most = math.isqrt(length) if length > _LONGEST and on_cpu() else 1
        rows = next(count for count in range(most, 0, -1) if length % count == 0)
        k, j = jnp.arange(length // rows, dtype=float), jnp.arange(rows, dtype=float)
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
