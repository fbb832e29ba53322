"""Templates that are given one by one, with what a tiling needs to know of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.exact_phase import converged_nodes
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.phases import phase_variance, sources_at_once, whitened_phases
from jaxcgw.model.source import Source

_FITTED, _AXES = 300, 16
"""Templates are looked up along so many principal axes of the phases of so many of them."""


@dataclass(frozen=True, eq=False)
class Listed:
    """A flat batch of templates, found by index or by nearness in the exact phase."""

    embedding: Embedding
    batch: Source

    def __len__(self) -> int:
        return len(self.batch)

    def sources(self, index: Int[np.ndarray, " templates"]) -> Source:
        """The numbered templates."""
        return self.batch[index]

    def nearest(self, sources: Source) -> Int[np.ndarray, " sources"]:
        """For each of a flat batch of sources, the index of the template with the least phase variance."""
        return self._tree.query(self._points(sources))[1]

    def mismatches(self, sources: Source) -> Float[np.ndarray, " sources"]:
        """The phase variance at each source's nearest template."""
        return phase_variance(sources, self.batch[self.nearest(sources)], self._nodes)

    @cached_property
    def _nodes(self) -> Nodes:
        return converged_nodes(self.embedding)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        some = whitened_phases(
            self.batch[np.random.default_rng(0).permutation(len(self))[:_FITTED]], self._nodes
        )
        return some[:1], np.linalg.svd(some - some[:1], full_matrices=False)[2][:_AXES].T

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points(self.batch), balanced_tree=False)

    def _points(self, batch: Source) -> Float[np.ndarray, "sources axes"]:
        (origin, axes), size = self._axes, sources_at_once(self._nodes)
        phases = (whitened_phases(batch[at : at + size], self._nodes) for at in range(0, len(batch), size))
        return np.concatenate([np.empty((0, axes.shape[1])), *((one - origin) @ axes for one in phases)])
