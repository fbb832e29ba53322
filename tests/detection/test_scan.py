"""`fstat_scan` against `fstat`, which LALSuite's statistic checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcgw as cgw
from tests.cases import random_angles
from tests.detection.cases import ASD, DAY, START

SOURCE = cgw.Source.from_equatorial(50.0, 4.0, -0.6, h0=2e-24, cosi=0.4, psi=0.3, spindown=(-4e-10,))
NETWORK = [
    cgw.Observation.from_gps("H1", START, 2 * DAY, noise_asd=ASD),
    cgw.Observation.from_gps(
        "L1", START, 2 * DAY, noise_asd=1.3 * ASD, segments=START + np.array([[700, 5e4], [6e4, 2 * DAY]])
    ),
]
BAND = {"f_min": 49.95, "f_max": 50.05}


@pytest.fixture(scope="module")
def data():
    return cgw.prepare(cgw.simulate(SOURCE, NETWORK, **BAND))


def scattered(source, count, rng):
    """The source, and then templates all over the sky."""
    theta, phi = random_angles(rng, count - 1)
    f0 = source.f0 + np.append(0, rng.uniform(-0.01, 0.01, count - 1))
    return source.replace(f0=f0, theta=np.append(source.theta, theta), phi=np.append(source.phi, phi))


def assert_like_fstat(two_f, templates, data, **options):
    exact = jax.vmap(lambda one: cgw.fstat(one, data, **options))(templates[:])
    assert exact[0] > 200
    assert float(two_f[0]) == pytest.approx(float(exact[0]), rel=0.02)
    # An eighteenth of a bin moves each of the noise's components by 0.06 r.m.s.
    assert np.std(np.sqrt(two_f[1:]) - np.sqrt(exact[1:])) < 0.1 < 0.5 < np.std(np.sqrt(exact[1:]))


@pytest.mark.parametrize("coherence_time", [None, pytest.param(25_000.0, marks=pytest.mark.slow)])
def test_it_is_fstat_in_a_network_with_gaps(data, coherence_time, rng):
    templates = scattered(SOURCE, 100, rng)
    two_f = cgw.fstat_scan(templates, data, coherence_time=coherence_time)
    assert_like_fstat(two_f, templates, data, coherence_time=coherence_time)


def test_the_batch_keeps_its_shape_and_a_template_outside_the_band_is_named(data):
    grid = SOURCE.replace(
        f0=50 + 1e-6 * np.arange(-2, 3)[:, None], phi=SOURCE.phi + np.array([[0.3, 0, -0.3]])
    )
    two_f = cgw.fstat_scan(grid, data)
    assert np.unravel_index(two_f.argmax(), two_f.shape)[1] == 1
    assert (two_f.shape, two_f.dtype, cgw.fstat_scan(grid[:0], data).shape) == ((5, 3), float, (0, 3))
    assert cgw.fstat_scan(SOURCE, data) == two_f[2, 1]
    with pytest.raises(
        ValueError, match=r"1 templates have no 2F\. For number 1, the data band is too narrow"
    ):
        cgw.fstat_scan(SOURCE.replace(f0=np.array([50.0, 50.1])), data)
    with pytest.raises(ValueError, match="must be a Source"):
        cgw.fstat_scan([SOURCE], data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"binary": cgw.Binary(1.5, 68_000.0, START + 1e8, 0.2, 1.0), "ref_time": START - 1e6},
        {"modulations": (cgw.Glitch(5e4, 1e-5), cgw.Transient(2e4, 1.2e5))},
    ],
    ids=["orbit", "modulations"],
)
def test_orbits_and_modulations_in_either_precision(change, rng):
    source = SOURCE.replace(**change)
    templates, data = scattered(source, 100, rng), cgw.simulate(source, NETWORK, **BAND)
    assert_like_fstat(cgw.fstat_scan(templates, data), templates, data)
    with jax.enable_x64(False):
        two_f = cgw.fstat_scan(templates, data, dtype=jnp.float32)
        exported = jax.export.export(
            jax.jit(lambda: cgw.fstat_scan(templates, data, dtype=jnp.float32)), platforms=["tpu"]
        )()
    assert_like_fstat(two_f, templates, data)
    assert "stablehlo.while" in exported.mlir_module()
    assert "xf64" not in exported.mlir_module()
    assert "<f64" not in exported.mlir_module()


@pytest.mark.slow
def test_float32_keeps_a_signal_at_two_kilohertz_for_a_year(rng):
    begins = START + np.arange(0, 365 * DAY, 3.05 * DAY)
    segments = np.column_stack([begins, begins + 3600])
    obs = cgw.Observation.from_gps("H1", START, 365 * DAY, segments=segments, noise_asd=ASD)
    # On the ecliptic, the Sun passes in front of it.
    source = SOURCE.replace(f0=2000.0, theta=1.57, spindown=(-1e-8, 1e-17), ref_time=START + 182 * DAY)
    data = cgw.simulate(source, obs, f_min=1999.5, f_max=2000.5, noise=False)
    with jax.enable_x64(False):
        two_f = cgw.fstat_scan(source, data, dtype=jnp.float32)
    assert two_f.dtype == jnp.float32
    assert float(two_f) == pytest.approx(float(cgw.fstat(source, data)), rel=0.01)


@pytest.mark.slow
def test_traced_templates_give_the_same_values_and_fstats_gradient(data, rng):
    templates = scattered(SOURCE, 2500, rng)[:]
    two_f = jax.jit(lambda batch: cgw.fstat_scan(batch, data))(templates)
    # Other compiled code may round a frequency to the next point of the table.
    assert np.quantile(abs(two_f - cgw.fstat_scan(templates, data)), 0.9) < 0.01
    slopes = [
        jax.grad(lambda phi, one=one: one(SOURCE.replace(phi=phi), data))(SOURCE.phi + 0.01)
        for one in (cgw.fstat_scan, cgw.fstat)
    ]
    assert float(slopes[0]) == pytest.approx(float(slopes[1]))
    with pytest.raises(ValueError, match="no argument may be traced"):
        jax.jit(lambda batch: cgw.fstat_scan(batch, data, dtype=jnp.float32))(templates)


@pytest.mark.slow
def test_heterodyned_samples(rng):
    obs, t = NETWORK[0], np.arange(30.0, 2 * DAY, 60)
    carrier = SOURCE.replace(f0=SOURCE.f0 - 1e-4)
    beat = np.asarray(cgw.phase(SOURCE, obs, t) - cgw.phase(carrier, obs, t))
    plus, cross = np.array(cgw.antenna_pattern(SOURCE, obs, t))
    signal = np.exp(1j * beat) * (plus * SOURCE.h_plus - 1j * cross * SOURCE.h_cross) / 2
    data = cgw.Heterodyned("H1", START + t, signal + 7e-25 * rng.normal(size=(len(t), 2)) @ [1, 1j], carrier)
    templates = SOURCE.replace(f0=SOURCE.f0 + np.append(0, rng.uniform(-5e-3, 5e-3, 99)))
    assert_like_fstat(cgw.fstat_scan(templates, data), templates, data)
