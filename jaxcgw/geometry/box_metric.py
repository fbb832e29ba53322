"""The metric at a point of a `Box`, which gives the box's size and its chart."""

import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.box import Box, triad
from jaxcgw.geometry.chart import Chart, Separated
from jaxcgw.geometry.coordinates import Coordinates, coordinates
from jaxcgw.geometry.metric import metric_on
from jaxcgw.geometry.nodes import Nodes

_EDGE_STEPS = 16
"""A parameter that moves a step in the signal has no metric. Its range counts as this many units."""
_RIDGE = 1e-12


class LocalMetric(NamedTuple):
    """The metric at a point: in the named parameters, in units of their ranges, and then in the direction.

    The direction is on the box's axes.
    """

    box: Box
    point: Float[np.ndarray, " dimensions"]
    matrix: Float[np.ndarray, "names+3 names+3"]

    @classmethod
    def on(cls, nodes: Nodes, box: Box, point: np.ndarray) -> Self:
        """That of 2F in the data which the nodes stand for."""
        source, count = jax.tree.map(np.float64, box.source(point)), len(box.names)
        g = metric_on(
            nodes, source, coordinates(source, box.names, False) if count else Coordinates((), False)
        )
        steps = np.diag(np.append(box.widths[:count], np.ones(3)))
        steps[-3:, -3:] = np.eye(3) if box.frame is None else box.frame
        added = np.append(np.isnan(np.diag(g)[:count]) * _EDGE_STEPS**2, [ANTENNA_METRIC] * 3)
        return cls(box, point, steps @ np.nan_to_num(g) @ steps.T + np.diag(added))

    @property
    def across(self) -> Float[np.ndarray, "dimensions dimensions"]:
        """The metric in units of `Box.widths`, with the sky taken south and east.

        A step s across the sky leaves the tangent plane by s^2 / 2. What the other parameters cannot make up
        of that phase is a floor under the sky's metric, so that a unit step keeps it under a radian.
        """
        count, widths = len(self.box.names), self.box.widths[-2:]
        if self.box.frame is None:
            return self.matrix[:count, :count]
        n, *tangents = triad(self.point)
        steps = np.eye(count + 2, count + 3)
        steps[count:, count:] = np.array(tangents) * widths[:, None]
        floor = math.sqrt(abs(n @ self._separated(1.0).sky @ n)) / 2
        return steps @ self.matrix @ steps.T + np.diag(np.append(np.zeros(count), floor * widths**2))

    @property
    def lengths(self) -> Float[np.ndarray, " dimensions"]:
        """The box's lengths along the principal axes, in radians of r.m.s. phase."""
        return np.sqrt(np.maximum(np.linalg.eigvalsh(self.across), 0))

    @property
    def spread(self) -> Float[np.ndarray, " dimensions"]:
        """The most that each component of a unit step can be, or about the box's width if that is less."""
        matrix = self.across + np.eye(len(self.box.low))
        scale = 1 / np.sqrt(np.diag(matrix))
        inverse = np.linalg.inv(matrix * np.outer(scale, scale) + _RIDGE * np.eye(len(matrix)))
        return self.box.widths * scale * np.sqrt(np.diag(inverse))

    def holding(self, count: int) -> Self:
        """The metric with all but the first `count` names held still."""
        box, names = self.box, len(self.box.names)
        kept, moving = np.r_[:count, names : names + 3], np.r_[:count, names : len(box.low)]
        box = box.replace(low=box.low[moving], high=box.high[moving], names=box.names[:count])
        return type(self)(box, self.point[moving], self.matrix[np.ix_(kept, kept)])

    @property
    def volume(self) -> float:
        """The number of unit cubes in the box, were the metric the same throughout."""
        return float(np.prod(np.hypot(1, self.lengths)))

    def chart(self, longest: float = 1.0) -> Chart:
        """The chart here. Where the metric is flat, its unit is `longest` times the box's width."""
        (sky, slope, scale), widths = self._separated(longest), self.box.widths
        named = widths[: len(scale), None]
        if self.box.frame is not None:
            steps = triad(self.point) / (longest * np.append(widths[-2:].max(), widths[-2:]))[:, None]
            sky = sky + steps.T @ steps
        return Separated(sky, named * slope, named * scale).chart(self.point, self.box.frame is not None)

    def _separated(self, longest: float) -> Separated:
        named = np.arange(len(self.matrix)) < len(self.box.names)
        ridge = named * (longest**-2 + _RIDGE * np.diag(self.matrix))
        return Separated.of(self.matrix + np.diag(ridge), len(self.box.names))
