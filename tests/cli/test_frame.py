"""What every command shares: help, options, reports, errors, signals and the compilation cache."""

import os
import re
import signal
import stat
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcgw.cli.scan as command
from jaxcgw.cli import COMMANDS, options
from jaxcgw.cli.report import Report
from jaxcgw.model.source import Source
from jaxcgw.support import progress
from jaxcgw.support.files import cache_folder

START = 1238166018
OBSERVED = f"scan --detector H1 --start {START} --duration 1d"
JOB = f"{OBSERVED} --f0 100 --theta 1 --phi 2"
PAR = "RAJ 05:30\nDECJ -00:30\nF0 25\nUNITS TDB\nRNAMP 1\n"


def start_python(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def start_with_work(work):
    """A process whose command, once the frame is set up, runs the statements `work`."""
    code = f"from jaxcgw.cli import main, scan\ndef run(args): {work}\nscan.run = run\nexit(main())"
    return start_python(code, *JOB.split())


@pytest.fixture
def built(monkeypatch):
    """Make the command stop at building its source and network, which are put in this dictionary."""
    found = {}

    def run(args):
        found.update(source=options.source(args), network=options.network(args))
        return Report(*options.describe_observation(found["network"]))

    monkeypatch.setattr(command, "run", run)
    return found


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_imports_nothing_slow(name):
    code = "import sys; from jaxcgw.cli import main; print(main(), {'jax', 'numpy'} & {*sys.modules})"
    out, err = start_python(code, *name.split(), "--help").communicate()
    assert out.startswith(f"usage: jaxcgw {name}"), err
    assert out.endswith("\n0 set()\n")


def test_version_and_no_arguments(jaxcgw):
    assert jaxcgw("--version").out.startswith("jaxcgw 0.")
    assert all(name in jaxcgw("").out for name in COMMANDS)


def test_a_source_by_angles(jaxcgw, built):
    wave = "--spindown -1e-9 2e-20 --ref-time 2019-04-01T15:00 --h0 2e-25 --cosi -0.5 --psi -10deg --phi0 -.5"
    assert jaxcgw(f"{OBSERVED} --f0 50 --ra 05:30:00 --dec -00:30:00 {wave}").status == 0
    ra, dec, psi = np.radians([82.5, -0.5, -10])
    expected = Source.from_equatorial(
        50, ra, dec, h0=2e-25, cosi=-0.5, psi=psi, phi0=-0.5, spindown=(-1e-9, 2e-20), ref_time=START
    )
    np.testing.assert_allclose(jax.tree.leaves(built["source"]), jax.tree.leaves(expected), rtol=1e-14)
    assert jaxcgw(f"{OBSERVED} --f0 50 --theta 180deg --phi=-2").status == 0
    assert jax.tree.leaves(built["source"]) == jax.tree.leaves(Source(50, np.pi, -2))


def test_a_source_by_file_warns_in_one_plain_line(jaxcgw, built):
    Path("a.par").write_text(PAR)
    outcome = jaxcgw(f"{OBSERVED} --par a.par --json")
    assert outcome.err == "jaxcgw: warning: a.par: not modelled: timing noise (RNAMP)\n"
    assert (outcome.json["start"], built["source"].f0) == (START, 50)


@pytest.mark.parametrize("more", ["--detector l1 V1", "--detector L1,V1", "--detector L1 --detector V1"])
def test_a_network_with_gaps(jaxcgw, built, more):
    Path("on.txt").write_text(f"{START - 100} {START + 3600}\n{START + 7200} {START + 10800}\n")
    outcome = jaxcgw(f"{JOB} {more} --noise-asd 1e-23 2e-23 3e-23 --segments on.txt")
    assert outcome.out == "H1, L1, V1 for 1 d from 2019-04-01 15:00:00 UTC, with 2 h of data\n"
    assert [obs.noise_asd for obs in built["network"]] == [1e-23, 2e-23, 3e-23]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("banks", "invalid choice: 'banks'"),
        ("scan --f0 100", "required: --detector, --start, --duration"),
        (f"{JOB} --dur 1d", "unrecognized arguments: --dur"),
        (f"{JOB} --duration 1month", "argument --duration: expected a positive duration"),
        (f"{JOB} --duration 11yr", "at most 10 years"),
        (f"{JOB} --start -5", "1980 to 2099"),
        (f"{JOB} --f0 -1", "f0 must be above 0"),
        (f"{JOB} --detector X9", "the known ones are H1"),
        (f"{JOB} --detector h1", "each detector once"),
        (f"{JOB} --noise-asd 1 2", "one value for each of H1, got 2"),
        (f"{JOB} --theta 4", "--theta must be from 0deg to 180deg, got 4rad"),
        (f"{JOB} --ra 1", "give the source as"),
        (f"{OBSERVED} --ra 1 --dec 1", "give the source as"),
        (f"{OBSERVED} --f0 1 --ra 1 --dec 2", "--dec must be from -90deg to 90deg"),
        (f"{JOB} --par a.par", "leave out --f0"),
        (f"{OBSERVED} --par b.par", "no such file: b.par"),
        (f"{OBSERVED} --par .", "is a folder"),
        (f"{JOB} --segments a.par", "a.par, line"),
        (f"{JOB} --plot a.txt", "must end in .png or"),
        (f"{JOB} --plot none/a.png", "does not exist"),
        (f"{JOB} --plot a.png/", "is a folder"),
        (f"{JOB} -o a.h5", "must end in .npz or .csv"),
        (f"{JOB} --segments a.csv -o ./a.csv", "--segments and --output are both a.csv"),
    ],
)
def test_bad_input_gives_one_line(jaxcgw, built, line, message):
    for name in ("a.par", "a.csv"):
        Path(name).write_text(PAR)
    assert message in jaxcgw(line).refusal
    assert not built


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("two\n  lines"), "two lines"),
        (PermissionError(13, "Permission denied", "a.sft"), "a.sft: Permission denied"),
        (MemoryError(), "out of memory; try a smaller job"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 TB"), "out of memory; try a smaller job"),
    ],
)
def test_failures_give_one_line(jaxcgw, monkeypatch, error, message):
    def run(args):
        raise error

    monkeypatch.setattr(command, "run", run)
    assert jaxcgw(JOB).refusal == f"jaxcgw: error: {message}"


