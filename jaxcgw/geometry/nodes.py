"""Times that stand for a network's data in a sum. Every metric and overlap of a model is taken on these.

They are a table on the host, or else are made a block at a time within a compiled loop.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcgw.geometry.antenna import detector_tensor
from jaxcgw.model.observation import Observation, Place, noise_weights
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.loops import accumulate, nan_unless, trips
from jaxcgw.numerics.padding import padded, rounded_size
from jaxcgw.numerics.quadrature import GAUSS_NODE, Quadrature
from jaxcgw.support.backend import jit, once
from jaxcgw.support.checks import array_module, concrete_tree
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import AnyArray, Scalar

if TYPE_CHECKING:
    from jaxcgw.data.pieces import Pieces

MAX_SEGMENTS = 1e6

NetworkIntervals = Sequence[Float[AnyArray, "rows 2"]]
"""Each detector's data, as rows of (begin, end) in its own `t`."""

_Sums = TypeVar("_Sums")

_ORDER = 8
_TIMES_AT_ONCE = 512
_SAMPLE = 2**15
"""Nodes enough for a metric that only scales steps: four an hour for a year."""


class Nodes(Pytree):
    """Times, their noise weights, and the detector at each.

    Attributes:
        obs: The observation whose clock they keep, whichever detector they belong to.
        first: The observation that `ref_time=None` refers to. None stands for `obs`.
        tensor: The five components of the detector's tensor at each, or None if they were not asked for.
        detector: Whose each node is, in a table for a network.
        segment: The coherent segment of each, in order and with no number left out. None makes one of all.
    """

    obs: Observation
    first: Observation | None
    t: Float[Any, " nodes"]
    weight: Float[Any, " nodes"]
    place: Place
    tensor: Any = None
    detector: Int[np.ndarray, " nodes"] | None = None
    segment: Int[np.ndarray, " nodes"] | None = None

    @classmethod
    def at(
        cls,
        network: Sequence[Observation],
        detector: Int[np.ndarray, " nodes"],
        t: Float[np.ndarray, " nodes"],
        weight: Float[np.ndarray, " nodes"],
        antenna: bool = False,
    ) -> Self:
        """The table for the numbered detectors at these times of the first. `antenna` asks for `tensor`."""
        # Segments play no part, and each number of them would be compiled afresh.
        network, blocks = [obs.replace(segments=None) for obs in network], []
        for index, obs in enumerate(network):
            own = t[detector == index] - float(obs.epoch - network[0].epoch)
            for first in range(0, len(own), _TIMES_AT_ONCE):
                block = own[first : first + _TIMES_AT_ONCE]
                found = jax.device_get(_located(obs, padded(block, _TIMES_AT_ONCE, mode="edge"), antenna))
                blocks.append(jax.tree.map(itemgetter(np.s_[..., : len(block)]), found))
        order = np.argsort(np.argsort(detector, kind="stable"))
        place, tensor = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., order], *blocks)
        return cls(network[0], None, t, weight, place, tensor, detector)

    @classmethod
    def over(cls, network: tuple[Observation, ...], coherence_time: float | None, longest: float) -> Self:
        """Gauss-Legendre panels of at most `longest` seconds, in the segments of `over_segments`."""
        rows = [np.asarray(obs.intervals) + (obs.epoch - network[0].epoch) for obs in network]
        first, last = min(one.min() for one in rows), max(one.max() for one in rows)
        edges = np.arange(first, last, coherence_time or 2 * (last - first))
        if coherence_time is not None and network[0]._coherent is not None:
            edges = np.asarray(network[0]._coherent)[:, 0] - network[0].epoch
        x, w = np.polynomial.legendre.leggauss(_ORDER)
        parts = []
        for index, (one, weight) in enumerate(zip(rows, noise_weights(network), strict=True)):
            inner = edges[np.searchsorted(one.ravel(), edges) % 2 == 1]
            begin, end = np.sort(np.concatenate([one.ravel(), inner, inner])).reshape(-1, 2).T
            panels = np.ceil((end - begin) / longest).astype(int)
            row = np.repeat(np.arange(len(panels)), panels)
            length = (end - begin)[row] / panels[row]
            left = begin[row] + length * (np.arange(len(row)) - (np.cumsum(panels) - panels)[row])
            t = (left[:, None] + np.outer(length, (x + 1) / 2)).ravel()
            parts.append((np.full(len(t), index), t, float(weight) * np.outer(length, w / 2).ravel()))
        detector, t, weight = map(np.concatenate, zip(*parts, strict=True))
        return cls.at(network, detector, t, weight).in_segments(np.searchsorted(edges, t))

    @classmethod
    def of_data(cls, pieces: "Pieces") -> Self:
        """The two Gauss nodes of each piece, with its own noise weight. A row of pieces is a segment."""
        rows = concrete_tree(pieces.rows)
        live = rows.weight > 0

        def both(early: np.ndarray, late: np.ndarray) -> np.ndarray:
            return np.column_stack([early[live], late[live]]).ravel()

        reach, weight = GAUSS_NODE * rows.length, both(rows.weight, rows.weight)
        t, place = both(rows.middle - reach, rows.middle + reach), jax.tree.map(both, *rows.places)
        nodes = cls(pieces.obs, pieces.first, t, weight / weight.sum(), place)
        return nodes.in_segments(np.nonzero(np.atleast_2d(live))[0].repeat(2))

    def __getitem__(self, index: Any) -> Self:
        """Some nodes of a table, as one segment."""
        columns = self.t, self.weight, self.place, self.tensor, self.detector
        return type(self)(self.obs, self.first, *jax.tree.map(itemgetter(np.s_[..., index]), columns))

    def in_segments(self, labels: Int[np.ndarray, " nodes"]) -> Self:
        """The table in the order of some labels, with a segment for each."""
        order = np.argsort(labels, kind="stable")
        return self[order].replace(segment=np.unique(labels[order], return_inverse=True)[1])

    def sampled(self) -> Self:
        """A table of bounded size that weighs the times alike, padded so that compiled code is reused."""
        count, weight = len(self.t), self.weight
        index = np.minimum(np.arange(min(rounded_size(count), _SAMPLE)), count - 1)
        if count > _SAMPLE:
            index = np.searchsorted(np.cumsum(weight), weight.sum() * (index + 0.5) / _SAMPLE)
        weight = padded(weight, len(index)) if count <= _SAMPLE else np.full(_SAMPLE, weight.sum() / _SAMPLE)
        sample = self[index].replace(weight=weight)
        return sample if self.segment is None else sample.in_segments(self.segment[index])

    @property
    def track(self) -> Float[Any, "4 nodes"]:
        """The detector's position, and barycentric time at its place."""
        return array_module(self.t).stack([*self.place.position, self.t + self.place.einstein])

    def wave(self, source: Source, **overrides: Any) -> Wave:
        """A source's wave on this clock. It holds for every detector, given `place`."""
        return Wave.of(source, self.obs, self.first, **overrides)

    def cycles(self, wave: Wave) -> Float[Array, " nodes"]:
        """The wave's phase. It keeps its whole cycles, so it serves derivatives and not overlaps."""
        return wave.f0 * self.t + wave.baseband(self.t, self.place)


