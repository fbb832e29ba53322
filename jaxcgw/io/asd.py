"""Measured noise curves, from tables of frequency and spectral density."""

import re
import warnings
from typing import Literal

import numpy as np

from jaxcgw.matching.noise import TabulatedPSD
from jaxcgw.support.checks import one_of, whole
from jaxcgw.support.files import PathLike
from jaxcgw.support.headings import DERIVED, named_columns, word
from jaxcgw.support.table import Table, read_table
from jaxcgw.support.text import fault

_FREQUENCY_HEADING = r"freq|^f\b|^f_?hz|^\W*k?hz\W*$"
_ROOT = r"sqrt|r(?:oo)?t[ _(]?hz|\u221a|1/2|0\.5"
_DENSITY_HEADINGS = {
    "asd": rf"(?<![a-z])asd|amplitude|{_ROOT}",
    "psd": rf"^(?!.*(?:{_ROOT}))(?:.*(?:psd|power|/ ?hz|hz\^?\W?-1)|s_?[hn](?![a-z]))",
}
_NOT_HERTZ = word(r"[kmgnu\u00b5]hz|log|ln|rad/s|omega|angular|period|time|gps|wavelength")
_NOT_DENSITY = (
    word(r"log|ln|db|characteristic|h_?c|snr|phase|omega|displacement") + r"|\bm ?/|\d(?:e|\^\W?)-\d\d"
)
_KNOWN = "|".join(
    [_FREQUENCY_HEADING, *_DENSITY_HEADINGS.values(), _NOT_HERTZ, _NOT_DENSITY, "^strain|^noise"]
)
# At their best, detectors' strain ASDs run from 1e-25 to 1e-17, so their PSDs are all below 1e-34.
_SMALLEST_ASD, _LARGEST_ASD = 1e-30, 1e-10


def read_asd(
    path: PathLike, *, kind: Literal["asd", "psd"] | None = None, column: int | None = None
) -> TabulatedPSD:
    """Read a table of frequency, in hertz, and noise. The result is always a callable one-sided *PSD*.

    Rows may be in any order. `inf` means no sensitivity. A row at 0 Hz is dropped, and so are rows of zeros
    at either end, which some programs write outside a curve's range.

    Args:
        path: A text file, perhaps gzipped.
        kind: What the file holds: "asd", in 1/sqrt(Hz), or "psd", in 1/Hz. By default it is taken for an
            ASD, and refused if its heading or the size of its values says that it is a PSD. A `kind` that
            the heading contradicts is followed, with a warning.
        column: Which of the numeric columns holds the noise, counting from 0. It is needed only where there
            are more than two and the headings do not settle it.

    Returns:
        The curve as a `TabulatedPSD`, in 1/Hz.

    Raises:
        ValueError: If a row is damaged, or the headings name other quantities or units.

    Warns:
        UserWarning: If the heading contradicts `kind`.

    Examples:
        >>> np.savetxt("asd.txt", [[10, 1e-22], [100, 4e-24], [1000, 1e-23]])
        >>> psd = cgw.read_asd("asd.txt")
        >>> print(f"{psd(100.0):.1e} / Hz")
        1.6e-47 / Hz
    """
    if kind is not None:
        one_of("kind", kind, _DENSITY_HEADINGS)
    table = _choose_columns(read_table(path, known=_KNOWN, allow_nan=True), kind or "asd", column)
    frequencies = table.values[:, 0]
    table.require(
        np.isfinite(frequencies) & (frequencies >= 0), "a frequency must be finite and not negative"
    )
    table = table.rows(frequencies > 0)
    table.require(table.values[:, 1] >= 0, "the noise must be a positive number or inf")

    table = table.sorted_by(0, "frequency")
    nonzero = np.flatnonzero(table.values[:, 1])
    if len(nonzero) < 2:
        raise ValueError(f"{path}: a noise curve needs at least two rows with frequency and noise above zero")
    table = table.rows(slice(nonzero[0], nonzero[-1] + 1))
    frequencies, noise = table.values.T
    table.require(noise > 0, "the noise cannot be zero; write inf where there is no sensitivity")

    heading = table.names[1] if table.names else ""
    stated = [name for name, pattern in _DENSITY_HEADINGS.items() if re.search(pattern, heading)]
    if kind is not None and stated and kind not in stated:
        warnings.warn(
            f"{path}: read as kind={kind!r}, though the heading {heading!r} says {stated[0].upper()}",
            stacklevel=2,
        )
    if kind is None:
        remedy = 'pass kind="psd" if it is one, or else kind="asd"'
        if stated == ["psd"]:
            raise ValueError(f"{path}: the heading {heading!r} says that this is a PSD; {remedy}")
        table.require(noise >= _SMALLEST_ASD, f"so small a value looks like a PSD and not an ASD; {remedy}")
    # Some tables mark no sensitivity with the largest float, whose square is rightly infinite.
    with np.errstate(over="ignore"):
        psd = noise if kind == "psd" else noise**2
    table.require(psd > 0, "the square of this ASD is too small for a float")
    return TabulatedPSD(frequencies, psd)


def _choose_columns(table: Table, kind: str, column: int | None) -> Table:
    """The table cut down to frequency and noise."""
    count = table.values.shape[1]
    # A comment above the table can pass for headings, so a column must also be of a frequency's size.
    sizes = np.max(table.values, axis=0, initial=0, where=np.abs(table.values) < 1e100)
    frequency = next(iter(named_columns(table.names, _FREQUENCY_HEADING)), 0)
    frequency = frequency if sizes[frequency] > _LARGEST_ASD else 0
    if 0 < sizes[frequency] <= _LARGEST_ASD:
        raise fault(table.path, table.lines[0], "the frequency must come first, or be named in a heading")
    others = [index for index in range(count) if index != frequency]
    if column is not None:
        if whole("column", column) not in others:
            raise ValueError(f"{table.path}: column must be one of {others}, got {column}")
        others = [int(column)]
    elif len(others) > 1 and table.names:
        others = [index for index in others if index in named_columns(table.names, _DENSITY_HEADINGS[kind])]
    if len(others) != 1:
        raise ValueError(
            f"{table.path}, line {table.lines[0]}: there are {count} columns of numbers; "
            f"say which holds the {kind.upper()} with column=, counting from 0"
        )
    chosen = [frequency, others[0]]
    names = tuple(table.names[index] for index in chosen) if table.names else ()
    if names and re.search(_NOT_HERTZ, names[0]):
        raise ValueError(f"{table.path}: the heading is {names[0]!r}, but frequencies must be in hertz")
    if names and column is None and re.search(f"{_NOT_DENSITY}|{DERIVED}", names[1]):
        raise ValueError(
            f"{table.path}: the heading is {names[1]!r}, but the noise must be the strain's ASD or PSD, "
            f"unscaled; if it is, pass column={chosen[1]}"
        )
    return table._replace(values=table.values[:, chosen], names=names)
