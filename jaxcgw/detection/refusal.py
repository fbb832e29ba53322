"""Why a statistic has no value, in words that name the remedy."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
from jax import Array

from jaxcgw.data.prepared import Prepared
from jaxcgw.data.streams import EDGE_BINS, Streams
from jaxcgw.detection.demodulation import MAX_LOSS, MAX_SWEEP, Cuts, frequency_track, sweep
from jaxcgw.model.presence import absence, misdated
from jaxcgw.model.source import Source
from jaxcgw.support.checks import concrete, concrete_tree, eagerly

_LEAST_OF_NOISE = 1e-9
"""A statistic under this has seen no data."""


def too_narrow(data: Streams, low: float, high: float, subject: str) -> ValueError | None:
    """The error to raise if any SFTs lack the received frequencies from `low` to `high`."""
    for stream in concrete_tree(data.streams):
        if not stream.heterodyned and not stream.usable[0] <= low <= high <= stream.usable[1]:
            first, last = (f * stream.duration for f in (low, high))
            needed = np.array([math.floor(first) - EDGE_BINS, math.ceil(last) + EDGE_BINS]) / stream.duration
            return ValueError(
                f"the data band is too narrow: {subject} needs {math.floor(needed[0] * 1e4) / 1e4:.4f} to "
                f"{math.ceil(needed[1] * 1e4) / 1e4:.4f} Hz, and the {stream.detector} SFTs hold "
                f"{stream.band[0]:.4f} to {stream.band[1]:.4f} Hz"
            )
    return None


def missed(templates: Iterable[Source], data: Prepared) -> str | None:
    """A message if every one of these templates is off wherever there are data."""
    network = concrete_tree(data._network)
    ends = [stream.middles[:, None] + stream.duration * np.array([[-0.5, 0.5]]) for stream in network.streams]
    # Padding repeats the last row, and detectors overlap. Keeping every row keeps the compiled code's shape.
    intervals = np.sort(np.concatenate(ends), axis=0)
    intervals[1:, 0] = np.maximum(intervals[1:, 0], intervals[:-1, 1])
    message = None
    for template in templates:
        if not (message := absence(template, network.obs, network.first, intervals)):
            break
    return message


def refuse_missed(templates: Iterable[Source], data: Prepared) -> None:
    """Refuse a job all of whose templates miss the data. No argument may be traced."""
    if message := missed(templates, data):
        raise ValueError(message)


def warn_if_missed(template: Source, data: Prepared, statistic: Array) -> None:
    """Warn of a template whose modulations miss the data, if that is known now."""
    if not template.modulations or (value := concrete(statistic)) is None:
        return
    if (known := concrete_tree((template, data._network.obs, data._network.first))) is None:
        return
    silent = np.abs(value).max() < _LEAST_OF_NOISE and concrete_tree(data._network) is not None
    if message := (silent and missed(known[:1], data)) or misdated(*known):
        warnings.warn(message, stacklevel=3)


def refusal(template: Source, data: Prepared, cuts: Cuts, reach: float | None = None) -> ValueError:
    """Why `fstat` gave NaN for a template, or `fstat_band` for a grid that runs on for `reach` hertz."""
    template, data, cuts = concrete_tree((template, data, cuts))
    pieces = cuts.finest()
    track, bins = eagerly(frequency_track, template, pieces), float(eagerly(sweep, template, cuts)[1])
    if not np.isfinite(track).all():
        return ValueError("the template holds NaN, an infinity or a value out of range")
    if not all(np.isfinite(stream.values).all() for stream in data._network.streams):
        return ValueError("the data hold NaN or an infinity, or a noise_asd that is not positive")
    if error := too_narrow(data._network, track.min(), track.max() + (reach or 0), "the template"):
        return error
    if (excess := max(np.max(pieces.rows.low - track), np.max(track + (reach or 0) - pieces.rows.high))) > 0:
        return ValueError(
            f"the template's frequency strays {excess:.3g} Hz outside the band of the heterodyned samples, "
            "which reaches half their rate either side of the source that they were made for"
        )
    if reach is None and bins > MAX_SWEEP:
        return ValueError(
            "the template's frequency changes too fast for SFTs this long; use fstat_band, "
            f"or SFTs at least {math.sqrt(bins / MAX_SWEEP):.2g} times shorter"
        )
    if reach is None and template.modulations:
        return ValueError(
            f"the template's modulations change too fast for SFTs this long, and would lose over "
            f"{MAX_LOSS:.0%} of 2F; use fstat_band, or shorter SFTs"
        )
    return ValueError("the template is at the very edge of the data's band, or orbits at over 2% of c")
