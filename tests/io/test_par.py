import math
import warnings

import erfa
import jax
import mpmath
import numpy as np
import pytest

from jaxcgw.io.par import ParFileWarning, read_par
from jaxcgw.model.observation import Observation
from jaxcgw.model.signal import phase

PLAIN = {
    "PSRJ": "J1234-0030",
    "RAJ": "12:34:56.789 1 0.002",
    "DECJ": "-00:30:15.5",
    "F0": "31.25 1 2D-12",
    "F1": "-1.5D-12",
    "PEPOCH": "58000.25",
    "UNITS": "TDB",
}
BT = {"BINARY": "BT", "PB": "0.75", "A1": "2.5", "T0": "58001.5", "ECC": "0.3", "OM": "200"}
ELL1 = {"BINARY": "ELL1", "PB": "0.75", "A1": "9.5", "TASC": "58001.5", "EPS1": "-4e-4", "EPS2": "2e-4"}
ECLIPTIC = {"RAJ": None, "DECJ": None, "ELONG": "301.5", "ELAT": "-42.25"}


def par_text(**changes):
    return "".join(f"{key} {value}\n" for key, value in (PLAIN | changes).items() if value is not None)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text=None, units=None, **changes):
        text = par_text(**changes) if text is None else text
        (tmp_path / "star.par").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_par(tmp_path / "star.par", units=units)

    return write_and_read


def gps(mjd):
    """Counted from J2000, which is 12:00 TT on MJD 51544 and GPS 630763148.816."""
    with mpmath.workdps(40):
        return float((mpmath.mpf(mjd) - 51544.5) * 86400 + mpmath.mpf("630763148.816"))


def test_rotational_values_are_doubled(read):
    source = read(F3="2d-30", PHI0="1.25", PSI="-0.5", H0="2e-25", COSIOTA="-0.5")
    assert (source.f0, source.spindown, source.phi0, source.psi) == (62.5, (-3e-12, 0, 4e-30), 2.5, -0.5)
    assert (source.h_plus, source.h_cross) == pytest.approx((1.25e-25, -1e-25), rel=1e-15, abs=0)
    assert (source.ref_time, source.binary) == (gps("58000.25"), None)


def test_epochs_are_rounded_only_once(read, rng):
    for _ in range(20):
        mjd = f"{rng.integers(40000, 62000)}.{rng.integers(10**18):018d}"
        assert read(PEPOCH=mjd).ref_time == gps(mjd)


def test_positions_agree_with_erfa(read, rng):
    for _ in range(30):
        hour, degree, minute, sign = (
            rng.integers(24),
            rng.choice([0, 7, 89]),
            rng.integers(60),
            rng.choice([*"+-"]),
        )
        second = round(rng.uniform(0, 59.9), 7)
        source = read(RAJ=f"{hour:02}:{minute:02}:{second}", DECJ=f"{sign}{degree:02}:{minute}:{second}")
        expected = erfa.tf2a("+", hour, minute, second), erfa.af2a(str(sign), degree, minute, second)
        assert (source.ra, source.dec) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("-00:30", -0.5),
        ("-0:00:36", -0.01),
        ("+12", 12),
        ("-5.0 1 0.1", -5),
        ("-5 0", -5),
        ("10:7.5", 10.125),
        ("\u221200:30", -0.5),
    ],
)
def test_short_sexagesimal_forms(read, text, degrees):
    source = read(RAJ=None, DECJ=None, RA="6:30", DEC=text)
    assert np.degrees([source.ra, source.dec]) == pytest.approx([97.5, degrees], abs=1e-12)


@pytest.mark.parametrize(("name", "arcseconds"), [(None, 84381.406), ("IAU1976", 84381.448)])
def test_ecliptic_positions_use_the_files_obliquity(read, name, arcseconds):
    source = read(**ECLIPTIC, ECL=name)
    ra, dec = erfa.c2s(erfa.rx(-arcseconds * erfa.DAS2R, np.eye(3)) @ erfa.s2c(*np.radians([301.5, -42.25])))
    assert (source.ra, source.dec) == pytest.approx((ra % math.tau, dec), abs=1e-14)


