import jax
import numpy as np
import optax
import pytest

import jaxcgw as cgw
from jaxcgw.banks.optimization.annealing import COLD, Settings
from jaxcgw.banks.optimization.descent import Descent
from jaxcgw.banks.optimization.holes import BankTable, climbed
from jaxcgw.banks.optimization.loss import Loss
from jaxcgw.banks.placement import _for_radius
from jaxcgw.banks.proofs.certificate import certify
from jaxcgw.banks.starts.lattice import lattice_bank
from jaxcgw.banks.starts.patterns import scattered
from jaxcgw.geometry.ellipsoid import Ellipsoid
from tests.banks import brute_force as brute
from tests.cases import random_angles

QUICK = {"maximize": "frequency", "effort": 0.03}


@pytest.fixture(scope="module")
def search():
    """A sky of about fifty templates."""
    return brute.thesis(2), 15.0


def settings(effort=1.0):
    return Settings.of(None, effort, 0, lambda *_: None)


def probed(seed):
    """A sky of any shape, and a descent whose probes have found its holes."""
    rng = np.random.default_rng(seed)
    axes = [(9, 5, 0.05), (8, 4, 0.6), (4, 3, 2)][seed % 3]
    sky = Ellipsoid.of(brute.random_metric(rng, axes), cgw.SkyDisc(1.0, 1.0, 1.3) if seed > 2 else None)
    units = scattered(sky, 60, rng)
    descent = Descent(Loss.over(sky, certify(sky, units).reached), units.T, settings().optimizer, rng)
    for _ in range(8):
        descent.round(COLD, moving=False)
    return sky, descent


@pytest.mark.parametrize("seed", range(6))
def test_probes_find_the_deepest_hole(seed):
    sky, descent = probed(seed)
    deepest = certify(sky, descent.templates.T, tolerance=1e-4).reached
    # The soft minimum is 0.02 squared radii wide, and a near-tie can raise it by a third of that.
    assert descent.reading.worst * descent.loss.radius == pytest.approx(deepest, rel=4e-3)


def test_a_hole_deepens_as_its_gradient_says(rng):
    sky, descent = probed(2)
    loss, points = descent.loss, descent.templates
    lengths, around = loss.lengths_at(points), sky.tree(points.T).query(points.T * sky.axes[None], 12)[1].T
    table = BankTable(points, around.astype("i4"), np.zeros(60, "f4"), lengths, loss.beam(points))
    holes = jax.device_get(jax.jit(climbed)(loss, table, descent._probes)[1])
    deepest = int(holes.loss.argmax())
    step = loss.moved(points, loss.scales(points, lengths), 1e-3 * rng.normal(size=points.shape)) - points
    predicted = np.sum(holes.gradient[:, :, deepest] * step[:, holes.templates[:, deepest]])
    up, down = (certify(sky, (points + sign * step).T, tolerance=1e-6).reached for sign in (1, -1))
    # The certificates are good to 1e-5, and the change is about 1e-3.
    assert (up**2 - down**2) / 2 / loss.radius**2 == pytest.approx(predicted, abs=3e-5)
    assert abs(predicted) > 3e-4


@pytest.mark.parametrize("in_region", [False, True])
@pytest.mark.parametrize("axes", [(50, 0.6, 0.1), (12, 5, 0.02), (9, 5, 0.35), (9, 3, 1.5), (4, 3.5, 3)])
def test_every_shape_of_sky_is_covered_by_fewer_than_the_lattice(rng, axes, in_region):
    metric, region = brute.random_metric(rng, axes), cgw.SkyDisc(0.5, 2.0, 1.4) if in_region else None
    sky = Ellipsoid.of(metric, region)
    lattice = lattice_bank(sky)
    units = _for_radius(sky, 1.0, "optimized", region, None, settings(0.05))[0]
    assert len(units) < len(lattice)
    assert brute.nearest(metric, sky.angles(units), brute.points_in(region, rng, 50_000))[0].max() <= 1


def test_every_method_keeps_its_promise_and_the_optimised_bank_is_smallest(rng, search):
    methods = ("optimized", "lattice", "stochastic", "grid")
    banks = [cgw.place_templates(*search, 0.97, method=method, **QUICK) for method in methods]
    assert (np.diff([len(bank) for bank in banks]) > 0).all()
    points = random_angles(rng, 2000)
    for bank in banks:
        assert 0.97 <= bank.certified_ff <= brute.bank_overlaps(bank, points).min()


def test_the_seed_fixes_the_bank(search):
    first, again, other = (cgw.place_templates(*search, 0.97, seed=seed, **QUICK) for seed in (1, 1, 2))
    np.testing.assert_array_equal([first.theta, first.phi], [again.theta, again.phi])
    assert not np.array_equal(first.theta, other.theta)


def test_a_budget_is_spent_best_by_the_objective_chosen(rng, search):
    worst, mean = (
        cgw.place_templates(*search, size=40, maximize="frequency", effort=0.15, objective=objective)
        for objective in ("worst", "mean")
    )
    assert len(worst) == len(mean) == 40
    points = random_angles(rng, 2000)
    assert brute.bank_overlaps(mean, points).mean() > brute.bank_overlaps(worst, points).mean()
    for method in ("lattice", "stochastic", "grid"):
        baseline = cgw.place_templates(*search, size=40, method=method, **QUICK)
        assert 30 <= len(baseline) <= 40
        assert worst.certified_ff > max(mean.certified_ff, baseline.certified_ff)


