"""A space in the coordinates that rows and probes move in. Arrays here have the points on their last axis."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcgw.banks.extent import Extent
from jaxcgw.geometry.ellipsoid import Ellipsoid, normalised
from jaxcgw.geometry.embedding import Places, Terms
from jaxcgw.geometry.region import sky_angles, unit_vectors

Chart = Float[np.ndarray, "axes points"]
"""The first spin coordinate; the rest of `Extent`'s `p`; the colatitude and longitude about the pole of the
space's part of the sky, if there is one; and the fractions of the other ranges."""

_STEP = 1e-5


class Local(NamedTuple):
    """Points' spin and across coordinates, and the derivatives of those along the chart's axes."""

    x: Float[np.ndarray, "coordinates points"]
    tangents: Float[np.ndarray, "axes coordinates points"]


class Surface:
    """The map from the chart, whose ranges are `low` to `high`, to the Euclidean coordinates.

    An `endless` surface has no bounds on the spin-downs, and its chart holds the spin coordinates themselves.
    A `sky` with a smaller patch may stand in for the space's own.
    """

    def __init__(self, extent: Extent, endless: bool = False, sky: Ellipsoid | None = None) -> None:
        embedding, sky = extent.embedding, sky or extent.embedding.sky
        self.extent, self.orders, self.sky = extent, embedding.orders, sky
        ranges = [
            (-math.inf, math.inf),
            *((-half, half) for half in (np.diag(extent.matrix) * extent.half)[1:]),
        ]
        # Each p is measured in radians of phase, like the rest.
        self.matrix = extent.matrix[1:, 1:] / np.diag(extent.matrix)[None, 1:]
        self.endless = endless
        if endless:
            ranges, self.matrix = ranges[:1] * self.orders, np.eye(self.orders - 1)
        if sky is not None:
            patch = sky.patch
            self.frame = sky.frame if sky.whole else patch.frame
            # A point may pass through the pole of a cap, as far as the edge on the other side.
            top = -patch.bottom if patch.wraps and not patch.top else patch.top
            bottom = 2 * math.pi - patch.top if patch.wraps and patch.bottom >= math.pi else patch.bottom
            ranges.append((-math.inf, math.inf) if sky.whole else (top, bottom))
            ranges.append((-math.inf, math.inf) if patch.wraps else (patch.west, patch.west + patch.width))
            self._fit_sky()
        self.low, self.high = np.transpose(ranges + [(0.0, 1.0)] * len(embedding.others))[..., None]
        self.axes = len(self.low)

    def _fit_sky(self) -> None:
        """The linear phase as an affine function of the direction, which holds to (v / c)^2 or so."""
        assert self.sky is not None
        angles = np.random.default_rng(0).uniform(0, 2 * math.pi, (2, 64))
        terms = self.extent.embedding.linear_terms(
            self.sky.from_directions(unit_vectors(*angles) @ self.frame)
        )
        values = np.column_stack([self._middle(terms)[:, 1:], terms.across])
        self._affine = np.linalg.lstsq(np.column_stack([unit_vectors(*angles), np.ones(64)]), values)[0].T

    def _middle(self, terms: Terms) -> Float[np.ndarray, "points orders"]:
        return self.extent.middle(terms) * (not self.endless)

    def places(self, chart: Chart) -> Places:
        """The places of points."""
        rest = chart[self.orders :].T
        if self.sky is None:
            return rest
        units = self.sky.from_directions(unit_vectors(rest[:, 0], rest[:, 1]) @ self.frame)
        return np.column_stack([normalised(units), rest[:, 2:]])

    def chart(self, places: Places, spins: Float[np.ndarray, "points orders"]) -> Chart:
        """The points with these places and spin coordinates."""
        middle, rest = self._middle(self.extent.embedding.terms(places)), places.T
        if self.sky is not None:
            colatitude, longitude = sky_angles(self.sky.directions(places[:, :3]) @ self.frame.T)
            first = self.sky.patch.west + self.sky.patch.width / 2 - math.pi
            rest = np.vstack([colatitude, first + (longitude - first) % (2 * math.pi), rest[3:]])
        return np.vstack([spins[:, 0], np.linalg.solve(self.matrix, (spins - middle)[:, 1:].T), rest])

    def uniform(self, rng: np.random.Generator, size: int, period: float) -> Chart:
        """Points that are isotropic on the sky, and uniform in the rest."""
        low, high = self.low.copy(), self.high.copy()
        low[0], high[0] = 0.0, period
        if self.sky is not None:
            patch, at = self.sky.patch, self.orders
            low[at : at + 2, 0] = math.sin(patch.top / 2) ** 2, patch.west
            high[at : at + 2, 0] = math.sin(patch.bottom / 2) ** 2, patch.west + patch.width
        chart = low + (high - low) * rng.random((self.axes, size))
        if self.sky is not None:
            chart[self.orders] = 2 * np.arcsin(np.sqrt(chart[self.orders]))
        return chart

    def local(self, chart: Chart, slopes: bool = True) -> Local:
        """The coordinates of points and, with `slopes`, their derivatives."""
        orders = self.orders
        values, changes = self._base(chart, slopes)
        x = np.vstack([chart[:1], values])
        x[1:orders] += self.matrix @ chart[1:orders]
        tangents = np.zeros((self.axes * slopes, *x.shape), np.float32)
        if slopes:
            tangents[0, 0], tangents[1:orders, 1:orders] = 1, self.matrix.T[..., None]
            for axis, change in enumerate(changes, orders):
                tangents[axis, 1:] = change
        return Local(x, tangents)

    def _base(self, chart: Chart, slopes: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        """All but the first coordinate, at `p = 0`, and their derivatives along the places' axes."""
        if self.sky is not None and self.extent.embedding.nodes is None:
            # Single precision is many times faster, and enough unless the sky is very large.
            angles = chart[self.orders :].astype(np.float32 if abs(self._affine).max() < 1e3 else float)
            (cos, east_y), (sin, east_x) = np.cos(angles), np.sin(angles)
            n = np.array([sin * east_y, sin * east_x, cos])
            steps = [[cos * east_y, cos * east_x, -sin], [-n[1], n[0], 0 * sin]] * slopes
            linear = self._affine[:, :3].astype(angles.dtype)
            return linear @ n + self._affine[:, 3:], [linear @ np.array(step) for step in steps]

        def exact(chart: Chart) -> np.ndarray:
            terms = self.extent.embedding.terms(self.places(chart))
            return np.column_stack([self._middle(terms)[:, 1:], terms.across]).T

        here, changes = exact(chart), []
        for axis in range(self.orders, self.axes) if slopes else ():
            step = np.where(chart[axis] > 0.5, -_STEP, _STEP)
            changes.append((exact(chart + np.outer(np.eye(self.axes)[axis], step)) - here) / step)
        return here, changes

    def bending(
        self, chart: Chart, offset: Float[np.ndarray, "coordinates points"], held: np.ndarray
    ) -> Chart:
        """The second derivatives of `offset . x` along the sky's axes, or zeros if the phase is not linear.

        A spin coordinate bends with the sky only where its `p` is `held`, as in `moved`.
        """
        result, orders = np.zeros(chart.shape, np.float32), self.orders
        if self.sky is not None and self.extent.embedding.nodes is None:
            angles, offset = chart[orders:].astype(np.float32), offset[1:].copy()
            offset[: orders - 1] *= held[1:orders]
            (cos, east_y), (sin, east_x) = np.cos(angles), np.sin(angles)
            x, y, z = self._affine[:, :3].T.astype(np.float32) @ offset
            result[-1] = -sin * (x * east_y + y * east_x)
            result[-2] = result[-1] - z * cos
        return result

    def moved(self, chart: Chart, local: Local, step: Chart) -> Chart:
        """The points after a step, with `p` set so that the spin coordinates move in a straight line."""
        result, orders = chart + step, self.orders
        if orders > 1 and self.axes > orders and not self.endless:
            straight = local.x[1:orders] + np.einsum("adp,ap->dp", local.tangents[:, 1:orders], step)
            result[1:orders] = np.linalg.inv(self.matrix) @ (
                straight - self._base(result, False)[0][: orders - 1]
            )
        return result


def cholesky(matrices: Float[np.ndarray, "n n points"]) -> Float[np.ndarray, "n n points"]:
    """The lower triangular factors of many small matrices. It is several times faster than NumPy's."""
    lower = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("ikp,kp->ip", lower[j:, :j], lower[j, :j])
        lower[j, j] = np.sqrt(np.maximum(column[0], 1e-6 * matrices[j, j] + 1e-20))
        lower[j + 1 :, j] = column[1:] / lower[j, j]
    return lower


def forward(lower: Float[np.ndarray, "n n points"], right: Chart) -> Chart:
    """Solve `lower @ x = right` at each point."""
    x = np.zeros_like(right)
    for j in range(len(x)):
        x[j] = (right[j] - np.einsum("kp,kp->p", lower[j, :j], x[:j])) / lower[j, j]
    return x


def backward(lower: Float[np.ndarray, "n n points"], right: Chart) -> Chart:
    """Solve `lower.T @ x = right` at each point."""
    return forward(lower.transpose(1, 0, 2)[::-1, ::-1], right[::-1])[::-1]
