"""Dead data, loud lines, another model of Earth's motion, and windows that miss the data."""

import warnings

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.data.dead import without_dead
from jaxcgw.data.series import rows_of
from jaxcgw.numerics.running import running_maximum
from tests.detection.cases import ASD, BAND, DAY, SFT, SOURCE, START, TIGHT_ORBIT, network, simulated
from tests.inference import cases as series

GRID = cgw.FrequencyGrid(100.02, 1 / (2 * DAY), 10_369)


def estimated(data):
    return [sfts.replace(noise_asd=None) for sfts in data]


def scaled(sfts, rows, factor):
    bins = np.array(sfts.bins)
    bins[rows] *= factor
    return sfts.replace(bins=bins)


@pytest.fixture(scope="module")
def noisy():
    return simulated()


@pytest.mark.parametrize(
    ("rows", "factor"), [([40], 1e-3), ([40], 0.1), ([3, 4, 50], 0.0), (range(10, 16), 1e-12)]
)
def test_dead_sfts_count_as_missing(noisy, rows, factor):
    first, second = estimated(noisy)
    rest = rows_of(first, np.setdiff1d(np.arange(88), rows))
    when = f"{START + first.offsets[rows[0]]:.0f}"
    with pytest.warns(UserWarning, match=f"{len(rows)} of the 88 H1 SFTs are left out .* GPS {when}"):
        found = cgw.fstat(SOURCE, (scaled(first, rows, factor), second))
    assert found == cgw.fstat(SOURCE, (rest, second))


def test_most_of_a_detector_or_all_of_it_may_be_dead(noisy):
    first, second = estimated(noisy)
    with pytest.warns(UserWarning, match="70 of the 88 H1"):
        assert len(without_dead([scaled(first, slice(70), 1e-3), second])[0].offsets) == 18
    for bins in (1e-3 * second.bins, np.full_like(second.bins, 1e-22)):
        with pytest.warns(UserWarning, match="88 of the 88 L1"):
            assert without_dead([first, second.replace(bins=bins)]) == [first, None]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e23])
def test_unequal_noise_is_not_dead(noisy, rng, unit):
    first, second = (sfts.replace(bins=unit * sfts.bins) for sfts in estimated(noisy))
    leak = (
        1e4 * np.abs(first.bins).mean() * np.sin(rng.uniform(0, np.pi, (88, 1))) / np.arange(200, 561)[None]
    )
    for one in (
        scaled(first, slice(60), 10),
        scaled(first, slice(5), 1 / 3),
        first.replace(bins=first.bins + leak),
    ):
        assert without_dead([one, second]) == [one, second]
    deaf = scaled(second, slice(None), 100)
    assert without_dead([first, deaf]) == [first, deaf]


def test_given_noise_is_trusted_unless_an_sft_is_blank(noisy):
    quiet = scaled(noisy[0], [5], 1e-3)
    signal_alone = scaled(simulated(noise=False)[0], [5], 0.0)
    assert without_dead([quiet]) == [quiet]
    assert without_dead([signal_alone]) == [signal_alone]
    with pytest.warns(UserWarning, match="1 of the 88 H1"):
        assert len(without_dead([scaled(noisy[0], [5], 0.0)])[0].offsets) == 87


@pytest.mark.parametrize("kind", ["zero", "stuck", "quiet", "briefly quiet"])
def test_dead_samples_count_as_missing(rng, kind):
    source = series.source()
    data = series.heterodyned(source, rng)
    dead, samples = np.arange(1001, 1006 if kind == "briefly quiet" else 1078), np.array(data.samples)
    samples[dead] = {"zero": 0, "stuck": samples[1001]}.get(kind, 1e-3 * samples[dead])
    with pytest.warns(UserWarning, match="H1 samples are left out"):
        (kept,) = without_dead([data.replace(samples=samples)])
    gone = np.flatnonzero(~np.isin(data.times, kept.times))
    # A neighbour that happens to be small cannot be told from a quiet stretch.
    assert set(dead) <= set(gone) <= set(range(dead[0] - 3, dead[-1] + 4))
    assert "quiet" in kind or len(gone) == len(dead)


