import jax
import numpy as np
import pytest
from scipy import stats

import jaxcgw as cgw
from tests.detection.cases import (
    ASD,
    DAY,
    SOURCE,
    TIGHT_ORBIT,
    WIDE_ORBIT,
    network,
    noise_free_two_f,
    random_source,
    simulated,
)

GRID = cgw.FrequencyGrid(100.02, 1 / (2 * DAY), 10_369)

LOSS = 0.006
"""Holding the beam and the frequency still through an SFT loses up to 0.4%, and the band's edges 0.2%."""


def quick_jit(function):
    """For what is compiled to be run only a few times."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(scope="module")
def clean():
    return simulated(noise=False)


@pytest.fixture(scope="module")
def noisy():
    return simulated()


def test_matches_least_squares_in_the_time_domain(rng):
    for _ in range(6):
        source = random_source(rng)
        data, peak = simulated(source, noise=False), noise_free_two_f(source, source)
        nearby = source.replace(f0=source.f0 + rng.normal() * 2e-6, theta=source.theta + rng.normal() * 1e-4)
        for template in (source, nearby):
            expected = noise_free_two_f(source, template)
            assert cgw.fstat(template, data) == pytest.approx(expected, abs=LOSS * peak)
            grid = GRID.replace(start=GRID.start + (template.f0 - GRID.start) % GRID.step)
            found = cgw.fstat_band(template, data, grid)[round((template.f0 - grid.start) / grid.step)]
            assert found == pytest.approx(expected, abs=LOSS * peak)


def test_orbits_both_wide_and_too_tight_for_one_frequency_an_sft():
    for orbit in (WIDE_ORBIT, TIGHT_ORBIT):
        source = SOURCE.replace(binary=orbit)
        data = simulated(source, noise=False)
        assert cgw.fstat(source, data) == pytest.approx(noise_free_two_f(source, source), rel=LOSS)


def test_high_frequency_long_sfts_and_no_reference_time():
    source = SOURCE.replace(f0=1900.0, ref_time=None)
    obs = cgw.Observation.from_gps("L1", 1e9 + 0.25, DAY, noise_asd=ASD)
    data = cgw.simulate(source, obs, sft_duration=7200, noise=False)
    plus, cross = np.array(cgw.antenna_pattern(source, obs, np.arange(30.0, DAY, 60)))
    power = DAY * np.mean((plus * source.h_plus) ** 2 + (cross * source.h_cross) ** 2) / ASD**2
    assert cgw.fstat(source, data) == pytest.approx(power, rel=LOSS)


def test_semi_coherent_sum(clean):
    template, length = SOURCE.replace(f0=SOURCE.f0 + 2 * GRID.step), 30_000.0
    expected = sum(noise_free_two_f(SOURCE, template, k * length, (k + 1) * length) for k in range(6))
    assert expected > 3 * noise_free_two_f(SOURCE, template)
    assert cgw.fstat(template, clean, coherence_time=length) == pytest.approx(expected, rel=LOSS)
    # This grid is coarser than the stretches resolve, so that each is folded before its transform.
    grid = cgw.FrequencyGrid(template.f0 - 1e-4, 1e-4, 3)
    assert cgw.fstat_band(template, clean, grid, coherence_time=length)[1] == pytest.approx(
        expected, rel=LOSS
    )


def test_a_traced_grid_may_have_any_step(clean):
    grid = cgw.FrequencyGrid(SOURCE.f0 - 3e-6, 1e-7, 61)
    found = quick_jit(lambda grid: cgw.fstat_band(SOURCE, clean, grid))(grid)
    expected = [noise_free_two_f(SOURCE, SOURCE.replace(f0=f0)) for f0 in grid.frequencies[::10]]
    np.testing.assert_allclose(found[::10], expected, rtol=LOSS)


def test_a_traced_spindown_may_need_the_whole_band():
    source = SOURCE.replace(spindown=(-4e-9,))
    data, grid = simulated(source, noise=False), cgw.FrequencyGrid(source.f0, GRID.step, 4)
    spindowns = np.array([-4e-9, 0.0, -1e-7])
    each = jax.vmap(lambda fdot: cgw.fstat_band(source.replace(spindown=(fdot,)), data, grid))
    found = quick_jit(each)(spindowns)
    assert found[0, 0] == pytest.approx(noise_free_two_f(source, source), rel=LOSS)
    assert found[1].max() < 0.01
    assert np.isnan(found[2]).all()


def test_a_batch_of_spindowns_over_a_long_grid(clean):
    grid = cgw.FrequencyGrid(SOURCE.f0 - 0.01, 5e-7, 70_000)
    spindowns = SOURCE.spindown[0] + np.array([0.0, 2e-13, -5e-13])
    each = jax.vmap(lambda fdot: cgw.fstat_band(SOURCE.replace(spindown=(fdot,)), clean, grid))
    near = 20_000 + np.array([-7, 0, 4])
    expected = [
        [noise_free_two_f(SOURCE, SOURCE.replace(f0=f0, spindown=(fdot,))) for f0 in grid.frequencies[near]]
        for fdot in spindowns
    ]
    np.testing.assert_allclose(quick_jit(each)(spindowns)[:, near], expected, atol=LOSS * expected[0][1])


@pytest.mark.slow
def test_gradient_through_a_batch_of_bands_matches_finite_differences(noisy):
    grid = cgw.FrequencyGrid(SOURCE.f0 - 2e-5, GRID.step, 8)

    def peaks(x):
        def peak(fdot):
            template = SOURCE.replace(theta=SOURCE.theta + 1e-5 * x[0], spindown=(fdot + 1e-13 * x[1],))
            return cgw.fstat_band(template, noisy, grid).max()

        return jax.vmap(peak)(SOURCE.spindown[0] + np.array([0.0, 1e-13])).sum()

    both, x = quick_jit(jax.value_and_grad(peaks)), np.full(2, 0.3)
    slopes = [(both(x + step)[0] - both(x - step)[0]) / 2e-2 for step in 1e-2 * np.eye(2)]
    np.testing.assert_allclose(both(x)[1], slopes, rtol=1e-3)


@pytest.mark.parametrize("estimated", [False, True])
def test_noise_gives_chi_squared_with_four_degrees_of_freedom(estimated, rng):
    # The noise changes from one SFT to the next and, where it is estimated, across the band.
    levels, slope = np.exp(rng.normal(size=88)), np.linspace(1, 1 + estimated / 3, 361)
    data = [
        sfts.replace(
            bins=sfts.bins * np.outer(levels, slope), noise_asd=None if estimated else sfts.noise_asd * levels
        )
        for sfts in simulated((), seed=3)
    ]
    singly = jax.vmap(lambda f0: cgw.fstat(SOURCE.replace(f0=f0), data))(GRID.frequencies[::5])
    for two_f in (singly, cgw.fstat_band(SOURCE, data, GRID)[::5]):
        assert stats.kstest(two_f, stats.chi2(4).cdf).pvalue > 0.01


def test_one_template_a_batch_and_a_band_agree(noisy):
    frequencies = GRID.frequencies[::5]
    batch = jax.vmap(lambda f0: cgw.fstat(SOURCE.replace(f0=f0), noisy))(frequencies)
    singly = [cgw.fstat(SOURCE.replace(f0=float(f0)), noisy) for f0 in frequencies[:3]]
    np.testing.assert_allclose(batch[:3], singly, rtol=1e-7)
    # The two methods' templates differ by 0.5% in power, so the noise that they see does by 7% in amplitude.
    assert np.std(np.sqrt(batch) - np.sqrt(cgw.fstat_band(SOURCE, noisy, GRID)[::5])) < 0.1


def test_amplitudes_of_the_template_do_not_count(noisy):
    other = SOURCE.replace(psi=1.0, phi0=0.1, h_plus=5.0, h_cross=0.0)
    assert cgw.fstat(other, noisy) == cgw.fstat(SOURCE, noisy)


def test_gradient_and_hessian_match_finite_differences(noisy):
    units = np.array([1e-6, 1e-13, 1e-5, 1e-5])

    def two_f(x):
        f0, fdot, theta, phi = np.array([SOURCE.f0, *SOURCE.spindown, SOURCE.theta, SOURCE.phi]) + x * units
        return cgw.fstat(SOURCE.replace(f0=f0, spindown=(fdot,), theta=theta, phi=phi), noisy)

    gradient = quick_jit(jax.jacfwd(lambda x: (jax.grad(two_f)(x),) * 2, has_aux=True))
    x, steps = np.full(4, 0.3), 1e-2 * np.eye(4)
    hessian, slope = gradient(x)
    slopes = [(two_f(x + step) - two_f(x - step)) / 2e-2 for step in steps]
    curves = [(gradient(x + step)[1] - gradient(x - step)[1]) / 2e-2 for step in steps]
    # Central differences over a hundredth of a unit are good to a part in ten thousand.
    np.testing.assert_allclose(slope, slopes, rtol=1e-3)
    np.testing.assert_allclose(hessian, curves, rtol=1e-3)


def test_lowers_for_a_gpu(noisy):
    def both(template):
        return cgw.fstat(template, noisy), cgw.fstat_band(template, noisy, GRID)

    assert "callback" not in jax.export.export(jax.jit(both), platforms=["cuda"])(SOURCE).mlir_module()


def test_a_hann_window_loses_a_third_of_the_power_and_none_of_the_amplitude(clean):
    def windowed(sfts):
        bins = sfts.bins / 2 - (np.roll(sfts.bins, 1, axis=1) + np.roll(sfts.bins, -1, axis=1)) / 4
        return sfts.replace(bins=bins / np.sqrt(3 / 8), taper=1.0)

    data = [windowed(sfts) for sfts in clean]
    assert cgw.fstat(SOURCE, data) == pytest.approx(2 / 3 * noise_free_two_f(SOURCE, SOURCE), rel=LOSS)
    assert cgw.estimate_amplitudes(SOURCE, data).h0 == pytest.approx(2e-24, rel=LOSS, abs=0)


def test_blank_sfts_get_no_weight(noisy):
    blank = noisy[1].replace(bins=0 * noisy[1].bins, noise_asd=None)
    deaf = noisy[1].replace(noise_asd=1.0)
    with pytest.warns(UserWarning, match="88 of the 88 L1 SFTs are left out"):
        found = cgw.fstat(SOURCE, (noisy[0], blank))
    assert found == pytest.approx(float(cgw.fstat(SOURCE, (noisy[0], deaf))))


def test_a_template_outside_the_band_is_refused_or_nan(noisy):
    outside = SOURCE.replace(f0=100.16)
    with pytest.raises(ValueError, match=r"too narrow: the template needs 100\.14\d+ to 100\.15\d+ Hz.*H1"):
        cgw.fstat(outside, noisy)
    with pytest.raises(ValueError, match="too narrow"):
        cgw.estimate_amplitudes(outside, noisy)
    with pytest.raises(ValueError, match="too narrow"):
        cgw.fstat_band(SOURCE, noisy, GRID.replace(start=100.12))
    batch = jax.vmap(lambda f0: cgw.fstat(SOURCE.replace(f0=f0), noisy))(GRID.frequencies[::5] + 0.1)
    assert np.isfinite(batch[0])
    assert np.isnan(batch[-1])


def test_bad_input_is_refused(noisy):
    narrow = noisy[0].replace(bins=noisy[0].bins[:, :20], noise_asd=None)
    furious = SOURCE.replace(binary=cgw.Binary(0.01, 600.0, 0.0))
    cases = {
        "data must come from": lambda: cgw.fstat(SOURCE, network()),
        "H1 twice": lambda: cgw.fstat(SOURCE, (noisy[0], noisy[0])),
        "map over it": lambda: cgw.fstat(SOURCE.replace(f0=np.array([100.0, 100.1])), noisy),
        "at least two SFTs": lambda: cgw.fstat(SOURCE, noisy, coherence_time=1800),
        "running median": lambda: cgw.fstat(SOURCE, narrow),
        "changes too fast": lambda: cgw.fstat(furious, noisy),
        "must be a FrequencyGrid": lambda: cgw.fstat_band(SOURCE, noisy, GRID.frequencies),
        "over the limit": lambda: cgw.fstat_band(SOURCE, noisy, cgw.FrequencyGrid(100.0, 1e-12, 10**9)),
    }
    for cause, call in cases.items():
        with pytest.raises(ValueError, match=cause):
            call()
