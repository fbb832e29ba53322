"""What each kind of a search's work costs on this machine. It is timed once, and remembered."""

import contextlib
import hashlib
import json
import os
import platform
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgw import __version__
from jaxcgw.data.series import SFTs
from jaxcgw.detection.scan import AT_ONCE, fstat_scan
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import cos_sin
from jaxcgw.pipeline.rows.kernels import Chunks, Columns, Setup, Shifts, loudest_sums
from jaxcgw.pipeline.rows.segments import covering_centres
from jaxcgw.support.backend import jit, on_cpu
from jaxcgw.support.checks import number, positive
from jaxcgw.support.files import atomic_write, cache_folder
from jaxcgw.support.types import Real

_REPEATS = 200
_FFTS_A_POINT = 5.5
"""Resampling, two transforms and their power cost as much as this many bare transforms."""
_COVERINGS_A_ROW = 1.9
"""All of the host's work for a row in a segment, in units of covering one point."""
_COMPILATIONS_A_START = 125
"""Tracing, compiling and the last refinement, in units of compiling one small kernel."""


class Costs(NamedTuple):
    """CPU seconds for one of each kind of work, or how much there is of each.

    Attributes:
        transform: One frequency of a row that is resampled and transformed.
        sum: One segment of a semi-coherent template.
        demodulation: One SFT of a scattered template.
        row: The host's work for one row in one segment.
        start: All that does not grow with a search, compilation above all.
    """

    transform: Real
    sum: Real
    demodulation: Real
    row: Real
    start: Real


def checked_costs(given: Mapping[str, float] | None) -> Costs:
    """Those given, and this machine's for any that are not."""
    if not isinstance(given, Mapping | None) or not set(given or ()) <= set(Costs._fields):
        raise ValueError(f"costs must be a dictionary with any of the keys {', '.join(Costs._fields)}")
    own = {name: positive(name, number(name, value)) for name, value in (given or {}).items()}
    return Costs(**own) if len(own) == len(Costs._fields) else _remembered()._replace(**own)


@cache
def _remembered() -> Costs:
    software = f"{jax.__version__} {__version__} {os.environ.get('XLA_FLAGS', '')}"
    machine = f"{platform.node()} {jax.devices()[0].device_kind} {software}"
    if (folder := cache_folder()) is None:
        return _timed()
    path = folder / f"costs-{hashlib.sha256(machine.encode()).hexdigest()[:16]}.json"
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):  # a damaged file costs a new timing
        return Costs(*(positive(name, json.loads(path.read_bytes())[name]) for name in Costs._fields))
    costs = _timed()
    with contextlib.suppress(OSError, ValueError), atomic_write(path) as file:
        file.write(json.dumps({"version": 1, **costs._asdict()}).encode())
    return costs


def _seconds(work: Callable[[], object]) -> float:
    """The least of a few calls. On an accelerator it is the time waited."""
    clock, times = time.process_time if on_cpu() else time.perf_counter, []
    for _ in range(4):
        began = clock()
        jax.block_until_ready(work())
        times.append(clock() - began)
    return max(min(times), 1e-6)


@jit(serial=True, quick=True)
def _transformed(rows: jax.Array) -> jax.Array:
    return jax.lax.fori_loop(0, _REPEATS, lambda _, rows: jnp.fft.fft(rows), rows)


def _compile() -> None:
    rate = np.random.default_rng().random()  # a new constant, so that no cache holds the kernel
    jax.jit(lambda x: cos_sin(jnp.cumsum(rate * x))).lower(np.ones(1024)).compile()


def _timed() -> Costs:
    rng = np.random.default_rng(0)
    rows = jnp.zeros((8, 2**13), np.complex64)
    fft = _seconds(lambda: _transformed(rows)) / (_REPEATS * rows.size)

    count, segments, chunks, setup = 1024, 32, Chunks(2, 1024, 4096, 1), Setup(None, None, None)
    bases = chunks.width * (np.arange(segments)[None] * 64 + np.arange(count)[:, None] // 16)
    shifts = Shifts(bases.astype(np.int32), 1000 * rng.random(bases.shape), np.ones(bases.shape))
    columns = Columns(*np.array([np.arange(count), [0] * count, [2048] * count], np.int32))
    table, work = (
        jnp.ones((1, bases.max() + chunks.width), np.float32),
        setup.shared((shifts, columns), count, count, 1),
    )
    add = _seconds(lambda: loudest_sums(table, work, chunks, setup, True)) / (bases.size * 2048)

    sfts = SFTs(
        "H1", 1238166018, 1800.0 * np.arange(3840), 1800.0, 72_000, np.ones((3840, 128)), noise_asd=1.0
    )
    count = 2 * AT_ONCE
    templates = Source(40.02 + 0.03 * rng.random(count), rng.uniform(0, 3, count), 1.0, spindown=(0.0,))
    scan = _seconds(lambda: fstat_scan(templates, sfts)) / (len(templates) * len(sfts.offsets))

    points = rng.random((2**14, 3)) * np.array([[12.0, 8.0, 4.0]])
    host = _seconds(lambda: covering_centres(points, 1.0)) / len(points)
    start = _COMPILATIONS_A_START * _seconds(_compile)
    return Costs(_FFTS_A_POINT * fft, add, scan, _COVERINGS_A_ROW * host, start)