@pytest.mark.parametrize(
    "marks",
    [
        {"UNITS": "TCB", "EPHVER": "2"},
        {"UNITS": None, "units": "TCB"},
        *({"UNITS": None, "EPHVER": version} for version in ("5", "5.0000 0", "TEMPO2", "tempo2")),
    ],
)
def test_tcb_is_converted(read, marks):
    source, scale = read(**BT, **marks), 1 / (1 - erfa.ELB)
    expected = (62.5 * scale, -3e-12 * scale**2, 64800 / scale, 2.5 / scale)
    found = (source.f0, *source.spindown, source.binary.period, source.binary.asini)
    assert found == pytest.approx(expected, rel=1e-15, abs=0)
    for time, day, fraction in ((source.ref_time, 58000, 0.25), (source.binary.t_periapsis, 58001, 0.5)):
        whole, part = erfa.tcbtdb(erfa.DJM0 + day, fraction)
        assert time == pytest.approx(gps(whole - erfa.DJM0) + part * 86400, abs=3e-7, rel=0)


def test_missing_units_are_not_guessed_silently(read):
    with pytest.warns(ParFileWarning, match="no UNITS, so TDB is assumed"):
        assert read(UNITS=None).f0 == 62.5
    assert read(UNITS=None, units="TDB").f0 == read(UNITS=None, EPHVER="2").f0 == 62.5


def test_files_of_the_first_tempo_are_in_tdb(read):
    for marks in ({"EPHVER": "TEMPO"}, {"EPHVER": "Tempo1"}, {"EPHVER": "4"}, {"TEMPO1": "", "EPHVER": "5"}):
        assert read(UNITS=None, **marks).f0 == 62.5
    assert read(EPHVER="TEMPO2").f0 == read(EPHVER="OTHER").f0 == 62.5
    with pytest.raises(ValueError, match=r'line 7: EPHVER must .*"UNITS TDB".*OTHER'):
        read(UNITS=None, EPHVER="OTHER")


def test_other_ways_to_give_the_same_values(read):
    def leaves(**changes):
        return pytest.approx(jax.tree.leaves(read(**changes)), rel=1e-14, abs=0)

    assert jax.tree.leaves(read(F0=None, F1=None, P0="0.032", P1="1.536e-15")) == leaves()
    assert jax.tree.leaves(read(**BT | {"PB": None, "FB0": 1 / 64800, "ECC": None, "E": 0.3})) == leaves(**BT)
    assert jax.tree.leaves(read(**ELL1 | {"BINARY": "T2"})) == leaves(**ELL1)
    assert jax.tree.leaves(read(H0=2, IOTA=math.pi / 3)) == leaves(HPLUS=1.25, HCROSS=1)
    assert read(F1=None, PEPOCH=None).ref_time is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(read, encoding):
    text = (
        "# d\u00e9j\u00e0 vu\nC F0 99\n\n"
        + par_text(F0="= 31.25  # spin").lower().replace(" ", "\t", 4)
        + "F0 31.25"
    )
    assert jax.tree.leaves(read(text.replace("\n", "\r\n").encode(encoding))) == jax.tree.leaves(read())


def test_one_warning_names_all_that_is_not_modelled_and_can_matter(read):
    extras = {"GLEP_1": 58100, "GLF0D_1": 1e-6, "SIFUNC": 2, "IFUNC1": "58000 0.01", "MTOT": 2, "PB_2": 9}
    slight = {"DR": 1e-6, "H3": 1e-7, "STIG": 0.5, "PMRV": 3, "PMRA": 3, "PMDEC": "0.0 1 0.3"}
    with pytest.warns(ParFileWarning) as caught:
        read(**BT, **extras, **slight, MYSTERY="yes", DM=12, JUMP="-fe L 0.1", TZRMJD=58000)
    assert len(caught) == 1
    assert str(caught[0].message).endswith(
        "star.par: not modelled: glitches (GLF0D_1), timing noise (SIFUNC, IFUNC1: about 4 rad), "
        "relativistic orbit terms (MTOT), further companions (PB_2), unknown or unused keys (MYSTERY)"
    )


