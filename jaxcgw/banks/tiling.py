"""A bank of templates in any parameters."""

import operator
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxcgw.banks.rows import Rows
from jaxcgw.banks.tiling_file import read_tiling, write_tiling
from jaxcgw.geometry.space import Space
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.support.checks import concrete_tree, require_x64
from jaxcgw.support.files import PathLike

MOST_AT_ONCE = 20_000_000
"""The most templates that one index may ask for, which take about 3 GB on the way."""


@dataclass(frozen=True, eq=False)
class Tiling:
    """Templates that cover a `Space`, as rows along the frequency. `tile` makes one.

    `len(tiling)` is the number of templates. `tiling[index]` is one of them as a `Source`, or a batch for a
    slice or an array of indices. Only the rows are held, so a tiling of 1e12 templates can be small.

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

    _rows: Rows = field(repr=False)
    mismatch: float
    proved: bool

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
        """The length of the segments in seconds, or None for a coherent search."""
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
        require_x64()
        if not isinstance(sources, Source):
            raise ValueError(f"sources must be a Source, or a batch of them, got {type(sources).__name__}")
        if (known := concrete_tree(sources)) is None:
            raise ValueError("nearest runs on the host: call it outside jit, vmap and grad")
        leaves = jax.tree.leaves(known)
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            raise ValueError("sources holds NaN or an infinity")
        shape = np.broadcast_shapes(*map(np.shape, leaves))
        flat = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape).astype(float).ravel(), known)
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


def rows_in(tiling: Tiling) -> Rows:
    """A tiling's rows, for the code that searches along them or reports on them."""
    return tiling._rows


def _only(leaf: np.ndarray) -> float:
    return float(leaf[0])


def _check_count(count: int) -> None:
    if count > MOST_AT_ONCE:
        raise ValueError(f"{count:,} templates are too many to hold; take at most {MOST_AT_ONCE:,} at a time")
