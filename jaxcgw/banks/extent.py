"""Where a space lies in the spin coordinates, and how the same rows serve all of a wide band.

A direction shifts the apparent spin-downs in proportion to the frequency. So within each sub-band a row's
spin-downs are set to put it at the same spin coordinates, and the rows keep their places among one another.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxcgw.banks.proofs.remainder import remainder
from jaxcgw.banks.row_table import SubBands
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.embedding import Embedding, Places, Terms
from jaxcgw.geometry.exact_phase import Slopes, beyond_linear, slopes
from jaxcgw.geometry.linear_phase import shifted

_SHEAR = 0.005
"""The shear that is allowed within a sub-band. It costs half as large a share of the radius."""
_SUMMED_SHEAR = 0.002
"""The same for a sum of segments, if its band must be cut anyway. Its sub-bands share their FFTs, whereas
narrower ones would slow a coherent search."""
_LEAST_HALF_WIDTH = 400.0
"""Radians: a sub-band holds about a thousand templates of a row or more, since its ends are held twice."""
_SAMPLES = 256
_NOT_LINEAR = 1.5
"""A safety factor on a reach that rests on derivatives alone."""


@dataclass(frozen=True, eq=False)
class Extent:
    """At a place, the space's spin coordinates lie in `middle(terms) + matrix @ p`, for `abs(p) <= half`.

    Attributes:
        span: The most that the first spin coordinate can be.
        band: Half the width of a sub-band, in that coordinate.
        stretch: With `constant`, it bounds the r.m.s. phase error at a distance, but for the Shapiro delay.
        sample: The slopes at some places, if the phase is not linear.
        beyond: The range of `p` that the exact phase adds, among those places.
        trimmed: Whether rows and layers that serve no source are left out. Release 0.2 kept them, and its
            checkpoints number them.
    """

    embedding: Embedding
    matrix: Float[np.ndarray, "orders orders"]
    half: Float[np.ndarray, " orders"]
    span: float
    band: float
    stretch: float
    constant: float
    sample: Slopes | None
    beyond: Float[np.ndarray, " orders"]
    trimmed: bool = True

    @classmethod
    def of(cls, embedding: Embedding) -> Self:
        """The extent of an embedding's space."""
        orders, whitening, (elapsed, lever) = embedding.orders, embedding.chart.whitening, embedding.clock
        matrix = whitening @ shifted(np.eye(orders), elapsed).T
        inverse, sigma, spread = np.linalg.inv(matrix), whitening[0, 0], embedding.spread[:orders].copy()
        doppler = (1 + np.linalg.norm(embedding.motion.velocity)) ** np.arange(1, orders + 1) - 1
        sample, beyond, shear, tilt = None, np.zeros(orders), np.zeros(orders), 0.0
        (slope, constant), moved = remainder(embedding), 0.0
        if embedding.nodes is not None:
            places = embedding.places(embedding.random(np.random.default_rng(0), _SAMPLES, edges=0.5))
            terms = embedding.terms(places)
            sample, extra = slopes(embedding, places, terms), beyond_linear(embedding, places, terms)
            beyond, moved = (
                _NOT_LINEAR * np.ptp(extra @ inverse.T, axis=0),
                _NOT_LINEAR * abs(extra[:, 0]).max(),
            )
            doppler = np.maximum(doppler, _NOT_LINEAR * abs(terms.scales - 1).max(axis=0))
            shear = _NOT_LINEAR * abs(terms.shear @ inverse.T).max(axis=0)
            tilt, slope, constant = _steepest(sample.shear, sample.metric, 1.0).sum(axis=1).max(), 0.0, 0.0
        elif embedding.sky is not None:
            shear = np.linalg.norm(inverse @ embedding.chart.shear, axis=1)
            tilt = np.linalg.norm(embedding.chart.shear / embedding.sky.axes[None], 2)

        # The frequency differs from what the first spin coordinate says, by the spin-downs' part in that.
        unknown = abs(whitening[0, 1:]) @ spread[1:] + moved
        span = sigma * spread[0] + unknown
        band = _SHEAR * sigma / max(tilt, 1e-300)
        if band < span and embedding.coherence_time is not None:
            band = _SUMMED_SHEAR * sigma / tilt
        band = min(span, max(band, _LEAST_HALF_WIDTH, unknown))
        error = tilt * (spread[0] if band == span else (band + unknown) / sigma)

        half = embedding.rates[1, :orders]
        nominal = shifted(half, abs(elapsed))
        slack = shifted(nominal, float(np.linalg.norm(lever))) * (1 + doppler) - nominal
        half = half + shifted(slack, abs(elapsed)) + (band < span) * shear * span / sigma
        stretch = error / 2 + math.hypot(1, error / 2) + slope
        return cls(embedding, matrix, half, span, band, float(stretch), constant, sample, beyond)

    def sub_bands(self, period: float) -> SubBands:
        """The sub-bands for rows with this step."""
        if self.band == self.span:
            return SubBands(period, 2, 1)
        steps = 2 * max(1, int(self.band / period))
        return SubBands(period, steps, math.ceil(2 * self.span / (steps * period)))

    def middle(self, terms: Terms) -> Float[np.ndarray, "places orders"]:
        """The spin coordinates of the middle of the ranges."""
        rates = np.tile(self.embedding.rates[0], (len(terms.elapsed), 1))
        return self.embedding.spins(terms, rates, self.embedding.centre[0])

    def limits(
        self, places: Places, terms: Terms, radius: float, period: float, longer: Ellipsoid | None = None
    ) -> Float[np.ndarray, "2 places orders"]:
        """The least and greatest `p` of any template at these places that may be nearest to a source.

        It is within `radius` of the source, also on any `longer` sky that it was laid on. Along its row it is
        within half the `period`.
        """
        embedding, inverse = self.embedding, np.linalg.inv(self.matrix)
        reach = self._reach(embedding.sky, places, radius, np.linalg.norm(inverse, axis=1))
        if self.trimmed:
            spin = abs(inverse[0, 0]) * period / 2 + radius * np.linalg.norm(inverse[0, 1:])
            along = spin + self._reach(longer or embedding.sky, places, radius, np.zeros(1))
            reach[..., :1] = np.minimum(reach[..., :1], along)
        if embedding.nodes is not None:
            local = slopes(embedding, places, terms)
            steepest = _steepest(local.spins @ inverse.T, local.metric, radius)
            reach += np.minimum(_NOT_LINEAR * radius * steepest, self.beyond)
        return (reach + self.half) * np.array([-1.0, 1.0])[:, None, None]

    def _reach(
        self, sky: Ellipsoid | None, places: Places, radius: float, flat: np.ndarray
    ) -> Float[np.ndarray, "2 places orders"]:
        """How far the first few `p` fall and rise within `radius`. A unit of spin adds `flat` to each."""
        reach = np.tile(radius * flat, (2, len(places), 1))
        if sky is None:
            return reach
        (gradients, slack), units = self.sky_gradients(), places[:, :3]
        if sky is not self.embedding.sky:
            gradients, units = (
                one @ self.embedding.unit_sky.frame @ sky.frame.T for one in (gradients, units)
            )
        for order, side in np.ndindex(len(flat), 2):
            gradient = (2 * side - 1) * gradients[order]
            most = furthest(sky, units, gradient, radius, float(flat[order]))
            if self.trimmed and not sky.whole:
                most = np.minimum(most, radius * flat[order] + sky.support(gradient) - units @ gradient)
            reach[side, :, order] = most
        return reach + radius * slack[: len(flat)]

    def sky_gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of `middle` on the sky, as `p`, and a bound on what is not linear, per radian."""
        embedding, orders = self.embedding, self.embedding.orders
        (elapsed, lever), velocity = embedding.clock, embedding.motion.velocity
        centre, powers = np.append(embedding.centre, [0.0, 0.0]), np.arange(1, orders + 1)
        rate, first, second = centre[:orders] * powers, centre[1 : orders + 1], centre[2 : orders + 2]
        local = (np.outer(rate, velocity) + np.outer(first, lever)) @ embedding.motion.unaberrate
        spins = (
            embedding.centre[0] * embedding.chart.shear
            + embedding.chart.whitening @ local @ embedding.unit_sky.frame.T
        )
        doppler, delay = (np.linalg.norm(vector @ embedding.turn) for vector in (velocity, lever))
        # The Doppler factors are within 2e-3 of their first order.
        slack = 2e-3 * (abs(rate) * doppler + abs(first) * delay)
        slack += 1.01 * np.linalg.norm(lever) * (abs(first) * (powers + 1) * doppler + abs(second) * delay)
        return np.linalg.solve(self.matrix, spins), shifted(slack, abs(elapsed))


def furthest(
    sky: Ellipsoid,
    units: Float[np.ndarray, "places 3"],
    gradient: Float[np.ndarray, "*places 3"],
    radius: float,
    flat: float = 0.0,
) -> Float[np.ndarray, " places"]:
    """A bound on `gradient . dn + flat dx`, for steps `dn` on the sky and `dx` off it within `radius` in all.

    A step stays on the sphere, so any multiple of `2 n . dn + dn . dn = 0` may be added to its squared
    length. Each multiple gives an ellipsoid that holds the steps, and Lagrange's condition improves it.
    """
    n, g, squares = units.T, np.broadcast_to(gradient, units.shape).T, sky.axes[:, None] ** 2
    best, multiple = np.full(len(units), np.inf), np.zeros(len(units))
    for _ in range(4):
        weights = 1 / (squares + multiple)
        nn, ng, gg = ((a * b * weights).sum(axis=0) for a, b in ((n, n), (n, g), (g, g)))
        size = radius**2 + multiple**2 * nn
        best = np.minimum(best, np.sqrt(size * (flat**2 + gg)) * (1 + 1e-12) - multiple * ng)
        tangent = np.sqrt(np.maximum(flat**2 + gg - ng**2 / nn, 1e-9 * gg + 1e-300))
        multiple = np.clip(radius * ng / nn / tangent, -0.7 * squares[2], 1e3 * squares[0])
    return best


def _steepest(gradients: np.ndarray, metric: np.ndarray, radius: float) -> Float[np.ndarray, "places orders"]:
    """Each gradient's length in the metric, given that no step is longer than its whole range."""
    solved = np.linalg.solve(metric + radius**2 * np.eye(metric.shape[1]), gradients)
    return np.sqrt(np.maximum((gradients * solved).sum(axis=1), 0))
