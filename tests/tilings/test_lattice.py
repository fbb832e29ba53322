import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree, Voronoi

import jaxcgw as cgw
from jaxcgw.banks.extent import furthest
from jaxcgw.banks.proofs.remainder import remainder
from jaxcgw.banks.starts.a_star import AStar
from jaxcgw.banks.starts.unrolling import Unrolled
from jaxcgw.banks.tile import problem_of
from jaxcgw.banks.tiling import rows_in
from jaxcgw.geometry.ellipsoid import Ellipsoid, lengths, normalised
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.model.constants import AU, SUN_MASS
from jaxcgw.model.wave import SHAPIRO_SOFTENING
from tests.banks.brute_force import near_sun
from tests.tilings import exact
from tests.tilings.exact import DAY, START

H1 = exact.network("H1", 1)
STAR = cgw.Source(100.0, 1.0, 2.0, spindown=(-1e-10,), ref_time=START)
SCORPIUS = cgw.Source.from_equatorial(
    100.0, 4.276, -0.273, ref_time=START, binary=cgw.Binary(2.0, 68023.7, START)
)
ALL_SKY = cgw.Space(f0=(100, 100.1), fdot=(-1e-9, 0))
BEHIND_THE_SUN = cgw.SkyDisc(np.pi / 2, 0.2, 0.02)


class Wobble(cgw.Modulation):
    size: float
    period: float

    def phase(self, tau):
        return self.size * jnp.sin(2 * jnp.pi * tau / self.period)


