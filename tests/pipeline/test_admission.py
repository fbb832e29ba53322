"""Bad input is refused before the long work: here, calling that work fails the test."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.banks.optimization import row_goals
from jaxcgw.banks.tiling import rows_in
from jaxcgw.cli import main
from jaxcgw.detection.demodulation import segment_pieces
from jaxcgw.pipeline import admission, follow_up
from jaxcgw.pipeline.first_step import Ranges
from jaxcgw.pipeline.rows import run
from jaxcgw.pipeline.rows.bands import Reception
from jaxcgw.pipeline.rows.strips import Strips
from tests.detection.cases import DAY, START
from tests.pipeline.test_rows import NETWORK, REGION, small_data

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(autouse=True)
def _no_long_work(monkeypatch):
    def fail(*_, **__):
        pytest.fail("the long work began")

    monkeypatch.setattr(row_goals, "within", fail)
    monkeypatch.setattr(follow_up, "_followed", fail)


@pytest.fixture(scope="module")
def data():
    return cgw.prepare(small_data())


def planned(data, ranges):
    network, pieces = jax.device_get(data._network), segment_pieces(data, None)
    strips = Strips(rows_in(cgw.tile(ranges.space, NETWORK, 0.3, method="lattice")).table, 0.0, 0.0, False)
    return network, pieces, strips, Reception.of(network, pieces, None, 0.0)


@pytest.mark.parametrize("region", [None, cgw.SkyDisc(REGION.theta, REGION.phi, 0.02)])
def test_the_early_check_passes_the_band_that_the_templates_need_and_names_a_wider(data, region, monkeypatch):
    ranges = Ranges(30.0, 30.01, (-1e-9, 0.0), region, None, START + DAY, None)
    network, pieces, strips, reception = planned(data, ranges)
    low, high = reception.band(strips.strip(np.arange(len(strips)), strips.slots))
    asked = []
    monkeypatch.setattr(
        admission, "too_narrow", lambda _, *band: asked.append(band[:2]) or ValueError("narrow")
    )
    with pytest.raises(ValueError, match="narrow"):
        admission.check_band(network, pieces, ranges, 0.3)
    demanded, named = asked
    assert named[0] < low < demanded[0] < demanded[1] < high < named[1]


def test_rows_that_were_not_sampled_are_checked_before_the_search(data, monkeypatch):
    _, _, strips, reception = planned(data, Ranges(30.0, 30.01, (-1e-9, 0.0), None, None, START + DAY, None))
    asked = []
    monkeypatch.setattr(run, "_SAMPLED_ROWS", 3)
    monkeypatch.setattr(run, "too_narrow", lambda *_: ValueError())
    monkeypatch.setattr(Reception, "check", lambda _, *band: asked.append(band))
    schedule = run.Schedule.of(strips, reception)
    blocks = (schedule.block(number) for number in range(schedule.total))
    ends = [reception.band(strips.strip(numbers, slots)) for numbers, slices in blocks for slots in slices]
    assert asked[0] != asked[1] == (np.min(ends), np.max(ends))


def test_tile_refuses_before_it_optimises(tmp_path, capsys):
    with pytest.raises(ValueError, match="must be above 0"):
        cgw.tile(cgw.Space(cgw.Source(1.0, 1.0, 2.0), f0=(1e-7, 1.0)), NETWORK, 0.3)
    arguments = f"--detector H1 L1 --start {START} --duration 2d --f0 30 40 --fdot -1e-9 0"
    assert main(["tile", *arguments.split(), "--export", str(tmp_path / "grid.txt")]) == 1
    assert "too many for a text file" in capsys.readouterr().err


def test_a_candidate_without_a_false_alarm_is_refused(data):
    with pytest.raises(ValueError, match="false_alarm must be from 0 to 1"):
        cgw.follow_up(cgw.Candidate(cgw.Source(30.0, 1.0, 2.0), 50.0, {}, None), data, coherence_time=DAY)


def test_the_command_checks_every_candidate_before_it_follows_any(tmp_path, capsys):
    first, second = found = cgw.read_candidates(RELEASED / "bac750e/candidates.csv")
    outside = second._replace(source=second.source.replace(f0=25.0))
    cgw.write_candidates(replace(found, _found=(first, outside)), tmp_path / "found.csv")
    assert (
        main(["follow-up", str(RELEASED / "bac750e/sfts"), "--candidates", str(tmp_path / "found.csv")]) == 1
    )
    assert re.search("candidate 2: the data band is too narrow", capsys.readouterr().err)
