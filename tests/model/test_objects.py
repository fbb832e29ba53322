"""Sources and observations: what they store, and what they refuse."""

import dataclasses

import erfa
import jax
import numpy as np
import pytest

from jaxcgw.model.binary import Binary
from jaxcgw.model.constants import SPEED_OF_LIGHT
from jaxcgw.model.detector import DETECTORS, Detector, site_vector
from jaxcgw.model.ephemeris import LAST_GPS
from jaxcgw.model.modulation import Transient
from jaxcgw.model.observation import Observation, detectors, noise_weights
from jaxcgw.model.source import Source, check_bound

from .cases import DAY, START, YEAR, sky_point

SOURCE = Source(100.0, 1.0, 2.0)


def circular(duration=DAY, **changes):
    return Observation.circular(duration, **{"alpha": 1.0, "beta0": 2.0, "gamma": 3.0} | changes)


def test_coordinates_agree_with_erfa_and_come_back(rng):
    ra, dec = np.transpose([sky_point(rng) for _ in range(200)] + [(0, 0), (1e-17, 0.3), (np.pi, -1.5)])
    sources = Source.from_equatorial(100, ra, dec)
    longitude, latitude = erfa.eqec06(erfa.DJ00, 0, ra, dec)
    # ERFA also turns by the frame bias, 0.023 arcseconds, which pulsar timing's ecliptic leaves out.
    assert erfa.seps(longitude, latitude, sources.phi, np.pi / 2 - sources.theta).max() < 0.024 * erfa.DAS2R
    assert erfa.seps(ra, dec, sources.ra, sources.dec).max() < 1e-15
    assert all(((angle >= 0) & (angle < 2 * np.pi)).all() for angle in (sources.ra, sources.phi))


def test_a_source_is_an_immutable_pytree_that_broadcasts():
    source = Source.from_equatorial(100, 1, 0.5, h0=2, cosi=-0.5, spindown=[-1e-9], binary=Binary(1, 1e4, 0))
    assert (source.h_plus, source.h_cross, source.spindown) == (1.25, -1, (-1e-9,))
    batch = source.replace(theta=np.ones((3, 1)), phi=np.ones(2))
    assert {leaf.shape for leaf in jax.tree.leaves(batch)} == {(3, 2)}
    assert jax.tree.map(lambda leaf: -leaf, source).f0 == -100  # as a gradient may be
    with pytest.raises(dataclasses.FrozenInstanceError):
        source.f0 = 50


@pytest.mark.parametrize("name", DETECTORS)
def test_sites_are_where_lalsuite_has_them(name):
    theirs = pytest.importorskip("lal").cached_detector_by_prefix[name].location
    assert np.linalg.norm(site_vector(DETECTORS[name]) * SPEED_OF_LIGHT - theirs) < 1  # metre
    assert Observation.from_gps(name.lower(), START, DAY).detector == name


def test_a_site_of_the_users_has_no_name():
    assert Observation.from_gps(Detector(0.3, 1.3, 0.0, 1.0), START, DAY).detector is None
    # These arms are not Virgo's, so data simulated with them must not be labelled V1.
    assert Observation.from_gps(DETECTORS["V1"].replace(y_azimuth=1.4), START, DAY).detector is None


def test_segments_are_sorted_merged_and_cut_to_the_observation(rng):
    seconds = np.arange(100) + 0.5
    for _ in range(100):
        begins = rng.integers(-20, 120, 8)
        rows = np.append(np.column_stack([begins, begins + rng.integers(0, 25, 8)]), [[40, 41]], axis=0)
        obs = Observation.from_gps("H1", START, 100, segments=START + rows)
        asked, kept = (
            ((seconds > r[:, :1]) & (seconds < r[:, 1:])).any(axis=0) for r in (rows, obs.intervals)
        )
        np.testing.assert_array_equal(kept, asked)
        assert obs.live_time == asked.sum()
        assert (np.diff(obs.intervals.ravel()) > 0).all()


def test_a_circular_observation_counts_from_the_models_zero():
    obs = circular(100, start=50, segments=[(0, 60), (140, 200)])
    assert (obs.span, obs.intervals.tolist(), obs.live_time) == ((50, 150), [[50, 60], [140, 150]], 20)


def test_a_network_is_weighed_by_its_noise_and_its_data():
    network = (circular(100, noise_asd=1e-23), circular(300, noise_asd=2e-23, segments=[(0, 200)]))
    np.testing.assert_allclose(noise_weights(network), [1 / 150, 1 / 600])


def test_a_traced_frequency_past_its_bound_is_nan():
    bounded = jax.vmap(lambda f0: check_bound(SOURCE.replace(f0=f0), 150.0).f0)(np.array([150.0, 151.0]))
    np.testing.assert_array_equal(bounded, [150, np.nan])


