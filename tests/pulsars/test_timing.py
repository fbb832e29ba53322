"""The timing model against LALSuite's phase over a year: each term alone, and published files."""

import math

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.model.description import from_json, to_json
from jaxcgw.model.timing import TimingNoise
from tests.detection.lalsuite import _tables, de421
from tests.io.test_par import par_text

O3, O4, DAY, YEAR = 1238166018, 1368975618, 86400, 365 * 86400
TIMES = np.sort(np.random.default_rng(0).integers(0, YEAR, 1000)).astype(float)

STAR = {"F0": 300.25, "F1": -1e-15, "PEPOCH": 55000}
WIDE = {"BINARY": "DD", "PB": 3.1, "A1": 4.2, "ECC": 0.4, "OM": 70, "T0": 55001.3}
BT = WIDE | {"BINARY": "BT"}
ELL1 = {"BINARY": "ELL1", "PB": 0.6, "A1": 1.1, "EPS1": 2e-5, "EPS2": -3e-5, "TASC": 55001.3}
SPIDER = {"BINARY": "BTX", "FB0": 5e-5, "A1": 0.3, "ECC": 0, "OM": 0, "T0": 55001.3}
TERMS = {
    "proper motion": ({}, {"PMRA": 40, "PMDEC": -70, "POSEPOCH": 54000}),
    "parallax": ({}, {"PX": 300}),
    "BT advance": (BT, {"OMDOT": 2.0}),
    "DD advance": (WIDE, {"OMDOT": 2.0}),
    "period": (WIDE, {"PBDOT": 1e-11}),
    "period, in TEMPO's unit": (ELL1, {"PBDOT": 3.0}),
    "size": (WIDE, {"XDOT": 2e-12}),
    "eccentricity": (WIDE, {"EDOT": 1e-12}),
    "Einstein": (WIDE, {"GAMMA": 2e-3}),
    "Shapiro": (WIDE, {"M2": 20, "SINI": 0.99}),
    "Shapiro, by SHAPMAX": (WIDE | {"BINARY": "DDS"}, {"M2": 20, "SHAPMAX": 4}),
    "ELL1 Shapiro": (ELL1, {"M2": 20, "SINI": 0.99}),
    "ELL1 drift": (ELL1, {"EPS1DOT": 2e-12, "EPS2DOT": -1e-12}),
    "orbital frequencies": (SPIDER, {"FB1": 2e-20, "FB2": -1e-28, "FB3": 1e-36}),
    "T2": (ELL1 | {"BINARY": "T2"}, {"XDOT": 2e-12, "PBDOT": 1e-12}),
    "waves": ({}, {"WAVEEPOCH": 56000, "WAVE_OM": 0.01, "WAVE1": "1e-3 2e-3", "WAVE2": "-5e-4 1e-4"}),
}


@pytest.fixture(scope="module")
def kept_power():
    """The share of LALSuite's signal for a par file that a source keeps, in a year from some start.

    Both programs are given JPL's DE421.
    """
    lal, lalpulsar = pytest.importorskip("lal"), pytest.importorskip("lalpulsar")
    paths, site = pytest.importorskip("solar_system_ephemerides.paths"), lalpulsar.GetSiteInfo("H1")
    units = {
        name: lalpulsar.InitTimeCorrections(str(paths.time_ephemeris_path(name))) for name in ("TDB", "TCB")
    }
    tables = _tables(tuple(str(paths.body_ephemeris_path(body, "DE421")) for body in ("earth", "sun")))
    years = {start: cgw.Observation.from_gps("H1", start, YEAR, ephemeris=de421()) for start in (O3, O4)}

    def kept(source, path, start=O3, scale="TDB"):
        times = lalpulsar.CreateTimestampVector(len(TIMES))
        for index, elapsed in enumerate(TIMES):
            times.data[index] = lal.LIGOTimeGPS(start + elapsed)
        clock = tables, units[scale], getattr(lalpulsar, f"TIMECORRECTION_{scale}")
        flags = (None, 1, None, 1, None, 0, None, 0)  # work out both delays
        par = lalpulsar.ReadTEMPOParFile(str(path))
        theirs = -lalpulsar.HeterodynedPulsarPhaseDifference(par, None, times, 2.0, *flags, site, *clock).data
        # With no second par file, that function gives the spin's phase alone the opposite sign.
        delay = lalpulsar.HeterodynedPulsarGetSSBDelay(par, times, site, *clock)
        theirs += lalpulsar.HeterodynedPulsarGetFITWAVESPhase(par, times, delay, source.f0).data
        ours = np.asarray(cgw.phase(source, years[start], TIMES))
        return abs(np.mean(np.exp(1j * (ours - math.tau * theirs)))) ** 2

    return kept


