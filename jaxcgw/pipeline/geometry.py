"""Coordinates about a template in which a unit step costs a radian of r.m.s. phase."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.pieces import GAUSS_NODE, Pieces
from jaxcgw.data.streams import Stream, Streams
from jaxcgw.geometry.covariance import Moments
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.metric import metric
from jaxcgw.geometry.region import Region
from jaxcgw.geometry.sky import sky_of
from jaxcgw.geometry.space import value_of, with_values
from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import angles, direction
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray

BEAM_METRIC = 0.5
"""About the most of 2F that a template's beam pattern loses, per square radian of error in its direction."""

_FIRST = ("f0", "f1", "theta", "phi")


class Geometry(NamedTuple):
    """The metric, with the spin parameters (f0 and, if it is searched, fdot) separated from the direction.

    A step `dn` in direction with a step `slope @ dn + scale @ u` in the spin parameters has a phase
    variance of `f0^2 dn . sky . dn + u . u`. `scale` is upper triangular.
    """

    sky: Float[AnyArray, "3 3"]
    slope: Float[AnyArray, "spins 3"]
    """Per hertz of f0."""
    scale: Float[AnyArray, "spins spins"]

    @property
    def dimensions(self) -> int:
        """The length of a step."""
        return 2 + len(self.scale)

    def about(self, seed: Source) -> Callable[[Array], Source]:
        """The template at each step from `seed`."""
        return partial(_moved, seed, self, _sky_steps(seed, self))


class StraightChart(Pytree):
    """Straight steps in any parameters: `steps @ x` has a phase variance of `x . x`."""

    steps: Float[AnyArray, "names names"]
    names: tuple[str, ...] = static()

    @classmethod
    def of(
        cls,
        seed: Source,
        network: Sequence[Observation],
        bounds: Mapping[str, tuple[float, float]],
        sky: bool,
        coherence_time: float | None,
    ) -> Self:
        """The axes at `seed`, for the parameters with these ranges, and for the sky if that varies."""
        widths = {name: high - low for name, (low, high) in bounds.items()}
        names = tuple(sorted([*widths, *("theta", "phi") * sky], key=lambda name: name not in _FIRST))
        g = np.asarray(metric(seed, network, names, coherence_time=coherence_time))
        # Where the metric is flat, a step is held to the width of its range, or to a radian of sky.
        g = g + np.diag([widths.get(name, 1.0) ** -2 for name in names]) + 1e-12 * np.diag(np.diag(g))
        size = np.sqrt(np.diag(g))
        return cls(np.linalg.inv(np.linalg.cholesky(g / np.outer(size, size))).T / size[:, None], names)

    @property
    def dimensions(self) -> int:
        """The length of a step."""
        return len(self.names)

    def lengths(self, bounds: Mapping[str, tuple[float, float]], names: Sequence[str]) -> list[float]:
        """The lengths of some ranges, less what the parameters before each can stand in for."""
        scales = dict(zip(self.names, np.diag(self.steps), strict=True))
        return [math.sqrt(max((np.ptp(bounds[name]) / scales[name]) ** 2 - 1, 0)) for name in names]

    def about(self, seed: Source) -> Callable[[Array], Source]:
        """The template at each step from `seed`."""

        def moved(step: Array) -> Source:
            changes = zip(self.names, self.steps @ step, strict=True)
            values = {name: value_of(seed, name) + change for name, change in changes}
            if seed.binary is not None:
                values |= {name: jnp.abs(values[name]) for name in ("asini", "ecc") if name in values}
            return with_values(seed, values)

        return moved


SeedChart = Geometry | StraightChart


