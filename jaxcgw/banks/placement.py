"""Placing a bank."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from jaxcgw.banks.bank import Bank, Step
from jaxcgw.banks.counting import count_covering
from jaxcgw.banks.exact_placement import for_radius, for_size
from jaxcgw.banks.fitting import flat_sources, why_every_pair
from jaxcgw.banks.optimization.annealing import Settings
from jaxcgw.banks.optimization.descent import Descent
from jaxcgw.banks.optimization.loss import Loss
from jaxcgw.banks.optimization.sky_search import SkySearch
from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.banks.proofs.certificate import certify
from jaxcgw.banks.starts.baselines import covering, within_budget
from jaxcgw.banks.starts.near_sun import solar_margins
from jaxcgw.banks.starts.patterns import starts_for
from jaxcgw.banks.starts.stochastic import with_gaps_filled
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.region import Region
from jaxcgw.geometry.sky import SkyMaximize, ff_within, radius_for, sky_of
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.source import Source
from jaxcgw.numerics.optimizers import AnyOptimizer
from jaxcgw.support.checks import concrete_tree, number, one_of, positive, real, require_x64, whole
from jaxcgw.support.progress import Progress, Reporter, reporter, shows_progress
from jaxcgw.support.types import Real

MOST_TEMPLATES = {"optimized": 200_000, "stochastic": 500_000, "lattice": 5_000_000, "grid": 20_000_000}

_MOST_TO_PROVE_CLOSELY = 5000
"""Larger banks use all of their radius somewhere, so a closer proof than `min_ff` would say nothing new."""
_ROUNDS = 2.5e5, 24, 500
_SLACK = 0.001
"""The share of the radius that the optimiser leaves to the proof."""
_LATTICE_SHARE = 0.94
"""About what an optimised bank needs of the lattice's templates."""


@shows_progress
def place_templates(
    obs: Network,
    f0: float,
    min_ff: float | None = None,
    *,
    size: int | None = None,
    maximize: SkyMaximize = "phase",
    method: Literal["optimized", "lattice", "stochastic", "grid"] = "optimized",
    region: Region = None,
    seed: int = 0,
    objective: Literal["worst", "mean"] = "worst",
    start: Bank | tuple[Real, Real] | None = None,
    optimizer: AnyOptimizer | None = None,
    effort: float = 1.0,
    progress: bool | Callable[[Step], object] | Progress | None = None,
    sources: Source | None = None,
) -> Bank:
    """A bank of sky templates: the smallest that is proved to reach `min_ff`, or the best of a given `size`.

    If the optimisation is interrupted with Ctrl-C, the best bank so far is returned, with its proof.

    Args:
        obs: An observation, or a tuple of them.
        f0: The highest frequency to be searched.
        min_ff: The least fitting factor that any direction in the region may have.
        size: The number of templates, in place of `min_ff`. Only "optimized" meets it exactly; the other
            methods stay within it.
        maximize: What the search maximises over: "none", "phase", "frequency", or "fstat" for a search
            with the F-statistic. Only "fstat" holds the antenna pattern, and so bounds the share of 2F.
        method: "optimized", or one of the baselines "lattice", "stochastic" and "grid".
        region: A `SkyDisc` or a `SkyBox`, or None for the whole sky.
        seed: The same seed gives the same bank.
        objective: With `size`, which fitting factor to raise: the "worst", or the "mean" over the sky.
        start: A bank, or arrays (theta, phi), to polish in place of starting afresh. With neither `min_ff`
            nor `size`, it keeps its size.
        optimizer: Any optax optimiser; by default an Adam. Its steps are in covering radii, and are annealed.
        effort: Scales the number of rounds of optimisation, and so the time.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            after each round, with a `Step` (templates, fitting_factor, done).
        sources: With `size`, a batch of sources to which the `objective` applies, in place of the whole
            region. Their directions, frequencies and polarisations count; give some tens for each template.

    Returns:
        The bank. Its `certified_ff` is a proved bound over the region, and at least `min_ff`.

    Raises:
        ValueError: If the arguments conflict or are out of range, or the bank would pass its method's limit.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> bank = cgw.place_templates(obs, 5.0, 0.97, maximize="frequency", effort=0.05)
        >>> print(bank.certified_ff >= 0.97)
        True
        >>> len(bank) < cgw.count_templates(obs, 5.0, 0.97, maximize="frequency")  # than a lattice
        True
    """
    one_of("method", method, MOST_TEMPLATES)
    one_of("objective", objective, ("worst", "mean"))
    effort = positive("effort", number("effort", effort))
    chosen = any(choice is not None for choice in (start, optimizer, sources)) or objective != "worst"
    if method != "optimized" and chosen:
        raise ValueError(f'start, optimizer, objective and sources need method="optimized", got {method!r}')
    if start is not None and not isinstance(start, Bank):
        if not isinstance(start, tuple | list) or len(start) != 2:
            raise ValueError(f"start must be a Bank or a pair of arrays (theta, phi), got {start!r:.60}")
        start = Bank(obs, f0, *start)  # pyright: ignore[reportArgumentType]
    if start is not None and min_ff is None and size is None:
        size = len(start)
    if (min_ff is None) == (size is None):
        raise ValueError("give either min_ff, the least fitting factor, or size, the number of templates")
    if objective == "mean" and size is None:
        raise ValueError(
            'objective="mean" needs size in place of min_ff, which fixes the worst fitting factor'
        )

    if sources is not None:
        sources = _checked_population(sources, obs, f0, maximize, size)
    size = None if size is None else whole("size", size, 1)
    exact, history = maximize == "fstat" or sources is not None, []

    def report(stage: str, done: float, descent: Descent | None) -> None:
        assert descent is not None
        templates, reading = len(descent), descent.reading
        distance = descent.loss.radius * (reading.typical if descent.method.mean else reading.worst)
        history.append(Step(templates, ff_within(distance, "fstat" if exact else maximize), done))
        if isinstance(progress, Progress):
            progress(stage, done, f"trying {templates:,} template{'s' * (templates != 1)}")
        elif callable(progress):
            progress(history[-1])

    settings, mean = Settings.of(optimizer, effort, seed, report), objective == "mean"
    model = SampledSky.of(obs, f0, maximize, region) if exact else None
    sky = sky_of(obs, f0, maximize, region) if model is None else model.sky
    given, proved = None if start is None else sky.units(start.theta, start.phi), None
    if min_ff is not None and model is not None:
        units, proved = for_radius(model, radius_for(min_ff, maximize), method, region, given, settings)
    elif min_ff is not None:
        units, proved = _for_radius(sky, radius_for(min_ff), method, region, given, settings)
    elif size is not None and model is not None:
        units = for_size(model, size, method, region, given, mean, sources, settings)
    else:
        units = _for_size(sky, size or 1, method, region, given, mean, settings)
    bank = Bank(
        obs, f0, *sky.angles(units), maximize=maximize, region=region, min_ff=min_ff, history=tuple(history)
    )
    return bank if proved is None else bank._vouched(ff_within(proved, maximize))


