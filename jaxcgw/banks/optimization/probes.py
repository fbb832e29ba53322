"""Probes: points that climb to the deep holes among some rows, and follow them as the rows move."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.banks.optimization.surface import Chart, Local, Surface, backward, cholesky, forward

LEAST_WEIGHT = 0.005
"""A row with less weight than this in a hole is taken not to touch it."""

_Result = TypeVar("_Result")
_AT_ONCE = 4096
"""So many probes' arrays stay in cache."""
_MOST_THREADS = 4
_SOFTNESS = 0.02
"""The share of the squared radius within which two rows count as equally near."""
_LONGEST_STEP = 0.3
_SETTLED = 0.1
"""A probe whose step is longer than this share of the radius is still on its way."""
_DAMPING = 0.5
_MOST_ENTERING = 0.25
"""The most weight that a row is given in the step in which it becomes one of a probe's nearest."""
_STALE = 0.25
"""A probe looks for its neighbours again once it has moved this share of the radius."""


class Sites(NamedTuple):
    """The rows' templates over three periods, so that probes can stray a little from the middle one.

    Attributes:
        x: Their coordinates. Site `i` is of row `i % rows`.
        handicap: What is added to a squared distance from each.
        tree: A `scipy.spatial.KDTree` of where they were a few steps ago.
        periods: The columns are the steps by which the sites repeat.
    """

    x: Float[np.ndarray, "coordinates sites"]
    handicap: Float[np.ndarray, " sites"]
    tree: Any
    periods: Float[np.ndarray, "periodic periodic"]


class Holes(NamedTuple):
    """What probes found: their squared distances from the rows, and how that changes as each site moves."""

    square: Float[np.ndarray, " probes"]
    pull: Float[np.ndarray, "coordinates neighbours probes"]
    """Half of minus the derivative in each neighbour's coordinates."""


class Probes(NamedTuple):
    """Points, each with the sites that were nearest to it when it was at `anchor`.

    At a hole, a probe is the mean of its neighbours with these `weights`.
    """

    chart: Chart
    anchor: Float[np.ndarray, "coordinates probes"]
    neighbours: Int[np.ndarray, "neighbours probes"]
    weights: Float[np.ndarray, "neighbours probes"]

    def take(self, index: np.ndarray | slice) -> "Probes":
        """Some of the probes."""
        return Probes(*(field[:, index] for field in self))

    def climb(self, surface: Surface, sites: Sites, radius: float) -> Holes:
        """Move each probe one step towards its hole, in place, and measure its depth there."""
        size = self.chart.shape[1]
        found = Holes(
            np.empty(size, np.float32), np.empty((len(sites.x), *self.neighbours.shape), np.float32)
        )

        def work(part: slice) -> None:
            self.chart[:, part], found.square[part], found.pull[..., part] = _climb(
                self.take(part), surface, sites, float(radius)
            )

        _in_parts(work, size)
        return found

    def adjacent(self, surface: Surface, sites: Sites, radius: float, least: float) -> Chart:
        """For probes in holes, the Voronoi vertices next to them with a squared depth of at least `least`."""
        return np.hstack(
            _in_parts(
                lambda part: _adjacent(self.take(part), surface, sites, float(radius), least),
                self.chart.shape[1],
            )
        )


def _in_parts(work: Callable[[slice], _Result], size: int) -> list[_Result]:
    parts = [slice(first, first + _AT_ONCE) for first in range(0, size, _AT_ONCE)]
    if (threads := min(_MOST_THREADS, os.cpu_count() or 1, 1 + len(parts) // 4)) == 1:
        return list(map(work, parts))
    # NumPy and the tree release the interpreter's lock, and the parts share nothing that they write.
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))


