"""Planning the search of a table of rows, wherever that came from."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.banks.row_table import RowTable
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in
from jaxcgw.model.band import check_resolved
from jaxcgw.model.binary import peak_speed
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.model.source import Source, singles
from jaxcgw.pipeline.first_step import FirstStep, Loud, SearchJob
from jaxcgw.pipeline.rows.bands import Reception
from jaxcgw.pipeline.rows.blocks import Searcher
from jaxcgw.pipeline.rows.kernels import Setup
from jaxcgw.pipeline.rows.run import Schedule
from jaxcgw.pipeline.rows.segments import LONGEST_GROUP, segment_nodes
from jaxcgw.pipeline.rows.strips import Strips
from jaxcgw.pipeline.scope import Scope
from jaxcgw.pipeline.weighting import segment_weights
from jaxcgw.support.checks import concrete_tree

MAX_TEMPLATES = 1e15
"""A core gets through some 1e12 a day."""

_OVERHANG = 1.5


class Cover(NamedTuple):
    """Rows, and what they cover.

    Attributes:
        obs: What gives the space a `ref_time`, if it has none.
        mismatch: As in `Recipe`.
        is_grid: Whether every direction has the same spin-downs and frequencies.
    """

    table: RowTable
    space: Space
    obs: Network | None
    coherence_time: float | None
    mismatch: tuple[float, float]
    certified_ff: float
    is_grid: bool = False


class RowSearch(NamedTuple):
    """The search of a cover's templates that serve a job's band."""

    job: SearchJob
    cover: Cover
    corners: Source
    reception: Reception
    schedule: Schedule

    @classmethod
    def of(cls, job: SearchJob, cover: Cover) -> Self:
        """Too many templates are refused, and so are data that are too narrow for them."""
        (low, high), summed = bounds_of(cover.space)["f0"], len(job.pieces.rows.middle) > 1
        strips = Strips(cover.table, job.band[0] - low, high - job.band[1], summed)
        if strips.templates > MAX_TEMPLATES:
            raise ValueError(
                f"this search needs about {strips.templates:.2g} templates, "
                f"over the limit of {MAX_TEMPLATES:.0e}; "
                "choose a region, narrower ranges, a larger mismatch or shorter segments"
            )
        corners, data = corners_of(cover.space, cover.obs, job.band[1]), concrete_tree(job.data._network)
        length = cover.coherence_time if summed else None
        reception = Reception.of(data, job.pieces, length, spread_of(corners, data.obs))
        return cls(job, cover, corners, reception, Schedule.of(strips, reception))

    @property
    def first_step(self) -> FirstStep:
        """What the rest of a search needs of it."""
        (job, cover, corners, reception, _), strips = self, self.schedule.strips
        base, spindowns = base_of(cover.space, cover.obs), int(cover.table.rows[0]) if cover.is_grid else 1
        return FirstStep(
            self._run,
            reception.coherence_time,
            corners,
            box_of(cover.space, job.band, base),
            (len(strips) // spindowns, spindowns, round(strips.templates / len(strips))),
            cover.certified_ff,
            Scope.of(cover.space, base, job.band, reception.data),
            (cover.mismatch[0] * strips.summed, cover.mismatch[1]),
        )

    def _run(self, tell: Callable[[float], object]) -> Loud:
        job, cover, corners, reception, schedule = self
        data, length, segments, orbit = reception.data, reception.coherence_time, None, corners.binary
        if length is not None:
            period = math.inf if orbit is None else np.min(orbit.period * (1 - orbit.ecc))
            longest = min(LONGEST_GROUP, period / 6, 0.25 / (reception.spread or 1e-9))
            segments = segment_nodes(data, length, longest)
        searcher = Searcher(
            schedule.strips,
            reception,
            Setup(job.mesh, job.robust, job.robust and data.owners),
            schedule.columns,
            schedule.width,
            segments,
            cover.mismatch[0],
            segment_weights(data, length) if job.follow and length else None,
        )
        return schedule.layered(searcher).run(searcher, job.checkpoint, job.follow, tell)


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


def box_of(space: Space, band: tuple[float, float], base: Source) -> Box:
    """The box that is searched. The templates are like `base`."""
    return Box.of(base, bounds_of(space) | {"f0": band}, patch_in(space))
