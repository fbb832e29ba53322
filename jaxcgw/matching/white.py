"""The best overlap of one source and one template over frequency, in white noise.

One pass over the data gives the overlap's Taylor series in frequency about each of many trials, so a peak is
climbed on a polynomial. The search carries no derivatives. One more pass, at the best frequency, gives the
value and every derivative. Frequencies here are in bins, of one over the span of the data.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.matching.beat import Beat, BeatMethod, Pair
from jaxcgw.matching.overlap import SEARCH_TERMS, overlaps
from jaxcgw.matching.peak import BLOCK, STEP, Search, span_of
from jaxcgw.matching.polarisation import orthonormal, patterns
from jaxcgw.matching.taylor import REACH, TaylorTerms, climb, peak, power, weighted_powers
from jaxcgw.matching.trend import fit_trend, trend_weight
from jaxcgw.model.antenna import amplitude
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU, safe_sqrt
from jaxcgw.numerics.loops import reversible
from jaxcgw.numerics.quadrature import Quadrature
from jaxcgw.support.backend import jit, once
from jaxcgw.support.types import Real, Scalar

_TRIALS = round(STEP * BLOCK / (2 * REACH))
"""They cover one block of a `Search`."""
_TRIAL_TERMS = 10
"""Between two trials the next term is at most (pi REACH)^10 / 10! = 2e-8."""
_FINAL_TERMS = 6
_NEAR = 0.4
"""Radians of rms phase error within which the final series alone finds a settled peak. That is then 0.06 bins
from the trend at most, and typically 0.006, where the next term is under 1e-13."""


class _Frame(NamedTuple):
    """Where and how to integrate.

    Attributes:
        shift: Hertz added to the template's frequency.
        middle: The centre of the series, on the template's clock.
        span: One over a bin.
        level: The mean of the beat's phase.
        rules: Each detector's quadrature.
        hopeful: Whether a peak is worth refining.
    """

    shift: Real
    middle: Real
    span: Array
    level: Real
    rules: list[Quadrature]
    hopeful: Array

    def sample(self, beat: Beat, t: Array) -> tuple[Array, Array]:
        """The scaled clock, and the phase in cycles, of an untuned beat."""
        clock, cycles = beat.sample(t)
        return (clock - self.middle) / self.span, cycles - self.shift * (clock - self.middle)


@jit(2, 3, scalar=True)
def over_frequency(
    pairs: list[Pair], psds: list[Scalar], method: BeatMethod, fstat: bool
) -> Float[Array, ""]:
    """The fitting factor of a pair in each detector, by quadrature, given each one's constant PSD.

    With `fstat` the template is the best combination of its two antenna patterns.
    """
    pairs = [_without_idle_tangents(pair, fstat) for pair in pairs]
    # A batch pays for every node of a block, and XLA would split the largest among threads, at a loss.
    method = method._replace(block=method.block // 2)
    weights, block = _weights(pairs, psds), method.block
    frame = _search(*lax.stop_gradient((pairs, weights)), method, fstat)
    return reversible(partial(_at_peak, block, fstat))((pairs, weights, frame), None)


def _weights(pairs: list[Pair], psds: list[Scalar]) -> list[Array]:
    """As `noise_weights`. The logarithm keeps the powers of 1e46 in higher derivatives within range."""
    weights = [
        jnp.exp(jnp.log(psds[0]) - jnp.log(psd)) if len(psds) > 1 else jnp.where(psd > 0, 1.0, jnp.nan)
        for psd in psds
    ]
    total = sum(weight * pair.obs.live_time for weight, pair in zip(weights, pairs, strict=True))
    return [weight / total for weight in weights]


def _search(pairs: list[Pair], weights: list[Array], method: BeatMethod, fstat: bool) -> _Frame:
    """The frame of the template's best frequency."""
    block = method.block
    network, beats = [pair.obs for pair in pairs], [Beat.of(pair) for pair in pairs]
    sidebands = 4 * pairs[0].antenna
    trend, span = fit_trend(beats, weights, block), span_of(network)
    if trend.window is not None:
        span = jnp.where(trend.window.span > 0, trend.window.span, span)
    smooth = pairs[0].source.binary is None and pairs[0].template.binary is None
    search = Search.about(trend, network, weights, smooth, sidebands, span)
    search = search._replace(blocks=jnp.maximum(search.blocks, search.hopeful & (trend.scatter > _NEAR)))
    bands = [beat.detuned(trend.slope).bandwidth() + sidebands * network[0].earth.f_rot for beat in beats]

    def rules(reach: Array) -> list[Quadrature]:
        return [
            Quadrature.over(beat.intervals, once(band + reach / span), method.most_nodes, sharp=True)
            for beat, band in zip(beats, bands, strict=True)
        ]

    frame = _Frame(trend.slope, trend.middle, span, trend.level, rules(search.reach), search.hopeful)

    def try_block(index: Array, best: Array) -> Array:
        trials = search.start(index) + 2 * REACH * np.arange(_TRIALS) + REACH / 2
        # Only sidebands spread the blocks so far that a rule for each repays its compilation.
        here = frame._replace(rules=rules(jnp.abs(trials[0]) + STEP * BLOCK + 1)) if sidebands else frame
        height, moved = climb(_about_trials(pairs, beats, weights, here, trials, block, fstat))
        top = jnp.argmax(height)
        return jnp.where(height[top] > best[0], jnp.stack([height[top], (trials + moved)[top]]), best)

    place = lax.fori_loop(0, search.clusters * search.blocks, try_block, jnp.zeros(2))[1]
    return frame._replace(shift=trend.slope + place / span)


