"""Heterodyned series in the HDF5 files that cwinpy saves."""

import re
import warnings

import numpy as np

from jaxcgw.data.series import Heterodyned
from jaxcgw.io.hdf5 import dataset, number_attribute, open_hdf5, text
from jaxcgw.io.par import ParFileWarning, implied_units, pulsar_source
from jaxcgw.io.par_entries import EFFECTS, ParEntries
from jaxcgw.model.modulation import Glitch
from jaxcgw.model.source import Source
from jaxcgw.support.files import PathLike

_LAYOUT = "cwinpy's heterodyned data"
_ARGUMENTS = "HeterodynedDataHeterodyneArguments"
_FLAGS = ("include_ssb", "include_bsb", "include_glitch", "include_fitwaves")

# The keys of the timing model and timing noise that a heterodyne uses. LALSuite's vary with the orbit.
_DELAY, _FITWAVES = "PMRA|PMDEC|PX|CGW", r"WAVE(\d+|_OM|EPOCH)"
_ORBIT = {
    ".*": "OMDOT|X?PBDOT|XDOT|EDOT",
    "BT.*|DDS?|MSS|T2": "GAMMA",
    "BT[12]P": "(PB|A1|E|ECC|OM|T0)_2",
    "BT2P": "(PB|A1|E|ECC|OM|T0)_3",
    "BTX|ELL1": r"FB\d+",
    "DDS?|MSS|T2|ELL1": "M2|KIN|KOM|D_AOP",
    "DD|MSS|T2|ELL1": "SINI",
    "DDS|MSS|T2|ELL1": "A0|B0",
    "DDS|MSS|T2": "DR|DTHETA",
    "DDS": "SHAPMAX",
    "ELL1": "EPS[12]DOT",
}
_TEMPO2_EFFECTS = (
    "proper motion",
    "parallax",
    "glitches",
    "relativistic orbit terms",
    "changes of the orbit",
    "further companions",
)
_TEMPO2 = "|".join([*(EFFECTS[effect] for effect in _TEMPO2_EFFECTS), _FITWAVES, r"D_AOP|SIFUNC|IFUNC\d+"])


def read_cwinpy(path: PathLike, source: Source | None) -> Heterodyned:
    """A file's series, with the source that it names. `source` serves if it names none."""
    with open_hdf5(path) as file:
        data = dataset(file, "HeterodynedData", _LAYOUT, 1, "c")
        spans = np.asarray(dataset(file, "HeterodynedDataTimeSegments", _LAYOUT, 2), float)
        step, samples = number_attribute(data, "dt", "dx"), data[()]
        notes = {str(key): text(value) for key, value in data.attrs.items() if text(value) != "None"}
        factor = number_attribute(data, "freqfactor") if "freqfactor" in notes else 2
        arguments = text(dataset(file, _ARGUMENTS, _LAYOUT)[()]) if _ARGUMENTS in file else ""
    if factor != 2:
        raise ValueError(
            f"{path}: freqfactor is {factor:g}, and only the wave at twice the spin frequency is modelled"
        )
    if "detector" not in notes:
        raise ValueError(f"{path}: HeterodynedData names no detector")
    counts = (
        np.round(np.diff(spans, axis=1)[:, 0] / step) + 1 if spans.shape[1] == 2 and step > 0 else np.zeros(1)
    )
    if not (counts > 0).all() or counts.sum() != len(samples):
        raise ValueError(
            f"{path}: there are {len(samples)} samples, but the time segments hold "
            f"{counts.sum():g} at dt = {step:g} s"
        )
    times = np.concatenate(
        [first + step * np.arange(n) for first, n in zip(spans[:, 0], counts, strict=True)]
    )

    if "par" in notes:
        source = _source(path, notes, "'usetempo2': True" in arguments, source is not None)
    elif source is None:
        raise ValueError(f"{path}: the file holds no par, so give the source that it was heterodyned with")
    try:
        return Heterodyned(notes["detector"], times, samples, source)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _source(path: PathLike, notes: dict[str, str], tempo2: bool, replaced: bool) -> Source:
    """The source of the file's par, with one warning of all that the heterodyne left in the data.

    `tempo2` says that TEMPO2 gave the phase, and `replaced` that the caller has amplitudes of its own.
    """
    par, guesses, doubts = ParEntries(f"{path}, in its par", notes["par"]), [], []
    # Both programs assume TCB, but only TEMPO2 looks at which program wrote the par.
    implied = None if "UNITS" in par else implied_units(par) or "TCB"
    off = [] if tempo2 else _flags_off(notes)
    removed = _TEMPO2 if tempo2 else _removed_by_lalsuite(par, off)
    source = pulsar_source(par, implied and (implied if tempo2 else "TCB"), guesses, removed)
    par.skip_matching(removed)

    glitched = any(isinstance(term, Glitch) for term in source.modulations)
    needed = {"include_ssb": True, "include_bsb": source.binary, "include_glitch": glitched}
    if left := [flag for flag in off if needed.get(flag)]:
        doubts.append(
            f"the whole phase of its source is taken to be out of the data, though the file has "
            f"{' and '.join(left)} False; that is right for simulated data, "
            "and wrong after a coarse heterodyne"
        )
    if unmodelled := par.unmodelled():
        cause = ", since include_fitwaves is False" * ("include_fitwaves" in off and "WAVE1" in par)
        effects = (effect + cause * effect.startswith("timing noise") for effect in unmodelled)
        doubts.append(f"neither removed by the heterodyne nor modelled: {'; '.join(effects)}")
    if implied == "TDB" and not tempo2:
        doubts.append(
            "its par is TEMPO's and so in TDB, but has no UNITS, so the heterodyne took it to be in TCB "
            '(heterodyne again with the line "UNITS TDB")'
        )
    if guesses and not replaced:
        doubts.append(f"in its par, {'; '.join(guesses)}; for other amplitudes, give a source")
    if doubts:
        warnings.warn(f"{path}: {'; '.join(doubts)}", UserWarning if left else ParFileWarning, stacklevel=5)
    return source


def _flags_off(notes: dict[str, str]) -> list[str]:
    """The flags of the steps that the heterodyne left out. cwinpy takes a missing flag to be False."""
    if notes.keys().isdisjoint(_FLAGS):  # a series that was simulated, or converted from text
        return []
    return [flag for flag in _FLAGS if notes.get(flag, "False") in ("False", "0", "0.0")]


def _removed_by_lalsuite(par: ParEntries, off: list[str]) -> str:
    """A pattern for the keys whose effects LALSuite's heterodyne removes, with these flags off."""
    model = par.word("BINARY", "")
    if model == "T2" and ("EPS1" in par or "EPS2" in par):
        model = "ELL1"
    orbit = "|".join(keys for models, keys in _ORBIT.items() if model and re.fullmatch(models, model))
    steps = {"include_ssb": _DELAY, "include_bsb": orbit, "include_fitwaves": _FITWAVES}
    return "|".join(keys for flag, keys in steps.items() if flag not in off)
