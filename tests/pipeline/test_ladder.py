"""A search that carries its toplist up the ladder, and the follow-up of its candidates."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.cli import main
from jaxcgw.geometry.box import Box
from jaxcgw.pipeline import search as driver
from jaxcgw.pipeline.ladder.ascent import PATCHES, Ladder
from jaxcgw.pipeline.ladder.timing import Timing
from jaxcgw.pipeline.maxima import Leaders
from tests import sharded
from tests.detection.cases import ASD, DAY, START

MIDDLE = START + 4 * DAY
NETWORK = [cgw.Observation.from_gps(name, START, 8 * DAY, noise_asd=ASD) for name in ("H1", "L1")]
BAND = {"f_min": 29.97, "f_max": 30.04}
DISC = cgw.SkyDisc(1.0, 2.0, 0.5)
SETTINGS = {"f_min": 30.0, "f_max": 30.01, "fdot": (-1e-9, 0.0), "region": DISC, "coherence_time": DAY / 2}
DEEP = SETTINGS | {"mismatch": (0.3, 0.8), "keep": 8, "follow": 8000}


def signals(count, snr, seed=0):
    rng, found = np.random.default_rng(seed), []
    for f0 in 30 + 0.01 * (np.arange(count) + 0.5) / count:
        theta, phi, psi, cross, fdot = rng.uniform([0.7, 1.7, 0, -1, -1e-9], [1.3, 2.3, 3, 1, 0])
        source = cgw.Source(f0, theta, phi, psi, 1e-24, 1e-24 * cross, spindown=(fdot,), ref_time=MIDDLE)
        scale = snr / float(cgw.snr(source, NETWORK, ASD**2))
        found.append(source.replace(h_plus=scale * source.h_plus, h_cross=scale * source.h_cross))
    return found


def with_signals(sources):
    data = cgw.simulate((), NETWORK, **BAND)
    for source in sources:
        extra = cgw.simulate(source, NETWORK, **BAND, noise=False)
        data = [one.replace(bins=one.bins + more.bins) for one, more in zip(data, extra, strict=True)]
    return data


@pytest.fixture(scope="module")
def sources():
    return signals(6, 9.5)


@pytest.fixture(scope="module")
def data(sources):
    return with_signals(sources)


@pytest.fixture(scope="module")
def found(data):
    return cgw.search(data, **DEEP)


def test_leaders_are_the_loudest_of_all_that_was_offered(rng):
    values, leaders = rng.integers(0, 300, 5000).astype(np.float32), Leaders(40)
    for part in np.array_split(rng.permutation(5000), 30):
        leaders.offer(values[part], part.take)
    assert set(leaders.loudest()[1]) == set(np.argsort(-values, kind="stable")[:40])


@pytest.mark.slow
def test_weak_signals_reach_their_coherent_peaks(sources, data, found):
    assert found.degrees_of_freedom == 4
    for source in sources:
        own = float(cgw.fstat(source, data))
        best = max((one for one in found if abs(one.source.f0 - source.f0) < 3e-4), key=lambda one: one.two_f)
        assert own <= best.two_f < own + 25
        assert best.two_f == pytest.approx(float(cgw.fstat(best.source, data)))
        assert [rung.segments for rung in best.ladder] == [16, 8, 4, 2, 1]
        assert all(rung.consistent for rung in best.ladder)
    assert found[0].false_alarm < 1e-6 < 0.01 < found[len(sources)].false_alarm
    first, second, *_ = (rung.survivors for rung in found[0].ladder)
    assert 8000 <= first < 9000
    assert second == first // 4
    axes = cgw.plot.ladder(found[0]).axes[0]
    assert f"{first:,}" in axes.get_xticklabels()[0].get_text()


@pytest.mark.slow
def test_the_toplist_holds_the_loudest_templates_once_each(data, found, monkeypatch):
    templates, statistic = found.toplist
    assert (
        len(np.unique(np.column_stack([templates.f0, templates.theta, *templates.spindown]), axis=0)) == 8000
    )
    assert (np.diff(statistic) <= 0).all()
    exact = np.asarray(cgw.fstat_scan(templates, data, coherence_time=DAY / 2))
    # Noise has a mean of 64 and a deviation of 11. Coarse rows stand for each template at a mismatch of 0.3.
    assert np.std(statistic - exact) < 11 * np.sqrt(2 * 0.3)
    assert np.corrcoef(statistic, exact)[0, 1] > 0.7
    monkeypatch.setattr(driver, "finish", lambda step, *_: step.run(lambda _: None))
    maxima = cgw.search(data, **DEEP | {"follow": None}).statistic
    assert np.isin(maxima[maxima > statistic[-1]], statistic).all()


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["searching", "rung 2", "rung 5"])
def test_a_search_killed_on_any_rung_resumes_to_the_same_result(data, found, stop, tmp_path):
    def interrupt(stage, done):
        if stage.startswith(stop) and done > 0.5:
            raise KeyboardInterrupt

    stages, path = [], tmp_path / "search.npz"
    with pytest.raises(KeyboardInterrupt):
        cgw.search(data, **DEEP, checkpoint=path, progress=interrupt)
    resumed = cgw.search(data, **DEEP, checkpoint=path, progress=lambda stage, _: stages.append(stage[:6]))
    assert str(resumed) == str(found)
    assert ("rung 4" in stages) == (stop != "rung 5")
    with pytest.raises(ValueError, match="other data or settings"):
        cgw.search(data, **DEEP | {"follow": 9000}, checkpoint=path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the background is not Gaussian")
def test_a_line_does_not_fill_a_line_robust_ladder(sources, data):
    line = sources[0].replace(f0=30.005, theta=0.8, h_plus=1e-23, h_cross=1e-23)
    (extra,) = cgw.simulate(line, NETWORK[0], **BAND, noise=False)
    found = cgw.search((data[0].replace(bins=data[0].bins + extra.bins), data[1]), **DEEP, rank="line-robust")
    assert found[0].line_robust > 3
    for source in (sources[0], sources[-1]):
        assert any(abs(one.source.f0 - source.f0) < 3e-4 and one.false_alarm < 0.01 for one in found)


@pytest.mark.slow
def test_a_loud_signal_hides_no_other(sources, data):
    loud = cgw.simulate(
        sources[0].replace(f0=30.0015, h_plus=1.5e-24, h_cross=1.5e-24), NETWORK, **BAND, noise=False
    )
    found = cgw.search(
        [one.replace(bins=one.bins + more.bins) for one, more in zip(data, loud, strict=True)],
        **DEEP | {"follow": 500},
    )
    assert found[0].two_f > 3000
    assert np.quantile(found.toplist[0].f0, 0.9) < 30.005
    # So few templates are left for the others that one may end on a side lobe, received at its frequency.
    received = [cgw.frequency(one.source, NETWORK[0], 4.0 * DAY) for one in found if one.false_alarm < 0.01]
    for source in sources[1:]:
        assert np.abs(np.array(received) - cgw.frequency(source, NETWORK[0], 4.0 * DAY)).min() < 1e-4


def search_on_every_device(folder):
    mesh = jax.make_mesh((jax.device_count(),), ("x",))
    found = cgw.search(data := with_signals(signals(6, 9.5)), **DEEP, mesh=mesh)
    scan = cgw.fstat_scan(found.toplist[0][:201], data, mesh=mesh)
    np.savez(
        Path(folder) / "out.npz", toplist=found.toplist[1], two_f=[one.two_f for one in found], scan=scan
    )


@pytest.mark.slow
def test_two_devices_share_the_ladder_and_a_scan(data, found, tmp_path):
    sharded.on_devices(2, search_on_every_device, tmp_path)
    with np.load(tmp_path / "out.npz") as shared:
        np.testing.assert_allclose(shared["toplist"], found.toplist[1], rtol=1e-3)
        np.testing.assert_allclose(shared["two_f"][:6], [one.two_f for one in found[:6]], rtol=1e-3)
        # Rounding may take the next point of the table, or turn a tie in the toplist.
        assert np.quantile(abs(shared["scan"] - cgw.fstat_scan(found.toplist[0][:201], data)), 0.9) < 0.05


@pytest.mark.slow
def test_candidates_are_followed_together_within_their_search(data, found, tmp_path):
    plain = cgw.search(data, **DEEP | {"follow": None, "keep": 3})
    cgw.write_candidates(plain, tmp_path / "plain.csv")
    followed = cgw.follow_up(cgw.read_candidates(tmp_path / "plain.csv"), data)
    assert followed.degrees_of_freedom == 4
    for before, after in zip(plain, followed, strict=True):
        # The same peak has the same false alarm, whichever way led to it.
        twin = min(found, key=lambda one, f0=before.source.f0: abs(one.source.f0 - f0))
        assert after.two_f == pytest.approx(twin.two_f, abs=0.05)
        assert np.log(after.false_alarm / twin.false_alarm) == pytest.approx(0, abs=0.1)
    cgw.write_candidates(followed, tmp_path / "followed.csv")
    assert str(cgw.read_candidates(tmp_path / "followed.csv")) == str(followed)


@pytest.mark.slow
def test_candidates_of_noise_stay_in_a_small_space():
    disc, data = cgw.SkyDisc(1.0, 2.0, 0.01), cgw.simulate((), NETWORK, **BAND)
    for follow in (None, 1000):
        for one in cgw.search(data, **SETTINGS | {"region": disc, "f_max": 30.0001}, keep=4, follow=follow):
            source = one.source
            cosine = np.sin(source.theta) * np.sin(1) * np.cos(source.phi - 2) + np.cos(
                source.theta
            ) * np.cos(1)
            assert np.arccos(cosine) < 0.01 * (1 + 1e-6)
            assert 30 <= source.f0 <= 30.0001
            assert -1e-9 <= source.spindown[0] <= 0


@pytest.mark.slow
def test_a_directed_search_is_followed_in_what_it_varied(tmp_path, capsys):
    star = signals(1, 12)[0].replace(spindown=(-3e-10, 2e-15))
    space = cgw.Space(star, f0=(30.004, 30.006), fdot=(-1e-9, 0), fddot=(0, 1e-14))
    cgw.tile(space, NETWORK, 0.3, coherence_time=DAY, method="lattice").save(tmp_path / "tiling.npz")
    cgw.write_sfts(cgw.simulate(star, NETWORK, **BAND), tmp_path)
    words = f"search {tmp_path} --bank {tmp_path}/tiling.npz --follow 2e3 --keep 2 -o {tmp_path}/found.csv"
    assert main(words.split()) == 0
    assert " f2 " in capsys.readouterr().out
    assert cgw.read_candidates(tmp_path / "found.csv")[0].two_f >= cgw.fstat(star, cgw.read_sfts(tmp_path))
    data = cgw.simulate((), NETWORK, **BAND)
    noise = cgw.follow_up(cgw.search(data, bank=cgw.Tiling.load(tmp_path / "tiling.npz"), keep=1)[0], data)
    assert (noise.source.theta, noise.source.phi) == (star.theta, star.phi)
    assert noise.false_alarm > 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"follow": 0}, "follow must be"),
        ({"follow": 10**9}, "at most"),
    ],
)
def test_bad_settings_are_refused(options, cause):
    data = cgw.simulate((), cgw.Observation.from_gps("H1", START, DAY, noise_asd=ASD), **BAND)
    with pytest.raises(ValueError, match=cause):
        cgw.search(data, **SETTINGS | options)


@pytest.mark.slow
def test_an_orbits_children_score_what_their_own_demodulation_does():
    star = signals(1, 60)[0].replace(binary=cgw.Binary(1.5, 68_000.0, MIDDLE))
    data = cgw.prepare(cgw.simulate(star, NETWORK, f_min=29.95, f_max=30.06))
    ranges = {"f0": (30.0, 30.01), "asini": (1.3, 1.7), "t_asc": (MIDDLE - 500, MIDDLE + 500)}
    box = Box.of(star, ranges, None)
    ladder = Ladder(Timing(data, DAY / 2), box, box.sources(box.corners), False, 0, None)
    parents = ladder.around(1, np.asarray(box.locate(star))[None], (0.4, 0.6), 100)[0]
    children, score = ladder.step(1, PATCHES[0], parents)
    before, after = (
        cgw.fstat_scan(box.sources(one), data, coherence_time=DAY) for one in (parents, children)
    )
    kept = np.isfinite(score)
    # A child's phase changes a little within a span.
    np.testing.assert_allclose(32 + 8 * score[kept], after[kept], rtol=0.08)
    assert before.mean() < 0.65 * 3600 < 0.8 * 3600 < after.mean()
