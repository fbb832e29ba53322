from dataclasses import replace

import numpy as np
import optax
import pytest
from scipy.spatial import Delaunay, KDTree

import jaxcgw as cgw
from jaxcgw.banks.optimization import row_search
from jaxcgw.banks.optimization.annealing import COLD, Settings
from jaxcgw.banks.optimization.rows import RowSpace
from jaxcgw.banks.starts.row_lattice import best_layout
from jaxcgw.banks.tile import problem_of
from jaxcgw.banks.tiling import rows_in
from tests.tilings import exact
from tests.tilings.exact import DAY, START

H1 = exact.network("H1", 1)
STAR = cgw.Source(100.0, 1.0, 2.0, spindown=(-1e-10,), ref_time=START)
ALL_SKY = cgw.Space(f0=(20, 20.1), fdot=(-5e-10, 0))
THIN = cgw.Space(STAR, f0=(100, 100.01), fdot=(-1e-10, 0))
"""One row covers it."""
STRIP = cgw.Space(STAR, f0=(100, 100.01), fdot=(-1.2e-9, 0))
"""A few rows cover it, and a lattice's do not fit its edges."""
DISC = cgw.Space(f0=(100, 100.1), fdot=(-1e-9, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.2))


def both(space, *arguments, effort=0.2, **options):
    return cgw.tile(space, H1, *arguments, effort=effort, **options), cgw.tile(
        space, H1, *arguments, method="lattice", **options
    )


def untrimmed(space):
    """The rows of A_n* that come within a covering radius of the space, whether or not they serve it."""
    problem = problem_of(space, H1, None)
    return problem._replace(extent=replace(problem.extent, trimmed=False)).lattice_within(0.3)[1].rows


@pytest.mark.parametrize(
    ("space", "share"),
    [
        (ALL_SKY, 0.5),
        (THIN, 0.97),
        (DISC, 0.4),
        pytest.param(cgw.Space(f0=(50, 50.1)), 0.8, marks=pytest.mark.slow),
        pytest.param(cgw.Space(f0=(20, 22), fdot=(-3e-9, 0)), 0.7, marks=pytest.mark.slow),
        pytest.param(
            cgw.Space(STAR, f0=(100, 100.1), fdot=(-3e-9, 0), fddot=(0, 3e-13)), 0.9, marks=pytest.mark.slow
        ),
    ],
    ids=["all sky", "thin", "disc", "no spin-down", "stacks", "fddot"],
)
def test_optimised_rows_are_fewer_and_keep_the_bound(space, share, rng):
    tiling, lattice = both(space, 0.3)
    assert len(tiling) <= len(lattice)
    assert len(tiling) < share * len(untrimmed(space))
    assert (tiling.mismatch, tiling.proved) == (0.3, True)
    assert 0.2 < exact.at_nearest(tiling, exact.draw(space, H1, rng, 12_000, edges=0.3)).max() <= 0.3


@pytest.mark.slow
def test_too_many_rows_are_moved_as_stacks(rng):
    space = cgw.Space(f0=(30, 30.1), fdot=(-1e-6, 0))
    tiling, lattice = both(space, 0.3)
    assert rows_in(tiling).table.rows.min() > 1000
    assert len(tiling) < 0.75 * len(lattice)
    assert 0.2 < exact.at_nearest(tiling, exact.draw(space, H1, rng, 12_000)).max() <= 0.3


@pytest.mark.slow
def test_a_low_effort_moves_only_stacks(rng):
    space = cgw.Space(f0=(30, 30.1), fdot=(-2e-8, 0))
    tiling, lattice = both(space, 0.3, effort=0.01)
    assert rows_in(tiling).table.rows.min() > 10
    assert len(tiling) < 0.9 * len(lattice)
    assert 0.2 < exact.at_nearest(tiling, exact.draw(space, H1, rng, 12_000, edges=0.3)).max() <= 0.3


@pytest.mark.slow
def test_a_sum_of_segments_is_optimised_where_the_sky_stands_in_for_the_spin_down(rng):
    space, obs = cgw.Space(f0=(12, 12.02), fdot=(-1e-10, 0)), exact.network("H1", 16)
    tiling, lattice = (
        cgw.tile(space, obs, 0.3, coherence_time=DAY, **options)
        for options in ({"effort": 0.3}, {"method": "lattice"})
    )
    assert len(tiling) < 0.7 * len(lattice)
    assert (tiling.mismatch, tiling.proved) == (0.3, True)
    assert 0.25 < exact.at_nearest(tiling, exact.draw(space, obs, rng, 4000, edges=0.3)).max() <= 0.3


@pytest.mark.slow
def test_an_orbit_is_optimised_and_sampled(rng):
    source = STAR.replace(binary=cgw.Binary(2.0, 68023.7, START))
    space = cgw.Space(source, f0=(100, 100.01), asini=(2.0, 2.01), t_asc=(START, START + 30))
    tiling, lattice = both(space, 0.3)
    assert not tiling.proved
    assert len(tiling) < len(lattice)
    assert exact.at_nearest(tiling, exact.draw(space, H1, rng, 3000), longest=2e4).max() <= 0.3


def probed(space, scatter, rounds, obs=H1, coherence_time=None):
    """The space's rows, shaken off their lattice, after their probes have climbed for some rounds."""
    extent = problem_of(space, obs, coherence_time).extent
    rows, settings = RowSpace.of(extent, best_layout(extent, 0.6)[0]), Settings.of(None, 1.0, 0, None)
    descent = row_search.descent_of(rows, row_search.start_of(rows, 0.6, False), 0.6, settings)
    descent.shake(scatter)
    for _ in range(rounds):
        descent.round(COLD, moving=False)
    return rows, descent


