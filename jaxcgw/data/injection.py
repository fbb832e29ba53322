"""A source's signal in the bins of SFTs, exact however far they lie from it.

An SFT is cut into panels. Over each, the signal is a carrier times an envelope that a polynomial matches, and
a polynomial's Fourier transform has a closed form. So the phase model is sampled only a few times.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from jaxcgw.model.antenna import amplitude
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.batching import choose
from jaxcgw.numerics.compensated import fractional_product
from jaxcgw.numerics.elementary import TAU, horner, phasor
from jaxcgw.numerics.loops import nan_unless, reversible
from jaxcgw.support.types import AnyArray, Scalar

MAX_PANELS = 1024

_NODES, _TERMS = 32, 20
_CHECKED = slice(16, 24)
_TOLERANCE = 1e-6
"""The envelope's Legendre coefficients of the checked degrees are below this share of its amplitude."""
_NEAR, _NEAR_TERMS = 14.0, 54
"""Up to this many radians across half a panel, a Taylor series serves: 14^54 / 54! is 3e-10."""


class Injection(NamedTuple):
    """A signal in some SFTs. It is NaN if `MAX_PANELS` do not resolve it."""

    bins: Complex[AnyArray, "sfts bins"]
    lowest: Float[AnyArray, " sfts"]
    highest: Float[AnyArray, " sfts"]
    """The range of its carriers in each SFT, in hertz."""


@partial(jax.jit, static_argnums=6)
def inject(
    source: Source,
    obs: Observation,
    first: Observation,
    starts: Float[AnyArray, " sfts"],
    duration: Scalar,
    first_bin: Scalar,
    size: int,
) -> Injection:
    """The signal in `size` bins of the SFTs that begin at these times `t`. `first` is as in `Wave.of`."""
    return reversible(partial(_inject, size))((source, obs, first, starts, duration, first_bin), None)


def _inject(size: int, params: tuple, _: None) -> Injection:
    source, obs, first, starts, duration, first_bin = params
    wave, frequencies = Wave.of(source, obs, first), (first_bin + jnp.arange(size)) / duration
    # Each SFT is cut at the breakpoints within it. They are sorted, so those outside it come last.
    cuts = wave.breakpoints()[None] - starts[:, None]
    cuts = jnp.sort(jnp.where((cuts > 0) & (cuts < duration), cuts, duration), axis=1)
    edges = jnp.column_stack([jnp.zeros_like(starts), cuts, jnp.full_like(starts, duration)])
    parts = 1 + jnp.max(jnp.sum(cuts < duration, axis=1))
    nothing = Injection(jnp.zeros((len(starts), size), complex), starts + jnp.inf, starts - jnp.inf)

    def add_panel(state: tuple[Array, Array, Injection]) -> tuple[Array, Array, Injection]:
        """Add the next panel or, if the envelope is not resolved, begin again with twice as many."""
        panels, index, total = state
        begin, end = edges[:, index // panels], edges[:, index // panels + 1]
        half = (end - begin) / (2 * panels)
        middle = begin + half * (2 * (index % panels) + 1)
        terms, shift, resolved = _expand(source, wave, starts + middle, half)
        terms *= (half / 2 * phasor(fractional_product(wave.f0, starts) + wave.f0 * middle))[:, None]
        carrier = wave.f0 + shift
        # The strain is real, so the envelope's conjugate rides on a carrier of negative frequency.
        positive, negative = (
            _transform(terms, TAU * half[:, None] * (carrier[:, None] + sign * frequencies[None]))
            for sign in (-1, 1)
        )
        bins = (positive + negative.conj()) * phasor(-middle[:, None] * frequencies[None])
        carrier = jnp.where(half > 0, carrier, jnp.nan)
        total = Injection(
            total.bins + bins, jnp.fmin(total.lowest, carrier), jnp.fmax(total.highest, carrier)
        )
        again = (2 * panels, 0 * index, nothing)
        return jax.tree.map(partial(jnp.where, resolved), (panels, index + 1, total), again)

    def unfinished(state: tuple[Array, Array, Injection]) -> Array:
        return (state[1] < parts * state[0]) & (state[0] <= MAX_PANELS)

    panels, _, total = lax.while_loop(unfinished, add_panel, (jnp.array(1), jnp.array(0), nothing))  # pyright: ignore[reportAssignmentType]
    return nan_unless(panels <= MAX_PANELS, total)


def _expand(source: Source, wave: Wave, middle: Array, half: Array) -> tuple[Array, Array, Array]:
    """Each panel's Legendre coefficients and its carrier less `f0`, and whether all the series converge."""
    nodes, weights = legendre.leggauss(_NODES)
    x = half[:, None] * nodes[None]
    t = middle[:, None] + x
    cycles, size = wave.baseband(t), amplitude(source, wave.obs, t) * wave.envelope(t)
    # The carrier has the panel's mean frequency. Any would do, so it needs no gradient.
    shift = lax.stop_gradient((cycles[:, -1] - cycles[:, 0]) / jnp.where(half > 0, 2 * x[:, -1], 1.0))
    projection = weights[:, None] * legendre.legvander(nodes, _CHECKED.stop - 1)
    terms = size * phasor(cycles - shift[:, None] * x) @ (projection * (np.arange(_CHECKED.stop) + 0.5))
    # A panel that is too short to count need not converge: rounding may put a step inside it.
    errors = jnp.abs(terms[:, _CHECKED]) * half[:, None]
    return (
        terms[:, :_TERMS],
        shift,
        errors.max() <= _TOLERANCE * jnp.abs(size).max() * jnp.maximum(half.max(), 1.0),
    )


def _transform(terms: Complex[Array, "panels terms"], x: Float[Array, "panels bins"]) -> Array:
    """The integral from -1 to 1 of each Legendre series times exp(i x u)."""
    taylor, at_end, at_start = ((terms @ table).T[..., None] for table in _tables())
    near = jnp.abs(x) < _NEAR
    inverse, turn = 1 / jnp.where(near, _NEAR, x), phasor(x / TAU)
    far = inverse * (turn * _polynomial(at_end, inverse) - turn.conj() * _polynomial(at_start, inverse))
    return choose(near.any(), lambda: jnp.where(near, _polynomial(taylor, jnp.where(near, x, 0.0)), far), far)


def _polynomial(coefficients: Array, x: Array) -> Array:
    return lax.complex(horner(list(coefficients.real), x), horner(list(coefficients.imag), x))


@cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From Legendre coefficients to the transform's Taylor series, and to its terms by parts at each end."""
    nodes, weights = legendre.leggauss(_NEAR_TERMS)
    powers = np.array([(1j * nodes) ** n / float(math.factorial(n)) for n in range(_NEAR_TERMS)])
    taylor = (powers * weights @ legendre.legvander(nodes, _TERMS - 1)).T
    at_end, at_start = (
        np.array(
            [
                -(1j ** (n + 1)) * legendre.legval(end, legendre.legder(np.eye(_TERMS), n))
                for n in range(_TERMS)
            ]
        ).T
        for end in (1.0, -1.0)
    )
    return taylor, at_end, at_start
