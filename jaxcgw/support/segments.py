"""Lists of the times at which a detector took data."""

import os
import re

import numpy as np
from jaxtyping import Float

from jaxcgw.support.files import PathLike
from jaxcgw.support.headings import choose_columns, named_columns, word
from jaxcgw.support.table import Table, read_table
from jaxcgw.support.text import fault

_BEGIN, _END, _LENGTH = (
    "start|begin|" + word("from"),
    "stop|finish|(?<![a-z])(?:gps|t)?end|" + word("to"),
    word("dur(?:ation)?|len(?:gth)?"),
)
_FOREIGN = word(
    r"m?jd|unix|posix|days?|hours?|hrs?|(?<=[(\[])h(?=[)\]])|min(?:utes)?|[mun]s|freq(?:uency)?|hz"
)
_GWPY_FORMAT = re.compile(r"\.(xml|json|hdf5|hdf|h5)(?:\.gz)?$", re.IGNORECASE)


def read_segments(path: PathLike) -> Float[np.ndarray, "segments 2"]:
    """Rows of GPS (begin, end). A row may begin with its number, as in segwizard's lists.

    Its length, and the number of SFTs that LALSuite's lists give, may follow and are not used.
    Headings may put the columns in another order, or name a duration in place of the end.
    """
    if ending := _GWPY_FORMAT.search(os.fspath(path)):
        raise ValueError(
            f"{path}: segments are read from text, not from {ending[1].upper()}; read the file with gwpy's "
            "DataQualityFlag.read, and pass that flag or save it with flag.active.write('segments.txt')"
        )
    table = read_table(path, known="|".join([_BEGIN, _END, _LENGTH, _FOREIGN]))
    values, count = table.values.T, table.values.shape[1]
    begins, ends, lengths = (named_columns(table.names, pattern) for pattern in (_BEGIN, _END, _LENGTH))
    if count > 4 and not ((ends or lengths) and begins):
        raise fault(path, table.lines[0], f"expected GPS begin and end, got {count} columns")
    table.require(np.isfinite(values).all(axis=0), "every value must be finite")
    numbered = not (begins and ends) and _is_numbered(table)
    in_seconds = any(not re.search(_FOREIGN, table.names[column]) for column in lengths)
    by_length = in_seconds and not ends and (count == 2 or bool(begins))
    wanted = {"GPS begin": _BEGIN, "end": _LENGTH if by_length else _END}
    begin, end = values[choose_columns(path, table.names, wanted, (int(numbered), numbered + 1), _FOREIGN)]
    end = begin + end if by_length else end
    table.require(end >= begin, "a segment must be its GPS begin and then its end")
    return np.column_stack([begin, end])


def _is_numbered(table: Table) -> bool:
    """Whether the first column counts the rows. Row numbers are far smaller than the times beside them."""
    if table.values.shape[1] == 2:
        return False
    first, second, third = table.values.T[:3]
    if table.values.shape[1] == 3:
        small = first.max() < max(1e-3 * third.min(), 1e-5 * second.min())
        return bool(small and (third != second - first).any())
    in_hours = np.abs(third - (second - first) / 3600) < 1
    lalsuite = (third < second) & (in_hours | (first > second / 2))
    forms = "(number, begin, end, length) or LALSuite's (begin, end, hours, SFTs)"
    table.require(lalsuite == lalsuite[0], f"the rows must all be of one form, {forms}")
    return not lalsuite[0]
