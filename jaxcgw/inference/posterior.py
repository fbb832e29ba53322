"""The posterior of a source's parameters, and its odds against noise."""

import dataclasses
import math

import jax
import numpy as np

from jaxcgw.data.prepared import Data, Prepared, as_prepared, raw_parts
from jaxcgw.data.series import SFTs
from jaxcgw.detection.demodulation import cuts_for
from jaxcgw.detection.log_likelihood import LikelihoodTables, sft_response, sfts_of, tables_for
from jaxcgw.detection.refusal import refusal, refuse_missed, warn_if_missed
from jaxcgw.geometry.space import Space
from jaxcgw.inference.amplitudes import NAMES, Run, integrate
from jaxcgw.inference.convergence import MOST_R_HAT, diagnose, warn_if_poor
from jaxcgw.inference.odds import refined_odds
from jaxcgw.inference.prior import Prior, named_values
from jaxcgw.inference.result import Posterior
from jaxcgw.inference.survey import model_of, survey
from jaxcgw.inference.tempering import PARTICLES, Population
from jaxcgw.model.source import Source, single
from jaxcgw.support.backend import is_traced
from jaxcgw.support.checks import concrete_tree, number, require_x64, whole
from jaxcgw.support.progress import Reporter, reporter, shows_progress

_RUNS = 4
_WANTED_EFFECTIVE = 1200
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 32
"""Rounds of moves between samples. They are doubled until there are enough effective samples."""

_match = jax.jit(LikelihoodTables.sums)


@shows_progress
def posterior(
    source: Source,
    data: Data,
    *,
    h0_max: float,
    space: Space | None = None,
    seed: int = 0,
    progress: bool | Reporter | None = None,
) -> Posterior:
    """The posterior of a source's amplitudes and, with `space`, of its phase parameters too.

    The likelihood is `log_likelihood`. The prior is uniform in `h0` up to `h0_max`, in `cosi`, `psi` and
    `phi0`, and in the ranges of the space, and isotropic on its sky. The amplitudes alone are integrated by
    quadrature. A space is sampled by sequential Monte Carlo.

    Args:
        source: Gives the phase parameters; its own amplitudes are not used. With `space`, it only tells the
            sampler where to look first.
        data: As in `log_likelihood`.
        h0_max: The top of the prior on `h0`. Once it is above the posterior, the odds are inverse to it.
        space: The phase parameters that are unknown, such as `Space(source, f0=(low, high))`.
        seed: The same seed gives the same samples.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the name of a stage, and the fraction of it that is done.

    Returns:
        4,000 samples, the odds, and figures of convergence.

    Raises:
        ValueError: If `h0_max` is not above zero, the data are all zero, an argument is traced, or the source
            or the space leaves the data's band or is off wherever there are data.

    Warns:
        UserWarning: If `h0_max` cuts the posterior off, the runs disagree, or the space is very large.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> fit = cgw.posterior(source, data, h0_max=1e-23)
        >>> print(f"ln odds {fit.log_odds:.0f}, h0 < {fit.upper_limit(0.95):.1e}")
        ln odds 31, h0 < 1.3e-24
    """
    require_x64()
    source, h0_max = single(source), number("h0_max", h0_max)
    if h0_max <= 0:
        raise ValueError(f"h0_max must be positive, or the prior on h0 has no width, got {h0_max:g}")
    if not isinstance(space, Space | None):
        raise ValueError(f"space must be a Space or None, got {type(space).__name__}")
    rng, prepared = np.random.default_rng(whole("seed", seed)), _checked(source, data)

    if space is None:
        refuse_missed([source], prepared)
        sums = _match(tables_for(source, prepared), source, sft_response(source, sfts_of(prepared)))
        if not all(np.isfinite(term).all() for term in sums.terms):
            raise refusal(source, prepared, cuts_for(source, prepared))
        warn_if_missed(source, prepared, sums.terms.aa)
        fit = _joined(integrate(sums, h0_max, _RUNS, 2 * PARTICLES, rng), {}, h0_max, source)
    else:
        fit = _sample(source, prepared, h0_max, space, rng, reporter(progress))
    warn_if_poor(fit)
    return fit


