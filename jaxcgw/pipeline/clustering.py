"""Grouping loud templates that one signal would explain."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcgw.model.constants import SIDEREAL_DAY, SPIN_SPEED
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.support.backend import jit
from jaxcgw.support.types import AnyArray

_TEMPLATES_AT_ONCE = 256
"""One size for every call, so that it is compiled once."""
_SHARE = 0.5
"""A template joins a louder one whose signal could give it this much of its 2F."""
_LEAST_OVERLAP = 1e-6
"""Side lobes are followed no further down, or a loud line would absorb every signal within a hertz."""

TRACK_TIMES = 64


def peak_width(frequency: float, span: float) -> float:
    """In hertz, for segments of this span. Earth's spin moves a frequency to and fro, and adds sidebands."""
    return SPIN_SPEED * frequency + 4 / SIDEREAL_DAY + 1 / span


def clusters(
    templates: Source,
    excess: Float[np.ndarray, " templates"],
    obs: Observation,
    times: Float[np.ndarray, " times"],
    span: float,
    most: int,
) -> list[Int[np.ndarray, " members"]]:
    """The members of up to `most` clusters. Both the clusters and their members come loudest first.

    A signal shows in every template whose received frequency runs close to its own, however far apart the two
    are on the sky. So it is their tracks in time and frequency that are compared, and not their parameters.

    Args:
        templates: A batch.
        excess: Each one's statistic, less its mean in noise.
        obs: Any one of the detectors.
        times: Its `t` at `TRACK_TIMES` moments across the data.
        span: The seconds of a coherent segment.
        most: The most clusters.
    """
    batches = np.resize(np.arange(len(excess)), (-(-len(excess) // _TEMPLATES_AT_ONCE), _TEMPLATES_AT_ONCE))
    tracks = [_tracks(jax.tree.map(itemgetter(batch), templates), obs, times) for batch in batches]
    tracks = np.concatenate(tracks)[: len(excess)]
    width = peak_width(tracks.max(), span)
    left, found, excess = np.argsort(-excess, kind="stable"), [], np.maximum(excess, 1e-3)
    while len(left) and len(found) < most:
        beyond = np.maximum(np.abs(tracks[left] - tracks[left[0]]) - width, 0)
        overlap = np.mean(1 / (1 + (beyond * span) ** 2), axis=1)
        joins = (overlap > _LEAST_OVERLAP) & (overlap * excess[left[0]] >= _SHARE * excess[left])
        found.append(left[joins])
        left = left[~joins]
    return found


@jit(serial=True, quick=True)
def _tracks(
    templates: Source, obs: Observation, times: Float[AnyArray, " times"]
) -> Float[Array, "templates times"]:
    """The mean received frequency within a minute of each time."""
    ends = jnp.asarray(times)[None] + np.array([[-60.0], [60.0]])
    places = obs.locate(ends)

    def track(template: Source) -> Array:
        early, late = Wave.of(template, obs).baseband(ends, places)
        return template.f0 + (late - early) / 120

    return jax.vmap(track)(templates)
