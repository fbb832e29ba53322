"""Heterodyned time series, as LALSuite and cwinpy write them in text, and cwinpy in HDF5."""

import gzip
import itertools
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from jaxcgw.data.series import Heterodyned
from jaxcgw.io.cwinpy import read_cwinpy
from jaxcgw.io.hdf5 import ENDINGS, is_hdf5
from jaxcgw.io.paths import Paths, find_files
from jaxcgw.model.detector import DETECTORS, Detector, OwnSite, detector_name
from jaxcgw.model.ephemeris import LAST_GPS
from jaxcgw.model.source import Source, single
from jaxcgw.support.checks import one_of
from jaxcgw.support.files import PathLike, atomic_write
from jaxcgw.support.headings import choose_columns, named_columns, word
from jaxcgw.support.table import read_table
from jaxcgw.support.text import fault

_HEADINGS = {
    "GPS time": "gps|time|^t(?![a-z])",
    "real part": "real|" + word("re"),
    "imaginary part": "imag|" + word("im"),
}
_FOREIGN = word(
    "amp(?:l|litude)?|abs|mod(?:ulus)?|mag(?:nitude)?|power|phase|phi|arg|angle|freq(?:uency)?|m?jd|unix|posix|[mun]s"
)


def read_heterodyned(
    paths: Paths | Mapping[str, Paths] | Mapping[Detector, Paths], source: Source | None = None
) -> tuple[Heterodyned, ...]:
    """Read cwinpy's HDF5 files, or tables of GPS time, real part and imaginary part.

    A table's columns are in that order unless headings name them, and its rows are sorted by time. Standard
    deviations are not used, since the noise is estimated from the samples. A detector's files are joined.

    Args:
        paths: HDF5 files, which name their own detector, as a path, a glob or a list. Or the files of each
            detector, in either form: `{"H1": "H1.txt.gz", "L1": "L1.txt.gz"}`. A key may be a `Detector`.
        source: The source that the data were heterodyned with, usually from `read_par`. An HDF5 file holds
            its own, which this replaces, with a warning if their phases differ.

    Returns:
        One `Heterodyned` for each detector, in the order given.

    Raises:
        ValueError: If a file is damaged, has another layout or a `freqfactor` other than 2, or a detector's
            files overlap or were made for different sources.

    Warns:
        UserWarning: If the phase of `source` differs from that of an HDF5 file's own, or the heterodyne left
            the barycentric delay, an orbit or a glitch in the data.
        ParFileWarning: If an HDF5 file's parameters hold anything else that is neither removed nor modelled,
            or leave the amplitudes in doubt.

    Examples:
        >>> times = 1238166018 + 60.0 * np.arange(1440)
        >>> parts = 1e-24 * np.random.default_rng(0).normal(size=(1440, 2))
        >>> np.savetxt("H1.txt", np.column_stack([times, parts]))
        >>> (data,) = cgw.read_heterodyned({"H1": "H1.txt"}, cgw.Source(100.0, 1.0, 2.0))
        >>> print(data.detector, data.samples.shape)
        H1 (1440,)
    """
    source = None if source is None else single(source)
    if isinstance(paths, Mapping) and not paths:
        raise ValueError('paths must name each file\'s detector, as in {"H1": path}, got {}')
    found: dict[str, list[tuple[Path, Heterodyned]]] = {}
    for detector, files in paths.items() if isinstance(paths, Mapping) else [(None, paths)]:
        name = None if detector is None else detector_name(detector)
        if not isinstance(name, OwnSite | None):
            one_of("each detector in paths", name, DETECTORS)
        for path in find_files(files, "heterodyned", ENDINGS):
            series = _read_file(path, name, source)
            found.setdefault(series.detector, []).append((path, series))
    return tuple(map(_joined, found.values()))


def write_series(series: Heterodyned, path: PathLike) -> None:
    """Save one detector's series as a gzipped table."""
    heading = f"jaxcgw heterodyned series, version 1: {series.detector}\nGPS time, real part, imaginary part"
    columns = np.column_stack([series.times, np.real(series.samples), np.imag(series.samples)])
    with atomic_write(path) as file, gzip.GzipFile("", "wb", fileobj=file) as packed:
        np.savetxt(packed, columns, "%.17g", header=heading)


def _read_file(path: Path, detector: str | None, source: Source | None) -> Heterodyned:
    if not is_hdf5(path) and path.suffix.lower() not in ENDINGS:
        if detector is None:
            raise ValueError(
                f'{path}: with text, paths must name each file\'s detector, as in {{"H1": path}}'
            )
        if source is None:
            raise ValueError(f"{path}: with text, give the source that the data were heterodyned with")
        return _read_series(detector, path, source)
    series = read_cwinpy(path, source)
    if detector in DETECTORS and detector != series.detector:
        raise ValueError(f"{path}: the file's detector is {series.detector}, but it is given for {detector}")
    if source is not None and not _same_phase(source, series.source):
        warnings.warn(
            f"{path}: the source given is used, but its phase is not that of the source in the file; "
            "leave it out, unless the file is wrong",
            stacklevel=3,
        )
    return series.replace(detector=detector or series.detector, source=source or series.source)


def _same_phase(one: Source, other: Source) -> bool:
    first, second = (
        jax.tree.leaves(x.replace(h_plus=1.0, h_cross=1.0, psi=0.0, phi0=0.0)) for x in (one, other)
    )
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-12, atol=0)


def _joined(files: list[tuple[Path, Heterodyned]]) -> Heterodyned:
    files = sorted(files, key=lambda file: file[1].times[0])
    for (earlier, before), (later, after) in itertools.pairwise(files):
        if not _same_phase(before.source, after.source):
            raise ValueError(f"{later}: heterodyned with another source than {earlier}; read them separately")
        if after.times[0] <= before.times[-1]:
            raise ValueError(f"{later}: overlaps {earlier} from GPS {after.times[0]:.12g}; leave one out")
    times, samples = (
        np.concatenate(parts) for parts in zip(*((x.times, x.samples) for _, x in files), strict=True)
    )
    return files[0][1].replace(times=times, samples=samples)


def _read_series(detector: str, path: Path, source: Source) -> Heterodyned:
    table = read_table(path, min_columns=3, known="|".join([*_HEADINGS.values(), _FOREIGN]))
    if table.values.shape[1] > 4 and not all(named_columns(table.names, name) for name in _HEADINGS.values()):
        cause = f"expected GPS time, real part and imaginary part, got {table.values.shape[1]} columns"
        raise fault(path, table.lines[0], cause)
    table = table._replace(
        values=table.values[:, choose_columns(path, table.names, _HEADINGS, (0, 1, 2), _FOREIGN)]
    )
    table.require(np.isfinite(table.values).all(axis=1), "every value must be finite")
    # This catches row numbers, MJDs, milliseconds, and seconds since the start of the run.
    table.require(
        (table.values[:, 0] > 1e8) & (table.values[:, 0] < LAST_GPS),
        "the time must be in GPS seconds, such as 1238166018",
    )
    times, real, imaginary = table.sorted_by(0, "time").values.T
    return Heterodyned(detector, times, real + 1j * imaginary, source)
