"""Both methods claim about 1e-9; 1e-8 leaves room for the rounding of the brute force."""

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from tests import quadrature, reference
from tests.cases import DAY, START, nearby, random_circular, random_source

METHODS = ["series", "quadrature"]


@pytest.mark.parametrize("method", [pytest.param("series", marks=pytest.mark.slow), "quadrature"])
def test_reference_overlaps(method):
    for f0, days, here, there, real, modulus in reference.OVERLAPS:
        obs = cgw.sahay2001.observation(days * 86164.0, alpha=np.radians(75), beta0=np.radians(60), gamma=0.0)
        source, template = cgw.Source(f0, *np.radians(here)), cgw.Source(f0, *np.radians(there))
        for maximize, expected in (("none", real), ("phase", modulus)):
            found = cgw.fitting_factor(source, template, obs, maximize=maximize, method=method)
            assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("antenna", [False, True])
def test_random_cases_match_brute_force(rng, method, antenna):
    for _ in range(8):
        source, obs = (
            random_source(rng, rng.uniform(20, 25)),
            random_circular(rng, 10 ** rng.uniform(5.6, 6.5)),
        )
        template = nearby(rng, source, obs, rng.uniform(0, 4))
        template = template.replace(f0=source.f0 + rng.normal() / obs.duration, psi=rng.normal(), phi0=1.0)
        expected = quadrature.overlap(source, template, obs, 1e-3, antenna).real
        found = cgw.fitting_factor(source, template, obs, maximize="none", method=method, antenna=antenna)
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("method", "tolerance"), [("series", 1e-4), ("quadrature", 1e-8)])
def test_different_spin_downs(rng, method, tolerance):
    source = random_source(rng, 10.0, spindown=(-1e-9, 1e-17))
    obs = random_circular(rng, 3 * DAY).replace(start=0.0)
    template = nearby(rng, source, obs, 0.5).replace(spindown=(-1.01e-9,))
    expected = abs(quadrature.overlap(source, template, obs, 1e-3))
    assert cgw.fitting_factor(source, template, obs, method=method) == pytest.approx(expected, abs=tolerance)


def test_waves_far_apart_in_frequency_leave_only_their_ends(rng):
    source, obs = random_source(rng, 20.0), random_circular(rng, DAY)
    for f0 in (20.001, 20.3, 22.0):
        template = random_source(rng, f0)
        expected = abs(quadrature.overlap(source, template, obs, 2.1))
        assert cgw.fitting_factor(source, template, obs) == pytest.approx(expected, abs=2e-9)
    decade = obs.replace(duration=3e8)
    assert cgw.fitting_factor(source, source.replace(f0=9000.0), decade) < 1e-12


def test_components_weigh_by_amplitude_and_interfere(rng):
    obs = random_circular(rng, DAY)
    first = random_source(rng, 5.0)
    parts = (first, first.replace(f0=5.000004, h_plus=0.2, phi0=2.0), first.replace(f0=10.0))
    template = nearby(rng, first, obs, 0.3)
    t, w = quadrature.nodes(obs, 5.1)
    a = sum(np.hypot(one.h_plus, one.h_cross) * quadrature.analytic(one, obs, t) for one in parts)
    expected = abs(w @ (a * quadrature.analytic(template, obs, t).conj())) / np.sqrt(
        w @ abs(a) ** 2 * w.sum()
    )
    assert cgw.fitting_factor(parts, template, obs) == pytest.approx(expected, abs=1e-8)


@pytest.fixture
def network_with_gaps(rng):
    segments = START + np.array([[0, 3e4], [5e4, 8e4]])
    network = (
        cgw.Observation.from_gps("H1", START, DAY, segments=segments, noise_asd=2e-23),
        cgw.Observation.from_gps("V1", START + 4e4, DAY, noise_asd=3e-23),
    )
    source = random_source(rng, 64.0, ref_time=START - 1e5)
    return source, nearby(rng, source, network, 0.8).replace(f0=64 + 2.0**-20), network


def test_a_network_with_gaps_weighs_each_detector_by_its_noise(network_with_gaps):
    source, template, network = network_with_gaps
    weights = np.array([obs.live_time / obs.noise_asd**2 for obs in network])
    expected = (
        abs(weights @ [quadrature.overlap(source, template, obs, 1e-3) for obs in network]) / weights.sum()
    )
    assert cgw.fitting_factor(source, template, network) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_a_networks_best_frequency_is_the_peak_of_a_plain_search(network_with_gaps):
    source, template, network = network_with_gaps
    best = cgw.fitting_factor(source, template, network, maximize="frequency")
    trials = template.replace(f0=64 + np.linspace(-2, 2, 2001) / DAY)
    fits = jax.vmap(lambda one: cgw.fitting_factor(source, one, network))(trials)
    assert -1e-9 < best - fits.max() < 1e-5


