"""The terms of a parameter file that make a `TimingModel`, timing noise or a transient window."""

import math
import re
from collections.abc import Callable

import numpy as np

from jaxcgw.io.par_entries import ParEntries
from jaxcgw.model.binary import Binary
from jaxcgw.model.constants import AU, DAY, OBLIQUITY, SUN_MASS, YEAR
from jaxcgw.model.modulation import Modulation, Transient
from jaxcgw.model.sky import direction, tilt
from jaxcgw.model.source import Source
from jaxcgw.model.timing import TimingModel, TimingNoise

_MAS = math.radians(1 / 3.6e6)
_MOST_HARMONICS = 1000
_EXPONENTIAL_LENGTH = 3
"""LALSuite ends an exponential window after so many decay times."""
_LONGEST_LAPSE = 30 * YEAR
"""From a file's epochs to the data, for the size of a term that grows."""


class TimingKeys:
    """Reads the keys that match a pattern. Any other counts as absent, and stays unread.

    Args:
        par: The file.
        pattern: A regular expression.
        epoch: Gives the barycentric GPS time of a key.
    """

    def __init__(self, par: ParEntries, pattern: str, epoch: Callable[[str], float]) -> None:
        self._par, self._pattern, self._epoch = par, pattern, epoch

    def _has(self, key: str) -> bool:
        return key in self._par and bool(re.fullmatch(self._pattern, key))

    def _value(self, *spellings: str) -> float:
        return next((float(self._par.number(key)) for key in spellings if self._has(key)), 0.0)

    def _rate(self, *spellings: str) -> float:
        """TEMPO writes these in units of 1e-12, which their size gives away."""
        return (value := self._value(*spellings)) * (1e-12 if abs(value) > 1e-7 else 1.0)

    def _own_epoch(self, key: str) -> float:
        return self._epoch(key if key in self._par else "PEPOCH")

    def model(self, source: Source, from_node: bool) -> TimingModel | None:
        """The timing model, unless all its terms are zero."""
        east, north = self._proper_motion(source)
        terms = {"pm_ra": east, "pm_dec": north, "parallax": _MAS * self._value("PX")}
        orbit = {} if source.binary is None else self._orbit(source.binary, from_node, east, north)
        rates = self._orbit_rates() if orbit else ()
        if not any((terms | orbit | {"sini": 0.0}).values()) and not rates:
            return None
        by_time = not orbit or from_node or self._par.word("BINARY").startswith("BT")
        try:
            return TimingModel(
                self._own_epoch("POSEPOCH") if east or north else 0.0,
                orbit_epoch=self._epoch("TASC" if from_node else "T0") if orbit else None,
                orbit_rates=rates,
                advance="time" if by_time else "anomaly",
                **terms | orbit,
            )
        except ValueError as error:
            raise ValueError(
                str(error) if str(self._par.path) in str(error) else f"{self._par.path}: {error}"
            ) from None

    def _proper_motion(self, source: Source) -> tuple[float, float]:
        """Towards the equator's east and north."""
        if self._has("PMRA") or self._has("PMDEC"):
            self._par.skip(*filter(self._has, ("PMELONG", "PMLAMBDA", "PMELAT", "PMBETA")))
            return self._value("PMRA") * _MAS / YEAR, self._value("PMDEC") * _MAS / YEAR
        along, across = self._value("PMELONG", "PMLAMBDA"), self._value("PMELAT", "PMBETA")
        motion = np.array([along, across]) @ _east_and_north(float(source.theta), float(source.phi))
        axes = _east_and_north(math.pi / 2 - float(source.dec), float(source.ra))
        east, north = axes @ tilt(tuple(motion), -OBLIQUITY) * _MAS / YEAR
        return float(east), float(north)

    def _orbit(self, binary: Binary, from_node: bool, east: float, north: float) -> dict[str, float]:
        period_dot = -self._value("FB1") * float(binary.period) ** 2 or self._rate("PBDOT") + self._rate(
            "XPBDOT"
        )
        argp_dot = math.radians(self._value("OMDOT") + self._value("XOMDOT")) / YEAR
        asini_dot, ecc_dot = self._rate("XDOT", "A1DOT"), self._rate("EDOT", "ECCDOT")
        kappa_dot, eta_dot = self._rate("EPS2DOT"), self._rate("EPS1DOT")
        if from_node:
            # Such an orbit is timed from its node, so the periapsis moves and the star does not.
            change = complex(ecc_dot, float(binary.ecc) * argp_dot) * np.exp(1j * float(binary.argp))
            kappa_dot, eta_dot = (kappa_dot, eta_dot) if kappa_dot or eta_dot else (change.real, change.imag)
            argp_dot = ecc_dot = 0.0
        inclination, node = math.radians(self._value("KIN")), math.radians(self._value("KOM"))
        if math.sin(inclination) and self._has("KOM"):
            # Proper motion turns the orbit as we see it: Kopeikin, Astrophys. J. 467, L93 (1996).
            cos, sin = math.cos(node), math.sin(node)
            asini_dot += float(binary.asini) / math.tan(inclination) * (north * cos - east * sin)
            argp_dot += (east * cos + north * sin) / math.sin(inclination)
        mass, sini = self._shapiro(inclination)
        rates = {"period_dot": period_dot, "asini_dot": asini_dot, "ecc_dot": ecc_dot, "argp_dot": argp_dot}
        rest = {"kappa_dot": kappa_dot, "eta_dot": eta_dot, "gamma": self._value("GAMMA")}
        return rates | rest | {"companion_mass": mass, "sini": sini}

    def _shapiro(self, inclination: float) -> tuple[float, float]:
        """The companion's mass in seconds, and the sine of the inclination."""
        if self._par.word("BINARY") == "DDH" and (ratio := self._value("STIG", "STIGMA", "VARSIGMA")) > 1e-9:
            return self._value("H3") / ratio**3, 2 * ratio / (1 + ratio**2)
        named = self._has("SINI") and self._par.word("SINI") == "KIN"
        sini = 0.0 if named else self._value("SINI")
        if self._has("SHAPMAX"):
            sini = -math.expm1(-max(self._value("SHAPMAX"), 0.0))
        return SUN_MASS * self._value("M2"), sini or math.sin(inclination)

    def _orbit_rates(self) -> tuple[float, ...]:
        highest = max((order for order in range(2, 40) if self._value(f"FB{order}")), default=0)
        return tuple(self._value(f"FB{order}") for order in range(2, highest + 1))

    def noise(self, source: Source) -> list[Modulation]:
        """The `WAVE` terms, which are given in seconds."""
        orders = [int(key[4:]) for key in self._par.matching(r"WAVE[1-9]\d*") if self._has(key)]
        if not orders or max(orders) > _MOST_HARMONICS or "WAVE_OM" not in self._par:
            return []
        pairs = [self._par.pair(f"WAVE{k}") if k in orders else (0.0, 0.0) for k in range(1, max(orders) + 1)]
        sines, cosines = (tuple(part.tolist()) for part in math.tau * float(source.f0) * np.array(pairs).T)
        epoch, frequency = self._own_epoch("WAVEEPOCH"), self._value("WAVE_OM") / (math.tau * DAY)
        return [TimingNoise(epoch - float(source.ref_time or 0), frequency, sines, cosines)] * any(
            sines + cosines
        )

    def window(self, source: Source) -> list[Modulation]:
        """The transient window of cwinpy's and LALSuite's keys."""
        par, key = self._par, "TRANSIENTWINDOWTYPE"
        if (kind := par.word(key, "NONE")) == "NONE":
            par.skip(*("TRANSIENTSTARTTIME", "TRANSIENTTAU") * (key in par))
            return []
        if kind not in ("RECT", "EXP"):
            raise par.refuse(key, "be RECT or EXP")
        if (length := DAY * float(par.number("TRANSIENTTAU"))) <= 0:
            raise par.refuse("TRANSIENTTAU", "be a positive number of days")
        start = self._epoch("TRANSIENTSTARTTIME") - float(source.ref_time or 0)
        return [
            Transient(start, length)
            if kind == "RECT"
            else Transient(start, _EXPONENTIAL_LENGTH * length, length)
        ]


