"""Lists of RA and Dec as text, which is how LALSuite's `--gridType=3` takes a sky grid."""

import math
import re
import warnings

import numpy as np
from jaxtyping import Float

from jaxcgw.model.sky import ecliptic_from_equatorial, equatorial_from_ecliptic
from jaxcgw.support.files import PathLike, atomic_write
from jaxcgw.support.headings import choose_columns, named_columns, word
from jaxcgw.support.table import Table, read_table
from jaxcgw.support.text import fault
from jaxcgw.support.types import Real

_RA = r"(?:right[ _-]?asc(?:ension)?|r\.?a(?!d(?:s|ians?)?(?![a-z]))|alpha|\u03b1)"  # but not "rad"
_DEC = r"(?:declination|decl?|de|delta|\u03b4)"
_RADIANS_IN = {
    r"deg|degs|degrees?|\u00b0|d": math.pi / 180,
    "hours?|hrs?|h": math.pi / 12,
    "rad|rads|radians?": 1.0,
}
_SUBUNITS = "m|s|min|sec|minutes|seconds|arcmin|arcsec|mas|mrad"
_UNIT = "|".join([*_RADIANS_IN, _SUBUNITS])
_FOREIGN = (
    word(
        r"theta|phi|[eg]?lon(?:g|gitude)?|[eg]?lat(?:itude)?|lambda|beta|az(?:imuth)?|alt(?:itude)?|el(?:evation)?"
    )
    + "|"
    + word(
        r"galactic|ecliptic|g[lb]|f[01]|freq(?:uency)?|dist(?:ance)?|sin|cos|(?:pm|d)(?:ra|dec?)|(?:ra|dec)err"
    )
    + r"|^[lb](?![a-z])|1950|[\u03b8\u03c6\u03bb\u03b2]|(?:delta|\u03b4)[ _]?(?:ra|dec|alpha)"
)
_REMARK_ON_UNITS = (
    r"\b(?:(?:ra|dec|declination|positions|coordinates|angles)(?: are)? in|units? ?[:=]) ?(?:deg|hour)\w*"
)
_ROUNDING = 1e-3
"""Radians by which a rounded value may pass the end of its range."""


def write_sky_list(path: PathLike, theta: Real, phi: Real) -> None:
    """Write ecliptic positions as lines of ICRS right ascension and declination, in radians.

    Args:
        path: The text file. One of the same name is replaced.
        theta: Ecliptic colatitudes, such as a bank's.
        phi: Ecliptic longitudes.

    Raises:
        ValueError: If an angle is not finite, or the file cannot be written.

    Examples:
        >>> cgw.write_sky_list("sky.txt", theta=[0.0], phi=[0.0])  # the ecliptic's pole
        >>> print(np.degrees(np.loadtxt("sky.txt", comments="%")).round(2))
        [270.    66.56]
    """
    write_noted_list(path, theta, phi, [])


def write_noted_list(path: PathLike, theta: Real, phi: Real, notes: list[str]) -> None:
    """`write_sky_list`, with more comment lines above the headings."""
    header = "\n".join(["jaxcgw sky list, version 1", *notes, "ra (rad)  dec (rad)"])
    table = np.column_stack([np.ravel(angle) for angle in equatorial_from_ecliptic(theta, phi)])
    with atomic_write(path) as file:
        np.savetxt(file, table, "%.17g", header=header, comments="% ")


