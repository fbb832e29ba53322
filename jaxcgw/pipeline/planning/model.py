"""A smooth, pure model of a search: its templates, its cost, and the weakest signal that it finds."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf
from jaxtyping import Float
from scipy.special import comb

from jaxcgw.banks.starts.a_star import AStar
from jaxcgw.data.streams import LONGEST_PIECE
from jaxcgw.numerics.noncentral import central_level, noncentral_below
from jaxcgw.numerics.roots import falling_root
from jaxcgw.pipeline.ladder.ascent import PATCHES
from jaxcgw.pipeline.ladder.timing import LONGEST_SPAN, SPANS_A_SEGMENT
from jaxcgw.pipeline.planning.costs import Costs
from jaxcgw.pipeline.planning.tables import SpanTables
from jaxcgw.pipeline.rows.blocks import FREQUENCY_SHARE
from jaxcgw.pipeline.rows.run import ROWS_A_BLOCK, SLICE_COLUMNS
from jaxcgw.support.types import AnyArray, Real

DEPTH_CONFIDENCE = 0.9
FINE_MEAN, COARSE_MEAN = 0.45, 0.42
"""The mean mismatch over the worst: of a tiling, and of the coarse rows that stand for it in a segment."""

_REFINED = 30.0
"""About so many of a plain search's loudest templates are in the clusters that it refines."""
LEAST_COHORT = 320
"""No rung passes on fewer templates, in a search that keeps ten candidates."""
_RUNG_MISMATCH = 2 * PATCHES[-1].spacing ** 2 / 3
"""That of a rung's last children, which lie on two hexagonal lattices."""
_CHILD = 0.14
"""What one child costs in one span, in units of a demodulation."""
_ROWS_A_PIECE = 55.0
"""What joining one SFT into a block's time series costs, in units of the host's work for a row."""
_SUMS_A_TEMPLATE = 32.0
"""What ranking a semi-coherent template costs, in units of adding one segment."""
_ROWS_EXCESS = 1.5
"""Rows lie closer than a covering of their own would, since the step along them takes some mismatch."""
_CACHED_POINTS, _UNCACHED = 2e5, 4.0
"""A point of a transform that is far longer than this costs so many times as much."""
_COHERENT_START = 0.7
"""The share of the start-up that is left with no sums and no ladder to compile."""


def kept_share(mismatch: Real) -> Array:
    """The share of a signal's power that a mean mismatch m keeps: `2 int_0^1 (1 - u) exp(-6 m u^2) du`."""
    square = 6 * mismatch + 1e-9
    return jnp.sqrt(math.pi / square) * erf(jnp.sqrt(square)) + jnp.expm1(-square) / square


class Choice(NamedTuple):
    """A search's set-up. `follow` is None for a coherent search, which has no coarse rows and no ladder."""

    span: Real
    coherence_time: Real
    within: Real
    mismatch: Real
    follow: Real | None


