"""Planning a search on a tiling: the user's own, or one that is placed for it."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcgw.banks.tile import tile
from jaxcgw.banks.tiling import Tiling, rows_in, templates_in
from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Data
from jaxcgw.data.streams import Streams
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.geometry.sky import ff_within
from jaxcgw.geometry.space import Space, bounds_of, patch_in
from jaxcgw.model.band import check_resolved
from jaxcgw.model.binary import peak_speed
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.model.source import Source, singles
from jaxcgw.pipeline.checkpoint import digest
from jaxcgw.pipeline.first_step import FirstStep, Loud, Ranges
from jaxcgw.pipeline.geometry import observed
from jaxcgw.pipeline.maxima import Maxima
from jaxcgw.pipeline.refinement import SEEDS
from jaxcgw.pipeline.released import released_lattice
from jaxcgw.pipeline.rows.bands import Reception
from jaxcgw.pipeline.rows.blocks import Searcher
from jaxcgw.pipeline.rows.kernels import Setup
from jaxcgw.pipeline.rows.run import Schedule
from jaxcgw.pipeline.rows.segments import LONGEST_GROUP, segment_nodes
from jaxcgw.pipeline.rows.strips import Strips
from jaxcgw.pipeline.scope import Scope
from jaxcgw.pipeline.weighting import segment_weights
from jaxcgw.support.files import PathLike

MAX_TEMPLATES = 1e15

_COHERENT_SECONDS, _SUMMED_SECONDS = 3e-8, 7e-10
"""What a template costs a core: a coherent one, and a semi-coherent one for each segment."""
_WORTH_OPTIMISING = 3600.0
"""Seconds of search. Optimising a tiling takes about ten minutes at most, and saves a sixth of them."""
_LOW_EFFORT, _LOW_SAVING = 0.05, 0.1
_LOW_SECONDS, _STACK_SECONDS = 2.0, 0.01
"""A low effort saves about a tenth of the search, and takes two seconds and a little for each stack."""
_COARSER_DATA = 1.1
_OVERHANG = 1.5


def tiling_for(
    data: Streams, ranges: Ranges, mismatch: float, released: bool, tell: Callable[[str, float], object]
) -> tuple[Tiling, bool]:
    """A lattice or, if the search is long enough to repay it, an optimised tiling; and whether it is that.

    A `released` lattice is the one whose templates a checkpoint of release 0.2 numbers.
    """
    place = partial(tile, ranges.space, observed(data), mismatch, coherence_time=ranges.coherence_time)
    lattice = released_lattice(ranges, observed(data), mismatch) if released else place(method="lattice")
    segments = data.segments(ranges.coherence_time).count
    seconds = len(lattice) * (_COHERENT_SECONDS if segments == 1 else _SUMMED_SECONDS * segments)
    stacks = len(rows_in(lattice).stacks.rows)
    if len(lattice) > MAX_TEMPLATES or _LOW_SAVING * seconds < _LOW_SECONDS + _STACK_SECONDS * stacks:
        return lattice, False
    effort = 1.0 if seconds > _WORTH_OPTIMISING else _LOW_EFFORT
    return place(effort=effort, progress=lambda stage, done: tell("placing", done) and None), True


def warn_if_coarse(data: Streams, tiling: Tiling) -> None:
    """Warn if the data resolve more finely than the observation that a tiling was placed for."""
    theirs = templates_in(tiling).embedding
    ours = Embedding.linear(tiling.space, observed(data), tiling.coherence_time)
    ratios = np.diag(ours.whitening) / np.diag(theirs.whitening)
    if ours.sky is not None and theirs.sky is not None:
        turned = ours.sky.axes[:, None] * (ours.sky.frame @ theirs.sky.frame.T) / theirs.sky.axes[None]
        ratios = np.append(ratios, np.linalg.norm(turned, 2))
    if ratios.max() > _COARSER_DATA:
        warnings.warn(
            f"the tiling was placed for other data: on these its mismatch of {tiling.mismatch:.3g} may reach "
            f"{tiling.mismatch * ratios.max() ** 2:.3g}",
            stacklevel=5,
        )


def first_step(
    given: Data,
    data: Streams,
    pieces: Pieces,
    tiling: Tiling,
    band: tuple[float, float],
    mismatch: float,
    robust: LineRobust | None,
    follow: int | None,
    checkpoint: PathLike | None,
    request: str,
    optimised: bool,
    mesh: Mesh | None,
) -> FirstStep:
    """The search of a tiling's templates that serve `band`. `mismatch` is the most within a segment.

    If the search `optimised` the tiling itself, a checkpoint may number the templates of another.
    """
    (low, high), count = bounds_of(tiling.space)["f0"], len(pieces.rows.middle)
    strips = Strips(rows_in(tiling), band[0] - low, high - band[1], count > 1)
    if strips.templates > MAX_TEMPLATES:
        raise ValueError(
            f"this search needs about {strips.templates:.2g} templates, "
            f"over the limit of {MAX_TEMPLATES:.0e}; "
            "choose a region, narrower ranges, a larger mismatch or shorter segments"
        )
    corners = corners_of(tiling.space, tiling.obs, band[1])
    spread = spread_of(corners, data.obs)
    coherence_time = tiling.coherence_time if count > 1 else None
    reception = Reception.of(data, pieces, coherence_time, spread)
    schedule = Schedule.of(strips, reception)

    def run(tell: Callable[[float], object]) -> Loud:
        segments = None
        if coherence_time is not None:
            period = (
                math.inf
                if corners.binary is None
                else np.min(corners.binary.period * (1 - corners.binary.ecc))
            )
            segments = segment_nodes(
                data, coherence_time, min(LONGEST_GROUP, period / 6, 0.25 / (spread or 1e-9))
            )
        searcher = Searcher(
            strips,
            reception,
            Setup(mesh, robust, robust and data.owners),
            schedule.columns,
            schedule.width,
            segments,
            mismatch,
            segment_weights(data, coherence_time) if follow and coherence_time else None,
        )

        def empty(blocks: Schedule) -> Maxima:
            settings = _settings(tiling, band, blocks, mismatch, robust) + [follow] * bool(follow)
            return blocks.empty("" if checkpoint is None else digest(given, settings), follow)

        maxima = empty(chosen := schedule.layered(searcher))
        # A checkpoint of release 0.2 has no layers.
        stored = chosen.layers > 1 and maxima.stored(checkpoint, request)
        if stored and str(stored["job"]) == (whole := empty(schedule)).job:
            chosen, maxima = schedule, whole
        path = maxima.usable(checkpoint, request) if optimised else checkpoint
        maxima = maxima.resumed(path, request)
        maxima.follow(chosen.run(searcher, maxima), chosen.total, path, tell)
        return maxima.standing_out(tiling, path)

    box = box_of(tiling, band, rows_in(tiling).embedding.base)
    templates = (len(strips), 1, round(strips.templates / len(strips)))
    bound = ff_within(math.sqrt(tiling.mismatch), "frequency")
    scope = Scope.of(tiling.space, rows_in(tiling).embedding.base, band, data)
    mismatches = (mismatch * (count > 1), tiling.mismatch)
    return FirstStep(run, coherence_time, corners, box, SEEDS, templates, bound, scope, mismatches)


def wander(space: Space, network: Network, f0: float, begin: float, end: float) -> float:
    """How far spin-down, an orbit and modulations take a source from `f0`, between two GPS times."""
    corners, obs = corners_of(space, network, f0), detectors(network)[0]
    since = np.linspace(begin, end, 9)[None] - np.reshape(
        obs.epoch if corners.ref_time is None else corners.ref_time, (-1, 1)
    )
    emitted = shifted(np.stack([corners.f0, *corners.spindown], axis=1)[:, None], since)[..., 0]
    speed = 0.0 if corners.binary is None else np.max(peak_speed(corners.binary))
    # Templates reach a little past the ranges.
    return _OVERHANG * float(np.abs(emitted - f0).max() + speed * f0 + spread_of(corners, obs))


def corners_of(space: Space, obs: Network | None, f0: float) -> Source:
    """The sources of this frequency at the ends of all other ranges."""
    ends = np.indices([2] * space.dimensions).reshape(space.dimensions, -1).T * 1.0
    return space.sources(ends, obs).replace(f0=np.full(len(ends), f0))


def spread_of(sources: Source, obs: Observation) -> float:
    """The most that any of their modulations spread a line by."""
    return max(check_resolved(source, obs) or 0.0 for source in singles(sources))


def _settings(
    tiling: Tiling, band: tuple[float, float], schedule: Schedule, mismatch: float, robust: LineRobust | None
) -> list:
    """All that the first step's result depends on, data apart. Rounding lets another machine take it up."""
    sample = jax.tree.leaves(tiling[np.linspace(0, len(tiling) - 1, 64).astype(int)])
    sizes = (len(tiling), schedule.total, schedule.rows, schedule.columns)
    sizes += (schedule.layers,) * (schedule.layers > 1)
    return [band, sizes, mismatch, tiling.coherence_time, robust is None, np.array(sample, np.float32)]


def box_of(tiling: Tiling, band: tuple[float, float], base: Source) -> Box:
    """The box that is searched. The templates are like `base`."""
    return Box.of(base, bounds_of(tiling.space) | {"f0": band}, patch_in(tiling.space))
