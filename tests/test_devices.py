"""Lowering for accelerators, and sharding over devices and processes."""

import gc
import importlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh

import jaxcgw as cgw
from jaxcgw.matching.overlap import at_nodes, overlaps
from jaxcgw.support import backend
from tests import sharded
from tests.benchmarks import accelerator
from tests.benchmarks.accelerator_jobs import JOBS
from tests.benchmarks.lowering import also_for_cuda, rounded_products
from tests.cases import DAY, START, random_angles

SOURCE = cgw.Source(20.0, 1.0, 2.0)
TIMES = np.linspace(0, DAY, 5)
GRID = cgw.FrequencyGrid(20.0, 1 / DAY, 64)


KERNELS = {
    "bessel_j": lambda source, obs: cgw.bessel_j(source.f0, 30),
    "antenna_pattern": lambda source, obs: cgw.antenna_pattern(source, obs, TIMES),
    "signal": lambda source, obs: [
        f(source, obs, TIMES) for f in (cgw.delay, cgw.phase, cgw.frequency, cgw.response)
    ],
    "fm_spectrum": lambda source, obs: cgw.fm_spectrum(source, obs, GRID),
    "spectrum": lambda source, obs: cgw.spectrum(source, obs, GRID.frequencies),
    "sidebands": lambda source, obs: cgw.sidebands(source, circular(), GRID, method="series"),
    "inner_product": lambda source, obs: cgw.inner_product(source.f0 * np.ones(64), np.ones(64), GRID, 1.0),
    "snr": lambda source, obs: cgw.snr(source, obs, cgw.noise_curve("VIRGO")),
    "fitting_factor": lambda source, obs: cgw.fitting_factor(SOURCE, source, obs, maximize="frequency"),
    "share_of_2f": lambda source, obs: cgw.fitting_factor(SOURCE, source, obs, maximize="fstat"),
    "gradient": lambda source, obs: jax.grad(
        lambda x: cgw.fitting_factor(source, source.replace(phi=x), obs)
    )(1.0),
    "sky_scan": lambda source, obs: cgw.sky_scan(source, TIMES, TIMES, obs),
    "sky_metric": lambda source, obs: cgw.sky_metric(obs, source.f0),
    "metric": lambda source, obs: cgw.metric(source, obs, ("f0", "theta")),
}


def circular():
    return cgw.Observation.circular(DAY, alpha=0.76, beta0=1.0, gamma=0.0)


@pytest.fixture(scope="module")
def obs():
    return cgw.Observation.from_gps("H1", START, DAY)


