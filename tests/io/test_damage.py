"""Damaged archives and failed writes: each error names the user's file and the cause."""

import contextlib
import errno
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.pipeline.checkpoint import Checkpoint
from jaxcgw.plot.figure import new_figure, save_figure
from jaxcgw.support.archive import kind_of
from jaxcgw.support.files import atomic_write
from jaxcgw.support.results import write_results

RELEASED = Path(__file__).parents[1] / "released"
TILING, BANK = RELEASED / "2406252/tiling-orbit.npz", RELEASED / "bac750e/bank-disc.npz"
CHECKPOINT = RELEASED / "bac750e/checkpoint-unfinished.npz"


def arrays_of(path):
    with np.load(path) as file:
        return dict(file)


LOAD = {TILING: cgw.Tiling.load, BANK: cgw.Bank.load, CHECKPOINT: Checkpoint.at}


@pytest.mark.parametrize("original", LOAD, ids=["tiling", "bank", "checkpoint"])
def test_flipped_and_cut_bytes_are_refused_or_change_nothing(original, tmp_path, rng):
    content, expected, path = original.read_bytes(), arrays_of(original), tmp_path / "hurt.npz"
    with zipfile.ZipFile(original) as archive:
        members = [member.header_offset for member in archive.infolist()]
    # Most bytes are numbers, so aim too at the members' headers and at the zip's directory.
    places = [rng.integers(len(content), size=4), rng.choice(members, 10) + rng.integers(180, size=10)]
    for at in np.concatenate([*places, len(content) - rng.integers(1, 60 * len(members), 10)]):
        flipped = content[:at] + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :]
        for damaged in (flipped, content[:at], content[:at] + content[at + 1 :]):
            path.write_bytes(damaged)
            assert kind_of(path) in (None, kind_of(original))
            try:
                LOAD[original](path)
            except ValueError as error:
                assert str(path) in str(error)  # noqa: PT017
            else:
                np.testing.assert_equal(arrays_of(path), expected)


@pytest.mark.parametrize(("old", "new"), [(b"), }", b"(, }"), (b"'<f8'", b"'<f4'"), (b"(", b"(" + b"9" * 11)])
def test_a_damaged_header_is_refused(tmp_path, old, new):
    content, path = CHECKPOINT.read_bytes(), tmp_path / "hurt.npz"
    at = content.index(old, content.index(b"two_f.npy") + 30)
    path.write_bytes(content[:at] + new + content[at + len(new) :])
    with pytest.raises(ValueError, match=r"hurt\.npz .*damaged"):
        LOAD[CHECKPOINT](path)


@pytest.mark.parametrize(
    "header", ["{'shape': (", f"{{'descr': '<f8', 'fortran_order': False, 'shape': ({10**15},)}}"]
)
def test_a_sound_zip_of_unsound_members_is_refused(tmp_path, header):
    with zipfile.ZipFile(path := tmp_path / "hurt.npz", "w") as archive:
        archive.writestr("format.npy", b"\x93NUMPY\x01\x00" + bytes([len(header), 0]) + header.encode())
    assert kind_of(path) is None
    with pytest.raises(ValueError, match=r"hurt\.npz .*damaged"):
        cgw.Tiling.load(path)


@pytest.mark.parametrize(("original", "again"), [(TILING, False), (TILING, True), (BANK, False)])
def test_every_missing_or_malformed_array_is_refused(original, again, tmp_path, monkeypatch):
    if again:
        LOAD[original](original).save(tmp_path / "again.npz")
    arrays, served = arrays_of(tmp_path / "again.npz" if again else original), {}
    for module in ("storage", "tiling_file"):  # writing each of these files would take ten times as long
        monkeypatch.setattr(f"jaxcgw.banks.{module}.read_archive", lambda *_: served)
    for name in sorted(arrays.keys() - {"format", "version", "history"}):
        array = arrays[name]
        wrong = [None, "text", np.full(array.shape, np.nan), np.stack([array, array]), 1j]
        for value in wrong + (
            [array[:-1]] if array.ndim and name not in ("motion.track", "obs0.segments") else []
        ):
            served = {key: np.asarray(x) for key, x in (arrays | {name: value}).items() if x is not None}
            with pytest.raises(ValueError, match=f"{original.name} is a damaged"):
                LOAD[original](original)


def changed_space(**changes):
    space = json.loads(str(arrays_of(TILING)["space"])) | changes
    return {"space": json.dumps({name: value for name, value in space.items() if value != "gone"})}


