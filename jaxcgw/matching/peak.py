"""Maximising an overlap over the template's frequency.

A straight line fitted to the beat's phase gives the peak of a near template. For others, a bound on where a
peak above 0.5 can lie sets a coarse search. Frequencies here are in bins, of one over the data's span.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcgw.matching.trend import Trend
from jaxcgw.model.observation import Observation
from jaxcgw.numerics.ascent import newton_step
from jaxcgw.support.types import Scalar

MAX_TRIALS = 1 << 17
MAX_TRIAL_CYCLES = 1e8
"""The most trial frequencies, and the most trials times cycles of the beat, that one template is given."""

STEP = 0.25
"""Bins between trials: four to the shortest period that the overlap's power can have."""
BLOCK = 32
"""Trials in one pass over the data."""
_FINALISTS = 3
_HOPELESS = 30.0
"""Radians of phase error past which no smooth beat without gaps keeps an overlap of 0.5."""
_SIDELOBE = 0.22
"""The height of the first sidelobe of sin(x) / x, 0.217, rounded up."""

Power = Callable[[Array, Array], Array]
"""Maps each template's centre, and k offsets that all share, to squared overlaps of shape (k, *templates)."""


def span_of(network: Sequence[Observation]) -> Array:
    """Seconds from the first data of a network to the last."""
    times = [jnp.asarray(obs.intervals) + (obs.epoch - network[0].epoch) for obs in network]
    return lax.stop_gradient(jnp.ptp(jnp.concatenate(times)))


class Search(NamedTuple):
    """Where to look about the trend: `clusters` runs of `blocks` blocks of trials, `spacing` bins apart.

    `hopeful` marks the templates whose peak is worth refining.
    """

    clusters: Array
    blocks: Array
    spacing: Array
    hopeful: Array

    @classmethod
    def about(
        cls,
        trend: Trend,
        network: Sequence[Observation],
        weights: Sequence[Scalar],
        smooth: bool,
        sidebands: int,
        span: Array,
    ) -> Self:
        """The search that finds every peak above 0.5.

        `smooth` says that no binary orbit is involved. The beat's envelope has `sidebands` harmonics of
        Earth's spin. A bin is one over `span`.
        """
        trend, network, weights = lax.stop_gradient((trend, network, weights))
        earth = network[0].earth
        scatter, spread, day = jnp.asarray(trend.scatter), span * trend.spread, span * earth.f_rot
        if trend.window is not None:
            # By parts, the overlap at f is at most the total variation of the normalised beat over 2 pi f.
            reach = 2 * spread + trend.window.lobe * span + 1 + sidebands * day
            trials = 2 * reach / STEP
            hopeful = (trials < MAX_TRIALS) & (trials * spread * len(network) < MAX_TRIAL_CYCLES)
            return cls(
                jnp.ones((), int), jnp.ceil(jnp.where(hopeful, trials, 0) / BLOCK).astype(int), day, hopeful
            )

        shares = jnp.array([weight * obs.live_time for weight, obs in zip(weights, network, strict=True)])
        shares, duty = shares / shares.sum(), jnp.array([obs.live_time for obs in network]) / span
        missing = shares @ (1 - duty)
        smooth_here = smooth & (missing < 0.01) & (max(len(obs.intervals) for obs in network) == 1)

        # A line with a quarter of the power lies within sqrt(3) deviations of the mean frequency, and an
        # interval's sinc is below 0.5 past 0.7 of its own bins.
        lobe = 0.7 * shares @ (jnp.array([len(obs.intervals) for obs in network]) / duty)
        reach = 1.75 * spread + lobe + 1 + sidebands * day
        # Without gaps the lines are known: only J_0 and J_1 of each circular motion reach 0.5.
        tight = 3 + scatter / 2 + earth.f_orb * span
        separate = smooth_here & (2 * jnp.max(tight, where=scatter < _HOPELESS, initial=0) < day)
        trials = 2 * jnp.where(separate, tight * (2 * sidebands + 3), reach) / STEP
        hopeful = jnp.where(smooth_here, scatter < _HOPELESS, trials * spread * duty.sum() < MAX_TRIAL_CYCLES)
        hopeful &= trials < MAX_TRIALS
        # Off the main lobe the overlap is at most the window's own sidelobe plus the phase error.
        settled = (sidebands == 0) & (_SIDELOBE + 2 * missing + scatter < 1 - scatter**2 / 2)
        half = jnp.max(jnp.where(separate, tight, reach), where=hopeful & ~settled, initial=0)
        blocks = jnp.ceil(2 * half / (STEP * BLOCK)).astype(int)
        return cls(jnp.where(separate, 2 * sidebands + 3, 1), blocks, day, hopeful | settled)

    def start(self, index: Array) -> Array:
        """The first trial of a block. Blocks are numbered through all the clusters."""
        cluster = jnp.floor((index + 0.5) / self.blocks)
        block = index - (cluster + 0.5) * self.blocks
        return (cluster - (self.clusters - 1) / 2) * self.spacing + block * (STEP * BLOCK)

    @property
    def reach(self) -> Array:
        """The furthest that any trial lies from the trend."""
        return (self.clusters - 1) / 2 * self.spacing + self.blocks * (STEP * BLOCK / 2) + 2


