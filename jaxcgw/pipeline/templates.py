"""Where a search's rows come from: the user's tiling, its checkpoint, or a tiling or grid that it places."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from jaxcgw.banks.bank import Bank
from jaxcgw.banks.row_file import table_arrays, table_from
from jaxcgw.banks.row_table import RowTable
from jaxcgw.banks.tile import tile
from jaxcgw.banks.tiling import Tiling, rows_in, templates_in
from jaxcgw.data.streams import Streams
from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.sky import ff_within, radius_for
from jaxcgw.geometry.space import space_text
from jaxcgw.pipeline import released
from jaxcgw.pipeline.admission import check_band
from jaxcgw.pipeline.checkpoint import VERSION, Checkpoint
from jaxcgw.pipeline.first_step import Ranges, SearchJob
from jaxcgw.pipeline.geometry import observed
from jaxcgw.pipeline.rows.plan import MAX_TEMPLATES, Cover, RowSearch
from jaxcgw.pipeline.sky_grid import make_plan
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.progress import Reporter

_COHERENT_SECONDS, _SUMMED_SECONDS = 3e-8, 7e-10
"""What a template costs a core: a coherent one, and a semi-coherent one for each segment."""
_WORTH_OPTIMISING = 3600.0
"""Seconds of search. Optimising a tiling takes about ten minutes at most, and saves a sixth of them."""
_LOW_EFFORT, _LOW_SAVING = 0.05, 0.1
_LOW_SECONDS, _STACK_SECONDS = 2.0, 0.01
"""A low effort saves about a tenth of the search, and takes two seconds and a little for each stack."""
_COARSER_DATA = 1.1


def on_tiling(job: SearchJob, tiling: Tiling, within: float) -> RowSearch:
    """The search of a tiling's rows, with this mismatch within a segment."""
    table, length = rows_in(tiling).table, tiling.coherence_time
    # Rounding lets another machine, which places the same lattice, take the job up.
    rounded = np.array([table.origin.theta, table.position[:, 0]]).round(4) + 0.0
    job.record_request(space_text(tiling.space), length, within, table.rows, table.length, rounded)
    bound = ff_within(math.sqrt(tiling.mismatch), "frequency")
    search = RowSearch.of(
        job, Cover(table, tiling.space, tiling.obs, length, (within, tiling.mismatch), bound)
    )
    return search if job.checkpoint.version == VERSION else _taken_up(search, _from_version_2(search))


def on_own_tiling(job: SearchJob, ranges: Ranges, mismatch: tuple[float, float], tell: Reporter) -> RowSearch:
    """The search of a lattice or, if it is long enough to repay that, of an optimised tiling."""
    data, old = concrete_tree(job.data._network), job.checkpoint
    job.record_request(*ranges.settings, mismatch)
    if ranges.target is None:
        check_band(data, job.pieces, ranges, mismatch[1])

    def search_of(table: RowTable) -> RowSearch:
        bound = ff_within(math.sqrt(mismatch[1]), "frequency")
        return RowSearch.of(job, Cover(table, ranges.space, None, ranges.coherence_time, mismatch, bound))

    if old.version == 1:
        raise old.foreign()
    if old.version == 2:
        table = rows_in(released.released_lattice(ranges, observed(data), mismatch[1])).table
        arrays = _from_version_2(search := search_of(table))
        if arrays is None and _effort(table, job):
            return on_own_tiling(job._replace(checkpoint=released.afresh(old)), ranges, mismatch, tell)
        return _taken_up(search, arrays and arrays | table_arrays(table))
    if (table := _stored_table(old)) is None:
        place = partial(tile, ranges.space, observed(data), mismatch[1], coherence_time=ranges.coherence_time)
        table = rows_in(place(method="lattice")).table
        if effort := _effort(table, job):
            table = rows_in(
                place(effort=effort, progress=lambda _, done: tell("placing", done) and None)
            ).table
        old.arrays |= table_arrays(table) if old.path else {}
    return search_of(table)


