"""The table in a CSV file of candidates: reading it as a spreadsheet leaves it, and proving it whole."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from scipy.special import chdtrc

from jaxcgw.model.detector import DETECTORS
from jaxcgw.pipeline.merging import last_place
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.text import split_cells

_SPREADSHEET_DIGITS = 15
"""The most that a spreadsheet keeps. Most floats take 16 or 17."""
_FEWEST_DIGITS = 12
"""A float takes fewer than these to write about once in 1e5 times."""
_TRIALS_A_TEMPLATE = 1e4
"""Far more than refinement makes, and far less than the 1e9 or more that a cut exponent is wrong by."""
_NUMBERS = re.compile(
    r"rank|f0|fdot|theta|phi|ref_time|two_f(_.+)?|(background_)?false_alarm|line_robust|on_line"
)
_MAY_BE_BLANK = ("ref_time", "background_false_alarm", "on_line")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_CUT = "It may have been cut short, so copy it or search again"


def read_table(lines: Sequence[str], about: Mapping[str, Any]) -> list[dict[str, str]]:
    """The rows in order of rank, from the lines after the one that holds `about`. Titles are skipped."""
    table = [line for line in lines if line.strip(' ,;\t"') and not line.lstrip(' "').startswith("#")]
    top = next(
        (at for at, line in enumerate(table) if re.search(r"(?i)\bf0\b.*\btwo_f\b|\btwo_f\b.*\bf0\b", line)),
        None,
    )
    if top is None:
        raise ValueError(f"it has no line of headings, with f0 and two_f among them. {_CUT}")
    separator = max(",;\t", key=table[top].count)
    headings = [_heading(cell, about) for cell in split_cells(table[top], separator)]
    # A quoted cell, such as a user's note, may run over several lines.
    records = re.findall(r'(?:"[^"]*"|.)+', "\n".join(table[top + 1 :]))
    rows = [_row(record, separator, headings) for record in records]
    _check_count(len(rows), about.get("rows"))
    if not rows:
        raise ValueError(f"it holds no candidate. {_CUT}")
    if repeated := [name for name in headings if name and headings.count(name) > 1]:
        raise ValueError(f"it has two columns headed {repeated[0]}; delete one")
    if headings[-1] == "false_alarm":
        rows[-1]["false_alarm"] = _last_number(rows[-1], about, ended=not lines[-1].strip())
    return sorted(rows, key=lambda row: float(row.get("rank", 0)))


def _heading(cell: str, about: Mapping[str, Any]) -> str:
    """A heading in lower case, but for a detector's name."""
    if not cell.lower().startswith("two_f_"):
        return cell.lower()
    name, known = cell[len("two_f_") :], about.get("detectors", DETECTORS)
    spellings = [name] if name in known else [one for one in known if one.lower() == name.lower()]
    return f"two_f_{(*spellings, name)[0]}"


def _row(line: str, separator: str, headings: Sequence[str]) -> dict[str, str]:
    cells = split_cells(line, separator)
    if [cell.lower() for cell in cells] == [name.lower() for name in headings]:
        raise ValueError("it holds several tables; give read_candidates the files themselves, to merge them")
    if not {"false_alarm", "source"}.isdisjoint(headings[len(cells) :]):
        raise ValueError(f'the row that begins "{line[:24]}" has too few cells. {_CUT}')
    if len(cells) > len(headings):
        raise ValueError(f'the row that begins "{line[:24]}" has more cells than there are headings')
    # A column that the user added may have empty cells.
    row = dict(zip(headings, cells + [""] * (len(headings) - len(cells)), strict=True))
    for name in filter(_NUMBERS.fullmatch, headings):
        # A comma that does not part the cells is a decimal one.
        number = row[name] if separator == "," else row[name].replace(",", ".")
        if not _NUMBER.fullmatch(number) and (number or name not in _MAY_BE_BLANK):
            raise ValueError(
                f'{name} is "{row[name]}" in the row that begins "{line[:24]}", which is not a plain number. '
                f"{_CUT}, unless it was edited"
            )
        row[name] = number
    return row


def _check_count(count: int, written: int | None) -> None:
    if written is not None and count != written:
        raise ValueError(
            f"it holds {count} candidates, and its first line says {written}. "
            + f"{_CUT}. " * (count < written)
            + f'If you changed the rows on purpose, change "rows": {written} to "rows": {count} in that line'
        )


def _last_number(row: Mapping[str, str], about: Mapping[str, Any], ended: bool) -> str:
    """The false alarm that ends the file, where a cut would leave a number that looks whole.

    A cut takes the final newline with it, but so do some editors, and a spreadsheet drops digits.
    """
    text, value = row["false_alarm"], float(row["false_alarm"])
    rank, written = about.get("last_false_alarm", (None, None))
    if rank == float(row.get("rank", 0)):
        if abs(value - written) <= last_place(text):
            return repr(written)
        whole = ended and not repr(written).startswith(text)
    else:
        whole = ended or _is_expected(row, about)
    if not whole:
        raise ValueError(
            f"it ends inside a number, at {text}. {_CUT}"
            + ". If that number is right, end its line with a newline" * (not ended)
        )
    return text


def _is_expected(row: Mapping[str, str], about: Mapping[str, Any]) -> bool:
    """Whether a false alarm that the first line does not repeat is what its 2F and the search's size give."""
    text, freedom = row["false_alarm"], int(about["degrees_of_freedom"])
    rounded = all(_digits(row[name]) <= _SPREADSHEET_DIGITS for name in ("f0", "theta", "phi", "two_f"))
    value, two_f = float(text), float(row["two_f"])
    error, shift = (last_place(text), last_place(row["two_f"])) if rounded else (0.0, 0.0)
    if searched := about.get("searched"):
        trials = Trials(tuple(searched["trials"]), freedom)
        # A spreadsheet also rounds the trials in the first line.
        slack = 0.01 if rounded else 1e-9
        least = float(trials.false_alarm(two_f + shift)) * (1 - slack)
        most = float(trials.false_alarm(two_f - shift)) * (1 + slack)
    elif rounded or text in ("0.0", "1.0") or _digits(text) >= _FEWEST_DIGITS:
        tried = _TRIALS_A_TEMPLATE * math.prod(about["templates"].values())
        least, most = float(chdtrc(freedom, two_f + shift)), tried * float(chdtrc(freedom, two_f - shift))
    else:
        return False
    # Rounding keeps a number's size, unless it is to so many decimal places, which leaves zero.
    return least - error <= value <= min(most + min(error, most), 1.0)


def _digits(number: str) -> int:
    return len(Decimal(repr(float(number))).as_tuple().digits)
