"""Searching near many injections at once, each in its own copy of the data.

A template's sums are linear in the data. So a signal is added to each SFT's transform as it is looked up, and
the templates near different injections share a batch. They meet the thresholds that the real search met.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcgw.banks.starts.a_star import AStar
from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.log_likelihood import sft_response
from jaxcgw.detection.lookup import GROUP, Injected, narrowed, sums_between
from jaxcgw.detection.scan import Scanner
from jaxcgw.geometry.chart import Chart
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU
from jaxcgw.numerics.padding import padded
from jaxcgw.pipeline.ladder.ascent import PATCHES, Ladder, Reach
from jaxcgw.pipeline.ladder.children import shells
from jaxcgw.pipeline.planning.model import COARSE_MEAN, kept_share
from jaxcgw.pipeline.recipe import Recipe
from jaxcgw.support.backend import jit
from jaxcgw.support.types import AnyArray

AT_ONCE = 4 * GROUP

_NEAREST, _FOLLOWED = 32, 8
"""The templates that are tried near an injection, and the most of them that go on."""
_WIDEST = 256
"""So many are tried at first if there is no ladder, whose children would reach a signal's side lobes."""
_REFINEMENT = ((0.0, _FOLLOWED), (0.6, 4), (0.3, 2), (0.15, 1), (0.07, 1))
"""Ever finer lattices stand for the climb to a peak: the radius of each, and how many templates get one."""
_IN_PLACE = Reach(0.0, 0.0)


class Signals(NamedTuple):
    """Isotropic signals throughout a box.

    Attributes:
        unit: Each with an optimal SNR of 1.
        snr: What each would have for an `h0` of 1, with the noise at its own frequency.
        gain: The response there, over the band's.
    """

    points: Float[np.ndarray, "signals dimensions"]
    unit: Injected
    snr: Float[np.ndarray, " signals"]
    gain: Float[np.ndarray, " signals"]

    @classmethod
    def drawn(cls, ladder: Ladder, band: tuple[float, float], rng: np.random.Generator) -> Self:
        """`AT_ONCE` of them, in a part of the ladder's band."""
        # Each parameter is stratified, which makes the sample's distribution of SNRs more exact.
        strata = np.tile(np.arange(AT_ONCE), (len(ladder.box.low) + 3, 1))
        uniform = (rng.permuted(strata, axis=1) + rng.random(strata.shape)).T / AT_ONCE
        points, (cosi, psi, phase) = ladder.box.points(uniform[:, 3:]), uniform[:, :3].T
        points[:, 0] = band[0] + (band[1] - band[0]) * uniform[:, 3]
        cosi, cos, sin = 2 * cosi - 1, np.cos(TAU * psi), np.sin(TAU * psi)
        plus, turn = (1 + cosi**2) / 2, np.exp(1j * TAU * phase)
        a, b = turn * (plus * cos + 1j * cosi * sin), turn * (plus * sin - 1j * cosi * cos)

        data, sources = ladder.timing.data, ladder.box.sources(points)
        own, (aa, bb, ab), response = jax.device_get(_measured(sources, ladder.scanner, data))
        if np.isnan(response).any() or np.isnan(aa).any():
            raise ValueError(
                "the data's band does not hold these injections; give the data that were searched"
            )
        size = np.sqrt(2 * (aa * abs(a) ** 2 + bb * abs(b) ** 2 + 2 * ab * (a * b.conj()).real))
        amplitudes = [narrowed(part / np.maximum(size, 1e-30)) for part in (a.real, a.imag, b.real, b.imag)]
        return cls(
            points, Injected(own, amplitudes), size * response, response / float(data._network.response)
        )

    def scaled(self, snr: Float[np.ndarray, " signals"]) -> Injected:
        """With these optimal SNRs."""
        return self.unit._replace(amplitudes=[narrowed(part * snr) for part in self.unit.amplitudes])


@jit(serial=True, quick=True)
def _measured(sources: Source, scanner: Scanner, data: Prepared) -> tuple:
    own = scanner.coefficients(sources)
    sums = sums_between(own, scanner.table, scanner.table.everything)
    return own, sums[4:7] + 0 * sums[:1], jax.lax.map(lambda one: sft_response(one, data), sources)