def on_grid(job: SearchJob, ranges: Ranges, min_ff: float, bank: Bank | None) -> RowSearch:
    """The search of a sky bank times a grid. A segment may lose half as much as each axis."""
    old, directions = job.checkpoint, np.array(() if bank is None else (bank.theta, bank.phi), np.float32)
    job.record_request(*ranges.settings, min_ff, directions)
    if old.version == 2 or (old.version == 1 and (job.robust or job.follow)):
        raise old.foreign()

    def search_of(table: RowTable, certified_ff: float) -> RowSearch:
        mismatch = radius_for(min_ff) ** 2 / 2, (2 + int(table.rows[0] > 1)) * (1 - certified_ff**2)
        return RowSearch.of(
            job, Cover(table, ranges.space, None, ranges.coherence_time, mismatch, certified_ff, True)
        )

    if (table := _stored_table(old)) is not None:
        with old.reading({"grid_ff": "real"}) as arrays:
            certified_ff = float(arrays["grid_ff"])
        return search_of(table, certified_ff)
    antenna = released.VERSION_1_ANTENNA if old.version == 1 else ANTENNA_METRIC
    plan = make_plan(concrete_tree(job.data._network), job.pieces, ranges, min_ff, bank, antenna)
    search = search_of(table := plan.table(), plan.certified_ff)
    if old.version == 1:
        search = _taken_up(search, released.from_version_1(old, job.given, plan, search.schedule.strips))
    search.job.checkpoint.arrays |= table_arrays(table) | {"grid_ff": plan.certified_ff}
    return search


def is_of_grid(checkpoint: Checkpoint) -> bool:
    """Whether a checkpoint is that of a sky bank times a grid."""
    return checkpoint.version == 1 or "grid_ff" in checkpoint.arrays


def warn_if_coarse(data: Streams, tiling: Tiling) -> None:
    """Warn if the data resolve more finely than the observation that a tiling was placed for."""
    theirs = templates_in(tiling).embedding
    ours = Embedding.linear(tiling.space, observed(data), tiling.coherence_time)
    ratios = np.diag(ours.chart.whitening) / np.diag(theirs.chart.whitening)
    if ours.sky is not None and theirs.sky is not None:
        turned = ours.sky.axes[:, None] * (ours.sky.frame @ theirs.sky.frame.T) / theirs.sky.axes[None]
        ratios = np.append(ratios, np.linalg.norm(turned, 2))
    if ratios.max() > _COARSER_DATA:
        warnings.warn(
            f"the tiling was placed for other data: on these its mismatch of {tiling.mismatch:.3g} may reach "
            f"{tiling.mismatch * ratios.max() ** 2:.3g}",
            stacklevel=6,
        )


def _effort(lattice: RowTable, job: SearchJob) -> float:
    """That which optimising a lattice is worth to a search, or 0."""
    segments = len(job.pieces.rows.middle)
    seconds = len(lattice) * (_COHERENT_SECONDS if segments == 1 else _SUMMED_SECONDS * segments)
    cost = _LOW_SECONDS + _STACK_SECONDS * len(lattice.rows)
    if len(lattice) > MAX_TEMPLATES or _LOW_SAVING * seconds < cost:
        return 0.0
    return 1.0 if seconds > _WORTH_OPTIMISING else _LOW_EFFORT


def _stored_table(checkpoint: Checkpoint) -> RowTable | None:
    if "maxima.template" not in checkpoint.arrays:
        return None
    with checkpoint.reading() as arrays:
        return table_from(arrays)


def _from_version_2(search: RowSearch) -> dict[str, Any] | None:
    job, cover = search.job, search.cover
    if job.checkpoint.version != 2 or job.follow:
        raise job.checkpoint.foreign()
    settings = cover.mismatch[0], cover.coherence_time, job.robust is None
    return released.from_version_2(job.checkpoint, job.given, search.schedule, job.band, settings)


def _taken_up(search: RowSearch, arrays: dict[str, Any] | None) -> RowSearch:
    """The search, with these arrays in place of its older checkpoint's. With none, that is refused."""
    old = search.job.checkpoint
    if arrays is None:
        raise old.foreign()
    checkpoint = Checkpoint(old.path, arrays | {"request": old.arrays["request"]})
    return search._replace(job=search.job._replace(checkpoint=checkpoint))