@pytest.mark.parametrize(
    ("original", "changes", "cause"),
    [
        (TILING, {"version": "new"}, "version must hold whole"),
        (TILING, {"version": 0}, "its version is 0"),
        (TILING, {"detectors": 1}, "more observations"),
        (TILING, {"bands.period": 0.0}, "bands.period must be positive"),
        (TILING, {"coherence_time": -1.0}, "coherence_time must be positive"),
        (TILING, {"nodes.detector": np.full(64, 2)}, "not there"),
        (TILING, {"motion.sun": np.zeros(0)}, "four or six numbers"),
        (TILING, {"space": "[1, 2]"}, ""),
        (TILING, {"space": "[" * 5000}, ""),
        (TILING, changed_space(asini="gone"), "stacks.place"),
        (TILING, changed_space(fdot=[-1e-9, 0]), "stacks.spins"),
        (TILING, changed_space(ref_time="gone"), "lacks 'ref_time'"),
        (
            TILING,
            changed_space(source={"class": "Source", "module": "", "f0": 20, "theta": 1, "phi": 1}),
            "lacks 'psi'",
        ),
        (BANK, {"certified_ff": 1.5}, "certified_ff must be from"),
        (BANK, {"history": [[np.inf, 0.9, 1.0]]}, ""),
        (BANK, {"obs0.earth": "disc"}, "obs0.earth must be one of"),
        (BANK, {"obs0.earth.table": np.zeros((6, 16, 2))}, "cut short"),
    ],
)
def test_impossible_values_are_refused(original, changes, cause, tmp_path):
    np.savez(tmp_path / "hurt.npz", **arrays_of(original) | changes)
    with pytest.raises(ValueError, match=rf"hurt\.npz is a damaged \w+ file: .*{cause}"):
        LOAD[original](tmp_path / "hurt.npz")


@contextlib.contextmanager
def files_of_at_most(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


WRITERS = {
    "bank.npz": lambda path: cgw.Bank.load(BANK).save(path),
    "tiling.npz": lambda path: cgw.Tiling.load(TILING).save(path),
    "sky.txt": lambda path: cgw.write_sky_list(path, np.ones(50), np.ones(50)),
    "scan.csv": lambda path: write_results(path, "scan", {"theta": np.arange(500.0)}, {}),
    "H-48_H1_1800SFT_jaxcgw-1238166018-86400.sft": lambda path: cgw.write_sfts(
        cgw.read_sfts(RELEASED / "bac750e/sfts" / path.name), path.parent
    ),
    **dict.fromkeys(("plot.png", "plot.jpg", "plot.pdf"), lambda path: save_figure(new_figure(1, 1), path)),
}


@pytest.mark.posix
@pytest.mark.parametrize("name", WRITERS)
def test_a_failed_write_names_the_file_and_keeps_the_old_one(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    before = path.read_bytes()
    for size in (10, len(before) - 10):
        with (
            pytest.raises(OSError, match=re.escape(f"{os.strerror(errno.EFBIG)}: '{path}'")) as caught,
            files_of_at_most(size),
        ):
            WRITERS[name](path)
        assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
        assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.parametrize(
    ("step", "code"), [("fsync", errno.ENOSPC), ("replace", errno.EACCES), ("replace", errno.EROFS)]
)
def test_a_late_failure_keeps_its_type_and_hides_the_draft(step, code, tmp_path, monkeypatch):
    def fail(*files):
        raise OSError(code, "the cause", *([str(files[0]), None, str(files[1])] if step == "replace" else []))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, step, fail)
    with (
        pytest.raises(type(OSError(code, "")), match=r"the cause: 'out\.txt'$"),
        atomic_write("out.txt") as file,
    ):
        file.write(b"new")
    assert not list(tmp_path.iterdir())


def test_an_error_about_another_file_keeps_its_name(tmp_path):
    with pytest.raises(FileNotFoundError, match="input"), atomic_write(tmp_path / "out"):
        (tmp_path / "input").read_bytes()


@pytest.mark.posix
def test_a_name_is_too_long_only_if_the_system_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with atomic_write(name := "\u03b8\u661f" * 50) as file:
        file.write(b"kept")
    assert Path(name).read_bytes() == b"kept"
    with pytest.raises(OSError, match=f": '{'x' * 300}'") as caught, atomic_write("x" * 300):
        pass
    assert caught.value.errno == errno.ENAMETOOLONG


@pytest.mark.posix
def test_a_read_only_disk_is_not_called_a_lack_of_permission(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_RDONLY))
    with pytest.raises(ValueError, match=r"sky\.txt: .* read-only file system"):
        WRITERS["sky.txt"](tmp_path / "sky.txt")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_is_named_once():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-E", "-m", "jaxcgw", "--help"],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            check=False,
        )
    assert (done.returncode, done.stderr) == (
        1,
        f"jaxcgw: error: standard output: {os.strerror(errno.ENOSPC)}\n",
    )