@pytest.mark.parametrize(
    "changes", [{"IOTA": 1, "COSIOTA": 0.1}, {"H0": 1, "COSIOTA": 0.1, "HPLUS": 1, "HCROSS": 1}]
)
def test_amplitudes_that_disagree_are_reported(read, changes):
    with pytest.warns(ParFileWarning, match="disagree"):
        assert read(**changes).h_cross == 0.1


def test_a_missing_inclination_is_not_guessed_silently(read):
    with pytest.warns(ParFileWarning, match="cos iota is taken as 1, though LALSuite takes 0"):
        assert read(H0=2).h_cross == 2


def test_hplus_and_hcross_are_lalsuites_a_quarter_cycle_apart(read, tmp_path):
    lal, lalpulsar = pytest.importorskip("lal"), pytest.importorskip("lalpulsar")
    common = {"PSI": 0.3, "PHI0": 0.4}
    source, times = read(**common, HPLUS=1.25, HCROSS=-1), lalpulsar.CreateTimestampVector(1)
    times.data[0] = lal.LIGOTimeGPS(1238166018)
    site = lalpulsar.GetSiteInfo("H1")
    response = lalpulsar.DetResponseLookupTable(1238166018.0, site, source.ra, source.dec, 2880, 60.0)

    def model(beyond_relativity, **keys):
        (tmp_path / "lal.par").write_text(par_text(**common, **keys))
        par = lalpulsar.ReadTEMPOParFile(str(tmp_path / "lal.par"))
        series = lalpulsar.HeterodynedPulsarGetAmplitudeModel(
            par, 2.0, 0, 0, beyond_relativity, times, response
        )
        return series.data.data[0]

    assert (source.h_plus, source.h_cross) == (1.25, -1)  # which are those of h0 = 2 and cos iota = -0.5
    theirs = model(1, HPLUS=1.25, HCROSS=-1, PSITENSOR=-math.pi / 2, PHI0TENSOR=0.8)
    assert theirs == pytest.approx(model(0, H0=2, COSIOTA=-0.5), rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F0": None}, "there is no F0"),
        ({"DECJ": None}, "there is no DECJ"),
        ({"PEPOCH": None}, "there is no PEPOCH"),
        ({"F0": ""}, "line 4: F0 must have a value"),
        ({"F0": "31,25"}, "line 4: F0 must be a number"),
        ({"F0": "nan"}, "line 4: F0 must be a number"),
        ({"F0": "-3"}, "line 4: F0 must give a spin frequency above 0"),
        ({"F0": "3\nF0 4"}, "line 5: F0 is also on line 4"),
        ({"F1": "-1.5 e-12"}, "line 5: F1 must be a number"),
        ({"F1": "1e999"}, "line 5: F1 must be of a size"),
        ({"F1": None, "P1": "0.002"}, "P1 must be in seconds per second"),
        ({"RAJ": "12 34 56.7"}, "line 2: RAJ must be written with colons"),
        ({"DECJ": "22 0 52.06"}, "line 3: DECJ must be written with colons"),
        ({"DECJ": "-22 1"}, "line 3: DECJ must be written with colons"),
        ({"DECJ": "22:00 52.06"}, "line 3: DECJ must be written with colons"),
        ({"RAJ": "5 1 31.9 1 0.1"}, "line 2: RAJ must be written with colons"),
        (ECLIPTIC | {"ELAT": "42 0 15.5"}, "ELAT must be in degrees with a decimal point"),
        ({"PEPOCH": "58000 250 125"}, "line 6: PEPOCH must be a number"),
        ({"PSRJ": "J1234 F2 1e-20"}, "line 1: F2 must be on a line of its own"),
        ({"RAJ": "12h34m56s"}, "line 2: RAJ must be written with colons"),
        ({"RAJ": "188.7"}, "line 2: RAJ must be from 0 to 24 hours"),
        ({"DECJ": "10:61:00"}, "line 3: DECJ must have minutes and seconds of at most 60"),
        ({"DECJ": "-90:00:01"}, "line 3: DECJ must be from -90 to 90"),
        (ECLIPTIC | {"ELAT": "91"}, "ELAT must be from -90 to 90"),
        (ECLIPTIC | {"ECL": "MINE"}, "ECL must be one of"),
        ({"PEPOCH": "1238166018"}, "line 6: PEPOCH must be a modified Julian date"),
        ({"UNITS": "UTC"}, "line 7: UNITS must be TDB or TCB"),
        ({"units": "TCB"}, "line 7: UNITS must agree"),
        ({"COSIOTA": "1.5"}, "COSIOTA must be from -1 to 1"),
        ({"H0": "-1"}, "H0 must not be negative"),
        (BT | {"BINARY": None}, 'A1 must come with a line such as "BINARY BT"'),
        (BT | {"BINARY": "SPIRAL"}, "line 8: BINARY must be BT, DD"),
        (BT | {"PB": "0"}, "PB must be positive"),
        (BT | {"ECC": "1.2"}, "possible orbit .ecc must be"),
        (BT | {"OM": None}, "there is no OM"),
        (ELL1 | {"TASC": None}, "there is no TASC"),
    ],
)
def test_faults_are_named(read, changes, message):
    with pytest.raises(ValueError, match=f"star.par.*{message}"):
        read(**changes)


