"""Pulsar parameter files, as TEMPO, TEMPO2, PINT and LALSuite write them."""

import math
import re
import warnings
from fractions import Fraction
from functools import partial
from typing import Literal, NamedTuple

from jaxcgw.io.par_entries import ParEntries
from jaxcgw.io.par_timing import TimingKeys, phase_left_out
from jaxcgw.model.binary import Binary
from jaxcgw.model.constants import MAX_FREQUENCY, OBLIQUITY
from jaxcgw.model.modulation import Glitch
from jaxcgw.model.recovery import RecoveringGlitch
from jaxcgw.model.sky import angles, direction, ecliptic_from_equatorial, tilt
from jaxcgw.model.source import Source
from jaxcgw.support.checks import one_of
from jaxcgw.support.files import PathLike
from jaxcgw.support.types import Real

_DAY = 86_400
_GPS_ZERO = 44_244 * _DAY + Fraction("51.184")  # in seconds of TDB since MJD 0
# IAU 2006 Resolution B3: TDB = TCB - L_B (TCB - T_0) + TDB_0.
_L_B, _T_0, _TDB_0 = Fraction("1.550519768e-8"), Fraction("43144.0003725") * _DAY, Fraction("-6.55e-5")
_OBLIQUITIES = {
    "DEFAULT": 84_381.406,
    "IERS2010": 84_381.406,
    "IAU2005": 84_381.406,
    "IERS2003": 84_381.4059,
    "IERS1992": 84_381.412,
    "DE403": 84_381.412,
    "IAU1976": 84_381.448,
}
_PROGRAMS = {"TEMPO": "TDB", "TEMPO1": "TDB", "TEMPO2": "TCB"}
_KEPLERIAN_MODELS = re.compile(r"BT(X|J|[12]P)?|DD(GR|[HKS])?|ELL1[HK]?|T2|MSS")
_GLITCH_SUFFIXES = ("", *(f"_{number}" for number in range(1000)))


class ParFileWarning(UserWarning):
    """A parameter file holds something that changes the wave and is not modelled, or is ambiguous.

    Examples:
        >>> import warnings
        >>> np.savetxt("near.par", ["RAJ 05:30:00", "DECJ 22:00:00", "F0 29.5", "UNITS TDB", "A0 1"], "%s")
        >>> with warnings.catch_warnings(action="error", category=cgw.ParFileWarning):
        ...     cgw.read_par("near.par")
        Traceback (most recent call last):
        jaxcgw.io.par.ParFileWarning: near.par: not modelled: relativistic orbit terms (A0: about 4e+02 rad)
    """


class _Clock(NamedTuple):
    """Turns a file's times into barycentric GPS seconds, which tick with TDB."""

    rate: Fraction
    """Seconds of TDB in one of the file's."""
    offset: Fraction

    def epoch(self, par: ParEntries, key: str) -> Fraction:
        mjd = par.number(key)
        if not 15_020 <= mjd <= 88_069:
            raise par.refuse(key, "be a modified Julian date between the years 1900 and 2100")
        return mjd * _DAY * self.rate + self.offset - _GPS_ZERO


_CLOCKS = {"TDB": _Clock(Fraction(1), Fraction(0)), "TCB": _Clock(1 - _L_B, _L_B * _T_0 + _TDB_0)}


