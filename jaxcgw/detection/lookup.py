"""Matching a batch of templates to the data in 32 bits, with one look-up for each piece.

A phase of 1e10 cycles is a sum of products, each of a template's coefficient and a piece's feature. A feature
is held as a whole number and a small rest. The first product is then taken in integers, whose overflow drops
exactly the whole cycles.
"""

from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxcgw.data.pieces import Pieces, cut_pieces
from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.demodulation import MAX_SWEEP, MODULATION_NODES, Cuts, sweep
from jaxcgw.detection.likelihood import Projections
from jaxcgw.detection.modulations import Averaged, averaged
from jaxcgw.model.binary import Elements, orbit_delay
from jaxcgw.model.constants import AU, SUN_MASS
from jaxcgw.model.sky import Vector
from jaxcgw.model.source import Source
from jaxcgw.model.timing import astrometric_delay
from jaxcgw.model.wave import SHAPIRO_SOFTENING, Wave
from jaxcgw.numerics.elementary import TAU, cos_sin, fractional, horner, rough_log
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.quadrature import GAUSS_NODE
from jaxcgw.numerics.spline import SAMPLES_A_KNOT, sampled, unpacked_sample
from jaxcgw.support.backend import once
from jaxcgw.support.checks import concrete_tree
from jaxcgw.support.types import AnyArray

BLOCK, GROUP = 12, 128
"""Pieces that are matched at once, to groups of templates whose coefficients stay in the fastest cache."""

_LEVELS = 2**23
"""The largest whole part of a feature. Rounding a coefficient to 32 bits then costs 0.001 cycles."""
_SINE_TERMS = 4

_Each = Float[Array, " templates"]
_Rows = Float[Any, "pieces columns"]


class _Features(NamedTuple):
    """What is needed of each piece. The features are the powers of its time, and then its position."""

    whole: Int[Any, "pieces features"]
    rest: _Rows
    time: _Rows
    position: _Rows
    velocity: _Rows
    """With the rate of the Einstein delay."""
    from_sun: _Rows
    """In astronomical units, with its length."""
    tensor: _Rows
    """The detector's, times the root of the noise weight."""
    length: _Rows
    band: _Rows
    """The table's origin and density in hertz, and the first and last usable places."""
    first: Int[AnyArray, "pieces 1"]


class Lookup(NamedTuple):
    """Data's pieces, one stream's after another, and each one's transform at nine points to a bin.

    Attributes:
        units: What one of each feature's whole part stands for.
        reference: The frequency from which the others are counted.
    """

    rows: _Features
    samples: UInt32[Any, " samples"]
    units: Float[AnyArray, " features"]
    reference: Float[AnyArray, ""]

    @classmethod
    def of(cls, data: Prepared, refinement: int, spindowns: int) -> Self:
        """For templates with so many spin-downs, in the pieces of `cut_pieces`."""
        pieces = concrete_tree(flat_pieces(data, refinement))
        if SAMPLES_A_KNOT * len(pieces.knots) >= 2**31:
            raise ValueError("the data hold too many bins to tabulate; read less band")
        rows, (early, late) = pieces.rows, pieces.rows.places
        reach, reference = GAUSS_NODE * rows.length, np.min(rows.origin)
        ends = [np.column_stack([*place.position, place.einstein + 0 * reach]) for place in (early, late)]
        position, velocity = (ends[0] + ends[1])[:, :3] / 2, (ends[1] - ends[0]) / (2 * reach[:, None])
        times = np.stack([rows.middle - reach + early.einstein, rows.middle + reach + late.einstein])
        features = np.column_stack([*(np.mean(times**k, axis=0) for k in range(1, spindowns + 2)), position])
        units = np.maximum(np.abs(features).max(axis=0), 1.0) / _LEVELS
        whole = np.round(features / units[None])
        from_sun = np.tile([0.0, 0.0, 0.0, 1.0], (len(reach), 1))
        if early.from_sun is not None:
            sun = (np.column_stack(early.from_sun) + np.column_stack(late.from_sun)) / (2 * AU)
            from_sun = np.column_stack([sun, np.linalg.norm(sun, axis=1) + SHAPIRO_SOFTENING])
        x, y = (np.column_stack(_components(arm, arm)) for arm in rows.arms)
        density = SAMPLES_A_KNOT * rows.density
        ends = [(end - rows.origin) * density for end in (rows.low, rows.high)]
        columns = _Features(
            whole.astype(np.int32),
            features / units[None] - whole,
            times.mean(axis=0)[:, None],
            position,
            velocity,
            from_sun,
            (x - y) / 2 * np.sqrt(rows.weight)[:, None],
            rows.length[:, None],
            np.column_stack([rows.origin - reference, density, *ends]),
            (SAMPLES_A_KNOT * rows.knot[:, None]).astype(np.int32),
        )
        columns = jax.tree.map(lambda leaf: padded(narrowed(leaf), len(reach) + BLOCK, mode="edge"), columns)
        return cls(columns, sampled(pieces.knots), units, reference)

    @property
    def everything(self) -> Int[Array, "1 2"]:
        """The run of all the pieces."""
        return jnp.array([[0, len(self.rows.time) - BLOCK]], np.int32)


