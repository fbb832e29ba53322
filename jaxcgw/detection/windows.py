"""2F of a transient for every start and duration, from running sums, and its odds against noise."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Data, Prepared, as_prepared
from jaxcgw.detection.demodulation import REFINED_SWEEP, cuts_for, match_pieces, sweep
from jaxcgw.detection.likelihood import Projections
from jaxcgw.detection.log_likelihood import Sums
from jaxcgw.detection.refusal import refusal
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.modulation import Transient
from jaxcgw.model.source import Source, single
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.support.backend import jit, once
from jaxcgw.support.checks import concrete, concrete_tree, positive, real
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real, Scalar

MAX_WINDOWS = 2**28

_CELLS_A_PIECE, _DECAYS_AT_ONCE = 8, 32
_EMPTY = 1e-9
"""A window with under this share of the antenna pattern's power holds only rounding errors."""


def fstat_windows(
    source: Source, data: Data, starts: Real, durations: Real, *, decay: Real | None = None
) -> Float[Array, "starts durations"]:
    """2F of a source in the window `Transient(start, duration)`, for every start and every duration.

    Each SFT is matched once, and counts in the windows that hold its middle. So a window's ends are resolved
    to an SFT, as in LALSuite's and PyFstat's maps. `jit`, `vmap` and derivatives apply to the source.

    Args:
        source: The source to match, as in `fstat`. Any `Transient` of its own is left out.
        data: As in `fstat`.
        starts: A list of times since the source's `ref_time`, in seconds, as in `Transient`.
        durations: A list of lengths, in seconds.
        decay: For exponential windows, the decay time of each duration, or one for all. LALSuite's windows
            have `decay = durations / 3`.

    Returns:
        One row for each start. A window that holds no data has 0.

    Raises:
        ValueError: As `fstat` does; or if no window holds any data, as when `starts` are GPS times.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source(20.0, 1.0, 2.0, h_plus=1e-23, h_cross=1e-23)
        >>> data = cgw.simulate(source.replace(modulations=[cgw.Transient(18000, 36000)]), obs)
        >>> times = 1800.0 * np.arange(1, 48)
        >>> two_f = cgw.fstat_windows(source, data, times, times)
        >>> print(times[list(np.unravel_index(two_f.argmax(), two_f.shape))])
        [18000. 36000.]
    """
    source, prepared = single(source), as_prepared(data)
    source = source.replace(
        modulations=[term for term in source.modulations if not isinstance(term, Transient)]
    )
    starts, durations = real("starts", starts), positive("durations", durations)
    count = np.size(starts) * np.size(durations)
    if max(np.ndim(starts), np.ndim(durations)) > 1 or not 0 < count <= MAX_WINDOWS:
        raise ValueError(f"starts and durations must be lists that make from 1 to {MAX_WINDOWS:.2g} windows")
    shape = () if decay is None else np.shape(decay := positive("decay", decay))
    if shape not in ((), np.shape(durations)):
        raise ValueError(f"decay must be one number, or one for each duration, got shape {shape}")

    cuts = cuts_for(source, prepared)
    bins = None if cuts.finer is None else concrete(sweep(source, cuts)[0])
    steady = bins is not None and bins <= REFINED_SWEEP and not source.modulations
    atoms = _atoms_of(source, cuts.usual if steady else cuts.finest(), prepared)
    two_f = (
        _rectangular(atoms, starts, durations)
        if decay is None
        else _exponential(atoms, starts, durations, decay)
    )

    if (known := concrete(two_f)) is not None and not known.max() > 0 and concrete_tree((source, prepared)):
        if np.isnan(known).any():
            raise refusal(source, prepared, cuts)
        if (weights := np.asarray(atoms.terms[:, 4:6])).any() and np.asarray(atoms.terms[:, :4]).any():
            first, last = np.asarray(atoms.tau)[np.flatnonzero(weights.any(axis=1))[[0, -1]]]
            raise ValueError(
                f"no window holds any data, which run from {first:.0f} to {last:.0f} s after the source's "
                "ref_time; starts are counted from that, and are not GPS times"
            )
    return two_f


class _Atoms(NamedTuple):
    """Each piece's terms of the sums, in order of the source's time `tau`.

    Attributes:
        before: How many pieces come before each of some evenly spaced times, from the first to past the last.
    """

    tau: Float[Array, " pieces"]
    terms: Float[Array, "pieces 7"]
    before: Int[Array, " cells"]

    def first_from(self, tau: Array) -> Array:
        """The first piece from each time on."""
        cell = (tau - self.tau[0]) * ((len(self.before) - 2) / (self.tau[-1] - self.tau[0] + 1))
        return self.before[jnp.clip(jnp.ceil(cell), 0, len(self.before) - 1).astype(np.int32)]


class WindowTables(Pytree):
    """Stands for `LikelihoodTables` when templates differ only in one `Transient`, whose place is `term`.

    A window's ends are resolved to the shortest pieces of the SFTs.
    """

    atoms: _Atoms
    so_far: Float[AnyArray, "pieces+1 7"]
    term: int = static()

    @classmethod
    def of(cls, template: Source, term: int, data: Prepared) -> Self:
        """For templates like this one."""
        others = template.replace(
            modulations=[*template.modulations[:term], *template.modulations[term + 1 :]]
        )
        atoms = _atoms_of(others, cuts_for(template, data).finest(), data)
        return cls(atoms, np.cumsum(np.pad(atoms.terms, ((1, 0), (0, 0))), axis=0), term)

    def sums(self, template: Source, response: Scalar) -> Sums:
        """Match a template, as `LikelihoodTables.sums` does."""
        window, (tau, terms, _) = template.modulations[self.term], self.atoms
        assert isinstance(window, Transient)
        if window.decay is None:
            ends = jnp.searchsorted(tau, jnp.array(window.breakpoints()))
            totals = jnp.diff(jnp.asarray(self.so_far)[ends], axis=0)[0]
        else:
            level = window.amplitude(tau)
            totals = jnp.append(level @ terms[:, :4], level**2 @ terms[:, 4:])
        (x, y, u, v), gram = response * totals[:4, None], response**2 * totals[4:, None]
        return Sums(Projections(lax.complex(x, y), lax.complex(u, v), *gram), jnp.zeros(1))


