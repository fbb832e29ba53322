"""How earlier releases chose their templates, for the checkpoints that number them."""

from dataclasses import replace

import numpy as np

from jaxcgw.banks.tiling import Tiling
from jaxcgw.banks.tiling_goals import Problem
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.model.observation import Observation
from jaxcgw.pipeline.first_step import Ranges

GRID_ANTENNA_METRIC = 0.5
"""Stands for `ANTENNA_METRIC` in the templates of a search with `min_ff`."""

_LEAST_AXIS = ((0.8, 1.8, 3.4), (1.1, 0.88, 0.8))
"""The least semi-axis of the sky in release 0.2, against the length of its second."""


def released_lattice(ranges: Ranges, network: tuple[Observation, ...], mismatch: float) -> Tiling:
    """The lattice of release 0.2, whose rows were not trimmed."""
    linear = Embedding.linear(ranges.space, network, ranges.coherence_time)
    least = float(np.interp(linear.top * linear.axes.lengths[1], *_LEAST_AXIS))
    problem = Problem.of(replace(linear, axes=linear.axes._replace(beam=least)), 0)
    problem = problem._replace(extent=replace(problem.extent, trimmed=False))
    return Tiling(*problem.lattice_within(mismatch)[1], problem.proved)