def _checked(source: Source, data: Data) -> Prepared:
    if concrete_tree(source) is None or any(is_traced(x) for x in jax.tree.leaves(data)):
        raise ValueError("posterior runs on the host, so call it outside jit, vmap and grad")
    if isinstance(data, Prepared):
        values = [stream.values for stream in as_prepared(data)._network.streams]
    else:
        values = [part.bins if isinstance(part, SFTs) else part.samples for part in raw_parts(data)]
    if not any(np.asarray(part).any() for part in values):
        raise ValueError("the data are all zero: they hold no noise, so they give no posterior and no limit")
    return as_prepared(data)


def _sample(
    source: Source,
    data: Prepared,
    h0_max: float,
    space: Space,
    rng: np.random.Generator,
    progress: Reporter,
) -> Posterior:
    prior = Prior.of(space, data._network.obs)
    if shared := [name for name in space.ranges if name in NAMES]:
        raise ValueError(f"the space ranges over a field named {shared[0]}, as an amplitude is; rename it")
    if space.source is None and (
        source.modulations or source.timing or (source.binary and not prior.base.binary)
    ):
        raise ValueError(
            "the space would leave out the source's orbit or modulations, or its timing model; "
            "write Space(source, ...)"
        )
    progress("surveying the space", 0.0)
    model = model_of(prior, data, h0_max)
    start, positions = survey(model, source, data, rng, lambda done: progress("surveying the space", done))
    populations = [
        Population(model, start, part[:PARTICLES], rng) for part in np.array_split(positions, _RUNS)
    ]
    for index, population in enumerate(populations):
        # The exponent grows about geometrically, so its fourth root is a fairer measure of the work done.
        population.temper(
            lambda exponent, index=index: progress("tempering", (index + exponent**0.25) / _RUNS)
        )
    rounds = _FEWEST_ROUNDS
    while True:
        runs = []
        for population in populations:
            progress(f"sampling, {rounds} rounds apart", len(runs) / _RUNS)
            runs.append(population.sample(rounds))
        values = named_values(space, prior, np.concatenate([run.positions for run in runs]))
        fit = _joined(runs, values, h0_max, prior.base)
        enough = min(fit.effective_samples.values()) >= _WANTED_EFFECTIVE
        if rounds == _MOST_ROUNDS or (enough and max(fit.r_hat.values()) <= MOST_R_HAT):
            break
        rounds *= 2
    if odds := refined_odds(model, start, positions, runs, rng):
        return dataclasses.replace(fit, log_odds=odds[0], log_odds_error=odds[1])
    return fit


def _joined(runs: list[Run], values: dict[str, np.ndarray], h0_max: float, source: Source) -> Posterior:
    """The runs as one result. `values` holds their phase parameters."""
    samples = (
        dict(zip(NAMES, np.concatenate([run.amplitudes for run in runs]).T.copy(), strict=True)) | values
    )
    figures = {name: diagnose(column.reshape(len(runs), -1)) for name, column in samples.items()}
    most, odds = sum(run.most_effective for run in runs), np.array([run.log_odds for run in runs])
    return Posterior(
        samples,
        log_odds=float(np.logaddexp.reduce(odds) - math.log(len(runs))),
        log_odds_error=float(odds.std(ddof=1) / math.sqrt(len(runs))),
        effective_samples={name: float(min(effective, most)) for name, (effective, _) in figures.items()},
        r_hat={name: r_hat for name, (_, r_hat) in figures.items()},
        h0_max=h0_max,
        ref_time=None if source.ref_time is None else float(source.ref_time),
        runs=len(runs),
    )