def read_par(path: PathLike, *, units: Literal["TDB", "TCB"] | None = None) -> Source:
    """Read a pulsar's parameter file, for the wave that it emits at twice its spin frequency.

    `F0`, `F1`, ... and `PHI0` are rotational, so they are doubled. Values in TCB are converted to TDB. With
    no amplitude in the file, `h0` and `cosi` are 1. Glitches, `WAVE` terms and a transient window become
    the source's modulations. Proper motion, parallax and the orbit's further terms become its `timing`.

    `HPLUS` and `HCROSS` are `h_plus` and `h_cross`, a quarter of a cycle apart, as `aPlus` and `aCross` are
    in LALSuite's Makefakedata. LALSuite's own reader uses these keys only for waves beyond general
    relativity, and agrees with this one if `PSITENSOR` is -pi/2 and `PHI0TENSOR` is twice `PHI0`.

    Args:
        path: The parameter file.
        units: "TDB" or "TCB", for a file that does not say. Without it, TDB is assumed, with a warning.

    Returns:
        The wave, as a `Source`.

    Raises:
        ValueError: If an entry is missing, damaged, repeated with another value or out of range.

    Warns:
        ParFileWarning: Once, naming whatever else changes the wave and is not modelled, with its size
            where that can be estimated.

    Examples:
        >>> lines = ["RAJ 05:30:00", "DECJ 22:00:00", "F0 29.5", "F1 -3.7e-10", "PEPOCH 58574", "UNITS TDB"]
        >>> np.savetxt("pulsar.par", lines, "%s")
        >>> source = cgw.read_par("pulsar.par")
        >>> source.f0, source.spindown
        (59.0, (-7.4e-10,))
    """
    par, doubts = ParEntries(path), []
    source = pulsar_source(par, units, doubts)
    if par.word("EPHEM", "") == "DE200":
        doubts.append("its position is in the frame of EPHEM DE200, and is taken to be in the ICRS")
    if unmodelled := par.unmodelled(partial(phase_left_out, par, source)):
        doubts.insert(0, f"not modelled: {', '.join(unmodelled)}")
    if doubts:
        warnings.warn(f"{path}: {'; '.join(doubts)}", ParFileWarning, stacklevel=2)
    return source


def pulsar_source(par: ParEntries, units: str | None, doubts: list[str], timed: str = ".*") -> Source:
    """The wave that some entries describe. Each guess at its time scale or amplitudes goes into `doubts`.

    Of the timing model and the timing noise, only the keys that match `timed` are read.
    """
    clock = _clock(par, units, doubts)
    f0, *spindown = (float(2 * rate / clock.rate ** (order + 1)) for order, rate in enumerate(_spin(par)))
    theta, phi = _position(par)
    binary, lag = _orbit(par, clock) if "BINARY" in par else (None, 0)
    if binary is None and "A1" in par and par.number("A1"):
        raise par.refuse("A1", 'come with a line such as "BINARY BT"')
    h_plus, h_cross = _amplitudes(par, doubts)
    psi, phi0 = float(par.number("PSI", "0")), float(2 * par.number("PHI0", "0"))
    # Only a constant frequency with no stated phase means the same at every epoch.
    dated = "PEPOCH" in par or any(spindown) or phi0
    glitches = [
        suffix for suffix in _GLITCH_SUFFIXES if f"GLEP{suffix}" in par and par.number(f"GLEP{suffix}")
    ]
    others = [f"GLEP{suffix}" for suffix in glitches] + par.matching("WAVEEPOCH|TRANSIENTSTARTTIME")
    epoch_key = "PEPOCH" if dated else next(iter(others), None)
    ref_time = float(clock.epoch(par, epoch_key) + lag) if epoch_key else None
    terms = [_glitch(par, suffix, clock, lag - Fraction(ref_time or 0)) for suffix in glitches]
    source = Source(f0, theta, phi, psi, h_plus, h_cross, phi0, tuple(spindown), ref_time, binary)
    keys = TimingKeys(par, timed, lambda key: float(clock.epoch(par, key) + lag))
    timing = keys.model(source, binary is not None and _from_node(par))
    return source.replace(modulations=(*terms, *keys.noise(source), *keys.window(source)), timing=timing)


def implied_units(par: ParEntries) -> str | None:
    """The time scale of the timing program that a file names, if it names one."""
    if "TEMPO1" in par:  # TEMPO2's switch for imitating TEMPO
        return "TDB"
    if "EPHVER" not in par:
        return None
    version = par.word("EPHVER")
    if version in _PROGRAMS:
        return _PROGRAMS[version]
    if not re.match(r"[-+.]?\d", version):
        raise par.refuse("EPHVER", 'be a number, TEMPO or TEMPO2, or come with "UNITS TDB" or "UNITS TCB"')
    return "TCB" if par.number("EPHVER") >= 5 else "TDB"  # version 5 is TEMPO2's


