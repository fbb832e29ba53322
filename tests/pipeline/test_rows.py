"""The search on a tiling: its first step against `fstat`, lines, checkpoints, jobs and other parameters."""

import csv
import itertools
import re
import shutil
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxcgw as cgw
from jaxcgw.banks.row_file import table_from
from jaxcgw.cli import main
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.geometry.box import Box
from jaxcgw.pipeline import checkpoint as checkpoints, search as driver, sky_grid, templates as placing
from jaxcgw.pipeline.ladder.ascent import Ladder, Reach
from jaxcgw.pipeline.ladder.timing import Timing
from jaxcgw.pipeline.rows import blocks, kernels, run
from jaxcgw.pipeline.rows.searched import SearchedRows
from jaxcgw.pipeline.rows.segments import covering_centres
from jaxcgw.support.archive import write_archive
from tests import sharded
from tests.detection.cases import ASD, DAY, START

SOURCE = cgw.Source.from_equatorial(
    30.004, 4.0, -0.6, h0=1.5e-24, cosi=0.4, psi=0.3, spindown=(-4e-10,), ref_time=START + DAY
)
REGION = cgw.SkyDisc(float(SOURCE.theta), float(SOURCE.phi), 0.5)
SEGMENTS = START + np.array([[0, 5e4], [6e4, 2 * DAY]])
NETWORK = [
    cgw.Observation.from_gps("H1", START, 2 * DAY, noise_asd=ASD),
    cgw.Observation.from_gps("L1", START, 2 * DAY, noise_asd=1.3 * ASD, segments=SEGMENTS),
]
RELEASED = Path(__file__).parents[1] / "released"
BAND = {"f_min": 29.97, "f_max": 30.04}
SETTINGS = {"f_min": 30.0, "f_max": 30.01, "fdot": (-1e-9, 0.0), "region": REGION, "keep": 2}
SUMMED = SETTINGS | {"coherence_time": DAY / 2}


def small_data():
    return cgw.simulate(SOURCE, NETWORK, **BAND)


@pytest.fixture(scope="module")
def data():
    return small_data()


def in_small_blocks(data, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "ROWS_A_BLOCK", 30)
        patch.setattr(run, "_TEMPLATES_A_BLOCK", 2**18)
        return cgw.search(data, **options)


@pytest.fixture(scope="module")
def found(data):
    return in_small_blocks(data, **SUMMED)


