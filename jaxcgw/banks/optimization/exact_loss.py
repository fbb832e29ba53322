"""The exact fitting factor as a loss, for banks that recover 2F and banks for a population."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.banks.optimization.loss import Loss, Points
from jaxcgw.banks.overlaps.sampled import MOST_OFFSET, OverlapTerms, SampledSky
from jaxcgw.geometry.antenna import beam_coordinates, inner, plane_at, turning_at
from jaxcgw.geometry.sky import SkyMaximize
from jaxcgw.matching.overlap import at_nodes, climb, overlaps, power_series
from jaxcgw.numerics.elementary import TAU, cos_sin
from jaxcgw.numerics.loops import product, total
from jaxcgw.support.pytree import static
from jaxcgw.support.types import AnyArray

_LOWER_FREQUENCIES = 0.15
"""The share of new probes that start below the highest frequency, where a hole is seldom deepest."""


class ExactLoss(Loss):
    """1 - FF^2, in float32 and without the Shapiro delay.

    After its unit, a source has three coordinates of its own. Two are the longitude and the latitude of its
    polarisation on the Poincare sphere of `plane_at`. The last is its frequency as a share of the highest.

    Attributes:
        reach: The metric's distance beyond which the nodes do not resolve an overlap.
        forms: Those of `beam_coordinates`.
    """

    terms: OverlapTerms
    reach: float
    forms: Float[AnyArray, "axes 5 5"]
    maximize: SkyMaximize = static()

    @classmethod
    def of(cls, model: SampledSky, radius: float, reach: float) -> Self:
        """For pairs that are up to `reach` radii apart."""
        # The bound on the error is loose by orders of magnitude, and only a proof needs it to be small.
        terms = model.rule(reach * radius, 30 * min(radius, 0.25) ** 2).terms
        terms = OverlapTerms(*(part.astype(np.float32) for part in terms))
        space = Loss.over(model.sky, radius, np.array([[0, 0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, -1, -1]]))
        own = {"lengths": np.append(model.sky.axes, [radius] * 3), "periods": np.zeros((3, 0)), "free": 3}
        forms = model.beam_forms.astype(np.float32)
        return cls(
            **vars(space) | own, terms=terms, reach=reach * radius, forms=forms, maximize=model.maximize
        )

    def __call__(self, sources: Points, templates: Points) -> Float[Array, "*batch"]:
        weights, clock, phase, tensor = map(jnp.asarray, self.terms[:4])
        apart, amplitude, patterns = ((sources[:3] - templates) * sources[5:]).astype(jnp.float32), [], []
        if self.maximize == "fstat":
            planes = self._plane(jnp.stack(jnp.broadcast_arrays(sources[:3], templates), axis=1))
            (a, b), ((cos, c), (sin, s)) = (
                planes[:, :, 0],
                cos_sin(sources[3:5].astype(jnp.float32) / (2 * TAU), 6),
            )
            signal = (a * cos[None] + b * sin[None]) * c[None], (b * cos[None] - a * sin[None]) * s[None]
            amplitude, patterns = (
                [at_nodes(tensor, one) for one in two] for two in (signal, planes[:, :, 1])
            )
        powers = jnp.stack([weights, weights * clock, weights * clock**2])
        moments = overlaps(at_nodes(phase / TAU, apart), amplitude, patterns, powers)
        series = power_series(moments)
        if self.maximize == "none":
            power = moments[0, 0, 0] * abs(moments[0, 0, 0])
        else:
            power = series[0] if self.maximize == "phase" else climb(series, MOST_OFFSET)[0]
        # Out of reach the overlap is small and unresolved, so the metric says which way the source lies.
        square = total((self.embedded(apart) * self.radius).astype(jnp.float32) ** 2)
        loss = jnp.where(square < self.reach**2, 1 - power, square / (1 + square) + 0.5)
        return (loss / self.radius**2).astype(jnp.float32)

    def beam(self, points: Points) -> Points:
        if self.maximize != "fstat":
            return points[:0]
        return beam_coordinates(self._plane(points[:3]), self.forms) / self.radius

    def lengths_at(self, templates: np.ndarray) -> np.ndarray:
        lengths = super().lengths_at(templates)
        if self.maximize == "fstat":
            turning = turning_at(self.terms.frame.T @ templates, self.terms.gram).outward
            lengths[:3] = np.hypot(lengths[:3], turning[None])
        return lengths

    def sources_at(self, templates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sources in the templates' directions, of any polarisation. Most are at the highest frequency."""
        longitude, height, share = rng.random((3, templates.shape[1]))
        frequency = np.minimum(share / _LOWER_FREQUENCIES, 1)
        return np.vstack([templates, math.tau * longitude, np.arcsin(2 * height - 1), frequency])

    def _plane(self, units: Points) -> Float[Any, "2 5 *batch"]:
        # The aberration, of 1e-4 radians, is left in: it turns every plane nearly alike.
        return plane_at(product(self.terms.frame.T, units.astype(np.float32)), self.terms.gram)


def as_points(
    model: SampledSky,
    units: np.ndarray,
    frequency: np.ndarray,
    signal: Float[np.ndarray, "2 5 sources"] | None,
) -> Points:
    """Sources as points, given their frequencies as shares of the highest and their `signal_tensor`."""
    longitude = latitude = np.zeros(len(units))
    if signal is not None:
        gram = model.means.gram
        plane = plane_at(model.sky.frame.T @ units.T, gram)
        a, b = (inner(axis, signal[0], gram) + 1j * inner(axis, signal[1], gram) for axis in plane)
        linear = abs(a) ** 2 - abs(b) ** 2 + 2j * np.real(a.conj() * b)
        longitude, latitude = np.angle(linear), np.arctan2(2 * np.imag(a.conj() * b), abs(linear))
    return np.vstack([units.T, longitude, latitude, frequency])