class Coefficients(NamedTuple):
    """What is needed of each template. Only `orbit` and `modulated` may be wide."""

    whole: list[Int[Array, " templates"]]
    cycles: list[_Each]
    """For one of each feature's units. `whole` is the fraction of that, in 32 bits."""
    frequency: _Each
    """At the start of the data."""
    above: _Each
    """The same, less the table's reference."""
    spindown: list[_Each]
    """The coefficients of the change in frequency, over the time since then."""
    origin: _Each
    n: list[_Each]
    axes: list[list[_Each]]
    orbit: "tuple[Elements, Array, Array, Array] | None"
    """The elements, and the orbit's cycles in a unit of time: whole, in 32 bits, and what those lack."""
    modulated: tuple[Wave, Array] | None
    """The modulations alone, and the unit of time."""
    timed: tuple[Wave, Array, Array] | None
    """A wave that has a timing model, the data's epoch, and the unit of time. They are all wide."""
    injected: "Injected | None" = None

    @classmethod
    def of(cls, templates: Source, pieces: Pieces, table: Lookup, wide_orbit: bool, narrow: bool) -> Self:
        """For a batch of one axis, whose every field is an array of whole `GROUP`s. This takes 64 bits."""

        # 2F is the same for any pair of transverse axes, so south and east serve.
        (cos, sin), (east_y, west_x) = once(
            [cos_sin(angle / TAU) for angle in (templates.theta, templates.phi)]
        )
        n, x, y = (
            (sin * east_y, sin * west_x, cos),
            (cos * east_y, cos * west_x, -sin),
            (-west_x, east_y, 0 * cos),
        )
        xx, yy, xy = (_dual(*pair) for pair in ((x, x), (y, y), (x, y)))
        axes = [[a - b for a, b in zip(xx, yy, strict=True)], [2 * part for part in xy]]

        def one(template: Source, n: Vector) -> tuple[Wave, Array]:
            wave = Wave.of(template, pieces.obs, pieces.first, n).replace(obs=None)
            return wave, sweep(template, Cuts(pieces, None, None))[0]

        wave, bins = jax.vmap(one)(templates, n)
        f, rates = once((nan_unless(bins <= MAX_SWEEP, wave.f0 + wave.taylor[1]), wave.taylor[2:]))
        cycles = [
            part * unit
            for part, unit in zip([f, *rates, *(f * part for part in n)], table.units, strict=True)
        ]
        orbit = modulated = None
        timed = wave.timing and (wave, jnp.full(len(f), pieces.obs.epoch), jnp.full(len(f), table.units[0]))
        if (elements := wave.orbit) is not None and not timed:
            longitude = fractional(elements.longitude + (pieces.obs.epoch - elements.epoch) / elements.period)
            whole = _fixed(turns := table.units[0] / elements.period)
            lack = fractional(turns - whole * 2.0**-32)
            orbit = elements._replace(epoch=0 * turns, longitude=longitude), turns, whole, lack
        if wave.modulations:
            alone = dict.fromkeys(("n", "f0", "taylor", "turns", "origin", "binary", "orbit", "timing"))
            modulated = wave.replace(**alone), jnp.full(len(f), table.units[0])
        spindown = [power * rate for power, rate in enumerate(rates, 2)]
        wide = cls(
            list(map(_fixed, cycles)),
            cycles,
            f,
            f - table.reference,
            spindown,
            jnp.asarray(wave.origin),
            list(n),
            axes,
            orbit,
            modulated,
            None,
        )
        kept = {"timed": timed} | ({"orbit": orbit} if wide_orbit else {})
        return jax.tree.map(narrowed, wide)._replace(**kept | ({} if narrow else {"modulated": modulated}))


class Injected(NamedTuple):
    """A signal for each template, which is added to the data that this template alone is matched to.

    Attributes:
        amplitudes: In the whitened data, on each of the source's two `axes`: a real and an imaginary part.
    """

    source: Coefficients
    amplitudes: list[_Each]


def flat_pieces(data: Prepared, refinement: int) -> Pieces:
    """The pieces of `cut_pieces`."""
    return data._pieces if refinement == 1 else cut_pieces(data._network, refinement)


