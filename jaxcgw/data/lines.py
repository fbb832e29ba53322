"""Keeping a loud line from reaching frequencies far from its own.

A frequency between two bins is interpolated from all the others, with weights that fall only as one over
the distance. A line's bins would cancel in that sum, but not once each is divided by its own estimate of the
noise, or some of them are left unread. So each line is turned down to about the noise before a long sum, and
the rest of it is added back only nearby. Data with no loud bin are left exactly as they are.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxcgw.numerics.running import running_maximum
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.numerics.spline import OVERSAMPLING, sharpening
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Real

LOUD = 5.0
"""The modulus of a whitened bin. Gaussian noise passes it once in 7e10 bins."""
REACH = 32
"""Bins to either side of a frequency, beyond which nothing counts for more than `LOUD`."""

_NODES = 128
"""Of a Gauss rule for the transform of a piece's window. It resolves `REACH` cycles."""

_Bins = Complex[AnyArray, "rows bins"]


class Lines(NamedTuple):
    """Where one detector's SFTs have loud bins.

    Attributes:
        below: For each bin, and one past the last, how many lower bins are loud in any SFT.
        lowest: The first bin's frequency.
        duration: That of an SFT.
    """

    below: Int[AnyArray, " bins+1"]
    lowest: Real
    duration: float

    @classmethod
    def of(cls, values: _Bins, lowest: Real, duration: float) -> Self | None:
        """From whitened bins, or None if it is known that none is loud."""
        xp = array_module(values)
        loud = (_power(xp.asarray(values)) > LOUD**2).any(axis=0)
        return cls(xp.cumsum(xp.append(0, loud)), lowest, duration) if xp is not np or loud.any() else None

    def near(self, low: Real, high: Real) -> Bool[Array, " bands"]:
        """Whether each band of frequencies comes within `REACH` of a loud bin."""
        ends = (jnp.stack([low, high]) - self.lowest) * self.duration + np.array([[-REACH], [REACH + 1]])
        before, after = jnp.asarray(self.below)[jnp.clip(ends, 0, len(self.below) - 1).astype(int)]
        return after > before


def turned_down(values: _Bins, ceiling: Real = LOUD) -> _Bins:
    """The whitened bins with none over the ceiling, which may be one for each column.

    One factor serves for `REACH / 2` bins on each side of a line's peak, so the line keeps its shape. If
    nothing is known to need it, the result is `values` itself.
    """
    xp = array_module(values, ceiling)
    excess = _power(values) * xp.reshape(ceiling**-2.0, (1, -1)).astype(np.float32)
    if xp is np and not (excess > 1).any():
        return values
    return values / xp.sqrt(running_maximum(xp.maximum(excess, 1), REACH // 2))


def nearby_knots(values: _Bins, centres: np.ndarray, count: int) -> Complex[AnyArray, "rows pieces count"]:
    """Knots for the transform of each piece of an SFT, each from only the bins within `REACH` of it.

    `centres` are the pieces' middles, as fractions of an SFT. The phase of the first bin's frequency is left
    out, as is the square root of the number of pieces.
    """
    xp, split, bins = array_module(values), len(centres), np.arange(values.shape[1])
    length = fast_length(max(len(bins), count * split / OVERSAMPLING) + 2 * REACH)
    # The bins are spread out to `OVERSAMPLING` places each, which repeats their transform, and filtered.
    lags = np.arange(-OVERSAMPLING * REACH, OVERSAMPLING * REACH + 1)
    taps = np.zeros(OVERSAMPLING * length)
    taps[lags] = _knots_of_a_bin(lags / OVERSAMPLING, split)
    response, places = np.fft.fft(taps)[None], split * np.arange(-1, count - 1)

    def piece(centre: float) -> AnyArray:
        spectrum = xp.fft.fft(values * np.exp(2j * np.pi * centre * bins)[None], length)
        return xp.fft.ifft(xp.tile(spectrum, (1, OVERSAMPLING)) * response)[:, places].astype(np.complex64)

    return xp.stack([piece(centre) for centre in centres], axis=1)


def _knots_of_a_bin(distances: Float[np.ndarray, " knots"], split: int) -> Float[np.ndarray, " knots"]:
    """What one bin gives to the knots so many bins away: all of it up to `REACH / 2`, and then less."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    whole = np.cos(math.pi / split * np.outer(distances, nodes)) @ (weights * sharpening(nodes / 2)) / 2
    return whole / split * np.sin(math.pi * np.minimum(1 - np.abs(distances) / REACH, 0.5)) ** 2


def _power(values: _Bins) -> Float[AnyArray, "rows bins"]:
    xp = array_module(values)
    return xp.real(values) ** 2 + xp.imag(values) ** 2