def first_step(data, **options):
    """The templates that stand out, and their statistic."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "finish", lambda step, *_: step.run(lambda _: None))
        return cgw.search(data, **options)


@pytest.mark.slow
def test_a_released_checkpoint_of_an_optimised_tiling_is_left_and_a_new_one_begun(
    data, tmp_path, monkeypatch
):
    arrays = {"job": "another", "done": 1, "statistic": np.ones(3), "template": np.arange(3)}
    write_archive(path := tmp_path / "search.npz", "search checkpoint", 2, arrays)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other data or settings"):
        first_step(data, **SETTINGS, checkpoint=path)
    monkeypatch.setattr(placing, "_effort", lambda *_: 0.01)
    for _ in range(2):
        with pytest.warns(UserWarning, match="never saved.*search-afresh.npz"):
            assert first_step(data, **SETTINGS, checkpoint=path).statistic.max() > 100
    assert path.read_bytes() == before
    assert sorted(one.name for one in tmp_path.iterdir()) == ["search-afresh.npz", "search.npz"]


def test_searched_rows_are_those_of_a_plain_array(rng):
    searched, plain = SearchedRows(np.array([0, 50]), np.zeros(2, int)), np.zeros(50, int)
    for _ in range(200):
        rows, slot = np.flatnonzero(rng.random(50) < rng.random() ** 2), rng.integers(plain.min() + 20)
        searched, plain[rows] = searched.up_to(rows, slot), np.maximum(plain[rows], slot)
        np.testing.assert_array_equal(searched.at(np.arange(50)), plain)
        assert len(searched.row) == 2 + np.count_nonzero(np.diff(plain))
    assert searched.share((0, 1000)) == pytest.approx(plain.mean() / 1000)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [SUMMED, SETTINGS], ids=["summed", "coherent"])
def test_a_checkpoint_resumes_with_other_blocks_and_places_no_template(data, settings, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_SECONDS", 0.0)
    monkeypatch.setattr(checkpoints, "_SHARE", np.inf)
    settings, tried = settings | {"f_max": 30.02, "checkpoint": tmp_path / "search.npz"}, []

    def counted(kernel):
        def call(self, strips, *more):
            for one in strips.values():
                tried.extend(map(np.arange, one.origin + one.first, one.origin + one.end))
            return kernel(self, strips, *more)

        return call

    def interrupt(stage, done):
        if done > 0.4:
            raise KeyboardInterrupt

    for name in ("_sums", "_coherent"):
        monkeypatch.setattr(blocks.Searcher, name, counted(getattr(blocks.Searcher, name)))
    monkeypatch.setattr(run, "in_order", lambda work, items, _: map(work, items))  # no thread runs ahead
    with monkeypatch.context() as patch:
        patch.setattr(run, "SLICE_COLUMNS", 1)
        with pytest.raises(KeyboardInterrupt):
            in_small_blocks(data, **settings, progress=interrupt)
    monkeypatch.delattr(placing, "tile")
    found = cgw.search(data, **settings)
    with np.load(settings["checkpoint"]) as saved:
        np.testing.assert_array_equal(np.sort(np.concatenate(tried)), np.arange(len(table_from(saved))))
    assert found[0].two_f >= cgw.fstat(SOURCE, data, coherence_time=settings.get("coherence_time"))


def test_runs_that_end_at_different_columns_are_joined(data, monkeypatch):
    whole, add_up, count = first_step(data, **SUMMED), blocks.Searcher._add_up, itertools.count()

    def longer(*given):
        for keys in add_up(*given):
            yield from (keys, np.pad(keys, (0, 1 + next(count) % 3)))

    monkeypatch.setattr(blocks.Searcher, "_add_up", longer)
    np.testing.assert_array_equal(first_step(data, **SUMMED).statistic, whole.statistic)


@pytest.mark.slow
def test_an_accelerators_batches_give_the_same_sums(data, monkeypatch):
    ours = first_step(data, **SUMMED, follow=300)
    for module in (blocks, kernels):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    monkeypatch.setattr(
        kernels, "loudest_sums", jax.jit(partial(kernels.loudest_sums.__wrapped__), static_argnums=(2, 3, 4))
    )
    theirs = first_step(data, **SUMMED, follow=300)
    np.testing.assert_allclose(np.sort(theirs.statistic)[-300:], np.sort(ours.statistic)[-300:], rtol=1e-4)


def exact(templates, data, coherence_time=None):
    return np.asarray(jax.vmap(lambda one: cgw.fstat(one, data, coherence_time=coherence_time))(templates))


@pytest.mark.slow
def test_a_semi_coherent_search_finds_the_signal(data, found):
    assert found[0].two_f >= cgw.fstat(SOURCE, data, coherence_time=DAY / 2)
    assert found[0].two_f == pytest.approx(float(cgw.fstat(found[0].source, data, coherence_time=DAY / 2)))
    assert abs(found[0].source.f0 - SOURCE.f0) < 5e-4
    assert found[0].false_alarm < 1e-20 < 1e-3 < found[1].false_alarm
    assert found.degrees_of_freedom == 16


def test_coherent_rows_hold_the_two_f_of_their_templates(data):
    loud = first_step(data, **SETTINGS)
    expected = exact(loud.templates, data)
    # Resampling and demodulation agree on the root of 2F to 0.06, and choosing maxima favours the first.
    assert np.sqrt(np.mean((np.sqrt(loud.statistic) - np.sqrt(expected)) ** 2)) < 0.1
    assert loud.statistic.max() > (1 - 0.3) * cgw.fstat(SOURCE, data)


@pytest.mark.parametrize("within", [0.3, pytest.param(0.03, marks=pytest.mark.slow)])
def test_sums_lose_no_more_than_the_mismatch_within_a_segment(within, rng, monkeypatch):
    monkeypatch.setattr(blocks, "CACHE_BYTES", 2**18)
    for _ in range(4):
        source = SOURCE.replace(f0=rng.uniform(30, 30.01), theta=SOURCE.theta + rng.uniform(-0.4, 0.4))
        clean = cgw.simulate(source, NETWORK, **BAND, noise=False)
        loud = first_step(clean, **SUMMED, mismatch=(within, 0.3))
        best = jax.tree.map(lambda leaf, loud=loud: float(leaf[loud.statistic.argmax()]), loud.templates)
        fine, peak = (float(cgw.fstat(one, clean, coherence_time=DAY / 2)) for one in (best, source))
        # R.m.s. phase errors add as distances do.
        assert loud.statistic.max() > peak * (1 - (np.sqrt(0.3) + np.sqrt(within)) ** 2 / 2) ** 2
        assert loud.statistic.max() == pytest.approx(fine, abs=(within + 0.02) * peak)


@pytest.mark.slow
def test_layers_share_coarse_rows(data, monkeypatch):
    space = cgw.Space(SOURCE, f0=(30.0, 30.01), fdot=(-2e-8, 0), fddot=(0, 5e-13))
    tiling = cgw.tile(space, NETWORK, 0.3, coherence_time=DAY / 4, method="lattice")
    made, searched, choose, search = [], [], blocks.coarse_rows, blocks.Searcher.search
    monkeypatch.setattr(run, "ROWS_A_BLOCK", 100)
    monkeypatch.setattr(blocks, "coarse_rows", lambda *given: made.append(own := choose(*given)) or own)
    monkeypatch.setattr(blocks.Searcher, "search", lambda *given: searched.append(given[1]) or search(*given))

    def outcome():
        made.clear(), searched.clear()
        loudest = first_step(data, bank=tiling).statistic.max()
        return loudest, sum(len(set(own[0])) for own in made), sorted(np.concatenate([[], *searched]))

    with monkeypatch.context() as patch:
        patch.setattr(run.Schedule, "layered", lambda schedule, _: schedule)
        loudest, coarse, rows = outcome()
    layered = outcome()
    assert layered[0] == pytest.approx(loudest, rel=0.15)  # half the mismatch within a segment
    assert layered[1] < 0.6 * coarse
    assert layered[2] == rows


@pytest.mark.slow
def test_a_deep_search_weights_each_segment_by_its_data():
    levels = np.array([1.0, 3.0, 1.5, 1.0])
    (noise,) = cgw.simulate((), NETWORK[0], **BAND)
    scale = levels.repeat(len(noise.offsets) // 4)
    loud = SOURCE.replace(h_plus=3 * SOURCE.h_plus, h_cross=3 * SOURCE.h_cross)
    data = cgw.simulate(loud, noise.replace(bins=noise.bins * scale[:, None], noise_asd=ASD * scale))
    step = first_step(data, **SUMMED, mismatch=(0.03, 0.3), follow=100)
    best = jax.tree.map(float, step.templates[step.statistic.argmax()])
    halves = START + DAY / 2 * (np.arange(4)[:, None] + np.array([[0, 1]]))
    each = np.array([cgw.fstat(best, data, segments=[half]) for half in halves])
    weighted = np.sum(4 + levels**-2 / np.sqrt(np.mean(levels**-4)) * (each - 4))
    assert weighted > 1.1 * each.sum()
    assert step.statistic.max() == pytest.approx(weighted, rel=0.05)  # the coarse rows' mismatch, and 2%

    box = Box.of(best, {"f0": (30.0, 30.01)}, None)
    ladder = Ladder(Timing(cgw.prepare(data), DAY / 2), box, box.sources(box.corners), False, 0, None)
    score = ladder.step(0, Reach(0.0, 0.0), np.array([[best.f0]]))[1]
    assert 16 + np.sqrt(32) * score == pytest.approx(weighted, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [SUMMED, SETTINGS], ids=["summed", "coherent"])
def test_a_killed_search_resumes_to_the_same_result(data, settings, tmp_path, monkeypatch):
    checkpoint, seen, whole = tmp_path / "search.npz", [], in_small_blocks(data, **settings)
    monkeypatch.setattr(checkpoints, "_SECONDS", 0.0)
    monkeypatch.setattr(checkpoints, "_SHARE", np.inf)

    def interrupt(stage, done):
        if done > 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_small_blocks(data, **settings, checkpoint=checkpoint, progress=interrupt)
    resumed = in_small_blocks(
        data, **settings, checkpoint=checkpoint, progress=lambda *news: seen.append(news)
    )
    assert 0.4 < seen[0][1] < 1
    assert str(resumed) == str(whole)
    np.testing.assert_array_equal(resumed.loudest, whole.loudest)
    assert resumed._jobs[0].scope.ranges == {"f0": (30.0, 30.01), "f1": (-1e-9, 0.0)}
    monkeypatch.delattr(placing, "tile")  # the refusal comes before any template is placed
    with pytest.raises(ValueError, match="other data or settings"):
        in_small_blocks(data, **settings, mismatch=0.31, checkpoint=checkpoint)


def resume_on_every_device(folder):
    mesh = jax.make_mesh((jax.device_count(),), ("x",))
    for name, settings in (("summed", SUMMED), ("coherent", SETTINGS)):
        found = in_small_blocks(small_data(), **settings, mesh=mesh, checkpoint=Path(folder) / f"{name}.npz")
        np.save(Path(folder) / name, np.append(found.loudest, found[0].two_f))


@pytest.mark.slow
def test_two_devices_take_up_the_work_of_one(data, tmp_path):
    def interrupt(stage, done):
        if done:
            raise KeyboardInterrupt

    kinds = {"summed": SUMMED, "coherent": SETTINGS}
    for name, settings in kinds.items():
        with pytest.raises(KeyboardInterrupt):
            in_small_blocks(data, **settings, checkpoint=tmp_path / f"{name}.npz", progress=interrupt)
    sharded.on_devices(2, resume_on_every_device, tmp_path)
    for name, settings in kinds.items():
        whole = in_small_blocks(data, **settings)
        # Other compiled code rounds float32 in another way.
        np.testing.assert_allclose(
            np.load(tmp_path / f"{name}.npy"), np.append(whole.loudest, whole[0].two_f), rtol=1e-4
        )


@pytest.mark.slow
def test_jobs_that_share_a_tiling_merge_into_the_whole_search(data, tmp_path):
    space = cgw.Space(sky=REGION, f0=(30.0, 30.01), fdot=(-1e-9, 0))
    tiling = cgw.tile(space, NETWORK, 0.3, coherence_time=DAY / 2, method="lattice")
    whole = cgw.search(data, bank=tiling, keep=4)  # as many clusters as the two jobs refine
    # The cut is at the signal, so both jobs find it.
    for name, band in (("low.csv", (30.0, SOURCE.f0)), ("high.json", (SOURCE.f0, 30.01))):
        job = cgw.search(data, *band, bank=tiling, keep=2)
        cgw.write_candidates(job, tmp_path / name)
        assert job[0].two_f == pytest.approx(whole[0].two_f, rel=0.01)
        assert str(cgw.read_candidates(tmp_path / name)) == str(job)
    merged = cgw.read_candidates(tmp_path / "*")
    assert len(merged) == 3
    assert [one.two_f for one in merged[:2]] == pytest.approx([one.two_f for one in whole[:2]], rel=0.01)
    assert np.log(merged[1].false_alarm / whole[1].false_alarm) == pytest.approx(0, abs=0.3)
    cgw.write_candidates(whole, tmp_path / "whole.csv")
    assert cgw.read_candidates(tmp_path)._searched == whole._searched
    with pytest.raises(ValueError, match="within the tiling's band"):
        cgw.search(data, 30.0, 30.02, bank=tiling)
    with pytest.raises(ValueError, match="leave fdot out"):
        cgw.search(data, bank=tiling, fdot=-1e-9)


def test_coarse_rows_cover_every_fine_one(rng):
    for axes in (1, 2, 4):
        points = rng.uniform(0, [12, 5, 3, 1], (3000, 4))[:, :axes]
        centres = covering_centres(points, 0.7)
        assert np.linalg.norm(points - points[centres], axis=1).max() <= 0.7 * (1 + 1e-5)
        cubes = np.ceil(np.ptp(points, axis=0) / (2 * 0.7 / np.sqrt(axes))).prod()
        assert len(set(centres)) <= cubes


@pytest.mark.slow
def test_short_data_are_refined_to_the_highest_of_their_broad_peaks(rng):
    network = [cgw.Observation.from_gps(name, START, DAY / 2, noise_asd=ASD) for name in ("H1", "L1")]
    space = cgw.Space(f0=(40.002, 40.008), ref_time=START)
    tiling = cgw.tile(cgw.Space(f0=(40.0, 40.01), ref_time=START), network, 0.3, method="lattice")
    for seed in range(20):
        place = space.sources(rng.random(3), network)
        source = cgw.Source.from_equatorial(
            float(place.f0), float(place.ra), float(place.dec), h0=2e-24, cosi=0.3, psi=0.3, ref_time=START
        )
        data = cgw.simulate(source, network, f_min=39.97, f_max=40.04, seed=seed)
        assert cgw.search(data, bank=tiling, keep=1)[0].two_f >= cgw.fstat(source, data)


@pytest.mark.parametrize("segments", [1, 20])
def test_the_line_robust_statistic_is_lalsuites(segments, rng):
    lalpulsar = pytest.importorskip("lalpulsar")
    robust = LineRobust.of(4 * segments)
    for detectors in (2, 3):
        setup = lalpulsar.CreateBSGLSetup(
            detectors, robust.transition / 2, np.full(10, 1 / detectors, np.float32), True, segments
        )
        for two_f in robust.transition * rng.uniform(0.1, 3, (20, 1 + detectors)):
            own = np.pad(two_f[1:], (0, 10 - detectors)).astype(np.float32)
            assert robust.log10_odds(two_f) == pytest.approx(
                lalpulsar.ComputeBSGL(two_f[0], own, setup), abs=1e-3
            )


@pytest.mark.slow
@pytest.mark.parametrize("settings", [SETTINGS, SUMMED], ids=["coherent", "summed"])
def test_a_signal_ranks_above_a_line_with_five_times_its_two_f(data, settings, tmp_path):
    line = SOURCE.replace(f0=SOURCE.f0 + 2e-4, h_plus=4 * SOURCE.h_plus, h_cross=4 * SOURCE.h_cross)
    (extra,) = cgw.simulate(line, NETWORK[0], **BAND, noise=False)
    spoilt, length = (
        (data[0].replace(bins=data[0].bins + extra.bins), data[1]),
        settings.get("coherence_time"),
    )
    assert cgw.fstat(line, spoilt, coherence_time=length) > 5 * cgw.fstat(
        SOURCE, spoilt, coherence_time=length
    )
    found = cgw.search(spoilt, **settings, rank="line-robust")
    assert min(found[0].detector_two_f.values()) > 0.7 * cgw.fstat(SOURCE, data[1], coherence_time=length)
    assert found[0].line_robust > 5 > found[1].line_robust
    cgw.write_candidates(found, tmp_path / "found.csv")
    assert str(cgw.read_candidates(tmp_path / "found.csv")) == str(found)


@pytest.mark.slow
@pytest.mark.parametrize("coherence_time", [None, DAY / 2])
def test_a_directed_search_of_an_orbit(coherence_time, tmp_path, capsys):
    source = SOURCE.replace(binary=cgw.Binary(1.5, 68_000.0, START + DAY))
    data = cgw.simulate(source, NETWORK, f_min=29.9, f_max=30.1)
    space = cgw.Space(
        source, f0=(30.0, 30.01), asini=(1.45, 1.6), t_asc=(START + DAY - 200, START + DAY + 100)
    )
    cgw.tile(space, NETWORK, 0.3, coherence_time=coherence_time, method="lattice").save(
        tmp_path / "tiling.npz"
    )
    cgw.write_sfts(data, tmp_path)
    assert (
        main(f"search {tmp_path} --bank {tmp_path}/tiling.npz --keep 2 -o {tmp_path}/found.csv".split()) == 0
    )
    assert re.search(r"\d rows x", capsys.readouterr().out)
    best = cgw.read_candidates(tmp_path / "found.csv")[0]
    assert best.two_f >= cgw.fstat(source, cgw.read_sfts(tmp_path), coherence_time=coherence_time)
    assert best.source.binary.asini == pytest.approx(1.5, abs=0.003)


@pytest.mark.slow
def test_an_optimizer_that_asks_for_the_loss_climbs(data, found):
    other = in_small_blocks(data, **SUMMED, optimizer=optax.polyak_sgd())
    assert other[0].two_f == pytest.approx(found[0].two_f, rel=0.01)
    assert other[0].two_f > 1.02 * other.loudest[:, 1].max()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mismatch": (0.3, 0.3)}, "with coherence_time, the pair"),
        ({"mismatch": 0.0}, "mismatch must be"),
        ({"mismatch": 0.3, "min_ff": 0.9}, "leave mismatch out"),
        ({"rank": "loudest"}, "rank must be one of"),
        ({"f_min": None}, "give f_min and f_max"),
        ({"f_max": 30.04}, "too narrow: this search needs"),
    ],
)
def test_bad_settings_are_refused(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        cgw.search(data, **SETTINGS | options)


KINDS = {
    "tiling": {},
    "summed": {"coherence_time": DAY / 2},
    "grid": {"min_ff": 0.9},
    "bank": {"bank": cgw.Bank(NETWORK[0], 30.0, [1.0], [2.0])},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_search_refuses_at_once(data, kind, tmp_path, monkeypatch):
    for module, name in ((placing, "tile"), (sky_grid, "lattice_bank"), (sky_grid, "certify")):
        monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("templates were placed"))
    data = cgw.prepare(data)
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")
    version = 1 if kind in ("grid", "bank") else 2
    write_archive(tmp_path / "empty.npz", "search checkpoint", version, {"job": "", "done": 0})
    other = RELEASED / ("2406252/checkpoint-coherent" if version == 1 else "bac750e/checkpoint")
    shutil.copy(f"{other}-unfinished.npz", tmp_path / "other.npz")
    spoilt = dict.fromkeys(("statistic", "template", "two_f", "row", "frequency"), np.full(3, np.nan))
    write_archive(tmp_path / "nan.npz", "search checkpoint", version, {"job": "", "done": 1, **spoilt})
    cases = [
        ({"checkpoint": tmp_path / "nan.npz"}, "damaged checkpoint"),
        ({"f_max": 60.0}, r"this search needs 29\.9\d+ to 60\.0\d+ Hz"),
        ({"f_min": 70.0, "f_max": 71.0}, r"this search needs 69\.9\d+ to 71\.0\d+ Hz"),
        ({"ref_time": START + 1e8}, "too narrow"),
        ({"binary": cgw.Binary(1e-3, 20.0, START)}, "too fast for SFTs"),
        ({"checkpoint": tmp_path / "cut.npz"}, "damaged or truncated"),
        ({"checkpoint": tmp_path / "empty.npz"}, "damaged checkpoint"),
        ({"checkpoint": tmp_path / "other.npz", "mismatch": None if version == 1 else 0.3}, "other data"),
        ({"mesh": 2}, "mesh must be"),
    ]
    for options, cause in cases:
        with pytest.raises(ValueError, match=cause):
            cgw.search(data, **{"f_min": 30.0, "f_max": 30.01, "fdot": (-1e-9, 0)} | KINDS[kind] | options)


@pytest.mark.slow
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_candidates_survive_a_spreadsheet(found, tmp_path, delimiter, quoting):
    cgw.write_candidates(found, path := tmp_path / "found.csv")
    rows = list(csv.reader(path.read_text().splitlines()))
    width = max(map(len, rows))
    with path.open("w", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
        writer.writerows(row + [""] * (width - len(row)) for row in rows)
    assert str(cgw.read_candidates(path)) == str(found)


@pytest.mark.slow
def test_a_file_of_candidates_is_drawn_and_a_damaged_one_refused(found, tmp_path):
    cgw.write_candidates(found, path := tmp_path / "found.csv")
    text = path.read_text()
    (band, *_) = cgw.plot.candidates(cgw.read_candidates(path)).axes
    assert band.get_xlim()[0] < found[0].source.f0 < band.get_xlim()[1]
    cases = {
        text[:-40]: "too few cells",
        "a,b\n1,2\n": "not a file of",
        text.replace("version 1", "version 9"): "upgrade",
    }
    for content, cause in cases.items():
        path.write_text(content)
        with pytest.raises(ValueError, match=cause):
            cgw.read_candidates(path)
