"""What the first step of a search is asked, and what it gives the second, whichever kind it is."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Data, Prepared
from jaxcgw.data.streams import Streams
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.detection.statistic import received_band
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.region import Region
from jaxcgw.geometry.space import Space
from jaxcgw.model.binary import Binary
from jaxcgw.model.source import Source
from jaxcgw.pipeline.checkpoint import Checkpoint
from jaxcgw.pipeline.ladder.ascent import Cohort
from jaxcgw.pipeline.scope import Scope

_FEWEST_SFTS = 4


class Ranges(NamedTuple):
    """What a search is asked to cover. A `target` gives whatever has no range, its direction too."""

    f_min: float
    f_max: float
    fdot: tuple[float, float]
    region: Region
    binary: Binary | None
    ref_time: float
    coherence_time: float | None
    target: Source | None = None

    @property
    def space(self) -> Space:
        """The sources in these ranges."""
        fixed = self.target or Source(self.f_min, 0.0, 0.0, ref_time=self.ref_time, binary=self.binary)
        fixed = fixed.replace(f0=self.f_min, spindown=(self.fdot[0], *fixed.spindown[1:]))
        sky = self.region or (None if self.target else "all")
        varied = {"fdot": self.fdot} if self.fdot[0] < self.fdot[1] else {}
        return Space(fixed, sky=sky, ref_time=None, f0=(self.f_min, self.f_max), **varied)

    @property
    def settings(self) -> list[Any]:
        """Its numbers, for a checkpoint's digest. Rounding the region lets another machine match it."""
        region = np.array(() if self.region is None else astuple(self.region), np.float32)
        return jax.tree.leaves(tuple(self._replace(region=region)))

    def received(self, data: Streams, low: float, high: float) -> tuple[float, float]:
        """Bounds on the received frequency of its templates with `f0` from `low` to `high`."""
        bands = [received_band(data, low, high, (fdot,), self.ref_time, self.binary) for fdot in self.fdot]
        return min(band[0] for band in bands), max(band[1] for band in bands)


class SearchJob(NamedTuple):
    """What a first step is given, whatever its templates.

    Attributes:
        given: The data, as a checkpoint digests them. The digest of raw data is the same on every machine.
        data: The same, as they are searched.
        pieces: Theirs, with a row for each segment.
        band: That of `f0`.
        robust: What discounts lines, if the search ranks by that.
    """

    given: Data
    data: Prepared
    pieces: Pieces
    band: tuple[float, float]
    robust: LineRobust | None
    follow: int | None
    checkpoint: Checkpoint
    mesh: Mesh | None

    def record_request(self, *settings: Any) -> None:
        """Refuse a checkpoint of other data or arguments. The `settings` decide the templates."""
        self.checkpoint.request(self.given, [self.band, self.robust is None, self.follow, *settings])


class Loud(NamedTuple):
    """The templates that stood out, with their statistic; and rows of (f0, statistic) across the band.

    Attributes:
        climbed: How far a checkpoint's ladder had got, if it had begun.
        save: Records how far it has got now.
    """

    templates: Source
    statistic: Float[np.ndarray, " templates"]
    across_band: Float[np.ndarray, "parts 2"]
    climbed: Cohort | None = None
    save: Callable[[Cohort], object] = lambda _: None


class FirstStep(NamedTuple):
    """A search that is planned and checked, but not yet run.

    Attributes:
        run: Does the work, telling a function what fraction is done.
        extremes: The templates whose frequencies change fastest.
        box: The ranges, in whose parameters templates are refined.
        mismatch: As in `Recipe`.
    """

    run: Callable[[Callable[[float], object]], Loud]
    coherence_time: float | None
    extremes: Source
    box: Box
    templates: tuple[int, int, int]
    certified_ff: float
    scope: Scope
    mismatch: tuple[float, float]


def check_enough(data: Streams) -> None:
    """Refuse data too short to have a metric."""
    count = max(np.count_nonzero(stream.weights) for stream in data.streams)
    if count < _FEWEST_SFTS:
        raise ValueError(f"a search needs at least {_FEWEST_SFTS} SFTs from one detector, got {count}")
