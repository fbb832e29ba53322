"""2F of many scattered templates."""

import math
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxcgw.data.pieces import Pieces
from jaxcgw.data.prepared import Data, Prepared, as_prepared, derived
from jaxcgw.data.selection import in_segments
from jaxcgw.detection.demodulation import (
    MAX_LOSS,
    REFINED_LOSS,
    REFINED_SWEEP,
    REFINEMENT,
    Cuts,
    cuts_for,
    demodulate,
    sweep,
)
from jaxcgw.detection.lookup import GROUP, Coefficients, Lookup, flat_pieces, projections, sums_between
from jaxcgw.detection.refusal import refusal, warn_if_missed
from jaxcgw.model.segment_list import SegmentList
from jaxcgw.model.source import Source
from jaxcgw.numerics.loops import nan_unless
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.sharding import check_mesh, in_order, replicate, share_out
from jaxcgw.support.backend import jit, on_host, within_cache
from jaxcgw.support.checks import array_module, concrete, concrete_tree, eagerly, is_float32
from jaxcgw.support.pytree import Pytree, static

MAX_ORBIT_CYCLES = 1e4
"""The most of `f0 asini` for which an orbit is solved in float32. That then costs 0.003 cycles."""

_FEW, AT_ONCE = 7 * GROUP, 31 * GROUP
"""Templates in a call. Many share the wait for each row of the table to reach the cache. With a power of two,
all their coefficients would compete for the same few lines of it."""

PieceRuns = Int[np.ndarray, "cells streams 2"]
"""The first piece of each stream in each stretch of time, and the piece after its last."""


def fstat_scan(
    templates: Source,
    data: Data,
    *,
    coherence_time: float | None = None,
    segments: SegmentList | None = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
) -> Float[Array, "*batch"]:
    """2F of each of a large batch of templates, about three times as fast as `vmap(fstat)`.

    Each SFT's transform is looked up in a table, so a signal's 2F is about 0.5% below `fstat`'s, and that of
    noise differs by about 0.25. Derivatives are those of `fstat`. So are the values, and the speed, if the
    data are traced, or templates with an orbit or modulations.

    Args:
        templates: A `Source` with arrays in any of its fields, an orbit's and a modulation's too.
        data: As in `fstat`.
        coherence_time: The length in seconds of the segments whose 2F is added up, as in `fstat`.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.
        dtype: `jnp.float32` runs a kernel with no 64-bit number in it, whether or not 64-bit mode is on. No
            argument may then be traced, and the templates must hold Python or NumPy numbers.
        mesh: A `jax.sharding.Mesh` whose devices share the templates.

    Returns:
        One value for each template, in the shape of the batch.

    Raises:
        ValueError: As `fstat` does, for any template.

    Warns:
        UserWarning: If the templates' modulations miss the data, as when their times are given in GPS.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> two_f = cgw.fstat_scan(source.replace(phi=source.phi + np.linspace(-1, 1, 5)), data)
        >>> print(f"2F = {two_f.max():.0f} at template {two_f.argmax()}")
        2F = 80 at template 2
    """
    if not isinstance(templates, Source):
        raise ValueError(
            f"templates must be a Source with arrays in its fields, got {type(templates).__name__}"
        )
    narrow, mesh = is_float32(dtype), check_mesh(mesh)
    xp, shape = array_module(templates), np.broadcast_shapes(*map(np.shape, jax.tree.leaves(templates)))
    if narrow and array_module(templates, data) is not np:
        raise ValueError("dtype=float32 prepares its input on the host, so no argument may be traced")
    wide = on_host if narrow else nullcontext
    with wide():
        prepared, coherence_time = in_segments(as_prepared(data), coherence_time, segments)
    if not math.prod(shape):
        return jnp.zeros(shape, np.float32 if narrow else float)
    batch = jax.tree.map(lambda leaf: xp.broadcast_to(xp.asarray(leaf, float), shape).ravel(), templates)
    if array_module(prepared) is not np or (xp is not np and (batch.binary or batch.modulations)):
        return _exact(batch, cuts_for(batch, prepared, coherence_time), mesh).reshape(shape)
    if xp is not np:
        scanner = Scanner.at(batch, prepared, 1, False)
        job = scanner, scanner.runs(prepared, coherence_time), cuts_for(batch, prepared, coherence_time)
        return _traced(batch, *job, mesh).reshape(shape)

    with wide():
        scanner = Scanner.of(batch, prepared, narrow)
    two_f = scanner.two_f(batch, scanner.runs(prepared, coherence_time), mesh)
    if batch.modulations and _failed(two_f).any() and scanner.refinement < REFINEMENT:
        with wide():
            scanner = Scanner.at(batch, prepared, REFINEMENT, narrow)
        two_f = scanner.two_f(batch, scanner.runs(prepared, coherence_time), mesh)
    with wide():
        if len(failed := np.flatnonzero(_failed(two_f))):
            cause = refusal(batch[failed[0]], prepared, cuts_for(batch, prepared))
            raise ValueError(f"{len(failed):,} templates have no 2F. For number {failed[0]}, {cause}")
        if concrete(two_f) is not None:
            warn_if_missed(batch[two_f.argmax()], prepared, two_f)
    with jax.enable_x64(not narrow):
        return jnp.asarray(two_f, np.float32 if narrow else float).reshape(shape)


