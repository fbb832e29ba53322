"""The numbers that a command saves, as a NumPy archive or as CSV."""

import json
from collections.abc import Mapping

import numpy as np

from jaxcgw.support.archive import write_archive
from jaxcgw.support.files import PathLike, atomic_write, file_format
from jaxcgw.support.types import AnyArray

VERSION = 1


def results_format(path: PathLike) -> str:
    """The format that a file's ending names."""
    return file_format(path, ("npz", "csv"), "save")


def write_results(
    path: PathLike, kind: str, arrays: Mapping[str, AnyArray], about: Mapping[str, object]
) -> None:
    """Save arrays of one shape, with a description of the job that made them.

    In CSV each array is a column, or two if it is complex.
    """
    description = json.dumps(about)
    if results_format(path) == "npz":
        write_archive(path, kind, VERSION, {"about": description, **arrays})
        return
    columns = {}
    for key, array in arrays.items():
        if np.iscomplexobj(array):
            columns |= {f"{key}_re": np.real(array).ravel(), f"{key}_im": np.imag(array).ravel()}
        else:
            columns[key] = array.ravel()
    header = f"# jaxcgw {kind}, version {VERSION}: {description}\n{','.join(columns)}"
    with atomic_write(path) as file:
        np.savetxt(file, np.column_stack([*columns.values()]), "%.17g", ",", header=header, comments="")
