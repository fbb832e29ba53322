"""Lists of a detector's spectral lines, in the forms that LIGO published from O1 to O3."""

import re

import numpy as np

from jaxcgw.data.line_removal import LineList
from jaxcgw.support.files import PathLike
from jaxcgw.support.text import fault, read_lines, split_cells

MAX_HARMONICS = 1_000_000

_COLUMNS = "frequency or spacing, type, offset, first harmonic, last harmonic, left width and right width"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)


def read_line_list(path: PathLike) -> LineList:
    """Read a list of lines and combs, for `search(lines=)`.

    A row has seven numbers, and may end in a comment: the frequency or a comb's spacing; the type; an offset;
    the first and last harmonic; and the widths to the left and right. Type 0 is one line. Type 1 is a comb,
    whose harmonic `n` lies at `offset + n spacing`. Type 2 is a comb whose widths are multiplied by `n`. In a
    list of unidentified lines a row has only a frequency, and the line gets no width.

    Args:
        path: A text file. Comments begin with `%` or `#`, and there may be a row of headings.

    Returns:
        Rows of (low, high) in hertz, in order.

    Raises:
        ValueError: If there is no row, or one is damaged or out of range.

    Examples:
        >>> np.savetxt("lines.txt", ["% mains", "60.0 2 0.0 1 2 0.1 0.2 power"], "%s")
        >>> cgw.read_line_list("lines.txt").tolist()
        [[59.9, 60.2], [119.8, 120.4]]
    """
    found, sizes = [], set()
    for number, line in enumerate(read_lines(path), 1):
        content = re.split("[%#]", line)[0].strip(" \t,;\"'")
        splits = {mark: split_cells(content, mark) for mark in (";", "\t", ",", None)}
        numbers = max((_leading(cells, mark) for mark, cells in splits.items()), key=len)
        heading = all(sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) < 4 for cells in splits.values())
        if numbers or (content and found) or not heading:
            sizes.add(size := 7 if len(numbers) >= 7 else len(numbers))
            if size not in (1, 7) or len(sizes) > 1:
                raise fault(
                    path, number, f"expected the {_COLUMNS}, or a frequency in every row, got {line!r:.80}"
                )
            try:
                found.append(_harmonics(*numbers[:size]))
            except ValueError as error:
                raise fault(path, number, str(error)) from None
    if not found:
        raise ValueError(f"{path}: found no line; each row must hold the {_COLUMNS}")
    return np.unique(np.concatenate(found), axis=0)


def _leading(cells: list[str], separator: str | None) -> list[float]:
    """The numbers that a row begins with. A comma that does not part the cells is a decimal one."""
    count = next((index for index, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)), len(cells))
    if separator == "," and count == 2 and "." not in cells[0] and len(cells) == 2:
        return []
    return [float(cell.replace(",", ".")) for cell in cells[:count]]


def _harmonics(
    spacing: float,
    kind: float = 0,
    offset: float = 0,
    first: float = 1,
    last: float = 1,
    left: float = 0,
    right: float = 0,
) -> LineList:
    if kind not in (0, 1, 2):
        raise ValueError(f"the type must be 0, 1 or 2, got {kind:g}")
    if not 0 < spacing < np.inf or not 0 <= min(left, right) <= max(left, right) < np.inf:
        raise ValueError("the frequency must be positive, and the widths zero or more")
    if kind and (first % 1 or last % 1 or not 0 <= first <= last <= first + MAX_HARMONICS):
        raise ValueError(f"the harmonics must be whole numbers in order, at most {MAX_HARMONICS:,} of them")
    n = np.arange(first, last + 1) if kind else np.ones(1)
    return (offset + n * spacing)[:, None] + np.outer(n if kind == 2 else n**0, [-left, right])
