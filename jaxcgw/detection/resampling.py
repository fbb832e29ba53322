"""Resampling data to a source's own time, in which matching it at many frequencies is a Fourier transform.

The model is evaluated at nodes of the source's clock, a block of samples apart, and interpolated between
them. The type of the strain that is read sets the precision: `fstat_band` reads a spline in float64, and a
search reads tables in float32.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jaxcgw.data.narrowband import Series
from jaxcgw.data.sampling import Track
from jaxcgw.detection.likelihood import Projections
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.model.antenna import contract
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.sky import Vector
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import cos_sin, fractional, horner
from jaxcgw.numerics.spline import spline_value
from jaxcgw.support.backend import once
from jaxcgw.support.types import AnyArray, Real, Scalar

MAX_LENGTH = 2**26
"""The longest transform. It takes some 6 GB."""

_SINE_TERMS = {4: 5, 8: 8}
"""By the bytes of a sample. They are good to 1e-4 and to 2e-10."""
_ORBIT_STEPS = 4

_Nodes = Float[Array, " nodes"]
_Strain = tuple[Float[Array, "blocks block"], Float[Array, "blocks block"]]


class Layout(NamedTuple):
    """The sizes of a resampling."""

    blocks: int
    block: int
    """Samples between two evaluations of the model."""
    fft_length: int | None
    """None selects the chirp transform, which takes any frequency step but costs more."""

    def length(self, grid: FrequencyGrid) -> int:
        """The most points in any array of a segment."""
        count = self.blocks * self.block
        return max(count, self.fft_length or count + grid.size)


def check_length(longest: int) -> None:
    """Refuse a transform of too many points."""
    if longest > MAX_LENGTH:
        raise ValueError(
            f"this band takes a transform of {longest:.3g} points, over the limit of {MAX_LENGTH:.3g}; "
            "split the grid, and read only the band of data that each part needs"
        )


class Reader(NamedTuple):
    """One detector near some times, as functions of how much later than those a wave arrives.

    Attributes:
        steps: Those of Newton's method that find an isolated source's arrivals from the times `t`.
        strain: Its real and imaginary parts at every sample. It also takes the rate of `t` on the clock.
    """

    t: _Nodes
    steps: int
    place: Callable[[_Nodes], Place]
    arms: Callable[[_Nodes], tuple[Vector, Vector]]
    strain: Callable[[_Nodes, _Nodes], _Strain]

    @classmethod
    def exact(cls, series: Series, obs: Observation, clock: _Nodes, block: int) -> Self:
        """From the ephemeris and the spline, for any clock. It is smooth in the template."""
        here, density = obs.replace(site=series.site, arms=series.arms), series.density

        def strain(late: _Nodes, pace: _Nodes) -> _Strain:
            ends, slopes = (clock + late - series.begin) * density, (clock[1] - clock[0]) * pace * density
            position = _hermite(ends, slopes, np.arange(block)[None] / block)
            parts = spline_value(series.knots, once(jnp.clip(position, 0, len(series.knots) - 4)))
            return once(parts)

        def arms(late: _Nodes) -> tuple[Vector, Vector]:
            return here.arm_directions(here.earth.state(clock + late))

        return cls(clock, 2, lambda late: here.locate(clock + late), arms, strain)

    @classmethod
    def tabulated(cls, track: Track, t: _Nodes, gap: Scalar, block: int) -> Self:
        """From tables at the times `t`, for a clock that keeps pace with them. A block moves as one."""

        def place(late: _Nodes) -> Place:
            return jax.tree.map(lambda x, speed, bend: x + late * (speed + late * bend / 2), *track.places)

        def arms(late: _Nodes) -> tuple[Vector, Vector]:
            return jax.tree.map(lambda arm, turn: arm + late * turn, *track.arms)

        return cls(
            t,
            1,
            place,
            arms,
            lambda late, _: _blocks(track.strain, (late[:-1] + late[1:]) / (2 * gap), block),
        )


class Resampled(NamedTuple):
    """One detector's demodulated strain, and at each node its (F+, Fx), its `t` and the rate of that."""

    strain: _Strain
    patterns: Float[Array, "2 nodes"]
    t: _Nodes
    pace: _Nodes