def test_standard_output_holds_strict_json_and_nothing_else(jaxcgw, monkeypatch):
    def run(args):
        print("chatter")
        warnings.warn("take care", stacklevel=1)
        return Report("", {"a": np.array([1, np.nan, -np.inf]), "b": (np.int64(2), Path("x")), "c": np.True_})

    monkeypatch.setattr(command, "run", run)
    outcome = jaxcgw(f"{JOB} --json")
    assert outcome.json == {"format_version": 1, "a": [1, None, None], "b": [2, "x"], "c": True}
    assert outcome.err == "chatter\njaxcgw: warning: take care\n"


def test_progress_is_noted_every_few_seconds(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "monotonic", iter([0, 100, 104, 108, 112]).__next__)
    meter = progress.Progress(announce=False)
    for done in range(5):
        meter("working", done / 5)
    assert capsys.readouterr().err == "working: 60% done, about 8 s to go\n"


def test_a_terminal_gets_one_bar_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.Progress() as meter:
        for done in range(3):
            meter("working", done / 4, "so far so good")
            time.sleep(0.11)  # tqdm draws ten times a second
    drawn = capsys.readouterr().err
    assert "\n" not in drawn
    assert re.search(r"working:  50% \|.+\|, about \d+ s to go, so far so good", drawn)


@pytest.mark.posix
def test_ctrl_c_ends_a_kernel_that_would_never_finish():
    work = (
        "import jax, signal, threading; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "loop = lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x); "
        "forever = jax.jit(loop).lower(0.0).compile(); signal.alarm(120); "
        "threading.Timer(0.2, print, ['started']).start(); forever(0.0).block_until_ready()"
    )
    with start_with_work(work) as process:
        try:
            assert process.stderr.readline() == "started\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120) == ("", "jaxcgw: interrupted\n")
            assert process.returncode == 130
        finally:
            process.kill()


@pytest.mark.posix
def test_the_cache_is_filled_and_a_closed_pipe_ends_quietly(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXCGW_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    work = "import jax; assert jax.numpy.sin(1.0).dtype == 'float64'; return scan.Report('done', {})"
    with start_with_work(work) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)
    assert stat.S_IMODE((tmp_path / "jaxcgw").stat().st_mode) == 0o700
    assert list((tmp_path / "jaxcgw").iterdir())


@pytest.mark.posix
def test_the_cache_can_be_moved_or_switched_off_and_is_never_shared(monkeypatch, tmp_path):
    def folder(setting):
        monkeypatch.setenv("JAXCGW_CACHE", str(setting))
        return cache_folder()

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert folder("") == tmp_path / ".cache" / "jaxcgw"
    assert folder("off") is None
    assert folder(tmp_path / "moved") == tmp_path / "moved" / "jaxcgw"
    (tmp_path / "moved" / "jaxcgw").chmod(0o777)
    assert folder(tmp_path / "moved") is None
    (tmp_path / "file").touch()
    assert folder(tmp_path / "file") is None
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert folder("") is None