class Scanner(Pytree):
    """Data that are cut finely enough for some templates, and tabulated.

    Attributes:
        wide_orbit: Whether an orbit is solved in float64.
        narrow: Whether the kernel must hold no 64-bit number.
    """

    pieces: Pieces
    table: Lookup
    refinement: int = static()
    wide_orbit: bool = static()
    narrow: bool = static()

    @classmethod
    def at(cls, like: Source, data: Prepared, refinement: int, narrow: bool) -> Self:
        """For templates like a batch, in the pieces of `cut_pieces`."""
        wide_orbit = like.binary is not None and np.max(like.f0 * like.binary.asini) > MAX_ORBIT_CYCLES
        if wide_orbit and narrow:
            raise ValueError(f"dtype=float32 needs f0 times asini under {MAX_ORBIT_CYCLES:g}; use float64")
        if like.timing is not None and narrow:
            raise ValueError("dtype=float32 cannot honour a timing model; use float64")
        pieces = data._pieces if refinement == 1 else derived(data, flat_pieces, refinement)
        table = derived(data, Lookup.of, refinement, len(like.spindown))
        return cls(pieces, table, refinement, bool(wide_orbit), narrow)

    @classmethod
    def of(cls, like: Source, data: Prepared, narrow: bool = False) -> Self:
        """With the longest pieces that serve a sample of the batch, its extremes among them."""
        if not (like.binary or like.modulations) or all(one.heterodyned for one in data._network.streams):
            return cls.at(like, data, 1, narrow)
        ends = [end for leaf in jax.tree.leaves(like) for end in (leaf.argmin(), leaf.argmax())]
        sample = like[np.append(ends, np.linspace(0, len(like) - 1, GROUP).astype(int))[:GROUP]]
        refinement = refinement_for(np.nan_to_num(eagerly(_sweeps, sample, data._pieces)).max())
        while like.modulations and refinement < REFINEMENT:
            scanner = cls.at(like, data, refinement, False)
            lost = eagerly(_losses, scanner.coefficients(sample), scanner.table)
            if not np.any(lost > REFINED_LOSS):
                break
            refinement = min(4 * refinement, REFINEMENT)
        return cls.at(like, data, refinement, narrow)

    def runs(self, data: Prepared, length: float | None) -> PieceRuns:
        """Those of the stretches of this length that hold data. They are the segments of `fstat`."""
        network = concrete_tree(data._network)
        labels, count, _ = network.segments(length)
        firsts = np.cumsum([0, *(len(own) * n for own, n in zip(labels, self.pieces.splits, strict=True))])
        each = zip(firsts, labels, self.pieces.splits, strict=False)
        edges = np.stack(
            [first + n * np.searchsorted(own, np.arange(count + 1)) for first, own, n in each], 1
        )
        return np.stack([edges[:-1], edges[1:]], axis=2).astype(np.int32)

    @jit(serial=True, quick=True)
    def coefficients(self, templates: Source) -> Coefficients:
        """Those of a batch. A template that changes too fast for the pieces gets NaN."""
        return Coefficients.of(templates, self.pieces, self.table, self.wide_orbit, self.narrow)

    def two_f(self, templates: Source, runs: PieceRuns, mesh: Mesh | None, excess: bool = False) -> Any:
        """2F of a known batch, summed over the cells of `runs`; or its `excess` over the mean of noise.

        The result is traced only within `jit`.
        """
        count, devices = len(templates), 1 if mesh is None else mesh.size
        size = _FEW if count <= 3 * _FEW * devices else within_cache(AT_ONCE)
        job = _Job(
            self, padded(runs, len(self.pieces.rows.middle)), np.int32(len(runs)), np.float32(4 * excess)
        )
        if self.narrow:
            job = job._replace(
                scanner=self.replace(pieces=None, table=self.table._replace(units=None, reference=None))
            )
        # Templates of like frequency read the same part of the table.
        order = np.argsort(templates.f0)
        with jax.enable_x64(not self.narrow):
            job = replicate(job, mesh)

        def scan(first: int) -> Any:
            work = templates[order[np.minimum(first + np.arange(devices * size), count - 1)]]
            if self.narrow:
                with on_host():
                    work = jax.device_get(self.coefficients(work))
            with jax.enable_x64(not self.narrow):
                two_f = _scan(job, replicate(work, mesh), mesh)
            return two_f if (known := concrete(two_f)) is None else known

        parts = list(in_order(scan, range(0, count, devices * size), mesh))
        return array_module(parts).concatenate(parts)[np.argsort(order).astype(np.int32)]


