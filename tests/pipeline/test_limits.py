"""Upper limits, against the exact law of 2F and against whole searches for fresh signals."""

import json

import numpy as np
import pytest
from scipy.stats import chi2

import jaxcgw as cgw
from jaxcgw.cli import main
from jaxcgw.pipeline.limits.efficiency import Outcomes
from tests.benchmarks.limits import detected, isotropic
from tests.detection.cases import ASD, DAY, START

STAR = cgw.Source.from_equatorial(30.0, 1.0, 0.5, ref_time=START + 4 * DAY)
NETWORK = [cgw.Observation.from_gps(name, START, 8 * DAY, noise_asd=ASD) for name in ("H1", "L1")]
SPACE = cgw.Space(STAR, f0=(30.0, 30.04), fdot=(-5e-9, 0))


@pytest.fixture(scope="module")
def noise():
    return cgw.simulate((), NETWORK, f_min=29.95, f_max=30.07)


@pytest.fixture(scope="module")
def tiling():
    return cgw.tile(SPACE, NETWORK, 0.3, coherence_time=DAY, method="lattice")


def test_the_efficiency_is_averaged_over_the_population(rng):
    snr, unit = np.geomspace(5, 20, 4000), rng.uniform(1, 2, 4000)
    outcomes = Outcomes(snr, snr > 10, unit)
    assert outcomes.amplitude(0.9) == pytest.approx(10 / 1.1, abs=3 * outcomes.error(0.9))
    assert outcomes.error(0.9) < 0.1
    assert np.isnan(outcomes._replace(found=(snr > 10) & (rng.random(4000) < 0.5)).amplitude(0.9))


@pytest.mark.slow
def test_a_limit_is_near_that_of_the_exact_law(noise, tiling):
    found = cgw.search(noise, bank=tiling, keep=20)
    limits = cgw.upper_limits(found, noise, band=0.02)
    assert limits.two_f.max() == pytest.approx(found[0].two_f)
    for h0, error, two_f, depth in zip(limits.h0, limits.h0_error, limits.two_f, limits.depth, strict=True):
        law = {"false_alarm": chi2.sf(two_f, 32), "coherence_time": DAY, "source": STAR}
        # Refinement finds a peak a little above the signal's own 2F, but not every template is refined.
        assert h0 / cgw.sensitivity(NETWORK, **law, confidence=0.95) == pytest.approx(0.98, abs=0.05)
        assert ASD / depth / cgw.sensitivity(NETWORK, **law) == pytest.approx(0.98, abs=0.05)
        assert 0 < error < 0.03 * h0


@pytest.mark.slow
def test_fresh_signals_at_the_limit_climb_the_whole_ladder(noise, tiling, rng):
    settings = {"bank": tiling, "follow": 3000, "keep": 30}
    limits = cgw.upper_limits(cgw.search(noise, **settings), noise, confidence=0.5)
    hits = 0
    for _ in range(3):
        sources = isotropic(SPACE, limits.h0[0], 20, rng)
        hits += detected(
            sources, cgw.search(cgw.simulate(sources, noise), **settings), limits.two_f[0], NETWORK
        )
    assert hits == pytest.approx(30, abs=2.5 * np.sqrt(15))


@pytest.mark.slow
def test_the_command_sets_limits_on_merged_jobs_and_marks_a_disturbed_band(
    noise, tiling, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    cgw.write_sfts(noise, "sfts")
    tiling.save("tiling.npz")
    (tmp_path / "lines.txt").write_text("30.04 0 0 1 1 0.006 0.01 a wide line")
    for job, band in enumerate(["--f-max 30.02", "--f-min 30.02"]):
        assert (
            main(f"search sfts --bank tiling.npz {band} --lines lines.txt --keep 3 -o job{job}.csv".split())
            == 0
        )
    capsys.readouterr()
    line = "limits sfts --candidates job*.csv --band 0.02 --distance 1 -o limits.csv --plot limits.png --json"
    assert main(line.split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["disturbed"] == [False, True]
    assert result["ellipticity"][0] == pytest.approx(
        result["h0"][0] / 1.057e-26 * 1e-6 * (100 / 30) ** 2, rel=1e-3
    )
    table = np.genfromtxt("limits.csv", delimiter=",", names=True, skip_header=1)
    assert table["h0"][0] == result["h0"][0]
    assert (tmp_path / "limits.png").exists()

    found = cgw.read_candidates("job0.csv")
    with pytest.raises(ValueError, match="give the same"):
        cgw.upper_limits(found, noise[0])
    with pytest.raises(ValueError, match="confidence must be from"):
        cgw.upper_limits(found, noise, confidence=95)
