"""Spaces that are thinner than a template in some direction."""

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.geometry.ellipsoid import Ellipsoid
from tests.banks import brute_force as brute
from tests.tilings import exact
from tests.tilings.exact import DAY, START

H1 = exact.network("H1", 1)
MIDDLE = START + DAY / 2


def lattice(space):
    return cgw.tile(space, H1, 0.3, method="lattice")


def worst(tiling, rng):
    return exact.at_nearest(tiling, exact.draw(tiling.space, H1, rng, 3000, edges=0.3)).max()


@pytest.mark.parametrize("method", ["lattice", "optimized"])
def test_one_short_row_covers_a_small_space_and_every_template_serves(method, rng):
    ranges = {"f0": (20, 20.00002), "fdot": (-3e-10, 0), "ref_time": MIDDLE}
    space = cgw.Space(**ranges, sky=cgw.SkyDisc(1.0, 2.0, 0.03))
    tiling = cgw.tile(space, H1, 0.3, method=method)
    assert tiling.proved
    # The proof's margin may add a template whose share begins just past the space's edge.
    wider = cgw.Space(**ranges, sky=cgw.SkyDisc(1.0, 2.0, 0.0315))
    assert len(np.unique(tiling.nearest(exact.draw(wider, H1, rng, 3000, edges=0.3)))) == len(tiling) <= 21
    assert worst(tiling, rng) <= 0.3


def thin_and_flat(direction, rng):
    """A space that is thin in one direction, and the same one without that direction."""
    f0, theta, phi, width = rng.uniform([30, 0.5, 0, 0.1], [150, 2.6, 6, 1])
    star, band = cgw.Source(f0, theta, phi, ref_time=MIDDLE), {"f0": (f0, f0 + 1e-3)}
    fdot, disc = {"fdot": (-1e-8, 0)}, {"sky": cgw.SkyDisc(theta, phi, 0.5)}
    thin, rest = {
        "f0": ({"f0": (f0, f0 + 1e-7 * width)}, fdot),
        "fdot": ({"fdot": (-2e-11 * width, 0)}, band | disc),
        "fddot": ({"fddot": (0, 1e-15 * width)}, band | fdot),
        "fdot under fddot": ({"fdot": (-2e-11 * width, 0)}, band | {"fddot": (0, 1e-12)}),
        "sky": ({"sky": cgw.SkyDisc(theta, phi, 1e-4 * width)}, band | fdot),
    }[direction]
    return cgw.Space(star, **thin, **rest), cgw.Space(star, **rest)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("direction", ["f0", "fdot", "fddot", "fdot under fddot", "sky"])
def test_a_thin_direction_gets_one_layer(direction, seed):
    rng = np.random.default_rng(seed)
    thin, flat = map(lattice, thin_and_flat(direction, rng))
    # A second layer would double the count. Holding a direction takes a little of the radius.
    assert len(thin) < 1.4 * len(flat)
    assert thin.proved
    assert 0.2 < worst(thin, rng) <= 0.3


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_strip_of_sky_gets_one_line_of_directions(seed):
    rng = np.random.default_rng(seed)
    theta, phi = rng.uniform([0.6, 0], [2.4, 6])
    down, across = rng.permutation([1e-4, 0.15])
    space = cgw.Space(f0=(300, 300.001), sky=cgw.SkyBox(theta, theta + down, phi, phi + across))
    tiling = lattice(space)
    ends = space.sources(np.array([[0.5, 0, 0], [0.5, 1, 1]]), H1)
    apart = np.diff(brute.unit(ends.theta, ends.phi))[:, 0]
    length = np.sqrt(apart @ cgw.sky_metric(H1, 300.0, maximize="frequency") @ apart)
    # Rows of a hexagonal lattice are 1.5 radii apart, and a little less for the strip's curvature.
    assert len(np.unique(tiling[:].theta + tiling[:].phi)) <= 2 + length / (1.3 * np.sqrt(0.3))
    assert worst(tiling, rng) <= 0.3


def test_the_sun_is_allowed_for_in_a_thin_space(rng):
    tiling = lattice(cgw.Space(f0=(500, 500.001), fdot=(-1e-11, 0), sky=cgw.SkyDisc(np.pi / 2, 0.2, 0.003)))
    assert len(tiling) < 400
    assert worst(tiling, rng) <= 0.3


@pytest.mark.parametrize("seed", range(8))
def test_a_patch_s_support_is_the_greatest_scalar_product(seed):
    rng = np.random.default_rng(seed)
    region = brute.random_region(rng)
    sky = Ellipsoid.of(brute.random_metric(rng, (3, 2, 1)), region, (1e-4, 0, 0))
    units = sky.units(*brute.points_in(region, rng, 100_000))
    for gradient in rng.normal(size=(10, 3)):
        assert -1e-12 < sky.support(gradient) - (units @ gradient).max() < 1e-3
