"""The files that release 2406252 saved open whole, and its checkpoints resume."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw import cli
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.pipeline.refinement import Statistic

FOLDER = Path(__file__).parent / "2406252"
SFTS = FOLDER.parent / "bac750e" / "sfts"


def stored(name):
    return json.loads((FOLDER / name).read_text())


def assert_saves_again(thing, name, tmp_path):
    thing.save(tmp_path / name)
    with np.load(FOLDER / name) as old, np.load(tmp_path / name) as new:
        for key in set(old.files) - {"version"}:
            np.testing.assert_array_equal(new[key], old[key], key)


def test_the_bank_opens_and_saves_again_with_nothing_lost(tmp_path):
    bank = cgw.Bank.load(FOLDER / "bank-fstat.npz")
    assert (len(bank), bank.maximize, bank.f0) == (1575, "fstat", 100.0)
    assert bank.certified_ff == pytest.approx(0.97, abs=1e-3)
    assert_saves_again(bank, "bank-fstat.npz", tmp_path)


@pytest.mark.parametrize("kind", ["sky", "directed", "orbit"])
def test_a_tiling_has_the_same_templates_at_the_same_indices(kind, tmp_path, rng):
    released, tiling = stored("tilings.json")[kind], cgw.Tiling.load(FOLDER / f"tiling-{kind}.npz")
    assert (len(tiling), tiling.mismatch) == (released["templates"], released["mismatch"])
    templates = tiling[np.array(released["index"])]
    found = {
        "f0": templates.f0,
        "fdot": templates.spindown[0],
        "theta": templates.theta,
        "phi": templates.phi,
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, released[name], rtol=1e-11, err_msg=name)
    tiling.save(tmp_path / "again.npz")
    again, index = cgw.Tiling.load(tmp_path / "again.npz"), rng.integers(len(tiling), size=300)
    assert (len(again), again.mismatch, again.proved) == (len(tiling), tiling.mismatch, tiling.proved)
    np.testing.assert_array_equal(jax.tree.leaves(again[index]), jax.tree.leaves(tiling[index]))
    sources = tiling.space.sources(rng.random((300, tiling.space.dimensions)), tiling.obs)
    np.testing.assert_array_equal(again.nearest(sources), tiling.nearest(sources))


def test_a_tiling_may_hold_four_numbers_for_the_sun(tmp_path, rng):
    tiling = cgw.Tiling.load(FOLDER / "tiling-directed.npz")
    with np.load(FOLDER / "tiling-directed.npz") as file:
        np.savez(tmp_path / "four.npz", **dict(file) | {"motion.sun": file["motion.sun"][:4]})
    loaded, index = cgw.Tiling.load(tmp_path / "four.npz"), rng.integers(len(tiling), size=300)
    sources = tiling.space.sources(rng.random((100, tiling.space.dimensions)), tiling.obs)
    np.testing.assert_array_equal(loaded[index].f0, tiling[index].f0)
    np.testing.assert_array_equal(loaded.nearest(sources), tiling.nearest(sources))


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_candidates_open_whole(ending):
    released, found = stored("candidates.json"), cgw.read_candidates(FOLDER / f"candidates.{ending}")
    assert found.templates == tuple(released["templates"].values())
    assert (found.certified_ff, found.degrees_of_freedom) == (released["certified_ff"], 8)
    for row, one in zip(released["candidates"], found, strict=True):
        source = one.source
        assert (source.f0, *source.spindown, source.theta, source.phi, source.ref_time) == tuple(
            row[name] for name in ("f0", "fdot", "theta", "phi", "ref_time")
        )
        assert one[1:] == (row["two_f"], {"H1": row["two_f_H1"], "L1": row["two_f_L1"]}, row["false_alarm"])
        assert one.line_robust == row["line_robust"]


def maxima_in(path):
    """The statistic and the template at each place that has one."""
    with np.load(path) as file:
        statistic, template = (
            file["maxima." * (file["version"] > 2).item() + x] for x in ("statistic", "template")
        )
    return {"statistic": statistic[statistic >= 0], "template": template[statistic >= 0]}


def exact_and_error(checkpoint, tiling, data):
    """The mean exact line-robust statistic of a checkpoint's templates, and the r.m.s. error of its own."""
    statistic = Statistic.of(tiling[0], cgw.prepare(data), tiling.coherence_time, LineRobust.of(8))
    exact = jax.lax.map(statistic, tiling[checkpoint["template"]], batch_size=256)
    return exact.mean(), np.sqrt(np.mean((checkpoint["statistic"] - exact) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "two_f"), [("coherent", 203.3), ("summed", 207.1)])
def test_a_checkpoint_resumes_without_redoing_its_work(kind, two_f, tmp_path):
    data, shares = cgw.read_sfts(SFTS), []
    settings = {"f_min": 20.0, "f_max": 20.1, "fdot": (-1e-8, 0)}
    if kind == "summed":
        settings = {"bank": cgw.Tiling.load(FOLDER / "tiling-sky.npz"), "rank": "line-robust"}
    for state, done in (("unfinished", 0.5), ("finished", 1.0)):
        checkpoint = shutil.copy(FOLDER / f"checkpoint-{kind}-{state}.npz", tmp_path)
        shares.clear()
        found = cgw.search(
            data,
            **settings,
            keep=2,
            checkpoint=checkpoint,
            progress=lambda stage, share: shares.append(share) if stage == "searching" else None,
        )
        assert shares[0] == pytest.approx(done, abs=0.01)
        assert found[0].two_f == pytest.approx(two_f, abs=0.1)
        now, then = (maxima_in(path) for path in (checkpoint, FOLDER / f"checkpoint-{kind}-finished.npz"))
        if (kind, state) == ("summed", "unfinished"):
            # The release took other coarse rows, so the exact statistic judges both sets of templates.
            before = maxima_in(FOLDER / "checkpoint-summed-unfinished.npz")["statistic"]
            assert (np.sort(now["statistic"])[-len(before) :] >= np.sort(before)).all()
            assert len(now["statistic"]) == len(then["statistic"])
            ours, theirs = (exact_and_error(one, settings["bank"], data) for one in (now, then))
            assert ours[0] >= theirs[0]
            assert ours[1] <= theirs[1]
        else:
            # Float32 rounding differs between processors, and may turn a tie between two templates.
            np.testing.assert_allclose(now["statistic"], then["statistic"], rtol=1e-3)
            assert np.mean(now["template"] == then["template"]) > 0.99


@pytest.mark.slow
def test_the_first_candidate_follows_up_to_the_released_file(tmp_path):
    output = tmp_path / "follow-up.json"
    candidates = FOLDER / "candidates.json"
    cli.main(["follow-up", str(SFTS), "--candidates", str(candidates), "--rank", "1", "-o", str(output)])
    old, new = stored("follow-up.json"), json.loads(output.read_text())
    (released,), (found,) = old.pop("candidates"), new.pop("candidates")
    assert old.items() <= new.items()
    assert released.keys() <= found.keys()
    assert released["ladder"][0].keys() <= found["ladder"][0].keys()
    assert found["two_f"] == pytest.approx(released["two_f"], abs=0.1)
