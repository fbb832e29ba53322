"""Embedding a space whose phase is not linear, along the principal components of its exact phases."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.ellipsoid import normalised
from jaxcgw.geometry.embedding import Embedding, Places, Terms
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.phases import phase_variance
from jaxcgw.model.constants import DAY

MAX_NODES = 50_000
MAX_COMPONENTS = 400

_STEP = 1e-5
"""Of a range, or of a radian: small enough for a derivative, and large against the rounding of a GPS time."""
_LEFT_OUT = 3e-3
"""The r.m.s. radians that may lie outside the components."""
_CONVERGED = 5e-3


class Slopes(NamedTuple):
    """Derivatives along two directions on the sky, if it varies, and then along each other range."""

    shear: Float[np.ndarray, "places axes orders"]
    spins: Float[np.ndarray, "places axes orders"]
    """Of the spin coordinates of the middle of the ranges, beyond those of the linear phase."""
    across: Float[np.ndarray, "places axes across"]

    @property
    def metric(self) -> Float[np.ndarray, "places axes axes"]:
        """The metric that is left once the frequency and the spin-downs are fitted."""
        return self.across @ self.across.transpose(0, 2, 1)


def exactly(linear: Embedding) -> Embedding:
    """The embedding by the exact phase, at enough nodes and with enough components."""
    rng = np.random.default_rng(0)
    places = linear.places(linear.random(rng, 2 * MAX_COMPONENTS + 100, edges=0.2))
    trial = linear.exact(converged_nodes(linear), np.empty((0, 0)))
    _, per_hertz, rest = trial.node_phases(places)
    phases = trial.top * per_hertz + rest
    phases -= phases[:1]
    phases -= phases @ trial.node_spins @ trial.node_spins.T
    components = np.linalg.svd(phases[100:], full_matrices=False)[2]
    kept = np.cumsum((phases[:100] @ components.T) ** 2, axis=1)
    left_out = ((phases[:100] ** 2).sum(axis=1, keepdims=True) - kept).max(axis=0)
    enough = np.flatnonzero(left_out[:MAX_COMPONENTS] <= _LEFT_OUT**2 + 1e-13 * kept.max())
    # A kink that moves, such as a glitch's time, leaves a long tail of components that matter little.
    if not len(enough) and left_out[:MAX_COMPONENTS][-1] > (10 * _LEFT_OUT) ** 2:
        raise ValueError(
            f"the phases in this space need over {MAX_COMPONENTS} components, which is the limit; "
            f"tile narrower ranges of {', '.join(linear.others) or 'the sky'}"
        )
    assert trial.nodes is not None
    return linear.exact(trial.nodes, components[: enough[0] + 1 if len(enough) else MAX_COMPONENTS].T)


def converged_nodes(embedding: Embedding) -> Nodes:
    """Nodes at which the variance of a small change in phase no longer depends on their number."""
    if embedding.nodes is not None:
        return embedding.nodes
    rng, network = np.random.default_rng(0), embedding.network
    longest = min(DAY / 2, embedding.motion.half / 2, embedding.coherence_time or DAY)
    base = embedding.base
    if base.binary is not None:
        period = embedding.others.get("period", (base.binary.period,))[0]
        longest = min(longest, float(period) / 2)
    places = embedding.places(embedding.random(rng, 16))
    rates = np.tile(embedding.rates[0], (16, 1))
    moved = places + _STEP * rng.normal(size=places.shape)
    if embedding.sky is not None:
        moved[:, :3] = normalised(moved[:, :3])
    pair = embedding.sources(places, rates), embedding.sources(moved, rates)
    before = None
    while len((nodes := Nodes.over(network, embedding.coherence_time, longest)).t) <= MAX_NODES:
        if not base.modulations and (base.binary is None or _eccentricity(embedding) < 0.1):
            return nodes
        variance = phase_variance(*pair, nodes)
        if not np.isfinite(variance).all():
            raise ValueError("the phase is not finite everywhere in this space; check the modulations")
        if before is not None and np.median(abs(variance - before) / (variance + 1e-18)) < _CONVERGED:
            return nodes
        before, longest = variance, longest / 3
    raise ValueError(f"sampling this space's exact phase needs over {MAX_NODES:,} times, which is the limit")


def _eccentricity(embedding: Embedding) -> float:
    ends = [np.abs(embedding.others.get(name, 0.0)).max() for name in ("ecc", "kappa", "eta")]
    return float(sum(ends) + (embedding.base.binary.ecc if embedding.base.binary else 0.0))


def beyond_linear(embedding: Embedding, places: Places, terms: Terms) -> Float[np.ndarray, "places orders"]:
    """How far the exact phase moves the spin coordinates from those of the linear one."""
    rates, frequency = np.tile(embedding.rates[0], (len(places), 1)), embedding.centre[0]
    exact, linear = (
        embedding.spins(one, rates, frequency) for one in (terms, embedding.linear_terms(places))
    )
    return exact - linear


def slopes(embedding: Embedding, places: Places, terms: Terms) -> Slopes:
    """Differences of the exact phase at these places, which have these terms."""
    steps = np.zeros((len(places), embedding.space_axes, places.shape[1]))
    others = len(embedding.others)
    # Stepping towards the middle of a range keeps clear of the values that a source cannot have.
    inward = np.where(places[:, places.shape[1] - others :] > 0.5, -1.0, 1.0)
    signs = np.column_stack([np.ones((len(places), embedding.space_axes - others)), inward])
    steps[:, embedding.space_axes - others :, places.shape[1] - others :] = np.eye(others)
    if embedding.sky is not None:
        units = places[:, :3]
        steps[:, 0, :3] = normalised(np.cross(units, np.eye(3)[abs(units).argmin(axis=1)]))
        steps[:, 1, :3] = np.cross(units, steps[:, 0, :3])

    def values(places: Places, terms: Terms) -> tuple[np.ndarray, ...]:
        return terms.shear, beyond_linear(embedding, places, terms), terms.across

    here = values(places, terms)
    found = [np.empty((len(places), embedding.space_axes, one.shape[1])) for one in here]
    for axis in range(embedding.space_axes):
        step = _STEP * signs[:, axis, None]
        moved = places + step * steps[:, axis]
        if embedding.sky is not None:
            moved[:, :3] = normalised(moved[:, :3])
        for table, after, before in zip(found, values(moved, embedding.terms(moved)), here, strict=True):
            table[:, axis] = (after - before) / step
    return Slopes(*found)
