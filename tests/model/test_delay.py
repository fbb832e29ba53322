"""Earth's motion and a binary's, by the delays that they cause."""

import erfa
import jax
import numpy as np
import pytest

from jaxcgw.model.binary import Elements, orbit_delay
from jaxcgw.model.constants import AU, SPEED_OF_LIGHT, SUN_MASS
from jaxcgw.model.detector import DETECTORS
from jaxcgw.model.ephemeris import LAST_GPS
from jaxcgw.model.observation import Observation
from jaxcgw.model.signal import delay, phase
from jaxcgw.model.source import Source
from tests.detection import lalsuite

from .cases import DAY, J2000, SAMPLES, START, YEAR, random_binary, random_source, times


@pytest.fixture(scope="module")
def de405(lal_ephemeris):
    return pytest.importorskip("lalpulsar").InitBarycenter(*lal_ephemeris)


@pytest.fixture(scope="module")
def kernel():
    return lalsuite.de421()


def lalsuite_delay(ephemeris, name, source, gps, clock=None):
    """As its searches take it or, with a `clock` table of TDB, as its pulsar timing does."""
    import lal
    import lalpulsar

    given, earth, found = lalpulsar.BarycenterInput(), lalpulsar.EarthState(), lalpulsar.EmissionTime()
    given.site = lal.cached_detector_by_prefix[name]
    given.site.location = given.site.location / lal.C_SI
    given.alpha, given.delta, given.dInv = float(source.ra), float(source.dec), 0
    delays = []
    for time in gps:
        given.tgps = lal.LIGOTimeGPS(time)
        if clock is None:
            lalpulsar.BarycenterEarth(earth, given.tgps, ephemeris)
        else:
            lalpulsar.BarycenterEarthNew(earth, given.tgps, ephemeris, clock, lalpulsar.TIMECORRECTION_TDB)
        lalpulsar.Barycenter(found, given, earth)
        delays.append(found.deltaT)
    return np.array(delays)


# ERFA's series alone is furthest from DE405 in 2003, 2018, 2021 and 2035, by 31 to 41 microseconds.
@pytest.mark.parametrize(
    ("name", "year"), [("H1", 2000.1), ("L1", 2003), ("V1", 2018), ("K1", 2021), ("G1", 2026.5), ("T1", 2035)]
)
def test_the_delay_is_lalsuites_over_a_year(rng, de405, name, year):
    obs = Observation.from_gps(name, round(J2000 + (year - 2000) * YEAR), YEAR)
    for _ in range(12):
        source, t = random_source(rng), rng.uniform(0, YEAR, SAMPLES)
        # Our orbit is good to 3.5 microseconds. LALSuite's Einstein delay drifts 0.11 a year from 2000.
        assert abs(delay(source, obs, t) - lalsuite_delay(de405, name, source, obs.start + t)).max() < 8e-6


def test_a_users_kernel_agrees_with_lalsuites_table_of_it(rng, kernel):
    paths = pytest.importorskip("solar_system_ephemerides.paths")
    tables = (str(paths.body_ephemeris_path(body, "DE421")) for body in ("earth", "sun"))
    de421 = pytest.importorskip("lalpulsar").InitBarycenter(*tables)
    clock = pytest.importorskip("lalpulsar").InitTimeCorrections(str(paths.time_ephemeris_path("TDB")))
    obs = Observation.from_gps("L1", START, YEAR, ephemeris=kernel)
    for _ in range(5):
        source, t = random_source(rng), times(obs)
        theirs = lalsuite_delay(de421, "L1", source, START + t, clock)
        assert abs(delay(source, obs, t) - theirs).max() < 1e-7