class _Balance(NamedTuple):
    """The soft minimum of some probes' squared distances, to second order.

    Attributes:
        mean: Half its gradient.
        slopes: Half the gradient of each neighbour's squared distance, less `mean`.
        free: Which axes are not held at an edge of the space.
        bending: What the sky's curvature adds to the diagonal of half its Hessian.
        lower: The Cholesky factor of half its damped Hessian, negated.
    """

    mean: Chart
    slopes: Float[np.ndarray, "axes neighbours probes"]
    metric: Float[np.ndarray, "axes axes probes"]
    free: np.ndarray
    bending: Chart
    lower: Float[np.ndarray, "axes axes probes"]

    @classmethod
    def of(
        cls,
        surface: Surface,
        chart: Chart,
        local: Local,
        offsets: np.ndarray,
        weights: np.ndarray,
        radius: float,
    ) -> "_Balance":
        slopes = np.einsum("adp,dkp->akp", local.tangents, offsets)
        mean = np.einsum("akp,kp->ap", slopes, weights)
        slopes -= mean[:, None]
        metric, stiffness = metric_of(local, radius), weights * (2 / (_SOFTNESS * radius**2))
        hessian = np.einsum("akp,bkp->abp", slopes * stiffness, slopes) + _DAMPING * metric
        free = ~_leaving(surface, chart, mean)
        bending = surface.bending(chart, np.einsum("dkp,kp->dp", offsets, weights), ~free)
        hessian *= free[:, None] & free[None]
        hessian[np.diag_indices(len(free))] += ~free + np.maximum(-bending, 0)
        return cls(mean, slopes, metric, free, bending, cholesky(hessian))

    def step(self, surface: Surface, chart: Chart, push: Chart) -> tuple[Chart, np.ndarray, np.ndarray]:
        """Newton's step for a gradient, its length, and how many times the way to an edge it goes."""
        step = backward(self.lower, forward(self.lower, push * self.free))
        blocked = _leaving(surface, chart, step)
        # A step through an edge slides along it. The axes are oblique, so the others must change too.
        at = np.flatnonzero(blocked.any(axis=0))
        lower, through = self.lower.take(at, axis=-1), step[:, at] * blocked[:, at]
        through /= np.maximum(abs(through).max(axis=0), 1e-30)
        back = backward(lower, forward(lower, through))
        step[:, at] -= back * (through * step[:, at]).sum(axis=0) / ((through * back).sum(axis=0) + 1e-30)
        step[blocked | _leaving(surface, chart, step)] = 0
        square = np.einsum("ap,ap->p", np.einsum("abp,bp->ap", self.metric, step), step)
        room = np.where(step > 0, surface.high - chart, chart - surface.low).astype(np.float32)
        return step, np.sqrt(np.maximum(square, 0)), (abs(step) / np.maximum(room, 1e-7)).max(axis=0)


def _leaving(surface: Surface, chart: Chart, heading: Chart) -> np.ndarray:
    return ((chart <= surface.low + 1e-7) & (heading < 0)) | ((chart >= surface.high - 1e-7) & (heading > 0))


