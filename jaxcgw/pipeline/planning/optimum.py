"""Maximising a search's depth at a budget, by the gradient of its model."""

import math
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.banks.tiling import checked_data
from jaxcgw.data.prepared import Data, Prepared
from jaxcgw.data.streams import EDGE_BINS, LONGEST_PIECE
from jaxcgw.data.unmixing import as_sfts
from jaxcgw.detection.scan import refinement_for
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in, spin_order
from jaxcgw.inference.exposure import network_or_data
from jaxcgw.model.binary import peak_speed
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.observation import Network
from jaxcgw.numerics.elementary import TAU
from jaxcgw.pipeline.geometry import observed
from jaxcgw.pipeline.ladder.ascent import PATCHES
from jaxcgw.pipeline.ladder.children import shells
from jaxcgw.pipeline.ladder.timing import orbit_span
from jaxcgw.pipeline.planning.costs import checked_costs
from jaxcgw.pipeline.planning.model import Choice, SearchModel
from jaxcgw.pipeline.planning.plan import Plan
from jaxcgw.pipeline.planning.tables import SHORTEST_SEGMENT, loudness, measured
from jaxcgw.pipeline.rows.plan import corners_of
from jaxcgw.support.backend import jit
from jaxcgw.support.checks import concrete_tree, number, positive, require_x64

MISMATCHES = (0.05, 1.2)
"""Beyond the larger, a signal's template is often too far from it for the ladder's children to reach it."""

_MOST_COPIES, _LEAST_FOLLOW = 4, 300
_FOLLOW_AN_HOUR = 1e7
"""The most for each CPU hour, so that a job of a few hours can hold its toplist."""
_STEPS, _RATE, _PENALTY = 400, 0.08, 30.0
_THRIFT = 0.003
"""Doubling the work must gain 0.2% of depth, so a search that is as deep as any leaves its budget unspent."""
_SKY_EXCESS, _FLAT_EXCESS = (1.45, 0.85), (1.05, 1.6)
"""The model's `excess`, from real lattices. The sky is curved, and shears the ends of the other ranges."""
_ORBIT_PIECE, _ORBIT_CHILD, _MODULATED = 2.2, 1.5, 8.0
"""In units of a plain demodulation: a piece of an SFT with an orbit, a child's orbit, and modulations."""
_SAMPLED_START = 2.5
"""A range of an orbit or a modulation takes a tiling that is sampled, and kernels that compile slowly."""

_Logs = Float[Array, " 5"]
"""Of the span, the number of segments, the least copies of a coarse row, the mismatch and `follow`."""


def plan_search(
    space: Space, obs: Network | Data, budget: float, *, costs: Mapping[str, float] | None = None
) -> Plan:
    """The deepest search of a space that a budget can buy. It runs no search, and places no template.

    Gradients of a smooth model choose the span of data, the coherence time, both mismatches, and how many
    templates climb the ladder. The span is then rounded to whole segments.

    Args:
        space: The sources to search for. It needs a range of frequency.
        obs: An observation, or a tuple of them, each with its `noise_asd`. Or data, as in `fstat`, with their
            own gaps and noise.
        budget: CPU seconds, compilation included.
        costs: Another machine's `plan.costs`. By default the kernels are timed here, which takes a few
            seconds the first time.

    Returns:
        The plan, for `search(data, plan=plan)`.

    Raises:
        ValueError: If the budget is too small for any search of the space; the message names the least.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 365 * 86400, noise_asd=1e-23)
        >>> space = cgw.Space(f0=(100, 100.1), fdot=(-1e-9, 0))
        >>> hour, year = (cgw.plan_search(space, obs, budget) for budget in (3600, 3e7))
        >>> print(year.depth > 1.2 * hour.depth)
        True
    """
    budget = positive("budget", number("budget", budget))
    return best_plan(first_plan(space, obs, costs), budget)


def first_plan(space: Space, obs: Network | Data, costs: Mapping[str, float] | None) -> Plan:
    """Any plan, which holds the model of the search."""
    require_x64()
    if (data := concrete_tree(network_or_data(obs))) is None:
        raise ValueError("plan_search runs on the host: call it outside jit, and differentiate the Plan")
    data = concrete_tree(as_sfts(data)) if isinstance(data, Prepared) else data
    network = checked_data(
        space, observed(data._network) if isinstance(data, Prepared) else data, None, None
    )[0]
    if "f0" not in (bounds := bounds_of(space)):
        raise ValueError(
            "a search needs a space with a range of frequency; for one frequency, use sensitivity"
        )
    prices, base = checked_costs(costs), base_of(space, network)
    if space.source is None:
        space = Space(None, sky=space.sky, ref_time=round(float(base.ref_time or 0)), **space.ranges)
    exposure, snrs, shares = loudness(space, data)
    if float(exposure.seconds) < SHORTEST_SEGMENT:
        raise ValueError(
            f"a plan needs at least {SHORTEST_SEGMENT:g} s of data, got {float(exposure.seconds):g}"
        )
    tables, timeline = measured(space, data, float(exposure.seconds))

    corners, (low, high) = corners_of(space, network, bounds["f0"][1]), bounds["f0"]
    speed = EARTH_SPEED + (0.0 if corners.binary is None else np.max(peak_speed(corners.binary)))
    drift = np.abs((*corners.spindown, 0.0)[0]).max()
    sweep = np.array([2 * speed * high + EDGE_BINS / LONGEST_PIECE, drift])
    spins = sum(spin_order(name) is not None for name in bounds)
    axes = (len(bounds) - spins, spins, 2 * (patch_in(space) is not None))
    afresh, turned, sky = np.array([[len(shells(n, patch.radius)) for patch in PATCHES] for n in axes])
    slower = _MODULATED if corners.modulations else 1.0
    if (orbit := corners.binary) is not None:
        bins = high * np.max(orbit.asini * (TAU * LONGEST_PIECE / orbit.period / (1 - orbit.ecc)) ** 2)
        slower = max(slower, _ORBIT_PIECE * refinement_for(bins))
    in_orbit = axes[0] and not axes[2] and orbit_span(corners) is not None
    demodulations = slower + _ORBIT_CHILD * afresh.mean() if in_orbit else slower * afresh.mean()
    children = np.mean(afresh * turned[0] * sky)

    duration, noise = float(np.ptp(timeline.times)), (float(exposure.unit), float(exposure.noise_asd))
    excess = np.array(_SKY_EXCESS if axes[-1] else _FLAT_EXCESS)
    sizes = excess, high - low, sweep, demodulations, children, _SAMPLED_START if axes[0] else 1.0
    model = SearchModel(tables, prices, duration, *noise, snrs, shares, *sizes)
    return Plan(space, duration, duration, (0.3, 0.3), None, model, timeline)


