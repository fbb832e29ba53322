"""Sets of SFT files, gathered into one `SFTs` for each detector, and written back."""

import itertools
import math
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcgw.data.series import SFTs
from jaxcgw.io.paths import Paths, find_files
from jaxcgw.io.sft_format import (
    NANOSECONDS,
    Block,
    encode_blocks,
    gps_text,
    list_blocks,
    read_bins,
    window_code,
)
from jaxcgw.support.checks import real
from jaxcgw.support.files import PathLike, atomic_write

_BIN_ROUNDING = 1e-6  # a frequency this close to a bin, in bins, is that bin


def read_sfts(
    paths_or_glob: Paths,
    *,
    f_min: float | None = None,
    f_max: float | None = None,
    start: float | None = None,
    end: float | None = None,
    verify: bool = True,
) -> tuple[SFTs, ...]:
    """Read SFT files of version 2 or 3, in either byte order, or the HDF5 files of G2Net.

    Files that hold neighbouring bands of the same times are joined, and an SFT found twice is kept once.
    SFTs that overlap in time are all returned; the statistics leave some out, and say so.

    Args:
        paths_or_glob: A file, a glob, a folder (every `.sft` file under it), or a list of these.
            As in LALSuite, ";" joins patterns, "[^H]" is any character but H, and "list:FILE" reads paths.
        f_min: The lowest frequency wanted, in hertz; by default the lowest that every SFT holds.
        f_max: The highest. The band is widened to whole bins, and one that the files lack is refused.
        start: Keep only the SFTs that begin at or after this GPS time.
        end: Keep only the SFTs that finish by this GPS time.
        verify: Check the checksums, which takes reading every bin. Without it, only the band is read.

    Returns:
        One `SFTs` for each detector, in order of name.

    Raises:
        ValueError: If a file is damaged, the files disagree, or they lack the band or the times.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> paths = cgw.write_sfts(data, "sfts")
        >>> (sfts,) = cgw.read_sfts("sfts/*.sft", f_min=19.995, f_max=20.005)
        >>> sfts.detector, sfts.band
        ('H1', (19.995, 20.005))
    """
    _check_range(("f_min", "f_max"), f_min, f_max)
    _check_range(("start", "end"), start, end)
    found = [block for path in find_files(paths_or_glob) for block in list_blocks(path)]
    blocks = [
        block
        for block in found
        if (start is None or block.start / NANOSECONDS >= start)
        and (end is None or block.start / NANOSECONDS + block.duration <= end)
    ]
    if not blocks:
        starts = [block.start for block in found]
        raise ValueError(
            f"no SFT lies between start={start} and end={end}: "
            f"those found begin from GPS {gps_text(min(starts))} to {gps_text(max(starts))}"
        )
    return tuple(
        _gather([block for block in blocks if block.detector == detector], f_min, f_max, verify)
        for detector in sorted({block.detector for block in blocks})
    )


def write_sfts(
    data: SFTs | Iterable[SFTs], folder: PathLike, *, label: str = "jaxcgw", comment: str = ""
) -> tuple[Path, ...]:
    """Write one version 3 SFT file for each detector, with the standard name.

    The bins are rounded to 32-bit floats, and `noise_asd` is not kept: the format has no place for it.

    Args:
        data: One `SFTs`, or a tuple of them.
        folder: Where to write; it is made if need be. A file of the same name is replaced.
        label: Letters and digits for the file name, as in `H-48_H1_1800SFT_label-1238166018-86400.sft`.
        comment: ASCII text to store with each SFT.

    Returns:
        The paths of the files, in the order of `data`.

    Raises:
        ValueError: If `label` is not letters and digits, the format cannot hold the SFTs, two sets would have
            one name, or `folder` is a file.
        OSError: If the writing fails, as on a full disk.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> (path,) = cgw.write_sfts(data, "sfts")
        >>> path.name
        'H-48_H1_1800SFT_jaxcgw-1238166018-86400.sft'
    """
    sets = tuple(data) if isinstance(data, tuple | list) else (data,)
    if not sets or not all(isinstance(sfts, SFTs) for sfts in sets):
        raise ValueError(f"data must be an SFTs or a tuple of them, got {data!r:.60}")
    check_destination(folder, label)

    files = {}
    for sfts in sets:
        assert isinstance(sfts, SFTs)
        name, pieces = _encode(sfts, label, comment)
        if name in files:
            raise ValueError(f"two sets of SFTs would both be written to {name}; give each its own label")
        # Making the first piece runs the format's checks, so that a refusal comes before any writing.
        files[name] = itertools.chain([next(iter(pieces))], pieces)
    if any(isinstance(sfts, SFTs) and sfts._motion for sfts in sets):
        warnings.warn(
            'these SFTs were simulated with motion="circular", which a file cannot record; once read, they '
            "are analysed with the ephemeris, which loses their signals",
            stacklevel=2,
        )
    os.makedirs(folder, exist_ok=True)
    for name, pieces in files.items():
        with atomic_write(Path(folder, name)) as file:
            file.writelines(pieces)
    return tuple(Path(folder, name) for name in files)


def check_destination(folder: PathLike, label: str, taper: float | None = None) -> None:
    """Refuse what `write_sfts` would, before any long work is done for it."""
    if not re.fullmatch("[A-Za-z0-9]+", label):
        raise ValueError(f"label must be letters and digits only, got {label!r:.60}")
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise ValueError(f"cannot write SFTs into {folder}: it is a file; give a folder")
    window_code(taper)


