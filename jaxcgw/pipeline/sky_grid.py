"""The templates of a search by `min_ff`: a sky bank, times a grid of spin-downs and frequencies."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxcgw.banks.bank import Bank, least_share
from jaxcgw.banks.proofs.certificate import certify
from jaxcgw.banks.row_table import RowTable, SubBands, z_curve
from jaxcgw.banks.starts.lattice import lattice_bank
from jaxcgw.data.pieces import Pieces
from jaxcgw.data.streams import Streams
from jaxcgw.detection.refusal import too_narrow
from jaxcgw.fourier.grid import FrequencyGrid
from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.chart import Separated
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.linear_phase import linear_metric
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.geometry.sky import ff_within, radius_for, sky_of
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.source import Source
from jaxcgw.pipeline.first_step import Ranges
from jaxcgw.pipeline.geometry import observed, with_antenna
from jaxcgw.pipeline.rows.plan import MAX_TEMPLATES

MAX_SKY_TEMPLATES = 5e6

_SLICE_BINS = 2**19
_MOST_CELLS = 2**14
_CELL_BINS = 32
_BEAM_ALLOWANCE = 0.02
"""A bank may lose this much more of 2F than its certificate says before a search warns of it."""


class GridPlan(NamedTuple):
    """A search's templates. A `row` is one direction with one spin-down, to be tried at every frequency.

    The frequencies fill `slices` equal slices of whole `cell`s, by which a checkpoint of version 1 counts.
    """

    space: Ranges
    theta: np.ndarray
    phi: np.ndarray
    certified_ff: float
    fdots: np.ndarray
    grid: FrequencyGrid
    slices: int
    cell: int

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.theta) * len(self.fdots)

    def table(self) -> RowTable:
        """The templates, with a stack for each direction. A position is a number of steps in `f0`."""
        ranges, grid, fdots, each = self.space, self.grid, self.fdots, np.ones(len(self.theta), np.int64)
        origin = Source(
            grid.start,
            self.theta,
            self.phi,
            spindown=(fdots[0],),
            ref_time=ranges.ref_time,
            binary=ranges.binary,
        )
        zeros = np.zeros((len(each), 2))
        return RowTable(
            origin=origin,
            step=float(grid.step) * each,
            row_step=np.outer(each, [0.0, np.ptp(fdots) / max(len(fdots) - 1, 1)]),
            band_step=zeros,
            position=zeros,
            low=zeros,
            rows=len(fdots) * each,
            length=grid.size * each,
            curve=z_curve(unit_vectors(self.theta, self.phi)),
            received_step=float(grid.step),
            bands=SubBands(1.0, 2, 1),
        )


def make_plan(
    data: Streams,
    pieces: Pieces,
    space: Ranges,
    min_ff: float,
    bank: Bank | None,
    antenna: float = ANTENNA_METRIC,
) -> GridPlan:
    """Templates so close that direction, frequency and spin-down each keep a fitting factor of `min_ff`."""
    radius = radius_for(min_ff)
    covariance, segments = linear_metric(Nodes.of_data(pieces), space.ref_time), len(pieces.rows.middle)
    geometry = Separated.of(covariance, 1 if space.fdot[0] == space.fdot[1] else 2)
    steady = Separated.of(covariance, 1)
    top = space.received(data, space.f_min, space.f_max)[1]

    # The best template's frequency is not the source's, so the grid runs a little past each end of the band.
    reach = _frequency_reach(steady, geometry, top, radius, space.fdot[1] - space.fdot[0], antenna)
    low, high = space.f_min - reach, space.f_max + reach
    if error := too_narrow(data, *space.received(data, low, high), "this search"):
        raise error
    frequencies = math.ceil((high - low) / (2 * radius * geometry.scale[0, 0])) + 1
    spindowns = math.ceil((space.fdot[1] - space.fdot[0]) / (2 * radius * geometry.scale[-1, -1])) + 1

    if segments > 1:
        sky = Ellipsoid.of(top**2 * steady.sky, space.region)
    else:
        sky = sky_of(observed(data), top, "frequency", space.region)
    cover = with_antenna(sky, antenna).scaled(1 / radius)
    # Each template of a hexagonal lattice serves 2.6 units of area.
    _check_size(cover.area() / 2.6 if bank is None else len(bank), spindowns, frequencies)
    if bank is None:
        (theta, phi), certified_ff = cover.angles(lattice_bank(cover)), ff_within(radius, "frequency")
    else:
        theta, phi, certified_ff = bank.theta, bank.phi, _certified(sky, bank)
        if bank.maximize != "fstat":
            share = least_share(bank, observed(data), top) if segments == 1 else least_share(bank)
            _warn_of_beam(share, certified_ff)

    cell = max(min(_CELL_BINS, frequencies), -(-frequencies // _MOST_CELLS))
    sweep = np.ptp(space.received(data, high, high)) / (high - low) * frequencies
    slices = math.ceil(frequencies / max(_SLICE_BINS, 2 * sweep))
    size = slices * cell * math.ceil(frequencies / (slices * cell))
    grid, fdots = FrequencyGrid(low, (high - low) / (size - 1), size), np.linspace(*space.fdot, spindowns)
    return GridPlan(space, theta, phi, certified_ff, fdots, grid, slices, cell)


def _frequency_reach(
    steady: Separated, geometry: Separated, f0: float, radius: float, fdots: float, antenna: float
) -> float:
    """How far in frequency a source can be from the template that serves it, which is within `radius`."""
    inverse = np.linalg.inv(f0**2 * steady.sky + antenna * np.eye(3))
    by_sky = f0 * min(radius * math.sqrt(steady.slope[0] @ inverse @ steady.slope[0]), 2 * EARTH_SPEED)
    if not fdots:
        return by_sky
    # A template's spin-down differs by up to half a step, and also makes up for its direction.
    return by_sky + abs(geometry.scale[0, 1]) * min(2 * radius, fdots / geometry.scale[1, 1])


def _certified(sky: Ellipsoid, bank: Bank) -> float:
    """A bank may have been placed for other data, so its certificate is proved afresh for these."""
    return ff_within(certify(sky, sky.units(bank.theta, bank.phi)).bound, "frequency")


def _warn_of_beam(share: float, certified_ff: float) -> None:
    if share < certified_ff**2 - _BEAM_ALLOWANCE:
        warnings.warn(
            f"the bank is for the phase alone: it recovers as little as {share:.0%} of a signal's 2F, where "
            f'its fitting factor promises {certified_ff**2:.0%}; place it with maximize="fstat", or leave '
            "bank out",
            stacklevel=8,
        )


def _check_size(directions: float, spindowns: int, frequencies: int) -> None:
    remedy = "search a region, a narrower band or range of fdot, or lower min_ff or coherence_time"
    if directions > MAX_SKY_TEMPLATES:
        raise ValueError(
            f"this search needs about {directions:.2g} sky templates, "
            f"over the limit of {MAX_SKY_TEMPLATES:.0e}; {remedy}"
        )
    if (total := max(directions, 1) * spindowns * frequencies) > MAX_TEMPLATES:
        raise ValueError(
            f"this search needs about {total:.2g} templates, over the limit of {MAX_TEMPLATES:.0e}; {remedy}"
        )
