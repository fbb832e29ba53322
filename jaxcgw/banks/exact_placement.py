"""Placing a bank by the exact fitting factor: for the F-statistic, or for a population of sources."""

import math
from functools import partial

import jax
import numpy as np

from jaxcgw.banks.counting import count_covering
from jaxcgw.banks.optimization.annealing import Settings
from jaxcgw.banks.optimization.descent import Descent, SourceSampler
from jaxcgw.banks.optimization.exact_loss import ExactLoss, as_points
from jaxcgw.banks.optimization.sky_search import SkySearch
from jaxcgw.banks.overlaps.exact import signal_tensor
from jaxcgw.banks.overlaps.local_metric import fstat_geometry
from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.banks.proofs.fstat import certify_fstat, with_proof
from jaxcgw.banks.starts.baselines import covering, within_budget
from jaxcgw.banks.starts.seeding import seeded
from jaxcgw.geometry.antenna import plus_and_cross, transverse
from jaxcgw.geometry.region import Region
from jaxcgw.model.source import Source

_LEAST_GOAL = 0.0141
"""That of a fitting factor of 0.9999. Past it, a loss is too small for the float32 that templates move by."""
_MOST_TO_PROVE_CLOSELY = 200
_AREA_PER_TEMPLATE = 2.7
"""In squared covering radii. A hexagon has 2.6, and a bank that is not a lattice falls short of it."""
_SLACK = 0.012
"""The share of the radius that is left to the proof, which takes several times as long without it."""
_ROUNDS = 3e4, 20, 45
"""As in `SkySearch`. A round on the exact loss costs several on the second-order one."""
_SAMPLES = 40
"""The sources that each starting template is chosen from."""


def for_radius(
    model: SampledSky, goal: float, method: str, region: Region, given: np.ndarray | None, settings: Settings
) -> tuple[np.ndarray, float]:
    """The units of a bank that loses at most `goal` squared of 2F, and the radius that is proved."""
    if goal < _LEAST_GOAL:
        raise ValueError('with maximize="fstat", min_ff can be at most 0.9999')
    geometry, proved = fstat_geometry(model), partial(with_proof, model, goal=goal)
    sky, units = geometry.ellipsoid.scaled(1 / goal), None
    count = count_covering(sky, method, region)
    if method == "optimized":
        # A region that is narrower than a template needs more than its area says.
        size = min(max(math.ceil(geometry.area / goal**2 / _AREA_PER_TEMPLATE), _along(model, goal)), count)
        model.check_work(max(size, 0 if given is None else len(given)))
        size, radius = size if given is None else len(given), goal * (1 - _SLACK)
        # This proof is too slow to try on every bank that seems to cover.
        units = proved(_search(model, radius, given, settings).fewest(size, radius, lambda units: units))
    if units is None or len(units) >= count:
        model.check_work(count)
        baseline = proved(covering(sky, method, region, settings.seed))
        units = baseline if units is None else min(units, baseline, key=len)
    # Larger banks use all of their radius somewhere, so a closer proof would say nothing new.
    if len(units) > _MOST_TO_PROVE_CLOSELY:
        return units, goal
    # A template that the proof added changes its neighbours' bounds, so a fresh proof may want another.
    while (bound := certify_fstat(model, units, goal).bound) > goal:
        if len(more := proved(units)) == len(units):
            break
        units = more
    return units, min(goal, bound)


def for_size(
    model: SampledSky,
    size: int,
    method: str,
    region: Region,
    given: np.ndarray | None,
    mean: bool,
    sources: Source | None,
    settings: Settings,
) -> np.ndarray:
    """The units of the best bank of a given size."""
    model.check_work(max(size, 0 if given is None else len(given)))
    if sources is not None or mean:
        population = partial(_isotropic, model) if sources is None else _population_of(model, sources)
        units = population(settings.rng, _SAMPLES * size + 1000)[:3].T
        start = seeded(model, units, size, settings.rng, farthest=not mean, given=given)
        distance = np.asarray(model.nearest(start, 1).tree.query(model.points(units))[0])
        # In a hexagonal bank the covering radius is 1.55 times the r.m.s. distance.
        return _search(
            model, 1.55 * np.sqrt(np.mean(distance**2)), start, settings, population, mean
        ).of_size(size)
    geometry = fstat_geometry(model)
    if method != "optimized":
        return within_budget(geometry.ellipsoid, size, method, region, settings.seed)
    radius = max(math.sqrt(geometry.area / size / _AREA_PER_TEMPLATE), _along(model, 1.0) / size)
    return _search(model, radius, given, settings).of_size(size)


def _search(
    model: SampledSky,
    radius: float,
    given: np.ndarray | None,
    settings: Settings,
    population: SourceSampler | None = None,
    mean: bool = False,
) -> SkySearch:
    """The search for a bank whose covering radius will be about this."""
    # Sources that are fixed may lie far from every template, where a climbing probe would get one.
    loss, rng = (
        ExactLoss.of(model, float(np.clip(radius, 0.003, 0.7)), 4.0 if population else 2.5),
        settings.rng,
    )

    def start(size: int) -> np.ndarray:
        if given is not None:
            return given
        return seeded(model, model.sky.spiral(2000 + 10 * size, rng.random(2)), size, rng, farthest=True)

    def descent(units: np.ndarray, size: int) -> Descent:
        return Descent(loss, units.T, settings.optimizer, rng, population=population, mean=mean, size=size)

    return SkySearch(descent, [start], False, _ROUNDS, settings)


def _along(model: SampledSky, radius: float) -> int:
    """How many templates fit end to end along the region."""
    return int(np.ptp(model.sky.spiral(100) * model.sky.axes[None], axis=0).max() / (2 * radius))


def _population_of(model: SampledSky, sources: Source) -> SourceSampler:
    """Draws from a flat batch of sources, without repeats until it is used up."""
    units, signal = model.sky.units(sources.theta, sources.phi), None
    if model.maximize == "fstat":
        signal = np.asarray(jax.jit(signal_tensor)(sources, model.network[0]))
    points = as_points(model, units, np.asarray(sources.f0) / model.f0, signal)
    return lambda rng, size: points[:, np.resize(rng.permutation(len(units)), size)]


def _isotropic(model: SampledSky, rng: np.random.Generator, size: int) -> np.ndarray:
    """Sources drawn evenly from the region, at the highest frequency and with isotropic spin axes."""
    units, cosi, psi = (
        model.sky.spiral(size, rng.random(2)),
        rng.uniform(-1, 1, size),
        rng.uniform(0, math.pi, size),
    )
    plus, cross = plus_and_cross(*transverse(model.sky.directions(units).T))
    cos, sin = np.cos(2 * psi)[None], np.sin(2 * psi)[None]
    signal = [(cos * plus + sin * cross) * (1 + cosi[None] ** 2) / 2, (sin * plus - cos * cross) * cosi[None]]
    return as_points(model, units, np.ones(size), np.stack(signal))