def test_kernels_that_cannot_serve_are_refused(kernel, tmp_path):
    def observe(path, start=START, **options):
        return Observation.from_gps("H1", start, DAY, ephemeris=path, **options)

    with pytest.raises(ValueError, match=r"outside the ephemeris .* from 2075-01-2\d to 2075-0"):
        observe(kernel, 3e9)
    with pytest.raises(ValueError, match="leave one of them out"):
        observe(kernel, motion="circular")
    with pytest.raises(FileNotFoundError, match=r"none\.bsp"):
        observe(tmp_path / "none.bsp")
    with kernel.open("rb") as file:
        for content in (b"", b"not a kernel" * 200, file.read(20_000)):
            (tmp_path / "bad.bsp").write_bytes(content)
            with pytest.raises(ValueError, match="not a readable JPL"):
                observe(tmp_path / "bad.bsp")


@pytest.mark.filterwarnings("ignore::erfa.ErfaWarning")
@pytest.mark.parametrize("start", [0, 1_167_264_017 - DAY, LAST_GPS - 2 * DAY], ids=["first", "leap", "last"])
def test_the_delay_is_erfas_own_at_the_limits_and_across_a_leap_second(rng, start):
    obs, source, site = Observation.from_gps("V1", start, 2 * DAY), random_source(rng), DETECTORS["V1"]
    t, n = times(obs), erfa.s2c(source.ra, source.dec)
    tai = 2444244.5, (start + t + 19) / DAY
    tt = erfa.taitt(*tai)
    fixed = erfa.gd2gc(1, site.longitude, site.latitude, site.elevation) / SPEED_OF_LIGHT
    place = site.longitude, np.hypot(*fixed[:2]) * SPEED_OF_LIGHT / 1e3, fixed[2] * SPEED_OF_LIGHT / 1e3
    einstein = erfa.dtdb(*tt, (erfa.taiutc(*tai)[1] + 0.5 + erfa.taiutc(*tai)[0] % 1) % 1, *place)
    from_sun, centre = (place["p"] for place in erfa.epv00(*erfa.tttdb(*tt, einstein)))
    turned = erfa.trxp(erfa.c2t06a(*tt, *erfa.utcut1(*erfa.taiutc(*tai), 0), 0, 0), fixed)
    shapiro = 2 * SUN_MASS * np.log(np.linalg.norm(from_sun, axis=1) + from_sun @ n)
    difference = delay(source, obs, t) - ((centre * AU + turned) @ n + einstein + shapiro)
    # ERFA's orbit is within 45 microseconds, and its error changes slowly. A leap second is worth 1.1.
    assert abs(difference).max() < 45e-6
    assert np.ptp(difference) < 3e-6


def test_the_delay_does_not_depend_on_where_the_table_starts(rng):
    early, late = (Observation.from_gps("H1", START + shift, 10 * DAY) for shift in (0, 123_456.75))
    source, t = random_source(rng), times(late) / 2
    np.testing.assert_allclose(
        delay(source, early, t + 123_456.75), delay(source, late, t), rtol=0, atol=1e-9
    )


def test_the_circular_model_has_the_delay_of_the_thesis(rng):
    obs, source = Observation.circular(YEAR, alpha=1.2, beta0=0.7, gamma=0.0, start=-DAY), random_source(rng)
    t, theta, phi = times(obs), source.theta, source.phi
    orbit = 499.004_783_836 * np.sin(theta) * np.cos(2 * np.pi * t / (365.256_363_004 * DAY) - phi)
    hour_angle = 0.7 + 2 * np.pi * t / 86_164.098_903_691 - source.ra
    zenith = np.cos(1.2) * np.sin(source.dec) + np.sin(1.2) * np.cos(source.dec) * np.cos(hour_angle)
    np.testing.assert_allclose(delay(source, obs, t), orbit + 6371 / 299_792.458 * zenith, rtol=0, atol=1e-9)


