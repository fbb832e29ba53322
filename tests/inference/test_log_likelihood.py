import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.data.chunks import stationary_chunks
from jaxcgw.detection.log_likelihood import tables_for
from jaxcgw.detection.student import averaged_down, project_samples
from tests.inference import cases
from tests.inference.cases import source


def cuts_of(data):
    samples = tables_for(source(), cgw.prepare(data)).samples
    return np.flatnonzero(np.diff(samples.chunk)) + 1


def test_on_sfts_it_is_the_gaussian_sum_over_bins(rng):
    (data,) = cases.sfts(source())
    for _ in range(5):
        trial = source(**cases.from_prior(rng, 3e-24, cases.box(2)))
        x, h = data.bins / cases.ASD, cases.sfts(trial, noise=False)[0].bins / cases.ASD
        power = 4 / 1800 * np.sum(abs(h) ** 2)
        expected = 4 / 1800 * np.sum(x * h.conj()).real - power / 2
        # Holding the beam pattern still for an SFT loses 0.3% of the power, so 5% of the noise's projection.
        assert cgw.log_likelihood(trial, data) == pytest.approx(expected, abs=0.01 * power + 0.2 * power**0.5)


def test_its_maximum_is_half_of_two_f():
    data = cases.sfts(source())
    best = source(*cgw.estimate_amplitudes(source(), data)[:4])
    assert cgw.log_likelihood(best, data) == pytest.approx(float(cgw.fstat(best, data)) / 2, rel=1e-7)
    assert cgw.log_likelihood(best, cgw.prepare(data)) == cgw.log_likelihood(best, data)
    assert cgw.log_likelihood(source(h0=0.0), data) == 0
    with pytest.raises(ValueError, match="band is too narrow"):
        cgw.log_likelihood(source(f0=100.2), data)


@pytest.mark.slow
def test_estimated_noise_is_taken_at_the_source():
    network = cgw.Observation.from_gps("H1", cases.START, 2 * cases.DAY, noise_asd=cases.ASD)
    noise, signal = (
        cgw.simulate(part, network, f_min=100.0, f_max=100.5, noise=not part)[0] for part in ((), source())
    )
    data = noise.replace(bins=noise.bins * np.where(noise.frequencies < 100.15, 1, 4)[None] + signal.bins)
    data = data.replace(noise_asd=None)
    _, cosi, psi, phi0 = cgw.estimate_amplitudes(source(), data)[:4]
    sizes = np.linspace(1e-24, 3e-24, 41)
    values = [cgw.log_likelihood(source(h0, cosi, psi, phi0), data) for h0 in sizes]
    assert sizes[np.argmax(values)] == pytest.approx(2e-24, rel=0.15, abs=0)  # 3 sigma
    assert max(values) == pytest.approx(float(cgw.fstat(source(), data)) / 2, rel=2e-3)


def test_chunks_follow_the_published_rule(rng):
    for count in (1440, 1400, 1001, 40, 9):
        levels = np.repeat(np.exp(rng.normal(size=30)), rng.multinomial(count, rng.dirichlet(np.ones(30))))
        samples = 5 + levels * (rng.normal(size=count) + 1j * rng.normal(size=count))
        chunks = stationary_chunks(np.pad(samples, (0, 1440 - count)), np.array(count))
        assert list(np.flatnonzero(np.diff(chunks)) + 1) == cases.change_points(samples)


@pytest.mark.slow
def test_on_heterodyned_data_it_is_students_t(rng):
    data = cases.heterodyned(source(), rng)
    cuts = cuts_of(data)
    np.testing.assert_allclose(cuts, [400, 900], atol=5)
    for trial in (source(), source(4e-24, -0.7, -0.5, 5.0), source(f0=cases.FREQUENCY + 4e-6, ra=1.01)):
        expected = cases.student(data.samples, cases.strain(trial, data.times, data.source), cuts)
        assert cgw.log_likelihood(trial, data) == pytest.approx(
            expected, abs=1e-3
        )  # the phase is good to 1e-6
    with pytest.raises(ValueError, match="outside the band of the heterodyned"):
        cgw.log_likelihood(source(f0=100.06), data)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:140 of the 1,340 H1 samples are left out")
def test_blanked_samples_are_missing_data(rng):
    data = cases.heterodyned(source(), rng)
    blanked = data.replace(samples=np.where(np.arange(len(data.times)) < 1200, data.samples, 0))
    expected = cases.student(data.samples[:1200], cases.strain(source(), data.times[:1200]), cuts_of(blanked))
    assert cgw.log_likelihood(source(), blanked) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_averaging_down_keeps_the_projections(rng):
    samples = tables_for(source(), cgw.prepare(cases.heterodyned(source(2e-23), rng))).samples
    fewer = averaged_down(samples, source(), 1e-5)
    assert len(fewer.values) < len(samples.values) / 8
    trial = source(f0=cases.FREQUENCY + 1e-5)
    exact, averaged = (jax.jit(project_samples)(trial, each) for each in (samples, fewer))
    np.testing.assert_allclose(averaged.aa, exact.aa, rtol=3e-3)
    # The error is under a tenth of the noise's own projection, whose deviation is the root of aa.
    assert (abs(averaged.fa - exact.fa) <= 0.1 * np.sqrt(exact.aa)).all()


@pytest.mark.slow
def test_mixed_and_traced_data(rng):
    series, (sfts,) = cases.heterodyned(source(), rng), cases.sfts(source(), detectors=("L1",))
    parts = cgw.log_likelihood(source(), series), cgw.log_likelihood(source(), sfts)
    assert cgw.log_likelihood(source(), (series, sfts)) == pytest.approx(float(sum(parts)), rel=1e-6)
    traced = jax.jit(cgw.log_likelihood)
    assert traced(source(), cgw.prepare(series)) == pytest.approx(float(parts[0]), rel=1e-9)
    assert np.isnan(traced(source(f0=100.06), cgw.prepare(series)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sfts", "heterodyned"])
def test_gradient_in_every_leaf(kind, rng):
    signal = source().replace(modulations=(cgw.Glitch(3.1e4, 2e-6, 1e-11, 0.1),))
    data = cgw.prepare(cases.sfts(signal) if kind == "sfts" else cases.heterodyned(signal, rng, source()))
    leaves, structure = jax.tree.flatten(signal)
    slopes = jax.tree.leaves(jax.grad(cgw.log_likelihood)(signal, data))
    # f0, theta, phi, psi, h_plus, h_cross, phi0, fdot, ref_time; then the glitch's time, df, dfdot and dphi.
    steps = [1e-9, 1e-7, 1e-7, 1e-4, 1e-28, 1e-28, 1e-4, 1e-14, 2**-21, 0.1, 1e-9, 1e-14, 1e-4]
    for index, (slope, step) in enumerate(zip(slopes, steps, strict=True)):
        low, high = (
            cgw.log_likelihood(
                structure.unflatten([x + sign * step * (i == index) for i, x in enumerate(leaves)]), data
            )
            for sign in (-1, 1)
        )
        assert slope * step == pytest.approx(float(high - low) / 2, rel=2e-3, abs=1e-6), index
        assert slope != 0
