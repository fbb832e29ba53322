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

from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.metric import sky_metric
from jaxcgw.matching.beat import has_envelope
from jaxcgw.matching.fitting import MAXIMIZE, WITH_AMPLITUDES, Maximize, fitting_factor, phase_part
from jaxcgw.matching.weighting import PSD
from jaxcgw.matching.windowed import windowed_metric
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.sky import angles
from jaxcgw.model.source import Signal, Source, components
from jaxcgw.numerics.optimizers import AnyOptimizer, Optimizer, check_optimizer
from jaxcgw.support.checks import concrete_tree, one_of, whole
from jaxcgw.support.types import AnyArray

_FLAT = 1e-5
"""A gradient this small leaves 1e-10 of the fitting factor to gain."""
_PATIENCE = 40
"""Steps in a row that may fail. Fourteen of them halve a step down to `_LEAST_SCALE`."""
_LEAST_SCALE = 1e-4
_POLE_GAP = 1e-12
_BEAM_METRIC = 2.0
"""The beam pattern is quadratic in the direction, so it changes over a radian however short the data."""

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
    top = max(float(part.f0) for part in sources + parts)
    psd = tuple(psd) if isinstance(psd, list) else psd
    if psd is not None:
        # Under jit a bad curve could only give NaN; here it is refused with its cause.
        fitting_factor(sources, parts, obs, psd=psd, antenna=antenna)
        psd = jax.tree.map(lambda one: one if callable(one) else float(one), psd, is_leaf=callable)
    options = _Options(checked, maximize, psd, antenna, None if psd is None else top)
    if has_envelope(sources[0]):
        metric = windowed_metric(sources[0], detectors(obs), top, maximize)
    else:
        metric = np.asarray(sky_metric(obs, top, maximize=phase_part(maximize)))
    # Without the beam pattern a trace of the sphere is still added, so that no axis has zero length.
    sky = Ellipsoid.of(
        metric + (_BEAM_METRIC if antenna or maximize in WITH_AMPLITUDES else 1e-8) * np.eye(3)
    )
    climb = partial(_climb, (sources, parts, obs), options, sky)

    unit, history = climb(sky.units(np.array([parts[0].theta]), np.array([parts[0].phi]))[0], steps)
    if history[-1] < 1 - 1e-8 and len(history) <= steps:
        mirror, more = climb(unit * (1, 1, -1), steps - len(history))
        unit, history = mirror if more[-1] > history[-1] else unit, history + more
    theta, phi = map(float, angles(tuple(_direction(sky, unit))))
    moved = tuple(part.replace(theta=theta, phi=phi) for part in parts)
    return BestFit(
        moved[0] if isinstance(template, Source) else moved, max(history), np.maximum.accumulate(history)
    )


@cache
def _gauss_newton() -> optax.GradientTransformation:
    return optax.sgd(1.0)


def _direction(sky: Ellipsoid, unit: np.ndarray) -> np.ndarray:
    """The ecliptic unit vector, kept off the poles, where `phi` has no gradient."""
    n = sky.directions(unit)
    return n + np.array([_POLE_GAP, 0, 0]) if np.hypot(n[0], n[1]) < _POLE_GAP / 2 else n


def _climb(
    problem: _Problem, options: _Options, sky: Ellipsoid, unit: np.ndarray, steps: int
) -> tuple[np.ndarray, list[float]]:
    """The top that `unit` leads to, and the fitting factor at the start and after each step."""
    # The optimiser's parameters count from here, or weight decay would pull them far along the ellipsoid.
    start = unit

    def assess(
        unit: np.ndarray, state: optax.OptState
    ) -> tuple[float, np.ndarray, np.ndarray, optax.OptState]:
        tangents = np.linalg.svd(unit[None])[2][1:].T
        chart = sky.frame.T @ tangents @ np.linalg.pinv(sky.axes[:, None] * tangents)
        fit, slope, update, state = _step(
            problem, (unit - start) * sky.axes, _direction(sky, unit), chart, state, options
        )
        return float(fit), np.asarray(slope), np.asarray(update), state

    fit, slope, update, state = assess(unit, options.optimizer.init(jnp.zeros(3)))
    if np.isnan(fit):
        raise ValueError(
            "the fitting factor at the starting template has no value; `fitting_factor` says why"
        )
    history, scale, failures = [fit], 1.0, 0
    while len(history) <= steps and np.linalg.norm(slope) > _FLAT and failures < _PATIENCE:
        if not np.isfinite(update).all():
            raise ValueError(f"the optimizer's step {len(history)} is not finite; check its settings")
        if not update.any():
            # The optimiser is gathering gradients, as MultiSteps does, or warming up.
            _, _, update, state = assess(unit, state)
            history.append(fit)
            continue
        # The ellipsoid's nearest point, unlike a straight line in angle, follows the peak's curved ridge.
        trial = sky.project((unit * sky.axes + scale * update)[None])[0]
        outcome = assess(trial, state)
        if outcome[0] > fit:
            unit, (fit, slope, update, state) = trial, outcome
            scale, failures = min(2 * scale, 1.0), 0
        else:
            if update @ slope < 0:
                # Its momentum points downhill, and would take many steps to turn.
                state = options.optimizer.init(jnp.asarray((unit - start) * sky.axes))
            _, _, update, state = assess(unit, state)
            scale, failures = max(scale / 2, _LEAST_SCALE), failures + 1
        history.append(fit)
    return unit, history


@partial(jax.jit, static_argnums=5)
def _step(
    problem: _Problem,
    point: Float[AnyArray, " 3"],
    n: Float[AnyArray, " 3"],
    chart: Float[AnyArray, "3 3"],
    state: optax.OptState,
    options: _Options,
) -> tuple[Array, Array, Array, optax.OptState]:
    """The fitting factor and its gradient at a point of the ellipsoid, and the optimiser's next move."""
    sources, parts, obs = problem
    optimizer, maximize, psd, antenna, f_max = options

    @jax.jit
    def loss(moved: Array) -> Array:
        x, y, z = n + chart @ (moved - point)
        theta, phi = angles((x, y, z))
        template = tuple(part.replace(theta=theta, phi=phi) for part in parts)
        return 1 - fitting_factor(
            sources, template, obs, maximize=maximize, psd=psd, antenna=antenna, f_max=f_max
        )

    here = jnp.asarray(point)
    value, gradient = jax.value_and_grad(loss)(here)
    update, state = optimizer.update(loss, value, gradient, state, here)
    return 1 - value, -gradient, update, state