def test_the_nearest_circular_motion_follows_the_real_one(rng):
    for _ in range(10):
        start, source = START + rng.uniform(0, YEAR), random_source(rng)
        pair = [Observation.from_gps("L1", start, DAY, motion=motion) for motion in ("ephemeris", "circular")]
        t = times(pair[0])
        difference = np.subtract(*(delay(source, obs, t) for obs in pair))
        # Eccentricity and the Sun's own motion are 2.7% of the orbit, and of a day's 8.6 seconds along it.
        assert abs(difference).max() < 0.027 * AU
        assert np.ptp(difference) < 0.027 * 8.6
        # Precession since 2000 turns the site by 0.005 radians.
        real, circular = (
            np.subtract(obs.locate(t).position[2], obs.earth.state(t).centre[2]) for obs in pair
        )
        assert abs(real - circular).max() < 0.005 * 0.0213


def test_a_binary_agrees_with_lalsuite(rng, de405):
    import lal
    import lalpulsar

    obs = Observation.from_gps("H1", START, DAY)
    gps = lalpulsar.CreateTimestampVector(SAMPLES)
    gps.deltaT, t = 0, times(obs).round()
    for index, elapsed in enumerate(t):
        gps.data[index] = lal.LIGOTimeGPS(START + elapsed)
    states = lalpulsar.GetDetectorStates(gps, lal.cached_detector_by_prefix["H1"], de405, 0)
    for ecc in (0, 1e-4, 0.3, 0.9):
        orbit = random_binary(rng, ecc)
        source = random_source(rng, ref_time=START, binary=orbit)
        sky, point = lal.SkyPosition(), lalpulsar.PulsarDopplerParams()
        sky.system, sky.longitude, sky.latitude = lal.COORDINATESYSTEM_EQUATORIAL, source.ra, source.dec
        point.asini, point.period, point.ecc, point.argp = orbit.asini, orbit.period, orbit.ecc, orbit.argp
        point.tp, point.fkdot = lal.LIGOTimeGPS(orbit.t_periapsis), np.eye(7)[0] * source.f0
        solar = lalpulsar.GetSSBtimes(states, sky, lal.LIGOTimeGPS(START), lalpulsar.SSBPREC_RELATIVISTIC)
        emitted = lalpulsar.AddBinaryTimes(solar, point)
        ours = phase(source, obs, t) / (2 * np.pi * source.f0) - t - delay(source, obs, t)
        # LALSuite solves Kepler's equation to a thousandth of a radian of the wave's phase.
        np.testing.assert_allclose(ours, emitted.DeltaT.data - solar.DeltaT.data, rtol=0, atol=1e-3 / 628)


@pytest.mark.parametrize("ecc", [0, 0.5, 0.99])
def test_a_wavefront_arrives_when_keplers_laws_say(rng, ecc):
    """Going from emission to arrival needs no equation solved."""
    orbit = random_binary(rng, ecc)
    anomaly = rng.uniform(-20, 20, SAMPLES)
    emitted = (anomaly - ecc * np.sin(anomaly)) * orbit.period / (2 * np.pi)
    true_anomaly = 2 * np.arctan(np.sqrt((1 + ecc) / (1 - ecc)) * np.tan(anomaly / 2))
    depth = orbit.asini * (1 - ecc * np.cos(anomaly)) * np.sin(orbit.argp + true_anomaly)
    np.testing.assert_allclose(
        jax.jit(orbit_delay)(Elements.of(orbit), emitted + depth), depth, rtol=0, atol=1e-12 * orbit.asini
    )


def test_the_delay_is_finite_through_the_middle_of_the_sun():
    obs = Observation.from_gps("H1", START, DAY)
    x, y, z = -np.array(obs.earth.state(0.0).from_sun)
    source = Source(100.0, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
    t = times(obs)
    place, n = obs.locate(t), np.array([x, y, z]) / np.linalg.norm([x, y, z])
    shapiro = np.asarray(delay(source, obs, t) - n @ np.array(place.position) - place.einstein)
    assert -135e-6 < shapiro[0] < -130e-6
    assert (np.diff(shapiro) > 0).all()
