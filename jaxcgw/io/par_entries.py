"""The entries of a pulsar parameter file: their syntax, and which of those left unread matter."""

import math
import re
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from jaxcgw.support.files import PathLike
from jaxcgw.support.text import fault, read_lines

NEGLIGIBLE_PHASE = 0.03
"""Radians. It costs under a thousandth of a signal's power."""

_ALIASES = {
    "RA": "RAJ",
    "DEC": "DECJ",
    "LAMBDA": "ELONG",
    "BETA": "ELAT",
    "F": "F0",
    "P": "P0",
    "E": "ECC",
    "APLUS": "HPLUS",
    "ACROSS": "HCROSS",
}
_NUMBER = re.compile(r"[-+]?(\d{1,99}\.?\d{0,99}|\.\d{1,99})([ED][-+]?\d{1,3})?")
_SEXAGESIMAL = re.compile(r"([-+]?)((?:\d{1,3}:){0,2}\d{1,3}(?:\.\d{0,99})?)")
_SECOND_ENTRY = re.compile(r" (F\d|RAJ|DECJ|PEPOCH|PHI0|PSI|H0|COSIOTA|IOTA|ECC|EPS[12]|GL\w+_\d+) [-+.]?\d")

# Names, the record of the fit, and whatever concerns only radio waves or radio telescopes.
_HARMLESS = re.compile(
    r"PSR[JB]?|[JB]?NAME|START|FINISH|NTOA|TRES|CHI2R?|NITS|NPRNT|MODE|INFO|TRACK|IBOOT|TZR.*|PHOFF|POSEPOCH"
    r"|EPHEM|EPHVER|TEMPO1|ECL|CLK|CLOCK|CLK_CORR_CHAIN|TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO"
    r"|CORRECT_TROPOSPHERE"
    r"|_?DM.*|_?CM.*|CONSTRAIN|RM|FD\d+|FD.*JUMP.*|NE_SW.*|SOLARN0|SWM|SWP|SWX.*|IPM|JUMP.*"
    r"|(T2|TN|TNGLOBAL)?(EFAC|EQUAD|ECORR|EF|EQ)|TN(DM|CHROM|SUBTRACTDM).*|DIST.*|[SW]\d+|GL|GB|TYPE|ASSOC|SURVEY"
)
EFFECTS = {
    "proper motion": r"PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA|RV)2?",
    "parallax": r"PX",
    "glitches": r"GL(EP|PH|F\d|F0D\d?|TD\d?)(_\d+)?",
    "timing noise": r"WAVE.*|WX.*|S?IFUNC.*|TNRED.*|RNAMP|RNIDX|PW.*",
    "relativistic orbit terms": r"OMDOT|XOMDOT|GAMMA|SINI|M2|MTOT|SHAPMAX|H3|H4|STIG(MA)?|VARSIGMA|NHARMS?"
    r"|DR|DTH(ETA)?|A0|B0",
    "changes of the orbit": r"X?PBDOT|XDOT|A1DOT|X2DOT|EDOT|ECCDOT|EPS[12]DOT|OM2DOT|FB\d+|KIN|KOM|K96|ORB.*",
    "further companions": r"(PB|A1|E|ECC|OM|T0)_\d",
    "other forms of the wave": r"C2[12]|PHI2[12]|Q22|I[23]1|H(SCALAR|VECTOR).*|(PHI0|PSI)\w+",
    "a transient window": r"TRANSIENT.*",
}


class _Entry(NamedTuple):
    line: int
    key: str
    """As the file spells it."""
    words: list[str]


