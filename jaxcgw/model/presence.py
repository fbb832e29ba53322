"""Telling the user when a source's window, or a step in its phase, misses the data."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.model.modulation import changes_amplitude
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave, cut_at
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import concrete_tree, eagerly

FAINTEST = 1e-12
"""A source is off where its modulations leave less than this share of its amplitude."""

_NODES = (np.arange(8) + 0.5) / 8
_RULE = (
    "a modulation's times, such as a Transient's start, count seconds from ref_time, and are not GPS times"
)


def absence(
    source: Source, obs: Observation, first: Observation, intervals: Float[np.ndarray, "rows 2"]
) -> str | None:
    """A message if the source is off throughout these intervals of `t`. No argument may be traced."""
    if not any(map(changes_amplitude, source.modulations)):
        return None
    if not eagerly(_peak_envelope, source, obs, first, intervals) < FAINTEST:
        return None
    since = obs.epoch - _reference(source, first)
    return (
        f"the signal misses the data: its amplitude is zero wherever there are data, from "
        f"{since + intervals.min():.10g} to {since + intervals.max():.10g} s after ref_time; {_RULE}"
    )


def network_absence(source: Source, network: Sequence[Observation]) -> str | None:
    """`absence`, if it holds for every detector's segments. It is None if an argument is traced."""
    if (known := concrete_tree((source, tuple(network)))) is None:
        return None
    messages = [absence(known[0], obs, known[1][0], obs.intervals) for obs in known[1]]
    return messages[0] if all(messages) else None


def misdated(source: Source, obs: Observation, first: Observation) -> str | None:
    """A message if a breakpoint is outside the data, but would be within them as a GPS time."""

    def within(time: float) -> bool:
        return bool(obs.start <= time <= obs.start + obs.duration)

    for term in source.modulations:
        for time in (x for leaf in jax.tree.leaves(term.breakpoints()) for x in np.ravel(leaf)):
            if within(time) and not within(_reference(source, first) + time):
                return f"the {type(term).__name__} at {time:.10g} s misses the data: {_RULE}"
    return None


def _reference(source: Source, first: Observation) -> float:
    return float(first.epoch if source.ref_time is None else source.ref_time)


@jit(serial=True, quick=True)
def _peak_envelope(source: Source, obs: Observation, first: Observation, intervals: Array) -> Array:
    wave = Wave.of(source, obs, first)
    begins, ends = cut_at(intervals, wave.breakpoints()).T[..., None]
    envelope = jnp.abs(wave.envelope(begins + (ends - begins) * _NODES[None]))
    return jnp.max(jnp.where(ends > begins, envelope, 0.0))
