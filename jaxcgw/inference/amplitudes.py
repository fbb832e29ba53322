"""The posterior of h0, cosi, psi and phi0, given a template's projections.

For one orientation (cosi, psi), the likelihood's integral over phi0 is a Bessel function, and the rest is
a function of h0 alone. So h0 and phi0 are drawn directly, and only the orientation has to be explored.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e
from jaxtyping import Float
from scipy.ndimage import maximum_filter
from scipy.special import logsumexp
from scipy.stats import qmc

from jaxcgw.detection.log_likelihood import Sums
from jaxcgw.numerics.elementary import TAU, argument, cos_sin, phasor
from jaxcgw.support.types import Scalar

NAMES = ("h0", "cosi", "psi", "phi0")

_CELLS = 24
_REACH = 4.5
"""A density is tabulated in `_CELLS` cells, this many standard deviations either side of its peak."""
_TAIL_SHARE = 1e-3
"""The probability given to each side beyond them, since Student's t has longer tails than a Gaussian."""
_REFITS = 2

_GRID = 64
"""Orientations are tabulated on a square grid of this side, which closes in on the posterior."""
_NEGLIGIBLE = 18.0
"""It leaves out orientations whose log likelihood is this far below the best: 6 standard deviations."""
_MOST_ZOOMS = 12
_GRIDS_A_RUN = 4


class Draw(NamedTuple):
    """Amplitudes in the order of `NAMES`, and ln of likelihood times prior over the density of the draw."""

    amplitudes: Float[Array, "*draws 4"]
    log_weight: Float[Array, "*draws"]


class Run(NamedTuple):
    """One of several independent sets of equally weighted samples, and its estimate of the ln odds."""

    amplitudes: Float[np.ndarray, "draws 4"]
    positions: Float[np.ndarray, "draws dimensions"]
    log_odds: float
    most_effective: float = math.inf
    """A bound on its effective samples, where their order does not show it."""


def draw(sums: Sums, h0_max: Scalar, uniform: Float[Array, " 4"]) -> Draw:
    """Amplitudes from four uniform numbers. The mean weight over them all is the odds against noise.

    The first two numbers are fractions of the ranges of `cosi` and `psi`. The weight hardly depends on the
    other two, which pick `h0` and `phi0` from very nearly their posterior for that orientation.
    """
    cosi, psi = 2 * uniform[0] - 1, (uniform[1] % 1 - 0.5) * math.pi / 2
    overlaps, powers = sums.polarised(h0_max * (1 + cosi**2) / 2, h0_max * cosi, psi)

    def gaussian(amplitude: Array) -> Array:
        return (overlaps * amplitude.conj()).real - powers * (amplitude * amplitude.conj()).real / 2

    # Near its peak, Student's t is a Gaussian with the variances that the best signal leaves.
    overlap, power = overlaps.sum(), powers.sum()
    for _ in range(_REFITS if len(powers) > 1 else 0):
        weights = 1 / sums.residual(gaussian(overlap / jnp.maximum(jnp.abs(overlap), power + 1e-300)))
        overlap, power = jnp.sum(weights * overlaps), jnp.sum(weights * powers)

    # Here h0 is in units of h0_max. If that cuts the peak off, the density falls exponentially from 1.
    size, power = jnp.abs(overlap), power + 1e-100
    peak, reach = size / power, _REACH / jnp.sqrt(power)
    excess = jnp.maximum(peak - 1, 0)
    low = jnp.minimum(peak, 1) - reach**2 / (jnp.hypot(excess, reach) + excess)
    h0, h0_density = _tabulated(
        lambda h: (h * (size - h * power / 2), i0e(h * size)), low, peak + reach, uniform[2]
    )
    half = _REACH / TAU / jnp.sqrt(h0 * size + 1e-100)
    turn, turn_density = _tabulated(
        lambda x: (-h0 * size * cos_sin(x)[0], 1.0), 0.5 - half, 0.5 + half, uniform[3]
    )
    cycles = (argument(overlap) + turn - 0.5) % 1
    log_weight = sums.total(gaussian(h0 * phasor(cycles))) - jnp.log(h0_density * turn_density)
    return Draw(jnp.stack([h0 * h0_max, cosi, psi, TAU * cycles]), log_weight)


