"""The map of a transient's windows, against `fstat` of the data in each."""

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.detection.log_likelihood import sft_response
from jaxcgw.detection.windows import WindowTables
from tests.detection.cases import ASD, DAY, START

NETWORK = [cgw.Observation.from_gps(name, START, 2 * DAY, noise_asd=ASD) for name in ("H1", "L1")]
SOURCE = cgw.Source.from_equatorial(30.0, 1.0, 0.5, h0=2e-24, cosi=0.3)
STARTS, DURATIONS = 1800.0 * np.arange(96), 1800.0 * np.arange(2, 96)


@pytest.fixture(scope="module")
def data():
    return cgw.prepare(cgw.simulate(SOURCE.replace(modulations=[cgw.Transient(36000, 72000)]), NETWORK))


def test_rectangular_windows_are_fstat_of_their_sfts(data, rng):
    two_f = np.asarray(cgw.fstat_windows(SOURCE, data, STARTS, DURATIONS))
    for row, column in rng.integers(0, 94, (4, 2)):
        window = cgw.Transient(STARTS[row], DURATIONS[column])
        # The source's clock drifts from the SFTs' by seconds, so a window has a sliver of one more.
        expected = cgw.fstat(SOURCE.replace(modulations=[window]), data)
        assert two_f[row, column] == pytest.approx(float(expected), rel=0.01, abs=0.1)
    row, column = np.unravel_index(two_f.argmax(), two_f.shape)
    assert (STARTS[row], DURATIONS[column]) == pytest.approx((36000, 72000), abs=5400)
    mean = np.log(np.mean(np.exp((two_f - two_f.max()) / 2))) + two_f.max() / 2
    assert cgw.transient_odds(two_f, snr_max=30) == pytest.approx(mean + np.log(70 / 30**4))
    assert cgw.plot.windows(STARTS, DURATIONS, two_f).axes[0].lines[0].get_xdata() == STARTS[row] / DAY


def test_exponential_windows(data, rng):
    two_f = np.asarray(cgw.fstat_windows(SOURCE, data, STARTS, DURATIONS, decay=DURATIONS / 3))
    for row, column in rng.integers(10, 94, (4, 2)):
        window = cgw.Transient(STARTS[row], DURATIONS[column], DURATIONS[column] / 3)
        expected = cgw.fstat(SOURCE.replace(modulations=[window]), data)
        assert two_f[row, column] == pytest.approx(float(expected), rel=0.02, abs=0.3)


@pytest.mark.parametrize(
    ("f0", "starts", "durations", "says"),
    [
        (30.0, STARTS + START, DURATIONS, "are not GPS times"),
        (30.0, STARTS, -DURATIONS, "durations must be positive"),
        (30.0, [], DURATIONS, "must be lists"),
        (31.0, STARTS, DURATIONS, "band is too narrow"),
    ],
)
def test_bad_input(data, f0, starts, durations, says):
    with pytest.raises(ValueError, match=says):
        cgw.fstat_windows(SOURCE.replace(f0=f0), data, starts, durations)


@pytest.mark.parametrize("decay", [None, 30000.0])
def test_the_posteriors_sums_give_the_likelihood(data, decay):
    tables = WindowTables.of(SOURCE.replace(modulations=[cgw.Transient(0.0, 1.0)]), 0, data)
    # The two detectors' pieces come in pairs, and the window's ends lie between two pairs.
    start, end = (float(tables.atoms.tau[last : last + 2].mean()) for last in (701, 1951))
    source = SOURCE.replace(modulations=[cgw.Transient(start, end - start, decay)])
    sums = tables.sums(source, sft_response(source, data))
    overlap, power = sums.polarised(source.h_plus, source.h_cross, source.psi)
    # log_likelihood keeps to whole SFTs while that loses under 0.5%.
    assert overlap.real - power / 2 == pytest.approx(float(cgw.log_likelihood(source, data)), rel=0.005)


@pytest.mark.slow
def test_the_posterior_of_a_window_holds_the_truth(data):
    source = SOURCE.replace(modulations=[cgw.Transient(50000.0, 50000.0)])
    space = cgw.Space(source, start=(0, DAY), duration=(1800, DAY))
    fit = cgw.posterior(source, data, h0_max=1e-23, space=space)
    for name, truth in {"start": 36000, "duration": 72000, "h0": 2e-24}.items():
        low, high = np.quantile(fit.samples[name], [0.001, 0.999])
        assert low < truth < high < low + 0.7 * truth
