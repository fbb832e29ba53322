"""What GWOSC says of its strain: the flags in its files, and the band in which the strain is valid.

The frequencies are from its pages of technical details for O1, O3, O3GK and O4, such as
gwosc.org/O4/o4_details and gwosc.org/O3/o3gk_details.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from jaxcgw.io.hdf5 import dataset, text

if TYPE_CHECKING:
    from h5py import File

LAYOUT = "GWOSC's strain"
NO_INJECTION = "NO_CW_HW_INJ"
"""The flag of the seconds that hold no continuous-wave hardware injection."""
SERIES_NAME = re.compile(r"([A-Z]\d:)?(Strain|(GW|L)OSC-.*)")
"""The names that gwpy gives to open data, from GWOSC's HDF5 files and from its frames."""

_QUALITY = "quality/simple/DQmask", "quality/simple/DQShortnames"
_INJECTIONS = "quality/injections/Injmask", "quality/injections/InjShortnames"
_LOW_RATE = 4096
_LOW_RATE_TOP, _OTHER_LOW_RATE_TOPS = 1700, {"K1": 1500, "G1": 1620}
_LOW_RATE_FLAT = 1650
"""GWOSC uses SciPy's `decimate`, whose gain is 0.97 here and 0.78 at 1700 Hz."""
_CALIBRATED = {"H1": (10, 5000), "L1": (10, 5000), "V1": (0, 5000), "K1": (30, 1500), "G1": (40, 6000)}

Flags = dict[str, Bool[np.ndarray, " seconds"]]


def read_flags(file: File, quality: Sequence[str] | None) -> Flags:
    """For each flag, whether each second passes it. An empty `quality` reads only those of injections."""
    flags = _flags(file, *_QUALITY) if (quality or quality is None) and _QUALITY[0] in file else {}
    return flags | (_flags(file, *_INJECTIONS) if all(key in file for key in _INJECTIONS) else {})


def _flags(file: File, mask_key: str, names_key: str) -> Flags:
    mask = np.asarray(dataset(file, mask_key, LAYOUT, 1, "iu"), np.int64)
    names = dataset(file, names_key, LAYOUT, 1, "SO")
    return {text(name): (mask >> bit) & 1 == 1 for bit, name in enumerate(names)}


def required_flags(place: str, flags: Flags, quality: Sequence[str] | None) -> Sequence[str]:
    """The flags that must pass: those asked for, or else the usual ones that the file has."""
    if quality is None:
        # Category 1 marks a detector that was not working. The others mark glitches too short to matter.
        first = [name for name in ("CW_CAT1", "CBC_CAT1") if name in flags][:1]
        return [name for name in flags if name == "DATA"] + first
    if unknown := [name for name in quality if name not in flags]:
        known = ", ".join(flags) or "none"
        raise ValueError(f"{place}: there is no quality flag {unknown[0]!r}; the file has {known}")
    return quality


def check_band(place: str, detector: str, rate: float, f_min: float, f_max: float) -> list[str]:
    """Refuse a band that GWOSC has filtered out, and return the warnings that any other band needs."""
    cautions = []
    if round(rate) == _LOW_RATE:
        top = _OTHER_LOW_RATE_TOPS.get(detector, _LOW_RATE_TOP)
        if f_max > top:
            raise ValueError(
                f"{place}: f_max must be at most {top} Hz, since GWOSC's 4 kHz {detector} strain is low-pass "
                "filtered and not valid above that; use its 16 kHz files (in gwpy, sample_rate=16384). "
                "If this strain is not GWOSC's, pass it as a Strain"
            )
        if f_max > _LOW_RATE_FLAT:
            cautions.append(
                f"GWOSC's 4 kHz strain is low-pass filtered, so h0 comes out 3% low at {_LOW_RATE_FLAT} Hz "
                f"and 22% low at {_LOW_RATE_TOP} Hz; use its 16 kHz files"
            )
    low, high = _CALIBRATED.get(detector, (f_min, f_max))
    for outside, side, limit in ((f_min < low, "below", low), (f_max > high, "above", high)):
        if outside:
            cautions.append(
                f"GWOSC's {detector} strain is not calibrated {side} {limit} Hz, "
                "so amplitudes and phases there may be wrong"
            )
    return cautions
