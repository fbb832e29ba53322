"""A bank of templates in any parameters."""

import operator
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxcgw.banks.listed import Listed
from jaxcgw.banks.rows import Rows
from jaxcgw.banks.tiling_file import read_tiling, write_tiling
from jaxcgw.banks.tiling_goals import SAMPLED
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.nodes import MAX_SEGMENTS
from jaxcgw.geometry.space import Space, bounds_of, value_of
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.model.segment_list import SegmentList, network_in
from jaxcgw.model.source import Source
from jaxcgw.support.checks import concrete_tree, number, real, require_x64
from jaxcgw.support.files import PathLike

MOST_AT_ONCE = 20_000_000
"""The most templates that one index may ask for, which take about 3 GB on the way."""


@dataclass(frozen=True, eq=False)
class Tiling:
    """Templates that cover a `Space`. `tile` places them in rows, and `from_templates` takes your own.

    `len(tiling)` is the number of templates. `tiling[index]` is one of them as a `Source`, or a batch for a
    slice or an array of indices. Of rows, only the ends are held, so a tiling of 1e12 templates can be small.

    Attributes:
        mismatch: The most phase variance between a source of the space and its `nearest` template.
        proved: Whether `mismatch` is a proved bound. If not, it held for every source of a large sample.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> tiling = cgw.tile(cgw.Space(f0=(20, 20.001)), obs, 0.3, method="lattice")
        >>> source = cgw.Source(20.0005, 1.0, 2.0)
        >>> template = tiling[tiling.nearest(source)]
        >>> print(cgw.fitting_factor(source, template, obs) >= 1 - tiling.mismatch / 2)
        True
    """

    _rows: Rows | Listed = field(repr=False)
    mismatch: float
    proved: bool

    @classmethod
    def from_templates(
        cls,
        templates: Source,
        space: Space,
        obs: Network,
        *,
        coherence_time: float | None = None,
        segments: SegmentList | None = None,
    ) -> Self:
        """A tiling of your own templates, which can be saved, plotted and searched like any other.

        Args:
            templates: A batch of any shape, in any parameters. They keep their order.
            space: What they are meant to cover. A search refines its candidates in the space's parameters.
            obs: An observation, or a tuple of them.
            coherence_time: The length in seconds of a semi-coherent search's segments. None is coherent.
            segments: In place of `coherence_time`, a list of segments, as in `fstat`.

        Returns:
            The tiling. Its `mismatch` is the worst of 20,000 sources of the space, edges and corners among
            them. It is not proved, and a hole that is small enough to escape them all can be deeper.

        Raises:
            ValueError: If the templates are traced, none or too many, or lack a parameter that has a range.

        Examples:
            >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
            >>> star = cgw.Source(20.0, 1.0, 2.0)
            >>> templates = star.replace(f0=np.linspace(20, 20.001, 201))
            >>> tiling = cgw.Tiling.from_templates(templates, cgw.Space(star, f0=(20, 20.001)), obs)
            >>> print(len(tiling), f"{tiling.mismatch:.2f}", tiling.proved)
            201 0.15 False
        """
        network, coherence_time = checked_data(space, obs, coherence_time, segments)
        batch = _flat("templates", templates)[0]
        if not len(batch):
            raise ValueError("templates must hold at least one template")
        _check_count(len(batch))
        listed = Listed(Embedding.linear(space, network, coherence_time), batch)
        for name in bounds_of(space):
            value_of(batch, name, listed.embedding.base)
        worst = listed.mismatches(listed.embedding.random(np.random.default_rng(0), SAMPLED, edges=0.2)).max()
        return cls(listed, float(worst), False)

    @property
    def space(self) -> Space:
        """What is covered."""
        return self._rows.embedding.space

    @property
    def obs(self) -> Observation | tuple[Observation, ...]:
        """The observation, or the network, that the tiling is for."""
        network = self._rows.embedding.network
        return network[0] if len(network) == 1 else network

    @property
    def coherence_time(self) -> float | None:
        """The length in seconds of the segments, or of the longest in a list. None for a coherent search."""
        return self._rows.embedding.coherence_time

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"Tiling({len(self):,} templates, mismatch={self.mismatch:.6g}, proved={self.proved})"

    def __getitem__(self, index: ArrayLike | slice) -> Source:
        size = len(self)
        if isinstance(index, slice):
            chosen = range(size)[index]
            _check_count(len(chosen))
            index = chosen.start + chosen.step * np.arange(len(chosen))
        indices = np.asarray(index)
        if indices.size and indices.dtype.kind not in "iu":
            raise TypeError(f"a tiling's indices must be whole numbers or a slice, got {index!r:.60}")
        _check_count(indices.size)
        if (outside := (indices < -size) | (indices >= size)).any():
            raise IndexError(f"index {indices[outside].flat[0]} is outside a tiling of {size:,} templates")
        templates = self._rows.sources(indices.astype(np.int64).ravel() % size)
        return jax.tree.map(
            operator.methodcaller("reshape", indices.shape) if indices.ndim else _only, templates
        )

    def nearest(self, sources: Source) -> Int[np.ndarray, "*batch"]:
        """The index of each source's nearest template, which is within `mismatch` if it is in the space.

        Of several within a proved worst `mismatch`, it is the one that should lose the least 2F.

        Args:
            sources: A source, or a batch of any shape. Its `ref_time` need not be the space's.

        Returns:
            Indices into the tiling, in the shape of the batch.

        Raises:
            ValueError: If the sources are traced or not finite, or lack a parameter that has a range.
        """
        flat, shape = _flat("sources", sources)
        return self._rows.nearest(flat).reshape(shape)[()]

    def save(self, path: PathLike) -> None:
        """Write the tiling, with its space and observation, to a NumPy .npz file at `path`.

        Raises:
            ValueError: If `path` is a folder, or its folder is missing or cannot be written in.
            OSError: If the writing fails, as on a full disk.
        """
        write_tiling(path, self._rows, self.mismatch, self.proved)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the file at `path`, which `save` wrote.

        The classes of any modulations must be defined already.

        Returns:
            The tiling.

        Raises:
            ValueError: If the file is not a tiling, is damaged, or is of a later version.
        """
        return cls(*read_tiling(path))


def templates_in(tiling: Tiling) -> Rows | Listed:
    """A tiling's rows or its list, for the code that searches them or reports on them."""
    return tiling._rows


