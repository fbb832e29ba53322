"""The two-step search of Sahay (2001): a bank of templates, then a fine look at what stands out."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxcgw.banks.bank import Bank
from jaxcgw.banks.listed import Listed
from jaxcgw.banks.tiling import Tiling, templates_in
from jaxcgw.data.line_removal import checked_lines, without_lines
from jaxcgw.data.prepared import Data, as_prepared, derived
from jaxcgw.data.selection import in_segments
from jaxcgw.data.unmixing import as_sfts
from jaxcgw.detection.demodulation import segment_pieces
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.geometry.region import Region
from jaxcgw.model.binary import Binary
from jaxcgw.model.observation import detectors
from jaxcgw.model.segment_list import SegmentList, checked_list
from jaxcgw.numerics.optimizers import AnyOptimizer, check_optimizer
from jaxcgw.numerics.sharding import check_mesh
from jaxcgw.pipeline import listed, templates
from jaxcgw.pipeline.admission import check_heterodyned, check_sweep
from jaxcgw.pipeline.arguments import (
    aimed,
    band_within,
    check_kinds,
    checked_mismatches,
    checked_ranges,
    refuse_given,
)
from jaxcgw.pipeline.candidates import Candidates
from jaxcgw.pipeline.checkpoint import VERSION, Checkpoint
from jaxcgw.pipeline.first_step import FirstStep, Ranges, SearchJob
from jaxcgw.pipeline.last_step import finish, one_blas_thread
from jaxcgw.pipeline.planning.optimum import plan_search
from jaxcgw.pipeline.planning.plan import Plan, set_up
from jaxcgw.pipeline.recipe import Recipe
from jaxcgw.pipeline.refinement import default_optimizer
from jaxcgw.pipeline.rows.plan import corners_of
from jaxcgw.support.backend import bounded_code
from jaxcgw.support.checks import concrete_tree, number, whole
from jaxcgw.support.files import PathLike, check_writable
from jaxcgw.support.progress import Reporter, reporter, shows_progress

DEFAULT_MIN_FF = 0.9
"""For a sky bank, and for a grid's checkpoint, since release 0.1 had it by default."""

MAX_FOLLOW = 30_000_000
"""A template takes about 300 bytes on the ladder."""


