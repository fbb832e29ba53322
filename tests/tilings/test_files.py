import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.io.grid_file import write_grid_file
from tests.cli.conftest import jaxcgw  # noqa: F401
from tests.detection.lalsuite import make_sfts
from tests.io.lalsuite import run_program
from tests.tilings import exact
from tests.tilings.exact import START

H1 = exact.network("H1", 1)
DAY_OF_H1 = f"tile --detector H1 --start {START} --duration 1d"
SPACE = cgw.Space(f0=(50, 50.0001), fdot=(-1e-10, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.05))


@pytest.fixture(scope="module")
def tiling():
    return cgw.tile(SPACE, H1, 0.1, method="lattice")


def test_a_saved_tiling_is_the_same(tiling, tmp_path, rng):
    tiling.save(tmp_path / "tiling.npz")
    loaded, sources = cgw.Tiling.load(tmp_path / "tiling.npz"), exact.draw(SPACE, H1, rng, 100)
    assert (len(loaded), loaded.mismatch, loaded.proved) == (len(tiling), 0.1, True)
    assert (loaded.space.sky, dict(loaded.space.ranges)) == (SPACE.sky, dict(SPACE.ranges))
    np.testing.assert_array_equal(loaded[:].f0, tiling[:].f0)
    np.testing.assert_array_equal(loaded.nearest(sources), tiling.nearest(sources))


def test_a_range_through_zero_is_tiled_and_saved(tmp_path, rng):
    space = cgw.Space(f0=(50, 50.0001), fdot=(-1e-10, 0), ra=(6.2, 0.1), dec=(0.1, 0.2))
    (tiling := cgw.tile(space, H1, 0.1, method="lattice")).save(tmp_path / "tiling.npz")
    loaded, sources = cgw.Tiling.load(tmp_path / "tiling.npz"), exact.draw(space, H1, rng, 100)
    assert loaded.space.ranges["ra"] == (6.2, 0.1 + 2 * np.pi)
    np.testing.assert_array_equal(loaded.nearest(sources), tiling.nearest(sources))
    assert np.cos(loaded[:].ra).min() > 0.9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"format": "jaxcgw bank"}, "not a jaxcgw tiling"),
        ({"rows.low": None}, "lacks 'rows.low'"),
        ({"templates": 5}, "do not add up"),
        ({"space": '{"source": {"class": "Unheard", "module": "os"}}'}, "class Unheard; define it"),
    ],
)
def test_a_bad_file_is_refused(tiling, tmp_path, change, message):
    tiling.save(path := tmp_path / "tiling.npz")
    with np.load(path) as file:
        arrays = dict(file) | change
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(ValueError, match=message):
        cgw.Tiling.load(path)


@pytest.mark.slow
def test_lalsuite_finds_a_signal_on_the_export(tiling, tmp_path, lal_ephemeris):
    source = SPACE.sources(np.array([0.3, 0.6, 0.5, 0.2]), H1).replace(h_plus=1e-23, h_cross=5e-24)
    starts = {"H1": START + 1800 * np.arange(48)}
    sfts = make_sfts(tmp_path, lal_ephemeris, starts, 1800, (49.9, 50.1), source=source)
    ref_time = write_grid_file(tmp_path / "grid.txt", tiling)
    files = {"DataFiles": sfts, "gridFile": tmp_path / "grid.txt", "outputFstat": tmp_path / "out.txt"}
    run_program(
        "ComputeFstatistic_v2", lal_ephemeris, gridType=6, refTime=ref_time, assumeSqrtSX=1e-23, **files
    )
    table, templates = np.loadtxt(tmp_path / "out.txt", comments="%"), tiling[:]
    assert len(table) == len(tiling)
    np.testing.assert_allclose(table[:, :3].T, [templates.f0, templates.ra, templates.dec], atol=1e-9)
    # 2F is about 10,000, so the noise moves it by 2%.
    assert table[tiling.nearest(source), 6] > 0.85 * table[:, 6].max() > 5000


def test_the_command_places_saves_exports_and_plots(jaxcgw, tmp_path):  # noqa: F811
    line = f"{DAY_OF_H1} --f0 50 50.001 --fdot -1e-9 0 --ra 1 --dec 0.2 --method lattice"
    result = jaxcgw(f"{line} -o t.npz --export t.txt --plot t.png --json").json
    tiling, table = cgw.Tiling.load(tmp_path / "t.npz"), np.loadtxt(tmp_path / "t.txt", comments="%")
    assert (
        result["templates"] == len(tiling) == len(table) == jaxcgw(f"{line} --count --json").json["templates"]
    )
    assert (result["proved"], result["mismatch"], result["export_ref_time"]) == (True, 0.3, START + 43200)
    np.testing.assert_allclose(table[:, 3], tiling[:].spindown[0], rtol=1e-14)
    assert (tmp_path / "t.png").stat().st_size > 10_000
    assert "at most 0.3 (proved)" in jaxcgw(line).out


@pytest.mark.slow
def test_the_command_counts_what_it_could_not_place(jaxcgw):  # noqa: F811
    def count(mismatch):
        return jaxcgw(f"{DAY_OF_H1} --f0 5000 5001 --fdot -1e-6 0 --count --json --mismatch {mismatch}").json

    coarse, fine = count(0.01), count(0.001)
    assert not fine["exact"]
    assert fine["templates"] > 1e14
    # In four dimensions, a tenth of the mismatch takes a hundred times the templates.
    assert fine["templates"] / coarse["templates"] == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--f0 101 100", "f0 is reversed"),
        ("--f0 100 101 --range size 0 1", "'size'"),
        ("--f0 100 101 --range f0 1 2", "given twice"),
        ("--f0 100 101 --ra 1", "both --ra and --dec"),
        ("--f0 100 101 --count -o t.npz", "places nothing"),
        ("--f0 100 101 -o t.txt", "use --export"),
        ("--f0 100 101 --range f4 0 1e-40 --export t.txt", "grid file holds"),
    ],
)
def test_the_command_refuses_bad_input(jaxcgw, arguments, message):  # noqa: F811
    assert message in jaxcgw(f"{DAY_OF_H1} {arguments}").refusal
