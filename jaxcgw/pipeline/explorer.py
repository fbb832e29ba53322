"""The work on one rung of a follow-up: trial templates, the distinct peaks among them, and their ascent."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcgw.data.prepared import Prepared, derived
from jaxcgw.detection.demodulation import (
    MAX_LOSS,
    MAX_SWEEP,
    REFINED_LOSS,
    REFINED_SWEEP,
    REFINEMENT,
    cuts_for,
    frequency_track,
    segment_pieces,
    sweep,
)
from jaxcgw.detection.refusal import refusal, refuse_missed, too_narrow
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.chart import Chart, ChartSky, LocalMetric
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.numerics.optimizers import Optimizer
from jaxcgw.numerics.padding import padded
from jaxcgw.pipeline.ascent import climb_all, divide, evaluate, timeline
from jaxcgw.pipeline.refinement import default_optimizer
from jaxcgw.support.checks import concrete_tree

TRIALS = 768
"""Templates drawn about the peaks of one rung, to start the next."""
PEAKS = 8
"""The distinct peaks that are climbed on each rung. A side lobe or noise may outdo the signal's at first."""

_BATCH = 64
_STEPS = 12
_SPREADS = (0.03, 0.6)
"""The scatter of trials, in radians of r.m.s. phase, for a loud signal and for a faint one."""
_DISTINCT = 0.5
"""The mismatch within which two templates are taken to be on one peak."""
_POLISHES, _SETTLED = 8, 1e-3
"""The most times that the last peaks are climbed again, and the gain in 2F at which that stops."""
_STRIDE = 30.0
"""Their charts' unit may be this many times the box's width, to follow a ridge that is all but flat."""

_Points = Float[np.ndarray, "points dimensions"]


class Peak(NamedTuple):
    """A chart about a maximum of 2F, and its value."""

    chart: Chart
    two_f: float