@pytest.mark.parametrize("name", TERMS)
def test_each_term_alone(kept_power, tmp_path, name):
    (plain, term), path = TERMS[name], tmp_path / "star.par"
    path.write_text(par_text(**STAR | plain | term))
    source = cgw.read_par(path)
    assert kept_power(source, path) > 0.998
    assert kept_power(source.replace(timing=None, modulations=()), path) < 0.97


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcgw.io.par.ParFileWarning")
def test_published_files(kept_power, outside_data, tmp_path):
    for path in sorted((outside_data / "par").rglob("*.par")):
        source, text, copy = cgw.read_par(path), path.read_text(), tmp_path / path.name
        if "LAMBDA" in text:  # LALSuite needs equatorial coordinates
            mas = math.degrees(3.6e6) * 365.25 * DAY
            text += (
                f"\nRAJ {clock_text(source.ra * 12 / math.pi)}\nDECJ {clock_text(math.degrees(source.dec))}"
            )
            text += f"\nPMRA {source.timing.pm_ra * mas}\nPMDEC {source.timing.pm_dec * mas}\n"
        copy.write_text(text)
        for start in (O3, O4):
            # The Crab's nine spin-downs are fitted to 2015. By O4 they give -1e5 Hz, where 70 ns lose 0.5%.
            least = 0.995 if (start, len(source.spindown)) == (O4, 9) else 0.9995
            assert kept_power(source, copy, start, "TCB" if "TCB" in text else "TDB") > least, path


def clock_text(value):
    minutes, seconds = divmod(3600 * value, 60)
    return f"{minutes // 60:.0f}:{minutes % 60:.0f}:{seconds:.10f}"


def test_ecliptic_proper_motion_moves_the_star_along_the_ecliptic(tmp_path):
    keys = STAR | {"RAJ": None, "DECJ": None, "ELONG": 301.5, "ELAT": -42.25, "PMELONG": 30, "PMELAT": -50}
    (path := tmp_path / "star.par").write_text(par_text(**keys))
    source, obs = cgw.read_par(path), cgw.Observation.from_gps("H1", O3, YEAR)
    along, across = np.radians(np.array([30, -50]) / 3.6e6) * (O3 - source.ref_time) / (365.25 * DAY)
    moved = cgw.Source(1.0, source.theta - across, source.phi + along / math.sin(source.theta))
    # The motion is 1e-3 s of delay, and its square 3e-9.
    assert cgw.delay(source, obs, 0.0) == pytest.approx(float(cgw.delay(moved, obs, 0.0)), abs=1e-8, rel=0)


@pytest.fixture(scope="module")
def pulsar(tmp_path_factory):
    terms = {"PMRA": 40, "PMDEC": -70, "PX": 8, "OMDOT": 2.0, "PBDOT": 1e-11, "XDOT": 2e-12, "GAMMA": 2e-3}
    path = tmp_path_factory.mktemp("par") / "star.par"
    path.write_text(
        par_text(**STAR | WIDE | terms | {"F0": 50.25, "M2": 2, "SINI": 0.9, "H0": 3e-24, "IOTA": 1})
    )
    return cgw.read_par(path)


def test_gradients_match_finite_differences(pulsar):
    obs, t = cgw.Observation.from_gps("H1", O3, YEAR), TIMES[::100]
    steps = {"pm_ra": 1e-14, "pm_dec": 1e-14, "parallax": 1e-5, "period_dot": 1e-11, "asini_dot": 1e-11}
    steps |= {"ecc_dot": 1e-12, "argp_dot": 1e-12, "kappa_dot": 1e-12, "eta_dot": 1e-12, "gamma": 1e-2}
    steps |= {"companion_mass": 1e-3, "sini": 1e-2}

    def phase(timing):
        return cgw.phase(pulsar.replace(timing=timing), obs, t)

    slopes = jax.jit(jax.jacfwd(phase))(pulsar.timing)
    for name, step in steps.items():
        up, down = (pulsar.timing.replace(**{name: getattr(pulsar.timing, name) + x}) for x in (step, -step))
        # The phase is 1e11 radians, so a difference of two is good to 3e-5.
        np.testing.assert_allclose(
            step * getattr(slopes, name), (phase(up) - phase(down)) / 2, 1e-3, 5e-5, err_msg=name
        )


