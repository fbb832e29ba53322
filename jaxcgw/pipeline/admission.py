"""Refusing a search before its templates are placed, which may take minutes."""

import math

import numpy as np

from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Prepared
from jaxcgw.data.streams import Streams
from jaxcgw.detection.demodulation import MAX_SWEEP, cuts_for, frequency_track, sweep
from jaxcgw.detection.refusal import too_narrow
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.linear_phase import linear_metric
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in
from jaxcgw.model.constants import EARTH_SPEED, SPIN_SPEED
from jaxcgw.model.source import Source, singles
from jaxcgw.pipeline.first_step import Ranges
from jaxcgw.pipeline.geometry import observed
from jaxcgw.pipeline.rows.bands import Reception
from jaxcgw.pipeline.rows.strips import Strip
from jaxcgw.support.checks import concrete_tree

_SKY_SAMPLES = np.linspace(0, 1, 33)
_PROBES = 16
_END_ERROR = 10.0
"""How many times its r.m.s. a cubic phase's error in frequency may be, at the ends of the data."""


def check_band(data: Streams, pieces: Pieces, ranges: Ranges, mismatch: float) -> None:
    """Refuse data that are too narrow for any tiling of the ranges, and name a band that serves.

    A tiling's templates reach past the ranges, by an amount that is known only once they are placed. So data
    that hold the ranges' own sources pass here, and meet the exact check then.
    """
    space = ranges.space
    fractions = np.meshgrid(*[[0.0, 1.0]] * (space.dimensions - 2), _SKY_SAMPLES, _SKY_SAMPLES)
    sources = space.sources(np.stack(fractions, axis=-1).reshape(-1, space.dimensions))
    none = np.zeros(np.shape(sources.f0), int)
    reception = Reception.of(data, pieces, ranges.coherence_time, 0.0)
    low, high = reception.band(Strip(sources, 0.0 * none, none, none, none))
    # A source's template may be received further inside the band. All of the error may fall in one segment.
    error = math.sqrt(mismatch / linear_metric(Nodes.of_data(pieces), ranges.ref_time)[0, 0])
    slack = (_END_ERROR + math.sqrt(len(pieces.rows.middle))) * error + 2 * SPIN_SPEED * high
    middle, reach = (low + high) / 2, slack + 2 * EARTH_SPEED * high
    if too_narrow(data, min(low + slack, middle), max(high - slack, middle), "this search") and (
        refusal := too_narrow(data, max(low - reach, low / 2), high + reach, "this search")
    ):
        raise refusal


def check_heterodyned(data: Prepared, space: Space, band: tuple[float, float]) -> None:
    """Refuse a band of a space whose sources leave that of heterodyned samples."""
    box = Box.of(
        base_of(space, observed(concrete_tree(data._network))),
        bounds_of(space) | {"f0": band},
        patch_in(space),
    )
    probes = box.points(np.random.default_rng(0).random((_PROBES * (box.frame is not None), len(box.low))))
    rows = concrete_tree(data._pieces.rows)
    for source in singles(box.sources(np.concatenate([box.corners, probes]))):
        track = np.asarray(frequency_track(source, data._pieces))
        if (excess := np.maximum(rows.low - track, track - rows.high).max()) > 0:
            raise ValueError(
                f"this search strays {excess:.3g} Hz outside the band of the heterodyned samples, which "
                "reaches half their rate either side of their source; check f0, fdot and ref_time"
            )


def check_sweep(extremes: Source, data: Prepared, coherence_time: float | None) -> None:
    """Refuse a batch of templates whose frequencies change too fast for refinement."""
    cuts = cuts_for(extremes, data, coherence_time)
    if (bins := max(float(sweep(one, cuts)[1]) for one in singles(extremes))) > MAX_SWEEP:
        raise ValueError(
            "fdot or the orbit changes the frequency too fast for SFTs this long; "
            f"use SFTs at least {math.sqrt(bins / MAX_SWEEP):.2g} times shorter"
        )
