"""Heterodyning against the signal that it should leave, from strain and from SFTs."""

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.cli import main
from tests.io.test_par import par_text

START, ASD, RATE, SECONDS = 1238166018, 1e-23, 1024, 7200
OBS = cgw.Observation.from_gps("H1", START, SECONDS, noise_asd=ASD)
ORBIT = {"BINARY": "ELL1", "PB": 0.2, "A1": 0.9, "EPS1": 2e-5, "EPS2": 0, "TASC": 58001.3, "PBDOT": 1e-12}
STARS = {"binary": {"F0": 205.3, "PMRA": 30, **ORBIT}, "alone": {"F0": 29.6, "F1": -3.7e-10}}


@pytest.fixture(scope="module")
def pars(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pars")
    for name, keys in STARS.items():
        (folder / f"{name}.par").write_text(par_text(**keys, H0=4e-24, COSIOTA=0.4, PSI=0.3, PHI0=1.0))
    return [folder / f"{name}.par" for name in STARS]


@pytest.fixture(scope="module")
def pulsars(pars):
    return [cgw.read_par(path) for path in pars]


@pytest.fixture(scope="module")
def signals(pulsars):
    t = np.arange(SECONDS * RATE).reshape(-1, 2**15) / RATE
    return np.concatenate([sum(np.asarray(cgw.response(one, OBS, part)) for one in pulsars) for part in t])


def error(series):
    """The r.m.s. difference from the signal that `Heterodyned` describes, as a share of that."""
    source = series.source
    plus, cross = cgw.antenna_pattern(source, OBS, series.times - START)
    expected = np.exp(1j * source.phi0) * (plus * source.h_plus - 1j * cross * source.h_cross) / 2
    return np.linalg.norm((series.samples - expected) / ASD) / np.linalg.norm(expected / ASD)


@pytest.mark.slow
def test_strain_leaves_each_signal_and_nothing_of_a_loud_line(pulsars, signals):
    strain = signals + 1e-18 * np.sin(2 * np.pi * 12.3 * np.arange(len(signals)) / RATE)
    strain[1000 * RATE : 1130 * RATE] = np.nan
    each = cgw.heterodyne(pulsars, cgw.Strain("H1", START, RATE, strain), segments=[(START, START + 7000)])
    for (series,) in each:
        np.testing.assert_array_equal(series.times - START, np.r_[30 : 1000 - 29 : 60, 1160 : 7000 - 29 : 60])
        assert error(series) < 0.003


@pytest.mark.slow
def test_noisy_strain_gives_a_posterior_that_holds_the_truth(pulsars, signals, rng):
    strain = cgw.Strain(
        "H1", START, RATE, signals + ASD * np.sqrt(RATE / 2) * rng.standard_normal(len(signals))
    )
    (series,) = cgw.heterodyne(pulsars[0], strain, step=10)
    assert np.std(np.diff(series.samples)) == pytest.approx(ASD / np.sqrt(10), rel=0.06, abs=0)
    fit = cgw.posterior(pulsars[0], series, h0_max=1e-22)
    assert fit.log_odds > 10
    for name, truth in {"h0": 4e-24, "cosi": 0.4}.items():
        assert np.quantile(fit.samples[name], 0.01) < truth < np.quantile(fit.samples[name], 0.99)


@pytest.mark.parametrize(("taper", "kept"), [(0.0, 120), (0.001, 120), (1.0, 88)])
def test_sfts_leave_the_signal_whatever_their_window(pulsars, taper, kept):
    (blank,) = cgw.simulate((), OBS, f_min=410.3, f_max=410.9, noise=False)
    (series,) = cgw.heterodyne(pulsars[0], cgw.simulate(pulsars[0], blank.replace(taper=taper)))
    assert len(series.times) == kept
    assert error(series) < 0.01


def test_noise_stays_white():
    obs = cgw.Observation.from_gps("H1", START, 86400, noise_asd=ASD)
    (series,) = cgw.heterodyne(cgw.Source(50.0, 1.0, 2.0), cgw.simulate((), obs, f_min=49.9, f_max=50.1))
    x = series.samples / (ASD / np.sqrt(2 * 60))
    # Each is good to 1 / sqrt(1440).
    assert np.mean(abs(x) ** 2) == pytest.approx(1, abs=0.08)
    assert abs(np.mean(x[1:] * x[:-1].conj())) < 0.08


def test_the_command_writes_what_read_heterodyned_reads(pars, pulsars, tmp_path, capsys):
    (blank,) = cgw.simulate((), OBS, f_min=410.3, f_max=410.9, noise=False)
    cgw.write_sfts(cgw.simulate(pulsars[0], blank), tmp_path)
    assert (
        main(["heterodyne", "--sfts", str(tmp_path), "--par", str(pars[0]), "-o", str(tmp_path / "new")]) == 0
    )
    assert "binary-H1.txt.gz" in capsys.readouterr().out
    (series,) = cgw.read_heterodyned({"H1": tmp_path / "new" / "binary-H1.txt.gz"}, pulsars[0])
    assert error(series) < 0.01


@pytest.mark.parametrize(
    ("f0", "settings", "says"),
    [
        (50.0, {"step": 70}, "step must divide"),
        (50.2, {}, "SFTs hold 49.9"),
        (50.0, {"quality": ()}, "among strain"),
    ],
)
def test_bad_input(f0, settings, says):
    with pytest.raises(ValueError, match=says):
        cgw.heterodyne(cgw.Source(f0, 1.0, 2.0), cgw.simulate((), OBS, f_min=49.9, f_max=50.1), **settings)
