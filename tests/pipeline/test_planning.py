"""The model of a search, its optimum, and the search that a plan runs."""

import itertools
import json
import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcgw as cgw
from jaxcgw.cli import main
from jaxcgw.numerics.noncentral import central_level, noncentral_below
from jaxcgw.pipeline.planning.optimum import best_plan, first_plan
from tests.detection.cases import ASD, DAY, START

COSTS = {"transform": 2e-8, "sum": 3e-10, "demodulation": 2.5e-9, "row": 2e-6, "start": 20.0}
STAR = cgw.Source.from_equatorial(30.0, 1.0, 0.5, ref_time=START + 4 * DAY)
NETWORK = [cgw.Observation.from_gps(name, START, 8 * DAY, noise_asd=ASD) for name in ("H1", "L1")]
SPACE = cgw.Space(f0=(1000.0, 1001.0), fdot=(-1e-8, 0))


@pytest.fixture(scope="module")
def plan():
    return cgw.plan_search(SPACE, NETWORK, 300, costs=COSTS)


def test_the_smooth_laws_agree_with_scipy():
    freedom, chance = np.array([4.0, 12, 80, 4000])[:, None], np.array([[0.05, 1e-4, 1e-10, 1e-20]])
    level = np.asarray(central_level(chance, freedom))
    np.testing.assert_allclose(level, stats.chi2.isf(chance, freedom), 2e-3)
    for share in (0.7, 1.0, 1.5):
        power = share * (level - freedom)
        np.testing.assert_allclose(
            noncentral_below(level, freedom, power), stats.ncx2.cdf(level, freedom, power), 0, 6e-3
        )


@pytest.mark.slow
def test_one_stage_gives_the_depths_of_octapps():
    network = [obs.from_gps(obs.detector, START, 600 * 3600, noise_asd=ASD) for obs in NETWORK]
    model = first_plan(SPACE, network, COSTS)._model
    for chance, depth in {1e-14: 37.950, 1e-12: 40.007, 1e-10: 42.555}.items():
        power = 0.9 * (ASD / depth / model.unit * model.snrs) ** 2
        missed = [
            model.shares @ noncentral_below(central_level(chance, 80.0), 80.0, x**2 * power)
            for x in (0.98, 1.02)
        ]
        assert missed[0] > 0.1 > missed[1]


@pytest.mark.slow
def test_no_hand_made_set_up_of_the_same_cost_is_deeper(plan):
    assert 280 < plan.cost <= 300
    assert plan.span / plan.coherence_time == pytest.approx(round(plan.span / plan.coherence_time))
    grid = itertools.product(
        (4, 6, 8),
        (4, 8, 16, 32, 48, 64),
        (0.1, 0.2, 0.4, 0.7),
        (0.3, 0.5, 0.8, 1.2),
        np.geomspace(1e3, 1e7, 9),
    )
    rivals = (
        plan.replace(span=d * DAY, coherence_time=d * DAY / n, mismatch=(c, m), follow=k)
        for d, n, c, m, k in grid
    )
    assert 0.9 * plan.depth < max(one.depth for one in rivals if one.cost <= 300) < 1.01 * plan.depth
    assert best_plan(plan, 3e4).depth > 1.03 * plan.depth


@pytest.mark.slow
def test_gradients_match_finite_differences(plan):
    def figures(logs):
        span, length, within, summed, follow = jax.numpy.exp(logs)
        other = plan.replace(span=span, coherence_time=length, mismatch=(within, summed), follow=follow)
        return jax.numpy.log(jax.numpy.array([other.depth, other.cost]))

    logs = np.log([6.3 * DAY, 0.7 * DAY, 0.2, 0.7, 1e5])
    steps = np.array([figures(logs + step) - figures(logs - step) for step in 1e-4 * np.eye(5)]) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.jacrev(figures))(logs), steps.T, 1e-4, 1e-7)


@pytest.mark.slow
def test_a_budget_that_is_too_small_is_told_the_least(plan):
    with pytest.raises(ValueError, match="the least is") as refusal:
        best_plan(plan, 1.0)
    assert (
        best_plan(plan, least := float(re.search(r"least is (\S+)\.", str(refusal.value))[1])).cost <= least
    )


@pytest.mark.slow
def test_the_command_saves_a_plan_whose_jobs_cost_alike(plan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plan.save("other.npz")
    line = f"plan --detector H1 L1 --start {START} --duration 8d --noise-asd {ASD} {ASD}"
    line += " --f0 1000 1001 --fdot -1e-8 0"
    assert (
        main(f"{line} --budget 5min --costs other.npz --jobs 3 -o plan.npz --plot depth.png --json".split())
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert str(cgw.Plan.load("plan.npz")) == str(plan)
    assert result["depth"] == pytest.approx(float(plan.depth))
    np.testing.assert_allclose(np.diff(np.array(result["bands"]) ** 3)[:, 0], (1001**3 - 1000**3) / 3)


@pytest.mark.slow
def test_a_search_runs_a_part_of_its_plan():
    signal = STAR.replace(f0=30.013, spindown=(-4e-9,), h_plus=4e-25, h_cross=3e-25)
    data = cgw.simulate(signal, NETWORK, f_min=29.95, f_max=30.07)
    plan = first_plan(cgw.Space(STAR, f0=(30.0, 30.04), fdot=(-5e-9, 0)), data, None)
    plan = plan.replace(span=6 * DAY, coherence_time=DAY, mismatch=(0.3, 0.3), follow=2000)
    found = cgw.search(data, *plan.bands(2)[0], plan=plan, keep=1)
    assert found[0].source.f0 == pytest.approx(signal.f0, abs=1e-6)
    assert ([rung.segments for rung in found[0].ladder], len(found.toplist[1])) == ([6, 3, 2, 1], 1000)
    assert np.prod(found.templates) == pytest.approx(plan.templates / 2, rel=0.25)
    with pytest.raises(ValueError, match="the plan chooses the set-up, so leave follow out"):
        cgw.search(data, plan=plan, follow=10)