def _checked_population(
    sources: Source, obs: Network, f0: float, maximize: SkyMaximize, size: int | None
) -> Source:
    """The sources as one flat batch on the host."""
    flat = concrete_tree(flat_sources(sources, maximize))
    if flat is None:
        raise ValueError("banks are built on the host: call this outside jit, vmap and grad")
    if size is None:
        raise ValueError("sources needs size in place of min_ff, which is a promise for the whole region")
    if reason := why_every_pair(flat, detectors(obs), maximize):
        raise ValueError(f"a bank cannot be placed for these sources: {reason}")
    if not len(flat.theta) or flat.f0.max() > number("f0", f0):
        raise ValueError(f"sources must hold at least one source, and none above the bank's f0 of {f0:g} Hz")
    return flat


@shows_progress
def cover_sphere(
    metric: Real,
    size: int,
    *,
    seed: int = 0,
    optimizer: AnyOptimizer | None = None,
    effort: float = 1.0,
    progress: bool | Reporter | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Place points on the sphere so that every direction is close to one of them.

    The squared distance between two unit vectors that differ by `dn` is `dn . metric . dn`.

    Args:
        metric: Any symmetric, positive semi-definite 3x3 matrix. The identity gives the ordinary sphere.
        size: The number of points.
        seed: The same seed gives the same points.
        optimizer: Any optax optimiser, as in `place_templates`.
        effort: Scales the number of rounds of optimisation, and so the time.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the stage, "optimising", and the fraction of it that is done.

    Returns:
        Arrays `(theta, phi)` of the points' colatitudes and longitudes.

    Raises:
        ValueError: If `metric` is zero or is not such a matrix, or another argument is out of range.

    Examples:
        >>> theta, phi = cgw.cover_sphere(np.eye(3), 6, effort=0.2)
        >>> x, y, z = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
        >>> angles = np.degrees(np.arccos(np.clip(x[0] * x + y[0] * y + z[0] * z, -1, 1)))
        >>> print(np.sort(angles).round(-1))  # from the first point: an octahedron
        [  0.  90.  90.  90.  90. 180.]
    """
    require_x64()
    metric = np.asarray(real("metric", metric))
    if metric.shape != (3, 3):
        raise ValueError(f"metric must be a 3x3 matrix, got shape {metric.shape}")
    metric = np.divide(metric, max(abs(metric).max(), 1e-300))
    if abs(metric - metric.T).max() > 1e-9 or np.linalg.eigvalsh(metric)[0] < -1e-9 or not metric.any():
        raise ValueError("metric must be symmetric and positive semi-definite, and not zero")
    tell, effort = reporter(progress), positive("effort", number("effort", effort))
    settings = Settings.of(optimizer, effort, seed, lambda stage, done, _: tell(stage, done))
    sky = Ellipsoid.of(metric)
    return sky.angles(_for_size(sky, whole("size", size, 1), "optimized", None, None, False, settings))


def _for_radius(
    sky: Ellipsoid, radius: float, method: str, region: Region, given: np.ndarray | None, settings: Settings
) -> tuple[np.ndarray, float]:
    """The units of a covering by balls of a given radius, and the radius, perhaps smaller, that is proved."""
    scaled = sky.scaled(1 / radius)
    _check_size(max(count_covering(scaled, method, region), 0 if given is None else len(given)), method)
    units = (
        covering(scaled, method, region, settings.seed) if given is None else with_gaps_filled(scaled, given)
    )
    if method == "optimized" and len(units) > 1:
        size = math.ceil(_LATTICE_SHARE * len(units))
        search = _search(sky, radius, size, None if given is None else units, settings)
        units = search.fewest(size, radius * (1 - _SLACK), partial(with_gaps_filled, scaled), units)
    return units, radius if len(units) > _MOST_TO_PROVE_CLOSELY else min(radius, certify(sky, units).bound)


def _for_size(
    sky: Ellipsoid,
    size: int,
    method: str,
    region: Region,
    given: np.ndarray | None,
    mean: bool,
    settings: Settings,
) -> np.ndarray:
    """The units of the best bank of a given size."""
    _check_size(max(size, 0 if given is None else len(given)), method)
    units = within_budget(sky, size, method, region, settings.seed) if given is None else given
    if method != "optimized":
        return units
    radius = certify(sky, units, tolerance=0.1).reached * math.sqrt(len(units) / size)
    if not mean:
        return _search(sky, radius, size, given, settings).of_size(size)
    # An even covering has the order that the best bank needs, and descent from disorder never finds it.
    half = settings._replace(effort=settings.effort / 2)
    if given is None:
        given = _search(sky, radius, size, None, half.between(0, 0.5)).of_size(size)
    return _search(sky, radius, size, given, half.between(0.5, 1), mean=True).of_size(size)


def _search(
    sky: Ellipsoid, radius: float, size: int, given: np.ndarray | None, settings: Settings, mean: bool = False
) -> SkySearch:
    """The search for about so many templates, whose covering radius will be about this."""
    loss, scaled, rng = Loss.over(sky, radius), sky.scaled(1 / radius), settings.rng
    starts = [lambda size, start=start: start(scaled, size, rng) for start in starts_for(scaled, size)]

    def isotropic(rng: np.random.Generator, size: int) -> np.ndarray:
        return sky.spiral(size, rng.random(2)).T

    def descent(units: np.ndarray, size: int) -> Descent:
        if mean:
            return Descent(loss, units.T, settings.optimizer, rng, population=isotropic, mean=True, size=size)
        return Descent(loss, units.T, settings.optimizer, rng, margins=partial(solar_margins, sky), size=size)

    if given is None:
        return SkySearch(descent, starts, True, _ROUNDS, settings)
    return SkySearch(descent, [lambda size: given], False, _ROUNDS, settings)


def _check_size(size: int, method: str) -> None:
    if size > MOST_TEMPLATES[method]:
        remedy = (
            'method="lattice"'
            if size <= MOST_TEMPLATES["lattice"]
            else "SkyLattice, which stores no templates"
        )
        raise ValueError(
            f"this bank would have about {size:.3g} templates, and the {method} method is limited to "
            f"{MOST_TEMPLATES[method]:,}; use {remedy}, or a smaller region, min_ff, f0 or duration"
        )
