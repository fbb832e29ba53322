"""Matching one template to the data, piece by piece."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.data.pieces import Piece, Pieces, cut_pieces
from jaxcgw.data.prepared import Prepared, derived
from jaxcgw.detection.likelihood import Projections, added, scaled
from jaxcgw.detection.modulations import averaged
from jaxcgw.model.antenna import contract, polarisation_axes
from jaxcgw.model.constants import EARTH_ACCELERATION
from jaxcgw.model.sky import Vector
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.batching import batch_size, choose
from jaxcgw.numerics.compensated import fractional_product
from jaxcgw.numerics.elementary import TAU, safe_sqrt
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.numerics.quadrature import GAUSS_NODE
from jaxcgw.numerics.spline import Knots, spline_value, turned_back
from jaxcgw.support.backend import once
from jaxcgw.support.checks import array_module
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray

MAX_SWEEP = 0.6
"""The most that a frequency may change in a piece, in its bins. Kept up, that would lose 2% of 2F."""
MAX_LOSS = 0.02
"""The most of 2F that may be lost by holding a template's modulations still in each piece."""

REFINEMENT = 16
REFINED_SWEEP, REFINED_LOSS = MAX_SWEEP / 2, MAX_LOSS / 4
"""Past either of these, which each lose 0.5%, the shorter pieces are used."""
MODULATION_NODES = 8
_MANY = 32
"""Templates enough to fill the vector units."""
_Modulated = tuple[Array, Array] | None


class Cuts(Pytree):
    """The usual pieces and, for a template with an orbit or modulations, shorter ones in case it is fast.

    Traced data stand in for their shorter pieces, which are then cut only if a template needs them. `few`
    promises that no large batch of templates will come, which halves the code to trace.
    """

    usual: Pieces
    finer: Pieces | Prepared | None
    coherence_time: float | None = static()
    few: bool = static(default=False)

    def finest(self) -> Pieces:
        """The shortest pieces."""
        if isinstance(self.finer, Prepared):
            return segment_pieces(self.finer, self.coherence_time, REFINEMENT)
        return self.usual if self.finer is None else self.finer


def segment_pieces(data: Prepared, coherence_time: float | None, refinement: int = 1) -> Pieces:
    """The pieces of `data`, with a row for each coherent segment."""
    pieces = data._pieces if refinement == 1 else cut_pieces(data._network, refinement)
    return pieces.in_segments(data._network, coherence_time)


def cuts_for(template: Source, data: Prepared, coherence_time: float | None = None) -> Cuts:
    """The pieces that `demodulate` needs for templates like this one."""
    usual, finer = derived(data, segment_pieces, coherence_time), None
    if (template.binary or template.modulations) and not all(s.heterodyned for s in data._network.streams):
        traced = array_module(data) is jnp
        finer = data if traced else derived(data, segment_pieces, coherence_time, REFINEMENT)
    return Cuts(usual, finer, None if isinstance(finer, Pieces | None) else coherence_time)


@jax.jit
def demodulate(template: Source, cuts: Cuts) -> Float[Array, ""]:
    """2F, summed over the coherent segments."""
    return _sum_segments(template, cuts, lambda sums: sums.two_f)


@jax.jit
def project(template: Source, cuts: Cuts) -> Projections:
    """The projections of all the data, at `phi0 = 0`."""
    return _sum_segments(template, cuts, lambda sums: sums)


@jax.jit
def frequency_track(template: Source, pieces: Pieces) -> Float[Array, "*pieces"]:
    """The received frequency in each piece."""
    return wave_in(Wave.of(template, pieces.obs, pieces.first), pieces.rows)[1]