def _without_idle_tangents(pair: Pair, fstat: bool) -> Pair:
    """Stop the derivatives that are zero in any case, since each would be a column of the Jacobian."""

    def stopped(source: Source, names: Sequence[str]) -> Source:
        return jax.tree.map_with_path(
            lambda path, leaf: lax.stop_gradient(leaf) if path[0].name in names else leaf, source
        )

    shape = ("psi", "h_plus", "h_cross")
    free = not pair.antenna or (fstat and not pair.obs.earth.as_printed)
    return pair.replace(
        source=stopped(pair.source, ("phi0", *shape * (not pair.antenna))),
        template=stopped(pair.template, ("phi0", *shape * free)),
    )


def _amplitudes(pair: Pair, beat: Beat, t: Array, fstat: bool) -> tuple[list[Array], list[Array]]:
    """The slow factor of the beat for each of the template's patterns, and the products that norms need."""
    ours, theirs = (jnp.ones_like(t) * wave.envelope(t) for wave in (beat.wave, beat.other))
    if pair.antenna:
        ours = ours * amplitude(pair.source, pair.obs, t)
    if fstat:
        a, b = (theirs * pattern for pattern in patterns(pair.template, pair.obs, t))
        return [ours * a, ours * b], [power(ours), a * a, a * b, b * b]
    if pair.antenna:
        theirs = theirs * amplitude(pair.template, pair.obs, t)
    return [ours * theirs.conj()], [power(ours), power(theirs)] if pair.antenna or beat.modulated else []


def _about_trials(
    pairs: list[Pair],
    beats: list[Beat],
    weights: list[Array],
    frame: _Frame,
    trials: Float[Array, " trials"],
    block: int,
    fstat: bool,
) -> TaylorTerms:
    """The series about each trial, but for a factor that they all share."""

    def partial_sum(pair: Pair, beat: Beat, weight: Scalar, t: Array, w: Array) -> tuple[Array, Array]:
        t, w = once(t), w * weight
        x, cycles = frame.sample(beat, t)
        factors, norms = _amplitudes(pair, beat, t, fstat)
        parts = [part(factor) for part in (jnp.real, jnp.imag)[: 1 + pair.antenna] for factor in factors]
        slow = weighted_powers(x, w, _TRIAL_TERMS)[:, None] * jnp.stack(parts)[None]
        detuned = cycles[:, None] - x[:, None] * trials[None]
        sums = overlaps(detuned, (), (), slow.reshape(-1, len(t)), SEARCH_TERMS)
        return sums, jnp.stack(norms[1:]) @ w if fstat else jnp.zeros(0)

    parts = [
        rule.sum(partial(partial_sum, pair, beat, weight), block)
        for pair, beat, rule, weight in zip(pairs, beats, frame.rules, weights, strict=True)
    ]
    sums, gram = (reduce(jnp.add, column) for column in zip(*parts, strict=True))
    sums = sums.reshape(_TRIAL_TERMS, -1, 2, _TRIALS)
    series = lax.complex(sums[:, :, 0], sums[:, :, 1])
    if pairs[0].antenna:
        series = series[:, : 1 + fstat] + 1j * series[:, 1 + fstat :]
    return _whitened(series, gram) if fstat else series


def _whitened(series: TaylorTerms, gram: Float[Array, " 3"]) -> TaylorTerms:
    return jnp.stack(orthonormal(series[:, 0], series[:, 1], (gram[0], gram[1], gram[2])), axis=1)


def _moments(
    pairs: list[Pair], weights: list[Array], frame: _Frame, block: int, fstat: bool
) -> Float[Array, "terms integrands"]:
    """The series of: each beat's two parts, the norms' products, and the trend's weight and phase."""

    def partial_sum(pair: Pair, beat: Beat, weight: Scalar, t: Array, w: Array) -> Array:
        t = once(t)
        x, cycles = frame.sample(beat, t)
        factors, norms = _amplitudes(pair, beat, t, fstat)
        size, powers = trend_weight(beat, t) * jnp.ones_like(t), weighted_powers(x, w * weight, _FINAL_TERMS)
        factors = jnp.stack(factors, axis=1)
        signal, real = ((factors.real, factors.imag), ()) if pair.antenna else ((), (factors,))
        beats = overlaps(jnp.broadcast_to(cycles[:, None], factors.shape), signal, real, powers)
        integrands = jnp.stack([*norms, size, size * (cycles + (beat.turns - frame.level))])
        return jnp.hstack([beats.reshape(_FINAL_TERMS, -1), powers @ integrands.T])

    parts = []
    for pair, rule, weight in zip(pairs, frame.rules, weights, strict=True):
        # The nodes move with the breakpoints, which gives the derivatives in those.
        beat = Beat.of(pair)
        rule = rule.replace(intervals=jnp.asarray(beat.intervals))
        parts.append(rule.sum(partial(partial_sum, pair, beat, weight), block))
    return reduce(jnp.add, parts)


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _at_peak(
    block: int, fstat: bool, params: tuple[list[Pair], list[Array], _Frame], _: None
) -> Float[Array, ""]:
    """The fitting factor at the peak that is at hand or, if none is, on the phase's trend."""
    moments, count = _moments(*params, block, fstat), 1 + fstat
    series, norms = lax.complex(moments[:, :count], moments[:, count : 2 * count]), moments[0, 2 * count : -2]
    if fstat:
        series = _whitened(series, norms[1:]) * lax.rsqrt(norms[0])
    elif len(norms):
        series = series * (lax.rsqrt(norms[0]) * lax.rsqrt(norms[1]))
    one, x, xx = moments[0, -2], moments[1, -2] / TAU, moments[2, -2] / (TAU**2 / 2)
    y, xy = moments[0, -1], moments[1, -1] / TAU
    tilt = (xy * one - x * y) / (xx * one - x * x)
    return safe_sqrt(peak(series, params[2].hopeful, tilt - lax.stop_gradient(tilt)))
