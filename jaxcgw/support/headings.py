"""The headings of a table: telling them from remarks, and finding the columns that they name."""

import re
from collections.abc import Mapping, Sequence

from jaxcgw.support.files import PathLike
from jaxcgw.support.text import fault, split_cells


def word(pattern: str) -> str:
    """A regular expression for `pattern` with no letter on either side, as "ra" is in "ra_deg"."""
    return f"(?<![a-z])(?:{pattern})(?![a-z])"


DERIVED = word(
    "e|err(?:or)?s?|unc(?:ert(?:ainty)?)?|sig(?:ma)?|std(?:ev|dev)?|sd|var(?:iance)?|pm|mu|proper|dot|rate"
    "|off(?:set)?|diff|resid(?:ual)?|width|step|spacing"
)
"""Marks a column that is only about a quantity, such as its error or its rate of change."""

_UNIT = r"k?hz|s|sec|seconds|deg|degrees|rad|radians|hours"
# A space parts two headings, unless it is within a name of two words or comes before a unit.
_BETWEEN_NAMES = re.compile(
    rf"(?<!\bgps)(?<!\bright)(?<!\bin)\s+(?![\s(\[]|(?:in|part|time|{_UNIT})\b)|(?<=\bgps)\s+(?=re|im|amp)"
)
_COLUMN_NUMBER = re.compile(r"^(?:col(?:umn)?\.?\s*)?(?:\d\s*[:.=]|[(\[]\d[)\]])\s*")
_FREE_NUMBER = re.compile(r"(?:^|\s)(?!2000\b)[-+]?\d[\d.]*(?![\d./])")
_MOST_WORDS = 5


def find_headings(
    path: PathLike,
    titles: Mapping[int, str],
    comments: Mapping[int, str],
    first: int,
    layout: tuple[bool, ...],
    known: str,
) -> tuple[str, ...]:
    """The numeric columns' names in lower case, or () if there are none.

    Of the lines that have a cell for each column, the one with most `known` names is taken. A comment must
    have two of them, or it is only a remark.

    Args:
        path: The file.
        titles: The lines above the table that are not comments, by their numbers.
        comments: Every comment that has a line to itself.
        first: The line of the table's first row.
        layout: Which cells of a row are numbers.
        known: A regular expression that is found in the names and units that mean something to the caller.
    """
    found: dict[int, tuple[str, ...]] = {}
    for number, line in sorted({**comments, **titles}.items()):
        if cells := _cells(line, layout):
            if number - 1 in found and all(re.fullmatch(rf"[(\[].*|{_UNIT}|1/.*|-?", cell) for cell in cells):
                cells = tuple(map(" ".join, zip(found.pop(number - 1), cells, strict=True)))
            found[number] = cells
    scores = {number: sum(bool(re.search(known, cell)) for cell in found[number]) for number in found}
    headings = [number for number in found if number in titles or scores[number] >= 2]
    best = max((n for n in headings if n < first), key=lambda n: (scores[n], n in titles, n), default=None)
    for number in headings:
        if number > first and best is not None and found[number] != found[best]:
            raise fault(path, number, f"the headings differ from those on line {best}; split the file there")
    return () if best is None else found[best]


def _cells(line: str, layout: tuple[bool, ...]) -> tuple[str, ...]:
    """A line's cells over the numeric columns, or () if it does not fit the table or reads as a sentence."""
    line = re.sub(r"^(?:columns?|format|fields)\s*:|\.$", "", line.strip(" ").lower())
    parted = [split_cells(line, separator) for separator in ";\t|,"]
    patterns = (r"\s{2,}", r"\s+(?![\s(\[])", _BETWEEN_NAMES)
    splits = parted + [re.split(pattern, line.strip()) for pattern in patterns]
    # A column of words may have no heading, and the last headings may have nothing under them.
    fits = [cells for size in (len(layout), sum(layout)) for cells in splits if len(cells) == size]
    cells = next(iter(fits + [cells for cells in parted if len(cells) > len(layout)]), None)
    if cells is None or cells[0].endswith(":"):  # "Source: LIGO" is a note
        return ()
    if len(cells) >= len(layout):
        cells = [cell for cell, numeric in zip(cells, layout, strict=False) if numeric]
    names = tuple(_COLUMN_NUMBER.sub("", cell.strip('"')) for cell in cells)
    bare = [re.sub(r"[(\[].*[)\]]", "", name) for name in names]
    return () if any(_FREE_NUMBER.search(x) or len(x.split()) > _MOST_WORDS for x in bare) else names


def named_columns(names: Sequence[str], pattern: str) -> list[int]:
    """The columns whose headings hold `pattern`, but for those of its error, its rate and the like."""
    return [i for i, name in enumerate(names) if re.search(pattern, name) and not re.search(DERIVED, name)]


def choose_columns(
    path: PathLike, names: Sequence[str], wanted: Mapping[str, str], usual: Sequence[int], foreign: str
) -> list[int]:
    """The column of each wanted quantity: the one headed with its name, or else its usual one.

    Args:
        path: The file.
        names: The columns' headings, or ().
        wanted: For each quantity, its name in messages and a regular expression for its heading.
        usual: Their columns where no heading says otherwise.
        foreign: A regular expression for headings that none of them may have.
    """
    if not names:
        return list(usual)
    chosen = []
    for (quantity, pattern), place in zip(wanted.items(), usual, strict=True):
        columns = [
            column for column in named_columns(names, pattern) if not re.search(foreign, names[column])
        ]
        if len(columns) > 1:
            listed = " and ".join(repr(names[column]) for column in columns)
            raise ValueError(f"{path}: both {listed} could head the {quantity}; rename or remove one")
        others = "|".join([foreign, DERIVED, *wanted.values()])
        chosen += columns or ([] if re.search(others, names[place]) else [place])
    if len(set(chosen)) < len(wanted):
        *first, last = wanted
        raise ValueError(
            f"{path}: the headings are {', '.join(names)}, but {', '.join(first)} and {last} are needed"
        )
    return chosen
