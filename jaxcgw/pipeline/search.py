"""The two-step search of Sahay (2001): a bank of templates, then a fine look at what stands out."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits

from jaxcgw.banks.bank import Bank
from jaxcgw.banks.listed import Listed
from jaxcgw.banks.tile import check_mismatch
from jaxcgw.banks.tiling import Tiling, templates_in
from jaxcgw.data.prepared import Data, Prepared, as_prepared, derived
from jaxcgw.data.streams import Streams
from jaxcgw.detection.demodulation import segment_pieces
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.geometry.region import Region, patch_of
from jaxcgw.geometry.space import bounds_of
from jaxcgw.model.binary import Binary
from jaxcgw.model.source import Source, check_frequency, single
from jaxcgw.numerics.optimizers import AnyOptimizer, check_optimizer
from jaxcgw.numerics.sharding import check_mesh
from jaxcgw.pipeline import listed
from jaxcgw.pipeline.admission import check_band, check_sweep, checked_request
from jaxcgw.pipeline.candidates import Candidates, Job, Searched
from jaxcgw.pipeline.checkpoint import stored_version
from jaxcgw.pipeline.clustering import TRACK_TIMES, clusters
from jaxcgw.pipeline.first_step import FirstStep, Ranges, check_enough
from jaxcgw.pipeline.grid import coarse, plan as grid
from jaxcgw.pipeline.grid.toplist import Toplist
from jaxcgw.pipeline.ladder.ascent import Cohort, Ladder
from jaxcgw.pipeline.ladder.summit import with_rungs
from jaxcgw.pipeline.ladder.timing import Timing
from jaxcgw.pipeline.maxima import Deep, Maxima
from jaxcgw.pipeline.refinement import Refiner, default_optimizer
from jaxcgw.pipeline.rows import plan as rows
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.backend import bounded_code
from jaxcgw.support.checks import concrete_tree, number, one_of, real, whole
from jaxcgw.support.files import PathLike, check_writable
from jaxcgw.support.progress import Reporter, reporter, shows_progress

DEFAULT_MISMATCH = 0.3
DEFAULT_MIN_FF = 0.9
"""For a sky bank, and for a checkpoint of version 1, whose search had it by default."""

MAX_FOLLOW = 30_000_000
"""A template takes about 300 bytes on the ladder."""

_LEAST_A_CANDIDATE = 32
"""Templates that the ladder carries to its top for each candidate, since a signal has many side lobes."""
_ROUNDING = 1e-9
"""Hertz by which the ends of a job's band, worked out in floats, may pass a tiling's."""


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
    mismatch: float | tuple[float, float] | None = None,
    min_ff: float | None = None,
    bank: Tiling | Bank | None = None,
    rank: Literal["2F", "line-robust"] = "2F",
    keep: int = 10,
    follow: int | None = None,
    optimizer: AnyOptimizer | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Reporter | None = None,
    mesh: Mesh | None = None,
) -> Candidates:
    """Search SFTs for continuous waves, and return the loudest candidates in order.

    2F is found for every template of a tiling. The loudest are clustered, and each cluster is refined to its
    maximum.

    Args:
        data: SFTs, as in `fstat`. Too narrow a band is refused with the one needed.
        f_min: The lowest `f0` to search, in hertz.
        f_max: The highest. With a `Tiling` both may be left out, or may pick a part of its band.
        fdot: The lowest and highest rate of change of the frequency, in hertz a second, or its one value.
        ref_time: The GPS time at which `f0` holds; by default the middle of the data.
        region: A `SkyDisc` or a `SkyBox`, or None for the whole sky.
        binary: The source's orbit, if it has a known one.
        coherence_time: Makes the search semi-coherent, as in `fstat`.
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
    _check_kinds(network, bank, region, rank)
    if (follow := None if follow is None else whole("follow", follow, 1)) and follow > MAX_FOLLOW:
        raise ValueError(f"follow must be at most {MAX_FOLLOW:,}; search a wider band as several jobs")
    check_optimizer(optimizer, default_optimizer())
    if checkpoint is not None:
        check_writable(checkpoint)
    tell = reporter(progress)
    if mismatch is None and bank is None and min_ff is None and stored_version(checkpoint) == 1:
        min_ff = DEFAULT_MIN_FF

    if isinstance(bank, Tiling):
        given = {"fdot": np.any(fdot) or None, "ref_time": ref_time, "region": region, "binary": binary}
        band = _band_of_tiling(bank, f_min, f_max, coherence_time, given | {"min_ff": min_ff})
        coherence_time, ranges = network.check_coherence(bank.coherence_time), None
    else:
        region = region if bank is None else bank.region
        ranges = _checked_ranges(network, f_min, f_max, fdot, region, binary, ref_time, coherence_time)
        coherence_time, band = ranges.coherence_time, (ranges.f_min, ranges.f_max)
    pieces = derived(prepared, segment_pieces, coherence_time)
    robust = LineRobust.of(4 * len(pieces.rows.middle)) if rank == "line-robust" else None

    if ranges is not None and (bank is not None or min_ff is not None):
        if mismatch is not None or robust is not None or follow:
            raise ValueError(
                'mismatch, follow and rank="line-robust" need a tiling, so leave out min_ff and a sky bank'
            )
        assert not isinstance(bank, Tiling)
        min_ff = number("min_ff", DEFAULT_MIN_FF if min_ff is None else min_ff)
        directions = np.array(() if bank is None else (bank.theta, bank.phi), np.float32)
        request = checked_request(checkpoint, Toplist, data, ranges, (min_ff, directions))
        check_sweep(rows.corners_of(ranges.space, None, band[1]), prepared, coherence_time)
        plan = grid.make_plan(network, pieces, ranges, min_ff, bank)
        step = coarse.first_step(data, network, plan, checkpoint, request, mesh)
    elif isinstance(bank, Tiling) and isinstance(templates_in(bank), Listed):
        if mismatch is not None:
            raise ValueError("each of these templates is searched exactly, so leave mismatch out")
        rows.warn_if_coarse(network, bank)
        step = listed.first_step(data, prepared, pieces, bank, band, robust, follow, checkpoint, mesh)
    else:
        within, summed = _checked_mismatches(mismatch, coherence_time, bank)
        if isinstance(bank, Tiling):
            check_sweep(rows.corners_of(bank.space, bank.obs, band[1]), prepared, coherence_time)
            rows.warn_if_coarse(network, bank)
            request, optimised = "", False
        else:
            assert ranges is not None
            check_band(network, pieces, ranges, summed)
            check_sweep(rows.corners_of(ranges.space, None, band[1]), prepared, coherence_time)
            kind, settings = (Deep, [follow]) if follow else (Maxima, [])
            request = checked_request(checkpoint, kind, data, ranges, (within, summed, rank, *settings))
            # A checkpoint of release 0.2 has no request, and is given none while its lattice serves.
            released = (stored := kind.stored(checkpoint, request)) is not None and not str(
                stored.get("request", "")
            )
            with _one_blas_thread():
                bank, optimised = rows.tiling_for(network, ranges, summed, released, tell)
            request = "" if released and not optimised else request
        step = rows.first_step(
            data, network, pieces, bank, band, within, robust, follow, checkpoint, request, optimised, mesh
        )
    return _finish(step, prepared, robust is not None, keep, follow, optimizer, tell, mesh)


