"""FFTs too long for a CPU's cache, as two rounds of short ones, which XLA does side by side."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from jaxcgw.numerics.elementary import phasor
from jaxcgw.support.backend import on_cpu

_MOST_BYTES = 2**20
"""Of a transform that is taken whole."""


class LongFFT(NamedTuple):
    """A transform that interleaves its samples in rows. A short one has a single row."""

    twiddles: Complex[Array, "columns rows"]
    """One column for each row of samples."""

    @classmethod
    def of(cls, length: int, dtype: type = np.float64) -> Self:
        """The transform of `length` points, whose real and imaginary parts have this type."""
        most = math.isqrt(length) if 2 * length * np.dtype(dtype).itemsize > _MOST_BYTES and on_cpu() else 1
        rows = next(count for count in range(most, 0, -1) if length % count == 0)
        k, j = jnp.arange(length // rows, dtype=dtype), jnp.arange(rows, dtype=dtype)
        return cls(phasor(-k[:, None] * j[None] / length))

    def __call__(self, samples: Complex[Array, "series samples"], zero: Array | int = 0) -> Array:
        """The transforms of some series. Samples past the length wrap around.

        XLA pads complex numbers slowly. So they are written over zeros, which is quick at an index that it
        cannot tell is `zero`.
        """
        (columns, rows), length, count = self.twiddles.shape, self.twiddles.size, len(samples)
        turns = math.ceil(samples.shape[1] / length)
        blank = jnp.zeros((count, turns * length), samples.dtype)
        folded = lax.dynamic_update_slice_in_dim(blank, samples, zero, axis=1, allow_negative_indices=False)
        folded = folded if turns == 1 else folded.reshape(count, turns, length).sum(axis=1)
        if rows == 1:
            return jnp.fft.fft(folded)
        first = jnp.fft.fft(folded.reshape(count, columns, rows).mT).mT
        return jnp.fft.fft(first * self.twiddles[None]).mT.reshape(count, length)