def refinement_for(bins: float) -> int:
    """Into how many pieces to cut one in which a frequency changes by so many of its bins."""
    refinement = 1
    while refinement < REFINEMENT and bins > REFINED_SWEEP * refinement**2:
        refinement *= 2
    return refinement


def _failed(two_f: Any) -> np.ndarray:
    return np.zeros(1, bool) if (known := concrete(two_f)) is None else np.isnan(known)


class _Job(NamedTuple):
    """A sum over the first `cells` of `runs`, less `noise` for each in which the source is on."""

    scanner: Scanner
    runs: Any
    cells: Any
    noise: Any


def _summed(job: _Job, work: Source | Coefficients) -> Float[Array, " templates"]:
    (scanner, runs, count, noise), table = job, job.scanner.table
    templates = scanner.coefficients(work) if isinstance(work, Source) else work

    def add_cell(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = sums_between(templates, table, runs[index])
        return totals[0] + projections(sums).two_f - noise * (sums[4] + sums[5] > 0), totals[1] + sums[4:]

    zero = jnp.zeros((4 + (templates.modulated is not None), len(templates.origin)), np.float32)
    two_f, powers = lax.fori_loop(0, count, add_cell, (zero[0], zero[1:]))
    return two_f if templates.modulated is None else nan_unless(~(_share_lost(powers) > MAX_LOSS), two_f)


def _share_lost(powers: Array) -> Array:
    aa, bb, _, lost = powers
    return lost / (lost + aa + bb)


@jit(2, serial=True)
def _scan(job: _Job, work: Source | Coefficients, mesh: Mesh | None) -> Array:
    return share_out(_summed, job, work, mesh)


@jit(serial=True, quick=True)
def _losses(templates: Coefficients, table: Lookup) -> Array:
    return _share_lost(sums_between(templates, table, table.everything)[4:])


@jit(serial=True, quick=True)
def _sweeps(templates: Source, pieces: Pieces) -> Array:
    return jax.vmap(lambda template: sweep(template, Cuts(pieces, None, None))[0])(templates)


@partial(jax.jit, static_argnums=2)
def _exact(templates: Source, cuts: Cuts, mesh: Mesh | None) -> Array:
    return share_out(lambda cuts, own: jax.vmap(demodulate, (0, None))(own, cuts), cuts, templates, mesh)


@partial(jax.custom_jvp, nondiff_argnums=(4,))
@partial(jax.jit, static_argnums=4)
def _traced(templates: Source, scanner: Scanner, runs: Array, cuts: Cuts, mesh: Mesh | None) -> Array:
    def local(job: _Job, own: Source) -> Array:
        calls = math.ceil(len(own) / within_cache(AT_ONCE))
        index = np.arange(calls * GROUP * math.ceil(len(own) / calls / GROUP)).reshape(calls, -1)
        return lax.map(partial(_summed, job), own[np.minimum(index, len(own) - 1)]).ravel()[: len(own)]

    job = _Job(scanner, runs, jnp.array(len(runs)), jnp.float32(0))
    return share_out(local, job, templates, mesh).astype(float)


@_traced.defjvp
def _traced_jvp(mesh: Mesh | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = jax.jvp(lambda templates: _exact(templates, primals[3], mesh), primals[:1], tangents[:1])[1]
    return _traced(*primals, mesh), slope