def _finish(
    step: FirstStep,
    data: Prepared,
    robust: bool,
    keep: int,
    follow: int | None,
    optimizer: AnyOptimizer | None,
    tell: Reporter,
    mesh: Mesh | None,
) -> Candidates:
    """Run the first step, take what stands out up the ladder if it is to be followed, and refine it."""
    obs, box, length, ascent = concrete_tree(data._network.obs), step.box, step.coherence_time, None
    with _one_blas_thread():
        loud = step.run(lambda done: tell("searching", done))
        order = np.argsort(-loud.statistic, kind="stable")
        templates, values = loud.templates[order], loud.statistic[order]
        toplist = templates[:follow], values[:follow]
        if follow and length is not None:
            ladder = Ladder(Timing(data, length), box, step.extremes[:], robust, 0, mesh)
            start = loud.climbed or Cohort.of(np.asarray(box.locate(templates)).T, searched=True)
            last = ladder.climb(start, _LEAST_A_CANDIDATE * keep, tell, loud.save)
            templates, values = box.sources(last.tracks[:, -1]), 4 + math.sqrt(8) * last.score
            length, ascent = None, (ladder, last)

    refiner = Refiner.of(step.extremes, data, box, length, robust, optimizer, mesh)
    trials = Trials.of(box, refiner.nodes, refiner.statistic.freedom)
    pieces = jax.device_get(refiner.statistic.cuts.usual.rows)
    times = np.quantile(pieces.middle[pieces.weight > 0], np.linspace(0, 1, TRACK_TIMES), method="nearest")
    span = min(float(obs.duration), np.where(pieces.weight > 0, pieces.length, 0).sum(axis=1).max())
    groups, peaks = clusters(templates, values - trials.freedom, obs, times, span, keep), []
    for done, members in enumerate(groups):
        tell("refining", done / len(groups))
        source, value, best = refiner.peak(templates[seeds := np.resize(members, step.seeds)])
        peaks.append((source, value, seeds[best]))
    tell("refining", 1.0)

    sources, values, seeds = jax.tree.map(lambda *leaves: np.array(leaves), *peaks)
    tops = [members[0] for members in clusters(sources, values - trials.freedom, obs, times, span, keep)]
    found = [refiner.candidate(peaks[top][0], trials) for top in tops]
    if ascent is not None:
        found = [with_rungs(one, *ascent, seeds[top]) for one, top in zip(found, tops, strict=True)]
    searched = Searched(trials, float(obs.epoch), float(obs.duration), length)
    job = Job(trials.volumes, math.prod(step.templates), step.scope)
    return Candidates(
        tuple(found),
        step.templates,
        step.certified_ff,
        trials.freedom,
        loud.across_band,
        searched,
        (job,),
        toplist,
    )


