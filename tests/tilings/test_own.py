"""Tilings of a user's own templates."""

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.io.grid_file import write_grid_file
from tests.tilings import exact
from tests.tilings.exact import DAY, START

NETWORK = exact.network("H1 L1", 1, noise_asd=1e-23)
SPACE = cgw.Space(f0=(50, 50.0001), fdot=(-1e-9, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.02), ref_time=START)


@pytest.fixture(scope="module")
def templates():
    return SPACE.sources(np.random.default_rng(1).random((600, 4)))


@pytest.fixture(scope="module")
def tiling(templates):
    return cgw.Tiling.from_templates(templates, SPACE, NETWORK)


def assert_same(batch, other):
    jax.tree.map(np.testing.assert_array_equal, batch, other)


@pytest.mark.parametrize("coherence_time", [None, DAY / 2])
def test_the_mismatch_is_that_of_the_nearest_template(templates, coherence_time, rng):
    tiling = cgw.Tiling.from_templates(templates, SPACE, NETWORK, coherence_time=coherence_time)
    sources = exact.draw(SPACE, NETWORK, rng, 3000, edges=0.5)
    ours, theirs = np.indices((20, 600)).reshape(2, -1)
    every = exact.variances(sources[ours], templates[theirs], NETWORK, coherence_time).reshape(20, 600)
    np.testing.assert_array_equal(tiling.nearest(sources[:20]), every.argmin(axis=1))
    # The worst is at a corner of the ranges, on the disc's rim, which both samples come near.
    assert tiling.mismatch == pytest.approx(exact.at_nearest(tiling, sources).max(), rel=0.2)
    assert (len(tiling), tiling.proved, tiling.coherence_time) == (600, False, coherence_time)


def test_it_saves_plots_and_exports_its_templates(templates, tiling, tmp_path):
    tiling.save(tmp_path / "own.npz")
    loaded = cgw.Tiling.load(tmp_path / "own.npz")
    assert_same(loaded[:], templates)
    assert (loaded.mismatch, loaded.proved, loaded.space.sky) == (tiling.mismatch, False, SPACE.sky)
    np.testing.assert_array_equal(loaded.nearest(templates[:50]), np.arange(50))
    assert (
        "600 templates"
        in cgw.plot.mismatches(loaded, sources=500).axes[0].get_legend().get_title().get_text()
    )
    assert write_grid_file(tmp_path / "grid.txt", loaded) == START
    table = np.loadtxt(tmp_path / "grid.txt", comments="%")[:, :4]
    np.testing.assert_allclose(
        table.T, [templates.f0, templates.ra, templates.dec, *templates.spindown], rtol=1e-14
    )


def test_orbits_and_modulations_are_saved(tmp_path, rng):
    orbit, glitch = cgw.Binary(2.0, 68023.7, START), cgw.Glitch(DAY / 2, 1e-6)
    star = cgw.Source(50.0, 1.0, 2.0, ref_time=START, binary=orbit, modulations=(glitch,))
    space = cgw.Space(star, asini=(2.0, 2.01), df=(0, 1e-5))
    grid = space.sources(np.moveaxis(np.mgrid[0:1:8j, 0:1:4j], 0, -1))
    cgw.Tiling.from_templates(grid, space, NETWORK).save(tmp_path / "own.npz")
    loaded = cgw.Tiling.load(tmp_path / "own.npz")
    assert_same(loaded[:], jax.tree.map(np.ravel, grid))
    sampled = exact.at_nearest(loaded, exact.draw(space, NETWORK, rng, 1000), longest=DAY / 8).max()
    assert loaded.mismatch == pytest.approx(sampled, rel=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"template.f0": None}, "lacks 'template.f0'"),
        ({"template.phi": np.ones(5)}, "template.phi must hold"),
        ({"template.f0": -np.ones(600)}, "f0 must be"),
    ],
)
def test_a_damaged_list_is_refused(tiling, tmp_path, change, message):
    tiling.save(path := tmp_path / "own.npz")
    with np.load(path) as file:
        arrays = dict(file) | change
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        cgw.Tiling.load(path)


def test_bad_templates_are_refused(templates):
    orbits = cgw.Space(templates[0].replace(binary=cgw.Binary(2.0, 68023.7, START)), asini=(2, 3))
    for given, space, cause in (
        ([1.0], SPACE, "must be a Source"),
        (templates[:0], SPACE, "at least one"),
        (templates, None, "must be a Space"),
        (templates, orbits, "no 'asini'"),
    ):
        with pytest.raises(ValueError, match=cause):
            cgw.Tiling.from_templates(given, space, NETWORK)


@pytest.mark.slow
def test_a_search_on_it_finds_a_signal_and_resumes(tiling, tmp_path):
    source = SPACE.sources(np.array([0.4, 0.3, 0.6, 0.2])).replace(h_plus=6e-25, h_cross=4e-25)
    data, shares = cgw.simulate(source, NETWORK, f_min=49.9, f_max=50.1), []
    settings = {"bank": tiling, "keep": 1, "checkpoint": tmp_path / "search.npz"}

    def interrupt(stage, done):
        if done > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cgw.search(data, **settings, progress=interrupt)
    found = cgw.search(data, **settings, progress=lambda stage, done: shares.append(done))
    assert (shares[0], found.templates) == (pytest.approx(512 / 600), (600, 1, 1))
    assert found[0].two_f >= cgw.fstat(source, data) > 100
    with np.load(settings["checkpoint"]) as saved:
        assert saved["maxima.statistic"][-1] == pytest.approx(
            float(cgw.fstat(tiling[saved["maxima.template"][-1]], data)), rel=1e-4
        )
    with pytest.raises(ValueError, match="too narrow"):
        cgw.search(cgw.simulate((), NETWORK, f_min=50.1, f_max=50.3), bank=tiling)
