"""A network's whitened data on one clock, and their division into coherent segments."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxcgw.data.dead import without_dead
from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.data.tapers import without_overlap
from jaxcgw.data.whitening import Whitened, whiten_heterodyned, whiten_sfts
from jaxcgw.model.constants import EARTH_ACCELERATION
from jaxcgw.model.earth import CircularMotion
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import phasor
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.support.checks import array_module, eagerly, positive
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real, Scalar

EDGE_BINS = 8
"""How far inside the SFTs' band a signal must stay. Nearer the edge, over 1% of its power has leaked out."""

LONGEST_PIECE = 1800.0
"""Seconds. Holding the beam pattern still for this long loses 0.3% of a signal's power."""

_ROUNDING = 1e-3
"""Seconds by which an SFT may seem to begin before its segment."""
_EARTH_SWEEP = 0.5
"""The most bins of a piece that Earth's motion may carry a frequency through."""


class Stream(Pytree):
    """One detector's whitened SFTs or samples, one to a row. Rows and bins are padded to a rounded size.

    Attributes:
        count: How many rows hold data.
        middles: Their times, on the network's clock.
        weights: Their noise weights, of which the network's largest is 1.
        values: With noise of mean square one. Heterodyned samples have their source's phase put back.
        colour: As in `Whitened`.
        taper: That of the SFTs' window.
        carrier: For heterodyned samples, that phase as a factor.
        band: The frequencies of the SFTs' first and last bins, or the limits of each sample's band.
        duration: Of one SFT, or the least spacing of the samples.
        density: A bound on the number of rows in a second.
        parts: The pieces that an SFT is cut into, so that an isolated source holds still in each.
        exact: Whether `values` are the strain's own transform, with no window and one scale. A line's peak
            then cancels what it leaks into the other bins, so it must not be turned down.
    """

    site: Float[AnyArray, " 3"]
    arms: Float[AnyArray, "2 3"]
    count: Int[AnyArray, ""]
    middles: Float[AnyArray, " rows"]
    weights: Float[AnyArray, " rows"]
    values: Complex[AnyArray, "rows bins"]
    colour: Float[AnyArray, "rows bins"] | None
    carrier: Complex[AnyArray, " rows"] | None
    band: tuple[Real, Real]
    detector: str = static()
    heterodyned: bool = static()
    duration: float = static()
    density: float = static()
    parts: int = static()
    exact: bool = static()
    taper: float = static()

    @property
    def begins(self) -> Float[AnyArray, " rows"]:
        """The start of each SFT, or the time of each sample."""
        return array_module(self.middles).asarray(self.middles) - (not self.heterodyned) * self.duration / 2

    @property
    def usable(self) -> tuple[Real, Real]:
        """The received frequencies at which the data hold a whole signal."""
        margin = 0.0 if self.heterodyned else EDGE_BINS / self.duration
        low, high = (array_module(end).asarray(end) for end in self.band)
        return low + margin, high - margin


class Segmentation(NamedTuple):
    """The coherent segments that hold data. If the times are traced, `count` and `most` are only bounds."""

    labels: list[Int[AnyArray, " rows"]]
    """For each stream, the segment of each row. Padding is labelled `count`."""
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    most: list[int]
    """For each stream, a bound on its rows in one segment."""


