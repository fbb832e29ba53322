"""How loud isotropic signals are in some data."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.prepared import Data, Prepared, as_prepared
from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.geometry.antenna import dyad, plus_and_cross, transverse
from jaxcgw.model.antenna import beam
from jaxcgw.model.observation import Network, Observation, detectors, noise_weights
from jaxcgw.model.sky import direction
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.loops import reversible
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.support.types import AnyArray, Scalar

_DIRECTIONS, _INCLINATIONS, _POLARISATIONS = 610, 16, 12
"""Nodes of the average over signals. The first is a Fibonacci number, which suits a golden-ratio spiral."""
_SPIN_HARMONICS = 4.5
"""The square of a beam pattern has four harmonics of Earth's spin. The rest is a margin."""
_BLOCK = 64


def network_or_data(obs: Network | Data) -> tuple[Observation, ...] | Prepared:
    """Observations as a tuple, or data prepared."""
    first = obs[0] if isinstance(obs, tuple | list) and obs else obs
    given: Any = obs
    return as_prepared(given) if isinstance(first, Prepared | SFTs | Heterodyned) else detectors(given)


def spiral() -> Float[np.ndarray, "directions 2"]:
    """Points that fill the unit square evenly."""
    place = np.arange(_DIRECTIONS) + 0.5
    return np.column_stack([place / _DIRECTIONS, place * (math.sqrt(5) - 1) / 2 % 1])


class Exposure(NamedTuple):
    """What some data give signals from some directions.

    Attributes:
        products: The noise-weighted means of F+^2, Fx^2 and F+ Fx, for some pair of transverse axes.
        unit: The strain that would have an SNR of 1, were the antenna pattern always 1.
        seconds: Those of all the detectors' data.
    """

    products: Float[AnyArray, "3 directions"]
    unit: Scalar
    seconds: Scalar

    @classmethod
    def of(cls, data: tuple[Observation, ...] | Prepared, sky: Source | None = None) -> Self:
        """For the directions of a batch, or those of the whole sky."""
        heights, turns = spiral().T
        sky = sky or Source(1.0, np.arccos(1 - 2 * heights), TAU * turns)
        sky = Source(1.0, jnp.reshape(sky.theta, -1), jnp.reshape(sky.phi, -1))
        if isinstance(data, Prepared):
            return cls(*_of_data(data, sky))
        # Weights that sum to 1 keep squared strain out of the sums.
        weights = noise_weights(data)
        each = (_beam_products(obs.replace(noise_asd=1.0), sky) for obs in data)
        products = jnp.tensordot(jnp.array(weights), jnp.array(list(each)), 1)
        return cls(products, data[0].noise_asd * jnp.sqrt(weights[0]), sum(obs.live_time for obs in data))

    @property
    def noise_asd(self) -> Scalar:
        """That of steady noise which would give the same SNR: the root of the harmonic mean of its power."""
        return self.unit * self.seconds**0.5

    def snrs(self) -> tuple[Float[Array, "directions cosi psi"], Float[np.ndarray, "1 cosi 1"]]:
        """The SNRs of isotropic signals whose `h0` is `unit`, and the share of the signals that each is."""
        aa, bb, ab = self.products[..., None, None]
        cosi, shares = np.polynomial.legendre.leggauss(_INCLINATIONS)
        cosi, shares = (cosi[None, :, None] + 1) / 2, shares[None, :, None] / 2
        turn = TAU * (np.arange(_POLARISATIONS)[None, None] + 0.5) / _POLARISATIONS  # 4 psi
        plus = (aa + bb) / 2 + (aa - bb) / 2 * np.cos(turn) + ab * np.sin(turn)
        squares = plus * (1 + cosi**2) ** 2 / 4 + (aa + bb - plus) * cosi**2
        return jnp.sqrt(squares), shares / (len(aa) * _POLARISATIONS)


@jax.jit
def _of_data(data: Prepared, sky: Source) -> tuple[Array, AnyArray, Array]:
    rows, network = data._pieces.rows, data._network
    tensors, total = (
        (dyad(rows.arms[0], rows.arms[0]) - dyad(rows.arms[1], rows.arms[1])) / 2,
        rows.weight.sum(),
    )
    gram = (tensors * rows.weight[None]) @ tensors.T / total
    plus, cross = plus_and_cross(*transverse(jnp.stack(direction(sky.theta, sky.phi))))
    products = [jnp.sum(a * (gram @ b), axis=0) for a, b in ((plus, plus), (cross, cross), (plus, cross))]
    seconds = sum(stream.duration * jnp.count_nonzero(stream.weights) for stream in network.streams)
    return jnp.stack(products), 1 / (network.response * jnp.sqrt(2 * total)), jnp.asarray(seconds)


@jax.jit
def _beam_products(obs: Observation, sky: Source) -> Float[Array, "3 directions"]:
    """The integrals over the data of F+^2, Fx^2 and F+ Fx at psi = 0."""

    def kernel(params: tuple[Observation, Source], _: None) -> Array:
        obs, sky = params

        def partial_sum(t: Array, weights: Array) -> Array:
            state = obs.earth.state(t)
            a, b = jax.vmap(lambda source: beam(source, obs, state))(sky)
            return jnp.stack([a * a, b * b, a * b]) @ weights

        return Quadrature.over(obs.intervals, _SPIN_HARMONICS * obs.earth.f_rot).sum(partial_sum, _BLOCK)

    return reversible(kernel)((obs, sky), None)