def best_plan(plan: Plan, budget: float) -> Plan:
    """The deepest set-up of a plan's search within a budget."""
    model, (spans, counts) = plan._model, plan._model.tables.snr.shape
    duration = float(model.duration)
    shortest = max(duration / 2 ** (spans - 1), min(2 * SHORTEST_SEGMENT, duration))
    low = np.log([shortest, 2, 1, MISMATCHES[0], _LEAST_FOLLOW])
    most_follow = _FOLLOW_AN_HOUR * max(budget / 3600, 1)
    high = np.log([duration, 2 ** (counts - 1), _MOST_COPIES, MISMATCHES[1], most_follow])

    def optimum(start: np.ndarray, copies: int, segments: int | None = None) -> np.ndarray:
        least, most = low.copy(), high.copy()
        least[2], most[2] = np.log([max(copies - 0.97, 1), copies])
        if segments:
            least[1] = most[1] = math.log(segments)
        return np.asarray(_descended(model, start.clip(least, most), least, most, budget, segments != 1))

    starts = [
        np.array([high[0], low[1] + share * (high[1] - low[1]), 0.5, -0.5, 9.0]) for share in (0.2, 0.7)
    ]
    found = [(optimum(starts[0], 1, 1), False)]
    if model.duration >= 2 * SHORTEST_SEGMENT:
        # The cost jumps with the whole number of copies, so each has a descent of its own.
        each = [(optimum(start, copies), copies) for start in starts for copies in range(1, _MOST_COPIES + 1)]
        best, copies = min(each, key=lambda one: _loss(model, one[0], budget, True))
        found += [(optimum(best, copies, segments), True) for segments in _whole_numbers(math.exp(best[1]))]
    plans = [_rounded(plan, logs, ladder) for logs, ladder in found]
    if not (affordable := [one for one in plans if one.cost <= budget]):
        least = 1.02 * min(float(one.cost) for one in plans) + 1
        raise ValueError(
            f"a budget of {budget:g} CPU seconds is too small for any search of this space: the least is "
            f"{math.ceil(least):.3g}. Give more, or narrow the ranges"
        )
    return min(affordable, key=lambda one: float(one.h0))


def _whole_numbers(value: float) -> set[int]:
    return {math.floor(value + 1e-6), math.ceil(value - 1e-6)}


def _choice(model: SearchModel, logs: _Logs | np.ndarray, ladder: bool) -> Choice:
    span, segments, copies, mismatch, follow = jnp.exp(logs)
    choice = Choice(span, span / segments, 1.0, mismatch, follow if ladder else None)
    # The margin keeps the search from rounding the copies up.
    return choice._replace(within=1.01 * (model.copies(choice) / copies) ** 2)


@jit(3, serial=True, quick=True)
def _loss(model: SearchModel, logs: _Logs | np.ndarray, budget: float, ladder: bool) -> Array:
    choice = _choice(model, logs, ladder)
    amounts = model.work(choice)
    start, rest = amounts.start * model.costs.start, jnp.array(amounts[:-1]) @ jnp.array(model.costs[:-1])
    excesses = jnp.log(
        jnp.array([rest / jnp.maximum(budget - start, 1e-9), SHORTEST_SEGMENT / choice.coherence_time])
    )
    return (
        jnp.log(model.h0(choice))
        + _THRIFT * excesses[0]
        + _PENALTY * jnp.sum(jnp.maximum(excesses + 0.01, 0) ** 2)
    )


@jit(5, serial=True, quick=True)
def _descended(
    model: SearchModel, start: np.ndarray, low: np.ndarray, high: np.ndarray, budget: float, ladder: bool
) -> _Logs:
    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS), b1=0.8, b2=0.9)

    def step(_: int, state: tuple) -> tuple:
        change, moments = optimizer.update(
            jax.jacfwd(partial(_loss, model))(state[0], budget, ladder), state[1]
        )
        return jnp.clip(state[0] + change, low, high), moments

    return lax.fori_loop(0, _STEPS, step, (jnp.asarray(start), optimizer.init(jnp.asarray(start))))[0]


def _rounded(plan: Plan, logs: np.ndarray, ladder: bool) -> Plan:
    span, length, within, mismatch, follow = jax.tree.map(float, _choice(plan._model, logs, ladder))
    if span > (1 - 1e-3) * plan._model.duration:
        span, length = plan._model.duration, length * plan._model.duration / span
    within, follow = (within, round(follow)) if ladder else (mismatch, None)
    return plan.replace(span=span, coherence_time=length, mismatch=(within, mismatch), follow=follow)
