"""Versioned NumPy .npz archives of plain arrays, with no pickled objects."""

import contextlib
import io
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcgw.support.files import PathLike, atomic_write

_CONTENTS = {"real": "fiu", "whole": "iu", "truth": "b", "text": "U"}
"""NumPy's kinds, by the words that `check_arrays` has for them."""


def write_archive(
    path: PathLike, kind: str, version: int, arrays: Mapping[str, Any], *, compress: bool = False
) -> None:
    """Save arrays atomically, beside `format`, which is "jaxcgw " and the kind, and `version`."""
    with atomic_write(path) as file:
        save = np.savez_compressed if compress else np.savez
        save(file, allow_pickle=False, format=f"jaxcgw {kind}", version=version, **arrays)


def is_archive(path: PathLike) -> bool:
    """Whether a file begins as an archive does."""
    with open(path, "rb") as file:
        return file.read(4) == b"PK\x03\x04"


def kind_of(path: PathLike) -> str | None:
    """The kind that `write_archive` saved a file as, or None if that cannot be read."""
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        return str(_member(archive, "format.npy")).removeprefix("jaxcgw ")
    return None


def read_archive(path: PathLike, kind: str, newest: int) -> dict[str, np.ndarray]:
    """Every array of a file that `write_archive` saved as this kind, in any version up to `newest`."""
    if not is_archive(path):
        raise ValueError(f"{path} is not a {kind} file (.npz)")
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {name.removesuffix(".npy"): _member(archive, name) for name in archive.namelist()}
    except Exception as error:  # zipfile, each decompressor and NumPy's parser have errors of their own
        if type(error) is MemoryError:  # NumPy's subclass is for a shape that the bytes cannot fill
            raise
        cause = str(error) or type(error).__name__
        raise ValueError(f"{path} is not a {kind} file, or is damaged or truncated: {cause}") from None
    if str(arrays.get("format")) != f"jaxcgw {kind}":
        raise ValueError(f"{path} is an archive, but not a jaxcgw {kind}")
    with as_damage(path, kind):
        check_arrays(arrays, {"version": "whole"})
        if arrays["version"] < 1:
            raise ValueError(f"its version is {arrays['version']}")
    if arrays["version"] > newest:
        raise ValueError(
            f"{path} has version {arrays['version']} of the {kind} format, and this jaxcgw reads "
            f"up to version {newest}; upgrade jaxcgw"
        )
    return arrays


@contextlib.contextmanager
def as_damage(path: PathLike, kind: str) -> Iterator[None]:
    """Blame the file for a failure to build objects from its arrays."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is a damaged {kind} file: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, IndexError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{path} is a damaged {kind} file: {error}") from None


def check_arrays(arrays: Mapping[str, Any], layout: Mapping[str, str], **sizes: int) -> None:
    """Check that arrays are there, are finite, and have the contents and the axes that `layout` gives.

    "real stacks 3" is a table of three columns. An axis with a name has one length throughout, which `sizes`
    may give.
    """
    for name, form in layout.items():
        array, (content, *axes) = np.asarray(arrays[name]), form.split()
        if len(axes) == array.ndim:
            sizes = dict(zip(axes, array.shape, strict=True)) | sizes
        shape = tuple(int(axis) if axis.isdigit() else sizes.get(axis, axis) for axis in axes)
        if array.dtype.kind not in _CONTENTS[content] or array.shape != shape:
            raise ValueError(
                f"{name} must hold {content} values of shape {shape}, got {array.dtype} {array.shape}"
            )
        if content == "real" and not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or an infinity")


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # `np.load` reads only as far as a header says, and so misses the checksum if the header is damaged.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