def _one_blas_thread() -> threadpool_limits:
    """The host's matrices are small, and BLAS threads that wait for more would keep cores from the search."""
    return threadpool_limits(1, "blas")


def _check_kinds(data: Streams, bank: Any, region: Region, rank: str) -> None:
    if data.heterodyned:
        raise ValueError("search takes SFTs; for heterodyned data, use fstat or fstat_band")
    check_enough(data)
    if not isinstance(bank, Tiling | Bank | None):
        raise ValueError(f"bank must be a Bank or a Tiling, as from Tiling.load(path), got {bank!r:.60}")
    patch_of(region)
    if isinstance(bank, Bank) and region not in (None, bank.region):
        raise ValueError("a bank brings its own region, so leave region out")
    if one_of("rank", rank, ("2F", "line-robust")) == "line-robust" and len(data.detectors) < 2:
        raise ValueError(
            'rank="line-robust" tells lines from signals by comparing detectors, so it needs two'
        )


def _checked_mismatches(mismatch: Any, coherence_time: float | None, tiling: Any) -> tuple[float, float]:
    """The most within a segment, and of the sum."""
    if mismatch is None:
        mismatch = DEFAULT_MISMATCH if tiling is None else tiling.mismatch
    elif tiling is not None and (coherence_time is None or np.ndim(mismatch)):
        raise ValueError(
            "a Tiling brings its own mismatch; a semi-coherent one takes one more, within a segment"
        )
    if np.shape(mismatch) not in (((),) if coherence_time is None else ((), (2,))):
        raise ValueError(
            "mismatch must be one number or, with coherence_time, the pair (within a segment, of the sum), "
            f"got {mismatch!r:.60}"
        )
    within, summed = map(check_mismatch, np.broadcast_to(mismatch, 2).tolist())
    return within, summed


def _band_of_tiling(
    tiling: Tiling, f_min: float | None, f_max: float | None, coherence_time: float | None, others: dict
) -> tuple[float, float]:
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"a Tiling brings its own ranges, so leave {given[0]} out")
    if coherence_time not in (None, tiling.coherence_time):
        raise ValueError(f"the tiling is for coherence_time={tiling.coherence_time}, so leave that out")
    if "f0" not in bounds_of(tiling.space):
        raise ValueError("a search needs a tiling with a range of frequency; for one frequency, use fstat")
    low, high = bounds_of(tiling.space)["f0"]
    band = _checked_band(low if f_min is None else f_min, high if f_max is None else f_max)
    if band[0] < low - _ROUNDING or band[1] > high + _ROUNDING:
        raise ValueError(f"f_min and f_max must lie within the tiling's band, {low:.10g} to {high:.10g} Hz")
    return max(band[0], low), min(band[1], high)


def _checked_band(f_min: float | None, f_max: float | None) -> tuple[float, float]:
    if f_min is None or f_max is None:
        raise ValueError("give f_min and f_max, or a Tiling as the bank")
    low, high = (check_frequency(name, number(name, f)) for name, f in (("f_min", f_min), ("f_max", f_max)))
    if high <= low:
        raise ValueError(f"f_max must be above f_min, got {low:.10g} to {high:.10g}")
    return low, high  # pyright: ignore[reportReturnType]


def _checked_ranges(
    data: Streams,
    f_min: float | None,
    f_max: float | None,
    fdot: float | Sequence[float],
    region: Region,
    binary: Binary | None,
    ref_time: float | None,
    coherence_time: float | None,
) -> Ranges:
    f_min, f_max = _checked_band(f_min, f_max)
    rates = real("fdot", fdot)
    if np.shape(rates) not in ((), (2,)):
        raise ValueError(f"fdot must be one number, or the two ends of a range, got {fdot!r:.60}")
    middle = data.obs.epoch + round(float(data.obs.duration) / 2)
    epoch = number("ref_time", middle if ref_time is None else ref_time)
    single(Source(f_min, 0.0, 0.0, binary=binary), "binary")
    ends = (float(np.min(rates)), float(np.max(rates)))
    return Ranges(f_min, f_max, ends, region, binary, epoch, data.check_coherence(coherence_time))