@jax.jit
def sweep(template: Source, cuts: Cuts) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Bounds on how much the received frequency changes in a usual piece and in a shortest, in their bins.

    Modulations are left out: what they lose is measured as the template is matched.
    """
    pieces = cuts.usual
    wave = Wave.of(lax.stop_gradient(template), pieces.obs, pieces.first)
    times = jnp.linspace(0, pieces.obs.duration, 5)
    shift, rate = jax.jvp(wave.spin_shift, (times,), (jnp.ones(5),))
    acceleration = EARTH_ACCELERATION
    if orbit := wave.binary:
        acceleration += jnp.abs(orbit.asini) * (TAU / orbit.period / (1 - orbit.ecc)) ** 2
    bins = jnp.max(jnp.abs(rate) + (wave.f0 + shift) * acceleration) * jnp.max(pieces.rows.length) ** 2
    return bins, bins if cuts.finer is None else bins / REFINEMENT**2


def _sum_segments(template: Source, cuts: Cuts, measure: Callable[[Projections], Any]) -> Any:
    template = template.replace(psi=0.0, phi0=0.0)
    wave = Wave.of(template, cuts.usual.obs, cuts.usual.first)
    axes = polarisation_axes(template, cuts.usual.obs)
    # Beside the projections go the power that modulations lose and the power that they keep.
    nothing = (
        Projections(*jnp.zeros(2, complex), *jnp.zeros(3)),
        (*jnp.zeros(2),) if wave.modulations else (),
    )
    zero = (jax.tree.map(jnp.zeros_like, measure(nothing[0])), nothing[1])

    def total(pieces: Pieces) -> Any:
        match = partial(match_pieces, wave, axes, pieces.knots)

        # The vector units go to the templates if there are many, and otherwise to the pieces.
        def in_turn() -> Any:
            def add_segment(total: Any, row: Piece) -> tuple[Any, None]:
                sums, powers = lax.scan(lambda sums, one: (added(sums, match(one)), None), nothing, row)[0]
                return added(total, (measure(sums), powers)), None

            return lax.scan(add_segment, zero, pieces.rows)[0]

        def at_once() -> Any:
            sums, powers = jax.tree.map(partial(jnp.sum, axis=1), match(pieces.rows))
            return jax.tree.map(jnp.sum, (measure(sums), powers))

        return at_once() if cuts.few else lax.cond(batch_size(wave) >= _MANY, in_turn, at_once)

    def loses(powers: tuple[Array, ...], share: float) -> Array | bool:
        return powers[0] > share * (powers[0] + powers[1]) if powers else False

    usual_sweep, least_sweep = sweep(template, cuts)
    if cuts.finer is None:
        result, powers = total(cuts.usual)
    else:
        fast = usual_sweep > REFINED_SWEEP
        first = choose(~fast, partial(total, cuts.usual), zero)
        fast |= loses(lax.stop_gradient(first[1]), REFINED_LOSS)
        result, powers = choose(fast, lambda: total(cuts.finest()), first)
    return nan_unless((least_sweep <= MAX_SWEEP) & jnp.logical_not(loses(powers, MAX_LOSS)), result)


def wave_in(wave: Wave, piece: Piece, nodes: int = MODULATION_NODES) -> tuple[Array, Array, _Modulated]:
    """A wave's mean phase in cycles and mean frequency in a piece, and its modulations' factor and power."""
    reach, plain = GAUSS_NODE * piece.length, wave.replace(modulations=())
    times = (piece.middle - reach, piece.middle + reach)
    early, late = map(plain.baseband, times, piece.places)  # pyright: ignore[reportArgumentType]
    cycles = fractional_product(wave.f0, piece.middle) + (early + late) / 2
    frequency = wave.f0 + (late - early) * (0.5 / reach)
    if not wave.modulations:
        return cycles, frequency, None
    early, late = map(wave.lag, times, piece.places)
    pace = 1 + (late - early) * (0.5 / reach)
    means = averaged(wave, piece.middle + (early + late) / 2, pace * piece.length, nodes)
    return cycles, frequency + pace * means.frequency, (means.factor, means.power)


@jax.jit
def match_pieces(
    wave: Wave, axes: tuple[Vector, Vector], knots: Knots, piece: Piece
) -> tuple[Projections, tuple[Array, ...]]:
    """Each piece's projections and, with modulations, the power that they lose and that they keep."""
    cycles, frequency, modulated = wave_in(wave, piece)
    low, position, high = ((f - piece.origin) * piece.density for f in (piece.low, frequency, piece.high))
    position = once(position)
    real, imaginary = spline_value(knots, position, piece.knot)
    z = turned_back(nan_unless((position >= low) & (position <= high), real), imaginary, cycles)
    return projected(z, once(safe_sqrt(piece.weight)), axes, piece, modulated)


def projected(
    z: Array, root: AnyArray, axes: tuple[Vector, Vector], piece: Piece, modulated: _Modulated
) -> tuple[Projections, tuple[Array, ...]]:
    """`match_pieces`, given each piece's value less the wave's phase, and the root of its weight."""
    a, b = once([root * pattern for pattern in contract(axes, piece.arms)])
    if modulated is None:
        return Projections(scaled(a, z), scaled(b, z), a * a, b * b, a * b), ()
    factor, power = modulated
    z, kept = z * factor.conj(), factor.real**2 + factor.imag**2
    sums = Projections(scaled(a, z), scaled(b, z), kept * a * a, kept * b * b, kept * a * b)
    return sums, ((power - kept) * (a * a + b * b), sums.aa + sums.bb)