def _clock(par: ParEntries, units: str | None, doubts: list[str]) -> _Clock:
    if units is not None:
        one_of("units", units, _CLOCKS)
    if "UNITS" in par:
        stated = par.word("UNITS").replace("SI", "TCB")
        if stated not in _CLOCKS:
            raise par.refuse("UNITS", "be TDB or TCB")
        if units not in (None, stated):
            raise par.refuse("UNITS", f"agree with units={units!r}")
        return _CLOCKS[stated]
    units = units or implied_units(par)
    if units is None:
        doubts.append(
            "it has no UNITS, so TDB is assumed, as by TEMPO and PINT, though TEMPO2 and LALSuite assume TCB "
            '(add the line "UNITS TDB" or "UNITS TCB", or pass units=)'
        )
    return _CLOCKS[units or "TDB"]


def _spin(par: ParEntries) -> list[Fraction]:
    """The spin frequency and its derivatives, in the file's own units."""
    highest = max((order for order in range(100) if f"F{order}" in par), default=0)
    key = "P0" if "P0" in par and "F0" not in par else "F0"
    value = par.number(key)
    frequency = 1 / value if key == "P0" and value else value
    if not 0 < frequency < MAX_FREQUENCY / 2 - 1:
        raise par.refuse(key, f"give a spin frequency above 0 and below {MAX_FREQUENCY / 2 - 1:.0f} Hz")
    rates = [frequency, *(par.number(f"F{order}", "0") for order in range(1, highest + 1))]
    if "P1" in par and "F1" not in par:
        if abs(par.number("P1")) > 1e-7:
            raise par.refuse("P1", "be in seconds per second, not in TEMPO's unit of 1e-15")
        rates[1:2] = [-par.number("P1") * frequency**2]
    par.skip("P0", "P1")
    return rates


def _position(par: ParEntries) -> tuple[Real, Real]:
    """Ecliptic colatitude and longitude."""
    if "RAJ" in par or "DECJ" in par or not ("ELONG" in par or "ELAT" in par):
        hours, degrees = par.sexagesimal("RAJ"), par.sexagesimal("DECJ")
        if not 0 <= hours <= 24:
            raise par.refuse("RAJ", "be from 0 to 24 hours")
        if abs(degrees) > 90:
            raise par.refuse("DECJ", "be from -90 to 90 degrees")
        par.skip("ELONG", "ELAT")
        return ecliptic_from_equatorial(math.radians(15 * hours), math.radians(degrees))

    longitude, latitude = par.degrees("ELONG"), par.degrees("ELAT")
    if abs(longitude) > 360:
        raise par.refuse("ELONG", "be from -360 to 360 degrees")
    if abs(latitude) > 90:
        raise par.refuse("ELAT", "be from -90 to 90 degrees")
    arcseconds = _OBLIQUITIES.get(par.word("ECL", "DEFAULT"))
    if arcseconds is None:
        raise par.refuse("ECL", f"be one of {', '.join(_OBLIQUITIES)}")
    stated = direction(math.radians(90 - latitude), math.radians(longitude))
    return angles(tilt(stated, OBLIQUITY - math.radians(arcseconds / 3600)))


def _from_node(par: ParEntries) -> bool:
    """Whether the orbit is timed from its ascending node."""
    return par.word("BINARY").startswith("ELL1") or ("TASC" in par and "T0" not in par)