def recovered(
    ladder: Ladder,
    recipe: Recipe,
    signals: Signals,
    snr: Float[np.ndarray, " signals"],
    bar: float,
    rng: np.random.Generator,
) -> Bool[np.ndarray, " signals"]:
    """Whether each signal would give a candidate whose score is above `bar`."""
    count = _NEAREST if recipe.has_ladder else _WIDEST
    points = _nearby(ladder, 0, signals.points, math.sqrt(recipe.mismatch[1]), count, rng)
    owners, points = np.arange(len(snr)).repeat(points.shape[1]), np.concatenate(points)
    blurred = signals.scaled(snr * math.sqrt(kept_share(COARSE_MEAN * recipe.mismatch[0])))
    score, whole = ladder.step(0, _IN_PLACE, points, injected=(blurred, owners))[1], signals.scaled(snr)

    found, rung = np.zeros(len(snr), bool), 0
    for number, threshold in enumerate(recipe.thresholds, len(PATCHES)):
        if not len(kept := _best(score, owners, threshold, _FOLLOWED)):
            return found
        points, owners, score = points[kept], owners[kept], score[kept]
        if number + 1 < len(PATCHES) + len(recipe.thresholds):
            rung, index = divmod(number, len(PATCHES))
            points, score = ladder.step(rung, PATCHES[index], points, injected=(whole, owners))

    # Children keep their parent's beam pattern, so a peak is climbed by templates of their own.
    for radius, most in _REFINEMENT:
        if not len(kept := _best(np.where(found[owners], -np.inf, score), owners, -np.inf, most)):
            break
        tried = points[kept, None]
        if radius:
            tried = np.concatenate(
                [tried, _nearby(ladder, rung, points[kept], radius, _NEAREST, rng)], axis=1
            )
        owners, points = owners[kept].repeat(tried.shape[1]), np.concatenate(tried)
        score = ladder.step(rung, _IN_PLACE, points, injected=(whole, owners))[1]
        found[owners[score > bar]] = True
    return found


def _best(score: np.ndarray, owners: np.ndarray, threshold: float, most: int) -> np.ndarray:
    """Each injection's loudest few that pass a threshold."""
    order = np.lexsort((-score, owners))
    rank = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[(rank < most) & (score[order] > threshold)]


def _nearby(
    ladder: Ladder, rung: int, points: np.ndarray, radius: float, most: int, rng: np.random.Generator
) -> Float[np.ndarray, "signals templates dimensions"]:
    """The nearest templates of a lattice with this covering radius, at a random offset from each point."""
    box = ladder.box
    chart, count = ladder.metric(rung, points[0]).chart(), len(box.names)
    # A range that is thinner than a template has one layer.
    thick = np.append(
        abs(np.diag(chart.scale)) * radius < box.widths[:count] / 2, np.ones(len(box.low) - count, bool)
    )
    thick[0] = True
    generator = AStar.covering(int(thick.sum()), radius).generator
    lattice = shells(len(generator), 4.0, 2 * most) * generator[0, 0]
    offsets = lattice[None] + ((rng.random((len(points), len(generator))) - 0.5) @ generator.T)[:, None]
    centred = offsets[np.arange(len(points)), np.linalg.norm(offsets, axis=2).argmin(axis=1)]
    offsets = lattice[None] + centred[:, None]
    nearest = np.argsort(np.linalg.norm(offsets, axis=2), axis=1)[:, :most, None]
    steps = np.zeros((*nearest.shape[:2], len(thick)))
    steps[..., thick] = np.take_along_axis(offsets, nearest, axis=1)
    size = -(-len(points) // AT_ONCE) * AT_ONCE
    return np.array(_stepped(chart, padded(points, size), padded(steps, size)))[: len(points)]


@jit(serial=True, quick=True)
def _stepped(chart: Chart, origins: AnyArray, steps: AnyArray) -> Array:
    def one(origin: Array, step: Array) -> Array:
        own, count = chart._replace(origin=origin), len(chart.scale)
        return own.moved(
            step if chart.sky is None else own.across_sky(step[count:]).at[:count].set(step[:count])
        )

    return jax.vmap(jax.vmap(one, (None, 0)))(jnp.asarray(origins), jnp.asarray(steps))