REFUSALS = [
    (lambda: Source(0, 1, 2), "f0 must be above 0 and at most 10000 Hz, got 0"),
    (lambda: Source(10_001, 1, 2), "f0 must be above 0"),
    (lambda: Source(np.nan, 1, 2), "f0 must be above 0"),
    (lambda: Source("100", 1, 2), "f0 must be a real number"),
    (lambda: Source(100, [1, np.inf], 2), "theta must be finite, got inf"),
    (lambda: Source(100, 1, 2j), "phi must be a real number"),
    (lambda: Source(100, 1, 2, h_plus=None), "h_plus must be a real number"),
    (lambda: Source(100, [1, 2], [1, 2, 3]), "must broadcast"),
    (lambda: SOURCE.replace(spindown=-1e-9), "spindown must be a sequence"),
    (lambda: SOURCE.replace(spindown=(np.nan,)), "spindown must be finite"),
    (lambda: SOURCE.replace(ref_time=np.inf), "ref_time must be finite"),
    (lambda: SOURCE.replace(binary=(1, 2, 3)), "binary must be a Binary"),
    (lambda: Source.from_equatorial(100, 1, 30), "dec must be between -pi/2 and pi/2"),
    (lambda: Source.from_equatorial(100, np.nan, 0), "ra must be finite"),
    (lambda: Source.from_equatorial(100, 1, 0, h0=-1), "h0 must be zero or more"),
    (lambda: Source.from_equatorial(100, 1, 0, cosi=1.1), "cosi must be between"),
    (lambda: check_bound(SOURCE, 99.0), "f0 must be at most f_max = 99"),
    (lambda: jax.jit(lambda f_max: check_bound(SOURCE, f_max))(200.0), "f_max .* cannot be traced"),
    (lambda: Binary(-1, 1e4, 0), "asini must be zero or more"),
    (lambda: Binary(1, 0, 0), "period must be positive"),
    (lambda: Binary(1, 1e4, np.nan), "t_periapsis must be finite"),
    (lambda: Binary(1, 1e4, 0, ecc=1), "ecc must be at least 0 and below 1"),
    (lambda: Binary(2, 0.8, 0), "speed at periapsis.* must be below c"),
    (lambda: Detector(46.5, 0, 0, 1), "latitude must be between"),
    (lambda: Detector(0, 0, 0, 1, elevation=6.4e6), "elevation must be within 100 km"),
    (lambda: Detector(0, 0, np.nan, 1), "x_azimuth must be finite"),
    (lambda: Observation.from_gps(Detector([0, 1], 0, 0, 1), START, DAY), "single numbers"),
    (lambda: Observation.from_gps("LHO", START, DAY), "'LHO'; the known ones are H1, L1, V1, K1, G1, T1"),
    (lambda: Observation.from_gps(["H1", "L1"], START, DAY), "unknown detector"),
    (lambda: Observation.from_gps("H1", -1, DAY), "1980 to 2099"),
    (lambda: Observation.from_gps("H1", LAST_GPS - 1, DAY), "1980 to 2099"),
    (lambda: Observation.from_gps("H1", "2019-04-01", DAY), "start must be a real number"),
    (lambda: Observation.from_gps("H1", [START, START], DAY), "single numbers"),
    (lambda: Observation.from_gps("H1", START, 0), "duration must be above 0"),
    (lambda: Observation.from_gps("H1", START, 10.01 * YEAR), "at most 10 years"),
    (lambda: Observation.from_gps("H1", START, DAY, motion="real"), "motion must be one of"),
    (lambda: Observation.from_gps("H1", START, DAY, noise_asd=0), "noise_asd must be positive"),
    (lambda: Observation.from_gps("H1", START, DAY, segments=[(0, 100)]), "no segment lies within"),
    (lambda: Observation.from_gps("H1", START, DAY).replace(duration=YEAR), "within the ephemeris"),
    (lambda: jax.jit(lambda start: Observation.from_gps("H1", start, DAY))(1e9), "outside jit"),
    (lambda: circular(alpha=75), "alpha must be a colatitude"),
    (lambda: circular(gamma=[0, 1]), "single numbers"),
    (lambda: detectors(circular(noise_asd=[1, 2])), "batch of observations"),
    (lambda: circular(np.nan), "duration must be above 0"),
    (lambda: circular(segments=(0, 100)), r"\(begin, end\) pairs"),
    (lambda: circular(segments=[(100, 0)]), "runs backwards"),
    (lambda: detectors(()), "at least one Observation"),
    (lambda: detectors(("H1",)), "obs must be one Observation"),
    (lambda: detectors(circular(np.array([1.0, 2.0]))), "batch of observations"),
]


@pytest.mark.parametrize(("build", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_bad_values_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_batch_has_a_length_and_is_indexed_as_an_array_is():
    theta, window = np.arange(6.0).reshape(3, 2) / 2, Transient(0.0, np.array([1.0, 2.0]))
    batch = Source(10.0, theta, 2.0, spindown=(-1e-9,), modulations=(window,))
    assert len(batch) == 3
    for index in (1, (2, 0), slice(None, None, -1), np.array([2, 2]), theta > 1, (..., None), slice(0)):
        assert batch[index]
        np.testing.assert_array_equal(batch[index].theta, theta[index])
        np.testing.assert_array_equal(batch[index].modulations[0].duration, np.tile([1, 2], (3, 1))[index])
    assert jax.jit(lambda index: batch[index, 1].theta)(2) == 2.5
    assert [one.theta for one in jax.device_put(batch[:, 0])] == [0, 1, 2]
    for use in (len, list, lambda source: source[0]):
        with pytest.raises(TypeError, match="a single Source"):
            use(batch[0, 0])
