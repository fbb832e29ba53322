"""Mixtures of Gaussians, as proposals that can follow a curved posterior or one with several modes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.support.types import AnyArray

_ITERATIONS = 6
_PRIOR_POINTS = 10.0
"""Each covariance is drawn towards the mean of them all, as if by this many points."""
_WIDENING = 1.25
"""A proposal must be a little wider than its target. This multiplies the variances."""


class Mixture(NamedTuple):
    """Each component is its mean plus `roots` times a standard normal vector; `whiteners` undo `roots`."""

    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components dimensions"]
    roots: Float[np.ndarray, "components dimensions dimensions"]
    whiteners: Float[np.ndarray, "components dimensions dimensions"]
    log_heights: Float[np.ndarray, " components"]

    def log_density(self, x: Float[AnyArray, " dimensions"]) -> Float[Array, ""]:
        """ln of the density at one point."""
        white = jnp.sum(self.whiteners * (x[None] - self.means)[:, None], axis=2)
        return jax.nn.logsumexp(self.log_heights - jnp.sum(white**2, axis=1) / 2)

    def sample(
        self, uniform: Float[Array, ""], normal: Float[Array, " dimensions"]
    ) -> Float[Array, " dimensions"]:
        """One draw, from a uniform number and a standard normal vector."""
        pick = jnp.sum(jnp.cumsum(self.shares)[:-1] < uniform)
        return jnp.asarray(self.means)[pick] + jnp.sum(jnp.asarray(self.roots)[pick] * normal[None], axis=1)

    def draws(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count dimensions"]:
        """Many draws, on the host."""
        picks = rng.choice(len(self.shares), count, p=self.shares)
        return self.means[picks] + np.matvec(self.roots[picks], rng.standard_normal(self.means[picks].shape))


def mixture(shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Mixture:
    """The mixture of these Gaussians."""
    roots = np.linalg.cholesky(covariances)
    widths = np.log(math.sqrt(2 * math.pi) * np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return Mixture(shares, means, roots, np.linalg.inv(roots), np.log(shares) - widths)


def fit_mixture(
    points: Float[np.ndarray, "points dimensions"],
    weights: Float[np.ndarray, " points"],
    components: int,
    rng: np.random.Generator,
) -> Mixture:
    """Fit weighted points by expectation-maximisation, from centres picked as in k-means++."""
    weights = weights / np.sum(weights**2)  # so that they add up to the effective number of points
    centred = points - np.average(points, axis=0, weights=weights)
    # The floor keeps a covariance invertible if the points are copies of a few.
    floor = np.diag(1e-12 * np.average(centred**2, axis=0, weights=weights) + 1e-24)
    whole = (weights * centred.T) @ centred / weights.sum() + floor
    white = np.linalg.solve(np.linalg.cholesky(whole), centred.T).T
    distances = np.full((1, len(points)), 1e30)
    for _ in range(components):
        chances = weights * (distances.min(axis=0) + 1e-30)
        centre = white[rng.choice(len(points), p=chances / chances.sum())]
        distances = np.vstack([distances, np.sum((white - centre) ** 2, axis=1)])
    scores = -distances[1:]
    for _ in range(_ITERATIONS):
        members = np.exp(scores - scores.max(axis=0)) + 1e-100
        members *= weights / members.sum(axis=0)
        counts = members.sum(axis=1)
        means = members @ points / counts[:, None]
        offsets = points[None] - means[:, None]
        scatter = (members[..., None] * offsets).transpose(0, 2, 1) @ offsets
        pooled = scatter.sum(axis=0) / counts.sum() + floor
        covariances = (scatter + _PRIOR_POINTS * pooled) / (counts + _PRIOR_POINTS)[:, None, None]
        fit = mixture(counts / counts.sum(), means, covariances)
        scores = (
            fit.log_heights[:, None] - np.sum((offsets @ fit.whiteners.transpose(0, 2, 1)) ** 2, axis=2) / 2
        )
    return mixture(fit.shares, means, _WIDENING * covariances)  # pyright: ignore[reportArgumentType, reportPossiblyUnboundVariable]
