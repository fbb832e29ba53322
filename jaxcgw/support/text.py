"""Text files as people save them: the one place that decodes them."""

import codecs
import csv
import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from jaxcgw.support.files import PathLike

_ENCODING_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put for a minus sign, a space or a quote, and marks that they leave unseen.
_PLAIN_CHARACTERS = str.maketrans(
    "\u2212\u2013\u00a0\u2009\u202f\u201c\u201d", '--   ""', "\ufeff\u200b\u200e\u200f\x1a"
) | {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # and the full-width forms of East Asian keyboards


def fault(path: PathLike, line: int, cause: str) -> ValueError:
    """The error for a fault on one line of a file."""
    return ValueError(f"{path}, line {line}: {cause}")


def read_lines(path: PathLike) -> list[str]:
    """A text file's lines, stripped of nothing but their endings. The file may be gzipped."""
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder; give a file")
    raw = Path(path).read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path}: the gzip file is damaged or truncated ({error})") from None
    text = _decode(raw)
    if "\0" in text:
        raise ValueError(f"{path}: not a text file; if it is a spreadsheet or an archive, save it as text")
    return re.sub(r"\r+\n|\r", "\n", text.translate(_PLAIN_CHARACTERS)).split("\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _ENCODING_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    for encoding, high_bytes in (("utf-16-le", raw[1::2]), ("utf-16-be", raw[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Any legacy code page will do, since numbers and keywords are the same in all of them.
        return raw.decode("cp1252", errors="replace")


def split_cells(line: str, separator: str | None) -> list[str]:
    """A line's cells, without their quotes or the empty ones at its end. None parts them at spaces."""
    if '"' not in line:
        cells = line.split(separator)
    elif separator is None:
        cells = re.findall(r'"[^"]*"|\S+', line)
    else:
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def right_aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table for printing."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