def test_long_series_of_noise_are_not_dead(rng):
    level = 1e-24 * np.repeat(rng.uniform(1, 3, 100), 2000)
    noise = level * (rng.normal(size=(len(level), 2)) @ [1, 1j])
    data = cgw.Heterodyned("H1", START + 60.0 * np.arange(len(level)), noise, SOURCE)
    assert without_dead([data]) == [data]


def test_running_maximum(rng):
    values = rng.normal(size=(2, 50))
    for reach in (1, 2, 14, 16):
        expected = [[row[max(i - reach, 0) : i + reach + 1].max() for i in range(50)] for row in values]
        np.testing.assert_array_equal(running_maximum(values, reach), expected)


def hann(sfts, noise_asd=None):
    bins = (sfts.bins[:, 1:-1] / 2 - (sfts.bins[:, 2:] + sfts.bins[:, :-2]) / 4) / np.sqrt(3 / 8)
    return sfts.replace(bins=bins, first_bin=sfts.first_bin + 1, taper=1.0, noise_asd=noise_asd)


def with_line(data, frequency, amplitude):
    """A sinusoid at each detector, by its transform in closed form."""
    for sfts in data:
        offset = frequency * SFT - (sfts.first_bin + np.arange(sfts.bins.shape[1]))
        shape = amplitude * SFT / 2 * np.sinc(offset) * np.exp(1j * np.pi * offset)
        yield sfts.replace(bins=sfts.bins + np.outer(np.exp(2j * np.pi * frequency * sfts.offsets), shape))


def received(source):
    return float(cgw.frequency(source, network()[0], DAY))


@pytest.mark.parametrize(
    ("distance", "amplitude", "noise_asd"),
    [(0.055, 1e-19, None), (-0.04, 1e-20, None), (BAND[1] - 100.041, 1e-19, ASD)],
)
def test_a_distant_line_does_not_reach_2f(noisy, distance, amplitude, noise_asd):
    clean = [hann(sfts, noise_asd) for sfts in noisy]
    dirty = [hann(sfts, noise_asd) for sfts in with_line(noisy, received(SOURCE) + distance, amplitude)]
    far = np.abs(GRID.frequencies - SOURCE.f0 - distance) > abs(distance) - 0.005
    results = []
    for data in (clean, dirty):
        singly = [cgw.fstat(SOURCE.replace(f0=f0), data) for f0 in GRID.frequencies[far][::100].tolist()]
        results.append(np.sqrt(np.concatenate([singly, cgw.fstat_band(SOURCE, data, GRID)[far]])))
    # Noise scatters the root of 2F by 0.7. The line changes the noise weights a little, and Hann's window
    # itself lets through up to 0.3 of the noise at these distances.
    assert np.std(results[1] - results[0]) < 0.15
    assert results[1].max() == pytest.approx(results[0].max(), rel=0.05)


@pytest.mark.parametrize("binary", [None, TIGHT_ORBIT])
def test_a_loud_signal_keeps_its_2f(binary):
    source = SOURCE.replace(h_plus=1e3 * SOURCE.h_plus, h_cross=1e3 * SOURCE.h_cross, binary=binary)
    exact = simulated(source, noise=False)
    tapered = [sfts.replace(taper=1e-9) for sfts in exact]
    # Bins over 16 away hold up to 1.3% of a signal's power, and count in part.
    assert cgw.fstat(source, tapered) == pytest.approx(float(cgw.fstat(source, exact)), rel=0.013)
    if binary is None:
        expected = cgw.fstat_band(source, exact, GRID)
        np.testing.assert_allclose(
            cgw.fstat_band(source, tapered, GRID), expected, atol=1e-3 * expected.max()
        )


@pytest.mark.slow
def test_traced_data_lose_their_dead_sfts_and_distant_lines_too(noisy):
    first, second = (hann(sfts) for sfts in with_line(noisy, received(SOURCE) + 0.055, 1e-19))
    data, grid = (scaled(first, [40], 1e-3), second), cgw.FrequencyGrid(SOURCE.f0 - 1e-3, 1e-4, 600)

    def both(data, grid):
        return cgw.fstat(SOURCE, data), cgw.fstat_band(SOURCE, data, grid)

    with pytest.warns(UserWarning, match="dead data"):
        expected = both(data, grid)
    one, band = jax.jit(both)(data, grid)
    assert one == pytest.approx(float(expected[0]), rel=1e-4)
    # The two resample different bands, so they see slightly different noise.
    np.testing.assert_allclose(np.sqrt(band[:100]), np.sqrt(expected[1][:100]), atol=0.3)
    assert band.max() == pytest.approx(float(expected[1].max()), rel=0.05)