@pytest.mark.slow
def test_timing_noise_and_orbital_rates_are_ranges(pulsar):
    noise = TimingNoise(0.0, 1e-7, sines=(0.1, 0.2), cosines=(0.3, 0.4))
    source = pulsar.replace(modulations=[noise], timing=pulsar.timing.replace(orbit_rates=(0.0, 1e-40)))
    space = cgw.Space(source, sines2=(1, 2), orbit_rates1=(1e-30, 2e-30))
    drawn = space.sources(np.array([[0.5, 0.25]]))[0]
    assert drawn.modulations[0].sines == pytest.approx((0.1, 1.5))
    assert drawn.timing.orbit_rates == pytest.approx((1.25e-30, 1e-40), rel=1e-12, abs=0)
    # Over whole periods, a sine's variance is a half.
    obs = cgw.Observation.from_gps("H1", O3, 1e7)
    assert cgw.metric(source, obs, ("sines2",))[0, 0] == pytest.approx(0.5, rel=1e-3)


def test_a_source_is_saved_with_its_timing_model_and_without(pulsar):
    assert jax.tree.all(jax.tree.map(np.equal, from_json(to_json(pulsar)), pulsar))
    assert "timing" not in to_json(pulsar.replace(timing=None))


@pytest.mark.slow
def test_the_statistics_a_tiling_and_a_posterior_honour_it(pulsar):
    obs = cgw.Observation.from_gps("H1", O3, 4 * DAY, noise_asd=1e-23)
    data = cgw.prepare(cgw.simulate(pulsar, obs, noise=False))
    whole = float(cgw.snr(pulsar, obs, 1e-46)) ** 2
    assert cgw.fstat(pulsar, data) == pytest.approx(whole, rel=0.02)
    assert cgw.fstat_scan(pulsar.replace(f0=np.full(2, pulsar.f0)), data)[0] == pytest.approx(whole, rel=0.02)
    assert cgw.fstat(pulsar.replace(timing=None), data) < 0.1 * whole
    with pytest.raises(ValueError, match="cannot honour a timing model"):
        cgw.fstat_scan(pulsar, data, dtype=np.float32)

    near = pulsar.at(O3).replace(binary=None)
    assert not cgw.tile(cgw.Space(near, f0=(near.f0, near.f0 + 1e-5)), obs, 0.3, method="lattice").proved
    space, truth = cgw.Space(near, pm_ra=(-1e-12, 1e-12)), near.timing.pm_ra
    samples = cgw.posterior(near, cgw.simulate(near, obs, noise=False), h0_max=2e-23, space=space).samples
    assert abs(samples["pm_ra"].mean() - truth) < samples["pm_ra"].std() < 2e-13


@pytest.mark.parametrize(
    ("kind", "length", "decay"), [("RECT", 1.5 * DAY, None), ("EXP", 4.5 * DAY, 1.5 * DAY)]
)
def test_a_transient_window_is_read(tmp_path, kind, length, decay):
    keys = {"TRANSIENTWINDOWTYPE": kind, "TRANSIENTSTARTTIME": 55002.5, "TRANSIENTTAU": 1.5}
    (path := tmp_path / "star.par").write_text(par_text(**STAR | keys))
    (window,) = cgw.read_par(path).modulations
    assert (window.start, window.duration, window.decay) == (pytest.approx(2.5 * DAY), length, decay)


class Wobble(cgw.Modulation):
    size: float

    def phase(self, tau):
        return self.size * jax.numpy.sin(tau / 1e4)


def test_a_source_at_another_time_is_the_same_signal(pulsar):
    since = O3 - pulsar.ref_time
    terms = (cgw.Glitch(since + 3e4, 1e-5), cgw.Transient(since + 1e4, 6e4, 5e4), Wobble(0.7))
    source = pulsar.replace(spindown=(-1e-9, 1e-19), phi0=1.0, modulations=terms, timing=None)
    obs, t = cgw.Observation.from_gps("H1", O3, DAY), np.linspace(0, DAY, 50)
    moved = source.at(O3 + 0.3).at(O3 + DAY)
    assert moved.f0 == pytest.approx(100.5 - 1e-9 * (since + DAY) + 5e-20 * (since + DAY) ** 2, rel=1e-15)
    assert type(moved.modulations[0]) is cgw.Glitch
    np.testing.assert_allclose(
        cgw.response(moved, obs, t), cgw.response(source, obs, t), 0, 1e-6 * source.h_plus
    )
    with pytest.raises(ValueError, match="give it a ref_time"):
        source.replace(ref_time=None).at(O3)