@pytest.mark.parametrize("method", ["optimized", "lattice", "stochastic", "grid"])
def test_a_budget_of_one(search, method):
    assert len(cgw.place_templates(*search, size=1, method=method, **QUICK)) == 1


def test_one_template_serves_a_small_enough_sky_or_region(search):
    assert len(cgw.place_templates(search[0], 0.1, 0.97, **QUICK)) == 1
    assert len(cgw.place_templates(*search, 0.97, region=cgw.SkyDisc(1.0, 2.0, 1e-4), **QUICK)) == 1


def test_polishing_improves_a_bank_or_shrinks_it(search):
    rough = cgw.place_templates(*search, 0.97, method="stochastic", **QUICK)
    better = cgw.place_templates(*search, start=rough, **QUICK)
    smaller = cgw.place_templates(*search, 0.97, start=(rough.theta, rough.phi), **QUICK)
    assert len(better) == len(rough)
    assert better.certified_ff > 0.975
    assert len(smaller) < 0.85 * len(rough)
    assert smaller.certified_ff >= 0.97


@pytest.mark.parametrize("optimizer", [optax.sgd(0.02, momentum=0.9), optax.lbfgs()], ids=["sgd", "lbfgs"])
def test_any_optimiser_will_do(search, optimizer):
    lattice = cgw.place_templates(*search, 0.97, method="lattice", **QUICK)
    assert len(cgw.place_templates(*search, 0.97, optimizer=optimizer, **QUICK)) < len(lattice)


def test_a_diverging_optimiser_cannot_break_the_promise(rng, search):
    bank = cgw.place_templates(*search, 0.97, optimizer=optax.sgd(1e300), **QUICK)
    assert 0.97 <= bank.certified_ff <= brute.bank_overlaps(bank, random_angles(rng, 2000)).min()


@pytest.mark.parametrize("rounds", [1, 200])
def test_an_interrupt_keeps_the_best_certified_bank(search, rounds):
    steps = []

    def interrupt(step):
        steps.append(step)
        if len(steps) == rounds:
            raise KeyboardInterrupt

    bank = cgw.place_templates(*search, 0.97, maximize="frequency", progress=interrupt)
    assert bank.history == tuple(steps)
    assert (len(bank) < cgw.count_templates(*search, 0.97, maximize="frequency")) == (rounds > 1)
    assert cgw.Bank(*search, bank.theta, bank.phi, maximize="frequency", min_ff=0.97).certified_ff >= 0.97


@pytest.mark.parametrize(("size", "degrees"), [(4, 70.5288), (6, 54.7356), (12, 37.3774), (20, 29.6231)])
def test_cover_sphere_finds_the_best_known_coverings(size, degrees):
    points = cgw.cover_sphere(np.eye(3), size, effort=0.2)
    assert len(points[0]) == size
    assert brute.spherical_covering_radius(*points) == pytest.approx(degrees, rel=0.01)


def test_cover_sphere_spaces_a_line_evenly():
    theta, _ = cgw.cover_sphere(np.diag([0, 0, 1e-20]), 5, effort=0.2)
    np.testing.assert_allclose(np.sort(np.cos(theta)), [-0.8, -0.4, 0, 0.4, 0.8], atol=2e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"min_ff": 1.0}, "min_ff"),
        ({"min_ff": np.nan}, "min_ff"),
        ({"min_ff": None}, "either min_ff"),
        ({"size": 10}, "either min_ff"),
        ({"min_ff": None, "size": 0}, "size"),
        ({"f0": 0.0}, "f0"),
        ({"f0": 2e4}, "10000 Hz"),
        ({"f0": [1.0, 2.0]}, "single number"),
        ({"method": "hexagonal"}, "method"),
        ({"maximize": "all"}, "maximize"),
        ({"region": (1, 2, 3)}, "SkyDisc"),
        ({"objective": "mean"}, "needs size"),
        ({"optimizer": "adam"}, "optax"),
        ({"method": "grid", "optimizer": optax.adam(0.1)}, "optimized"),
        ({"start": ([1.0, 2.0], [1.0])}, "equally long"),
        ({"effort": 0}, "effort"),
        ({"f0": 100.0}, r"about \d.*e\+0[56] templates.*200,000.*lattice"),
        ({"f0": 1e4, "method": "lattice"}, r"e\+10 templates.*SkyLattice"),
        ({"min_ff": None, "size": 10**9}, "SkyLattice"),
    ],
)
def test_bad_requests_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        cgw.place_templates(**{"obs": brute.thesis(2), "f0": 1.0, "min_ff": 0.97} | changes)


@pytest.mark.parametrize(
    "metric", [np.eye(2), np.zeros((3, 3)), -np.eye(3), np.tri(3), np.full((3, 3), np.nan)]
)
def test_cover_sphere_refuses_what_is_not_a_metric(metric):
    with pytest.raises(ValueError, match="metric"):
        cgw.cover_sphere(metric, 5)


@pytest.mark.parametrize(
    ("kind", "numbers", "cause"),
    [
        ("SkyDisc", (1, 1, 0), "radius"),
        ("SkyDisc", (30, 1, 0.1), "colatitude"),
        ("SkyBox", (2, 1, 0, 1), "theta_max"),
        ("SkyBox", (1, 2, 0, 360), "radians"),
        ("SkyBox", (1, 2, 3, 3), "phi_max"),
    ],
)
def test_bad_regions_are_refused(kind, numbers, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(cgw, kind)(*numbers)


def test_32_bit_mode_is_refused(search):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        cgw.count_templates(*search, 0.97)
