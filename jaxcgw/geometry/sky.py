"""From an observation to its sky ellipsoid, on which a distance d proves a fitting factor of 1 - d^2 / 2."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcgw.geometry.covariance import covariance
from jaxcgw.geometry.ellipsoid import Ellipsoid, contracted
from jaxcgw.geometry.metric import sky_metric
from jaxcgw.geometry.region import Region, patch_of
from jaxcgw.geometry.shapiro import Sun
from jaxcgw.model.earth import TabulatedEarth
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.support.checks import concrete_tree, fraction, number, one_of

SkyMaximize = Literal["none", "phase", "frequency", "fstat"]
"""What the search that a sky bank serves maximises over."""
SKY_MAXIMIZE = ("none", "phase", "frequency", "fstat")

_ROUNDING = 1e-9
"""The share of the radius that is held back, so that no rounding can leave a bank below its `min_ff`."""


def sky_of(obs: Network, f0: float, maximize: SkyMaximize, region: Region) -> Ellipsoid:
    """The ellipsoid whose distances bound the r.m.s. phase error, in radians, of the whole phase model.

    For "fstat" it is that of "frequency": the antenna pattern is no part of it.
    """
    one_of("maximize", maximize, SKY_MAXIMIZE)
    maximize = "frequency" if maximize == "fstat" else maximize
    network, f0 = detectors(obs), number("f0", f0)
    patch_of(region)
    if concrete_tree(network) is None:
        raise ValueError("banks are built on the host: call this outside jit, vmap and grad")
    if len({type(part.earth) for part in network}) > 1:
        raise ValueError("a bank's detectors must all use the ephemeris, or all use circular motion")
    metric = np.asarray(sky_metric(network, f0, maximize=maximize))

    spans = [np.asarray(part.span) + (part.epoch - network[0].epoch) for part in network]
    first, last = min(0.0, np.min(spans)) if maximize == "none" else np.min(spans), np.max(spans)
    velocity, spread, from_sun = jax.device_get(_motion(network))

    sun = None
    if isinstance(network[0].earth, TabulatedEarth):
        middle = np.mean(spans[0])
        longitude, duration = math.atan2(-from_sun[1], -from_sun[0]), 2 * max(middle - first, last - middle)
        sun = Sun.during(f0, longitude, float(duration), None if maximize == "none" else float(spread))
    if maximize != "frequency":
        return Ellipsoid.of(metric, region, sun=sun)

    # The template's best frequency is f0 (1 + n.v) / (1 + m.v), and that scales its own Doppler phase. What
    # is left is (1 + n.v) times a phase linear in n / (1 + n.v): a linear image of the aberrated direction.
    undo = np.linalg.inv(contracted(np.eye(3), velocity) - np.outer(velocity, velocity))
    return Ellipsoid.of((1 + np.linalg.norm(velocity)) ** 2 * undo @ metric @ undo, region, velocity, sun)


@jax.jit
def _motion(network: tuple[Observation, ...]) -> tuple[Array, Array, Array | None]:
    """The best-fitting steady velocity, the spread of the times, and Earth from the Sun half way through."""
    lead = network[0]
    c = covariance(lambda nodes: jnp.stack([*nodes.place.position, nodes.t]), network)
    from_sun = lead.earth.state(jnp.mean(jnp.array(lead.span))).from_sun
    return c[:3, 3] / c[3, 3], jnp.sqrt(c[3, 3]), from_sun and jnp.stack(from_sun)


def radius_for(min_ff: float, maximize: str = "phase") -> float:
    """The covering radius that proves a fitting factor. For "fstat", the root of the share of 2F lost."""
    min_ff = float(fraction("min_ff", number("min_ff", min_ff)))
    return math.sqrt(1 - min_ff**2 if maximize == "fstat" else 2 * (1 - min_ff)) * (1 - _ROUNDING)


def ff_within(radius: float, maximize: str) -> float:
    """The fitting factor that a covering radius proves. For a phase error that is by cos x >= 1 - x^2 / 2."""
    if maximize == "fstat":
        return math.sqrt(max(1 - radius**2, 0))
    return max(1 - radius**2 / 2, -1.0 if maximize == "none" else 0.0)
