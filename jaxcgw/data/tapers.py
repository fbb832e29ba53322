"""Windowed SFTs: the Tukey window, telling it from the bins, and leaving out SFTs that overlap."""

import math
import warnings

import numpy as np
from jaxtyping import Float

from jaxcgw.data.series import SFTs, rows_of
from jaxcgw.support.checks import concrete

_TOUCHING = 1e-3
"""Seconds by which neighbouring SFTs may overlap, through the rounding of their times."""
_SIGMAS = 5
_NEGLIGIBLE, _TOLERABLE = 0.02, 0.1
"""Correlations between neighbouring bins. Windows that give them bias h0 by 0.6% and 3%."""
_MOST_BINS = 2**20


def tukey_ramp(size: int, taper: float) -> Float[np.ndarray, " ramp"]:
    """The rising part of a Tukey window of `size` samples, whose sample `size` would mirror sample 0."""
    length = taper * size / 2
    return np.sin(np.pi / 2 * np.arange(math.ceil(length)) / (length or 1)) ** 2


def tukey_transform(offsets: np.ndarray, taper: float) -> np.ndarray:
    """A Tukey window's transform about its middle, so many bins away. The ramps are half a cosine each."""
    ramps = np.pi / 4 * (np.sinc((taper * offsets + 1) / 2) + np.sinc((taper * offsets - 1) / 2))
    return (1 - taper / 2) * np.sinc((1 - taper / 2) * offsets) * ramps


def mean_square(taper: float) -> float:
    """A Tukey window's mean square. Its mean is `1 - taper / 2`."""
    return 1 - 5 * taper / 8


def without_overlap(sfts: SFTs) -> SFTs:
    """The SFTs that share no strain, earliest first. The statistics take their noise to be independent."""
    if (np.diff(sfts.offsets) >= sfts.duration - _TOUCHING).all():
        return sfts
    kept = [0]
    for row, offset in enumerate(sfts.offsets):
        if offset - sfts.offsets[kept[-1]] >= sfts.duration - _TOUCHING:
            kept.append(row)
    warnings.warn(
        f"the {sfts.detector} SFTs overlap, so only {len(kept)} of the {len(sfts.offsets)} are used "
        "(every other one, if they overlap by half); a short taper and no overlap would keep more signal",
        stacklevel=2,
    )
    return rows_of(sfts, np.array(kept))


def likely_taper(sfts: SFTs) -> float:
    """The recorded taper, or else the one that the bins show, with a warning unless that is clearly none.

    A window correlates neighbouring bins, of noise and signals alike: by -2/3 if it is Hann's.
    """
    if sfts.taper is not None:
        return sfts.taper
    correlation, error = _neighbour_correlation(sfts)
    if correlation < -max(_NEGLIGIBLE, _SIGMAS * error):
        tapers = np.linspace(0, 1, 101)
        taper = float(tapers[np.argmin([abs(_tukey_correlation(one) - correlation) for one in tapers])])
        finding = f"their bins show a Tukey taper of about {taper:g} (1 is Hann), which is used"
    elif _SIGMAS * error > _TOLERABLE:
        taper, finding = 0.0, "it is taken to be rectangular; if it is Hann's, h0 comes out 18% low"
    else:
        return 0.0
    warnings.warn(
        f"the window of the {sfts.detector} SFTs is unknown, and {finding}; "
        "state it with sfts.replace(taper=...)",
        stacklevel=2,
    )
    return taper


def _neighbour_correlation(sfts: SFTs) -> tuple[float, float]:
    """Its mean over the SFTs, and the standard error of that."""
    if (known := concrete(sfts.bins)) is None:
        return 0.0, math.inf
    bins = np.asarray(known[:: 1 + min(known.size // _MOST_BINS, len(known) // 32)], complex)
    products, powers = np.real(bins[:, 1:] * bins[:, :-1].conj()), np.abs(bins) ** 2
    power = (powers[:, 1:] + powers[:, :-1]).sum(axis=1) / 2
    if not power.any():
        return 0.0, math.inf
    each = products.sum(axis=1)[power > 0] / power[power > 0]
    # The scatter is larger than white noise's where lines or glitches hold most of the power.
    return float(each.mean()), max(float(each.std()), (2 * products.shape[1]) ** -0.5) / math.sqrt(len(each))


def _tukey_correlation(taper: float, size: int = 4096) -> float:
    """The first Fourier coefficient of the squared window, over its mean."""
    dip = 1 - tukey_ramp(size, taper) ** 2
    cosine = np.cos(2 * np.pi * np.arange(len(dip)) / size)
    return -float(2 * dip @ cosine - dip[:1].sum()) / size / mean_square(taper)
