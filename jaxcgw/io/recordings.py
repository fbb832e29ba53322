"""Strain in GWOSC's files, in `Strain` objects and in gwpy's series, as recordings read on demand."""

import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from jaxcgw.data.gaps import Intervals, true_runs
from jaxcgw.data.strain import Strain
from jaxcgw.io.hdf5 import ENDINGS, dataset, number_attribute, open_hdf5, text
from jaxcgw.io.open_data import LAYOUT, NO_INJECTION, SERIES_NAME, read_flags, required_flags
from jaxcgw.io.paths import find_files
from jaxcgw.model.detector import DETECTORS
from jaxcgw.support.files import PathLike

TIME_ROUNDING = 1e-6
"""Seconds. A float holds a GPS time to a quarter of this."""

_STRAIN = "strain/Strain"

_Samples = Float[np.ndarray, " samples"]


@runtime_checkable
class TimeSeries(Protocol):
    """What is used of a gwpy `TimeSeries`."""

    @property
    def t0(self) -> object: ...
    @property
    def value(self) -> _Samples: ...


StrainLike = PathLike | Strain | TimeSeries


class Recording(NamedTuple):
    """Evenly sampled strain of one detector.

    Attributes:
        place: The file, or which of the arrays it is.
        detector: None if it is not recorded.
        read: Fills an array with the samples from an index on.
        open_rate: The rate at which GWOSC served it, or None if it is not known to be GWOSC's.
        bad: Rows of GPS (begin, end) that fail the quality flags.
        injected: Those that hold continuous-wave hardware injections.
    """

    place: str
    detector: str | None
    start: float
    rate: float
    size: int
    read: Callable[[int, _Samples], None]
    open_rate: float | None
    bad: Intervals
    injected: Intervals

    @property
    def end(self) -> float:
        return self.start + self.size / self.rate


def recordings(strain: StrainLike | Iterable[StrainLike], quality: Sequence[str] | None) -> list[Recording]:
    """Each file or series, in order of time. Files are checked, and their strain is not yet read."""
    alone = isinstance(strain, str | os.PathLike | Strain | TimeSeries | np.ndarray)
    items = list(strain) if isinstance(strain, Iterable) and not alone else [strain]
    if not items:
        raise ValueError("strain must hold at least one file or series")
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    found = [_gwosc(path, quality) for path in find_files(paths, "strain", ENDINGS)] if paths else []
    for index, item in enumerate(items):
        if not isinstance(item, str | os.PathLike):
            found.append(_in_memory(item, f"strain[{index}]"))
    if quality and len(paths) < len(items):
        warnings.warn(
            "quality is not applied to a Strain or a TimeSeries, which has no flags; "
            "give the times that pass as segments",
            stacklevel=5,
        )
    return sorted(found, key=lambda recording: recording.start)


def unbroken(found: Sequence[Recording]) -> Iterator[Recording]:
    """The recordings, with each that begins where another ends joined to it."""
    runs = [[found[0]]]
    for before, after in itertools.pairwise(found):
        if after.start < before.end - TIME_ROUNDING:
            raise ValueError(
                f"{after.place}: overlaps {before.place} from GPS {after.start:.12g} to "
                f"{min(before.end, after.end):.12g}; leave one out"
            )
        if abs(after.rate / before.rate - 1) > 1e-12:
            raise ValueError(
                f"{after.place}: sampled at {after.rate:g} Hz, "
                f"but {before.place} at {before.rate:g} Hz; use one rate"
            )
        if after.start > before.end + TIME_ROUNDING:
            runs.append([])
        runs[-1].append(after)
    return map(_joined, runs)


def _joined(run: list[Recording]) -> Recording:
    edges = np.cumsum([0] + [part.size for part in run]).tolist()

    def read(first: int, samples: _Samples) -> None:
        for part, edge in zip(run, edges, strict=False):
            begin, end = max(first, edge), min(first + len(samples), edge + part.size)
            if begin < end:
                part.read(begin - edge, samples[begin - first : end - first])

    bad, injected = (
        np.concatenate([part.bad for part in run]),
        np.concatenate([part.injected for part in run]),
    )
    return run[0]._replace(size=edges[-1], read=read, bad=bad, injected=injected)


def _in_memory(item: object, place: str) -> Recording:
    open_rate = None
    if isinstance(item, Strain):
        strain, detector = item, item.detector
    elif isinstance(item, TimeSeries):
        names = (
            getattr(getattr(item, "channel", None), "ifo", None),
            getattr(item, "channel", ""),
            getattr(item, "name", ""),
        )
        detector = next((name[:2] for name in map(str, names) if name.split(":")[0] in DETECTORS), None)
        rate = (
            _quantity(item, "sample_rate", "Hz")
            if hasattr(item, "sample_rate")
            else 1 / _quantity(item, "dt", "s")
        )
        strain = Strain(detector or "", _quantity(item, "t0", "s"), rate, item.value)
        if known := [name for name in map(str, names) if SERIES_NAME.fullmatch(name)]:
            open_rate = 4096 if "-4KHZ" in known[0] else rate  # a series keeps its name when it is resampled
    else:
        raise ValueError(
            "strain must be GWOSC files, Strain(detector, start, rate, samples) or gwpy's TimeSeries, "
            f"got {type(item).__name__}"
        )

    def read(first: int, samples: _Samples) -> None:
        samples[:] = strain.samples[first : first + len(samples)]

    none = np.empty((0, 2))
    return Recording(
        place, detector, strain.start, strain.rate, len(strain.samples), read, open_rate, none, none
    )


def _quantity(series: object, name: str, unit: str) -> float:
    """An attribute that may carry astropy's units."""
    value = getattr(series, name)
    return float(value.to_value(unit) if hasattr(value, "to_value") else getattr(value, "value", value))


def _gwosc(path: Path, quality: Sequence[str] | None) -> Recording:
    with open_hdf5(path) as file:
        data = dataset(file, _STRAIN, LAYOUT, 1, "f")
        start, spacing, size = number_attribute(data, "Xstart"), number_attribute(data, "Xspacing"), len(data)
        if spacing <= 0 or start < 0:
            raise ValueError(f"{path}: Xstart and Xspacing must be positive, got {start:g} and {spacing:g}")
        if "Npoints" in data.attrs and number_attribute(data, "Npoints") != size:
            raise ValueError(f"{path}: truncated, with {size} of its {data.attrs['Npoints']} samples")
        in_name = re.match(r"[A-Z]-([A-Z]\d)_", path.name)
        detector = (
            text(dataset(file, "meta/Detector", LAYOUT)[()])
            if "meta/Detector" in file
            else in_name and in_name[1]
        )
        flags = read_flags(file, quality)
    seconds = math.ceil(size * spacing - TIME_ROUNDING)
    failed = np.zeros(seconds, bool)
    for name in required_flags(str(path), flags, quality):
        if len(flags[name]) < seconds:
            raise ValueError(
                f"{path}: {name} has {len(flags[name])} values for {size * spacing:g} s of strain"
            )
        failed |= ~flags[name][:seconds]
    injected = ~flags.get(NO_INJECTION, np.ones(0, bool))[:seconds]

    def read(first: int, samples: _Samples) -> None:
        with open_hdf5(path) as file:
            dataset(file, _STRAIN, LAYOUT).read_direct(samples, np.s_[first : first + len(samples)])

    rate, bad = 1 / spacing, start + true_runs(failed)
    return Recording(str(path), detector, start, rate, size, read, rate, bad, start + true_runs(injected))
