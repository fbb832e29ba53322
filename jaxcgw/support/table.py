"""Tables of numbers in text files, whatever their separator, decimal mark and headings."""

import contextlib
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.support.files import PathLike
from jaxcgw.support.headings import find_headings
from jaxcgw.support.text import fault, read_lines, split_cells

# A spreadsheet's error value, such as #N/A, is a fault in the data and not a comment.
_COMMENT = re.compile(r'^"?(?:%|//|!)|(?:^")?#(?!N/A|NAME\?|[A-Z/0]+!)|\s(?:%|//)')
_NUMBER_LIKE = re.compile(r"[-+]?(?:[.,]?\d|(?:inf|infinity|nan|\u221e)$)", re.IGNORECASE)
_SEPARATORS = (";", "\t", "|", ",", None)
_LINES_SAMPLED = 200
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}(?:[ T]\d\d:[\d:.]+)?")
_MEASUREMENT = re.compile(r"(?<![\w.])(?:\d*[.,]\d+|\d+[ed][-+]?\d+|\d{9,})", re.IGNORECASE)


def _number_pattern(point: str, grouping: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{point}]\d+|\.)?|\.\d+)(?:[ed][-+]?\d+)?|inf|infinity|nan|\u221e"
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+(?:[{point}]\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped})", re.IGNORECASE)


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


class Table(NamedTuple):
    """The numeric columns of a text file.

    Attributes:
        path: The file.
        values: The numbers, which may be infinite; shape `(n_rows, n_columns)`.
        lines: The line of the file that each row is on, from 1.
        names: Each column's heading in lower case, or () if the file has none.
        remarks: The titles and comments above the table, in lower case.
    """

    path: PathLike
    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    names: tuple[str, ...]
    remarks: str

    def require(self, good: np.ndarray | np.bool, cause: str) -> None:
        """Refuse the first row that is not `good`, naming its line and its values."""
        if not good.all():
            row = int(np.argmin(good))
            numbers = ", ".join(f"{value:.15g}" for value in self.values[row])
            raise fault(self.path, int(self.lines[row]), f"{cause}; the row is {numbers}")

    def rows(self, selection: np.ndarray | slice) -> "Table":
        """The rows picked by a mask, a list of indices or a slice."""
        return self._replace(values=self.values[selection], lines=self.lines[selection])

    def sorted_by(self, column: int, what: str) -> "Table":
        """The rows in order of one column. A repeated row is kept once; rows that conflict are refused."""
        ordered = self.rows(np.argsort(self.values[:, column], kind="stable"))
        values, lines = ordered.values, ordered.lines
        repeated = np.diff(values[:, column], prepend=np.nan) == 0
        conflicts = np.flatnonzero(repeated[1:] & (values[1:] != values[:-1]).any(axis=1))
        if len(conflicts):
            row = conflicts[0]
            cause = f"the {what} {values[row, column]:.15g} is also on line {lines[row]}, with other values"
            raise fault(self.path, int(lines[row + 1]), cause)
        return ordered.rows(~repeated)


def read_table(path: PathLike, min_columns: int = 2, *, known: str = ".", allow_nan: bool = False) -> Table:
    """Read a table of numbers, working out its separator and its decimal mark.

    Titles and headings above the table, comments, blank rows and columns of words are passed over.
    Anything else that is not a number is refused, with its line. A title that may be a damaged row is
    warned of. `known` is a regular expression for the headings that mean something to the caller.
    """
    lines = read_lines(path)
    content, comments = _separate_comments(lines)
    separator, layout = _choose_layout(list(content.values()), min_columns)
    starts = (
        number
        for number, line in content.items()
        if _starts_table(_split(line, separator), layout) or _holds_pair(lines[number - 1], _is_number)
    )
    first = next(starts, 0)
    if not first:
        raise ValueError(f"{path}: found no table of numbers; it needs at least {min_columns} columns")
    if sum(layout) < min_columns:
        raise fault(path, first, f"expected at least {min_columns} numbers, got {content[first]!r:.80}")

    titles = {number: line for number, line in content.items() if number < first}
    # Files joined end to end repeat their headings.
    body = {number: line for number, line in content.items() if line not in titles.values()}
    values, names = (
        _parse(path, body, separator, layout),
        find_headings(path, titles, comments, first, layout, known),
    )
    for number in titles:
        is_headings = names and all(name in titles[number].lower() for name in names)
        if _may_be_row(lines[number - 1]) and not is_headings:
            cause = f"{lines[number - 1]!r:.80} is taken for a title; if it is one, begin it with #"
            warnings.warn(str(fault(path, number, cause)), stacklevel=3)
    table = Table(path, values, np.array(list(body)), names, "\n".join(lines[: first - 1]).lower())
    if not allow_nan:
        table.require(~np.isnan(table.values).any(axis=1), "a value is NaN")
    return table


