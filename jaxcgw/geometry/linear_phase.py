"""The part of the phase that is linear in known coordinates, whitened so that its metric is Euclidean.

Let `u` be the time since the middle of the data, and write the detector's position as `r0 + v u + w(u)`, with
`v` the steady velocity that fits best. A source in direction `n` then has the phase

    2 pi sum_k nu_k (u + eta)^(k + 1) / (k + 1)!,    eta = (n . w + epsilon) / (1 + n . v).

`nu_k` is the frequency's k-th derivative in the middle of the data, times `(1 + n . v)^(k + 1)`, and
`epsilon` holds the Einstein and Shapiro delays. The linear part keeps `eta` in the term `k = 0` alone, and
drops `epsilon`. It is linear in `nu` and in `nu_0` times the aberrated direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.geometry.chart import Chart, Separated
from jaxcgw.geometry.covariance import covariance, covariance_on
from jaxcgw.geometry.ellipsoid import contracted
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.shapiro import Sun
from jaxcgw.model.constants import EARTH_RADIUS
from jaxcgw.model.earth import TabulatedEarth
from jaxcgw.model.observation import Observation, noise_weights
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.backend import jit
from jaxcgw.support.types import Real

_TRACK_POINTS = 257
_ORBIT_ACCELERATION = 2.2e-11
"""The most that the velocity of Earth's centre changes by in a second, in units of c."""


class Motion(NamedTuple):
    """What the linear phase, and the bound on its error, need to know of the data.

    Attributes:
        middle: The first detector's `t` in the middle of the data.
        half: Seconds from there to either end.
        position: `r0`, in light seconds.
        origin: The first detector's position at `t = 0`.
        velocity: `v`.
        powers: The covariance of `2 pi u^(k + 1) / (k + 1)!`.
        cross: Their covariance with `2 pi w`.
        wander: For each k, the covariance of `2 pi w u^k / k!`.
        track: `w` at times across the data.
        stray: How far `w` can be from the nearest chord of `track`.
        sun: The Sun's track, with the strength that it has at 1 Hz; empty without an ephemeris.
    """

    middle: float
    half: float
    position: Float[np.ndarray, "3"]
    origin: Float[np.ndarray, "3"]
    velocity: Float[np.ndarray, "3"]
    powers: Float[np.ndarray, "orders orders"]
    cross: Float[np.ndarray, "orders 3"]
    wander: Float[np.ndarray, "orders 3 3"]
    track: Float[np.ndarray, "times 3"]
    stray: float
    sun: Float[np.ndarray, " fields"]

    def chart(self, orders: int) -> Chart:
        """The chart of the first `orders` of `nu`, and of the aberrated direction at 1 Hz."""
        powers, undo = self.powers[:orders, :orders], self.unaberrate
        sizes = np.sqrt(np.diag(powers))
        if not np.linalg.eigvalsh(np.nan_to_num(powers / np.outer(sizes, sizes)))[0] > 1e-12:
            raise ValueError(
                f"the metric is singular: these data cannot tell {orders - 1} spin-downs from the frequency"
            )
        # The sky's metric is a small difference. Rounding it up keeps the bounds valid.
        sky = undo @ self.wander[0] @ undo + 1e-14 * np.trace(self.wander[0]) * np.eye(3)
        cross = self.cross[:orders] @ undo
        return Separated.of(np.block([[powers, cross], [cross.T, sky]]), orders).chart(np.zeros(orders + 2))

    @property
    def unaberrate(self) -> Float[np.ndarray, "3 3"]:
        """Takes a difference of aberrated directions to that of `n / (1 + n . v)`."""
        return np.linalg.inv(contracted(np.eye(3), self.velocity) - np.outer(self.velocity, self.velocity))


