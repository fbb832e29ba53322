"""The band of data that a strip of rows needs, and the sizes at which to resample it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxcgw.data.narrowband import Narrowband, narrow_band
from jaxcgw.data.pieces import Pieces
from jaxcgw.data.sampling import SHIFTS, Sampled, sampled
from jaxcgw.data.streams import Streams
from jaxcgw.detection.refusal import too_narrow
from jaxcgw.detection.resampling import Layout, check_length
from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.model.binary import peak_speed
from jaxcgw.model.constants import SPIN_SPEED
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.padding import rounded_size
from jaxcgw.numerics.quadrature import GAUSS_NODE
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.pipeline.rows.strips import Strip

_TIMES = 65
_LONGEST_GAP = 1000.0
"""Seconds between nodes. Interpolating the beam pattern over this long loses 0.4% of 2F."""
_PHASE_ERROR = 1e-3
"""Cycles that interpolation may miss in an orbit's phase."""
_MOST_SLIP = 0.03
"""Samples that an orbit may shift the source's clock by across a block, since the block moves as one."""
_ORBITAL_ACCELERATION = 2.1e-11
"""Earth's, at perihelion, in units of the speed of light a second."""
_SPIN_LATENESS = 0.15
"""Seconds by which Earth's spin and the detectors' places can put a row's clock out: 7 Earth radii."""
_MODULATED_GAP = 100.0
"""Seconds between nodes for a template with modulations, whose steps are smoothed over that long."""


class Reception(NamedTuple):
    """What sets the frequency at which a template is received.

    Attributes:
        times: Some times across the data.
        velocities: A detector's velocity at each.
        spread: How far the templates' modulations can spread a line, in hertz.
    """

    data: Streams
    coherence_time: float | None
    times: np.ndarray
    velocities: np.ndarray
    spread: float

    @classmethod
    def of(cls, data: Streams, pieces: Pieces, coherence_time: float | None, spread: float) -> Self:
        """For data in NumPy arrays, and their pieces."""
        rows = jax.tree.map(np.ravel, jax.device_get(pieces.rows))
        order = np.argsort(rows.middle)
        chosen = order[np.linspace(0, len(order) - 1, _TIMES).astype(int)]
        early, late = (np.array(place.position)[:, chosen] for place in rows.places)
        velocities = (late - early) / (2 * GAUSS_NODE * rows.length[chosen])
        return cls(data, coherence_time, rows.middle[chosen], velocities, spread)

    def band(self, strip: Strip) -> tuple[float, float]:
        """Bounds on the received frequency of a strip's templates."""
        start, data = strip.start, self.data
        rates = np.stack([start.f0, *start.spindown], axis=1)[:, None]
        since = data.obs.epoch - np.asarray(data.first.epoch if start.ref_time is None else start.ref_time)
        emitted = shifted(rates, np.reshape(since, (-1, 1)) + self.times[None])[..., 0]
        doppler = 1 + unit_vectors(start.theta, start.phi) @ self.velocities
        low, high = ((emitted + (edge * strip.step)[:, None]) * doppler for edge in (strip.first, strip.end))
        speed = 2 * SPIN_SPEED + (0.0 if start.binary is None else 1.03 * np.max(peak_speed(start.binary)))
        # The sampled times miss the data's very ends, and the peaks between them.
        margin = speed * high.max() + self.spread + np.ptp(low, axis=1).max() / (_TIMES - 1)
        return float(low.min() - margin), float(high.max() + margin)

    def lateness(self, strip: Strip, step: float, window: float) -> float:
        """The most seconds between a sample's time on a row's clock and its fixed time at a detector."""
        if strip.start.binary is not None:
            return math.inf
        # A row's clock is right in the middle of the window. In a segment, its rate is fitted to the data.
        if self.coherence_time is not None:
            return 3 / 8 * _ORBITAL_ACCELERATION * window**2 + _SPIN_LATENESS
        doppler = 1 + unit_vectors(strip.start.theta, strip.start.phi) @ self.velocities
        return float(np.abs(doppler * (strip.step / step)[:, None] - 1).max()) * window / 2 + _SPIN_LATENESS

    def check(self, low: float, high: float) -> None:
        """Refuse frequencies that the data lack."""
        if error := too_narrow(self.data, low, high, "this search"):
            raise error


class ResampledBand(NamedTuple):
    """Some strips' data from `low` to `high` hertz, to be resampled with nodes `gap` seconds apart."""

    low: float
    high: float
    series: Narrowband
    gap: float
    layout: Layout
    shifts: int

    @classmethod
    def of(cls, reception: Reception, strips: Sequence[Strip], step: float, least: float) -> Self:
        """For a transform with this step. It is at `least` so many hertz wide, so that sizes recur."""
        ends = np.array([reception.band(strip) for strip in strips])
        low, high = float(ends.min()), float(ends.max())
        reception.check(low, high)
        high = max(high, low + least)
        series = narrow_band(reception.data, reception.coherence_time, low, high - low)
        # The filter's two skirts may alias onto each other, since no template is received in them.
        length = _transform_length((float(series.width) + high - low) / (2 * step))
        rate = length * step
        block = max(int(rate * _node_gap(strips[-1], high, rate, reception.spread)), 1)
        block -= block % (1 << max(block.bit_length() - 2, min(block.bit_length() - 1, 3)))  # whole vectors
        layout = Layout(rounded_size(float(series.window) * rate / block), block, length)
        check_length(max(length, layout.blocks * block))
        late = reception.lateness(strips[-1], step, float(series.window))
        return cls(low, high, series, block / rate, layout, 1 if late * rate <= 1 / SHIFTS else SHIFTS)

    def segment(self, index: int) -> Sampled:
        """One segment, on the device."""
        return sampled(self.series, index, self.gap, self.layout.blocks, self.layout.block, self.shifts)


def _transform_length(least: float) -> int:
    """A quick length, of about ten to an octave."""
    unit = 1 << max(int(math.log2(max(least, 1))) - 6, 0)
    return unit * fast_length(least / unit)


def _node_gap(strip: Strip, frequency: float, rate: float, spread: float) -> float:
    """The most seconds between nodes."""
    gap, orbit = _LONGEST_GAP, strip.start.binary
    if orbit is not None:
        # A cubic through the values and slopes at two nodes h apart errs by h^4 / 384 of the 4th derivative.
        quickest = TAU / np.min(orbit.period) / (1 - np.max(orbit.ecc)) ** 2
        fourth = frequency * np.max(orbit.asini) * quickest**4 + 1e-300
        gap = min(
            gap,
            (384 * _PHASE_ERROR / fourth) ** 0.25,
            _MOST_SLIP / (rate * np.max(peak_speed(orbit)) + 1e-300),
        )
    if strip.start.modulations:
        gap = min(gap, _MODULATED_GAP, 1 / (4 * spread + 1e-300))
    return float(gap)