def resample(
    wave: Wave,
    axes: tuple[Vector, Vector],
    reader: Reader,
    clock: _Nodes,
    carrier: Scalar,
    emitted: tuple[Real, Real] = (0.0, 0.0),
) -> Resampled:
    """The strain on a source's clock, less the `carrier` and any `emitted` cycles and frequency there."""
    t = reader.t

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        late = state[0]
        lag, rate = jax.jvp(lambda late: wave.lag(t + late, reader.place(late)), (late,), (jnp.ones_like(t),))
        return late - ((t - clock) + late + lag) / (1 + rate), 1 / (1 + rate)

    start, steps = (
        (jnp.zeros_like(t), jnp.ones_like(t)),
        reader.steps if wave.binary is None else _ORBIT_STEPS,
    )
    late, pace = once(newton(0, start) if steps == 1 else lax.fori_loop(0, steps, newton, start))
    cycles = emitted[0] + carrier * (clock - t - late)
    slopes = (clock[1] - clock[0]) * (emitted[1] + carrier * (1 - pace))

    real, imaginary = reader.strain(late, pace)
    phase = _hermite(*once((cycles, slopes)), fraction=_fractions(real)[None])
    cos, sin = once(cos_sin(once(fractional(phase)), _SINE_TERMS[real.dtype.itemsize]))
    strain = once((real * cos + imaginary * sin, imaginary * cos - real * sin))
    return Resampled(strain, jnp.stack(once(contract(axes, reader.arms(late)))), t + late, pace)


def gram_of(patterns: Float[Array, "2 times"], weights: Float[AnyArray, " times"]) -> Float[Array, " 3"]:
    """The weighted sums (aa, bb, ab) of the products of (F+, Fx)."""
    a, b = patterns
    return jnp.stack([a * a, b * b, a * b]) @ weights


def blend_of(gram: Float[Array, " 3"]) -> Float[Array, "2 2"]:
    """The two blends of (F+, Fx) whose powers add up to 2F, given their `gram_of`."""
    return jnp.stack(Projections(*jnp.eye(2, dtype=complex), *gram).normalised).real


def blended(detectors: Sequence[Resampled], blend: Float[AnyArray, "2 2"]) -> Complex[Array, "2 samples"]:
    """The sum of some detectors' strain, times each of two blends of their beam patterns."""

    def weighted(own: Resampled) -> tuple[Array, Array]:
        real, imaginary = own.strain
        patterns = once((blend @ (own.patterns * own.pace[None])).astype(real.dtype))
        between = patterns[:, :-1, None] + jnp.diff(patterns)[..., None] * _fractions(real)[None, None]
        return between * real[None], between * imaginary[None]

    return lax.complex(*reduce(partial(jax.tree.map, add), map(weighted, detectors))).reshape(2, -1)


def _fractions(samples: Float[Array, "blocks block"]) -> Float[np.ndarray, " block"]:
    return np.arange(samples.shape[1], dtype=samples.dtype) / samples.shape[1]


def _hermite(values: AnyArray, slopes: AnyArray, fraction: np.ndarray) -> Array:
    """The cubics with these values and slopes at their ends, one row each, in the precision of `fraction`.

    In float32 the values are cycles, whose whole number is dropped.
    """
    rise, left, right = jnp.diff(values), slopes[:-1], slopes[1:]
    start = fractional(values[:-1]) if fraction.dtype == np.float32 else values[:-1]
    terms = [start, left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    return horner([once(term.astype(fraction.dtype))[:, None] for term in terms], fraction)  # pyright: ignore[reportReturnType]


def _blocks(strain: tuple[Array, Array], late: Float[Array, " blocks"], block: int) -> _Strain:
    """Each block of samples, taken later by this part of a block. A single copy is taken as it is."""
    shifts, samples = strain[0].shape
    if shifts == 1:
        return jax.tree.map(lambda part: part[0, block : (1 + len(late)) * block].reshape(-1, block), strain)
    first = jnp.round((1 + jnp.arange(len(late)) + late) * (block * shifts)).astype(np.int32)
    starts = first % shifts * samples + jnp.clip(first // shifts, 0, samples - block)
    gather = lax.GatherDimensionNumbers((1,), (), (0,))
    return jax.tree.map(
        lambda x: lax.gather(x.ravel(), starts[:, None], gather, (block,), mode="clip"), strain
    )