def read_sky_list(
    path: PathLike, *, degrees: bool = False
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Read a table of ICRS right ascension and declination.

    Args:
        path: A text file with those two columns in that order, or with headings that name them.
        degrees: Whether a column is in degrees, not radians, if its heading gives no unit.

    Returns:
        Arrays `(theta, phi)` of ecliptic colatitude and longitude, in radians.

    Raises:
        ValueError: If a row is damaged or out of range, or the headings name other coordinates.

    Examples:
        >>> np.savetxt("pole.txt", [[0.0, 90.0]])
        >>> theta, phi = cgw.read_sky_list("pole.txt", degrees=True)
        >>> print(np.degrees(theta).round(2), np.degrees(phi).round(2))
        [23.44] [90.]
    """
    table = read_table(
        path, known="|".join([_heading(_RA), _heading(_DEC), _FOREIGN, word("deg|degrees|hours|rad")])
    )
    columns = _columns(table)
    ra, dec = (table.values[:, columns] * [_units(table, columns, degrees)]).T
    in_range = (abs(ra) <= 2 * math.pi + _ROUNDING) & (abs(dec) <= math.pi / 2 + _ROUNDING)
    remedy = "" if degrees else " (for degrees, use degrees=True or --degrees)"
    table.require(in_range, f"expected RA within a turn and then Dec within a right angle{remedy}")
    theta, phi = ecliptic_from_equatorial(ra, np.clip(dec, -math.pi / 2, math.pi / 2))
    return np.asarray(theta), np.asarray(phi)


def _heading(name: str) -> str:
    """A regular expression for a heading that holds this name, which may run on as in RAJ2000 or RAdeg."""
    return word(rf"{name}j?(?:{_UNIT})?")


def _columns(table: Table) -> list[int]:
    """The columns of RA and Dec. A heading of only the name, a frame and a unit goes before any other."""
    names, wanted = list(table.names), {"RA": _heading(_RA), "Dec": _heading(_DEC)}
    for name in (_RA, _DEC):
        plain = rf"[\W_]*{name}(?:[\W_]|j|2000|icrs|fk5|in)*(?:({_UNIT})[\W_]*)?"
        matches = {index: match for index, text in enumerate(names) if (match := re.fullmatch(plain, text))}
        for match in matches.values():
            if re.fullmatch(_SUBUNITS, match[1] or ""):
                raise ValueError(
                    f"{table.path}: a column is headed {match[0]!r}, but each angle must be one number, "
                    "in radians, degrees or hours"
                )
        if matches:
            # The same position may be there twice, in two units.
            kept = next((index for index, match in matches.items() if match[1]), min(matches))
            for index in set(named_columns(names, _heading(name))) - {kept}:
                names[index] = names[index] if names[index] == names[kept] else ""
    count = table.values.shape[1]
    columns = choose_columns(table.path, names, wanted, (0, 1), _FOREIGN)
    if count > 2 and not all(named_columns(names, pattern) for pattern in wanted.values()):
        raise fault(table.path, table.lines[0], f"there are {count} columns; head two of them RA and Dec")
    return columns


def _units(table: Table, columns: list[int], degrees: bool) -> list[float]:
    """The radians in one unit of each column."""
    headings = [table.names[column] if table.names else "" for column in columns]
    headings = [
        re.sub(rf"(?<![a-z])(?:{_DEC}|{_RA})j?(?=(?:{_UNIT})?(?![a-z]))", " ", text) for text in headings
    ]
    if any(re.search(word(_SUBUNITS), text) for text in headings):
        raise ValueError(
            f"{table.path}: the headings are {', '.join(table.names)}; use radians, degrees or hours"
        )
    stated = [
        next((size for unit, size in _RADIANS_IN.items() if re.search(word(unit), text)), None)
        for text in headings
    ]
    if None in stated and not named_columns(table.names, f"{_heading(_RA)}|{_heading(_DEC)}"):
        stated = [None, None]  # a title such as "Ten hours" names no column
    if not degrees and not any(stated) and (remark := re.search(_REMARK_ON_UNITS, table.remarks)):
        warnings.warn(
            f"{table.path}: the angles are read as radians, though a remark says {remark[0]!r}; "
            'use degrees=True, or headings such as "ra (deg)"',
            stacklevel=3,
        )
    if stated.count(None) == 1 and not degrees and 1.0 not in stated:
        raise ValueError(
            f"{table.path}: the headings are {', '.join(table.names)}; give both RA and Dec a unit, "
            "or use degrees=True"
        )
    return [size or (math.pi / 180 if degrees else 1.0) for size in stated]
