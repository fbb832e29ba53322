"""A search's data as a fixed table of nodes, on which banks are placed and proved.

Positions are the `units` of the sky's ellipsoid, in which the phase is linear but for the Shapiro delay.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxcgw.banks.overlaps.gauss import CHEBYSHEV_POINTS, chebyshev_sizes, gauss_rule, greatest, order_for
from jaxcgw.banks.overlaps.motion import BEAM_HARMONICS, sample
from jaxcgw.banks.overlaps.planes import beam_coordinates, plane_at
from jaxcgw.banks.starts.stochastic import spaced_points
from jaxcgw.geometry.ellipsoid import Ellipsoid, contracted
from jaxcgw.geometry.region import Region
from jaxcgw.geometry.sky import SkyMaximize, sky_of
from jaxcgw.model.constants import DAY
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.support.types import AnyArray

MOST_OFFSET = 0.7
"""The largest frequency offset that is tried, as an r.m.s. phase: 0.4 of a bin from the mean Doppler
shift."""

MOST_TEMPLATE_DAYS = 300_000
"""Templates times the days of all detectors, to which the cost of a proof is about proportional."""

_PANEL = 8 * DAY
_BEAM_AXES = 5
_TIMES_AT_ONCE = len(CHEBYSHEV_POINTS)


class Means(NamedTuple):
    """The fields of `MeanMotion` that an ellipsoid lacks."""

    origin: Float[np.ndarray, " 4"]
    spread: float
    gram: Float[np.ndarray, "5 5"]


class SkyNodes(NamedTuple):
    """Quadrature nodes of a whole network.

    Attributes:
        weights: They come to 1.
        clock: Time from the data's mean, in units of its standard deviation.
        phase: Radians for each component of a unit, at the highest frequency.
        tensor: The components of the detector's tensor.
        gram: Their mean outer product.
        frame: The ellipsoid's axes on the sky, as rows.
    """

    weights: Float[AnyArray, " nodes"]
    clock: Float[AnyArray, " nodes"]
    phase: Float[AnyArray, "3 nodes"]
    tensor: Float[AnyArray, "5 nodes"]
    gram: Float[AnyArray, "5 5"]
    frame: Float[AnyArray, "3 3"]


class Rule(NamedTuple):
    """Nodes, and how far a sum over them can be from the integral.

    Attributes:
        reach: The metric's distance within which a pair's overlap is good to `tolerance`.
        tolerance: The error in the mean of two unit patterns times the pair's phase factor.
        peak: The greatest value of an antenna pattern whose mean square is 1.
        drift: The most phase that a frequency offset adds through the residual motion, which `phase` omits.
    """

    nodes: SkyNodes
    reach: float
    tolerance: float
    peak: float
    drift: float


@dataclass(frozen=True, eq=False)
class SampledSky:
    """A sky ellipsoid, with the data that its metric summarises."""

    network: tuple[Observation, ...]
    f0: float
    maximize: SkyMaximize
    sky: Ellipsoid

    @classmethod
    def of(cls, obs: Network, f0: float, maximize: SkyMaximize, region: Region) -> Self:
        """The sky of a search up to `f0`."""
        sky, network = sky_of(obs, f0, maximize, region), detectors(obs)
        if maximize == "fstat" and any(one.earth.as_printed for one in network):
            raise ValueError(
                'a bank with maximize="fstat" needs an antenna pattern that depends on the direction alone, '
                "and the thesis's as printed does not; use Observation.circular or Observation.from_gps"
            )
        return cls(network, float(f0), maximize, sky)

    @cached_property
    def means(self) -> Means:
        """The means over the data from which the nodes' values are measured."""
        columns = []
        for obs, rows in self._panels():
            # Gauss's rule needs pi / 2 nodes a cycle, and then some for its last digits.
            cycles = BEAM_HARMONICS * float(obs.earth.f_rot) * np.ptp(rows)
            t, w = gauss_rule(rows, 16 + math.ceil(2 * cycles))
            columns.append((w * (self.network[0].noise_asd / obs.noise_asd) ** 2, *self._sampled(obs, t)))
        weights, track, tensor = (np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True))
        weights /= weights.sum()
        mean = track @ weights
        origin = self._sampled(self.network[0], np.zeros(1))[0][:, 0] if self.maximize == "none" else mean
        return Means(
            origin, math.sqrt((track[3] - mean[3]) ** 2 @ weights), (tensor * weights[None]) @ tensor.T
        )

    @cached_property
    def whitener(self) -> Float[np.ndarray, "5 5"]:
        """Takes the detector's tensor to components that are orthonormal over the data."""
        values, vectors = np.linalg.eigh(self.means.gram)
        return vectors.T / np.sqrt(np.maximum(values, 1e-14 * values[-1]))[:, None]

    @cached_property
    def _to_phase(self) -> Float[np.ndarray, "3 3"]:
        """Takes the residual motion to phase. No wave is received faster than f0 (1 + |v|)."""
        v = self.sky.velocity
        undo = np.linalg.inv(contracted(np.eye(3), v) - np.outer(v, v))
        return 2 * math.pi * self.f0 * (1 + np.linalg.norm(v)) * self.sky.frame @ undo

    def rule(self, reach: float, tolerance: float) -> Rule:
        """The fewest nodes that are proved to serve pairs within `reach` of each other."""
        columns, peak, drift = [], 1.0, 0.0
        for obs, rows in self._panels():
            residual, clock, tensor = self._at(obs, np.interp(CHEBYSHEV_POINTS, [-1, 1], rows.flat[[0, -1]]))
            phase, pattern = self._to_phase @ residual, np.ones((1, len(clock)))
            pattern = self.whitener @ tensor if self.maximize == "fstat" else pattern
            swing = np.minimum(
                reach * chebyshev_sizes(phase / self.sky.axes[:, None]), 2 * chebyshev_sizes(phase)
            )
            swing += MOST_OFFSET * chebyshev_sizes(clock[None])
            t, w = gauss_rule(rows, order_for(chebyshev_sizes(pattern), swing, tolerance))
            columns.append((w * (self.network[0].noise_asd / obs.noise_asd) ** 2, *self._at(obs, t)))
            peak, drift = max(peak, greatest(pattern)), max(drift, greatest(residual))
        # Sizes are rounded up, with weights of zero, so that compiled code is reused.
        count = sum(len(column[0]) for column in columns)
        spare = -count % max(4, 2 ** (count.bit_length() - 3))
        columns.append(tuple(np.zeros((*part.shape[:-1], spare)) for part in columns[0]))
        weights, residual, clock, tensor = (
            np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True)
        )
        weights /= weights.sum()
        gram = (tensor * weights[None]) @ tensor.T
        nodes = SkyNodes(weights, clock, self._to_phase @ residual, tensor, gram, self.sky.frame)
        return Rule(nodes, reach, tolerance, peak, 1.001 * MOST_OFFSET * drift / self.means.spread)

    def _panels(self) -> Iterator[tuple[Observation, Float[np.ndarray, "rows 2"]]]:
        """Each detector's data, in parts short enough for one polynomial."""
        for obs in self.network:
            rows = np.asarray(obs.intervals, float)
            edges = np.linspace(rows[0, 0], rows[-1, 1], math.ceil(np.ptp(rows) / _PANEL) + 1)
            for part in (np.clip(rows, *ends) for ends in pairwise(edges)):
                if (part[:, 1] > part[:, 0]).any():
                    yield obs, part[part[:, 1] > part[:, 0]]

    def _at(self, obs: Observation, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual motion, the clock and the detector's tensor."""
        track, tensor = self._sampled(obs, t)
        moved = track - self.means.origin[:, None]
        return moved[:3] - np.outer(self.sky.velocity, moved[3]), moved[3] / self.means.spread, tensor

    def _sampled(self, obs: Observation, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Samples.track` and `Samples.tensor`."""
        padded = np.pad(t, (0, -len(t) % _TIMES_AT_ONCE), mode="edge").reshape(-1, _TIMES_AT_ONCE)
        # Segments play no part, and each number of them would be compiled afresh.
        obs, first = (one.replace(segments=None) for one in (obs, self.network[0]))
        blocks = [sample(obs, first, block, block)[-2:] for block in padded]
        track, tensor = (np.concatenate(parts, axis=1)[:, : len(t)] for parts in zip(*blocks, strict=True))
        return track, tensor

    def points(self, units: Float[np.ndarray, "count 3"]) -> Float[np.ndarray, "count dims"]:
        """Points whose distances are about the sines of the angles between the directions' signals."""
        if self.maximize != "fstat":
            return units * self.sky.axes[None]
        beam = beam_coordinates(plane_at(self.sky.frame.T @ units.T, self.means.gram), self.beam_forms)
        return np.hstack([units * self.sky.axes[None], beam.T])

    def nearest(self, templates: np.ndarray, count: int) -> "Neighbours":
        """A look-up of the `count` templates that are nearest to any unit."""
        return Neighbours(self, KDTree(self.points(templates), balanced_tree=False), count)

    def spaced(self, units: np.ndarray, distance: float) -> np.ndarray:
        """Which units are taken, going in order and passing over any within `distance` of one taken."""
        return spaced_points(self.points(units), distance)

    def check_work(self, templates: int) -> None:
        """Refuse a bank that would take too long to place or to prove."""
        days = sum(max(float(obs.duration) / DAY, 1) for obs in self.network)
        if templates * days > MOST_TEMPLATE_DAYS:
            raise ValueError(
                f"this bank would have about {templates:.3g} templates, and work on the exact fitting "
                f"factor is limited to {MOST_TEMPLATE_DAYS / days:,.0f} for these data; "
                "use a smaller region, min_ff, f0 or duration"
            )

    @cached_property
    def beam_forms(self) -> Float[np.ndarray, "axes 5 5"]:
        """For `beam_coordinates`: the principal components, over the region, of the planes' projectors."""
        undo = np.linalg.inv(self.whitener).T
        plane = undo @ plane_at(self.sky.frame.T @ self.sky.spiral(500).T, self.means.gram)
        projectors = np.einsum("pin,pjn->ijn", plane, plane).reshape(25, -1)
        components = np.linalg.eigh(np.cov(projectors))[1][:, -_BEAM_AXES:].T.reshape(-1, 5, 5)
        return undo.T @ components @ undo / 2


class Neighbours(NamedTuple):
    """A bank's templates, indexed for `SampledSky.nearest`."""

    model: SampledSky
    tree: KDTree
    size: int

    def __call__(self, units: Float[np.ndarray, "count 3"]) -> Int[np.ndarray, "size count"]:
        """Nearest first. A bank that is too small repeats its last."""
        ranks = np.minimum(np.arange(1, self.size + 1), self.tree.n)
        return np.asarray(
            self.tree.query(self.model.points(units), ranks, workers=-1 if len(units) > 1000 else 1)[1],
            np.int32,
        ).T
