import atexit
import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Workers that share cores spend their time waiting for each other's BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite's time is mostly compilation, which XLA's older code generator halves. An unknown flag is fatal.
if version("jaxlib").startswith("0.10."):
    _FLAGS = (
        "use_fusion_emitters=false",
        "opt_preset=CPU_OPT_PRESET_FAST_COMPILE",
        "parallel_codegen_split_count=1",
    )
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_cpu_{flag}" for flag in _FLAGS))
# Timings taken under these flags must not be remembered for the user's plans.
os.environ["JAXCGW_CACHE"] = "off"
# Workers and subprocesses inherit one compilation cache, which lasts for the run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="jaxcgw-tests-")
    atexit.register(_CACHE.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # source lines slow the lowering

import jax
import numpy as np
import pytest

from tests.detection.lalsuite import de405

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and each full collection visits them all

_LONGEST = (
    "test_tutorials.py",
    "test_manual.py",
    "banks/test_fstat.py",
    "pipeline/test_rows.py",
    "pipeline/test_ladder.py",
    "follow_up/test_follow_up.py",
    "inference/test_posterior.py",
    "pipeline/test_search.py",
    "tilings/test_optimized.py",
    "tilings/test_lattice.py",
    "matching/test_best_fit.py",
    "matching/test_modulated.py",
    "matching/test_weighting.py",
    "banks/test_best_match.py",
    "banks/test_fitting.py",
)
_MOSTLY_COMPILING = (
    "data/",
    "detection/",
    "geometry/",
    "matching/",
    "model/",
    "numerics/",
    "banks/test_best_match.py",
    "banks/test_fitting.py",
    "test_progress.py",
    "test_reference.py",
)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left with one at the end."""
    order = {Path(__file__).parent / name: place for place, name in enumerate(_LONGEST, -len(_LONGEST))}
    items.sort(key=lambda item: order.get(item.path, 0))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Tests in files of one name share compiled code, so they share a worker."""
    from xdist.scheduler import LoadFileScheduling

    class ByFileName(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return Path(super()._split_scope(nodeid)).name

    config.option.loadscopereorder = False  # it would put the files with the most tests first
    return ByFileName(config, log) if config.getvalue("dist") == "load" else None


def pytest_runtest_setup(item):
    if item.get_closest_marker("posix") and os.name != "posix":
        pytest.skip("needs POSIX")


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    """Compiled code takes memory maps. Linux gives a process 65,530, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _optimise_only_what_runs_long(request):
    """Without LLVM's optimisations, a kernel compiles a third sooner."""
    name = request.path.relative_to(Path(__file__).parent).as_posix()
    jax.config.update("jax_disable_most_optimizations", name.startswith(_MOSTLY_COMPILING))


@pytest.fixture
def rng():
    return np.random.default_rng(2001)


@pytest.fixture(scope="session")
def outside_data():
    """The folder of test files that belong to other projects, and so are not part of this one."""
    if not (folder := os.environ.get("JAXCGW_TEST_DATA")):
        pytest.skip("set JAXCGW_TEST_DATA to the folder of outside test data")
    if not os.path.isdir(folder):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"JAXCGW_TEST_DATA names {folder}, which is not a folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def lal_ephemeris():
    return de405()