class Explorer:
    """2F over a box in some data, at any coherence time."""

    def __init__(self, data: Prepared, box: Box, seed: int) -> None:
        self.box, self.rng, self._data = box, np.random.default_rng(seed), data
        self._line, self._optimizer = derived(data, timeline, 1), Optimizer(default_optimizer())
        self._nodes = cache(partial(sampled_nodes, data))

    def metric(self, point: np.ndarray, coherence_time: float) -> LocalMetric:
        """The metric at a point of the box."""
        return LocalMetric.on(self._nodes(coherence_time), self.box, point)

    def work(self, coherence_time: float) -> int:
        """How many pieces of data each template is matched to."""
        return divide(self._line, coherence_time).work

    def segments(self, coherence_time: float) -> int:
        """How many segments hold data."""
        return int(divide(self._line, coherence_time).segments)

    def admit(self, points: _Points, coherence_time: float, subject: str) -> None:
        """Cut the data finely enough for the templates at some points, or refuse them."""
        box, data = self.box, self._data
        sources, cuts = (
            [box.source(point) for point in points],
            cuts_for(box.base.replace(binary=None, modulations=()), data),
        )
        bins = max(float(sweep(jax.tree.map(float, source), cuts)[0]) for source in sources)
        refinement, finest = 1, REFINEMENT if box.base.binary or box.base.modulations else 1
        while refinement < finest and bins > REFINED_SWEEP * refinement**2:
            refinement *= 2
        while True:
            self._line = derived(data, timeline, refinement)
            _, two_f, lost = self._evaluate_at(points, coherence_time)
            if refinement == finest or not np.any(lost > REFINED_LOSS) or data._network.heterodyned:
                break
            refinement = min(4 * refinement, finest)
        if bins > MAX_SWEEP * refinement**2 or np.any(lost > MAX_LOSS):
            raise ValueError(
                f"in {subject}, the signal changes too fast for SFTs this long; use shorter SFTs"
            )
        if np.isnan(two_f).any():
            raise self._refusal(points, two_f, subject)
        if not two_f.any():
            refuse_missed(sources, data)
            raise ValueError(f"the data are zero throughout {subject}, so there is nothing to follow up")

    def survey(self, count: int, coherence_time: float, tell: Callable[[float], object]) -> list[Peak]:
        """The peaks that are reached from this many templates, drawn from the whole box."""
        best, loudest = np.empty((0, len(self.box.low))), np.empty(0)
        for done in range(0, count, TRIALS):
            tell(done / count)
            points = self.box.points(self.rng.random((TRIALS, len(self.box.low))))
            _, two_f, _ = self._evaluate_at(points, coherence_time)
            if np.isnan(two_f).any():
                raise self._refusal(points, two_f, "the space")
            best, loudest = np.concatenate([best, points]), np.concatenate([loudest, two_f])
            kept = np.argsort(-loudest)[: 4 * TRIALS]
            best, loudest = best[kept], loudest[kept]
        return self._ascend(best, loudest, coherence_time)

    def advance(self, charts: Sequence[Chart], coherence_time: float) -> list[Peak]:
        """The peaks that are reached from templates about the origins of some charts, likeliest first."""
        shares = 1 / np.arange(1, len(charts) + 1)
        parents = self.rng.choice(len(charts), TRIALS, p=shares / shares.sum())
        spreads = _SPREADS[0] * (_SPREADS[1] / _SPREADS[0]) ** self.rng.random((TRIALS, 1))
        parents[: len(charts)], spreads[: len(charts)] = range(len(charts)), 0.0
        coordinates = spreads * self.rng.standard_normal((TRIALS, charts[0].size))
        batch = jax.tree.map(lambda leaf: leaf[parents], _stacked(charts))
        points, two_f, _ = self._evaluate(batch, coordinates, coherence_time)
        return self._ascend(points, two_f, coherence_time)

    def polish(self, peaks: list[Peak], coherence_time: float) -> list[Peak]:
        """Climb on, with fresh charts, until the loudest peak gains no more."""
        for _ in range(_POLISHES):
            before, points = peaks[0].two_f, np.array([peak.chart.origin for peak in peaks])
            peaks = self._ascend(points, np.array([peak.two_f for peak in peaks]), coherence_time, _STRIDE)
            if peaks[0].two_f < before + _SETTLED:
                break
        return peaks

    def _ascend(
        self, points: _Points, two_f: np.ndarray, coherence_time: float, longest: float = 1.0
    ) -> list[Peak]:
        """Climb from the loudest of some templates that are distinct. The result is loudest first."""
        charts, left = [], points[np.argsort(-two_f)[: np.isfinite(two_f).sum()]]
        while len(left) and len(charts) < PEAKS:
            charts.append(self.metric(left[0], coherence_time).chart(longest))
            left = left[charts[-1].mismatch(left) > _DISTINCT]
        batch = jax.tree.map(lambda leaf: padded(leaf, PEAKS, mode="edge"), _stacked(charts))
        division = divide(self._line, coherence_time)
        ends = climb_all(self.box, batch, self._line.pieces, division, np.int32(_STEPS), self._optimizer)
        peaks: list[Peak] = []
        found = zip(charts, *jax.device_get(ends), strict=False)
        for chart, point, value in sorted(found, key=lambda one: -one[2]):
            if all(peak.chart.mismatch(point[None])[0] > _DISTINCT / 4 for peak in peaks):
                peaks.append(Peak(chart._replace(origin=point), float(value)))
        return peaks

    def _evaluate_at(self, points: _Points, coherence_time: float) -> list[np.ndarray]:
        """`_evaluate`, with charts that serve only to name their origins."""
        count, sky = len(self.box.names), None
        if self.box.frame is not None:
            sky = ChartSky(np.ones(3), np.eye(3), np.zeros((count, 3)))
        chart = Chart(points[0], np.zeros((count, count)), sky)
        charts = jax.tree.map(lambda leaf: leaf[None].repeat(len(points), axis=0), chart)
        coordinates = np.zeros((len(points), chart.size))
        return self._evaluate(charts._replace(origin=points), coordinates, coherence_time)

    def _evaluate(self, charts: Chart, coordinates: _Points, coherence_time: float) -> list[np.ndarray]:
        division, count, parts = divide(self._line, coherence_time), len(coordinates), []
        for first in range(0, count, _BATCH):
            index = np.minimum(first + np.arange(_BATCH), count - 1)
            batch = jax.tree.map(lambda leaf, index=index: leaf[index], charts)
            parts.append(evaluate(self.box, batch, coordinates[index], self._line.pieces, division))
        return [np.concatenate(column)[:count] for column in zip(*jax.device_get(parts), strict=True)]

    def _refusal(self, points: _Points, two_f: np.ndarray, subject: str) -> ValueError:
        data, sources = self._data, [jax.tree.map(float, self.box.source(point)) for point in points]
        tracks = np.array(
            [
                [track.min(), track.max()]
                for track in (np.asarray(frequency_track(source, data._pieces)) for source in sources)
            ]
        )
        network, failed = concrete_tree(data._network), sources[np.argmax(np.isnan(two_f))]
        narrow = math.isfinite(tracks.sum()) and too_narrow(network, tracks.min(), tracks.max(), subject)
        return narrow or refusal(failed, data, cuts_for(failed, data))


def sampled_nodes(data: Prepared, coherence_time: float) -> Nodes:
    """Nodes for the metric of some data."""
    return Nodes.of_data(segment_pieces(data, coherence_time)).sampled()


def _stacked(charts: Sequence[Chart]) -> Chart:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *charts)
