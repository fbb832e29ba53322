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
from jaxcgw.banks.starts.stochastic import spaced_points
from jaxcgw.geometry.antenna import ANTENNA_HARMONICS, beam_coordinates, plane_at
from jaxcgw.geometry.ellipsoid import Ellipsoid, contracted
from jaxcgw.geometry.mean_motion import MeanMotion
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.region import Region
from jaxcgw.geometry.sky import SkyMaximize, sky_of
from jaxcgw.model.constants import DAY
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.numerics.padding import padded
from jaxcgw.support.types import AnyArray

MOST_OFFSET = 0.7
"""The largest frequency offset that is tried, as an r.m.s. phase: 0.4 of a bin from the mean Doppler
shift."""

MOST_TEMPLATE_DAYS = 300_000
"""Templates times the days of all detectors, to which the cost of a proof is about proportional."""

_PANEL = 8 * DAY
_BEAM_AXES = 5


class OverlapTerms(NamedTuple):
    """What the overlap of two directions is a sum of, at each of some `Nodes`.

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

    terms: OverlapTerms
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
    def means(self) -> MeanMotion:
        """The means over the data from which the nodes' values are measured."""
        rules = []
        for detector, rows in self._panels():
            # Gauss's rule needs pi / 2 nodes a cycle, and then some for its last digits.
            cycles = ANTENNA_HARMONICS * float(self.network[0].earth.f_rot) * np.ptp(rows)
            rules.append((detector, *gauss_rule(rows, 16 + math.ceil(2 * cycles))))
        start = self._nodes([(0, np.zeros(1), np.ones(1))]).track
        return MeanMotion.on(self._nodes(rules), start, self.maximize)._replace(velocity=self.sky.velocity)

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
        rules, peak, drift = [], 1.0, 0.0
        for detector, rows in self._panels():
            t = np.interp(CHEBYSHEV_POINTS, [-1, 1], rows.flat[[0, -1]])
            probes = self._nodes([(detector, t, np.ones_like(t))])
            residual, clock = self.means.residual(probes.track)
            phase, pattern = self._to_phase @ residual, np.ones((1, len(clock)))
            pattern = self.whitener @ probes.tensor if self.maximize == "fstat" else pattern
            swing = np.minimum(
                reach * chebyshev_sizes(phase / self.sky.axes[:, None]), 2 * chebyshev_sizes(phase)
            )
            swing += MOST_OFFSET * chebyshev_sizes(clock[None])
            rules.append((detector, *gauss_rule(rows, order_for(chebyshev_sizes(pattern), swing, tolerance))))
            peak, drift = max(peak, greatest(pattern)), max(drift, greatest(residual))
        nodes = self._nodes(rules)
        (residual, clock), count = self.means.residual(nodes.track), len(nodes.t)
        # Sizes are rounded up, with weights of zero, so that compiled code is reused.
        spare = -count % max(4, 2 ** (count.bit_length() - 3))
        columns = nodes.weight, clock, self._to_phase @ residual, np.asarray(nodes.tensor)
        weights, clock, phase, tensor = (padded(one.T, count + spare).T for one in columns)
        terms = OverlapTerms(
            weights, clock, phase, tensor, (tensor * weights[None]) @ tensor.T, self.sky.frame
        )
        return Rule(terms, reach, tolerance, peak, 1.001 * MOST_OFFSET * drift / self.means.spread)

    def _panels(self) -> Iterator[tuple[int, Float[np.ndarray, "rows 2"]]]:
        """Each numbered detector's data, in parts short enough for one polynomial."""
        for detector, obs in enumerate(self.network):
            rows = np.asarray(obs.intervals, float) + (obs.epoch - self.network[0].epoch)
            edges = np.linspace(rows[0, 0], rows[-1, 1], math.ceil(np.ptp(rows) / _PANEL) + 1)
            for part in (np.clip(rows, *ends) for ends in pairwise(edges)):
                if (part[:, 1] > part[:, 0]).any():
                    yield detector, part[part[:, 1] > part[:, 0]]

    def _nodes(self, rules: list[tuple[int, np.ndarray, np.ndarray]]) -> Nodes:
        """The table for some rules, each with its detector, its times, and its weights in seconds."""
        detector = np.concatenate([np.full(len(t), index) for index, t, _ in rules])
        t, weight = np.hstack([rule[1:] for rule in rules])
        weight *= np.array([(self.network[0].noise_asd / obs.noise_asd) ** 2 for obs in self.network])[
            detector
        ]
        return Nodes.at(self.network, detector, t, weight / weight.sum(), antenna=True)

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
