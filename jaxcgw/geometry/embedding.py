"""A whole `Space` laid on one chart, which is true of all its sources and not only of those near a point.

The chart is linear in the Doppler-shifted frequency and spin-downs, which give the `spin` coordinates. All
else about a source is its `place`: a unit of the sky's `Ellipsoid` if the sky varies, and then the fraction
of each other range. The place shifts the spin coordinates, and gives `across` coordinates, orthogonal to
them.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.chart import Chart, ChartSky
from jaxcgw.geometry.covariance import whitened
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.linear_phase import Motion, motion_of, shifted
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.phases import delays, sources_at_once
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.geometry.shapiro import Sun
from jaxcgw.geometry.space import Space, base_of, bounds_of, patch_in, spin_order, value_of, with_values
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU

Places = Float[np.ndarray, "places coordinates"]


class Terms(NamedTuple):
    """What some places do to the phase.

    Attributes:
        elapsed: The source's time since `ref_time`, in the middle of the data.
        scales: The Doppler factor on the frequency and on each spin-down.
        shear: The shift of the spin coordinates, for each hertz of frequency.
        shift: The part of their shift that does not grow with the frequency.
        across: The other coordinates, at the highest frequency.
    """

    elapsed: Float[np.ndarray, " places"]
    scales: Float[np.ndarray, "places orders"]
    shear: Float[np.ndarray, "places orders"]
    shift: Float[np.ndarray, "places orders"]
    across: Float[np.ndarray, "places across"]


@dataclass(frozen=True, eq=False)
class Embedding:
    """The map from a space's sources to their coordinates, and back.

    Attributes:
        chart: That of `motion`.
        beam: The least semi-axis of the sky. The antenna pattern tells directions apart, however alike in
            phase.
        nodes: Without them the phase is the linear one. With them it is the exact phase at the middle of the
            ranges of spin-down.
        components: The exact phases' principal components, which are then the `across` axes.
    """

    space: Space
    network: tuple[Observation, ...]
    coherence_time: float | None
    motion: Motion
    chart: Chart
    beam: float = math.sqrt(ANTENNA_METRIC)
    nodes: Nodes | None = None
    components: Float[np.ndarray, "nodes across"] = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def linear(cls, space: Space, network: tuple[Observation, ...], coherence_time: float | None) -> Self:
        """The embedding by the linear phase."""
        orders = spin_orders(space)
        motion = motion_of(network, coherence_time, max(orders, 1 + len(base_of(space, None).spindown)))
        return cls(space, network, coherence_time, motion, motion.chart(orders))

    @property
    def unit_sky(self) -> ChartSky:
        """The sky's ellipsoid at 1 Hz."""
        assert self.chart.sky is not None
        return self.chart.sky

    @cached_property
    def base(self) -> Source:
        """The source that gives whatever has no range."""
        return base_of(self.space, self.network)

    @cached_property
    def orders(self) -> int:
        """The number of spin coordinates. An order below the highest with a range has one of no width."""
        return len(self.chart.scale)

    @cached_property
    def others(self) -> dict[str, tuple[float, float]]:
        """The ranges of all but the frequency, the spin-downs and a part of the sky."""
        return {name: ends for name, ends in bounds_of(self.space).items() if spin_order(name) is None}

    @property
    def space_axes(self) -> int:
        """The number of dimensions that the places span."""
        return len(self.others) + 2 * (patch_in(self.space) is not None)

    @cached_property
    def rates(self) -> Float[np.ndarray, "2 rates"]:
        """The middles and the half-widths of the frequency and all its derivatives, at `ref_time`."""
        names, bounds = [f"f{order}" for order in range(len(self.motion.powers))], bounds_of(self.space)
        low, high = np.array([bounds.get(name, [value_of(self.base, name)] * 2) for name in names]).T
        return np.array([(low + high) / 2, (high - low) / 2])

    @cached_property
    def clock(self) -> tuple[float, np.ndarray]:
        """In the middle of the data, a source's time since `ref_time` is the first plus `n .` the second."""
        motion, ref_time = self.motion, self.base.ref_time
        if ref_time is None:
            return motion.middle, motion.position - motion.origin
        return float(self.network[0].epoch - ref_time + motion.middle), motion.position

    @cached_property
    def centre(self) -> Float[np.ndarray, " rates"]:
        """The middle of the frequency and its derivatives, in the middle of the data."""
        return shifted(self.rates[0], self.clock[0])

    @cached_property
    def spread(self) -> Float[np.ndarray, " rates"]:
        """How far from `centre` a source of the space can be, its Doppler factors included."""
        half = shifted(self.rates[1], abs(self.clock[0]))
        largest = shifted(abs(self.centre) + half, float(np.linalg.norm(self.clock[1])))
        scales = (1 + np.linalg.norm(self.motion.velocity)) ** np.arange(1, len(half) + 1)
        return largest * scales - abs(self.centre)

    @property
    def top(self) -> float:
        """The highest frequency in the middle of the data."""
        return float(self.centre[0] + self.spread[0])

    @cached_property
    def sky(self) -> Ellipsoid | None:
        """The sky at the highest frequency, if it varies."""
        patch, sun = patch_in(self.space), Sun(*self.motion.sun) if len(self.motion.sun) else None
        if patch is None:
            return None
        axes = np.maximum(self.top * self.unit_sky.axes, self.beam)
        sun = sun and sun._replace(strength=sun.strength * self.top)
        return Ellipsoid(axes, np.asarray(self.unit_sky.frame), patch, self.motion.velocity, sun)

    @cached_property
    def turn(self) -> Float[np.ndarray, "3 3"]:
        """Each column is the change in `n / (1 + n . v)` for a radian along one of the sky's axes."""
        sky = self.sky
        return np.zeros((3, 3)) if sky is None else self.motion.unaberrate @ sky.frame.T / sky.axes[None]

    def places(self, sources: Source) -> Places:
        """The places of a flat batch of sources."""
        columns = [np.empty((len(np.asarray(sources.f0)), 0))]
        if self.sky is not None:
            columns.append(self.sky.units(sources.theta, sources.phi))
        for name, (low, high) in self.others.items():
            past_middle = np.asarray(value_of(sources, name, self.base)) - (low + high) / 2
            if name in ("phi", "ra", "argp"):
                past_middle = (past_middle + math.pi) % TAU - math.pi
            columns.append(0.5 + past_middle / (high - low))
        return np.column_stack(columns)

    def sources(self, places: Places, rates: Float[np.ndarray, "places rates"]) -> Source:
        """The batch of sources at these places, with these frequencies and derivatives at `ref_time`."""
        values = {f"f{order}": rate for order, rate in enumerate(rates.T)}
        if self.sky is not None:
            values["theta"], values["phi"] = self.sky.angles(places[:, :3])
        fractions = places[:, 3 * (self.sky is not None) :]
        for (name, (low, high)), fraction in zip(self.others.items(), fractions.T, strict=True):
            # A template may lie outside the ranges, but not outside what a source can be.
            least, most = _LIMITS.get(name, (low / 2 if name == "period" else -math.inf, math.inf))
            values[name] = np.clip(low + (high - low) * fraction, min(least, low), max(most, high))
        return with_values(self.base, values)

    def terms(self, places: Places) -> Terms:
        """What these places do to the phase."""
        if self.nodes is None:
            return self.linear_terms(places)
        size = 16 * sources_at_once(self.nodes)
        parts = [
            self._exact_terms(places[first : first + size]) for first in range(0, len(places) or 1, size)
        ]
        return Terms(*map(np.concatenate, zip(*parts, strict=True)))

    def linear_terms(self, places: Places) -> Terms:
        """`terms`, for the linear phase."""
        none = np.zeros((len(places), self.orders))
        if self.sky is None:
            n = np.tile(unit_vectors(self.base.theta, self.base.phi), (len(places), 1))
            shear, across = none, none[:, :0]
        else:
            n = self.sky.directions(places[:, :3])
            shear, across = places[:, :3] @ self.chart.shear.T, places[:, :3] * self.sky.axes
        scales = (1 + n @ self.motion.velocity)[:, None] ** np.arange(1, self.orders + 1)
        return Terms(self.clock[0] + n @ self.clock[1], scales, shear, none, across)

    def node_phases(self, places: Places) -> tuple[Terms, np.ndarray, np.ndarray]:
        """The linear terms, and the whitened phases beyond the polynomial's: for each hertz, and the rest."""
        assert self.nodes is not None
        terms, u = self.linear_terms(places), self.nodes.t - self.motion.middle
        rates = np.tile(self.rates[0], (len(places), 1))
        lag, cycles = delays(self.sources(places, rates), self.nodes)
        since = u + lag - (terms.elapsed - self.clock[0])[:, None]
        for order, rate in list(enumerate(shifted(rates, terms.elapsed).T))[1:]:
            linear = terms.scales[:, order, None] * u ** (order + 1) if order < self.orders else 0.0
            cycles += rate[:, None] * (since ** (order + 1) - linear) / math.factorial(order + 1)
        per_hertz = since / terms.scales[:, :1] - u
        return terms, whitened(TAU * per_hertz, self.nodes), whitened(TAU * cycles, self.nodes)

    @cached_property
    def node_spins(self) -> Float[np.ndarray, "nodes orders"]:
        """The spin coordinates' axes, as whitened phases."""
        assert self.nodes is not None
        u = self.nodes.t - self.motion.middle
        powers = np.array([u**order / math.factorial(order) for order in range(1, self.orders + 1)])
        return np.linalg.solve(self.chart.whitening.T, whitened(TAU * powers, self.nodes)).T

    def _exact_terms(self, places: Places) -> Terms:
        terms, per_hertz, rest = self.node_phases(places)
        shear, across = per_hertz @ self.node_spins, (self.top * per_hertz + rest) @ self.components
        doppler = 1 + shear[:, :1] / self.chart.whitening[0, 0]
        terms.scales[:, :1] *= doppler
        shear[:, 0] = 0
        if self.sky is not None:
            beam = np.sqrt(np.maximum(self.sky.axes**2 - (self.top * self.unit_sky.axes) ** 2, 0))
            across = np.column_stack([across, places[:, :3] * beam])
        return terms._replace(shear=shear / doppler, shift=rest @ self.node_spins, across=across)

    def spins(self, terms: Terms, rates: np.ndarray, frequency: np.ndarray | float) -> np.ndarray:
        """The spin coordinates for these rates at `ref_time`, with the shear that `frequency` gives."""
        local = shifted(rates, terms.elapsed)[:, : self.orders] * terms.scales - self.centre[: self.orders]
        return local @ self.chart.whitening.T + np.asarray(frequency)[..., None] * terms.shear + terms.shift

    def rate_steps(self, terms: Terms, steps: Float[np.ndarray, "places orders"]) -> np.ndarray:
        """What steps in the spin coordinates add to the frequency and the spin-downs at `ref_time`."""
        return shifted(steps @ self.chart.scale.T / terms.scales, -terms.elapsed)

    def rates_of(self, sources: Source) -> Float[np.ndarray, "sources rates"]:
        """A flat batch's frequencies and derivatives, brought to the space's `ref_time`."""
        rates = np.zeros((len(sources), max(len(self.centre), 1 + len(sources.spindown))))
        rates[:, : 1 + len(sources.spindown)] = np.stack([sources.f0, *sources.spindown], axis=1)
        if sources.ref_time is None and self.base.ref_time is None:
            return rates
        n, epoch = unit_vectors(sources.theta, sources.phi), self.network[0].epoch
        ours, theirs = (
            n @ self.motion.origin if one.ref_time is None else one.ref_time - epoch
            for one in (self.base, sources)
        )
        return shifted(rates, ours - theirs)

    def exact(self, nodes: Nodes, components: np.ndarray) -> Self:
        """The embedding by the exact phase at `nodes`, along these orthonormal components."""
        return replace(self, nodes=nodes, components=components)

    def random(self, rng: np.random.Generator, size: int, edges: float = 0.0) -> Source:
        """Sources of the space. Each coordinate is at an end of its range with the probability `edges`."""
        uniform = rng.random((size, self.space.dimensions))
        at_edge = rng.random(uniform.shape) < edges
        if self.sky is not None and self.sky.whole:
            at_edge[:, -2:] = False
        sources = self.space.sources(np.where(at_edge, uniform.round(), uniform), self.network)
        return jax.tree.map(np.asarray, sources)


_LIMITS = {"asini": (0.0, math.inf), "ecc": (0.0, 0.9), "dec": (-math.pi / 2, math.pi / 2)}


def spin_orders(space: Space) -> int:
    """The number of a space's spin coordinates."""
    return 1 + max((spin_order(name) or 0 for name in bounds_of(space)), default=0)
