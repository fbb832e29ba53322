"""The files that release bac750e saved open whole."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxcgw as cgw

FOLDER = Path(__file__).parent / "bac750e"


@pytest.mark.parametrize(
    ("name", "size", "proved"), [("bank.npz", 744, 0.97), ("bank-disc.npz", 21, 0.95570)]
)
def test_a_bank_opens_and_saves_again_with_nothing_lost(name, size, proved, tmp_path):
    bank = cgw.Bank.load(FOLDER / name)
    assert len(bank) == size
    assert bank.certified_ff == pytest.approx(proved, abs=1e-3)
    bank.save(tmp_path / name)
    with np.load(FOLDER / name) as old, np.load(tmp_path / name) as new:
        for key in set(old.files) - {"version"}:
            np.testing.assert_array_equal(new[key], old[key], key)


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_candidates_open_whole(ending):
    found = cgw.read_candidates(FOLDER / f"candidates.{ending}")
    assert (found.templates, found.certified_ff, found.degrees_of_freedom) == (
        (80, 21, 17728),
        0.9000000002,
        4,
    )
    for row, one in zip(
        json.loads((FOLDER / "candidates.json").read_text())["candidates"], found, strict=True
    ):
        source = one.source
        assert (source.f0, *source.spindown, source.ref_time) == (row["f0"], row["fdot"], row["ref_time"])
        assert (source.ra, source.dec) == pytest.approx((row["ra"], row["dec"]), abs=1e-14)
        assert one[1:] == (row["two_f"], {"H1": row["two_f_H1"], "L1": row["two_f_L1"]}, row["false_alarm"])


def test_the_sky_list_holds_the_bank():
    bank = cgw.Bank.load(FOLDER / "bank.npz")
    np.testing.assert_allclose(cgw.read_sky_list(FOLDER / "sky-list.txt"), (bank.theta, bank.phi), atol=1e-12)


@pytest.mark.parametrize(("state", "done", "min_ff"), [("unfinished", 662, 0.9), ("finished", 1680, None)])
@pytest.mark.slow
def test_a_checkpoint_resumes_to_the_released_candidates(state, done, min_ff, tmp_path):
    checkpoint, seen = shutil.copy(FOLDER / f"checkpoint-{state}.npz", tmp_path), []
    found = cgw.search(
        data := cgw.read_sfts(FOLDER / "sfts"),
        20.0,
        20.1,
        fdot=(-1e-8, 0),
        min_ff=min_ff,
        keep=2,
        checkpoint=checkpoint,
        progress=lambda stage, fraction: seen.append(fraction),
    )
    assert seen[0] == done / 1680
    if state == "unfinished":
        with np.load(checkpoint) as now, np.load(FOLDER / "checkpoint-finished.npz") as then:
            loudest = now["maxima.statistic"].reshape(len(then["two_f"]), -1).max(axis=1)
            # Resampling gives the root of 2F to 0.06 in noise, and its error depends on the arrays' sizes.
            assert np.std(np.sqrt(loudest) - np.sqrt(then["two_f"][:, 0])) < 0.06
        again = cgw.search(data, 20.0, 20.1, fdot=(-1e-8, 0), keep=2, checkpoint=checkpoint)
        assert str(again) == str(found)
    for ending in ("json", "csv"):
        cgw.write_candidates(found, tmp_path / f"candidates.{ending}")
    old, new = (json.loads((folder / "candidates.json").read_text()) for folder in (FOLDER, tmp_path))
    for released, candidate in zip(old.pop("candidates"), new.pop("candidates"), strict=True):
        # The optimiser ends within a small part of a bin, and of the peak's width in the other parameters.
        assert candidate["f0"] == pytest.approx(released["f0"], abs=2e-6)
        assert candidate["two_f"] == pytest.approx(released["two_f"], rel=1e-3)
        assert [candidate["ra"], candidate["dec"]] == pytest.approx(
            [released["ra"], released["dec"]], abs=0.01
        )
    assert {key: new[key] for key in old} == old
    old, new = ((folder / "candidates.csv").read_text().splitlines()[1:] for folder in (FOLDER, tmp_path))
    assert set(next(csv.reader(old))) <= set(next(csv.reader(new)))