def test_sfts_remember_circular_motion(tmp_path):
    circular = [
        cgw.Observation.from_gps(name, START + 0.5, DAY, noise_asd=ASD, motion="circular")
        for name in ("H1", "L1")
    ]
    source = SOURCE.replace(ref_time=None)
    data = cgw.simulate(source, circular, noise=False)
    # As with the ephemeris, holding the antenna pattern still through an SFT loses up to 0.6%.
    assert cgw.fstat(source, data) == pytest.approx(float(cgw.snr(source, circular, ASD**2)) ** 2, rel=0.006)
    with pytest.raises(ValueError, match="different models of Earth's motion"):
        cgw.fstat(source, (data[0], simulated()[1]))
    with pytest.warns(UserWarning, match="a file cannot record"):
        cgw.write_sfts(data, tmp_path)


@pytest.mark.slow
def test_circular_motion_is_searched():
    obs = cgw.Observation.from_gps("H1", START, DAY, noise_asd=ASD, motion="circular")
    source = SOURCE.replace(spindown=(), ref_time=START + DAY / 2)
    data = cgw.simulate(source, obs)
    (found,) = cgw.search(data, source.f0 - 5e-4, source.f0 + 5e-4, coherence_time=DAY / 2, keep=1)
    assert found.two_f >= cgw.fstat(source, data, coherence_time=DAY / 2) > 100
    grid = cgw.FrequencyGrid(source.f0, 1e-6, 1)
    assert cgw.fstat_band(source, data, grid)[0] == pytest.approx(float(cgw.fstat(source, data)), rel=0.02)


SINCE = START - SOURCE.ref_time
MISSING = {
    "in GPS time": cgw.Transient(START + 2e4, 4e4),
    "before the data": cgw.Transient(0.0, 4e4),
    "in a gap": cgw.Transient(SINCE + 53_000, 5_000),
}


@pytest.mark.parametrize("window", MISSING.values(), ids=list(MISSING))
def test_a_window_that_misses_the_data_is_named(noisy, window):
    source, says = SOURCE.replace(modulations=(window,)), "misses the data.* from ref_time"
    with pytest.warns(UserWarning, match=says):
        cgw.simulate(source, network()[0], f_min=BAND[0], f_max=BAND[1])
    with pytest.warns(UserWarning, match=says):
        assert cgw.fstat(source, noisy[0]) == 0
    with pytest.raises(ValueError, match=says):
        cgw.posterior(source, noisy[0], h0_max=1e-23)
    with warnings.catch_warnings(action="error"):
        assert cgw.fstat(source.replace(modulations=(window.replace(start=SINCE + 1e4),)), noisy[0]) > 1


@pytest.mark.slow
def test_every_job_names_a_window_that_misses_the_data(noisy):
    source, says = SOURCE.replace(modulations=(MISSING["in GPS time"],)), "misses the data.* from ref_time"
    glitching = SOURCE.replace(modulations=(cgw.Glitch(START + 2e4, 1e-6),))
    space = cgw.Space(source, start=(START, START + DAY))
    for call in (
        lambda: cgw.fstat_band(source, noisy, GRID.replace(size=4)),
        lambda: cgw.log_likelihood(source, noisy),
        lambda: cgw.snr(source, network(), ASD**2),
        lambda: cgw.fstat(glitching, noisy),
    ):
        with pytest.warns(UserWarning, match=says):
            call()
    for call in (
        lambda: cgw.estimate_amplitudes(source, noisy),
        lambda: cgw.posterior(source, noisy, h0_max=1e-23, space=space),
        lambda: cgw.metric(source, network(), ("f0",)),
    ):
        with pytest.raises(ValueError, match=says):
            call()
