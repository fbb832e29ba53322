import math
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcgw as cgw

START = 1238166018
STAR = cgw.Source(100.0, 1.0, 2.0, spindown=(-1e-10, 1e-20), ref_time=START)
PAIR = STAR.replace(binary=cgw.Binary(2.0, 68000.0, START + 500.0, 0.01, 0.7))


def test_without_a_source_it_is_the_whole_sky_at_the_middle_of_the_data(rng):
    space = cgw.Space(fdot=(-1e-9, 0), f0=(100, 100.1))
    obs = cgw.Observation.circular(1000.0, alpha=1.0, beta0=0.0, gamma=0.0, start=200.0)
    uniform = rng.random((4000, 4))
    sources = space.sources(uniform, obs)
    assert space.dimensions == 4
    assert set(sources.ref_time) == {700.0}
    np.testing.assert_allclose(sources.f0, 100 + 0.1 * uniform[:, 0], rtol=1e-14)
    np.testing.assert_allclose(sources.spindown[0], -1e-9 * (1 - uniform[:, 1]), atol=1e-23)
    assert stats.kstest(np.sin(sources.dec), "uniform", (-1, 2)).pvalue > 1e-3
    assert stats.kstest(sources.ra, "uniform", (0, 2 * math.pi)).pvalue > 1e-3


def test_the_source_gives_whatever_has_no_range(rng):
    sources = cgw.Space(PAIR, fddot=(0, 1e-19), asini=(1, 3)).sources(rng.random((50, 2)))
    assert set(sources.f0) == {100.0}
    assert set(sources.theta) == {1.0}
    assert set(sources.spindown[0]) == {-1e-10}
    assert set(sources.binary.t_periapsis) == {START + 500.0}
    assert np.ptp(sources.binary.asini) > 1.5
    assert np.ptp(sources.spindown[1]) > 5e-20


def test_an_orbit_can_be_timed_from_its_node():
    space = cgw.Space(PAIR, t_asc=(START, START + 100), period=(67000, 69000), eta=(-0.02, 0.02))
    orbit = space.sources(np.array([0.5, 1.0, 0.0])).binary
    assert orbit.t_periapsis - orbit.argp / (2 * math.pi) * 69000 == pytest.approx(START + 50, abs=1e-6)
    assert orbit.ecc * math.sin(orbit.argp) == pytest.approx(-0.02)
    assert orbit.ecc * math.cos(orbit.argp) == pytest.approx(0.01 * math.cos(0.7))


def test_regions_of_the_sky(rng):
    uniform = rng.random((500, 2))
    box = cgw.Space(STAR, ra=(1.0, 1.5), dec=(-0.2, 0.6)).sources(uniform)
    np.testing.assert_allclose([box.ra.min(), box.ra.max()], [1.0, 1.5], atol=0.01)
    np.testing.assert_allclose([box.dec.min(), box.dec.max()], [-0.2, 0.6], atol=0.01)
    disc = cgw.Space(STAR, sky=cgw.SkyDisc(1.0, 2.0, 0.1)).sources(uniform)
    cos = np.cos(disc.theta) * np.cos(1.0) + np.sin(disc.theta) * np.sin(1.0) * np.cos(disc.phi - 2.0)
    assert 0.099 < np.arccos(cos).max() <= 0.1
    line = cgw.Space(STAR, dec=(0.1, 0.2)).sources(uniform[:, :1])
    np.testing.assert_allclose(line.ra, STAR.ra)


def test_sources_can_be_traced_and_a_space_pickled():
    space = pickle.loads(pickle.dumps(cgw.Space(STAR, sky="all", f0=(100, 102))))
    slope = jax.jit(jax.grad(lambda u: space.sources(u).f0 + jax.numpy.cos(space.sources(u).theta)))
    np.testing.assert_allclose(slope(np.array([0.3, 0.4, 0.2])), [2, -2, 0], atol=1e-12)


@pytest.mark.parametrize(("name", "other"), [("ra", {}), ("ra", {"dec": (0, 1)}), ("phi", {"theta": (1, 2)})])
@pytest.mark.parametrize("source", [None, STAR])
def test_a_range_of_longitude_may_pass_through_zero(source, name, other, rng):
    space = cgw.Space(source, f0=(100, 101), **other, **{name: (6.2, 0.1)})
    assert space.ranges[name] == (6.2, 0.1 + math.tau)
    east = (getattr(space.sources(rng.random((500, space.dimensions))), name) - 6.2) % math.tau
    # 500 uniform draws all miss a fortieth of the range with a chance of 3e-6.
    assert (east.min(), east.max()) == pytest.approx((0, math.tau - 6.1), abs=0.005)


def test_a_box_through_zero_is_the_same_however_it_is_written(rng):
    uniform = rng.random((50, 2))
    forms = [{"sky": cgw.SkyBox(1, 2, 6.2, east)} for east in (0.1, 0.1 + math.tau)]
    expected = cgw.Space(STAR, theta=(1, 2), phi=(6.2, 0.1)).sources(uniform)
    for form in forms:
        np.testing.assert_allclose(cgw.Space(STAR, **form).sources(uniform).phi, expected.phi, atol=1e-14)
    with pytest.raises(ValueError, match="for every longitude, give 0 and 2 pi"):
        cgw.SkyBox(1, 2, math.tau, 0)


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (None, {"f0": (100, 100)}, "f0 is empty"),
        (None, {"f0": (101, 100)}, "f0 is reversed"),
        (None, {"f0": 100}, "must be a range"),
        (None, {"f0": (100, math.nan)}, "finite"),
        (None, {"f0": (-1, 100)}, "above 0"),
        (None, {"fdot": (-1e-9, 0)}, "range of frequency"),
        (None, {"f0": (1, 2), "fdott": (0, 1)}, "fdott"),
        (None, {"f0": (1, 2), "asini": (0, 1)}, "an orbit needs"),
        (None, {"f0": (1, 2), "sky": "north"}, "sky must be"),
        (STAR, {}, "needs a range"),
        (STAR, {"asini": (1, 2)}, "no binary"),
        (STAR, {"sky": "all", "ra": (0, 1)}, "both give the sky"),
        (STAR, {"dec": (0, 2)}, "dec must lie"),
        (STAR, {"dec": (30, -30)}, "dec must lie"),
        (STAR, {"dec": (0.2, 0.1)}, r"write \(0.1, 0.2\)$"),
        (STAR, {"ra": (350, 10)}, r"2 pi radians wide, got \(350, 10\)"),
        (STAR, {"phi": (math.tau, 0)}, "2 pi radians wide"),
        (PAIR, {"argp": (6.2, 0.1)}, r"or \(6.2, 6.383\d+\) to pass through zero"),
        (PAIR, {"t_asc": (START + 0.25, START + 0.125)}, r"write \(1238166018.125, 1238166018.25\)"),
        (STAR, {"f0": (1, 2), "ref_time": 0}, "the source's is"),
        (PAIR, {"ecc": (0, 1)}, "ecc must be"),
        (PAIR, {"sky": "all"} | {f"f{order}": (1, 2) for order in range(5)}, "at most 6"),
    ],
)
def test_a_bad_space_is_refused(source, arguments, message):
    with pytest.raises(ValueError, match=message):
        cgw.Space(source, **arguments)
