import csv
import json
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxcgw as cgw
from jaxcgw.cli import main
from jaxcgw.detection.demodulation import segment_pieces
from jaxcgw.pipeline import checkpoint as checkpoints, sky_grid as plan, templates
from jaxcgw.pipeline.rows import run
from jaxcgw.pipeline.trials import Trials
from tests import sharded
from tests.banks import brute_force as brute
from tests.cases import random_angles
from tests.detection import lalsuite
from tests.detection.cases import ASD, DAY, SFT, START

HIDDEN = cgw.Source.from_equatorial(
    50.02, 4.0, -0.6, h0=7e-25, cosi=0.4, psi=0.3, phi0=2.0, ref_time=START + DAY
)
SITES = "H1", "L1"
TIMES = START + np.arange(0, 2 * DAY, SFT)


@pytest.mark.slow
def test_blind_search_of_lalsuites_sfts(tmp_path, lal_ephemeris, capsys):
    starts = {"H1": TIMES, "L1": TIMES}
    files = lalsuite.make_sfts(tmp_path, lal_ephemeris, starts, SFT, (49.95, 50.1), source=HIDDEN)
    table, picture = tmp_path / "found.csv", tmp_path / "found.png"
    arguments = [
        files,
        "--f-min",
        "50",
        "--f-max",
        "50.05",
        "-o",
        str(table),
        "--plot",
        str(picture),
        "--json",
    ]
    assert main(["search", *arguments]) == 0
    output = capsys.readouterr()
    assert "searching" in output.err
    report = json.loads(output.out)
    first, second, *_ = report["candidates"]

    injected = lalsuite.Fstat(files, lal_ephemeris, (50.0, 50.04))(HIDDEN)[0]
    assert 120 < injected < 180
    assert first["two_f"] >= cgw.fstat(HIDDEN, cgw.read_sfts(files))
    assert abs(first["f0"] - HIDDEN.f0) < 5e-4
    np.testing.assert_allclose([first["ra"], first["dec"]], [HIDDEN.ra, HIDDEN.dec], atol=0.1)
    assert min(first["two_f_H1"], first["two_f_L1"]) > 40
    assert first["false_alarm"] < 1e-12
    assert second["false_alarm"] > 0.01
    assert report["certified_ff"] >= 1 - 0.3 / 2

    heading, *lines = table.read_text().splitlines()
    assert heading.startswith("# jaxcgw candidates, version 1: ")
    rows = [{name: float(value) for name, value in row.items()} for row in csv.DictReader(lines)]
    assert rows == report["candidates"]
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_loud_line_makes_no_distant_candidate_and_hides_no_signal(tmp_path, lal_ephemeris):
    line = cgw.Source.from_equatorial(50.085, 4.712, 1.1617, h0=1e-19, ref_time=START + DAY)
    files = lalsuite.make_sfts(
        tmp_path,
        lal_ephemeris,
        dict.fromkeys(SITES, TIMES),
        SFT,
        (49.95, 50.12),
        injections=[lalsuite.injection(source) for source in (line, HIDDEN)],
        SFTWindowType="hann",
    )
    without, whole = (cgw.read_sfts(files, f_max=top) for top in (50.065, None))
    quiet, loud = (cgw.search(data, 50.025, 50.03, keep=1)[0] for data in (without, whole))
    assert loud.two_f == pytest.approx(quiet.two_f, rel=0.1)
    assert loud.false_alarm > 1e-3
    found = cgw.search(whole, 50.015, 50.09, keep=5)
    assert found[0].source.f0 == pytest.approx(line.f0, abs=1e-5)
    assert [one for one in found if abs(one.source.f0 - HIDDEN.f0) < 1e-3 and one.false_alarm < 1e-3]


SOURCES = (
    HIDDEN.replace(f0=50.001, spindown=(-3e-10,), h_plus=4 * HIDDEN.h_plus, h_cross=4 * HIDDEN.h_cross),
    HIDDEN.replace(f0=50.008, spindown=(-1e-9,), theta=HIDDEN.theta + 0.1),
)
SETTINGS = {"f_min": 50.0, "f_max": 50.01, "fdot": (-2e-9, 0.0), "coherence_time": DAY / 2, "keep": 3}
SETTINGS["min_ff"] = 0.9
OPTIMIZER = optax.sgd(0.3, momentum=0.5)


def small_data(seed=0):
    network = [cgw.Observation.from_gps(name, START, 2 * DAY, noise_asd=ASD / 1.5) for name in ("H1", "L1")]
    return cgw.simulate(SOURCES, network, f_min=49.96, f_max=50.05, seed=seed)


