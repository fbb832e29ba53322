"""Meeting what a tiling is asked for: a worst mismatch, a mean one, or a number of templates."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxcgw.banks.extent import Extent
from jaxcgw.banks.proofs.remainder import remainder
from jaxcgw.banks.rows import Rows
from jaxcgw.banks.starts.row_lattice import SAMPLE, RowLattice, RowLayout, best_layout, lattice
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.exact_phase import exactly
from jaxcgw.model.constants import EARTH_SPEED, MAX_FREQUENCY
from jaxcgw.model.source import Source

MAX_STACKS = 3_000_000
MAX_TEMPLATES = 9e18
"""The most that 64 bits can number."""

_MOST_REMAINDER = 0.1
"""If the linear phase may leave out more than this share of a distance, the exact one is sampled instead."""
_MOST_VALUES = 2e8
"""Where the phase is not linear, the most stacks times nodes, and times components."""
SAMPLED = 20_000
_SAMPLING_ROOM = 0.985
"""The share of the radius that a sample may reach, since a larger sample would reach further."""
_TRIES = 40


class Result(NamedTuple):
    """Rows, and their worst mismatch."""

    rows: Rows
    mismatch: float


class Problem(NamedTuple):
    """A space to be tiled, and the sources that a tiling is tried on."""

    extent: Extent
    seed: int

    @classmethod
    def of(cls, embedding: Embedding, seed: int) -> Self:
        """The problem on a linear embedding if its error can be bounded, and else on the exact one."""
        base, (slope, constant) = embedding.base, remainder(embedding)
        moving = embedding.sky is not None and (base.binary is not None or len(base.modulations) > 0)
        if embedding.others or moving or base.timing or slope + 10 * constant > _MOST_REMAINDER:
            embedding = exactly(embedding)
        return cls(Extent.of(embedding), seed)

    @property
    def proved(self) -> bool:
        """Whether mismatches are proved, and not sampled."""
        return self.extent.embedding.nodes is None

    def radius(self, mismatch: float) -> float:
        """The covering radius that keeps within a mismatch."""
        radius = (math.sqrt(mismatch) - self.extent.constant) / self.extent.stretch
        if radius <= 0:
            raise ValueError(f"a mismatch of {mismatch:g} is too small to prove for this space")
        return radius * (1 - 1e-9 if self.proved else _SAMPLING_ROOM)

    def bound(self, rows: Rows, radius: float) -> Result:
        """The rows, with the mismatch that a covering radius gives or that a sample reaches."""
        reach = radius * self.extent.stretch + self.extent.constant
        if self.proved:
            return Result(rows, reach**2)
        return Result(rows, max(reach**2, rows.mismatches(self._sources(0.2)).max()) / _SAMPLING_ROOM**2)

    def mean(self, rows: Rows) -> float:
        """The mean mismatch of a sample, plus three standard errors."""
        mismatches = rows.mismatches(self._sources(0.0, 5 if self.proved else 1))
        return float(mismatches.mean() + 3 * mismatches.std() / math.sqrt(len(mismatches)))

    def _sources(self, edges: float, times: int = 1) -> Source:
        return self.extent.embedding.random(np.random.default_rng(self.seed), times * SAMPLED, edges)

    def placed(self, layout: RowLayout, sample: RowLattice) -> Rows:
        """The whole of a lattice, given a sample of it."""
        embedding, most = self.extent.embedding, MAX_STACKS
        if embedding.nodes is not None:
            values = max(len(embedding.nodes.t), 10 * embedding.components.shape[1])
            most = min(most, int(_MOST_VALUES / values))
        if (stacks := sample.weight.sum()) > most or sample.size > 0.9 * MAX_TEMPLATES:
            raise ValueError(
                f"this space needs about {sample.size:.2g} templates, in {stacks:.2g} stacks of rows, "
                f"and the limits are {MAX_TEMPLATES:.0g} and {most:.2g}. Tile it in parts, allow more "
                "mismatch, or only count it, with `jaxcgw tile --count`"
            )
        whole = lattice(self.extent, layout)
        return Rows.of(embedding, whole.bands, whole.stacks)

    def lattice_within(self, mismatch: float) -> tuple[RowLayout, Result]:
        """The lattice whose worst mismatch is at most this."""
        radius = self.radius(mismatch)
        for _ in range(6):
            layout, sample = best_layout(self.extent, radius)
            result = self.bound(self.placed(layout, sample), radius)
            if result.mismatch <= mismatch * (1 + 1e-12):
                return layout, result._replace(mismatch=mismatch)
            radius *= 0.98 * math.sqrt(mismatch / result.mismatch)
        raise ValueError(
            f"no lattice keeps this space within a mismatch of {mismatch:g}, since its metric varies "
            "too much; tile narrower ranges"
        )

    def lattice_of_size(self, size: int) -> tuple[RowLayout, Result]:
        """The finest lattice that is found with at most so many templates."""
        limit = size
        for _ in range(_TRIES):
            radius = least_radius(
                lambda radius, limit=limit: best_layout(self.extent, radius)[1].size / limit
            )
            if radius is None:
                break
            layout, sample = best_layout(self.extent, radius)
            if len(rows := self.placed(layout, sample)) <= size:
                return layout, self.bound(rows, radius)
            limit *= 0.999 * size / len(rows)
        raise ValueError(f"no tiling of this space was found with as few as {size:,} templates")

    def lattice_with_mean(self, mismatch: float) -> tuple[RowLayout, Result]:
        """A lattice whose mean mismatch is just within this."""
        radius, best = math.sqrt(2 * mismatch), None
        for attempt in range(_TRIES):
            layout, sample = best_layout(self.extent, radius)
            ratio = mismatch / self.mean(rows := self.placed(layout, sample))
            if ratio >= 1 and (best is None or len(rows) < len(best[1])):
                best = layout, rows
            if best is not None and (1 <= ratio < 1.02 or attempt >= 4):
                return best[0], self.bound(best[1], best[0].radius)
            radius *= 0.997 * math.sqrt(min(ratio, 4))
        raise ValueError(f"no lattice of this space was found with a mean mismatch of {mismatch:g}")

    def check_frequencies(self, mismatch: float) -> None:
        """Refuse a band so near the model's limits that the templates beyond its ends could pass them."""
        (middle, *_), (half, *_) = self.extent.embedding.rates
        reach = math.sqrt(mismatch) * np.linalg.norm(np.linalg.inv(self.extent.matrix)[0])
        half += reach + 2 * EARTH_SPEED * middle * (self.extent.embedding.sky is not None)
        if not half < middle <= MAX_FREQUENCY - half:
            raise ValueError(
                f"this tiling's templates could run from {middle - half:.6g} to {middle + half:.6g} Hz, but "
                f"must be above 0 and at most {MAX_FREQUENCY:.0f} Hz; narrow the band or allow less mismatch"
            )

    def counted(self, mismatch: float) -> RowLattice:
        """A sample of the lattice for a worst mismatch, which gives its size to about 2%."""
        return lattice(self.extent, best_layout(self.extent, self.radius(mismatch))[0], 10 * SAMPLE)


def least_radius(fullness: Callable[[float], float], radius: float = 0.5) -> float | None:
    """About the least radius at which `fullness`, which falls roughly as a power of it, is at most 1."""
    low, high = 0.0, math.inf
    for _ in range(_TRIES):
        full = fullness(radius)
        low, high = (radius, high) if full > 1 else (low, radius)
        if 0.995 < full <= 1 or high < low * 1.001 or radius > 1e6:
            break
        # Most tilings have about four dimensions. Once there is a bracket, it is at least quartered.
        guess = radius * float(np.clip(1.002 * full, 1e-4, 1e4)) ** (0.25 if low and high < math.inf else 0.5)
        if low and high < math.inf:
            guess = float(np.clip(guess, low**0.75 * high**0.25, low**0.25 * high**0.75))
        radius = guess
    return high if high < math.inf else None
