"""maximize="fstat", against least squares in the time domain and against the F-statistic itself."""

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from tests import quadrature
from tests.cases import DAY, START, nearby, random_circular, random_source
from tests.matching import brute_force


def share(source, template, obs, **options):
    return cgw.fitting_factor(source, template, obs, maximize="fstat", **options)


def assert_least_squares(source, template, obs, bandwidth=1e-3, **options):
    """Returns whether the case was one in which the maximum is promised."""
    found = share(source, template, obs, **options)
    expected = brute_force.fitting_factor(source, template, obs, "fstat", bandwidth=bandwidth)
    assert found == pytest.approx(expected, abs=1e-8) if expected > 0.5 else found < expected + 1e-8
    return expected > 0.5


def test_random_cases_match_least_squares(rng):
    promised = 0
    for _ in range(30):
        source, obs = random_source(rng, rng.uniform(2, 6)), random_circular(rng, 10 ** rng.uniform(3.5, 5.3))
        template = nearby(rng, source, obs, rng.uniform(0, 1.5), "frequency")
        promised += assert_least_squares(source, template.replace(psi=rng.normal(), h_plus=0.0), obs, 1.5e-3)
    assert promised > 20


def test_amplitudes_alone_match_least_squares(rng):
    for _ in range(20):
        source, obs = random_source(rng, rng.uniform(2, 6)), random_circular(rng, 10 ** rng.uniform(3.5, 5.3))
        template = nearby(rng, source, obs, rng.uniform(0, 1.5)).replace(psi=rng.normal(), h_plus=0.0)
        template = template.replace(f0=source.f0 + 0.3 * rng.normal() / obs.duration)
        expected = brute_force.fitting_factor(source, template, obs, "amplitudes", bandwidth=1.5e-3)
        found = cgw.fitting_factor(source, template, obs, maximize="amplitudes")
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_a_scan_over_amplitudes_and_its_gradient(rng):
    source, obs = random_source(rng, 3.0), random_circular(rng, DAY)
    theta = source.theta + np.array([0.0, 0.01, -0.02])

    def expected(theta):
        return np.array(
            [brute_force.fitting_factor(source, source.replace(theta=x), obs, "amplitudes") for x in theta]
        )

    fits, slopes = jax.jvp(
        lambda x: cgw.sky_scan(source, x, source.phi, obs, maximize="amplitudes"), (theta,), (np.ones(3),)
    )
    np.testing.assert_allclose(fits, expected(theta), atol=1e-8)
    # Central differences over 1e-5 radians are good to about 1e-4 here.
    np.testing.assert_allclose(slopes, (expected(theta + 1e-5) - expected(theta - 1e-5)) / 2e-5, atol=1e-3)


def test_the_source_s_own_direction_recovers_everything_however_short_the_data(rng):
    for duration in (1.0, 100.0, 1e4, 3e6):
        source = random_source(rng, 50.0)
        template = source.replace(f0=51.0, psi=1.0, h_cross=0.0, phi0=2.0)
        assert share(source, template, random_circular(rng, duration)) == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
def test_a_network_with_gaps_and_unequal_noise(rng):
    network = (
        cgw.Observation.from_gps("H1", START, DAY, segments=START + np.array([[0, 3e4], [5e4, 8e4]])),
        cgw.Observation.from_gps("V1", START + 4e4, DAY, noise_asd=1.5),
    )
    for _ in range(6):
        source = random_source(rng, 8.0, ref_time=START - 1e5, spindown=(-1e-10,))
        assert assert_least_squares(
            source, nearby(rng, source, network, rng.uniform(0, 0.4), "frequency"), network
        )


@pytest.mark.slow
def test_its_square_is_the_share_of_2f_on_noise_free_data():
    obs = cgw.Observation.from_gps("H1", START, DAY)
    source = cgw.Source.from_equatorial(30.0, 2.646, -0.908, cosi=0.266, psi=-0.188, ref_time=START + DAY / 2)
    data = cgw.simulate(source, obs, noise=False, f_min=29.97, f_max=30.03)
    grid = cgw.FrequencyGrid(30 - 7e-3, 2.5e-7, 56_000)
    whole = cgw.fstat(source, data)
    for ra, dec in [(2.646, 0.908), (2.8, -0.85)]:
        template = cgw.Source.from_equatorial(30.0, ra, dec, ref_time=source.ref_time)
        expected = float(cgw.fstat_band(template, data, grid).max() / whole)
        assert 0.3 < expected < 0.99
        # The statistic is good to a percent or so, and most of that error is common to both values.
        assert share(source, template, obs) ** 2 == pytest.approx(expected, abs=5e-3)


@pytest.mark.slow
def test_a_source_of_two_components(rng):
    obs, source = random_circular(rng, DAY), random_source(rng, 5.0)
    template = nearby(rng, source, obs, 0.4, "frequency")
    assert assert_least_squares((source, source.replace(f0=5.00002, h_plus=0.1, h_cross=0.2)), template, obs)


@pytest.mark.slow
def test_gradients_match_differences_at_every_pole_and_on_the_source(rng):
    obs = random_circular(rng, DAY).replace(start=0.0)

    def fit(there, here):
        return share(cgw.Source(20.0, *here, h_cross=0.3), cgw.Source(20.0, *there), obs)

    both = jax.jit(jax.value_and_grad(fit))
    celestial = np.array([84381.406 / 3600 * np.pi / 180, np.pi / 2])
    pairs = [([1.0, 2.0], [1.05, 2.1]), ([0.05, 1.0], [0.0, 0.5]), (celestial + 0.05, celestial)]
    for here, there in np.array(pairs):
        numeric = [
            quadrature.slope(lambda h, a=axis, x=there, y=here: both(x + h * a, y)[0], 0.0, 1e-3)
            for axis in np.eye(2)
        ]
        np.testing.assert_allclose(both(there, here)[1], numeric, rtol=1e-5, atol=1e-7)
    for here in (np.array([1.0, 2.0]), np.zeros(2), celestial):
        value, gradient = both(here, here)
        assert (value, *gradient) == pytest.approx((1, 0, 0), abs=1e-7)


@pytest.mark.slow
def test_a_scan_and_its_gradient_are_those_of_each_template(rng):
    source, obs = random_source(rng, 20.0), random_circular(rng, DAY)
    theta, phi = (angle + rng.normal(0, 0.05, 150) for angle in (source.theta, source.phi))

    def scan(theta):
        return cgw.sky_scan(source, theta, phi, obs, maximize="fstat")

    fits, slopes = jax.jvp(scan, (theta,), (np.ones(150),))
    for index in (0, 77, 149):
        template = source.replace(theta=theta[index], phi=phi[index])
        expected = brute_force.fitting_factor(source, template, obs, "fstat")
        assert fits[index] == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(slopes, quadrature.slope(scan, theta, 1e-4), atol=1e-6)


def test_refusals(rng):
    source, obs = random_source(rng, 20.0), random_circular(rng, DAY)
    for cause, call in {
        "one component": lambda: share(source, (source, source), obs),
        "no power": lambda: share(source.replace(h_plus=0.0, h_cross=0.0), source, obs),
        "use float64": lambda: cgw.sky_scan(source, 1.0, 2.0, obs, maximize="fstat", dtype="float32"),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
