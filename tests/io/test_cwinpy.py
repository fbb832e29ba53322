"""What is said of the pulsar parameters in cwinpy's files: all that the heterodyne left, and nothing else."""

import re
import warnings

import erfa
import h5py
import numpy as np
import pytest

import jaxcgw as cgw
from tests.detection.lalsuite import _tables
from tests.io.test_par import BT, ELL1, par_text

FLAGS = dict.fromkeys(("include_ssb", "include_bsb", "include_glitch", "include_fitwaves"), True)
WAVES = {"WAVEEPOCH": 58000, "WAVE_OM": 0.01, "WAVE1": "0.1 0.2"}
GLITCH = {"GLEP_1": 58100, "GLF0_1": 1e-6}
TRANSIENT = {"TRANSIENTWINDOWTYPE": "RECT", "TRANSIENTSTARTTIME": 58574.7, "TRANSIENTTAU": 1.5}
IFUNC = {"SIFUNC": 2, "IFUNC1": "58000 0.1"}
TEMPO2 = dict.fromkeys(FLAGS, False) | {"usetempo2": True}


@pytest.fixture
def read(tmp_path):
    """A file's source, and its warnings."""

    def write_and_read(keys, flags=FLAGS, source=None):
        flags = dict(flags)
        with h5py.File(path := tmp_path / "H1.hdf5", "w") as file:
            file["HeterodynedData"] = np.arange(3) * 1j
            file["HeterodynedDataTimeSegments"] = [[1238166018.0, 1238166138.0]]
            arguments = {"usetempo2": flags.pop("usetempo2", False), "stride": 3600}
            file["HeterodynedDataHeterodyneArguments"] = [str(arguments).encode()]
            file["HeterodynedData"].attrs.update(detector="H1", dt=60.0, par=par_text(**keys), **flags)
        with warnings.catch_warnings(record=True, action="always") as said:
            (series,) = cgw.read_heterodyned(path, source)
        return series.source, said

    return write_and_read


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ({"PMRA": 3, "PX": 1, "EPHEM": "DE200", "DM": 30, **BT, "OMDOT": 4, **GLITCH, **WAVES}, FLAGS),
        ({"PMRA": 3, **BT, **GLITCH, **WAVES}, {}),
        ({"PMRA": 3}, {"include_ssb": True, "include_bsb": False}),
        ({"PMELONG": 3, **ELL1, "BINARY": "ELL1H", "H3": 1e-7, **GLITCH, **WAVES, **IFUNC}, TEMPO2),
    ],
)
def test_what_was_removed_is_not_mentioned(read, keys, flags):
    assert read(keys, flags)[1] == []


@pytest.mark.parametrize(
    ("keys", "flags", "message"),
    [
        (WAVES, FLAGS | {"include_fitwaves": False}, r"WAVE1\), since include_fitwaves is False"),
        (WAVES, FLAGS | {"include_fitwaves": 0}, "include_fitwaves is False"),
        (WAVES, {"include_ssb": True}, "include_fitwaves is False"),
        (IFUNC | WAVES, FLAGS, r"timing noise \(SIFUNC, IFUNC1\)$"),
        ({"WXSIN_0001": 0.1}, TEMPO2, "timing noise"),
        (GLITCH | {"GLF0D2_1": 1e-7}, FLAGS, r"glitches \(GLF0D2_1\)$"),
        ({"C22": 1e-25, "WOBBLE": 1}, FLAGS, r"wave \(C22\); unknown or unused keys \(WOBBLE\)$"),
        ({"H0": 1e-25}, FLAGS, "H0 but no inclination"),
        ({"H0": 1e-25, "IOTA": 1, "COSIOTA": 0}, FLAGS, "IOTA disagrees"),
        ({"UNITS": None, "EPHVER": 2}, FLAGS, "took it to be in TCB"),
    ],
)
def test_what_was_left_is_named(read, keys, flags, message):
    (warning,) = read(keys, flags)[1]
    assert (warning.category, warning.filename) == (cgw.ParFileWarning, __file__)
    assert re.search(f"H1.hdf5: .*{message}", str(warning.message))