def lowered(function, platform, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
    exported = jax.export.export(flat, platforms=[platform])(*leaves)
    assert exported.platforms == (platform,)
    assert rounded_products(exported.mlir_module()) == []
    return exported


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_cuda(name, obs):
    assert "callback" not in lowered(KERNELS[name], "cuda", SOURCE, obs).mlir_module()


def test_the_statistics_lower_for_cuda():
    data = cgw.simulate((), cgw.Observation.from_gps("H1", START, 7200), f_min=19.9, f_max=20.1)
    for statistic in (cgw.fstat, lambda template, data: cgw.fstat_band(template, data, GRID)):
        assert "callback" not in lowered(statistic, "cuda", SOURCE, data).mlir_module()


@pytest.mark.parametrize(("maximize", "x64"), [("phase", True), ("frequency", True), ("none", False)])
def test_the_float32_scan_lowers_for_tpu_with_no_wide_type(maximize, x64, obs):
    theta = np.linspace(0.99, 1.01, 20000)
    with jax.enable_x64(x64):
        exported = lowered(
            lambda: cgw.sky_scan(SOURCE, theta, 2.0, obs, maximize=maximize, dtype=jnp.float32), "tpu"
        )
    module = exported.mlir_module()
    assert "stablehlo.while" in module
    assert "f64" not in module
    assert exported.out_avals[0].dtype == jnp.float32


def test_the_banks_kernel_and_its_gradient_keep_full_precision():
    def power(table, factors):
        return overlaps(at_nodes(table, factors), [], [], table).sum()

    exported = lowered(jax.value_and_grad(power), "cuda", np.ones((5, 8), "f4"), np.ones((5, 3), "f4"))
    assert "dot_general" in exported.mlir_module()


@pytest.mark.parametrize("product", [jnp.matmul, jnp.convolve])
@pytest.mark.parametrize(
    ("dtype", "precision", "rounded"),
    [
        ("f4", None, True),
        ("c8", None, True),
        ("f4", "high", True),
        ("c8", "highest", False),
        ("f8", None, False),
    ],
)
def test_a_planted_product_is_found_in_a_loop_and_in_its_gradient(product, dtype, precision, rounded):
    def loop(x):
        return lax.map(lambda row: product(row, row, precision=precision), x).real.sum()

    with also_for_cuda() as modules:
        for function in (loop, jax.grad(loop)):
            jax.jit(function).lower(np.ones((2, 3), dtype))
    assert [bool(rounded_products(text)) for _, text in modules] == [rounded, rounded]


def test_a_planted_callback_is_refused():
    with also_for_cuda(), pytest.raises(RuntimeError, match="cuda"):
        jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(np.ones(3))


def test_a_gpu_is_given_no_option_for_the_cpu(monkeypatch):
    assert backend._has_options.__wrapped__()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not backend._has_options.__wrapped__()


def test_the_float32_scans_need_no_cpu_backend():
    with backend.on_host():
        assert jax.config.jax_default_device.platform == "cpu"
    with (
        mock.patch.object(jax, "devices", side_effect=RuntimeError("Unknown backend cpu")),
        backend.on_host(),
    ):
        assert jax.config.jax_default_device is None


def run_tiny_jobs():
    """Each job's result, and the rounded products of each kernel that they lower."""
    importlib.import_module("tests.conftest")  # for its quicker code generator
    jax.config.update("jax_disable_most_optimizations", True)
    gc.disable()
    with also_for_cuda() as modules:
        results = {name: np.asarray(job.prepare(True)()) for name, job in JOBS.items()}
        # No job calls this, so it is only lowered.
        obs = cgw.Observation.from_gps("H1", START, DAY)
        jax.jit(jax.grad(lambda x: cgw.bank_fitting_factor(SOURCE, x, x, obs, maximize="fstat"))).lower(TIMES)
    return results, [(name, rounded_products(text)) for name, text in modules]


@pytest.mark.slow
def test_the_main_jobs_run_and_lower_for_cuda_at_full_precision(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    # A new process has compiled nothing, so every kernel is seen.
    results, kernels = accelerator.in_process("CPU", 900, run_tiny_jobs)
    assert [(name, products) for name, products in kernels if products] == []
    bank, follow_up = ["run_round", "bound_cells"], ["_scan", "loudest_children"]
    search = ["loudest_rows", "coarse_rows", "stored", "loudest_sums", "refine"]
    assert {f"jit({name})" for name in bank + search + follow_up} <= {name for name, _ in kernels}

    for name, result in results.items():
        job = JOBS[name]
        assert job.distance(result, result) <= job.bound < job.distance(1.5 * result, result), name


def compare_scans(*options):
    mesh = Mesh(np.array(jax.devices()).reshape(2, -1), ("x", "y"))
    theta, phi = random_angles(np.random.default_rng(0), (7, 143))

    def scan(theta=theta, **options):
        return cgw.sky_scan(SOURCE.replace(f0=2.0), theta, phi, circular(), **options)

    np.testing.assert_allclose(scan(mesh=mesh), scan(), rtol=0, atol=1e-12)
    if "every option" in options:
        for option, tolerance in (({"dtype": "float32"}, 1e-6), ({"maximize": "frequency"}, 1e-9)):
            np.testing.assert_allclose(scan(mesh=mesh, **option), scan(**option), rtol=0, atol=tolerance)
        slopes = [jax.grad(lambda x, on=on: scan(x, mesh=on).sum())(theta) for on in (mesh, None)]
        np.testing.assert_allclose(*slopes, atol=1e-9)
    print(f"agreed on {mesh.size} devices", flush=True)


@pytest.mark.slow
def test_four_devices_give_the_scans_of_one():
    assert "agreed on 4 devices" in sharded.on_devices(4, compare_scans, "every option")


@pytest.mark.slow
@pytest.mark.posix
def test_two_processes_give_the_scans_of_one():
    assert sharded.in_two_processes(compare_scans).count("agreed on 4 devices") == 2


def test_an_option_that_xla_lacks_is_named(monkeypatch):
    monkeypatch.setattr(backend, "_WIDE", {"xla_cpu_no_such_option": 1})
    assert "xla_cpu_no_such_option" in backend.missing_options()
    assert "xla_disable_hlo_passes" not in backend.missing_options()