def motion_of(network: tuple[Observation, ...], coherence_time: float | None, orders: int) -> Motion:
    """The motion during the data, for the frequency and its first `orders - 1` derivatives."""
    rows = np.concatenate([np.asarray(obs.intervals) + (obs.epoch - network[0].epoch) for obs in network])
    middle, half = (rows.min() + rows.max()) / 2, np.ptp(rows) / 2
    c, position, origin, chord, track, from_sun, rate = jax.device_get(
        _moments(network, middle, half, coherence_time, orders)
    )
    if not np.isfinite(track).all():
        raise ValueError("the detectors' observations must overlap, or lie within a week of one another")
    # Each feature was scaled by `half`, and the chord taken out, to leave little for rounding to cancel.
    drift = c[0, orders : orders + 3] / c[0, 0]
    change = np.eye(len(c))
    for order in range(orders):
        change[orders + 3 * order : orders + 3 * order + 3, order] = -drift
    factorials = np.array([math.factorial(order) for order in range(orders + 1)])
    sizes = half ** np.arange(orders + 1) / factorials
    change *= TAU * np.concatenate([sizes[1:], np.repeat(sizes[:-1], 3)])[:, None]
    c = change @ c @ change.T
    wander = np.array([c[first : first + 3, first : first + 3] for first in range(orders, len(c), 3)])

    sun = ()
    if isinstance(network[0].earth, TabulatedEarth):
        spread = math.sqrt(c[0, 0]) / TAU
        sun = Sun.during(1.0, math.atan2(-from_sun[1], -from_sun[0]), 2 * half, spread)
        if coherence_time is not None:
            sun = sun.in_segments(coherence_time, coherence_time * float(rate))
    return Motion(
        middle=middle,
        half=half,
        position=position,
        origin=origin,
        velocity=(chord + drift) / half,
        powers=c[:orders, :orders],
        cross=c[:orders, orders : orders + 3],
        wander=wander,
        track=track - np.outer(np.linspace(-1, 1, _TRACK_POINTS), drift),
        stray=2.02 * EARTH_RADIUS + _ORBIT_ACCELERATION * (2 * half / (_TRACK_POINTS - 1)) ** 2 / 8,
        sun=np.array(sun, float),
    )


@jit(4, serial=True, quick=True)
def _moments(
    network: tuple[Observation, ...], middle: float, half: float, coherence_time: float | None, orders: int
) -> tuple[Array, ...]:
    lead, grid = network[0], jnp.linspace(-1, 1, _TRACK_POINTS)
    times = jnp.append(middle + half * grid, 0.0)
    places = jnp.full((len(times), 6), jnp.nan)
    # A detector's table of Earth's motion covers its own data, and need not cover the others'.
    for obs in network:
        place = obs.locate(times - (obs.epoch - lead.epoch))
        found = jnp.stack([*place.position, *(place.from_sun or place.position)], axis=1)
        places = jnp.where(jnp.isnan(places), found, places)
    track, position = places[:-1, :3], places[_TRACK_POINTS // 2, :3]
    chord = (track[-1] - track[0]) / 2

    def features(nodes: Nodes) -> Array:
        u = ((nodes.t - middle) / half)[None]
        w = jnp.stack(nodes.place.position) - position[:, None] - chord[:, None] * u
        return jnp.concatenate([*(u ** (k + 1) for k in range(orders)), *(w * u**k for k in range(orders))])

    c = covariance(features, network, 0.0, coherence_time)
    track = track - position[None] - grid[:, None] * chord[None]
    rate = jnp.stack(noise_weights(network)).sum()  # the weight of a second in which every detector has data
    return c, position, places[-1, :3], chord, track, places[_TRACK_POINTS // 2, 3:], rate


def linear_metric(nodes: Nodes, ref_time: float) -> Float[np.ndarray, "5 5"]:
    """The metric in f0 and fdot at `ref_time`, and in f0 times the direction, on a table of nodes."""
    middle = float(nodes.obs.duration) / 2
    u, since = nodes.t - middle, float(nodes.obs.epoch) + middle - ref_time
    return covariance_on(TAU * np.array([u, u * (u / 2 + since), *nodes.place.position]), nodes)


def shifted(rates: Float[np.ndarray, "*batch orders"], seconds: Real) -> np.ndarray:
    """A frequency and its derivatives, `seconds` later."""
    seconds = np.asarray(seconds)
    result = np.array(np.broadcast_arrays(rates, seconds[..., None])[0], float)
    orders = result.shape[-1]
    for order in range(orders):
        for step in range(1, orders - order):
            result[..., order] += rates[..., order + step] * seconds**step / math.factorial(step)
    return result