def test_damaged_files_are_read_or_refused_but_never_crash(read, rng):
    refusals = []
    for _ in range(300):
        text = bytearray(par_text(**(BT, ELL1, ECLIPTIC)[rng.integers(3)], H0="1e-25", IOTA=1).encode())
        for place in rng.integers(len(text), size=2):
            text[place] = rng.choice(list(b"0123456789eD-+.: \n#\xff"))
        with warnings.catch_warnings(action="ignore", category=ParFileWarning):
            try:
                assert np.isfinite(jax.tree.leaves(read(bytes(text)))).all()
            except ValueError as error:
                refusals.append(str(error))
    assert refusals
    assert all("star.par" in message for message in refusals)


@pytest.fixture(scope="module")
def lalsuite_delays(lal_ephemeris):
    """The times, and a function that gives LALSuite's whole delay at them for a parameter file."""
    lal, lalpulsar = pytest.importorskip("lal"), pytest.importorskip("lalpulsar")
    paths = pytest.importorskip("solar_system_ephemerides.paths")
    ephemeris = lalpulsar.InitBarycenter(*lal_ephemeris)
    start, t = 1238166018, np.arange(0.0, 86400, 3600)
    times = lalpulsar.CreateTimestampVector(len(t))
    for index, elapsed in enumerate(t):
        times.data[index] = lal.LIGOTimeGPS(start + elapsed)

    def delays(parameters, units):
        table = lalpulsar.InitTimeCorrections(str(paths.time_ephemeris_path(units)))
        kind = getattr(lalpulsar, f"TIMECORRECTION_{units}")
        site = lalpulsar.GetSiteInfo("H1")
        solar = lalpulsar.HeterodynedPulsarGetSSBDelay(parameters, times, site, ephemeris, table, kind)
        return solar.data + lalpulsar.HeterodynedPulsarGetBSBDelay(parameters, times, solar, ephemeris).data

    return Observation.from_gps("H1", start, 86400), t, delays


@pytest.mark.parametrize(
    "changes",
    [BT | {"A1": "0.5"}, BT | {"BINARY": "DD"}, ELL1, ELL1 | {"UNITS": "TCB"}],
    ids=["BT", "DD", "ELL1", "TCB"],
)
def test_the_phase_is_lalsuites(read, tmp_path, lalsuite_delays, changes):
    lalpulsar = pytest.importorskip("lalpulsar")
    obs, t, delays = lalsuite_delays
    source = read(**changes)
    theirs = lalpulsar.ReadTEMPOParFile(str(tmp_path / "star.par"))
    f0, f1 = 2 * lalpulsar.PulsarGetREAL8VectorParam(theirs, "F").data
    tau = obs.start - lalpulsar.PulsarGetREAL8Param(theirs, "PEPOCH") + t
    tau += delays(theirs, changes.get("UNITS", "TDB"))
    cycles = np.asarray(phase(source, obs, t)) / math.tau - (f0 * tau + f1 * tau**2 / 2)
    # The two models differ by a few microseconds. ELL1's constant is 5700, and TCB's drift 2e7.
    assert abs(cycles - np.round(cycles)).max() / f0 < 8e-6