@pytest.mark.parametrize(
    ("keys", "flag", "also"),
    [
        ({"PMRA": 3}, "include_ssb", "PMRA"),
        (BT | {"OMDOT": 4}, "include_bsb", "OMDOT"),
        (GLITCH, "include_glitch", ""),
    ],
)
def test_a_step_left_out_is_warned_of_even_where_par_files_are_not(read, keys, flag, also):
    (warning,) = read(keys, FLAGS | {flag: False})[1]
    assert warning.category is UserWarning
    assert re.search(f"has {flag} False.*{also}", str(warning.message))


def test_the_source_has_the_terms_that_were_removed_and_its_window(read):
    source, said = read({"PMRA": 3, **WAVES, **TRANSIENT})
    assert source.timing.pm_ra > 0
    assert ([type(term).__name__ for term in source.modulations], said) == (["TimingNoise", "Transient"], [])
    source, _ = read({"PMRA": 3, **WAVES}, dict.fromkeys(FLAGS, False))
    assert (source.timing, source.modulations) == (None, ())


def test_a_source_given_settles_the_amplitudes(read):
    own, _ = read({"H0": 1e-25})
    assert read({"H0": 1e-25}, source=own.replace(h_cross=0.0))[1] == []


def test_the_time_scale_is_the_heterodynes(read):
    in_tcb = pytest.approx(62.5 / (1 - erfa.ELB), rel=1e-15)
    for flags, version, f0 in (
        (FLAGS, None, in_tcb),
        (FLAGS, 2, in_tcb),
        (TEMPO2, None, in_tcb),
        (TEMPO2, 2, 62.5),
    ):
        assert read({"UNITS": None, "EPHVER": version}, flags)[0].f0 == f0


def companion(number, size):
    keys = {"A1": size, "PB": 5 * size, "ECC": 0.1 * size, "T0": 58000 + size}
    return {f"{key}_{number}": value for key, value in keys.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "orbit"),
    [
        *((model, BT) for model in ("BT", "BT1P", "BT2P", "BTX", "DD", "DDS", "MSS", "T2")),
        ("ELL1", ELL1),
        ("T2", ELL1),
    ],
)
def test_a_key_is_named_unless_it_changes_lalsuites_delay(read, tmp_path, lal_ephemeris, model, orbit):
    import lal
    import lalpulsar

    tables, times = _tables(lal_ephemeris), lalpulsar.CreateTimestampVector(3)
    for index in range(3):
        times.data[index] = lal.LIGOTimeGPS(1238166018 + 777_777 * index)

    def delay(keys):
        (tmp_path / "lal.par").write_text(par_text(**keys))
        par, site = lalpulsar.ReadTEMPOParFile(str(tmp_path / "lal.par")), lal.cached_detector_by_prefix["H1"]
        ssb = lalpulsar.HeterodynedPulsarGetSSBDelay(
            par, times, site, tables, None, lalpulsar.TIMECORRECTION_ORIGINAL
        )
        return [*ssb.data, *lalpulsar.HeterodynedPulsarGetBSBDelay(par, times, ssb, tables).data]

    extras = {
        "SINI": 0.4,
        "KIN": 40,
        "KOM": 20,
        "MTOT": 2,
        "M2": 0.5,
        "SHAPMAX": 1,
        "OMDOT": 1,
        "XOMDOT": 1,
        "D_AOP": 1,
    }
    extras |= dict.fromkeys(("PMRA", "PMDEC", "PMELONG", "PMRV", "PX"), 3) | {"FB1": 1e-18}
    extras |= dict.fromkeys(("GAMMA", "H3", "STIG", "DR", "DTH", "DTHETA", "A0", "B0"), 1e-3)
    extras |= dict.fromkeys(
        ("PBDOT", "XPBDOT", "XDOT", "A1DOT", "EDOT", "ECCDOT", "EPS1DOT", "EPS2DOT"), 1e-12
    )
    extras |= companion(2, 1) | companion(3, 2)
    keys = orbit | {"BINARY": model} | extras
    # These four take the place of other keys for the same effects, so the others are tried without them too.
    fewer = {key: value for key, value in keys.items() if key not in ("FB1", "EPS1DOT", "EPS2DOT", "SHAPMAX")}
    ignored = {
        key
        for key, value in extras.items()
        if all(delay(base | {key: 1.1 * value}) == delay(base | {key: value}) for base in (keys, fewer))
    }
    (warning,) = read(keys)[1]
    assert set(re.findall(r"\w+", str(warning.message))) & set(extras) == ignored