def _atoms_of(source: Source, pieces: Pieces, data: Prepared) -> _Atoms:
    streams = data._network.streams
    shortest = min(stream.duration / split for stream, split in zip(streams, pieces.splits, strict=True))
    return _atoms(source, pieces, _CELLS_A_PIECE * math.ceil(data._network.longest / shortest))


@jit(2, serial=True, quick=True)
def _atoms(source: Source, pieces: Pieces, cells: int) -> _Atoms:
    source, rows = source.replace(psi=0.0, phi0=0.0), jax.tree.map(jnp.ravel, pieces.rows)
    wave, axes = Wave.of(source, pieces.obs, pieces.first), polarisation_axes(source, pieces.obs)
    fa, fb, *gram = match_pieces(wave, axes, pieces.knots, rows)[0]
    since = pieces.obs.epoch - (pieces.first.epoch if source.ref_time is None else source.ref_time)
    tau = lax.stop_gradient(
        since + rows.middle + sum(wave.lag(rows.middle, place) for place in rows.places) / 2
    )
    order = jnp.argsort(tau)
    tau, terms = tau[order], jnp.column_stack([fa.real, fa.imag, fb.real, fb.imag, *gram])[order]
    edges = tau[0] + (tau[-1] - tau[0] + 1) / cells * jnp.arange(cells + 2)
    return _Atoms(tau, terms, jnp.searchsorted(tau, edges).astype(np.int32))


def _two_f(sums: Float[Array, "*windows 7"], atoms: _Atoms) -> Array:
    x, y, u, v, aa, bb, ab = (sums[..., column] for column in range(7))
    total = atoms.terms[:, :6].sum(axis=0)
    aa, bb, ab = Projections(x, x, aa, bb, ab).gram
    two_f = 2 * (bb * (x * x + y * y) + aa * (u * u + v * v) - 2 * ab * (x * u + y * v)) / (aa * bb - ab * ab)
    return nan_unless(jnp.isfinite(total).all(), jnp.where(aa + bb > _EMPTY * total[4:].sum(), two_f, 0.0))


@jit(serial=True)
def _rectangular(atoms: _Atoms, starts: Real, durations: Real) -> Array:
    so_far, starts = jnp.cumsum(jnp.pad(atoms.terms, ((1, 0), (0, 0))), axis=0), jnp.ravel(starts)

    def row(start: Array) -> Array:
        first, ends = atoms.first_from(start), atoms.first_from(start + jnp.ravel(durations))
        return _two_f(once(so_far[ends] - so_far[first][None]), atoms)

    return lax.map(row, starts)


@jit(serial=True)
def _exponential(atoms: _Atoms, starts: Real, durations: Real, decay: Real) -> Array:
    starts, powers = jnp.ravel(starts), np.array([1, 1, 1, 1, 2, 2, 2])
    tau, firsts = jnp.append(atoms.tau, atoms.tau[-1]), atoms.first_from(starts)

    def column(window: tuple[Array, Array]) -> Array:
        duration, decay = window

        def fading(seconds: Array) -> Array:
            return jnp.exp(-seconds / decay)[:, None] ** powers[None]

        def earlier(later: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            return (total := piece[0] + piece[1] * later), total

        # A window is the tail from its start, less what has become of that by its end.
        tails = lax.scan(earlier, jnp.zeros(7), (atoms.terms, fading(jnp.diff(tau))), reverse=True)[1]
        tails, ends = jnp.pad(tails, ((0, 1), (0, 0))), atoms.first_from(starts + duration)
        return _two_f(tails[firsts] - fading(tau[ends] - tau[firsts]) * tails[ends], atoms)

    windows = tuple(jnp.broadcast_arrays(jnp.ravel(durations), jnp.ravel(decay)))
    return lax.map(column, windows, batch_size=_DECAYS_AT_ONCE).T


def transient_odds(two_f: Float[AnyArray, "starts durations"], *, snr_max: Real = 1.0) -> Float[Array, ""]:
    """ln of the odds of a transient against noise, with every window of a map equally likely.

    They are `70 / snr_max^4` times the mean of `exp(F)`: Prix, Giampanis and Messenger, Phys. Rev. D 84,
    023007 (2011).

    Args:
        two_f: A map from `fstat_windows`.
        snr_max: The top of that paper's prior on the amplitude. The default is LALSuite's, which serves to
            rank candidates. For true odds, give a value well above the signal's SNR.

    Returns:
        The natural logarithm.

    Raises:
        ValueError: If the map is not finite, or `snr_max` is not positive.

    Examples:
        >>> print(f"{cgw.transient_odds(np.array([[4.0, 60.0], [3.0, 20.0]])):.1f}")
        32.9
    """
    values = jnp.asarray(real("two_f", two_f))
    return logsumexp(values / 2) + jnp.log(70 / values.size / positive("snr_max", snr_max) ** 4)