def narrowed(array: Any) -> Any:
    """The array in 32 bits."""
    return array.astype(np.float32) if array.dtype.kind == "f" else array


def sums_between(
    templates: Coefficients, table: Lookup, runs: Int[Array, "runs 2"]
) -> Float[Array, "sums templates"]:
    """The sums over some runs of pieces: see `projections`. With modulations, the power they lose is last."""

    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, GROUP), templates)

    def add_run(totals: list[Array], run: Array) -> tuple[list[Array], None]:
        def add_block(block: Array, totals: list[Array]) -> list[Array]:
            first = run[0] + block * BLOCK
            take = partial(
                lax.dynamic_slice_in_dim, start_index=first, slice_size=BLOCK, allow_negative_indices=False
            )
            live = (first + jnp.arange(BLOCK, dtype=np.int32) < run[1])[:, None]
            terms = jax.vmap(_match, (0, None, None, None))(
                groups, jax.tree.map(take, table.rows), table.samples, live
            )
            return [
                reduce(add, term.swapaxes(0, 1), total) for term, total in zip(terms, totals, strict=True)
            ]

        return lax.fori_loop(np.int32(0), (run[1] - run[0] + BLOCK - 1) // BLOCK, add_block, totals), None

    zeros = [jnp.zeros_like(groups.origin)] * (7 + (templates.modulated is not None))
    return jnp.stack(lax.scan(add_run, zeros, runs)[0]).reshape(len(zeros), -1)


def projections(sums: Float[Array, "sums *templates"] | list[Array]) -> Projections:
    """The sums of `sums_between` by their names."""
    return Projections(lax.complex(sums[0], sums[1]), lax.complex(sums[2], sums[3]), *sums[4:7])


def _received(templates: Coefficients, rows: _Features) -> tuple[Array, Array, Averaged | None]:
    """In each piece: the phase in cycles, the frequency less the table's reference, and the modulations."""
    f, above = templates.frequency[None], templates.above[None]
    roemer = _products(rows.position, templates.n) - templates.origin[None]
    delay = 2 * SUN_MASS * rough_log(_products(rows.from_sun[:, :3], templates.n) + rows.from_sun[:, 3:])
    doppler = _products(rows.velocity[:, :3], templates.n) + rows.velocity[:, 3:]
    cycles = _turns(_products(rows.whole, templates.whole)) + _products(rows.rest, templates.cycles)
    if templates.orbit is None and templates.timed is None:
        cycles += f * delay
    else:
        beyond = (
            partial(_timed, *templates.timed) if templates.timed else partial(_orbit, *templates.orbit or ())
        )
        across, rate = beyond(rows, roemer + templates.origin[None] + delay)
        f = f if templates.timed is None else (templates.timed[0].f0 + templates.timed[0].taylor[1])[None]
        cycles += narrowed(fractional(f * (delay - across)))
        f = narrowed(f)
        delay, doppler = delay - narrowed(across), doppler - narrowed(rate) * (1 + doppler)
    lag = roemer + delay

    def shift(u: Array) -> Array:
        return horner([0.0, *(rate[None] for rate in templates.spindown)], u) + jnp.zeros_like(lag)

    cycles += shift(rows.time + lag / 2) * lag
    frequency = above + f * doppler + shift(rows.time + lag) * (1 + doppler)
    means = None
    if templates.modulated is not None:
        wave, unit = templates.modulated
        u = (rows.whole[:, :1] + rows.rest[:, :1].astype(unit.dtype)) * unit[None] + lag
        means = jax.vmap(averaged, (-1, 1, 1, None), 1)(
            wave, u, (1 + doppler) * rows.length, MODULATION_NODES
        )
        frequency += narrowed(means.frequency) * (1 + doppler)
    return cycles, frequency, means


def _with_signal(real: Array, imaginary: Array, signal: Injected, rows: _Features, frequency: Array) -> tuple:
    """Each piece's transform at a frequency, with that of a signal added."""
    cycles, own, means = _received(signal.source, rows)
    a, b = once([_products(rows.tensor, axis) for axis in signal.source.axes])
    parts = [amplitude[None] for amplitude in signal.amplitudes]
    x, y = parts[0] * a + parts[2] * b, parts[1] * a + parts[3] * b
    if means is not None:
        cos, sin = narrowed(means.factor.real), narrowed(means.factor.imag)
        x, y = x * cos - y * sin, x * sin + y * cos
    half = once(abs(own - frequency) * rows.length / 2 + 1e-3)
    sinc, (cos, sin) = cos_sin(half, _SINE_TERMS)[1] / (TAU * half), cos_sin(once(cycles), _SINE_TERMS)
    return once((real + sinc * (x * cos - y * sin), imaginary + sinc * (x * sin + y * cos)))


def _match(templates: Coefficients, rows: _Features, samples: Array, live: Array) -> list[Array]:
    """The terms of the sums, with a row for each piece."""
    cycles, frequency, means = _received(templates, rows)
    origin, density, low, high = rows.band.T[..., None]
    place = (frequency - origin) * density
    usable = (place >= low) & (place <= high)
    index = once(jnp.where(usable, place + 0.5, -1.0))
    found = samples.at[rows.first + index.astype(np.int32)].get(mode="clip", wrap_negative_indices=False)
    real, imaginary = unpacked_sample(found)
    if templates.injected is not None:
        real, imaginary = _with_signal(real, imaginary, templates.injected, rows, frequency)
    cos, sin = cos_sin(once(jnp.where((index >= 0) | ~live, cycles, jnp.nan)), _SINE_TERMS)
    real, imaginary = once((real * cos + imaginary * sin, imaginary * cos - real * sin))
    a, b = once([_products(rows.tensor * live, axis) for axis in templates.axes])
    if means is None:
        return [a * real, a * imaginary, b * real, b * imaginary, a * a, b * b, a * b]
    cos, sin, power = map(narrowed, (means.factor.real, means.factor.imag, means.power))
    real, imaginary, kept = real * cos + imaginary * sin, imaginary * cos - real * sin, cos**2 + sin**2
    sums = [a * real, a * imaginary, b * real, b * imaginary, kept * a * a, kept * b * b, kept * a * b]
    return [*sums, (power - kept) * (a * a + b * b)]


def _orbit(
    elements: Elements, turns: Array, whole: Array, lack: Array, rows: _Features, delay: Array
) -> tuple[Array, Array]:
    """The mean light time across the orbit in each piece, and its rate of change."""
    dtype, count = turns.dtype, rows.whole[:, :1]
    angle = (
        _turns(count * whole[None], dtype) + count.astype(dtype) * lack[None] + rows.rest[:, :1] * turns[None]
    )
    elements = jax.tree.map(lambda leaf: leaf[None], elements)
    elements = elements._replace(longitude=elements.longitude + angle)
    since = delay.astype(dtype)
    across, rate = jax.jvp(lambda t: orbit_delay(elements, t), (since,), (jnp.ones_like(since),))
    return once((across * (1 - (TAU * rows.length / elements.period) ** 2 / 24), rate))


def _timed(wave: Wave, epoch: Array, unit: Array, rows: _Features, delay: Array) -> tuple[Array, Array]:
    """The same for a timing model, with what its proper motion and parallax take off the delay."""
    wave = jax.tree.map(lambda leaf: leaf[None], wave)
    assert wave.timing is not None
    t = (rows.whole[:, :1] + rows.rest[:, :1].astype(float)) * unit[None]
    moved = astrometric_delay(wave.timing, wave.n, tuple(rows.position.T[..., None]), epoch[None], t)
    if (orbit := wave.orbit) is None:
        return -moved, jnp.zeros_like(moved)
    # The piece's time has the Einstein delay in it already.
    since = (epoch[None] - orbit.epoch) + t + delay + moved
    across, rate = jax.jvp(wave.across_orbit, (since,), (jnp.ones_like(since),))
    return once((across * (1 - (TAU * rows.length / orbit.period) ** 2 / 24) - moved, rate))


def _products(features: Array, coefficients: list[Array]) -> Array:
    """A matrix product, written out so that it joins the arithmetic around it."""
    return reduce(add, (features[:, k, None] * own[None] for k, own in enumerate(coefficients)))


def _fixed(cycles: Array) -> Int[Array, "..."]:
    """The fraction of a cycle, in units of 2^-32."""
    return jnp.round(fractional(cycles) * 2.0**32).astype(np.int64).astype(np.int32)


def _turns(fixed: Array, dtype: Any = np.float32) -> Array:
    return fixed.astype(dtype) * 2.0**-32


def _components(x: Vector, y: Vector) -> list[Any]:
    """Five of the symmetric product's six. In a tensor with no trace, they give the last."""
    return [(x[i] * y[j] + x[j] * y[i]) / 2 for i, j in ((0, 0), (1, 1), (0, 1), (0, 2), (1, 2))]


def _dual(x: Vector, y: Vector) -> list[Any]:
    """What contracts the `_components` of a tensor with no trace with these two vectors."""
    xx, yy, *others = _components(x, y)
    return [xx - x[2] * y[2], yy - x[2] * y[2], *(2 * one for one in others)]