def locate_peak(power: Power, search: Search, dtype: type = float) -> Array:
    """Each template's best frequency, in bins from its trend. `power` should carry no gradients."""
    zero = jnp.zeros(search.hopeful.shape, dtype)
    grid = jnp.arange(-1, BLOCK + 1, dtype=dtype) * STEP

    def try_block(index: Array, leaders: tuple[Array, Array]) -> tuple[Array, Array]:
        offsets = search.start(index).astype(dtype) + grid
        values = power(zero, offsets)
        below, at, above = values[:-2], values[1:-1], values[2:]
        # The crest of the fastest sinusoid that the data's span allows, through three trials.
        mean = (above + below) / 2
        crest = mean + jnp.sqrt((at - mean) ** 2 + (above - below) ** 2 / 4)
        heights = jnp.concatenate([leaders[0], jnp.where((at >= below) & (at > above), crest, -1)])
        places = jnp.concatenate([leaders[1], _along(offsets[1:-1], zero) + zero[None]])
        return _highest(heights, places)

    nobody = jnp.full((_FINALISTS, *zero.shape), -1, dtype)
    heights, places = lax.fori_loop(0, search.clusters * search.blocks, try_block, (nobody, 0 * nobody))
    close = (heights > 0.96 * heights[:1]) & (heights > 0.2)
    rounds = jnp.maximum(jnp.max(jnp.sum(close, axis=0), initial=0), 1)

    def try_finalist(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        place, value = _climb(power, places[index], search.hopeful & (close[index] | (index == 0)))
        return jnp.where(value > best[1], place, best[0]), jnp.maximum(value, best[1])

    return lax.fori_loop(0, rounds, try_finalist, (zero, zero - 1))[0]


def peak_power(power: Power, place: Array) -> Array:
    """The top of a parabola fitted about `place`, whose derivatives are those of the maximum."""
    value, slope, bend = _parabola(power, place)
    at_top = (bend > 0) & (jnp.abs(slope) <= bend * _stencil(place))
    return value + jnp.where(at_top, slope**2 / (2 * jnp.where(at_top, bend, 1)), 0)


def _along(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * like.ndim)


def _highest(heights: Array, places: Array) -> tuple[Array, Array]:
    winners = []
    for _ in range(_FINALISTS):
        top = jnp.max(heights, axis=0, keepdims=True)
        place = jnp.max(jnp.where(heights == top, places, -math.inf), axis=0, keepdims=True)
        winners.append((top, jnp.where(top > 0, place, 0)))
        heights = jnp.where(places == place, -1, heights)
    return jnp.concatenate([top for top, _ in winners]), jnp.concatenate([place for _, place in winners])


def _stencil(place: Array) -> float:
    return 1 / 32 if place.dtype == jnp.float32 else 1 / 512


def _parabola(power: Power, place: Array) -> tuple[Array, Array, Array]:
    """The value, the slope and minus the second derivative."""
    h = _stencil(place)
    below, at, above = power(place, jnp.array([-h, 0, h], place.dtype))
    return at, (above - below) / (2 * h), (2 * at - above - below) / h**2


def _climb(power: Power, start: Array, wanted: Array) -> tuple[Array, Array]:
    """Newton's method, held to short steps. Returns the place and about the power there."""

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, place, _, moving = state
        value, slope, bend = _parabola(power, place)
        change = jnp.where(moving, newton_step(slope, bend, STEP / 2), 0)
        return count + 1, place + change, value + slope * change / 2, jnp.abs(change) > _stencil(place) / 4

    state = (jnp.zeros((), int), start, jnp.zeros_like(start), wanted)
    _, place, value, _ = lax.while_loop(lambda state: (state[0] < 8) & jnp.any(state[3]), step, state)
    return place, value