def _encode(sfts: SFTs, label: str, comment: str) -> tuple[str, Iterable[bytes]]:
    """The standard file name, and the file's contents."""
    bins = np.asarray(sfts.bins)
    largest, limits = float(np.abs(bins).max()), np.finfo(np.float32)
    if largest and not float(limits.tiny) <= largest <= float(limits.max):
        raise ValueError(f"bins of size {largest:.3g} do not fit the 32-bit floats of an SFT file")
    fractions, seconds = np.modf(np.asarray(sfts.offsets))
    starts = [
        (int(sfts.epoch) + int(second)) * NANOSECONDS + round(fraction * NANOSECONDS)
        for second, fraction in zip(seconds.tolist(), fractions.tolist(), strict=True)
    ]
    first = starts[0] // NANOSECONDS
    span = math.ceil(starts[-1] / NANOSECONDS + sfts.duration) - first
    description = f"{len(starts)}_{sfts.detector}_{round(sfts.duration)}SFT_{label}"
    pieces = encode_blocks(sfts.detector, starts, sfts.duration, sfts.first_bin, bins, sfts.taper, comment)
    return f"{sfts.detector[:1]}-{description}-{first}-{span}.sft", pieces


def _check_range(names: tuple[str, str], low: float | None, high: float | None) -> None:
    for name, value in zip(names, (low, high), strict=True):
        if value is not None and np.ndim(
            real(name, value, "from 0 to 1e12", lambda x: abs(x - 5e11) <= 5e11)
        ):
            raise ValueError(f"{name} must be one number, got {value!r:.60}")
    if low is not None and high is not None and low > high:
        raise ValueError(f"{names[0]} must not exceed {names[1]}, got {low} and {high}")


def _gather(blocks: list[Block], f_min: float | None, f_max: float | None, verify: bool) -> SFTs:
    """Join one detector's blocks, which come grouped by file."""
    duration, taper = _shared(blocks, "duration"), _shared(blocks, "taper")
    assert duration is not None
    by_start: dict[int, list[Block]] = {}
    for block in sorted(blocks, key=lambda block: (block.start, block.first_bin)):
        by_start.setdefault(block.start, []).append(block)

    first, last = _choose_band(list(by_start.values()), f_min, f_max, duration)
    rows = {start: row for row, start in enumerate(by_start)}
    bins = np.full((len(rows), last + 1 - first), np.nan, np.complex64)
    for _, group in itertools.groupby(blocks, lambda block: block.path):
        in_file = list(group)
        low, high = max(first, in_file[0].first_bin), min(last, in_file[0].last_bin)
        if low > high:
            continue
        for block, values in zip(in_file, read_bins(in_file, low, high, verify), strict=True):
            pieces = by_start[block.start]
            target = bins[rows[block.start], low - first : high + 1 - first]
            if len(pieces) > 1 and ((target != values) & ~np.isnan(target)).any():
                others = ", ".join(str(piece.path) for piece in pieces if piece is not block)
                raise ValueError(
                    f"{block.place}: the SFT at GPS {gps_text(block.start)} is also in {others}, "
                    "with other values; read only one of them"
                )
            target[:] = values

    epoch = min(rows) // NANOSECONDS
    offsets = [(start - epoch * NANOSECONDS) / NANOSECONDS for start in rows]
    return SFTs(blocks[0].detector, epoch, np.array(offsets), duration, first, bins, taper=taper)


def _shared(blocks: list[Block], field: str) -> float | None:
    """The one value of a field among the blocks that record it."""
    examples = {getattr(block, field): block for block in blocks if getattr(block, field) is not None}
    if len(examples) > 1:
        (value, block), (other_value, other), *_ = examples.items()
        raise ValueError(
            f"one detector's SFTs must have one {field}, but {block.path} has {value:g} "
            f"and {other.path} has {other_value:g}; read them separately"
        )
    return next(iter(examples), None)


def _choose_band(
    sfts: list[list[Block]], f_min: float | None, f_max: float | None, duration: float
) -> tuple[int, int]:
    """The first and last bin to keep, once it is known that the pieces of every SFT cover them."""
    first = max(pieces[0].first_bin for pieces in sfts)
    last = min(max(piece.last_bin for piece in pieces) for pieces in sfts)
    if f_min is not None:
        first = math.floor(f_min * duration + _BIN_ROUNDING)
    if f_max is not None:
        # Files made for "50 to 51 Hz" stop one bin short of 51 Hz, and should serve a request for that band.
        wanted = math.ceil(f_max * duration - _BIN_ROUNDING)
        last = last if wanted == last + 1 else wanted

    for pieces in sfts:
        runs = [[pieces[0].first_bin, pieces[0].last_bin]]
        for piece in pieces[1:]:
            if piece.first_bin > runs[-1][1] + 1:
                runs.append([piece.first_bin, piece.last_bin])
            runs[-1][1] = max(runs[-1][1], piece.last_bin)
        if not any(low <= min(first, last) and max(first, last) <= high for low, high in runs):
            held = " and ".join(f"{low / duration:.10g} to {high / duration:.10g} Hz" for low, high in runs)
            low, high = sorted((first / duration, last / duration))
            raise ValueError(
                f"{pieces[0].path}: the {pieces[0].detector} data at GPS {gps_text(pieces[0].start)} hold "
                f"{held}, which does not cover {low:.10g} to {high:.10g} Hz; choose f_min and f_max within it"
            )
    return first, last