def _east_and_north(colatitude: float, longitude: float) -> np.ndarray:
    quarter = math.pi / 2
    return np.array([direction(quarter, longitude + quarter), direction(colatitude - quarter, longitude)])


def phase_left_out(par: ParEntries, source: Source, key: str) -> float | None:
    """About the most radians that a key which is not modelled adds to the wave, if that can be estimated."""
    size, ecc = (
        (0.0, 0.0) if source.binary is None else (float(source.binary.asini), float(source.binary.ecc))
    )
    drift = 0.0 if source.timing is None else math.hypot(source.timing.pm_ra, source.timing.pm_dec)
    lapse = _LONGEST_LAPSE
    seconds = {
        "A0|B0|WX(SIN|COS)_\\d+": 1.0,
        "H[34]": 2.0,
        "STIG(MA)?|VARSIGMA|NHARMS?|K96|WXFREQ_\\d+|WXEPOCH|SIFUNC": 0.0,
        "DR": size * ecc,
        "DTH(ETA)?": size * ecc**2 / math.sqrt(1 - ecc**2),
        "D_AOP": size * _MAS,
        "X2DOT|OM2DOT": lapse**2 / 2 * (size if key == "OM2DOT" else 1.0),
        "PMRV": _MAS / YEAR * lapse * drift * lapse * AU,
    }
    try:
        if re.fullmatch(r"IFUNC\d+", key):
            return (
                math.tau
                * float(source.f0)
                * abs(par.pair(key)[1])
                / math.sqrt(len(par.matching(r"IFUNC\d+")))
            )
        scale = next((scale for pattern, scale in seconds.items() if re.fullmatch(pattern, key)), None)
        return scale and math.tau * float(source.f0) * scale * abs(float(par.number(key)))
    except ValueError:
        return None
