"""Removing known lines from SFTs.

Zeroing a line's bins would leave what it leaks into all the others, and that sums to a false signal. So the
other bins are also projected off the few shapes that a sinusoid within the line can give them.
"""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcgw.data.lines import REACH
from jaxcgw.data.prepared import Prepared, prepared_from
from jaxcgw.data.streams import Stream, Streams
from jaxcgw.data.tapers import tukey_transform
from jaxcgw.data.whitening import FEWEST_BINS, noise_scale
from jaxcgw.numerics.padding import padded
from jaxcgw.support.checks import concrete_tree, real

LineList = Float[np.ndarray, "lines 2"]
"""Rows of (low, high) in hertz."""

_LEAKAGE_BINS = 2048
"""How far from a line its leakage is removed."""
_SINUSOIDS = 48
"""So many frequencies within a line stand for all. They crowd towards its edges, which leak the most."""
_SWEEPS = 4
"""Removing one line disturbs the leakage of its neighbours. Each sweep leaves under a tenth of that."""
_MOSTLY_KEPT = 0.8
_CLOSEST = 4
"""Lines fewer bins apart are removed as one."""


def checked_lines(lines: Mapping[str, ArrayLike] | ArrayLike | None, data: Streams) -> dict[str, LineList]:
    """Each detector's lines, in order, less those far from its band."""
    if lines is None:
        return {}
    if data.heterodyned:
        raise ValueError("lines are removed from SFTs, and cannot be from heterodyned data")
    given = dict(lines) if isinstance(lines, Mapping) else dict.fromkeys(data.detectors, lines)
    if unknown := [name for name in given if name not in data.detectors]:
        raise ValueError(f"lines names {unknown[0]!r}, but the data are from {', '.join(data.detectors)}")
    near = {}
    for name, rows in given.items():
        rows = real("lines", rows)
        if np.size(rows) and (np.ndim(rows) != 2 or rows.shape[1] != 2 or (rows[:, 1] < rows[:, 0]).any()):
            raise ValueError(
                "lines must be rows of (low, high) in hertz, as read_line_list gives, with low at most high"
            )
        streams, rows = [one for one in data.streams if one.detector == name], np.reshape(rows, (-1, 2))
        near[name] = np.unique(np.concatenate([_near(rows, stream) for stream in streams]), axis=0)
    return near


def without_lines(data: Prepared, lines: Mapping[str, LineList]) -> Prepared:
    """The data less each detector's lines. Their `colour` then holds what a signal keeps in each bin."""
    network = concrete_tree(data._network)
    own = [_near(lines.get(one.detector, np.empty((0, 2))), one) for one in network.streams]
    if network.heterodyned or not any(map(len, own)):
        return data
    streams = list(map(_cleaned, network.streams, own))
    largest = max(stream.weights.max() for stream in streams)
    streams = tuple(stream.replace(weights=stream.weights / largest) for stream in streams)
    return prepared_from(network.replace(streams=streams, response=network.response * np.sqrt(largest)))


def _near(rows: LineList, stream: Stream) -> LineList:
    reach = REACH / stream.duration
    return rows[(rows[:, 1] > np.min(stream.band[0]) - reach) & (rows[:, 0] < np.max(stream.band[1]) + reach)]


def _cleaned(stream: Stream, rows: LineList) -> Stream:
    if not len(rows):
        return stream
    count = round(float(stream.band[1] - stream.band[0]) * stream.duration) + 1
    lines, bins = _merged((rows - stream.band[0]) * stream.duration), np.arange(count)
    free = np.searchsorted(lines[:, 0], bins, "right") == np.searchsorted(lines[:, 1], bins, "left")
    colour = np.ones(stream.values.shape, np.float32) if stream.colour is None else np.array(stream.colour)
    # Leakage has its known shape only before each bin is divided by its own noise.
    own = np.asarray(stream.values)[:, :count]
    values = np.divide(own * free[None], colour[:, :count], np.zeros(own.shape, complex), where=own != 0)
    shapes, kept = [], 1.0 * free
    for low, high in lines:
        core = own[
            : int(stream.count), np.clip(np.arange(math.floor(low), math.ceil(high) + 1), 0, count - 1)
        ]
        # A line too weak to see in its power could still sum to a candidate.
        power = max(float(np.sum(abs(core) ** 2)) - core.size, 0) + 3 * math.sqrt(core.size)
        reach = slice(max(math.floor(low) - _LEAKAGE_BINS, 0), math.ceil(high) + _LEAKAGE_BINS)
        shapes.append((reach, basis := _leakage(bins[reach], free[reach], low, high, stream.taper, power)))
        kept[reach] *= 1 - np.sum(basis**2, axis=1)
    for reach, basis in shapes * _SWEEPS:
        values[:, reach] -= values[:, reach] @ basis @ basis.T
    scale = np.ones(values.shape)
    if stream.colour is not None:
        # The leakage had raised the estimate of the noise, so that is made again.
        good = np.flatnonzero(kept > _MOSTLY_KEPT)
        scale = colour[:, :count]
        if len(good) >= FEWEST_BINS:
            nearest = np.minimum(good.searchsorted(bins), len(good) - 1)
            scale = noise_scale(values[:, good] / np.sqrt(kept[None, good]))[:, nearest]
    level, shape = scale.mean(axis=1), stream.values.shape
    colour = scale * kept[None] / np.where(level > 0, level, 1.0)[:, None]
    cleaned, colour = (
        padded((values * scale).astype(np.complex64), *shape),
        padded(colour.astype(np.float32), *shape),
    )
    return stream.replace(values=cleaned, colour=colour, weights=stream.weights * level**2)


def _merged(lines: LineList) -> LineList:
    lines = lines[np.argsort(lines[:, 0])]
    ends = np.maximum.accumulate(lines[:, 1])
    apart = lines[1:, 0] > ends[:-1] + _CLOSEST
    return np.column_stack([lines[np.append(True, apart), 0], ends[np.append(apart, True)]])


def _leakage(
    bins: np.ndarray, free: np.ndarray, low: float, high: float, taper: float, power: float
) -> Float[np.ndarray, "bins shapes"]:
    """Orthonormal shapes that leave under one noise bin's power of a line with this much in all the SFTs."""
    spare = max(1 - (high - low), 0) / 2  # a list gives a frequency to about a bin
    places = (
        low
        - spare
        + (high - low + 2 * spare) * np.sin(np.pi / 2 * (np.arange(_SINUSOIDS) + 0.5) / _SINUSOIDS) ** 2
    )
    spectra = tukey_transform(bins[:, None] - places[None], taper) * ((-1.0) ** bins * free)[:, None]
    shapes, sizes, _ = np.linalg.svd(spectra, full_matrices=False)
    return shapes[:, sizes**2 * power > 1]
