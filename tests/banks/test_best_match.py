import jax
import numpy as np
import pytest

import jaxcgw as cgw
from tests.matching.brute_force import fitting_factor as by_quadrature
from tests.tilings import exact
from tests.tilings.exact import DAY, START

STAR = cgw.Source(100.0, 1.0, 2.0, ref_time=START)
SKY = cgw.Space(f0=(50, 50.00005), fdot=(-1e-9, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.02), ref_time=START)


def gapped(days):
    segments = START + days * DAY * np.array([[0.0, 0.3], [0.55, 1.0]])
    return (
        cgw.Observation.from_gps("L1", START, days * DAY, segments=segments),
        cgw.Observation.from_gps("V1", START, days * DAY, noise_asd=1.7),
    )


def drawn(space, obs, rng, *sizes):
    return [exact.draw(space, obs, rng, size, edges=0) for size in sizes]


def over_all_pairs(sources, templates, obs, coherence_time=None, longest=DAY / 4):
    """The root of the greatest share of 2F, by a quadrature of the public phase and antenna pattern."""
    ours, theirs = np.indices((len(sources), len(templates))).reshape(2, -1)
    losses = exact.losses(sources[ours], templates[theirs], obs, coherence_time, longest)
    return np.sqrt(1 - losses.reshape(len(sources), -1).min(axis=1))


def test_it_is_the_best_of_all_templates_and_has_its_gradient(rng):
    obs = exact.network("H1", 1)
    sources, templates = drawn(SKY, obs, rng, 20, 600)
    units = np.array([1e-6, 1e-4, 1e-4, 1e-11, 1e-6])[:, None]

    def moved(steps):
        f0, theta, phi, fdot, own = steps * units
        bank = templates.replace(
            f0=templates.f0 + f0,
            theta=templates.theta + theta,
            phi=templates.phi + phi,
            spindown=(templates.spindown[0] + fdot,),
        )
        fits = cgw.best_match(sources.replace(f0=sources.f0 + own[:20]), bank, obs)
        return fits.sum(), fits

    both, heading = jax.jit(jax.value_and_grad(moved, has_aux=True)), 1e-3 * rng.normal(size=(5, 600))
    (_, fits), gradient = both(0 * heading)
    reference = over_all_pairs(sources, templates, obs)
    assert reference.min() > 0.8
    np.testing.assert_allclose(fits, reference, atol=1e-7)  # the reference's phases round at 1e-8 cycles
    # A unit is about 0.2 radians of phase, and f0 rounds at 1e-5 of the step.
    assert float(np.sum(gradient * heading)) == pytest.approx(
        float(both(heading)[0][0] - both(-heading)[0][0]) / 2, rel=1e-3
    )


def test_every_axis_of_a_regular_grid_counts(rng):
    obs, space = exact.network("H1", 1), cgw.Space(STAR, f0=(100, 100.002), fdot=(-2e-8, 0))
    grid = space.sources(np.moveaxis(np.mgrid[0:1:256j, 0:1:50j], 0, -1))
    chosen = rng.integers(256, size=10), rng.integers(50, size=10)
    np.testing.assert_allclose(cgw.best_match(grid[chosen], grid, obs, maximize="phase"), 1, atol=1e-9)


@pytest.mark.slow
def test_segments_have_their_own_amplitudes_in_a_network_with_gaps(rng):
    obs, space = gapped(5), cgw.Space(f0=(20, 20.00005), fdot=(-3e-10, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.03))
    sources, templates = drawn(space, obs, rng, 12, 500)
    fits = jax.jit(lambda length: cgw.best_match(sources, templates, obs, coherence_time=length))
    for length in (0.7 * DAY, DAY / 3):
        reference = over_all_pairs(sources, templates, obs, length)
        assert reference.min() > 0.7
        np.testing.assert_allclose(fits(length), reference, atol=1e-7)


@pytest.mark.slow
def test_templates_may_differ_in_their_orbits(rng):
    obs, source = exact.network("H1", 1), STAR.replace(binary=cgw.Binary(2.0, 68023.7, START))
    space = cgw.Space(source, f0=(100, 100.00003), asini=(2.0, 2.01), t_asc=(START, START + 40))
    sources, templates = drawn(space, obs, rng, 12, 400)
    reference = over_all_pairs(sources, templates, obs)
    assert reference.min() > 0.8
    np.testing.assert_allclose(cgw.best_match(sources, templates, obs), reference, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("maximize", ["none", "fstat"])
def test_it_is_the_greatest_fitting_factor_whatever_is_maximised(rng, maximize):
    obs = gapped(1)
    space = SKY if maximize == "none" else cgw.Space(f0=(30, 30.5), fdot=(-1e-9, 0), ref_time=START)
    sources, templates = drawn(space, obs, rng, 4, 1000)

    def best(source):
        return jax.vmap(lambda one: cgw.fitting_factor(source, one, obs, maximize=maximize))(templates).max()

    reference = jax.jit(lambda sources: jax.lax.map(best, sources))(sources)
    assert reference.min() > 0.6
    np.testing.assert_allclose(
        cgw.best_match(sources, templates, obs, maximize=maximize), reference, atol=1e-6
    )


@pytest.mark.slow
def test_a_free_frequency_is_shared_by_the_segments(rng):
    obs = exact.network("H1", 3)
    sources, templates = drawn(cgw.Space(f0=(20, 20.001), sky=cgw.SkyDisc(1.0, 2.0, 0.1)), obs, rng, 3, 6)
    grid = templates[:, None].replace(f0=np.arange(19.9994, 20.0016, 5e-7)[None])
    reference = over_all_pairs(sources, jax.tree.map(np.ravel, grid), obs, DAY)
    fits = cgw.best_match(sources, templates, obs, maximize="fstat", coherence_time=DAY)
    # Half a step of the reference's grid loses 8e-4.
    np.testing.assert_allclose(fits - 4e-4, reference, atol=4.1e-4)


@pytest.mark.slow
def test_steps_in_a_signal_are_honoured(rng):
    obs = exact.network("H1", 1)[0]
    source = STAR.replace(modulations=(cgw.Transient(0.31 * DAY, 0.4 * DAY),))
    templates = STAR.replace(modulations=(cgw.Transient(DAY * rng.uniform(0.1, 0.5, 5), 0.35 * DAY),))
    reference = max(by_quadrature(source, templates[index], obs, "amplitudes") for index in range(5))
    # One segment holds all of the data.
    for length in (None, 2 * DAY):
        assert cgw.best_match(source, templates, obs, coherence_time=length) == pytest.approx(
            reference, abs=1e-8
        )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"templates": (1.0, 1.0)}, "templates must be a Source"),
        ({"templates": cgw.Source(np.ones(0), 1.0, 1.0)}, "at least one"),
        ({"maximize": "all"}, "maximize"),
        ({"maximize": "none", "coherence_time": DAY}, "with coherence_time"),
        ({"coherence_time": -1.0}, "coherence_time"),
        ({"sources": STAR.replace(h_plus=0.0, h_cross=0.0)}, "no polarisation"),
        (
            {"sources": STAR.replace(f0=np.ones(10**4), modulations=(cgw.Transient(0.0, 1e4),))}
            | {"templates": STAR.replace(f0=np.ones(2000))},
            "changes the amplitude.*limit",
        ),
    ],
)
def test_bad_requests_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        cgw.best_match(**{"sources": STAR, "templates": STAR, "obs": exact.network("H1", 1)} | changes)
