"""2F for every template of the plan."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxcgw.data.narrowband import Narrowband, narrow_band
from jaxcgw.data.prepared import Data
from jaxcgw.data.streams import Streams
from jaxcgw.detection.resampling import SAMPLES_AT_ONCE, Layout, choose_layout, resample
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.space import base_of, bounds_of, patch_in
from jaxcgw.model.source import Source
from jaxcgw.numerics.padding import rounded_size
from jaxcgw.numerics.sharding import replicate, share_out
from jaxcgw.pipeline.checkpoint import digest
from jaxcgw.pipeline.first_step import FirstStep, Loud
from jaxcgw.pipeline.grid.plan import GridPlan
from jaxcgw.pipeline.grid.toplist import DEPTH, Toplist
from jaxcgw.pipeline.scope import Scope
from jaxcgw.support.files import PathLike
from jaxcgw.support.types import Real

_SAMPLES_A_CALL = 2**21
_SAMPLES_A_RUN = 2**23
_LONGEST_RUN = 16


def first_step(
    given: Data, data: Streams, plan: GridPlan, checkpoint: PathLike | None, request: str, mesh: Mesh | None
) -> FirstStep:
    """The search of a plan's templates."""
    space, grid, base = plan.space, plan.grid, base_of(plan.space.space, None)

    def run(tell: Callable[[float], object]) -> Loud:
        settings = jax.tree.leaves(
            (space.f_min, space.f_max, space.ref_time, space.coherence_time, space.binary)
        )
        # Rounding lets another machine take the job up.
        settings += [
            (grid.size, plan.slices, plan.cell),
            plan.fdots,
            plan.theta.astype("f4"),
            plan.phi.astype("f4"),
        ]
        job = "" if checkpoint is None else digest(given, settings)
        top = Toplist.empty(job, grid.size // plan.cell).resumed(checkpoint, request)
        top.follow(batches(data, plan, top, mesh), plan.slices * plan.rows, checkpoint, tell)
        filled, across = top.two_f >= 0, (grid.start + grid.step * top.frequency[:, 0], top.two_f[:, 0])
        return Loud(
            plan.templates(top.row[filled], top.frequency[filled]), top.two_f[filled], np.column_stack(across)
        )

    extremes, sizes = (
        plan.templates(np.array([0, plan.rows - 1]), grid.size - 1),
        (len(plan.theta), len(plan.fdots), grid.size),
    )
    return FirstStep(
        run,
        space.coherence_time,
        extremes,
        Box.of(base, bounds_of(space.space), patch_in(space.space)),
        DEPTH,
        sizes,
        plan.certified_ff,
        Scope.of(space.space, base, (space.f_min, space.f_max), data),
        (0.0, (2 + (len(plan.fdots) > 1)) * (1 - plan.certified_ff**2)),
    )


def batches(data: Streams, plan: GridPlan, toplist: Toplist, mesh: Mesh | None) -> Iterator[None]:
    """Bring `toplist` from wherever it has got to up to the end of the plan, pausing after each batch."""
    size, step = plan.grid.size // plan.slices, plan.grid.step
    cells, devices = size // plan.cell, 1 if mesh is None else mesh.size
    # The last slice needs the widest band. Giving them all that width compiles the kernel once.
    width = float(
        np.ptp(plan.space.received(data, *plan.grid.start + step * (plan.grid.size - np.array([size, 1]))))
    )
    for part in range(toplist.done // plan.rows, plan.slices):
        # Every size is rounded, so that the searches of neighbouring bands share their compiled code.
        grid = FrequencyGrid(plan.grid.start + part * size * step, step, plan.cell * rounded_size(cells))
        low = plan.space.received(data, float(grid.start), float(grid.start))[0]
        band = narrow_band(data, plan.space.coherence_time, low, width)
        layout = choose_layout(plan.templates(np.zeros((), int), 0), grid, band.width, band.window, True)
        # A run is some spin-downs of one direction, which share a resampling. Each direction has `runs`.
        length, spindowns = layout.length(grid), len(plan.fdots)
        runs = -(-spindowns // min(_LONGEST_RUN, max(_SAMPLES_A_RUN // length, 1)))
        run, count = -(-spindowns // runs), len(plan.theta) * runs
        together = max(SAMPLES_AT_ONCE // (length * run), 1)
        groups = max(_SAMPLES_A_CALL // (length * run * plan.segments * together), 1)
        batch = devices * groups * together
        common = jax.device_put((band, grid, size)) if mesh is None else replicate((band, grid, size), mesh)

        begin = toplist.done - part * plan.rows
        for first in range(begin // spindowns * runs + begin % spindowns // run, count, batch):
            # Groups of runs go to the devices in turn, so that a short batch is shared too.
            order = (
                np.arange(batch).reshape(groups, devices, together).transpose(1, 0, 2).reshape(-1, together)
            )
            sky, spin = np.divmod((first + order[..., None]) * run + np.arange(run), runs * run)
            rows = sky * spindowns + spin
            # The last run and the last batch are padded, and a checkpoint may end in the middle of a run.
            wanted = (spin < spindowns) & (rows < plan.rows) & (rows >= begin)
            work = replicate((plan.templates(rows % plan.rows, 0), wanted.any(axis=(1, 2))), mesh)
            ranks = np.argsort(rows[wanted])
            found = _loudest(common, work, layout, plan.cell, mesh)
            two_f, place, held = (np.asarray(array)[wanted][ranks].T for array in found)
            if not held.all():
                raise ValueError("the orbit is too fast to search: its speed must be under 2% of c")
            frequency = part * size + plan.cell * np.arange(cells)[:, None] + place[:cells]
            toplist.add(
                slice(part * cells, (part + 1) * cells), two_f[:cells], rows[wanted][ranks], frequency
            )
            yield


_Common = tuple[Narrowband, FrequencyGrid, int]
_Found = tuple[Array, Array, Array]


@partial(jax.jit, static_argnums=(2, 3, 4))
def _loudest(
    common: _Common, work: tuple[Source, Array], layout: Layout, cell: int, mesh: Mesh | None
) -> _Found:
    """Each template's largest 2F in each cell, its place there, and whether the data held the template.

    `work` is templates of shape (groups, runs, spin-downs), and which groups are wanted. All of a run are
    given the direction of its first.
    """

    def local(common: _Common, work: tuple[Source, Array]) -> _Found:
        band, grid, used = common

        def one(template: Source, fdot: Real) -> _Found:
            two_f, held = resample(template.replace(spindown=(fdot,)), band, grid, layout, used)
            cells = two_f.reshape(-1, cell)
            return jnp.max(cells, axis=1), jnp.argmax(cells, axis=1), held

        def of_run(run: Source) -> _Found:
            return jax.vmap(one, (None, 0))(jax.tree.map(lambda leaf: leaf[0], run), run.spindown[0])

        def skipped(runs: Source) -> _Found:
            shape = (*jnp.shape(runs.f0), grid.size // cell)
            return jnp.zeros(shape), jnp.zeros(shape, int), jnp.zeros(shape[:2], bool)

        return lax.map(lambda group: lax.cond(group[1], jax.vmap(of_run), skipped, group[0]), work)

    return share_out(local, common, work, mesh)
