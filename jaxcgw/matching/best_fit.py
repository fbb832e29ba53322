"""Climbing the fitting factor over the sky, with optax, in the coordinates in which its peak is round."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.box_metric import LocalMetric
from jaxcgw.geometry.chart import Chart
from jaxcgw.geometry.metric import sky_metric
from jaxcgw.geometry.modes import MAXIMIZE, WITH_AMPLITUDES, Maximize, phase_part
from jaxcgw.geometry.region import Patch
from jaxcgw.matching.beat import has_envelope
from jaxcgw.matching.fitting import fitting_factor
from jaxcgw.matching.weighting import PSD
from jaxcgw.matching.windowed import windowed_metric
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.sky import angles, direction
from jaxcgw.model.source import Signal, Source, components
from jaxcgw.numerics.ascent import Ascent, Objective
from jaxcgw.numerics.optimizers import AnyOptimizer, Optimizer, check_optimizer
from jaxcgw.support.checks import concrete_tree, one_of, whole

_FLAT = 1e-5
"""A gradient this small leaves 1e-10 of the fitting factor to gain."""
_POLE_GAP = 1e-9
"""Radians. A climb starts this far from a pole, where `phi` has no gradient."""
_LONGEST = 3e3
"""The chart's unit where the metric is flat, in widths of the sky. It leaves no axis without a length."""

_Problem = tuple[tuple[Source, ...], tuple[Source, ...], Network]


class BestFit(NamedTuple):
    """The result of `best_fit`.

    Attributes:
        template: The template at the best place found.
        fitting_factor: Its fitting factor.
        history: The best fitting factor so far, at the start and after each step.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> template, fit, history = cgw.best_fit(source, source.replace(theta=1.0005), obs)
        >>> print(f"theta = {template.theta:.3f}, phi = {template.phi:.3f}")
        theta = 1.000, phi = 2.000
    """

    template: Signal
    fitting_factor: float
    history: Float[np.ndarray, " steps"]


class _Options(NamedTuple):
    optimizer: Optimizer
    maximize: Maximize
    psd: PSD | Sequence[PSD] | None
    antenna: bool
    f_max: float | None


def best_fit(
    source: Signal,
    template: Signal,
    obs: Network,
    *,
    maximize: Maximize = "phase",
    psd: PSD | Sequence[PSD] | None = None,
    antenna: bool = False,
    optimizer: AnyOptimizer | None = None,
    steps: int = 300,
) -> BestFit:
    """Move a template's (theta, phi) uphill in fitting factor, from where it is.

    A flat sky has a second peak on its other face, so the mirror image of the first top is climbed too.

    Args:
        source: The signal to match.
        template: Where to start. The components of a tuple move together.
        obs: An observation, or a tuple of them.
        maximize: As in `fitting_factor`.
        psd: As in `fitting_factor`. It must work under `jax.jit`.
        antenna: As in `fitting_factor`.
        optimizer: Any optax optimiser. Its loss is 1 - FF, and a unit of its step is a radian of rms phase
            error, so the default, `optax.sgd(1.0)`, is the Gauss-Newton method. A step that goes downhill is
            shortened and retried, and the optimiser is restarted if its momentum was the cause.
        steps: The most steps to take.

    Returns:
        The best template found, with its fitting factor and the history of that.

    Raises:
        ValueError: If an argument is bad or traced, or the optimiser needs more than the loss can give it.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> best = cgw.best_fit(source, source.replace(theta=1.0005), obs)
        >>> print(f"from {best.history[0]:.3f} to {best.fitting_factor:.3f}")
        from 0.918 to 1.000
    """
    sources, parts = components(source), components(template, "template")
    steps = whole("steps", steps)
    if concrete_tree((sources, parts, obs)) is None:
        raise ValueError("best_fit runs on the host, so it cannot be traced; call it outside jit and vmap")
    one_of("maximize", maximize, MAXIMIZE)
    checked = check_optimizer(optimizer, _gauss_newton())
    highest = max(float(part.f0) for part in sources + parts)
    psd = tuple(psd) if isinstance(psd, list) else psd
    if psd is not None:
        # Under jit a bad curve could only give NaN; here it is refused with its cause.
        fitting_factor(sources, parts, obs, psd=psd, antenna=antenna)
        psd = jax.tree.map(lambda one: one if callable(one) else float(one), psd, is_leaf=callable)
    options = _Options(checked, maximize, psd, antenna, None if psd is None else highest)
    if has_envelope(sources[0]):
        metric = windowed_metric(sources[0], detectors(obs), highest, maximize)
    else:
        metric = np.asarray(sky_metric(obs, highest, maximize=phase_part(maximize)))
    metric = metric + ANTENNA_METRIC * (antenna or maximize in WITH_AMPLITUDES) * np.eye(3)
    start = np.array(angles(direction(parts[0].theta, parts[0].phi)), float)
    chart = LocalMetric(Box.of(parts[0], {}, Patch()), start, metric).chart(_LONGEST)
    climb = partial(_climb, (sources, parts, obs), options, chart)

    top, history = climb(start, steps)
    if history[-1] < 1 - 1e-8 and len(history) <= steps:
        mirror, more = climb(chart.mirrored(top), steps - len(history))
        top, history = mirror if more[-1] > history[-1] else top, history + more
    theta, phi = top.tolist()
    moved = tuple(part.replace(theta=theta, phi=phi) for part in parts)
    return BestFit(
        moved[0] if isinstance(template, Source) else moved, max(history), np.maximum.accumulate(history)
    )


@cache
def _gauss_newton() -> optax.GradientTransformation:
    return optax.sgd(1.0)


def _climb(
    problem: _Problem, options: _Options, chart: Chart, start: np.ndarray, steps: int
) -> tuple[np.ndarray, list[float]]:
    """The angles of the top that `start` leads to, and the fitting factor there and after each step."""
    chart = chart._replace(origin=np.array([np.clip(start[0], _POLE_GAP, np.pi - _POLE_GAP), start[1]]))
    state, history = Ascent.start(options.optimizer, jnp.zeros(chart.size)), []
    while True:
        state, top = jax.device_get(_step(problem, chart, state, options))
        history.append(float(state.height))
        if not np.isfinite(state.height):
            raise ValueError(
                "the fitting factor at the starting template has no value; `fitting_factor` says why"
            )
        if len(history) > steps or state.arrived(_FLAT):
            return top, history
        if not np.isfinite(state.trial).all():
            raise ValueError(f"the optimizer's step {len(history)} is not finite; check its settings")


@partial(jax.jit, static_argnums=3)
def _step(problem: _Problem, chart: Chart, state: Ascent, options: _Options) -> tuple[Ascent, Array]:
    """The climb after one more trial, and the best angles so far."""
    sources, parts, obs = problem
    optimizer, maximize, psd, antenna, f_max = options

    @jax.jit
    def loss(coordinates: Array) -> tuple[Array, Array]:
        theta, phi = chart.moved(coordinates)
        template = tuple(part.replace(theta=theta, phi=phi) for part in parts)
        fit = fitting_factor(sources, template, obs, maximize=maximize, psd=psd, antenna=antenna, f_max=f_max)
        return 1 - fit, fit

    state = state.step(Objective(loss, chart.on_sky), optimizer)
    return state, chart.moved(state.best)