def assert_global_maximum(source, template, obs, bandwidth, **options):
    """Returns whether the case was one in which the maximum is promised."""
    found = cgw.fitting_factor(source, template, obs, maximize="frequency", **options)
    expected = quadrature.best_overlap(source, template, obs, bandwidth)
    assert found == pytest.approx(expected, abs=1e-7) if expected > 0.5 else found < expected + 1e-3
    return expected > 0.5


@pytest.mark.slow
def test_frequency_is_maximised_globally(rng):
    promised = 0
    for _ in range(60):
        source, obs = random_source(rng, rng.uniform(20, 60)), random_circular(rng, rng.uniform(0.3, 4) * DAY)
        template = nearby(rng, source, obs, rng.uniform(0, 2.2), "frequency")
        promised += assert_global_maximum(source, template, obs, 0.015)
    assert promised > 30


def test_frequency_finds_a_sideband_that_outgrows_the_carrier(rng):
    # Mirrored in the ecliptic, the beat is one sinusoid of index 1.84, where J_1 = 0.58 and J_0 = 0.32.
    obs = cgw.Observation.circular(30 * DAY, alpha=np.pi / 2, beta0=0.0, gamma=0.0)
    source = cgw.Source(1.84 / (2 * np.pi * 0.02125 * 0.3978 * 2 * np.cos(1.0)), 1.0, 2.0)
    assert assert_global_maximum(source, source.replace(theta=np.pi - 1.0), obs, 1e-3)


@pytest.mark.slow
def test_frequency_among_the_aliases_of_gaps(rng):
    promised = 0
    for _ in range(25):
        begins = np.array([0, rng.uniform(1, 3), rng.uniform(4, 6)]) * DAY
        segments = np.column_stack([begins, begins + rng.uniform(0.05, 0.6, 3) * DAY])
        obs = cgw.Observation.circular(7 * DAY, alpha=0.8, beta0=1.0, gamma=0.0, segments=segments)
        source = random_source(rng, 30.0)
        promised += assert_global_maximum(
            source, nearby(rng, source, obs, rng.uniform(0, 6), "frequency"), obs, 2e-3
        )
    assert promised > 15


@pytest.mark.slow
def test_frequency_with_a_mistaken_binary_orbit(rng):
    obs = random_circular(rng, 3 * DAY)
    source = random_source(rng, 50.0, binary=cgw.Binary(1.0, 2e4, 0.0, 0.1))
    template = source.replace(binary=source.binary.replace(asini=1 + 1.84 / (2 * np.pi * 50)))
    assert assert_global_maximum(source, template, obs, 2e-3)


def test_frequency_by_the_series(rng):
    source, obs = random_source(rng, 2.0), random_circular(rng, 3 * DAY)
    assert assert_global_maximum(
        source, nearby(rng, source, obs, 0.9, "frequency"), obs, 1e-3, method="series"
    )


@pytest.mark.parametrize(
    ("method", "maximize"),
    [
        ("series", "none"),
        ("series", "phase"),
        *(("quadrature", mode) for mode in ("none", "phase", "frequency")),
    ],
)
def test_gradients_match_differences_everywhere(rng, method, maximize):
    obs = random_circular(rng, 2 * DAY).replace(start=0.0)

    def fit(there, here):
        source, template = cgw.Source(20.0, *here), cgw.Source(20.0, *there)
        return cgw.fitting_factor(source, template, obs, maximize=maximize, method=method)

    both = jax.jit(jax.vmap(jax.value_and_grad(fit)))
    # An ordinary pair, a template at each pole, and a template on its source, there and at a pole.
    here = np.array([[1.0, 2.0], [2e-3, 1.0], [np.pi - 2e-3, 4.0], [1.0, 2.0], [0.0, 0.0]])
    there = np.array([[1.001, 2.001], [0.0, 0.5], [np.pi, 0.5], [1.0, 2.0], [0.0, 0.0]])
    values, gradients = both(there, here)
    np.testing.assert_allclose(values[3:], 1, atol=1e-10)
    for axis in range(2):
        numeric = quadrature.slope(
            lambda h, axis=axis: both(there + h * np.eye(2)[axis][None], here)[0], 0.0, 3e-5
        )
        np.testing.assert_allclose(gradients[:, axis], numeric, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "maximize"),
    [("series", "phase"), pytest.param("quadrature", "frequency", marks=pytest.mark.slow)],
)
def test_the_hessian_at_the_source_is_the_metric(rng, method, maximize):
    source, obs = random_source(rng, 20.0), random_circular(rng, 2 * DAY)
    point = np.array([source.theta, source.phi])

    def fit(x):
        template = source.replace(theta=x[0], phi=x[1])
        return cgw.fitting_factor(source, template, obs, maximize=maximize, method=method)

    theta, phi = point
    jacobian = np.array([np.cos(theta) * np.array([np.cos(phi), np.sin(phi), -np.tan(theta)]),
                         np.sin(theta) * np.array([-np.sin(phi), np.cos(phi), 0])])  # fmt: skip
    expected = jacobian @ np.asarray(cgw.sky_metric(obs, 20.0, maximize=maximize)) @ jacobian.T
    # The metric leaves out the template's Doppler factor on its change of frequency, 1e-4.
    np.testing.assert_allclose(-jax.jit(jax.hessian(fit))(point), expected, atol=3e-4 * abs(expected).max())


