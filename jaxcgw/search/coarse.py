"""The first step of a search: 2F for every template of the plan."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.model.source import Source
from jaxcgw.numerics.sharding import replicate, share_out
from jaxcgw.search.dataset import Dataset
from jaxcgw.search.narrowband import Narrowband, narrow_band
from jaxcgw.search.plan import Plan
from jaxcgw.search.resampling import SAMPLES_AT_ONCE, Layout, choose_layout, resample
from jaxcgw.search.toplist import Toplist
from jaxcgw.support.files import PathLike

_SAMPLES_A_CALL = 2**21
_SAMPLES_A_RUN = 2**23
_LONGEST_RUN = 16
_CHECKPOINT_SECONDS = 2.0
_CHECKPOINT_SHARE = 0.02
"""The most of the time that goes on writing checkpoints."""


def run_plan(
    data: Dataset,
    plan: Plan,
    toplist: Toplist,
    checkpoint: PathLike | None,
    progress: Callable[[float], object],
    mesh: Mesh | None,
) -> None:
    """Bring `toplist` from wherever it has got to up to the end of the plan."""
    total, due = plan.slices * plan.rows, 0.0
    progress(toplist.done / total)
    for _ in _batches(data, plan, toplist, mesh):
        now = time.monotonic()
        if checkpoint is not None and jax.process_index() == 0 and (now >= due or toplist.done == total):
            toplist.save(checkpoint)
            due = now + max(_CHECKPOINT_SECONDS, (time.monotonic() - now) / _CHECKPOINT_SHARE)
        progress(toplist.done / total)


def _batches(data: Dataset, plan: Plan, toplist: Toplist, mesh: Mesh | None) -> Iterator[None]:
    size, step = plan.grid.size // plan.slices, plan.grid.step
    cells, devices = size // plan.cell, 1 if mesh is None else mesh.size
    # The last slice needs the widest band. Giving them all that width compiles the kernel once.
    width = float(
        np.ptp(plan.space.received(data, *plan.grid.start + step * (plan.grid.size - np.array([size, 1]))))
    )
    for part in range(toplist.done // plan.rows, plan.slices):
        grid = FrequencyGrid(plan.grid.start + part * size * step, step, size)
        low = plan.space.received(data, grid.start, grid.start)[0]
        band = narrow_band(data, plan.space.coherence_time, low, width)
        layout = choose_layout(plan.templates(np.zeros((), int), 0), grid, band.width, band.window)
        length = layout.length(grid)
        runs = _Runs.of(len(plan.fdots), min(_LONGEST_RUN, max(_SAMPLES_A_RUN // length, 1)))
        count, samples = len(plan.theta) * len(runs.spins), length * runs.spins.shape[1]
        batch = min(max(_SAMPLES_A_CALL // (samples * plan.stretches), 1), -(-count // devices))
        together = min(max(SAMPLES_AT_ONCE // samples, 1), batch)
        batch = devices * together * -(-batch // together)
        common = jax.device_put((band, grid)) if mesh is None else replicate((band, grid), mesh)

        begin = toplist.done - part * plan.rows
        for first in range(runs.holding(begin), count, batch):
            rows = runs.rows(np.resize(np.arange(first, min(first + batch, count)), batch))
            items = replicate((plan.templates(rows[:, 0], 0), plan.fdots[rows % len(plan.fdots)]), mesh)
            found = _loudest(common, items, layout, plan.cell, together, mesh)
            # Padding repeats rows, and a checkpoint may have been written in the middle of a run.
            rows, index = np.unique(rows, return_index=True)
            rows, index = rows[rows >= begin], index[rows >= begin]
            two_f, place, held = (np.concatenate(np.asarray(array))[index].T for array in found)
            if not held.all():
                raise ValueError("the orbit is too fast to search: its speed must be under 2% of c")
            frequency = part * size + plan.cell * np.arange(cells)[:, None] + place
            toplist.add(slice(part * cells, (part + 1) * cells), two_f, rows, frequency)
            yield


class _Runs(NamedTuple):
    """The plan's rows, in runs of one direction and neighbouring spin-downs, which share a resampling."""

    spindowns: int
    spins: np.ndarray
    """The spin-downs in each run of a direction. The last one is repeated to fill its run."""

    @classmethod
    def of(cls, spindowns: int, longest: int) -> Self:
        count = -(-spindowns // longest)
        spins = np.arange(count * -(-spindowns // count)).reshape(count, -1)
        return cls(spindowns, np.minimum(spins, spindowns - 1))

    def holding(self, row: int) -> int:
        direction, spin = divmod(row, self.spindowns)
        return direction * len(self.spins) + spin // self.spins.shape[1]

    def rows(self, runs: np.ndarray) -> np.ndarray:
        direction, run = np.divmod(runs, len(self.spins))
        return direction[:, None] * self.spindowns + self.spins[run]


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _loudest(
    common: tuple[Narrowband, FrequencyGrid],
    runs: tuple[Source, Array],
    layout: Layout,
    cell: int,
    together: int,
    mesh: Mesh | None,
) -> tuple[Array, Array, Array]:
    """For each run and spin-down: each cell's largest 2F, its place, and whether the data held them all."""

    def local(common: tuple[Narrowband, FrequencyGrid], runs: tuple[Source, Array]) -> tuple[Array, ...]:
        def one(template: Source, fdot: Array) -> tuple[Array, Array, Array]:
            two_f, held = resample(template.replace(spindown=(fdot,)), *common, layout)
            cells = two_f.reshape(-1, cell)
            return jnp.max(cells, axis=1), jnp.argmax(cells, axis=1), held

        return lax.map(lambda run: jax.vmap(one, (None, 0))(*run), runs, batch_size=together)

    return share_out(local, common, runs, mesh)
