"""Values as people type them. Each public function but the last two is an argparse `type`."""

import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from jaxcgw.support.files import check_writable

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SECONDS_IN = {
    "s|secs?|seconds?": 1.0,
    "m|mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86_400.0,
    "w|weeks?": 7 * 86_400.0,
    "y|yrs?|years?": 365.25 * 86_400.0,
}
_RADIANS_IN = {
    "rad|radians?": 1.0,
    "d|deg|degrees?|\u00b0": math.pi / 180,
    "arcmin": math.pi / 180 / 60,
    "arcsec": math.pi / 180 / 3600,
    "h|hours?": math.pi / 12,
}
_SEXAGESIMAL = re.compile(
    r"(\d+)([:hd\u00b0])(?:(\d+)[:m'\u2032](\d+\.?\d*)[s\"\u2033]?|(\d+\.?\d*)[m'\u2032]?)"
)
_GPS_ZERO = datetime(1980, 1, 6, tzinfo=UTC)
_TAI_MINUS_GPS = 19


def number(text: str) -> float:
    """A finite number."""
    plain = _plain(text)
    if not re.fullmatch(f"[-+]?{_UNSIGNED}", plain) or not math.isfinite(float(plain)):
        raise ArgumentTypeError(f"expected a finite number such as 0.97 or -1e-9, got {text!r}")
    return float(plain)


def count(text: str) -> int:
    """A whole number of at least 1, which may be written as 1e6."""
    plain = _plain(text).replace("_", "")
    if not re.fullmatch(_UNSIGNED, plain) or not float(plain).is_integer() or float(plain) < 1:
        raise ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(float(plain))


def frequency(text: str) -> float:
    """Hertz, from a number with or without the unit: 100, 100Hz or 1.2kHz."""
    match = re.fullmatch(rf"([-+]?{_UNSIGNED})\s*(k?hz)?", _plain(text))
    if not match:
        raise ArgumentTypeError(f"expected a frequency in hertz such as 100 or 1.2kHz, got {text!r}")
    return number(match[1]) * (1e3 if match[2] == "khz" else 1.0)


def duration(text: str) -> float:
    """Seconds, from 1800, 30min, 12h, 1d, 1d12h, 2w or 1yr."""
    plain = _plain(text)
    plain += "s" * bool(re.fullmatch(_UNSIGNED, plain))
    term = rf"({_UNSIGNED})\s*([a-z]+)\s*"
    seconds = sum(float(size) * _scale(unit, _SECONDS_IN) for size, unit in re.findall(term, plain))
    if re.sub(term, "", plain) or not 0 < seconds < math.inf:
        raise ArgumentTypeError(f"expected a positive duration such as 1800s, 12h, 1d or 1yr, got {text!r}")
    return seconds


def angle(text: str) -> float:
    """Radians, from 0.5, 0.5rad, 30deg, 5arcmin, or degrees as -00:30:00 or 22d00m52s."""
    return _angle(text, colon_unit="d")


def right_ascension(text: str) -> float:
    """As `angle`, but 05:34:31.9 is in hours."""
    return _angle(text, colon_unit="h")


def gps_time(text: str) -> float:
    """GPS seconds, from those or from an ISO date, which is in UTC unless it gives an offset."""
    if re.fullmatch(f"[-+]?{_UNSIGNED}", _plain(text)):
        return number(text)
    iso = _plain(text).upper().removesuffix("UTC").strip()
    iso, leaps = re.subn(r"(?<=\d\d:\d\d:)60", "59", iso)
    try:
        date = datetime.fromisoformat(iso)
    except ValueError:
        raise ArgumentTypeError(
            f"expected GPS seconds or a date such as 2019-04-01 or 2019-04-01T15:00:00, got {text!r}"
        ) from None
    date = date if date.tzinfo else date.replace(tzinfo=UTC)
    if not _GPS_ZERO <= date < _GPS_ZERO.replace(year=9999):
        raise ArgumentTypeError(f"GPS time begins on 1980-01-06, and does not cover {text!r}")
    if leaps and _leap_seconds(date + timedelta(seconds=1)) == _leap_seconds(date):
        raise ArgumentTypeError(f"there was no leap second at {text!r}")
    return (date - _GPS_ZERO).total_seconds() + _leap_seconds(date) + leaps


