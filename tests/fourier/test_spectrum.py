"""Both methods claim about 1e-9 of the peak; 1e-8 leaves room for the rounding of the brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgw as cgw
from tests import quadrature, reference
from tests.cases import DAY, START, random_circular, random_source

METHODS = ["series", "fft"]


def assert_close(found, expected, tolerance=1e-8, peak=None):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * (peak or np.abs(expected).max()))


def band_of(source, obs):
    track = np.asarray(cgw.frequency(source, obs, np.linspace(*obs.span, 4096)))
    return track.min(), track.max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", reference.SPECTRA)
def test_reference_spectra(case, method):
    fields, site, rows = reference.SPECTRA[case]
    source, obs = cgw.Source(**fields), cgw.sahay2001.observation(**site)
    freqs, fm, complete = np.array(rows).T
    tolerance = 1e-3 if source.spindown and method == "series" else 1e-9
    assert_close(cgw.fm_spectrum(source, obs, freqs.real, method=method), fm, tolerance)
    assert_close(cgw.spectrum(source, obs, freqs.real, method=method), complete, tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_random_cases_match_quadrature(rng, method):
    for _ in range(8):
        source = random_source(rng, 10 ** rng.uniform(0.5, 1.3))
        obs = random_circular(rng, 10 ** rng.uniform(2, 6.7))
        low, high = band_of(source, obs)
        freqs = np.append(rng.uniform(low - 3 / obs.duration, high + 3 / obs.duration, 4), source.f0)
        expected = quadrature.transform(source, obs, freqs, 3e-4 * source.f0 + 9 / obs.duration, antenna=True)
        assert_close(cgw.spectrum(source, obs, freqs, method=method), expected)


@pytest.mark.parametrize("bins", [0.003, 0.37, 1.0, 2.9, 41.0, 3000.0])
@pytest.mark.slow
def test_grids_of_any_step_with_the_ephemeris(rng, bins):
    obs = cgw.Observation.from_gps("L1", START, 3 * DAY)
    source = random_source(rng, 300.0, spindown=(-2e-9, 1e-16), ref_time=START - 1e6)
    middle = np.mean(band_of(source, obs))
    grid = cgw.FrequencyGrid(middle - 50 * bins / obs.duration, bins / obs.duration, 101)
    picks = np.array([0, 31, 49, 50, 51, 100])
    offsets = grid.step * picks + (grid.start - source.f0)
    expected = quadrature.transform(source, obs, offsets, 60 * grid.step + 0.05, antenna=True, origin=0.0)
    assert_close(cgw.spectrum(source, obs, grid)[picks], expected)


def test_long_data_whose_ends_lie_in_different_parts_of_the_band(rng):
    """The samples are then too sparse for the whole band, and each end needs weights of its own."""
    for _ in range(12):
        duration = rng.uniform(100, 500) * DAY
        ends = np.sort([0, *rng.uniform(0, duration, 2), duration]).reshape(2, 2)
        obs = random_circular(rng, duration).replace(start=0.0, segments=ends)
        source = random_source(rng, rng.uniform(5, 30), spindown=(rng.normal() * 1e-10,))
        (low, high), step = band_of(source, obs), rng.uniform(0.6, 1) / duration
        grid = cgw.FrequencyGrid(rng.uniform(low - 20000 * step, high), step, 20000)
        picks = np.array([0, 19999, *rng.integers(0, 20000, 3)])
        offsets = step * picks + (grid.start - source.f0)
        expected = quadrature.transform(source, obs, offsets, high - low + 20000 * step, origin=0.0)
        # No spectrum this wide peaks lower than its root mean square.
        least_peak = np.sqrt(obs.live_time / (high - low)) / 2
        assert_close(cgw.fm_spectrum(source, obs, grid)[picks], expected, peak=least_peak)


@pytest.mark.slow
def test_gaps_a_binary_and_scattered_frequencies(rng):
    segments = START + np.array([[0, 3e4], [5e4, 5.1e4], [9e4, 2e5]])
    obs = cgw.Observation.from_gps("V1", START, 2e5, segments=segments)
    source = random_source(rng, 40.0, binary=cgw.Binary(1.4, 68e3, START + 100.0, 0.3, 1.0))
    freqs = rng.uniform(*band_of(source, obs), (10, 20))
    freqs[0, :3] = 39.5, 40.1, 40.02
    expected = quadrature.transform(source, obs, freqs[0], 0.55, antenna=True)
    found = cgw.spectrum(source, obs, freqs)
    assert found.shape == freqs.shape
    assert_close(found[0], expected)


def test_series_and_fft_agree_on_a_year_and_keep_its_energy():
    fields, site, _ = reference.SPECTRA["one_year"]
    source, obs = cgw.Source(**fields), cgw.sahay2001.observation(**site)
    grid = cgw.FrequencyGrid(50 - 30000 / obs.duration, 1 / obs.duration, 60000)
    whole = np.asarray(cgw.fm_spectrum(source, obs, grid))
    # The tails, 24,000 bins and more from the band, hold up to 2 / (pi^2 24000) of the energy.
    assert 0 < 1 - np.sum(abs(whole) ** 2) * grid.step / (obs.duration / 4) < 8.5e-6
    every = cgw.FrequencyGrid(grid.start, 1999 * grid.step, 30)
    assert_close(cgw.fm_spectrum(source, obs, every, method="series"), whole[::1999][:30])


@pytest.mark.slow
def test_the_series_reaches_a_kilohertz_on_the_ecliptic(rng):
    source, obs = cgw.Source(1000.0, np.pi / 2, 1.0), random_circular(rng, 2 * DAY)
    freqs = np.linspace(*band_of(source, obs), 3)
    expected = quadrature.transform(source, obs, freqs, 0.02)
    assert_close(cgw.fm_spectrum(source, obs, freqs, method="series"), expected)


@pytest.mark.parametrize("tolerance", [1e-2, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_windows_meet_their_tolerance(rng, tolerance):
    source, obs = random_source(rng, 3.0, spindown=(-3e-10, 2e-16)), random_circular(rng, 2 * DAY)
    obs = obs.replace(start=0.0)
    freqs = np.linspace(*band_of(source, obs), 5)
    expected = quadrature.transform(source, obs, freqs, 1e-3, antenna=True)
    assert_close(cgw.spectrum(source, obs, freqs, method="series", tolerance=tolerance), expected, tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_components_match_the_transform_of_the_summed_response(rng, method):
    obs = random_circular(rng, DAY).replace(start=0.0)
    parts = (random_source(rng, 0.5), random_source(rng, 0.50003), random_source(rng, 1.0))
    freqs = np.array([0.49999, 0.5, 0.50003, 1.0, 1.00001])
    t, w = quadrature.nodes(obs, 2.1)
    strain = w * np.asarray(cgw.response(parts, obs, t))
    expected = np.array([strain @ np.exp(-2j * np.pi * f * t) for f in freqs])
    # The real response also has negative frequencies, which leak in at 1 / (2 pi (f + f0) T) = 2e-6.
    assert_close(cgw.spectrum(parts, obs, freqs, method=method), expected, 3e-5)


@pytest.mark.parametrize("method", METHODS)
def test_sidebands_sit_a_sidereal_frequency_apart_and_sum_to_the_spectrum(rng, method):
    source, obs = random_source(rng, 1e-3), random_circular(rng, 20 * DAY)
    source = source.replace(theta=0.0)
    freqs = source.f0 + np.arange(-2, 3) * obs.earth.f_rot
    parts = cgw.sidebands(source, obs, freqs, method=method)
    assert list(np.argmax(abs(parts), axis=1)) == [0, 1, 2, 3, 4]
    assert_close(parts.sum(axis=0), quadrature.transform(source, obs, freqs, 1e-4, antenna=True))


@pytest.mark.parametrize("method", METHODS)
def test_jit_vmap_and_gradients_at_the_poles_and_on_lines(rng, method):
    obs = random_circular(rng, DAY).replace(start=0.0)
    freqs = 5.0 + np.array([0.0, obs.earth.f_orb, obs.earth.f_rot])
    mix = rng.normal(size=3) + 1j * rng.normal(size=3)

    def value(x):
        return (cgw.spectrum(cgw.Source(*x), obs, freqs, method=method) @ mix).real / DAY

    points = np.array([[5.0, theta, 1.0, 0.3] for theta in (0.0, 0.02, np.pi)])
    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    values, gradients = both(points)
    expected = [
        quadrature.transform(cgw.Source(*x), obs, freqs, 1e-3, antenna=True) @ mix / DAY for x in points
    ]
    assert_close(values, np.real(expected), peak=1)
    for axis, step in enumerate([2.0**-27, 1e-4, 1e-3, 1e-3]):
        numeric = quadrature.slope(
            lambda h, axis=axis: both(points + h * np.eye(4)[axis][None])[0], 0.0, step
        )
        assert_close(gradients[:, axis], numeric, 1e-5)


@pytest.mark.parametrize("function", [cgw.fm_spectrum, pytest.param(cgw.sidebands, marks=pytest.mark.slow)])
def test_a_traced_grid_and_observation_with_a_second_derivative(rng, function):
    source, obs = random_source(rng, 20.0), random_circular(rng, DAY)
    grid = cgw.FrequencyGrid(band_of(source, obs)[0], 0.3 / DAY, 8)

    @jax.jit
    def derivatives(theta, obs, grid):
        power = jax.value_and_grad(lambda x: jnp.sum(abs(function(source.replace(theta=x), obs, grid)) ** 2))
        return jax.jvp(power, (theta,), (1.0,))

    (value, first), (_, second) = jax.vmap(derivatives, (0, None, None))(np.array([source.theta]), obs, grid)
    if function is cgw.fm_spectrum:
        assert_close(value, np.sum(abs(quadrature.transform(source, obs, grid, 1e-3)) ** 2))

    def at(theta):
        return np.ravel(jax.vmap(derivatives, (0, None, None))(np.array([theta]), obs, grid)[0])

    np.testing.assert_allclose(np.ravel([first, second]), quadrature.slope(at, source.theta, 2e-5), rtol=1e-4)


def test_a_traced_frequency_out_of_bounds_gives_nan(rng):
    obs = random_circular(rng, DAY)
    at = jax.vmap(lambda f0: cgw.fm_spectrum(cgw.Source(f0, 1.0, 1.0), obs, np.array([2.0]), f_max=3.0)[0])
    assert list(np.isnan(at(np.array([2.0, 3.5, -1.0, np.nan])))) == [False, True, True, True]


def test_refusals(rng):
    source, year = cgw.Source(1000.0, 1.5, 1.0), random_circular(rng, 365 * DAY)
    for cause, call in {
        "terms, over the limit.*fft": lambda: cgw.spectrum(source, year, np.full(9999, 1e3), method="series"),
        "circular orbit": lambda: cgw.spectrum(
            source, cgw.Observation.from_gps("H1", START, 9), 1, method="series"
        ),
        "method must be": lambda: cgw.spectrum(source, year, 1.0, method="bessel"),
        "freqs must be finite": lambda: cgw.spectrum(source, year, [1.0, np.nan]),
        "split them up": lambda: cgw.spectrum(source, year, cgw.FrequencyGrid(1.0, 1e-9, 10**10)),
        "once for each detector": lambda: cgw.spectrum(source, (year, year), 1.0),
        "jax.vmap": lambda: cgw.spectrum(source.replace(theta=np.ones(3)), year, 1.0),
        "step must be positive": lambda: cgw.FrequencyGrid(1.0, 0.0, 3),
        "samples, which is the limit": lambda: cgw.spectrum(
            source.replace(spindown=(-2e-5,)), year, np.full(5, 990.0)
        ),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        cgw.spectrum(source, year, 1.0)