def rows_in(tiling: Tiling) -> Rows:
    """The rows of a tiling that `tile` made."""
    assert isinstance(tiling._rows, Rows)
    return tiling._rows


def checked_data(
    space: Space, obs: Network, coherence_time: float | None, segments: SegmentList | None
) -> tuple[tuple[Observation, ...], float | None]:
    """Check what a tiling is for, and return the network and the coherence time."""
    require_x64()
    if not isinstance(space, Space):
        raise ValueError(f"space must be a Space, such as Space(f0=(100, 100.1)), got {space!r:.60}")
    network = detectors(obs)
    if concrete_tree(network) is None:
        raise ValueError("tilings are built on the host: call this outside jit, vmap and grad")
    if len({type(part.earth) for part in network}) > 1:
        raise ValueError("a tiling's detectors must all use the ephemeris, or all use circular motion")
    if segments is not None:
        network, longest = network_in(network, coherence_time, segments)
        coherence_time = number("segments", longest)
    elif coherence_time is not None:
        least = max(float(part.duration) for part in network) / MAX_SEGMENTS
        rule = f"at least {least:.3g} s, since the limit is {MAX_SEGMENTS:.0e} segments"
        coherence_time = number(
            "coherence_time", real("coherence_time", coherence_time, rule, lambda x: x >= least)
        )
    return network, coherence_time


def _flat(name: str, batch: Source) -> tuple[Source, tuple[int, ...]]:
    """A checked batch on the host with one axis, and the shape that it had."""
    require_x64()
    if not isinstance(batch, Source):
        raise ValueError(f"{name} must be a Source, or a batch of them, got {type(batch).__name__}")
    if (known := concrete_tree(batch)) is None:
        raise ValueError("a Tiling works on the host: call this outside jit, vmap and grad")
    leaves = jax.tree.leaves(known)
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError(f"{name} holds NaN or an infinity")
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape).astype(float).ravel(), known), shape


def _only(leaf: np.ndarray) -> float:
    return float(leaf[0])


def _check_count(count: int) -> None:
    if count > MOST_AT_ONCE:
        raise ValueError(f"{count:,} templates are too many to hold; take at most {MOST_AT_ONCE:,} at a time")
