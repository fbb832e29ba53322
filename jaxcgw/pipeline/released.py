"""Taking up the checkpoints of releases 0.1 and 0.2, which count blocks and do not hold their templates.

Each function gives the arrays that today's checkpoint would hold, or None for the file of another search.
"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcgw.banks.tiling import Tiling
from jaxcgw.banks.tiling_goals import Problem
from jaxcgw.data.prepared import Data
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.model.observation import Observation
from jaxcgw.pipeline.checkpoint import Checkpoint, digest
from jaxcgw.pipeline.first_step import Ranges
from jaxcgw.pipeline.rows.run import Schedule
from jaxcgw.pipeline.rows.searched import SearchedRows
from jaxcgw.pipeline.rows.strips import Strips
from jaxcgw.pipeline.sky_grid import GridPlan

VERSION_1_ANTENNA = 0.5
"""What release 0.1 took for `ANTENNA_METRIC`. Its checkpoints number the templates that this places."""
_LEAST_AXIS = ((0.8, 1.8, 3.4), (1.1, 0.88, 0.8))
"""The least semi-axis of the sky in release 0.2, against the length of its second."""


def from_version_1(old: Checkpoint, data: Data, plan: GridPlan, strips: Strips) -> dict[str, Any] | None:
    """It counts a grid's rows, through one slice of the band after another."""
    ranges, size = plan.space, plan.grid.size
    settings = jax.tree.leaves(
        (ranges.f_min, ranges.f_max, ranges.ref_time, ranges.coherence_time, ranges.binary)
    )
    settings += [(size, plan.slices, plan.cell), plan.fdots, plan.theta.astype("f4"), plan.phi.astype("f4")]
    if str(old.arrays["job"]) != digest(data, settings):
        return None
    slices, rows = divmod(_done(old, plan.slices * plan.rows), plan.rows)
    first = strips.slots[0] + strips.SPARE
    edges = [strips.slots[0], *range(first, first + size, size // plan.slices)[1:], *[strips.slots[1]] * 2]
    searched = SearchedRows.of(strips).up_to(np.arange(plan.rows), edges[slices])
    searched = searched.up_to(strips.numbers(np.arange(rows)), edges[slices + 1])
    return _arrays(searched, old.arrays["two_f"], old.arrays["row"] * size + old.arrays["frequency"])


def from_version_2(
    old: Checkpoint,
    data: Data,
    schedule: Schedule,
    band: tuple[float, float],
    settings: tuple[float, float | None, bool],
) -> dict[str, Any] | None:
    """It counts the blocks of a schedule without layers, so a change to those must leave a copy here.

    The `settings` are the mismatch within a segment, the coherence time, and whether the rank is 2F.
    """
    table = schedule.strips.table
    sample = np.array(jax.tree.leaves(table[np.linspace(0, len(table) - 1, 64).astype(int)]), np.float32)
    sizes = len(table), schedule.total, schedule.rows, schedule.columns
    if str(old.arrays["job"]) != digest(data, [band, sizes, *settings, sample]):
        return None
    searched = SearchedRows.of(schedule.strips)
    for block in range(_done(old, schedule.total)):
        rows, slices = schedule.block(block)
        searched = searched.up_to(rows, schedule.end(block, slices))
    return _arrays(searched, old.arrays["statistic"], old.arrays["template"])


def released_lattice(ranges: Ranges, network: tuple[Observation, ...], mismatch: float) -> Tiling:
    """The lattice of release 0.2, whose rows were not trimmed."""
    linear = Embedding.linear(ranges.space, network, ranges.coherence_time)
    least = float(np.interp(linear.top * linear.unit_sky.axes[1], *_LEAST_AXIS))
    problem = Problem.of(replace(linear, beam=least), 0)
    problem = problem._replace(extent=replace(problem.extent, trimmed=False))
    return Tiling(*problem.lattice_within(mismatch)[1], problem.proved)


def afresh(old: Checkpoint) -> Checkpoint:
    """The checkpoint beside one whose templates cannot be placed again."""
    path = Path(old.path or "")
    new = path.with_stem(f"{path.stem}-afresh")
    warnings.warn(
        f"{path} is for an optimised tiling that was never saved, and this version places another. It is "
        f"left as it is, and the search uses {new}",
        stacklevel=2,
    )
    return Checkpoint.at(new)


def _done(old: Checkpoint, total: int) -> int:
    with old.reading() as arrays:
        return range(total + 1).index(int(arrays["done"]))


def _arrays(searched: SearchedRows, statistic: np.ndarray, template: np.ndarray) -> dict[str, Any]:
    filled = statistic >= 0
    return searched.arrays() | {"maxima.statistic": statistic[filled], "maxima.template": template[filled]}