@pytest.mark.filterwarnings("ignore::jaxcgw.io.par.ParFileWarning")
def test_published_files_agree_with_lalsuites_reader(outside_data):
    lalpulsar = pytest.importorskip("lalpulsar")
    files = sorted(outside_data.glob("*/*.par"))
    assert len(files) == 7
    for path in files:
        source, theirs = read_par(path), lalpulsar.ReadTEMPOParFile(str(path))
        found = {"RA": source.ra, "RAJ": source.ra, "DEC": source.dec, "DECJ": source.dec, "PSI": source.psi}
        found |= {"LAMBDA": source.phi, "BETA": math.pi / 2 - source.theta, "PHI0": source.phi0 / 2}
        if orbit := source.binary:
            found |= {"PB": orbit.period, "A1": orbit.asini, "T0": orbit.t_periapsis}
            found |= {"ECC": orbit.ecc, "OM": orbit.argp}
        in_tcb = "TCB" in path.read_text()
        if not in_tcb:  # LALSuite keeps the file's time scale
            found["PEPOCH"] = source.ref_time
        for key in filter(lambda key, theirs=theirs: lalpulsar.PulsarCheckParam(theirs, key), found):
            assert found[key] == pytest.approx(lalpulsar.PulsarGetREAL8Param(theirs, key), rel=1e-14), key
        spin = lalpulsar.PulsarGetREAL8VectorParam(theirs, "F").data
        spin = spin / (1 - in_tcb * erfa.ELB) ** np.arange(1, len(spin) + 1)
        np.testing.assert_allclose((source.f0, *source.spindown), 2 * spin, rtol=1e-14)


def test_a_hardware_injection(outside_data):
    source = read_par(outside_data / "par" / "O4-PULSAR03.par")
    assert source.ref_time == pytest.approx(751680013, abs=1e-6, rel=0)
    assert (source.h_plus, source.h_cross) == pytest.approx(
        (6.53209184e-26, -1.04701661e-26), rel=1e-8, abs=0
    )


@pytest.mark.parametrize("units", ["TDB", "TCB"])
def test_glitches_add_lalsuites_phase(read, tmp_path, lalsuite_delays, units):
    lal, lalpulsar = pytest.importorskip("lal"), pytest.importorskip("lalpulsar")
    obs, t, delays = lalsuite_delays
    first = {"GLEP_1": 58500.5, "GLF0_1": 2e-7, "GLF2_1": 1e-21, "GLF0D_1": 3e-7, "GLTD_1": 40}
    second = {"GLEP_2": 58575.1, "GLPH_2": 0.2, "GLF0_2": 1e-5, "GLF1_2": -1e-11}  # within the data
    source = read(UNITS=units, **first, **second)
    theirs = lalpulsar.ReadTEMPOParFile(str(tmp_path / "star.par"))
    times, (solar, binary) = (
        lalpulsar.CreateTimestampVector(len(t)),
        (lal.CreateREAL8Vector(len(t)) for _ in "sb"),
    )
    for index, elapsed in enumerate(t):
        times.data[index] = lal.LIGOTimeGPS(obs.start + elapsed)
    solar.data, binary.data = delays(theirs, units), 0 * t
    rotations = lalpulsar.HeterodynedPulsarGetGlitchPhase(theirs, times, solar, binary).data
    added = phase(source, obs, t) - phase(source.replace(modulations=()), obs, t)
    # The whole phase is 1e10 radians, so the difference of two has five digits after the point.
    np.testing.assert_allclose(added, 4 * np.pi * rotations, rtol=0, atol=2e-5)
    assert np.diff(rotations).max() > 0.2