def _tabulated(
    density: Callable[[Array], tuple[Array, Array | float]], low: Array, high: Array, uniform: Array
) -> tuple[Array, Array]:
    """A draw from 0 to 1 out of a histogram of `density`, and the histogram's height there.

    `density` gives an exponent and a factor. Nearly all of its integral must lie from `low` to `high`.
    """
    low, high = jnp.maximum(low, 0), jnp.minimum(high, 1)
    step = (high - low) / _CELLS
    exponent, factor = density(low + step * (jnp.arange(_CELLS) + 0.5))
    masses = jnp.exp(exponent - exponent.max()) * factor
    below, above = (jnp.minimum(_TAIL_SHARE, width / step) for width in (low, 1 - high))
    masses = jnp.concatenate([below[None], masses / masses.sum() * (1 - below - above), above[None]])
    ends = masses @ np.triu(np.ones((_CELLS + 2, _CELLS + 2)))
    cell = jnp.sum(ends[:-1] <= uniform)
    begin = jnp.where(cell == 0, 0.0, low + step * (cell - 1))
    width = jnp.where(cell == 0, low, jnp.where(cell > _CELLS, 1 - high, step))
    height = masses[cell] / width
    return jnp.clip(begin + width - (ends[cell] - uniform) / height, 0, 1), height


_draw_many = jax.jit(jax.vmap(draw, (None, None, 0)))


def integrate(sums: Sums, h0_max: float, runs: int, draws: int, rng: np.random.Generator) -> list[Run]:
    """The odds by quasi-Monte Carlo quadrature, and samples picked from its nodes by their weights."""
    corner, sides, table = _orientation_grid(sums, h0_max)
    # Each cell takes its neighbours' best, so that none is rated far below the highest point within it.
    shares = maximum_filter(np.exp(table - table.max()), 3, mode="nearest").ravel()
    shares = 0.99 * shares / shares.sum() + 0.01 / shares.size
    ends, results = np.cumsum(shares), []
    for _ in range(runs):
        uniform = qmc.Sobol(4, rng=rng).random(_GRIDS_A_RUN * _GRID**2)
        cell = np.searchsorted(ends[:-1], uniform[:, 0])
        uniform[:, 0] = (ends[cell] - uniform[:, 0]) / shares[cell]
        uniform[:, :2] = corner + sides * (np.column_stack(np.divmod(cell, _GRID)) + uniform[:, :2]) / _GRID
        parts = [_draw_many(sums, h0_max, part) for part in np.split(uniform, _GRIDS_A_RUN)]
        amplitudes, log_weights = map(np.concatenate, zip(*parts, strict=True))
        log_weights = log_weights - np.log(shares[cell] * shares.size / sides.prod())
        total = float(np.asarray(logsumexp(log_weights)))
        weights = np.exp(log_weights - total)
        # Picking evenly in order of h0 makes its quantiles as good as those of all the nodes.
        order = np.argsort(amplitudes[:, 0])
        picks = np.searchsorted(np.cumsum(weights[order])[:-1], (np.arange(draws) + rng.random()) / draws)
        samples = amplitudes[rng.permutation(order[picks])]
        effective = 1 / (1 / draws + np.sum(weights**2))
        results.append(Run(samples, np.empty((draws, 0)), total - math.log(len(weights)), effective))
    return results


def _orientation_grid(sums: Sums, h0_max: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corner and sides of a box of `draw`'s first two numbers, and the log weights on a grid in it."""
    cells = (np.indices((_GRID, _GRID)).reshape(2, -1).T + 0.5) / _GRID

    def tabulate(corner: np.ndarray, sides: np.ndarray) -> np.ndarray:
        uniform = np.column_stack([corner + sides * cells, np.full_like(cells, 0.5)])
        return np.asarray(_draw_many(sums, h0_max, uniform).log_weight)

    corner, sides = np.zeros(2), np.ones(2)
    corner[1] = cells[tabulate(corner, sides).argmax(), 1] - 0.5  # psi is periodic
    table = tabulate(corner, sides)
    for _ in range(_MOST_ZOOMS):
        kept = cells[table >= table.max() - _NEGLIGIBLE]
        # The margin allows for a peak that is narrower than a cell, or slants across several.
        low, high = np.maximum(kept.min(axis=0) - 6 / _GRID, 0), np.minimum(kept.max(axis=0) + 6 / _GRID, 1)
        if np.prod(high - low) > 0.8:
            break
        corner, sides = corner + sides * low, sides * (high - low)
        table = tabulate(corner, sides)
    return corner, sides, table.reshape(_GRID, _GRID)
