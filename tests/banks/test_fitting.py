import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxcgw as cgw
from jaxcgw.banks.overlaps.neighbours import Tree
from tests.banks import brute_force as brute
from tests.cases import DAY, START, random_angles
from tests.matching.brute_force import fitting_factor as by_quadrature


def network():
    segments = START + DAY * np.array([[0.0, 0.3], [0.45, 1.4]])
    return (
        cgw.Observation.from_gps("L1", START, 1.4 * DAY, segments=segments),
        cgw.Observation.from_gps("V1", START + 5000, DAY, noise_asd=1.7),
    )


def every_pair(sources, theta, phi, obs, maximize):
    def fit(source, theta, phi):
        return cgw.fitting_factor(source, source.replace(theta=theta, phi=phi), obs, maximize=maximize)

    return jax.jit(jax.vmap(jax.vmap(fit, (None, 0, 0)), (0, None, None)))(sources, theta, phi)


def check_gradient(function, rng, *arguments):
    """The value, once its gradient along a random heading has matched central differences."""
    both = jax.jit(
        jax.value_and_grad(lambda *a: (function(*a).sum(), function(*a)), range(len(arguments)), True)
    )
    (_, fits), slopes = both(*arguments)
    steps = [1e-6 * rng.normal(size=len(one)) for one in arguments]
    up, down = (
        both(*(one + sign * step for one, step in zip(arguments, steps, strict=True)))[0][0]
        for sign in (1, -1)
    )
    # The third derivative is at most the cube of 30 radians of phase for each on the sky.
    np.testing.assert_allclose(sum(map(np.dot, slopes, steps)), (up - down) / 2, rtol=1e-4)
    return np.asarray(fits)


@pytest.mark.parametrize("count", [5, 193, 3000, 20_000])
def test_the_tree_finds_the_nearest(rng, count):
    points, queries = (rng.normal(size=(size, 4)) * [[30, 5, 1, 0.01]] for size in (count, 200))
    found = jax.jit(lambda points, queries: Tree.of(points).nearest(queries, 5))(points.T, queries.T)
    np.testing.assert_array_equal(found, KDTree(points).query(queries, 5)[1])


@pytest.mark.slow
def test_fstat_is_the_best_least_squares_fit_and_has_its_gradient(rng):
    obs, (theta, phi) = brute.hanford(1), random_angles(rng, 250)
    sources = brute.random_sources(rng, rng.uniform(30, 60, 40), *random_angles(rng, 40))
    reference = brute.fstat_fits(obs, sources, theta, phi, order=48).max(axis=1)
    # The same directions, reached over a pole.
    theta[::3], phi[::3] = -theta[::3], phi[::3] + np.pi

    def fits(theta, phi):
        return cgw.bank_fitting_factor(sources, theta, phi, obs, maximize="fstat")

    # The reference's last grid has steps of 5e-4 of a bin, which can cost 1e-7.
    np.testing.assert_allclose(check_gradient(fits, rng, theta, phi), reference, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("maximize", "f0"), [("none", 0.2), ("phase", 0.4), ("frequency", 30.0)])
def test_it_is_the_best_fitting_factor_in_a_network_with_gaps(rng, maximize, f0):
    obs, (theta, phi) = network(), random_angles(rng, 200)
    reference_time = None if maximize == "none" else START - 3e6
    sources = brute.random_sources(
        rng,
        f0,
        *random_angles(rng, 12),
        spindown=(-2e-9,),
        ref_time=reference_time,
    )

    def fits(theta, source_phi):
        return cgw.bank_fitting_factor(sources.replace(phi=source_phi), theta, phi, obs, maximize=maximize)

    reference = every_pair(sources, theta, phi, obs, maximize).max(axis=1)
    assert reference.min() > 0.5
    # A gradient is slow to compile, and the test above has one through the best frequency.
    found = check_gradient(fits, rng, theta, sources.phi) if maximize == "none" else fits(theta, sources.phi)
    np.testing.assert_allclose(found, reference, atol=1e-7)


@pytest.mark.slow
def test_fstat_is_the_best_least_squares_fit_in_a_network_with_gaps(rng):
    obs, (theta, phi) = network(), random_angles(rng, 200)
    sources = brute.random_sources(rng, rng.uniform(20, 30, 40), *random_angles(rng, 40))
    reference = brute.fstat_fits(obs, sources, theta, phi, order=48).max(axis=1)
    fits = cgw.bank_fitting_factor(sources, theta, phi, obs, maximize="fstat")
    np.testing.assert_allclose(fits, reference, atol=1e-6)  # for the reference's grid, as above


@pytest.mark.slow
def test_it_maps_over_banks_with_traced_sources_and_data(rng):
    obs, banks = brute.thesis(1), np.reshape(random_angles(rng, 90), (2, 3, 30))
    sources = cgw.Source(0.2, *np.reshape(random_angles(rng, 8), (2, 2, 4)))
    banks[0, 2, 7] = np.nan
    fits = jax.jit(jax.vmap(cgw.bank_fitting_factor, (None, 0, 0, None)))(sources, *banks, obs)
    assert fits.shape == (3, 2, 4)
    assert np.isnan(fits[2]).all()
    for theta, phi, found in zip(*banks[:, :2], fits[:2], strict=True):
        pairs = np.repeat([sources.theta.ravel(), sources.phi.ravel()], 30, axis=1), np.tile([theta, phi], 8)
        reference = brute.overlaps(obs, 0.2, "phase", *pairs).reshape(2, 4, 30).max(axis=2)
        np.testing.assert_allclose(found, reference, atol=1e-8)


@pytest.mark.slow
def test_a_modulated_source_is_honoured(rng):
    obs, (theta, phi) = brute.thesis(1), random_angles(rng, 20)
    places, window = random_angles(rng, 3), (cgw.Transient(2e4, 1e4),)
    fits = cgw.bank_fitting_factor(cgw.Source(0.2, *places, modulations=window), theta, phi, obs)

    def best(place, terms):
        source = cgw.Source(0.2, *place, modulations=terms)
        templates = (source.replace(theta=a, phi=b) for a, b in zip(theta, phi, strict=True))
        return max(by_quadrature(source, template, obs, "phase") for template in templates)

    for found, place in zip(fits, np.transpose(places), strict=True):
        assert found == pytest.approx(best(place, window), abs=1e-9)
        assert found > best(place, ())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"theta": [1.0, 2.0]}, "equally long"),
        ({"theta": [], "phi": []}, "not empty"),
        ({"theta": [np.nan]}, "finite"),
        ({"maximize": "all"}, "maximize"),
        ({"sources": (1.0, 1.0, 1.0)}, "must be a Source"),
        (
            {"sources": cgw.Source(1.0, 1.0, 1.0, h_plus=0.0, h_cross=0.0), "maximize": "fstat"},
            "no polarisation",
        ),
        (
            {"sources": cgw.Source(1.0, np.ones(10**4), 1.0, ref_time=0.0), "maximize": "none"}
            | {"theta": np.ones(2000), "phi": np.ones(2000)},
            "ref_time=None.*limit",
        ),
    ],
)
def test_bad_requests_are_refused(changes, cause):
    request = {"sources": cgw.Source(1.0, 1.0, 1.0), "theta": [1.0], "phi": [1.0], "obs": brute.hanford(1)}
    with pytest.raises(ValueError, match=cause):
        cgw.bank_fitting_factor(**request | changes)


def test_no_sources_have_no_fits():
    assert cgw.bank_fitting_factor(
        cgw.Source(1.0, np.ones(0), 1.0), jnp.ones(2), jnp.ones(2), brute.hanford(1)
    ).shape == (0,)