def block_of(network: Sequence[Observation], detector: int, t: Array, weight: Array, antenna: bool) -> Nodes:
    """`Nodes.at` for one detector at some of its own times, which may be traced."""
    obs = network[detector]
    return Nodes(network[0], None, t + (obs.epoch - network[0].epoch), weight, *_located(obs, t, antenna))


@jit(2, serial=True, quick=True)
def _located(obs: Observation, t: Array, antenna: bool) -> tuple[Place, Array | None]:
    return once((obs.locate(t), detector_tensor(obs, t) if antenna else None))


def over_data(
    network: Sequence[Observation],
    bandwidth: Scalar,
    partial_sum: Callable[[int, Nodes], _Sums],
    of_segment: Callable[[_Sums], Any] = lambda sums: sums,
    coherence_time: Scalar | None = None,
    *,
    intervals: NetworkIntervals | None = None,
    antenna: bool = False,
    block: int = 16,
    sharp: bool = False,
) -> Any:
    """Add up `partial_sum(detector, nodes)` over each segment, and then what `of_segment` makes of each.

    The nodes come in blocks, and are enough for the bandwidth. A `sharp` rule has fewer of them, but needs a
    true bound. `intervals` stand in for each detector's own.
    """
    weights, whole = noise_weights(network), coherence_time is None and intervals is None

    def segment(rows: list[Array]) -> Any:
        totals = []
        for index, own in enumerate(rows):

            def term(t: Array, w: Array, index: int = index) -> _Sums:
                return partial_sum(
                    index, block_of(network, index, once(t), once(w * weights[index]), antenna)
                )

            rule = Quadrature.over(own, bandwidth, sharp=sharp)
            totals.append((rule if whole else rule.without_empty()).sum(term, block))
        return of_segment(jax.tree.map(lambda *parts: sum(parts), *totals))

    return over_segments(segment, network, coherence_time, intervals)


def over_segments(
    segment: Callable[[list[Array]], _Sums],
    network: Sequence[Observation],
    coherence_time: Scalar | None,
    intervals: NetworkIntervals | None = None,
) -> _Sums:
    """The sum of `segment(rows)`, where `rows` are each detector's intervals, clipped to one segment.

    Segments are counted from the first data, unless the network has a list of them. None makes one of them
    all, and too many give NaN.
    """
    rows = [jnp.asarray(one) for one in intervals or [obs.intervals for obs in network]]
    if coherence_time is None:
        return segment(rows)
    leads = [obs.epoch - network[0].epoch for obs in network]
    ends = jnp.concatenate([one.ravel() + lead for one, lead in zip(rows, leads, strict=True)])
    count, feasible = trips(jnp.ptp(ends) / coherence_time, MAX_SEGMENTS)

    edges = None
    if (listed := network[0]._coherent) is not None:
        edges = jnp.append(jnp.asarray(listed)[:, 0] - network[0].epoch, ends.max())
        count, feasible = trips(jnp.array(len(listed), float), MAX_SEGMENTS)

    def numbered(index: Array) -> _Sums:
        begin, end = (
            ends.min() + edge * coherence_time if edges is None else edges[edge]
            for edge in (index, index + 1)
        )
        return segment(
            [jnp.clip(one, begin - lead, end - lead) for one, lead in zip(rows, leads, strict=True)]
        )

    return nan_unless(feasible, accumulate(numbered, count))