def small_search(data, **options):
    """A semi-coherent search of a patch of sky, in several blocks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "ROWS_A_BLOCK", 10)
        region = cgw.SkyDisc(float(HIDDEN.theta), float(HIDDEN.phi), 0.4)
        return cgw.search(
            data, **SETTINGS | {"f_max": 50.025, "region": region, "optimizer": OPTIMIZER} | options
        )


@pytest.fixture(scope="module")
def data():
    return small_data()


@pytest.fixture(scope="module")
def found(data):
    return small_search(data)


def numbers(found):
    return np.array([[*jax.tree.leaves(source), two_f, *each.values()] for source, two_f, each, _ in found])


def test_a_loud_signal_makes_one_candidate_and_hides_no_other(data, found):
    for candidate, source in zip(found[:2], SOURCES, strict=True):
        assert abs(candidate.source.f0 - source.f0) < 1e-3
        assert candidate.two_f >= cgw.fstat(source, data, coherence_time=DAY / 2)
        assert candidate.two_f == pytest.approx(
            float(cgw.fstat(candidate.source, data, coherence_time=DAY / 2))
        )
    assert found[2].false_alarm > 0.01
    assert found.degrees_of_freedom == 16
    alone = float(cgw.fstat(found[0].source, data[1], coherence_time=DAY / 2))
    assert found[0].detector_two_f["L1"] == pytest.approx(alone)
    assert str(found).splitlines()[1].split()[:2] == ["1", f"{found[0].source.f0:.9f}"]


def planned(data, space, min_ff):
    prepared = cgw.prepare(data)
    network, pieces = jax.device_get(prepared._network), segment_pieces(prepared, space.coherence_time)
    return network, pieces, plan.make_plan(network, pieces, space, min_ff, None)


def segment_losses(sources, templates, grid=None):
    """Each source's least loss of power over four half days, by a plain sum of the beat with each template.

    A template takes the frequency that fits by least squares, or the nearest to that on `grid`.
    """
    t, network = np.arange(900, 2 * DAY, 1800.0), [cgw.Observation.from_gps(x, START, 2 * DAY) for x in SITES]

    def phases(f0, fdot, theta, phi):
        delays = [brute.delays(theta, phi, obs, t).reshape(-1, 4, 24) for obs in network]
        tau = np.concatenate([t.reshape(1, 4, 24) + DAY + one for one in delays], axis=2)
        cycles = f0[:, None, None] * tau + fdot[:, None, None] * tau**2 / 2
        return (part - part.mean(axis=2, keepdims=True) for part in (cycles, tau))

    (ours, _), (theirs, clock), losses = phases(*sources), phases(*templates), []
    for error in (one[None] - theirs for one in ours):
        shift = (error * clock).sum(axis=(1, 2)) / (clock**2).sum(axis=(1, 2))
        if grid is not None:
            shift = grid.step * np.clip(np.round(shift / grid.step), 0, grid.size - 1)
        beat = np.exp(2j * np.pi * (error - shift[:, None, None] * clock))
        losses.append(1 - (abs(beat.mean(axis=2)) ** 2).mean(axis=1).max())
    return np.array(losses)


@pytest.mark.slow
def test_direction_frequency_and_spin_down_each_use_their_share_of_the_loss(data, rng):
    """Each may lose 2 (1 - min_ff) of the power. To lose less than half of that would waste templates."""
    space, share = plan.Ranges(50.0, 50.0001, (-2e-9, 0.0), None, None, START - DAY, DAY / 2), 2 * (1 - 0.95)
    made = planned(data, space, 0.95)[2]
    rows = made.table()[made.grid.size * np.arange(made.rows)]
    rows = np.array(np.broadcast_arrays(rows.f0, rows.spindown[0], rows.theta, rows.phi))
    sources = np.array([*rng.uniform([50, -2e-9], [50.0001, 0], (200, 2)).T, *random_angles(rng, 200)])

    steady = sources * np.array([[1], [0], [1], [1]])
    by_sky = segment_losses(steady, rows[:, rows[1] == 0]).max()
    half_steps = np.diag([made.grid.step, made.fdots[1] - made.fdots[0], 0, 0]) / 2
    (by_frequency,) = segment_losses(rows[:, :1] + half_steps[:, :1], rows[:, :1], made.grid)
    (by_spin_down,) = segment_losses(rows[:, :1] + half_steps[:, 1:2], rows[:, :1])
    for loss in (by_sky, by_frequency, by_spin_down):
        assert share / 2 < loss <= share
    assert share < segment_losses(sources, rows, made.grid).max() <= 3 * share


def test_an_interrupted_search_resumes_with_the_same_result(data, found, tmp_path, monkeypatch):
    checkpoint, seen = tmp_path / "search.npz", []
    monkeypatch.setattr(checkpoints, "_SECONDS", 0.0)
    monkeypatch.setattr(checkpoints, "_SHARE", np.inf)

    def interrupt(stage, done):
        if done > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        small_search(data, checkpoint=checkpoint, progress=interrupt)
    resumed = small_search(data, checkpoint=checkpoint, progress=lambda *news: seen.append(news))
    assert 0.6 < seen[0][1] < 1
    assert seen[-1] == ("refining", 1.0)
    np.testing.assert_array_equal(numbers(resumed), numbers(found))
    np.testing.assert_array_equal(resumed.loudest, found.loudest)

    monkeypatch.delattr(templates, "make_plan")  # the refusals come before any template is placed
    for other, options in ((small_data(seed=1), {}), (data, {"fdot": (-2.1e-9, 0.0)})):
        with pytest.raises(ValueError, match="other data or settings"):
            small_search(other, checkpoint=checkpoint, **options)
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    with pytest.raises(ValueError, match="not a search checkpoint"):
        small_search(data, checkpoint=checkpoint)


@pytest.mark.slow
@pytest.mark.parametrize("coherence_time", [None, DAY / 2])
def test_a_grid_holds_the_two_f_of_its_templates(data, coherence_time):
    batch, statistic = small_search(data, coherence_time=coherence_time, min_ff=0.97).toplist
    expected = jax.vmap(lambda one: cgw.fstat(one, data, coherence_time=coherence_time))(batch)
    # In noise the error is a share of the noise, and near a loud signal it is a share of the signal.
    error, loud = np.sqrt(statistic) - np.sqrt(expected), expected > 100
    assert np.std(error[~loud]) < (0.1 if coherence_time is None else 0.2)
    assert np.std(error[loud] / np.sqrt(expected[loud])) < 0.02
    assert statistic[0] == pytest.approx(float(expected[0]), rel=0.02 if coherence_time is None else 0.08)


@pytest.mark.slow
def test_a_grid_ranks_by_lines_and_climbs_the_ladder(data):
    deep = small_search(data, rank="line-robust", follow=2000, optimizer=None)
    assert deep.degrees_of_freedom == 4
    for candidate, source in zip(deep[:2], SOURCES, strict=True):
        assert candidate.two_f == pytest.approx(cgw.fstat(source, data), abs=20)  # four parameters are fitted
        assert candidate.line_robust > 3


def search_on_every_device(folder):
    mesh = jax.make_mesh((jax.device_count(),), ("x",))
    found = small_search(small_data(), mesh=mesh, checkpoint=Path(folder) / "search.npz")
    if jax.process_index() == jax.process_count() - 1:
        np.savez(Path(folder) / "out.npz", numbers=numbers(found), loudest=found.loudest)


@pytest.mark.slow
@pytest.mark.posix
def test_a_mesh_over_two_processes_gives_the_result_of_one_device(found, tmp_path):
    sharded.in_two_processes(search_on_every_device, tmp_path)
    with np.load(tmp_path / "out.npz") as shared:
        np.testing.assert_allclose(shared["loudest"], found.loudest, rtol=1e-9)
        # An optimiser's path magnifies rounding, but not the height of the peak that it ends on.
        np.testing.assert_allclose(shared["numbers"][:, -3], numbers(found)[:, -3], rtol=1e-6)


def test_own_bank(data, found):
    network = [cgw.Observation.from_gps(name, START, DAY) for name in ("H1", "L1")]
    region = cgw.SkyDisc(float(HIDDEN.theta), float(HIDDEN.phi), 0.4)
    bank = cgw.place_templates(network, 50.0, 0.9, maximize="frequency", method="lattice", region=region)
    other = small_search(data, bank=bank, keep=2)
    assert other.templates[0] == len(bank)
    assert 0.8 < other.certified_ff < bank.certified_ff  # it was made for half as much data
    np.testing.assert_allclose([c.two_f for c in other], [c.two_f for c in found[:2]], rtol=1e-4)


@pytest.mark.slow
def test_a_bank_of_phase_alone_is_warned_of():
    """Over a day, one template of such a bank serves a direction and its mirror image in the equator."""
    obs = cgw.Observation.from_gps("H1", START, DAY, noise_asd=ASD)
    bank = cgw.place_templates(obs, 30.0, 0.97, maximize="frequency", method="lattice")
    data = cgw.simulate((), obs, f_min=29.95, f_max=30.05)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="phase alone") as caught:
        cgw.search(data, 29.999, 30.0, bank=bank)
    worst, promised = map(int, re.findall(r"(\d+)%", str(caught.value)))
    # tests/banks finds sources that keep less than 80% of their 2F in this bank.
    assert worst < 80 < 93 < promised


def test_false_alarm_probability_matches_the_peaks_of_noise(rng):
    """In a search over frequency alone, 2F is the summed power of two white series."""
    noise = rng.normal(size=(1000, 2, 64, 2)).view(complex)[..., 0]
    peaks = (np.abs(np.fft.fft(noise, 1024)) ** 2).sum(axis=1).max(axis=1) / 64
    chances = Trials((1, 64 * np.pi / np.sqrt(3)), 4).false_alarm(peaks)
    for level in (0.05, 0.2, 0.5):
        assert np.mean(chances < level) == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 1000))


def test_json_file(found, tmp_path):
    cgw.write_candidates(found, tmp_path / "found.json")
    stored = json.loads((tmp_path / "found.json").read_text())
    assert (stored["format"], stored["version"]) == ("jaxcgw candidates", 1)
    assert [row["f0"] for row in stored["candidates"]] == [candidate.source.f0 for candidate in found]
    with pytest.raises(ValueError, match=r"\.csv or \.json"):
        cgw.write_candidates(found, tmp_path / "found.txt")


def test_a_search_records_what_it_covered(found, tmp_path):
    cgw.write_candidates(found, tmp_path / "found.json")
    (job,) = json.loads((tmp_path / "found.json").read_text())["jobs"]
    assert job["ranges"] == {"f0": [50.0, 50.025], "f1": [-2e-9, 0.0]}
    assert (job["ref_time"], job["sky"]["colatitude"]) == (START + DAY, [0.0, 0.4])


def test_too_narrow_a_band_is_refused_with_one_that_serves(data):
    with pytest.raises(ValueError, match=r"too narrow: this search needs 49\.9\d+ to 50\.0\d+ Hz") as refusal:
        cgw.search(data, **SETTINGS | {"f_max": 50.05})
    words = str(refusal.value).split()
    low, high = (float(words[words.index("needs") + place]) for place in (1, 3))
    network = [cgw.Observation.from_gps(name, START, 2 * DAY) for name in ("H1", "L1")]
    enough = cgw.simulate((), network, f_min=low, f_max=high)
    space = plan.Ranges(50.0, 50.05, SETTINGS["fdot"], None, None, START + DAY, DAY / 2)
    assert planned(enough, space, 0.9)[2].grid.frequencies[-1] > 50.05


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"f_max": 49.0}, "f_max must be above f_min"),
        ({"f_min": np.nan}, "f_min must be finite"),
        ({"fdot": (0, 1, 2)}, "two ends of a range"),
        ({"min_ff": 1.0}, "min_ff"),
        ({"min_ff": 1 - 1e-9}, "over the limit"),
        ({"keep": 0}, "keep"),
        ({"bank": "bank.npz"}, "must be a Bank"),
        ({"region": (1, 2)}, "region must be"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"progress": "yes"}, "progress must be a function"),
        ({"checkpoint": "no/such/folder/file"}, "does not exist"),
        ({"mesh": 2}, "mesh must be"),
    ],
)
def test_bad_settings_are_refused(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        cgw.search(data, **SETTINGS | options)


@pytest.mark.slow
def test_the_command_searches_a_disc_alone(data, tmp_path, capsys):
    cgw.write_sfts(data, tmp_path)
    arguments = "--f-min 50 --f-max 50.005 --fdot -3e-10 --keep 1 --json"
    arguments += f" --disc {HIDDEN.ra} {HIDDEN.dec} 5deg"
    assert main(["search", str(tmp_path), *arguments.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    (best,) = report["candidates"]
    assert report["templates"]["sky"] < 20
    np.testing.assert_allclose([best["ra"], best["dec"]], [HIDDEN.ra, HIDDEN.dec], atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--f-min 50 --f-max 50.06", "this search needs 49.9"),
        ("--f-min 70 --f-max 71", "the H1 SFTs hold 49.9600 to 50.0500 Hz"),
        ("--f-min 50 --f-max 49", "--f-max must be above --f-min"),
        ("--f-min 50 --f-max 50.01 --fdot -1e-9 0 1e-9", "two ends of a range"),
        ("--f-min 50 --f-max 50.01 -o found.txt", ".csv or .json"),
    ],
)
def test_the_command_refuses_in_one_line(data, tmp_path, capsys, arguments, cause):
    cgw.write_sfts(data, tmp_path)
    assert main(["search", str(tmp_path), *arguments.split()]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