def _separate_comments(lines: list[str]) -> tuple[dict[int, str], dict[int, str]]:
    """The lines that hold something, and those that are only a comment, by their numbers."""
    content: dict[int, str] = {}
    comments: dict[int, str] = {}
    for number, line in enumerate(lines, 1):
        line, comment = line.strip(" "), []
        if "#" in line or "%" in line or "/" in line or "!" in line:
            # Old Windows programs print an infinity as 1.#INF, and NaN as 1.#QNAN or -1.#IND.
            line = re.sub(r"1\.#(?:IND|[QS]NAN)[\de+]*", "nan", re.sub(r"1\.#INF[\de+]*", "inf", line))
            line, *comment = _COMMENT.split(line, maxsplit=1)
        if line.strip(' \t\f\v,;|"-=:`'):
            content[number] = line
        elif comment:
            comments[number] = comment[0].strip("#% \t")
    return content, comments


def _split(line: str, separator: str | None) -> list[str]:
    """A row's cells. Between spaces, the words before its numbers are one name, as in "Cas A 6.12 1.03"."""
    cells = split_cells(line, separator)
    if separator is None:
        words = next((index for index, cell in enumerate(cells) if _NUMBER_LIKE.match(cell)), 0)
        if words > 1 and sum(map(_is_number, cells[words : words + 2])) == 2:
            return [" ".join(cells[:words]), *cells[words:]]
    return cells


def _is_number(cell: str) -> bool:
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def _choose_layout(lines: list[str], min_columns: int) -> tuple[str | None, tuple[bool, ...]]:
    """The separator under which most lines are alike, and which of their cells are then numbers."""
    votes: Counter[tuple[str | None, tuple[bool, ...]]] = Counter()
    for line in lines[:: 1 + len(lines) // _LINES_SAMPLED]:
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            layout = tuple(bool(_NUMBER_LIKE.match(cell)) for cell in cells)
            if any(layout) and layout == tuple(map(_is_number, cells)):
                votes[separator, layout] += 1

    def merit(choice: tuple[str | None, tuple[bool, ...]]) -> tuple[bool, int, int, int]:
        separator, layout = choice
        return sum(layout) >= min_columns, votes[choice], sum(layout), -_SEPARATORS.index(separator)

    return max(votes, key=merit, default=(None, (True,) * min_columns))


def _starts_table(cells: list[str], layout: tuple[bool, ...]) -> bool:
    """Whether a line is a row, perhaps a damaged one, which must not be mistaken for a title."""
    numbers = [_is_number(cell) for cell, numeric in zip(cells, layout, strict=False) if numeric]
    if sum(numbers) == sum(layout) or (len(cells) == len(layout) and 2 * sum(numbers) >= len(numbers)):
        return True
    return len(cells) > 0 and all(map(_NUMBER_LIKE.match, cells)) and (len(cells) > 1 or any(numbers))


def _holds_pair(line: str, test: Callable[[str], object]) -> bool:
    """Whether two neighbouring cells pass the test, under any separator."""
    pairs = (itertools.pairwise(split_cells(line, separator)) for separator in _SEPARATORS)
    return any(test(left) and test(right) for left, right in itertools.chain(*pairs))


def _may_be_row(title: str) -> bool:
    """Whether a title holds what looks like a measurement, and not only a date or a count."""
    title = _DATE.sub("", title)
    return bool(_MEASUREMENT.search(title)) or _holds_pair(title, _NUMBER_LIKE.match)


def _parse(
    path: PathLike, body: dict[int, str], separator: str | None, layout: tuple[bool, ...]
) -> np.ndarray:
    with contextlib.suppress(ValueError):  # most long tables are plain, and NumPy reads those quickly
        values = np.loadtxt(body.values(), delimiter=separator, comments=None, ndmin=2)
        if all(layout) and values.shape == (len(body), len(layout)):
            return values

    columns = [index for index, numeric in enumerate(layout) if numeric]
    rows = {}
    for number, line in body.items():
        cells = _split(line, separator)
        if len(cells) <= columns[-1] or any(map(_NUMBER_LIKE.match, cells[len(layout) :])):
            raise fault(path, number, f"expected {len(layout)} columns, got {line!r:.80}")
        rows[number] = [cells[index] for index in columns]
    # One number that makes sense only with a decimal comma says what "1,500" means in this file.
    everything = (cell for cells in rows.values() for cell in cells if "," in cell)
    comma = any(_WITH_COMMA.fullmatch(cell) and not _WITH_POINT.fullmatch(cell) for cell in everything)
    return np.array([[_number(path, line, cell, comma) for cell in rows[line]] for line in rows])


def _number(path: PathLike, line: int, cell: str, decimal_comma: bool) -> float:
    if not _is_number(cell):
        raise fault(path, line, f"{cell!r:.40} is not a number" if cell else "a value is missing")
    ambiguous = _AMBIGUOUS.fullmatch(cell)
    if ambiguous and ambiguous[1] != ("," if decimal_comma else "."):
        raise fault(path, line, f"{cell!r} could be thousands or decimals; use only decimal points")
    comma = ambiguous[1] == "," if ambiguous else not _WITH_POINT.fullmatch(cell)
    point, grouping = ",." if comma else ".,"
    digits = re.sub(f"[{grouping} ']", "", cell.lower())
    return float(digits.replace(point, ".").replace("d", "e").replace("\u221e", "inf"))
