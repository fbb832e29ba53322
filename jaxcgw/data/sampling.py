"""One segment of a band, laid out for resampling it in many directions."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.data.narrowband import Narrowband, Series
from jaxcgw.model.constants import DAY
from jaxcgw.model.ephemeris import MARGIN_DAYS
from jaxcgw.model.observation import Observation, Place
from jaxcgw.model.sky import Vector
from jaxcgw.numerics.spline import packed, spline_value
from jaxcgw.support.backend import jit
from jaxcgw.support.types import Scalar

SHIFTS = 16
"""Copies of the strain, each a little later. Taking the nearest loses 0.3% of 2F at the band's edge."""

_STEP = 30.0
"""Seconds, for derivatives of the motion."""
_REACH = (MARGIN_DAYS - 0.01) * DAY


class Track(NamedTuple):
    """One detector in one segment.

    Attributes:
        strain: The real and imaginary parts of its `Series`, with a block of zeros at each end.
        weights: The noise weight of the data about each node.
        places: Its `Place` at the nodes, and the first two derivatives of that.
        arms: Its arms there, and their first derivative.
    """

    strain: tuple[Float[Array, "shifts samples"], Float[Array, "shifts samples"]]
    weights: Float[Array, " nodes"]
    places: tuple[Place, Place, Place]
    arms: tuple[tuple[Vector, Vector], tuple[Vector, Vector]]


class Sampled(NamedTuple):
    """One segment's tracks. Their nodes are `gap` seconds apart from `begin` on: a block of samples."""

    obs: Observation
    first: Observation
    carrier: Scalar
    begin: Scalar
    gap: Scalar
    tracks: tuple[Track, ...]


def sampled(band: Narrowband, segment: int, gap: float, blocks: int, block: int, shifts: int) -> Sampled:
    """A segment of a band that is held in NumPy arrays, with `shifts` copies of its strain."""
    series: Series = jax.tree.map(itemgetter(segment), band.series)
    edges, weights = band.begins[segment] + gap * (np.arange(blocks + 2) - 0.5), []
    for middles, share, weight in zip(series.middles, series.share, series.weights, strict=True):
        middles, weight = middles[weight > 0], weight[weight > 0]
        ends = (middles[:, None] + share * np.array([[-0.5, 0.5]])).ravel()
        so_far = np.repeat(np.append(0.0, np.cumsum(weight)), 2)[1:-1]
        weights.append(np.diff(np.interp(edges, ends, so_far)) if len(weight) else np.zeros(blocks + 1))
    frame = Sampled(band.obs, band.first, band.carrier, float(band.begins[segment]), gap, ())
    return _with_tracks(
        frame,
        (series.site, series.arms, packed(series.knots), series.density, np.array(weights)),
        block,
        shifts,
    )


@jit(2, 3, serial=True, quick=True)
def _with_tracks(frame: Sampled, streams: tuple, block: int, shifts: int) -> Sampled:
    obs = frame.obs

    def track(site: Array, arms: Array, knots: Array, density: Array, weights: Array) -> Track:
        numbers = jnp.arange(-block, len(weights) * block)[None] + jnp.arange(shifts)[:, None] / shifts
        real, imaginary = spline_value(
            knots, jnp.clip(numbers * (frame.gap / block * density), 0, len(knots) - 4)
        )
        # Nodes far beyond the data may be past the ephemeris too, and weigh nothing.
        t = jnp.clip(
            frame.begin + frame.gap * jnp.arange(len(weights)), obs.span[0] - _REACH, obs.span[1] + _REACH
        )
        # Central differences cost less to compile than derivatives, and are good to a part in a million.
        here, times = obs.replace(site=site, arms=arms), t[None] + _STEP * jnp.array([[-1.0], [0.0], [1.0]])
        found = here.locate(times), here.arm_directions(here.earth.state(times))
        place, arm = jax.tree.map(itemgetter(1), found)
        speed, turn = jax.tree.map(lambda x: (x[2] - x[0]) / (2 * _STEP), found)
        bend = jax.tree.map(lambda x: (x[2] - 2 * x[1] + x[0]) / _STEP**2, found[0])
        strain = (real.astype(np.float32), imaginary.astype(np.float32))
        return Track(strain, weights, (place, speed, bend), (arm, turn))

    tracks = jax.lax.map(lambda stream: track(*stream), streams)
    return frame._replace(tracks=tuple(jax.tree.map(itemgetter(i), tracks) for i in range(len(streams[0]))))
