"""`progress=True`: one bar on a terminal or in a notebook, and plain lines in a log."""

import inspect
import re
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.support import progress

START = 1238166018
DRIVERS = ("place_templates", "cover_sphere", "tile", "search", "follow_up", "posterior")


@progress.shows_progress
def driver(work, *, progress=None):
    return work(progress)


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)


def two_stages(meter):
    for stage in ("first", "second"):
        for done in range(3):
            meter(stage, done / 4)
            time.sleep(0.11)  # tqdm draws ten times a second


def test_a_log_gets_plain_lines(brisk, capsys):
    driver(two_stages, progress=True)
    out, err = capsys.readouterr()
    lines = [re.sub(r"about \d+ s", "about N s", line) for line in err.split("\n")]
    halfway = "50% done, about N s to go"
    assert lines == ["preparing", "first", f"first: {halfway}", "second", f"second: {halfway}", ""]
    assert not out


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_one_bar_serves_every_stage_and_is_cleared(place, monkeypatch, capsys):
    if place == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        shell = SimpleNamespace(kernel=object())
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    driver(two_stages, progress=True)
    drawn = capsys.readouterr().err
    assert "\n" not in drawn
    for stage in ("first", "second"):
        assert re.search(rf"\r{stage}:  50% \|.{{20}}\|, about \d+ s to go \[[\d:]+\]", drawn)
    assert re.search(r"\r +\r$", drawn)


def test_an_error_clears_the_bar(monkeypatch, capsys):
    def fail(meter):
        raise KeyboardInterrupt

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with pytest.raises(KeyboardInterrupt):
        driver(fail, progress=True)
    assert re.search(r"preparing.*\r +\r$", capsys.readouterr().err)


@pytest.mark.parametrize("choice", [None, False, print])
def test_other_choices_reach_the_driver_unchanged(choice, capsys):
    assert driver(lambda given: given, progress=choice) is choice
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", DRIVERS)
def test_each_driver_refuses_anything_else(name):
    function = getattr(cgw, name)
    assert inspect.signature(function).parameters["progress"].default is None
    with pytest.raises(ValueError, match="progress must be a function, or True to show a bar, got 'yes'"):
        function(progress="yes")


def test_banks_show_their_stages_and_come_out_the_same(capsys):
    obs = cgw.Observation.from_gps("H1", START, 86400)
    quiet = cgw.place_templates(obs, 5.0, size=6, effort=0.05)
    assert capsys.readouterr().err == ""
    shown = cgw.place_templates(obs, 5.0, size=6, effort=0.05, progress=True)
    assert "optimising" in capsys.readouterr().err
    np.testing.assert_array_equal(shown.theta, quiet.theta)
    cgw.cover_sphere(np.eye(3), 6, effort=0.05, progress=True)
    assert "optimising" in capsys.readouterr().err


@pytest.mark.slow
def test_drivers_on_data_show_their_stages(capsys):
    obs = cgw.Observation.from_gps("H1", START, 86400, noise_asd=1e-23)
    source = cgw.Source.from_equatorial(20.0, 1.0, 0.5, h0=1e-24, ref_time=START)
    data = cgw.simulate(source, obs, f_min=19.95, f_max=20.05, seed=1)
    space = cgw.Space(source, f0=(19.9999, 20.0001))

    found = cgw.search(data, 19.999, 20.001, keep=1, progress=True)
    assert {"searching", "refining"} <= set(capsys.readouterr().err.splitlines())
    cgw.follow_up(found[0], data, coherence_time=43200, progress=True)
    assert "rung 2, segments of 1 d" in capsys.readouterr().err.splitlines()
    with pytest.warns(UserWarning, match="h0_max") as caught:
        cgw.posterior(source, data, h0_max=8e-25, space=space, progress=True)
    assert {warning.filename for warning in caught} == {__file__}
    assert "tempering" in capsys.readouterr().err
    cgw.tile(cgw.Space(f0=(20, 20.001)), obs, 0.3, effort=0.05, progress=True)
    assert len(capsys.readouterr().err.splitlines()) > 1