@pytest.fixture(scope="module")
def all_sky():
    return cgw.tile(ALL_SKY, H1, 0.3, method="lattice")


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_star_has_its_covering_radius_and_its_voronoi_cell(n, rng):
    star = AStar.covering(n, 0.7)
    points = np.array(list(itertools.product(range(-2, 3), repeat=n))) @ star.generator.T
    diagram = Voronoi(points + 1e-9 * rng.normal(size=points.shape))
    corners = diagram.vertices[diagram.regions[diagram.point_region[len(points) // 2]]]
    directions = rng.normal(size=(20, n))
    np.testing.assert_allclose(lengths(corners), 0.7, rtol=1e-6)
    np.testing.assert_allclose(star.support(directions), (directions @ corners.T).max(axis=1), rtol=1e-6)


@pytest.mark.parametrize("axes", [(3, 3, 3), (14, 13, 3), (50, 2, 0.6), (300, 200, 1)])
def test_unrolling_stretches_nothing_and_reaches_the_whole_face(axes, rng):
    sky = Ellipsoid.of(np.diag(np.square(axes) * 1.0))
    plane = Unrolled.of(sky)
    points = rng.uniform(-1, 1, (20_000, 2)) * (plane.core.axes[:2] + plane.rim)
    steps, faces = 0.01 * rng.normal(size=points.shape), np.ones(len(points))
    (units, beyond, _), moved = plane.units(points, faces), plane.units(points + steps, faces)[0]
    assert (lengths((moved - units) * sky.axes) <= lengths(steps) * (1 + 1e-6)).all()
    targets = abs(normalised(rng.normal(size=(2000, 3)))) * [1, -1, 1]
    spacing = np.sqrt(plane.area / len(points))
    assert KDTree(units[beyond <= 0] * sky.axes).query(targets * sky.axes)[0].max() < 4 * spacing


def test_furthest_bounds_every_step_on_the_sky_and_is_close(rng):
    sky = Ellipsoid.of(np.diag([25.0, 9.0, 1.0]))
    units, everywhere = normalised(rng.normal(size=(30, 3))), sky.spiral(200_000)
    gradient, bounds, reached = np.array([1.0, -2.0, 0.5]), [], []
    for unit in units:
        room = 0.25 - lengths((everywhere - unit) * sky.axes) ** 2
        reached.append(((everywhere[room > 0] - unit) @ gradient + 0.3 * np.sqrt(room[room > 0])).max())
        bounds.append(furthest(sky, unit[None], gradient, 0.5, 0.3)[0])
    assert (np.array(bounds) >= reached).all()
    assert np.median(np.divide(bounds, reached)) < 1.05


@pytest.mark.parametrize(
    ("space", "options"),
    [
        (cgw.Space(STAR, f0=(100, 100.01), fdot=(-1e-8, 0)), {}),
        (cgw.Space(f0=(30, 60), fdot=(-1e-9, 0)), {}),
        (cgw.Space(STAR.replace(ref_time=START - 3e8), sky="all", f0=(30, 30.001), fdot=(-1e-9, 0)), {}),
        (cgw.Space(f0=(500, 500.001), fdot=(-1e-9, 0), sky=BEHIND_THE_SUN), {}),
        (cgw.Space(STAR, ra=(1, 1.5), dec=(0, 0.3)), {}),
        pytest.param(
            cgw.Space(f0=(500, 501), fdot=(-1e-8, 0)), {"coherence_time": 5000}, marks=pytest.mark.slow
        ),
        pytest.param(
            cgw.Space(f0=(20, 20.01), fdot=(-1e-9, 0), fddot=(0, 1e-13)), {}, marks=pytest.mark.slow
        ),
        pytest.param(
            cgw.Space(STAR.replace(ref_time=None), sky="all", fdot=(0, 1e-9)), {}, marks=pytest.mark.slow
        ),
        pytest.param(cgw.Space(SCORPIUS, f0=(100, 100.01), fdot=(-1e-9, 0)), {}, marks=pytest.mark.slow),
    ],
    ids=["directed", "wide", "old", "sun", "no band", "segments", "fddot", "no ref_time", "known orbit"],
)
def test_the_proved_bound_holds_for_the_exact_phase(space, options, rng):
    tiling = cgw.tile(space, H1, 0.2, method="lattice", **options)
    variances = exact.at_nearest(tiling, exact.draw(space, H1, rng, 3000, edges=0.3))
    assert tiling.proved
    assert variances.max() <= tiling.mismatch == 0.2
    # Behind the Sun the bound on the Shapiro delay is far from sharp.
    assert variances.max() > (0.02 if space.sky is BEHIND_THE_SUN else 0.12)


@pytest.mark.parametrize(
    ("days", "segment", "data"),
    [
        (20, 1, [[0, 20]]),
        pytest.param(30, 2, [[0, 1.5], [11, 11.1], [29.9, 30]], marks=pytest.mark.slow),
        pytest.param(800, 20, [[0, 800]], marks=pytest.mark.slow),
    ],
    ids=["even", "one heavy segment", "two years"],
)
def test_the_shapiro_delay_is_bounded_within_segments(days, segment, data, rng):
    obs = exact.network("H1", days, segments=START + DAY * np.array(data))
    sun = problem_of(cgw.Space(f0=(100, 100.001)), obs, segment * DAY).extent.embedding.sky.sun
    first = unit_vectors(*near_sun(obs[0], rng, 500))
    first[:100] = -normalised(np.transpose(obs[0].earth.state(rng.uniform(0, DAY, 100)).from_sun))
    second = normalised(first + 10 ** rng.uniform(-3, 0, (500, 1)) * rng.normal(size=(500, 3)))
    t = DAY * np.concatenate([np.arange(begin, end, segment / 40) for begin, end in data])
    from_sun = np.array(obs[0].earth.state(t).from_sun) / AU
    depths = (np.linalg.norm(from_sun, axis=0) + n @ from_sun + SHAPIRO_SOFTENING for n in (first, second))
    errors = 2 * np.pi * 100 * 2 * SUN_MASS * np.log(np.divide(*depths))
    parts = np.split(errors, 1 + np.flatnonzero(np.diff(t // (segment * DAY))), axis=1)
    found = np.sqrt(sum(part.var(axis=1) * part.shape[1] for part in parts) / len(t))
    bound = sun.error(sun.gap(first), sun.gap(second), lengths(first - second))
    assert (found <= bound).all()
    assert found.max() > 0.1 * bound.max()


@pytest.mark.slow
def test_a_year_with_gaps_and_unequal_detectors(rng):
    segments = START + DAY * np.array([[0, 20], [50, 51.5], [200, 290], [360, 365]])
    obs = exact.network("H1", 365, segments=segments) + exact.network("V1", 100, noise_asd=2.0)
    space = cgw.Space(STAR, f0=(100, 100.0001), fdot=(-1e-13, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.001))
    tiling = cgw.tile(space, obs, 0.3, method="lattice")
    assert tiling.proved
    assert 0.2 < exact.at_nearest(tiling, exact.draw(space, obs, rng, 2000)).max() <= 0.3


@pytest.mark.parametrize(
    "space",
    [
        cgw.Space(
            SCORPIUS, f0=(100, 100.001), asini=(1.9, 2.0), t_asc=(START, START + 20), period=(68023, 68024)
        ),
        pytest.param(
            cgw.Space(
                STAR.replace(modulations=(Wobble(1, 3e4),)), f0=(100, 100.001), size=(0, 5), period=(3e4, 4e4)
            ),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            cgw.Space(
                STAR.replace(modulations=(cgw.Glitch(4e4, 0),)),
                f0=(100, 100.001),
                df=(0, 1e-4),
                time=(2e4, 6e4),
            ),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            cgw.Space(SCORPIUS, sky=cgw.SkyDisc(1, 2, 0.2), f0=(100, 100.001), asini=(1.99, 2)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["orbit", "wobble", "glitch", "sky and orbit"],
)
def test_other_ranges_are_covered_but_not_proved(space, rng, tmp_path):
    cgw.tile(space, H1, 0.3, method="lattice").save(tmp_path / "tiling.npz")
    tiling = cgw.Tiling.load(tmp_path / "tiling.npz")
    assert not tiling.proved
    assert (
        0.12 < exact.at_nearest(tiling, exact.draw(space, H1, rng, 8000, 0.3), longest=DAY / 8).max() <= 0.3
    )


def test_the_linear_phase_is_within_its_remainder_of_the_exact_one(all_sky, rng):
    rows, sources = rows_in(all_sky), exact.draw(ALL_SKY, H1, rng, 3000)
    far_from_sun = np.sin(sources.theta) * np.cos(sources.phi - 0.2) < 0.5
    errors = abs(np.sqrt(rows.mismatches(sources)) - np.sqrt(exact.at_nearest(all_sky, sources)))
    slope, constant = remainder(rows.embedding)
    # At 60 degrees from the Sun, the Shapiro delay adds under 1e-4 radians.
    assert errors[far_from_sun].max() < slope * np.sqrt(0.3) + constant + 1e-4 < 1e-3


def test_the_beam_pattern_costs_little(all_sky, rng):
    sources = exact.draw(ALL_SKY, H1, rng, 3000)
    assert np.quantile(exact.at_nearest(all_sky, sources, exact.losses), 0.99) < 0.3
    # In a day one detector's phase hardly tells north from south, but its beam pattern does.
    high = abs(sources.dec) > 0.6
    assert (all_sky[all_sky.nearest(sources)].dec * sources.dec > 0)[high].all()


def test_the_two_faces_share_their_stacks_on_the_rim(all_sky):
    places = rows_in(all_sky).embedding.places(rows_in(all_sky).table.origin)
    assert (abs(places[:, 2]) < 1e-6).sum() > 10
    assert not KDTree(places).query_pairs(1e-6)


def test_indices(all_sky, rng):
    size = len(all_sky)
    indices = rng.integers(size, size=(20, 5))
    np.testing.assert_array_equal(all_sky.nearest(all_sky[indices]), indices)
    assert all_sky.nearest(all_sky[-1]) == size - 1
    assert isinstance(all_sky[7].f0, float)
    np.testing.assert_array_equal(all_sky[10:2:-3].f0, all_sky[[10, 7, 4]].f0)
    assert all_sky[:0].f0.shape == all_sky.nearest(all_sky[:0]).shape == (0,)
    row = all_sky[:1000]
    np.testing.assert_allclose(np.diff(row.f0), row.f0[1] - row.f0[0], rtol=1e-7)
    assert np.ptp(row.theta) == np.ptp(row.spindown[0]) == 0
    with pytest.raises(IndexError, match="outside a tiling"):
        all_sky[size]
    with pytest.raises(TypeError, match="whole numbers"):
        all_sky[1.5]
    with pytest.raises(ValueError, match="too many to hold"):
        all_sky[:]


def test_nearest_takes_any_reference_time_and_sources_outside_the_space(all_sky, rng):
    sources = exact.draw(ALL_SKY, H1, rng, 100)
    earlier = sources.replace(ref_time=sources.ref_time - 1e7, f0=sources.f0 - 1e7 * sources.spindown[0])
    np.testing.assert_array_equal(all_sky.nearest(earlier), all_sky.nearest(sources))
    assert all_sky[all_sky.nearest(STAR.replace(f0=500.0))].f0 == pytest.approx(100.1, abs=0.03)
    with pytest.raises(ValueError, match="on the host"):
        jax.jit(all_sky.nearest)(STAR)


@pytest.mark.slow
def test_a_size_is_not_passed_and_a_mean_is_met(rng):
    sized = cgw.tile(ALL_SKY, H1, size=10**7, method="lattice")
    sources = exact.draw(ALL_SKY, H1, rng, 3000, edges=0)
    assert 0.9e7 < len(sized) <= 1e7
    assert 0.7 * sized.mismatch < exact.at_nearest(sized, sources).max() <= sized.mismatch
    tiling = cgw.tile(ALL_SKY, H1, 0.1, method="lattice", objective="mean")
    # So small a lattice gains and loses whole stacks, so its mean moves in steps of a few percent.
    # The mean may be within half a percent of its limit, which it takes a large sample to tell.
    assert 0.09 < exact.at_nearest(tiling, exact.draw(ALL_SKY, H1, rng, 100_000, edges=0)).mean() <= 0.1


@pytest.mark.slow
def test_a_count_from_a_sample_agrees_with_the_placed_lattice():
    space = cgw.Space(f0=(3000, 3001), fdot=(-1e-9, 0))
    counted = problem_of(space, H1, None).counted(0.2)
    assert (counted.weight > 1).any()
    assert counted.size == pytest.approx(len(cgw.tile(space, H1, 0.2, method="lattice")), rel=0.03)


@pytest.mark.parametrize(
    ("space", "arguments", "message"),
    [
        (ALL_SKY, {}, "either mismatch"),
        (ALL_SKY, {"mismatch": 0.3, "size": 10}, "either mismatch"),
        (ALL_SKY, {"mismatch": 0}, "mismatch must be from"),
        (ALL_SKY, {"size": 0.5}, "whole number"),
        (ALL_SKY, {"mismatch": 0.3, "method": "grid"}, "method must be"),
        (ALL_SKY, {"mismatch": 0.3, "coherence_time": 0}, "coherence_time must be"),
        ({"f0": (1, 2)}, {"mismatch": 0.3}, "must be a Space"),
        (cgw.Space(f0=(9000, 9001), fdot=(-1e-9, 0)), {"mismatch": 1e-4}, "--count"),
    ],
)
def test_bad_arguments_are_refused(space, arguments, message):
    with pytest.raises(ValueError, match=message):
        cgw.tile(space, H1, **arguments)


def test_a_singular_metric_is_refused():
    with pytest.raises(
        ValueError, match=r"singular: (argp and t_periapsis|t_periapsis and argp) can stand in"
    ):
        cgw.tile(cgw.Space(SCORPIUS, f0=(100, 101), argp=(0, 0.1), t_periapsis=(START, START + 99)), H1, 0.3)
