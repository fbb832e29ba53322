"""HDF5 files: the one place that opens them, and that names the file and the cause of a fault."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from jaxcgw.io.paths import frames_hint
from jaxcgw.support.files import PathLike

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

ENDINGS = (".hdf5", ".h5", ".hdf")

_SIGNATURE = b"\x89HDF"
_READERS = {"strain/Strain": "make_sfts", "HeterodynedData": "read_heterodyned"}


def is_hdf5(path: PathLike) -> bool:
    """Whether a file begins as HDF5 does."""
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


@contextmanager
def open_hdf5(path: PathLike) -> Iterator[File]:
    """Open a file to read. Damage that is met within the block raises `ValueError` too."""
    import h5py

    signed = is_hdf5(path)  # raises the system's own error for a file that is missing or may not be read
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path}: {_cause(path, error, signed)}") from None


def _cause(path: PathLike, error: Exception, signed: bool) -> str:
    code = getattr(error, "errno", None)
    if "unable to lock" in str(error) and code in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
        return "this file system cannot lock the HDF5 file; set HDF5_USE_FILE_LOCKING=FALSE"
    if "unable to lock" in str(error):
        return "the HDF5 file is locked, since another program has it open for writing; close it there"
    if "already open for write" in str(error):
        return (
            "the HDF5 file is locked, since a program opened it for writing and has not closed it; "
            "close it there, or run h5clear -s on it if that program has ended"
        )
    if not signed:
        return f"not an HDF5 file, or truncated to nothing{frames_hint([path])}"
    if code in (errno.EIO, errno.ESTALE, errno.EMFILE):
        return f"the system could not read the file ({os.strerror(code)})"
    return f"the HDF5 file is truncated or damaged; copy it again ({error})"


def dataset(group: Group, name: str, layout: str, ndim: int | None = None, kinds: str = "fiu") -> Dataset:
    """The dataset that a file of this `layout` must hold, with `ndim` axes and one of NumPy's `kinds`."""
    import h5py

    found, file = group.get(name), group.file
    if not isinstance(found, h5py.Dataset):
        raise ValueError(
            f"{file.filename}: not the HDF5 layout of {layout}, since there is no dataset {name!r} "
            f"among {list(group)!r:.80}{_other_reader(file, name) if group == file else ''}"
        )
    if ndim is not None and (found.ndim != ndim or found.dtype.kind not in kinds or not found.size):
        raise ValueError(
            f"{file.filename}: not the HDF5 layout of {layout}, since {found.name} is {found.dtype} "
            f"of shape {found.shape}"
        )
    return found


def _other_reader(file: File, missing: str) -> str:
    """The end of a message, which says what does read a file that lacks this dataset."""
    for key, reader in _READERS.items():
        if key in file and key != missing:
            return f"; read it with {reader}"
    series = file.visititems(lambda name, item: name if {"x0", "dx"} <= set(item.attrs) else None)
    if series is None:
        return ""
    return f"; it is gwpy's, so pass TimeSeries.read(file, path={series!r}) to make_sfts"


def number_attribute(data: Dataset, *names: str) -> float:
    """The first of these attributes that a dataset has, which must be a finite number."""
    value = next((data.attrs[name] for name in names if name in data.attrs), None)
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(
            f"{data.file.filename}: {data.name} must have a number as its {names[0]}, got {value}"
        )
    return number


def text(value: object) -> str:
    """A string, which HDF5 may give as bytes or in an array of one."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