@shows_progress
@bounded_code()
def search(
    data: Data,
    f_min: float | None = None,
    f_max: float | None = None,
    *,
    fdot: float | tuple[float, float] = 0.0,
    ref_time: float | None = None,
    region: Region = None,
    binary: Binary | None = None,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    mismatch: float | tuple[float, float] | None = None,
    min_ff: float | None = None,
    bank: Tiling | Bank | None = None,
    rank: Literal["2F", "line-robust"] = "2F",
    keep: int = 10,
    follow: int | None = None,
    plan: Plan | None = None,
    budget: float | None = None,
    lines: Mapping[str, ArrayLike] | ArrayLike | None = None,
    optimizer: AnyOptimizer | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Reporter | None = None,
    mesh: Mesh | None = None,
) -> Candidates:
    """Search data for continuous waves, and return the loudest candidates in order.

    2F is found for every template of a tiling. The loudest are clustered, and each cluster is refined to its
    maximum.

    Args:
        data: SFTs, as in `fstat`. Too narrow a band is refused with the one needed. Or heterodyned
            series, whose source then gives the direction, and all else but the frequency and `fdot`.
        f_min: The lowest `f0` to search, in hertz.
        f_max: The highest. With a `Tiling` or a `Plan` both may be left out, or may pick a part of its band.
        fdot: The lowest and highest rate of change of the frequency, in hertz a second, or its one value.
        ref_time: The GPS time at which `f0` holds; by default the middle of the data.
        region: A `SkyDisc` or a `SkyBox`, or None for the whole sky.
        binary: The source's orbit, if it has a known one.
        coherence_time: Makes the search semi-coherent, as in `fstat`.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.
        mismatch: The most phase variance between a signal and its nearest template; by default 0.3. A
            semi-coherent search takes a pair too: (within a segment, of the sum).
        min_ff: In place of `mismatch`, searches a sky bank times a grid, whose spacing allows this fitting
            factor in each of direction, frequency and spin-down.
        bank: A `Tiling`, which brings all its ranges and its coherence time; or a `Bank` of directions, with
            its region.
        rank: "2F", or "line-robust" to discount what a line in one detector would explain.
        keep: The number of clusters to refine, and so the most candidates.
        follow: Carry so many of a semi-coherent search's loudest templates up a ladder of longer segments.
            The candidates are then coherent.
        plan: A `Plan`, which brings its ranges, its segments, its mismatches and `follow`.
        budget: In place of those, the CPU seconds to plan the deepest search for.
        lines: Rows of (low, high) in hertz to remove from the SFTs, as from `read_line_list`; or a dictionary
            of them by detector.
        optimizer: Any optax optimiser; by default gradient descent with momentum. It minimises minus the
            logarithm of 2F's excess over noise, in coordinates whose unit is a radian of r.m.s. phase.
        checkpoint: A file to record the work in every few seconds. If it exists, the search resumes from it.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the stage, "placing", "searching", a rung or "refining", and the fraction of it that is done.
        mesh: A `jax.sharding.Mesh` whose devices share the templates.

    Returns:
        A sequence of `Candidate`, loudest first, that prints as a table.

    Raises:
        ValueError: If the data's band is too narrow, the search is too large, or a checkpoint is another's.

    Warns:
        UserWarning: If the search's own background is far louder than Gaussian noise.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> found = cgw.search(data, 19.999, 20.001, keep=1)
        >>> print(f"{found[0].source.f0:.3f} Hz", found[0].false_alarm < 1e-6)
        20.000 Hz True
    """
    prepared, keep, mesh = as_prepared(data), whole("keep", keep, 1), check_mesh(mesh)
    if (network := concrete_tree(prepared._network)) is None:
        raise ValueError("search runs on the host: call it outside jit and vmap")
    check_kinds(network, bank, region, rank)
    check_optimizer(optimizer, default_optimizer())
    if checkpoint is not None:
        check_writable(checkpoint)
    tell, listed_lines = reporter(progress), checked_lines(lines, network)
    planned = plan is not None or budget is not None
    record = Checkpoint.at(checkpoint)
    if not planned and mismatch is None and bank is None and min_ff is None and templates.is_of_grid(record):
        min_ff = DEFAULT_MIN_FF
    given = {"fdot": np.any(fdot) or None, "ref_time": ref_time, "region": region, "binary": binary}
    if plan is not None:
        if not isinstance(plan, Plan):
            raise ValueError(f"plan must be a Plan, as from plan_search or Plan.load(path), got {plan!r:.60}")
        refuse_given("a Plan brings its own ranges and budget", **given, budget=budget)
        ranges, space, band = None, plan.space, band_within(plan.space, f_min, f_max, "plan")
    elif isinstance(bank, Tiling):
        refuse_given("a Tiling brings its own ranges", **given, min_ff=min_ff, segments=segments)
        if coherence_time not in (None, bank.coherence_time):
            raise ValueError(f"the tiling is for coherence_time={bank.coherence_time}, so leave that out")
        ranges, space, band = None, bank.space, band_within(bank.space, f_min, f_max, "tiling")
    else:
        ranges = checked_ranges(
            network, f_min, f_max, fdot, bank.region if bank else region, binary, ref_time
        )
        ranges = aimed(ranges, data) if network.heterodyned else ranges
        space, band = ranges.space, (ranges.f_min, ranges.f_max)
    if network.heterodyned:
        refuse_given(
            "heterodyned data need a tiling", min_ff=min_ff, bank=bank if isinstance(bank, Bank) else None
        )
        check_heterodyned(prepared, space, band)
    whole_data = without_lines(as_sfts(prepared), listed_lines)

    if planned:
        chosen = {
            "coherence_time": coherence_time,
            "segments": segments,
            "mismatch": mismatch,
            "follow": follow,
        }
        refuse_given("the plan chooses the set-up", **chosen, min_ff=min_ff, bank=bank)
        tell("planning", 0.0)
        plan = plan or plan_search(space, whole_data, budget or 0.0)
        tell("placing", 0.0)
        ranges, (bank, mismatch, follow) = None, set_up(plan, band, concrete_tree(whole_data._network))
    if (follow := None if follow is None else whole("follow", follow, 1)) and follow > MAX_FOLLOW:
        raise ValueError(f"follow must be at most {MAX_FOLLOW:,}; search a wider band as several jobs")
    if isinstance(bank, Tiling):
        segments = detectors(bank.obs)[0]._coherent
        coherence_time = bank.coherence_time if segments is None else None
    segments = None if segments is None else checked_list(segments, coherence_time)
    searched, coherence_time = in_segments(whole_data, coherence_time, segments)

    pieces, robust = derived(searched, segment_pieces, coherence_time), rank == "line-robust"
    discount = LineRobust.of(4 * len(pieces.rows.middle)) if robust else None
    follow = follow if len(pieces.rows.middle) > 1 else None
    job = SearchJob(
        data if searched is prepared else searched, searched, pieces, band, discount, follow, record, mesh
    )
    with one_blas_thread():
        if isinstance(bank, Tiling):
            step = _on_tiling(job, bank, mismatch)
        else:
            assert ranges is not None
            step = _on_ranges(
                job, ranges._replace(coherence_time=coherence_time), bank, mismatch, min_ff, tell
            )
    recipe = Recipe(step.coherence_time, segments, listed_lines, step.mismatch)
    return finish(step, searched, recipe, robust, keep, follow, optimizer, tell, mesh)


def _on_tiling(job: SearchJob, tiling: Tiling, mismatch: float | tuple[float, float] | None) -> FirstStep:
    templates.warn_if_coarse(concrete_tree(job.data._network), tiling)
    if isinstance(templates_in(tiling), Listed):
        if mismatch is not None:
            raise ValueError("each of these templates is searched exactly, so leave mismatch out")
        if job.checkpoint.version < VERSION:
            raise job.checkpoint.foreign()
        return listed.first_step(job, tiling)
    within = checked_mismatches(mismatch, tiling.coherence_time, tiling)[0]
    check_sweep(corners_of(tiling.space, tiling.obs, job.band[1]), job.data, tiling.coherence_time)
    return templates.on_tiling(job, tiling, within).first_step


def _on_ranges(
    job: SearchJob,
    ranges: Ranges,
    bank: Bank | None,
    mismatch: float | tuple[float, float] | None,
    min_ff: float | None,
    tell: Reporter,
) -> FirstStep:
    mismatches = checked_mismatches(mismatch, ranges.coherence_time, None)
    check_sweep(corners_of(ranges.space, None, job.band[1]), job.data, ranges.coherence_time)
    if bank is None and min_ff is None:
        return templates.on_own_tiling(job, ranges, mismatches, tell).first_step
    refuse_given("min_ff sets the spacing of a sky bank's grid", mismatch=mismatch)
    min_ff = number("min_ff", DEFAULT_MIN_FF if min_ff is None else min_ff)
    return templates.on_grid(job, ranges, min_ff, bank).first_step