def _offsets(local: Local, sites: Sites, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of probes from their neighbours, and the squared distances."""
    offsets = local.x.astype(sites.x.dtype)[:, None] - sites.x.take(neighbours, axis=1)
    offsets = offsets.astype(np.float32, copy=False)
    return offsets, np.einsum("dkp,dkp->kp", offsets, offsets) + sites.handicap.take(neighbours)


def _moved(surface: Surface, chart: Chart, local: Local, step: Chart) -> Chart:
    return np.clip(np.where(step != 0, surface.moved(chart, local, step), chart), surface.low, surface.high)


def _climb(probes: Probes, surface: Surface, sites: Sites, radius: float) -> tuple[np.ndarray, ...]:
    """A step of Newton's method on a soft minimum of the squared distances, stopped at the first obstacle.

    The weights are unknowns of their own, as in a primal-dual method. So one step keeps up with rows that
    have moved by much more than the softness.
    """
    chart, softness = probes.chart, _SOFTNESS * radius**2
    local = surface.local(chart)
    stale = np.flatnonzero(((local.x - probes.anchor) ** 2).sum(axis=0) > (_STALE * radius) ** 2)
    if len(stale):
        periodic = len(sites.periods)
        local.x[:periodic, stale] = chart[:periodic, stale] = wrapped(chart[:periodic, stale], sites.periods)
        probes.anchor[:, stale] = local.x[:, stale]
        ranks = list(range(1, len(probes.neighbours) + 1))
        probes.neighbours[:, stale] = sites.tree.query(local.x[:, stale].T, ranks, eps=0.1)[1].T
    offsets, squares = _offsets(local, sites, probes.neighbours)
    squares, weights = squares / softness, probes.weights
    if len(stale):
        afresh = np.exp(np.maximum(squares[:, stale].min(axis=0) - squares[:, stale], -20))
        weights[:, stale] = afresh / afresh.sum(axis=0)
    level = np.einsum("kp,kp->p", weights, squares + np.log(weights + 1e-9))
    weights = np.maximum(weights, np.exp(np.clip(level - squares, -20, math.log(_MOST_ENTERING))))
    weights /= weights.sum(axis=0)
    # At the soft minimum's own weights, this residual is the same for every neighbour.
    residual = squares + np.log(weights)
    residual -= np.einsum("kp,kp->p", weights, residual)

    balance = _Balance.of(surface, chart, local, offsets, weights, radius)
    push = balance.mean - np.einsum("akp,kp->ap", balance.slopes, weights * residual)
    step, length, past_edge = balance.step(surface, chart, push)
    closing = np.einsum("akp,ap->kp", balance.slopes, step) * (-2 / softness)
    excess = np.maximum(squares - np.einsum("kp,kp->p", weights, squares), 0)
    past_row = (closing / (excess + 1.5)).max(axis=0)
    share = 1 / np.maximum(np.maximum(past_row, length / (_LONGEST_STEP * radius)), np.maximum(past_edge, 1))
    step *= share

    weights *= np.maximum(1 + share * (closing - residual), 0)
    probes.weights[:] = weights = weights / weights.sum(axis=0)
    offsets += np.einsum("adp,ap->dp", local.tangents, step)[:, None]
    nearest, squares = squares.min(axis=0), squares - share * closing
    # At a hole this is the weighted mean of the squares. On the way there, that mean would overstate it.
    least = squares.min(axis=0)
    square = least - np.log(np.exp(np.maximum(least - squares, -20)).sum(axis=0))
    square = (square - np.einsum("kp,kp->p", weights, np.log(weights + 1e-9))) * softness
    gradient = 2 * balance.mean + balance.bending * step
    square += np.einsum("ap,ap->p", gradient, step) + (share * length) ** 2
    # A long step may have passed rows that are not among the neighbours, so its gain is not yet counted.
    square = np.where(share * length > _SETTLED * radius, nearest * softness, square)
    offsets *= weights
    return _moved(surface, chart, local, step), square, offsets


def _adjacent(probes: Probes, surface: Surface, sites: Sites, radius: float, least: float) -> Chart:
    """Leave each of a hole's rows in turn, along an edge of the Voronoi cells, until another is as near."""
    chart, order = probes.chart, np.argsort(-probes.weights, axis=0)
    local, weights = surface.local(chart), np.take_along_axis(probes.weights, order, axis=0)
    offsets, squares = _offsets(local, sites, np.take_along_axis(probes.neighbours, order, axis=0))
    balance, square = _Balance.of(surface, chart, local, offsets, weights, radius), (weights * squares).sum(0)
    touching, found = weights > LEAST_WEIGHT, []
    nearness = ~touching / np.maximum(squares - square, 1e-3 * radius**2)
    for left, weight in enumerate(weights[: surface.axes + 1]):
        step, length, past_edge = balance.step(surface, chart, balance.slopes[:, left])
        rates = 2 * np.einsum("akp,ap->kp", balance.slopes, step)
        others = -weight * rates[left] / (1.001 - weight)
        past_row = ((others - rates) * nearness).max(axis=0)
        share = 1 / np.maximum(np.maximum(past_row, past_edge), length / radius + 1e-9)
        slope = share * (others + 2 * np.einsum("ap,ap->p", balance.mean, step))
        bend = (share * length) ** 2
        # Where the depth is still falling at the edge's end, a probe would only climb back.
        kept = touching[left] & (slope + 2 * bend > 0) & (square + slope + bend >= least)
        found.append(_moved(surface, chart, local, share * step)[:, kept])
    return np.hstack(found)


def metric_of(local: Local, radius: float) -> Float[np.ndarray, "axes axes points"]:
    """The metric in the chart, raised a little so that no step of one radius crosses many ranges."""
    metric = np.einsum("adp,bdp->abp", local.tangents, local.tangents)
    metric[np.diag_indices(len(metric))] += 0.02 * min(radius**2, 1.0)
    return metric


def wrapped(chart: Chart, periods: Float[np.ndarray, "periodic periodic"]) -> Chart:
    """Points moved by whole periods into the first."""
    result = chart.copy(order="C")
    for axis in reversed(range(len(periods))):
        result[: len(periods)] -= np.outer(periods[:, axis], np.floor(result[axis] / periods[axis, axis]))
    return result