class Streams(Pytree):
    """A network's data.

    Attributes:
        obs: The first detector's observation, which spans all the data and sets their clock.
        first: The observation that `ref_time=None` refers to.
        response: What multiplies a signal's strain in the whitened values, where the noise weight is 1.
        longest: The span of the data in seconds, rounded up.
        listed: Coherent segments that hold all the rows. A coherence time is then only the longest.
    """

    obs: Observation
    first: Observation
    streams: tuple[Stream, ...]
    response: Scalar
    longest: float = static()
    listed: Float[AnyArray, "segments 2"] | None = None

    @classmethod
    def of(cls, parts: Sequence[SFTs | Heterodyned]) -> Self:
        """Whiten each detector's data."""
        parts = [without_overlap(part) if isinstance(part, SFTs) else part for part in parts]
        clocks = [clock_of(part) for part in parts]
        _refuse_repeats([part.detector for part in parts], clocks)
        begin = math.floor(min(epoch + middles[0] - length / 2 for epoch, middles, length in clocks))
        span = max(epoch - begin + middles[-1] + length / 2 for epoch, middles, length in clocks)
        observe = partial(observation_of, _shared_motion(parts))
        # Dead data move neither the clock nor the time that `ref_time=None` refers to.
        firsts = [observe(part.detector, clock[0], 1.0) for part, clock in zip(parts, clocks, strict=True)]
        live = [(part, first) for part, first in zip(without_dead(parts), firsts, strict=True) if part]
        whitened = [whiten_sfts(p) if isinstance(p, SFTs) else whiten_heterodyned(p) for p, _ in live]
        xp = array_module(whitened)
        response = xp.max(xp.stack([one.response.max() for one in whitened]))
        if xp is np and not response:
            raise ValueError("the data hold no noise to weigh them by; for SFTs, set noise_asd")
        network = [observe(part.detector, begin, span) for part, _ in live]
        streams = tuple(
            _stream(part, obs, first, one, response)
            for (part, first), obs, one in zip(live, network, whitened, strict=True)
        )
        longest = LONGEST_PIECE * rounded_size(span / LONGEST_PIECE)
        return cls(network[0], firsts[0], streams, response, longest)

    @property
    def detectors(self) -> list[str]:
        """The detectors' names, each once."""
        return list(dict.fromkeys(stream.detector for stream in self.streams))

    @property
    def owners(self) -> tuple[int, ...]:
        """The place of each stream's detector among those."""
        return tuple(self.detectors.index(stream.detector) for stream in self.streams)

    @property
    def heterodyned(self) -> bool:
        """Whether any of the data are heterodyned."""
        return any(stream.heterodyned for stream in self.streams)

    def observation(self, stream: Stream) -> Observation:
        """`obs`, at the site of a stream's detector."""
        return eagerly(
            lambda obs, *site: obs.replace(site=site[0], arms=site[1]), self.obs, stream.site, stream.arms
        )

    def check_coherence(self, coherence_time: float | None) -> float | None:
        """Check a length for the coherent segments."""
        if coherence_time is None:
            return None
        value = positive("coherence_time", coherence_time)
        least = 2 * max(stream.duration for stream in self.streams)
        if not isinstance(value, float) or value < least:
            raise ValueError(
                f"coherence_time must be one number, known outside jit, of at least two SFTs or samples "
                f"({least:g} s), got {coherence_time!r:.60}"
            )
        return value

    def slots(self, stream: Stream, coherence_time: float | None) -> Int[AnyArray, " rows"]:
        """The segment of each row, counting those that hold no data too."""
        xp = array_module(stream.middles, self.listed)
        if coherence_time is None or self.listed is None:
            return (xp.asarray(stream.middles) // (coherence_time or self.longest)).astype(int)
        return xp.searchsorted(xp.asarray(self.listed)[:, 0], stream.begins + _ROUNDING, "right") - 1

    def segments(self, coherence_time: float | None) -> Segmentation:
        """Cut the data every `coherence_time` seconds from their start, or as they are `listed`."""
        xp = array_module([(stream.middles, stream.count) for stream in self.streams])
        length = self.longest if coherence_time is None else coherence_time
        slots = [self.slots(stream, coherence_time) for stream in self.streams]
        bound = min(math.ceil(self.longest / length), sum(map(len, slots)))
        bound = bound if coherence_time is None or self.listed is None else len(self.listed)
        every = xp.concatenate(slots)
        used = np.unique(every) if xp is np else jnp.unique(every, size=bound, fill_value=every.max())
        labels = [
            xp.where(np.arange(len(slot)) < xp.asarray(stream.count), xp.searchsorted(used, slot), len(used))
            for slot, stream in zip(slots, self.streams, strict=True)
        ]
        return Segmentation(
            labels, len(used), [math.ceil(length * stream.density) + 1 for stream in self.streams]
        )


def _shared_motion(parts: Sequence[SFTs | Heterodyned]) -> CircularMotion | None:
    motions = {part._motion if isinstance(part, SFTs) else None for part in parts}
    if len(motions) > 1:
        raise ValueError(
            "the data follow different models of Earth's motion, so cannot be analysed together; to simulate "
            'with motion="circular", give every detector that motion, one start and one duration, and its '
            "own times as segments="
        )
    return motions.pop()


def observation_of(
    motion: CircularMotion | None, detector: str, start: float, duration: float
) -> Observation:
    """A detector's observation, with the ephemeris or the motion that its data remember."""
    obs = Observation.from_gps(detector, start, duration)
    return obs if motion is None else obs.replace(earth=motion.since(start))


def _stream(
    part: SFTs | Heterodyned, obs: Observation, first: Observation, whitened: Whitened, response: Scalar
) -> Stream:
    epoch, middles, duration = clock_of(part)
    count, (values, own_response, colour) = len(middles), whitened[:3]
    rows, bins = rounded_size(count), rounded_size(values.shape[1])
    density = math.ceil(duration / np.diff(middles).min(initial=duration) - 1e-6) / duration
    middles = padded(middles + (epoch - obs.epoch), rows, mode="edge")
    values, colour = (None if array is None else padded(array, rows, bins) for array in (values, colour))
    if isinstance(part, SFTs):
        band, carrier = part.band, None
        longest = min(LONGEST_PIECE, math.sqrt(_EARTH_SWEEP / (EARTH_ACCELERATION * max(band[1], 1.0))))
        parts = math.ceil(duration / longest - 1e-9)
    else:
        carrier, frequency = eagerly(_carrier, part.source, obs, first, middles)
        values, parts = values * carrier[:, None], 1
        band = (frequency - 0.5 / duration, frequency + 0.5 / duration)
    weights = padded((own_response / response) ** 2, rows)
    arrays = (obs.site, obs.arms, np.array(count), middles, weights, values, colour, carrier, band)
    kind = (str(part.detector), isinstance(part, Heterodyned), duration, density, parts, *whitened[3:])
    return Stream(*arrays, *kind)  # pyright: ignore[reportArgumentType]


@jax.jit
def _carrier(source: Source, obs: Observation, first: Observation, t: Array) -> tuple[Array, Array]:
    """What heterodyning took out of each sample, and its frequency."""
    wave = Wave.of(source.replace(phi0=0.0), obs, first)
    return phasor(wave.cycles(t)), wave.f0 + wave.frequency_shift(t)


_Clock = tuple[float, np.ndarray, float]


def clock_of(part: SFTs | Heterodyned) -> _Clock:
    """An epoch, the middle of each SFT or sample since then, and the length of one."""
    if isinstance(part, SFTs):
        return part.epoch, part.offsets + part.duration / 2, part.duration
    times = part.times
    return float(times[0]), times - times[0], float(np.diff(times).min(initial=3600.0))


def _refuse_repeats(detectors: list[str], clocks: list[_Clock]) -> None:
    ends: dict[str, float] = {}
    spans = [(detector, *clock) for detector, clock in zip(detectors, clocks, strict=True)]
    for detector, epoch, middles, length in sorted(spans, key=lambda span: span[1] + span[2][0]):
        if epoch + middles[0] - length / 2 < ends.get(detector, -math.inf) - 1e-3:
            raise ValueError(f"data holds {detector} twice for the same times, which would count it twice")
        ends[detector] = epoch + middles[-1] + length / 2