class SearchModel(NamedTuple):
    """All that the depth and the cost depend on, but the set-up.

    Attributes:
        duration: From the start of the data to their end.
        snrs: Those of isotropic signals whose `h0` is `unit`, in all the data.
        shares: The share of the signals that has each.
        excess: The real numbers of templates and of coarse rows, over those of flat lattices with no waste.
        band: The width of the range of frequency.
        sweep: The band that a template's frequency moves through, and what each second of the span adds.
        demodulations: How many a template takes on the ladder for each SFT, in the mean of a rung's steps.
        children: How many children it has on such a step.
        startup: Its start-up, over that of a search whose phase is linear.
    """

    tables: SpanTables
    costs: Costs
    duration: Real
    unit: Real
    noise_asd: Real
    snrs: Float[AnyArray, " bins"]
    shares: Float[AnyArray, " bins"]
    excess: Float[AnyArray, " 2"]
    band: Real
    sweep: Float[AnyArray, " 2"]
    demodulations: Real
    children: Real
    startup: Real

    def _at(self, choice: Choice) -> SpanTables:
        halvings = jnp.log2(self.duration / choice.span)
        return self.tables.interpolated(halvings, jnp.log2(choice.span / choice.coherence_time))

    def copies(self, choice: Choice) -> Array:
        """How many times finer than the tiling's step in frequency a coarse row must be, at least."""
        return self._period(choice) / 2 / jnp.sqrt(FREQUENCY_SHARE * choice.within)

    def _period(self, choice: Choice) -> Array:
        """The step along a row, in radians of r.m.s. phase."""
        return jnp.sqrt(12 * choice.mismatch / (self.tables.volumes.shape[-1] + 1))

    @jax.jit
    def templates(self, choice: Choice) -> Array:
        """Those of the first step."""
        return self.excess[0] * _covering(self._at(choice).volumes, choice.mismatch)

    def work(self, choice: Choice) -> Costs:
        """How much there is of each kind of work."""
        at, period = self._at(choice), self._period(choice)
        step = period * math.sqrt(12) / (2 * math.pi * choice.coherence_time)
        sweep, templates = self.sweep[0] + self.sweep[1] * choice.span, self.templates(choice)
        rows = _ROWS_EXCESS * self.excess[0] * _covering(at.rows, choice.mismatch)
        groups = jnp.hypot(1, 0.5 + self.band / jnp.hypot(step * SLICE_COLUMNS, 2 * sweep))
        points, pieces = (self.band + groups * sweep) / step, at.seconds / LONGEST_PIECE
        a_row = points * (1 + (_UNCACHED - 1) / (1 + (_CACHED_POINTS * groups / points) ** 2))
        if choice.follow is None:
            return Costs(
                templates * a_row * step / self.band, 0.0, 0.0, rows * groups, _COHERENT_START * self.startup
            )

        copies, runs = jnp.ceil(self.copies(choice)), jnp.hypot(1, 1 + rows / ROWS_A_BLOCK)
        # Each run of rows chooses coarse rows of its own, from among those rows.
        coarse = _covering(_in_parts(at.coarse, runs), choice.within - (period / 2 / copies) ** 2)
        coarse = 1 / jnp.hypot(1 / (self.excess[1] * coarse), 1 / rows)
        spans = at.segments * (SPANS_A_SEGMENT**4 + (choice.coherence_time / LONGEST_SPAN) ** 4) ** 0.25
        climbers = 2 * (choice.follow + LEAST_COHORT * jnp.log2(choice.span / choice.coherence_time))
        climb = climbers * (pieces * self.demodulations + _CHILD * spans * self.children)
        host = groups * (at.segments * rows + _ROWS_A_PIECE * runs * pieces)
        sums = (at.segments + _SUMS_A_TEMPLATE) * templates
        return Costs(at.segments * coarse * copies * a_row, sums, climb, host, self.startup)

    @jax.jit
    def cost(self, choice: Choice) -> Array:
        """In CPU seconds, from cold."""
        return jnp.asarray(
            sum(amount * price for amount, price in zip(self.work(choice), self.costs, strict=True))
        )

    def missed(self, choice: Choice, power: Float[Array, " signals"]) -> Float[Array, " signals"]:
        """The chance that the search misses a signal with this squared SNR in all the data."""
        at = self._at(choice)
        power, kept = power * at.snr**2, kept_share(FINE_MEAN * choice.mismatch)
        chances = [noncentral_below(at.level, 4.0 + len(at.rows), power)]
        if choice.follow is None:
            chances.append(self._dropped(choice, _REFINED, kept * power))
        else:
            kept *= kept_share(COARSE_MEAN * choice.within)
            # Noise falls away faster than templates multiply on later rungs, so the second is the risk.
            longer = jnp.minimum(2 * choice.coherence_time, choice.span)
            second = choice._replace(coherence_time=longer, mismatch=_RUNG_MISMATCH)
            chances.append(self._dropped(choice, choice.follow, kept * power))
            chances.append(self._dropped(second, choice.follow / 4, power))
        # The statistics share the noise along the signal, so they often fail together.
        return jnp.sqrt(1 - math.prod(1 - chance**2 for chance in chances) + 1e-15)

    def _dropped(self, step: Choice, survivors: Real, power: Float[Array, " signals"]) -> Array:
        """The chance that a signal which adds this power is not among so many survivors of a step."""
        at, chance = self._at(step), survivors / self.templates(step)
        freedom = 4 * at.effective
        level = central_level(chance / (1 + 10 * chance), freedom)
        # Noise lifts a peak above the signal's own 2F, along each axis. Nearby templates catch half.
        lift = len(at.rows) * (1 + freedom / (2 * (level - freedom))) / 2
        return noncentral_below(level, freedom, power + lift)

    @jax.jit
    def h0(self, choice: Choice) -> Array:
        """The strain at which a share `DEPTH_CONFIDENCE` of isotropic signals is found."""

        def surplus(log_scale: Array) -> Array:
            missed = self.missed(choice, (jnp.exp(log_scale) * self.snrs) ** 2)
            return missed @ self.shares - (1 - DEPTH_CONFIDENCE)

        return jnp.exp(falling_root(surplus, 0.0, 12.0)) * self.unit


def _in_parts(volumes: Float[AnyArray, " dimensions+1"], parts: Real) -> Array:
    """The volumes of a space's compact parts, added up. They are cubes along its longest axes."""
    face, cut = np.arange(len(volumes))[:, None], np.arange(1, len(volumes))[None]
    cubes = parts * comb(cut, face) * (jnp.asarray(volumes)[None, 1:] / parts) ** np.minimum(face / cut, 1)
    return jnp.max(cubes, axis=1) if cut.size else jnp.asarray(volumes)


def _covering(volumes: Float[AnyArray, " dimensions+1"], mismatch: Real) -> Array:
    """The templates of A_n* lattices on a space and on its faces, so that a thin space has one layer."""
    orders = np.arange(len(volumes))
    cells = [1.0, *(np.linalg.det(AStar.covering(n, 1.0).generator) for n in orders[1:])]
    return jnp.sum(volumes / np.array(cells) * mismatch ** (-orders / 2))