def phase_covariance(pieces: Pieces, ref_time: float) -> np.ndarray:
    """The 5x5 metric of (f0, fdot, f0 n), averaged over the coherent segments.

    It is `metric`'s covariance, taken at the pieces' own nodes so that each SFT has its own noise weight.
    """
    rows, middle = jax.device_get(pieces.rows), float(pieces.obs.duration) / 2
    t = np.concatenate([rows.middle + s * GAUSS_NODE * rows.length for s in (-1, 1)], 1)
    position = np.concatenate([np.asarray(place.position) for place in rows.places], axis=2)
    features = TAU * np.array([t - middle, (t - middle) ** 2 / 2, *position])
    features[1] += (float(pieces.obs.epoch) + middle - ref_time) * features[0]
    weights = np.tile(rows.weight, 2)
    segments = zip(np.moveaxis(features - features[..., :1], 1, 0), weights, strict=True)
    return np.sum([Moments.of(*segment).scatter for segment in segments], axis=0) / weights.sum()


def separate(covariance: np.ndarray, spins: int) -> Geometry:
    """The `Geometry` of a search over the first `spins` spin parameters."""
    scale = np.linalg.inv(np.linalg.cholesky(covariance[:spins, :spins])).T
    coupling = scale.T @ covariance[:spins, 2:]
    return Geometry(covariance[2:, 2:] - coupling.T @ coupling, -scale @ coupling, scale)


def sky_ellipsoid(
    data: Streams, covariance: np.ndarray, segments: int, f0: float, region: Region
) -> Ellipsoid:
    """The sky as the search sees it, once it has maximised over frequency."""
    if segments > 1:
        return Ellipsoid.of(f0**2 * separate(covariance, 1).sky, region)  # pyright: ignore[reportArgumentType]
    return sky_of(observed(data), f0, "frequency", region)


def with_beam(sky: Ellipsoid) -> Ellipsoid:
    """A sky that also tells apart directions, such as mirror images, with like phases but unlike beams."""
    return replace(sky, axes=np.sqrt(sky.axes**2 + BEAM_METRIC))


def observed(data: Streams) -> tuple[Observation, ...]:
    """The network that took the data, with their gaps and each detector's mean noise."""
    return tuple(_observed(data, stream) for stream in data.streams if stream.weights.any())


def _observed(data: Streams, stream: Stream) -> Observation:
    middles, weights = stream.middles[stream.weights > 0], stream.weights[stream.weights > 0]
    segments = data.obs.epoch + middles[:, None] + stream.duration / 2 * np.array([-1, 1])
    noise_asd = np.sqrt(stream.duration / np.mean(weights))
    return data.observation(stream).replace(segments=segments, noise_asd=noise_asd)


def _sky_steps(seed: Source, geometry: Geometry) -> Array:
    """Two steps across the sky, as columns, that are orthogonal and of unit length in the metric."""
    n = jnp.array(direction(seed.theta, seed.phi))
    tangents = jnp.array(
        [direction(seed.theta + jnp.pi / 2, seed.phi), direction(jnp.pi / 2, seed.phi + jnp.pi / 2)]
    )
    sky = seed.f0**2 * geometry.sky
    # Where the metric is flat along the sky, a step is limited by the sky's curving away from it.
    floor = BEAM_METRIC + jnp.sqrt(jnp.abs(n @ sky @ n)) / 2
    (a, b), (_, c) = tangents @ sky @ tangents.T + floor * jnp.eye(2)
    second = (tangents[1] - b / a * tangents[0]) / jnp.sqrt(c - b * b / a)
    return jnp.stack([tangents[0] / jnp.sqrt(a), second], axis=1)


def _moved(seed: Source, geometry: Geometry, sky_steps: Array, step: Array) -> Source:
    """The template a `step` from the seed. The spin follows the direction, which keeps the peak round."""
    n = jnp.array(direction(seed.theta, seed.phi))
    to = n + sky_steps @ step[:2]
    to /= jnp.linalg.norm(to)
    spin = seed.f0 * geometry.slope @ (to - n) + geometry.scale @ step[2:]
    theta, phi = angles((to[0], to[1], to[2]))
    spindown = (seed.spindown[0] + spin[1], *seed.spindown[1:]) if len(spin) > 1 else seed.spindown
    return seed.replace(f0=seed.f0 + spin[0], theta=theta, phi=phi, spindown=spindown)