@pytest.mark.slow
def test_second_derivatives_over_frequency_match_differences_near_and_far(rng):
    source, obs = cgw.Source(100.0, 1.0, 2.0), random_circular(rng, 10 * DAY)

    def fit(theta):
        return cgw.fitting_factor(source, source.replace(theta=theta), obs, maximize="frequency")

    orders = jax.jit(lambda x: jax.jvp(jax.value_and_grad(fit), (x,), (1.0,)))
    # A peak on the trend, one that needs a search, and a template too far off to search for.
    for theta in (1.0005, 1.01, 1.8):
        (_, slope), (_, bend) = orders(theta)
        numeric = quadrature.slope(lambda x: orders(x)[0], theta, 1e-5)
        np.testing.assert_allclose([slope, bend], numeric, rtol=1e-5)


@pytest.mark.slow
def test_every_leaf_of_a_template_has_the_right_gradient(rng):
    obs = cgw.Observation.from_gps("H1", START, DAY)
    binary = cgw.Binary(0.01, 4e4, START + 5.0, 0.1, 1.0)
    source = random_source(rng, 8.0, spindown=(-1e-10,), ref_time=START + 1e3, binary=binary)
    leaves, structure = jax.tree.flatten(source)
    steps = np.array([2.0**-26, 1e-5, 1e-5, 1e-3, 1e-3, 1e-3, 1e-3, 1e-13, 2.0**-12, 1e-5, 10, 8, 1e-3, 1e-3])
    point = np.array(leaves) + 20 * steps * rng.choice([-1, 1], len(steps))

    def fit(x):
        return cgw.fitting_factor(
            source, jax.tree.unflatten(structure, x), obs, maximize="none", antenna=True
        )

    both = jax.jit(jax.value_and_grad(fit))
    numeric = [
        quadrature.slope(lambda h, step=step: both(point + h * step)[0], 0.0, 1.0) for step in np.diag(steps)
    ]
    np.testing.assert_allclose(both(point)[1] * steps, numeric, rtol=1e-4, atol=1e-11)


def test_traced_bad_input_gives_nan(rng):
    source, obs = random_source(rng, 20.0), random_circular(rng, DAY)
    fit = jax.jit(jax.vmap(lambda f0, theta: cgw.fitting_factor(source, cgw.Source(f0, theta, 1.0), obs)))
    fits = fit(np.array([20.0, -1.0, 2e4, 20.0]), np.array([1.0, 1.0, 1.0, np.nan]))
    assert list(np.isnan(fits)) == [False, True, True, True]


def test_refusals(rng):
    source, obs = cgw.Source(9000.0, 1.5, 1.0), random_circular(rng, 3e8)
    far, real = source.replace(phi=4.0), cgw.Observation.from_gps("H1", START, DAY)
    for cause, call in {
        "maximize must be": lambda: cgw.fitting_factor(source, source, obs, maximize="all"),
        "method must be": lambda: cgw.fitting_factor(source, source, obs, method="fft"),
        "circular orbit": lambda: cgw.fitting_factor(source, source, real, method="series"),
        "terms, over the limit": lambda: cgw.fitting_factor(source, far, obs, method="series"),
        "nodes, which is the limit": lambda: cgw.fitting_factor(source, far.replace(spindown=(1e-6,)), obs),
        "template must be one Source": lambda: cgw.fitting_factor(source, (1.0, 2.0), obs),
        "no power": lambda: cgw.fitting_factor(source, far.replace(h_plus=0, h_cross=0), real, antenna=True),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