def _orbit(par: ParEntries, clock: _Clock) -> tuple[Binary, Fraction]:
    """The Keplerian orbit, and the seconds to add to the file's epochs to suit it."""
    model = par.word("BINARY")
    if not _KEPLERIAN_MODELS.fullmatch(model):
        raise par.refuse("BINARY", "be BT, DD, ELL1, T2 or one of their variants")
    key = "FB0" if "FB0" in par and "PB" not in par else "PB"
    if not par.number(key) > 1e-100:
        raise par.refuse(key, "be positive")
    period = clock.rate * (1 / par.number(key) if key == "FB0" else _DAY * par.number(key))
    asini = clock.rate * par.number("A1")

    from_node = _from_node(par)
    if ("EPS1" in par or "EPS2" in par) and (from_node or "ECC" not in par):
        along, across = par.number("EPS1", "0"), par.number("EPS2", "0")
        ecc, argp = math.hypot(along, across), math.atan2(along, across) % math.tau
    else:
        ecc = float(par.number("ECC", "0"))
        argp = math.radians(par.number("OM", None if ecc else "0"))

    lag = Fraction(0)
    if from_node:
        # ELL1 leaves this constant out of the orbit's delay, and so has it in its epochs instead.
        lag = asini * Fraction(1.5 * ecc * math.sin(argp))
        periapsis = clock.epoch(par, "TASC") + lag + period * Fraction(math.remainder(argp / math.tau, 1))
    else:
        periapsis = clock.epoch(par, "T0")
    par.skip("FB0", "T0", "TASC", "ECC", "OM", "EPS1", "EPS2")
    try:
        return Binary(float(asini), float(period), float(periapsis), ecc, argp), lag
    except ValueError as error:
        raise par.refuse("BINARY", f"describe a possible orbit ({error})") from None


def _glitch(par: ParEntries, suffix: str, clock: _Clock, origin: Fraction) -> Glitch:
    """One glitch, in TEMPO2's model. Adding `origin` to an epoch gives the time since `ref_time`."""

    def doubled(key: str, order: int) -> float:
        return float(2 * par.number(key + suffix, "0") / clock.rate**order)

    time = float(clock.epoch(par, "GLEP" + suffix) + origin)
    steps = (time, doubled("GLF0", 1), doubled("GLF1", 2), math.tau * doubled("GLPH", 0))
    dfddot, decay = doubled("GLF2", 3), float(par.number("GLTD" + suffix, "0") * _DAY * clock.rate)
    # With no time to decay in, GLF0D is left unread, and so is warned of.
    decaying = doubled("GLF0D", 1) if decay > 0 else 0.0
    return RecoveringGlitch(*steps, dfddot, decaying, decay or 1.0) if dfddot or decaying else Glitch(*steps)


def _amplitudes(par: ParEntries, doubts: list[str]) -> tuple[float, float]:
    """h_plus and h_cross."""
    stated = None
    if "HPLUS" in par or "HCROSS" in par:
        stated = float(par.number("HPLUS", "0")), float(par.number("HCROSS", "0"))
        if "H0" not in par or not ("COSIOTA" in par or "IOTA" in par):
            par.skip("H0", "COSIOTA", "IOTA")
            return stated

    h0 = float(par.number("H0", "1"))
    if h0 < 0:
        raise par.refuse("H0", "not be negative")
    if "H0" in par and h0 and not ("COSIOTA" in par or "IOTA" in par):
        doubts.append(
            "it has H0 but no inclination, so cos iota is taken as 1, though LALSuite takes 0 (add COSIOTA)"
        )
    from_angle = math.cos(par.number("IOTA", "0"))
    cosi = float(par.number("COSIOTA")) if "COSIOTA" in par else from_angle
    if abs(cosi) > 1:
        raise par.refuse("COSIOTA", "be from -1 to 1")
    if "IOTA" in par and abs(cosi - from_angle) > 1e-3:
        doubts.append("IOTA disagrees with COSIOTA, which is used")
    amplitudes = h0 * (1 + cosi**2) / 2, h0 * cosi
    if stated is not None and math.dist(stated, amplitudes) > 1e-3 * h0:
        doubts.append("HPLUS and HCROSS disagree with H0 and the inclination, which are used")
    return amplitudes
