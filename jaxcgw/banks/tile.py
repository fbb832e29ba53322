"""Tiling a space."""

from dataclasses import replace
from typing import Literal

from jaxcgw.banks.optimization import row_goals
from jaxcgw.banks.optimization.annealing import Settings
from jaxcgw.banks.optimization.descent import Descent
from jaxcgw.banks.tiling import Tiling, checked_data
from jaxcgw.banks.tiling_goals import Problem
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.space import Space
from jaxcgw.model.observation import Network
from jaxcgw.model.segment_list import SegmentList
from jaxcgw.numerics.optimizers import AnyOptimizer
from jaxcgw.support.checks import number, one_of, real, whole
from jaxcgw.support.progress import Reporter, reporter, shows_progress

_LEAST_MISMATCH, _MOST_MISMATCH = 1e-6, 1e6


@shows_progress
def tile(
    space: Space,
    obs: Network,
    mismatch: float | None = None,
    *,
    size: int | None = None,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    method: Literal["optimized", "lattice"] = "optimized",
    objective: Literal["worst", "mean"] = "worst",
    seed: int = 0,
    optimizer: AnyOptimizer | None = None,
    effort: float = 1.0,
    progress: bool | Reporter | None = None,
) -> Tiling:
    """Templates that cover a space: the fewest found for a `mismatch`, or the best of a given `size`.

    Args:
        space: What to cover.
        obs: An observation, or a tuple of them.
        mismatch: The most phase variance between a source and its nearest template or, with
            `objective="mean"`, the most that its mean over the space may be.
        size: The most templates, in place of `mismatch`.
        coherence_time: The length in seconds of a semi-coherent search's segments. None is coherent.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.
        method: "lattice" is A_n*, trimmed to the space. "optimized" moves its rows by gradients, and gives
            the lattice where that is better, or too large to optimise.
        objective: Which mismatch counts: the "worst", or the "mean" of isotropic, uniform sources.
        seed: The same seed gives the same tiling.
        optimizer: Any optax optimiser; by default an Adam. Its steps are in covering radii, and are annealed.
        effort: Scales the number of rounds of optimisation, and so the time. A low one moves only
            whole stacks of rows.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead,
            often, with the name of the stage and the fraction of it that is done.

    Returns:
        The tiling. Its `mismatch` is the worst, whatever the objective.

    Raises:
        ValueError: If an argument is out of range, the metric is singular, or the tiling would pass a limit.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> tiling = cgw.tile(cgw.Space(f0=(20, 20.001)), obs, 0.3, method="lattice")
        >>> print(f"{len(tiling):.0e} templates, mismatch {tiling.mismatch:.1f}", tiling.proved)
        3e+04 templates, mismatch 0.3 True
    """
    one_of("method", method, ("optimized", "lattice"))
    mean = one_of("objective", objective, ("worst", "mean")) == "mean"
    if (mismatch is None) == (size is None):
        raise ValueError("give either mismatch, the most phase variance, or size, the most templates")
    if method == "lattice" and optimizer is not None:
        raise ValueError('optimizer needs method="optimized"')
    effort = number(
        "effort", real("effort", effort, "above 0 and at most 100", lambda x: (x > 0) & (x <= 100))
    )

    def report(stage: str, done: float, descent: Descent | None) -> None:
        if descent is not None and descent.diverged:
            raise ValueError("the optimizer took a step that is not finite; lower its learning rate")
        reporter(progress)(stage, done)

    settings = Settings.of(optimizer, effort, seed, report)
    goal = check_mismatch(mismatch) if size is None else whole("size", size, 1)

    problem, better = problem_of(space, obs, coherence_time, settings.seed, segments), None
    # Unless it is the goal, the worst mismatch is known only at the end, and is checked again there.
    problem.check_frequencies(0.0 if mean or isinstance(goal, int) else goal)
    if isinstance(goal, int):
        layout, best = problem.lattice_of_size(goal)
        if method == "optimized" and (
            better := row_goals.of_size(problem, layout, best, goal, mean, settings)
        ):
            best = min(best, better, key=lambda one: problem.mean(one.rows) if mean else one.mismatch)
    else:
        layout, best = problem.lattice_with_mean(goal) if mean else problem.lattice_within(goal)
        if method == "optimized" and mean:
            better = row_goals.with_mean(problem, layout, best, goal, settings)
        elif method == "optimized":
            better = row_goals.within(problem, layout, best, settings)
        best = min(best, better or best, key=lambda one: len(one.rows))
    problem.check_frequencies(best.mismatch)
    enough = problem.radius(best.mismatch) if problem.proved and not mean else 0.0
    return Tiling(replace(best.rows, enough=enough), float(best.mismatch), problem.proved)


def check_mismatch(mismatch: float | None) -> float:
    """Check a mismatch that a tiling is asked for."""
    rule = f"from {_LEAST_MISMATCH:g} to {_MOST_MISMATCH:g}"
    return number(
        "mismatch", real("mismatch", mismatch, rule, lambda x: (x >= _LEAST_MISMATCH) & (x <= _MOST_MISMATCH))
    )


def problem_of(
    space: Space,
    obs: Network,
    coherence_time: float | None,
    seed: int = 0,
    segments: SegmentList | None = None,
) -> Problem:
    """Check what is to be tiled, and measure it."""
    return Problem.of(Embedding.linear(space, *checked_data(space, obs, coherence_time, segments)), seed)
