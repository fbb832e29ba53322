"""Heterodyned series turned back into SFTs, so that a search can resample them."""

import math

import numpy as np

from jaxcgw.data.prepared import Prepared, prepared_from
from jaxcgw.data.series import SFTs
from jaxcgw.data.streams import LONGEST_PIECE, Stream, Streams
from jaxcgw.support.checks import concrete_tree

_SPARE_BINS = 64
"""Beyond the samples' band, for the templates that overhang a search's ranges."""


def as_sfts(data: Prepared) -> Prepared:
    """Each SFT is the noise-weighted transform of its samples, so a template has the same 2F in both."""
    network = concrete_tree(data._network)
    if not network.heterodyned:
        return data
    if not all(stream.heterodyned for stream in network.streams):
        raise ValueError("a search takes SFTs or heterodyned series, but not both at once")
    sfts = [_transformed(network, stream) for stream in network.streams]
    return prepared_from(Streams.of(sfts).replace(first=network.first))


def _transformed(network: Streams, stream: Stream) -> SFTs:
    live = np.flatnonzero(stream.weights)
    times, weights = stream.middles[live], stream.weights[live]
    duration = stream.duration * max(LONGEST_PIECE // stream.duration, 1)
    origin = times[0] - stream.duration / 2
    slots, firsts, row = np.unique((times - origin) // duration, return_index=True, return_inverse=True)
    starts = np.asarray(origin + duration * slots)
    first_bin = max(math.floor(np.min(stream.band[0]) * duration) - _SPARE_BINS, 0)
    count = math.ceil(np.max(stream.band[1]) * duration) + _SPARE_BINS - first_bin

    fraction, totals = (times - starts[row]) / duration, np.add.reduceat(weights, firsts)
    terms = stream.values[live, 0] * np.sqrt(weights) * np.exp(-2j * np.pi * first_bin * fraction)
    bins, turn = np.empty((len(slots), count), complex), np.exp(-2j * np.pi * fraction)
    for column in bins.T:
        column[:] = np.add.reduceat(terms, firsts)
        terms *= turn
    bins *= (duration / 2 / network.response / totals)[:, None]
    asd, epoch = np.sqrt(duration / 2 / totals) / network.response, float(network.obs.epoch)
    return SFTs(stream.detector, epoch, starts, duration, first_bin, bins, noise_asd=asd)