class ParEntries:
    """A file's entries by key. It remembers which have been read, so that none is dropped silently."""

    def __init__(self, path: PathLike, text: str | None = None) -> None:
        """Read the file at `path`, or else `text`, which `path` then only names in messages."""
        self.path = path
        self._entries: dict[str, list[_Entry]] = {}
        self._read: set[str] = set()
        for number, line in enumerate(read_lines(path) if text is None else text.splitlines(), 1):
            words = re.split("[#%]", line.upper())[0].replace("=", " ").replace('"', " ").split()
            if words and words[0] != "C":  # Fortran's mark for a comment
                key = words[0].rstrip(":")
                if second := _SECOND_ENTRY.search(" ".join(words[1:])):
                    raise fault(path, number, f"{second[1]} must be on a line of its own")
                self._entries.setdefault(_ALIASES.get(key, key), []).append(_Entry(number, key, words[1:]))

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def refuse(self, key: str, rule: str) -> ValueError:
        """The error for an entry that breaks a rule, which completes the sentence "KEY must ..."."""
        entry = self._entries[key][0]
        return fault(self.path, entry.line, f"{entry.key} must {rule}, got {' '.join(entry.words)!r:.60}")

    def skip(self, *keys: str) -> None:
        """Pass over entries that only repeat, in another form, what has been read."""
        self._read.update(keys)

    def skip_matching(self, pattern: str) -> None:
        """Pass over the entries whose keys match a regular expression."""
        self._read.update(self.matching(pattern))

    def word(self, key: str, default: str | None = None) -> str:
        """An entry's value, in upper case. Without a default, the entry is required."""
        if key not in self:
            if default is None:
                raise ValueError(f"{self.path}: there is no {key}, which this parameter file needs")
            return default
        first, *repeats = self._entries[key]
        if not first.words:
            raise self.refuse(key, "have a value")
        for repeat in repeats:
            if repeat.words[:1] != first.words[:1]:
                raise fault(self.path, repeat.line, f"{key} is also on line {first.line}, with another value")
        self._read.add(key)
        return first.words[0]

    def number(self, key: str, default: str | None = None) -> Fraction:
        """An entry's number, with every digit that the file gives."""
        word = self.word(key, default)
        if not _NUMBER.fullmatch(word) or not self._ends_well(key):
            raise self.refuse(key, "be a number such as -1.5e-9, then at most a fit flag and an uncertainty")
        value = Fraction(word.replace("D", "E"))
        if abs(value) > 1e100 or 0 < abs(value) < 1e-300:
            raise self.refuse(key, "be of a size that a float can hold")
        return value

    def pair(self, key: str) -> tuple[float, float]:
        """The two numbers that begin an entry."""
        self.word(key)
        words = self._entries[key][0].words[:2]
        values = [float(word.replace("D", "E")) for word in words if _NUMBER.fullmatch(word)]
        if len(values) < 2 or max(map(abs, values)) > 1e100:
            raise self.refuse(key, "be two numbers")
        return values[0], values[1]

    def matching(self, pattern: str) -> list[str]:
        """The keys that match a regular expression."""
        return [key for key in self._entries if re.fullmatch(pattern, key)]

    def sexagesimal(self, key: str) -> Fraction:
        """An entry such as -00:30:15.2, -00:30 or 12, in its leading unit."""
        match = _SEXAGESIMAL.fullmatch(self.word(key))
        if not match or not self._ends_well(key) or self._may_be_spaced(key):
            raise self.refuse(key, "be written with colons, as in 05:34:31.97")
        parts = [Fraction(part) for part in match[2].split(":")]
        if any(part > 60 for part in parts[1:]):
            raise self.refuse(key, "have minutes and seconds of at most 60")
        size = sum((part / 60**place for place, part in enumerate(parts)), Fraction())
        return -size if match[1] == "-" else size

    def degrees(self, key: str) -> Fraction:
        """An angle in decimal degrees."""
        if key in self and self._may_be_spaced(key):
            raise self.refuse(key, "be in degrees with a decimal point, as in 22.0145")
        return self.number(key)

    def _may_be_spaced(self, key: str) -> bool:
        """Whether a seeming fit flag and uncertainty could be minutes and seconds: "22 0 52.06"."""
        unfinished = re.fullmatch(r"[-+]?\d+(:\d+)?", self.word(key))
        return bool(unfinished) and any(word.strip("0.") for word in self._after_value(key))

    def _ends_well(self, key: str) -> bool:
        """Whether the value is followed by at most a fit flag and an uncertainty."""
        rest = self._after_value(key)
        return all(map(_NUMBER.fullmatch, rest)) and rest[:-1] in ([], ["0"], ["1"], ["2"])

    def _after_value(self, key: str) -> list[str]:
        return self._entries[key][0].words[1:] if key in self else []

    def unmodelled(self, radians: Callable[[str], float | None] = lambda _: None) -> list[str]:
        """Each effect among the unread entries that could change the wave, with its keys.

        `radians` gives the most phase that a key adds, if that can be estimated.
        """
        effects: dict[str, dict[str, float | None]] = {}
        for key, entries in list(self._entries.items()):
            if key in self._read or _HARMLESS.fullmatch(key) or all(map(_is_zero, entries)):
                continue
            known = (effect for effect, pattern in EFFECTS.items() if re.fullmatch(pattern, key))
            effects.setdefault(next(known, "unknown or unused keys"), {})[entries[0].key] = radians(key)
        named = []
        for effect, sizes in effects.items():
            doubtful = [key for key, size in sizes.items() if size is None]
            if (total := math.hypot(*filter(None, sizes.values()))) > NEGLIGIBLE_PHASE:
                named.append(f"{effect} ({', '.join(sizes)}{f': about {total:.1g} rad' * (not doubtful)})")
            elif doubtful:
                named.append(f"{effect} ({', '.join(doubtful)})")
        return named


def _is_zero(entry: _Entry) -> bool:
    # The two numbers of a WAVE or IFUNC line are both values; elsewhere a fit flag follows the one value.
    values = entry.words[: 2 if re.match("WAVE|IFUNC", entry.key) else 1]
    return bool(values) and all(re.fullmatch(r"[-+]?(0+\.?0*|\.0+)([ED][-+]?\d+)?", word) for word in values)