def input_file(text: str) -> Path:
    """A file that exists."""
    path = Path(_path(text))
    if not os.path.exists(path):
        raise ArgumentTypeError(f"no such file: {text}")
    return path


def output_file(text: str) -> Path:
    """A file that can be written."""
    path = _path(text)
    if path.endswith(("/", os.sep)):
        raise ArgumentTypeError(f"cannot write {text}: it is a folder; give a file name")
    try:
        check_writable(path)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
    except OSError as error:
        raise ArgumentTypeError(f"cannot write {text}: {error.strerror}") from None
    return Path(path)


def plot_file(text: str) -> Path:
    """An `output_file` whose ending names a picture format."""
    from jaxcgw.plot.figure import picture_format

    return _file_in_format(text, picture_format)


def results_file(text: str) -> Path:
    """An `output_file` whose ending names a format for numbers."""
    from jaxcgw.support.results import results_format

    return _file_in_format(text, results_format)


def duration_text(seconds: float, digits: int = 6) -> str:
    """A duration in the largest unit that it fills."""
    units = (("d", 86_400), ("h", 3600), ("min", 60))
    unit, size = next((pair for pair in units if seconds >= pair[1]), ("s", 1))
    return f"{float(f'{seconds / size:.{digits}g}'):g} {unit}"


def date_text(gps: float) -> str:
    """A GPS time as a UTC date, to the second."""
    ahead = _GPS_ZERO + timedelta(seconds=math.floor(gps))
    date = ahead - timedelta(seconds=_leap_seconds(ahead))
    in_step = ahead - timedelta(seconds=_leap_seconds(date))
    if _leap_seconds(in_step) != _leap_seconds(date):
        return f"{date:%Y-%m-%d %H:%M}:60 UTC"
    return f"{in_step:%Y-%m-%d %H:%M:%S} UTC"


def _file_in_format(text: str, format_of: Callable[[str], str]) -> Path:
    try:
        format_of(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
    return output_file(text)


def _path(text: str) -> str:
    """A file's name, without the space that hides one like -1.npz from argparse."""
    return os.path.expanduser(re.sub(r"^ (?=-\.?\d)", "", text))


def _plain(text: str) -> str:
    """Lower case, with the minus sign of a value copied from a paper made plain."""
    return re.sub("[\u2212\u2013]", "-", text.strip().lower())


def _scale(unit: str, scales: dict[str, float]) -> float:
    return next((scale for names, scale in scales.items() if re.fullmatch(names, unit)), math.nan)


def _angle(text: str, colon_unit: str) -> float:
    plain = _plain(text)
    sign, unsigned = -1 if plain.startswith("-") else 1, re.sub("^[-+]", "", plain)
    radians = math.nan
    if match := re.fullmatch(rf"({_UNSIGNED})\s*(\D*)", unsigned):
        radians = float(match[1]) * _scale(match[2] or "rad", _RADIANS_IN)
        if not match[2] and radians > 6.3:
            raise ArgumentTypeError(
                f"a bare angle is in radians, and {text} is over a turn; write {text}deg"
                f"{f', {text}h' * (colon_unit == 'h')} or {text}rad"
            )
    elif match := _SEXAGESIMAL.fullmatch(re.sub(r"(?<=\D) ", "", unsigned)):
        minutes, seconds = float(match[3] or match[5]), float(match[4] or 0)
        if minutes >= 60 or seconds >= 60:
            raise ArgumentTypeError(f"minutes and seconds must be below 60, got {text!r}")
        unit = colon_unit if match[2] == ":" else match[2]
        radians = (float(match[1]) + minutes / 60 + seconds / 3600) * _scale(unit, _RADIANS_IN)
    if not math.isfinite(radians):
        raise ArgumentTypeError(f"expected an angle such as 30deg, 0.52rad or 05:34:31.9, got {text!r}")
    return sign * radians


def _leap_seconds(date: datetime) -> int:
    """GPS less UTC."""
    import erfa

    date = date.astimezone(UTC)
    past = [tai for year, month, tai in erfa.leap_seconds.get() if (year, month) <= (date.year, date.month)]
    return int(past[-1]) - _TAI_MINUS_GPS