def within_a_period(descent, points, shifts=(0,)):
    """Points in radii, brought into the first period along the rows, and repeated at these shifts."""
    loss = descent.loss
    x, period = loss.embedded(points), loss.cell[0, 0] / loss.radius
    x[loss.flat] %= period
    return np.hstack([x + shift * period * np.eye(len(x))[:, [loss.flat]] for shift in shifts]).T


@pytest.mark.parametrize("space", [ALL_SKY, DISC], ids=["all sky", "disc"])
def test_the_proof_finds_the_covering_radius_of_any_rows(space, rng):
    rows, descent = probed(space, 0.1, 4)
    points, placed = rows.uniform(descent.loss.cell[0, 0], rng, 200_000), rows.placed(descent)
    tree = KDTree(within_a_period(descent, descent.templates, (-1, 0, 1)))
    sampled, deepest = (
        0.6 * tree.query(within_a_period(descent, points))[0].max(),
        0.6 * descent.reading.worst,
    )
    proof = placed.proof(0.99 * sampled)
    assert len(proof.uncovered(proof.everything(), 0.01).cuts)
    assert 0.99 * sampled < deepest
    assert sampled < placed.covering_radius(0.9 * sampled, lambda done: None) < 1.04 * deepest


def test_probes_find_the_holes_of_the_delaunay_triangulation():
    descent = probed(cgw.Space(STAR, f0=(100, 100.1), fdot=(-6e-9, 0), fddot=(0, 5e-13)), 0.05, 8)[1]
    loss, sites = descent.loss, within_a_period(descent, descent.templates, (-1, 0, 1))
    corners = sites[Delaunay(sites).simplices]
    edges = corners[:, 1:] - corners[:, :1]
    shares = np.linalg.pinv(edges @ edges.transpose(0, 2, 1)) @ (edges**2).sum(axis=2, keepdims=True) / 2
    centres = corners[:, 0] + (shares * edges).sum(axis=1)
    # A circumcentre is a hole if it lies inside its simplex.
    holes = (shares.min(axis=(1, 2)) > 0.05) & (shares.sum(axis=(1, 2)) < 0.95)
    holes &= (loss.radius * centres @ loss.borders[:, :-1].T > loss.borders[None, :, -1]).all(axis=1)
    holes &= abs(centres[:, 0] * loss.radius / loss.cell[0, 0] - 0.5) < 0.4
    found = within_a_period(descent, descent._probes.points)
    assert holes.sum() > 200
    assert np.mean(KDTree(found).query(centres[holes])[0] < 0.1) > 0.98


def test_probes_settle_on_an_oblique_edge_and_do_not_overstate_its_holes():
    descent = probed(cgw.Space(f0=(12, 12.02), fdot=(-1e-10, 0)), 0.05, 4, exact.network("H1", 16), DAY)[1]
    loss, (points, near, weights) = descent.loss, descent._probes
    on_edge = (weights[len(near) :].max(axis=0) > 0.01) & (descent.reading.losses > 0.5)
    inside = (loss.borders[:, :-1] @ points - loss.borders[:, -1:]).min(axis=0)[on_edge] / loss.radius
    tree = KDTree(within_a_period(descent, descent.templates, (-1, 0, 1)))
    true = tree.query(within_a_period(descent, points[:, on_edge]))[0]
    assert on_edge.sum() > 1000
    assert np.mean(inside < -0.01) < 0.005
    # The soft minimum keeps a probe short of its hole by up to its width, of 0.01 radii.
    assert np.mean(np.sqrt(descent.reading.losses[on_edge]) > true + 0.02) < 0.01


@pytest.mark.slow
def test_a_budget_serves_the_mean(rng):
    tiling, lattice = both(ALL_SKY, size=10**6, objective="mean")
    sources = exact.draw(ALL_SKY, H1, rng, 3000, edges=0)
    variances = exact.at_nearest(tiling, sources)
    assert 0.9e6 < len(tiling) <= 1e6
    # The lattice has one layer in the spin-down, and so is good already. A lattice of two has a mean of 0.19.
    assert variances.mean() < min(0.1, 0.95 * exact.at_nearest(lattice, sources).mean())
    assert variances.max() <= tiling.mismatch


@pytest.mark.slow
def test_a_budget_serves_the_worst_and_a_mean_is_met(rng):
    tiling, lattice = both(ALL_SKY, size=10**6)
    sources = exact.draw(ALL_SKY, H1, rng, 12_000, edges=0)
    assert 0.9e6 < len(tiling) <= 1e6
    assert exact.at_nearest(tiling, sources).max() <= tiling.mismatch < 0.7 * lattice.mismatch
    tiling, lattice = both(ALL_SKY, 0.1, objective="mean")
    assert len(tiling) < 0.7 * len(lattice)
    assert exact.at_nearest(tiling, sources).mean() == pytest.approx(0.0995, abs=0.002)


def test_any_optimiser_serves_and_a_seed_repeats():
    space, stages = STRIP, []
    options = {"optimizer": optax.sgd(0.01, momentum=0.5), "effort": 0.3, "seed": 3}
    first = cgw.tile(space, H1, 0.3, progress=lambda stage, done: stages.append((stage, done)), **options)
    np.testing.assert_array_equal(first[:].f0, cgw.tile(space, H1, 0.3, **options)[:].f0)
    assert len(first) < len(cgw.tile(space, H1, 0.3, method="lattice"))
    assert {("moving rows", 1), ("proving", 1)} <= set(stages)
    with pytest.raises(ValueError, match="not finite"):
        cgw.tile(space, H1, 0.3, optimizer=optax.sgd(np.nan))
