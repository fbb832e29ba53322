"""Pictures of a template bank."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from jaxcgw.banks.bank import Bank
from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.banks.shares import Shares
from jaxcgw.geometry.region import enclosing_box, patch_of, sky_angles, unit_vectors
from jaxcgw.model.sky import ecliptic_from_equatorial, equatorial_from_ecliptic
from jaxcgw.model.source import Source
from jaxcgw.plot.cells import cell_borders
from jaxcgw.plot.figure import new_figure
from jaxcgw.support.checks import whole

_MOST_DRAWN = 200_000
_MOST_MARKED = 20_000
_CELL_ROWS = 300
_MOST_VALUES = 5e6
"""Pixels times quadrature nodes."""
_MARK = "#e4572e"
_COLOURS = "YlGnBu_r"


class _Grid(NamedTuple):
    """The pixels of a map: their edges and their centres on its axes, and their directions on the sky."""

    edges: tuple[np.ndarray, np.ndarray]
    places: Float[np.ndarray, "rows columns 2"]
    directions: Float[np.ndarray, "rows columns 3"]
    inside: Bool[np.ndarray, "rows columns"]


def bank(bank: Bank, *, title: str = "") -> Figure:
    """Draw a bank's templates on the sky, each in its Voronoi cell, over the fitting factor.

    This is the picture of `coverage`. A bank of over 20,000 templates, whose cells would be too small to see,
    is drawn as dots alone.

    Args:
        bank: A `Bank`, as from `place_templates`.
        title: Text above the picture.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> bank = cgw.place_templates(obs, 5.0, size=6, effort=0.05)
        >>> figure = cgw.plot.bank(bank, title="H1, one day")
        >>> figure.axes[0].get_xlabel()
        'right ascension'
    """
    if len(bank) <= _MOST_MARKED:
        return coverage(bank, title=title)
    # There would be too few pixels in a cell to show it.
    figure, axes = _sky_axes(bank)
    shown = slice(None, None, 1 + len(bank) // _MOST_DRAWN)
    name = "template" if shown.step == 1 else f"one template in {shown.step}"
    places = _chart(bank, bank.theta[shown], bank.phi[shown])
    axes.plot(*places, ".", markersize=0.6, markeredgewidth=0, rasterized=True, label=name)
    _caption(axes, title, _proved_fit(bank))
    return figure


def coverage(bank: Bank, *, pixels: int = 160, title: str = "") -> Figure:
    """Draw the bank's exact fitting factor over its region, and ring the worst point.

    For a bank with maximize="fstat" it draws the share of 2F in each direction's worst polarisation. Up to
    20,000 templates are marked, with their Voronoi cells if those are large enough to see.

    Args:
        bank: A `Bank`, as from `place_templates`.
        pixels: The height of the map, which is twice as wide. For "fstat", fewer may be used.
        title: Text above the picture.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: Unless `pixels` is a whole number, from 2 up.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> bank = cgw.place_templates(obs, 5.0, size=6, effort=0.05)
        >>> figure = cgw.plot.coverage(bank, pixels=40)
        >>> figure.axes[1].get_xlabel()  # the colour bar
        'fitting factor'
    """
    if bank.maximize == "fstat":
        return recovered(bank, pixels=pixels, title=title)
    figure, axes = _sky_axes(bank)
    grid = _grid(bank, whole("pixels", pixels, 2))
    fits = bank.fitting_factor(Source(bank.f0, *sky_angles(grid.directions[grid.inside])))
    _paint(axes, grid, np.asarray(fits)).set_label("fitting factor")
    _draw_templates(axes, bank)
    ring = {"color": _MARK, "fillstyle": "none", "markersize": 9, "markeredgewidth": 2, "clip_on": False}
    axes.plot(*_chart(bank, *bank.worst_point), "o", label="worst point", **ring)
    _caption(axes, title, _proved_fit(bank))
    return figure


def recovered(bank: Bank, *, pixels: int = 240, title: str = "") -> Figure:
    """Draw the templates, over the share of 2F that they recover in each direction's worst polarisation."""
    model, rows = SampledSky.of(bank.obs, bank.f0, "fstat", bank.region), whole("pixels", pixels, 2)
    shares = Shares(model, model.sky.units(bank.theta, bank.phi))
    # A small bank needs fewer pixels, and a long observation, with its many nodes, can afford fewer.
    affordable = math.sqrt(_MOST_VALUES / len(shares.rule.terms.clock) / 2)
    rows = max(int(min(rows, 60 + 5 * math.sqrt(len(bank)), affordable)), 2)
    figure, axes = _sky_axes(bank)
    grid = _grid(bank, rows)
    values = shares.at(model.sky.from_directions(grid.directions[grid.inside]))
    bar = _paint(axes, grid, values)
    bar.set_label("share of 2F, in the worst polarisation")
    roots = bar.ax.secondary_xaxis("top", functions=(lambda share: np.sqrt(np.abs(share)), np.square))
    roots.set_xlabel("fitting factor")
    _draw_templates(axes, bank)
    if bank.maximize == "fstat":
        least = f"at least {math.floor(bank.certified_ff**2 * 1e4) / 1e4} of 2F (proved)"
    else:
        least = f"as little as {min(values.min(), shares.least()):.2f} of 2F"
    _caption(axes, title, f"{len(bank):,} templates to {bank.f0:g} Hz recover {least}")
    return figure


def convergence(bank: Bank, *, title: str = "") -> Figure:
    """Draw the optimisation that placed a bank. Each rise of the fitting factor is one descent.

    Args:
        bank: A bank that `place_templates` optimised.
        title: Text above the picture.

    Returns:
        A Matplotlib figure of the fitting factor and the number of templates, round by round.

    Raises:
        ValueError: If the bank has no `history`.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> bank = cgw.place_templates(obs, 5.0, size=6, effort=0.05)
        >>> [axes.get_ylabel() for axes in cgw.plot.convergence(bank).axes]
        ['fitting factor (estimated)', 'templates']
    """
    if not bank.history:
        raise ValueError('this bank has no history to draw: only method="optimized" records one')
    templates, fits, _ = np.transpose(bank.history)
    figure = new_figure()
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    upper.plot(fits, linewidth=0.7)
    if bank.min_ff is not None:
        upper.axhline(bank.min_ff, color=_MARK, linewidth=0.8, linestyle=":", label="goal")
        upper.legend(loc="lower right", fontsize="small")
    # Every descent begins far below where it ends.
    upper.set_ylim(bottom=max(np.quantile(fits, 0.05), 1 - 2 * (1 - fits.max())) - 1e-4)
    upper.set_ylabel("fitting factor (estimated)")
    upper.set_title(title, fontsize="medium")
    lower.plot(templates)
    lower.set(xlabel="round", ylabel="templates")
    lower.locator_params(integer=True, min_n_ticks=1)
    return figure


def _grid(bank: Bank, rows: int) -> _Grid:
    """Pixels that fill the bank's map, `rows` high and twice as wide."""
    fractions = [np.linspace(0, 1, count + 1) for count in (2 * rows, rows)]
    across, down = np.meshgrid(*((one[1:] + one[:-1]) / 2 for one in fractions))
    if bank.region is None:
        left, width, first, height = -math.pi, 2 * math.pi, -math.pi / 2, math.pi
        ra, dec = math.pi - left - width * across, first + height * down
        directions = unit_vectors(*ecliptic_from_equatorial(ra, dec))
    else:
        box = enclosing_box(bank.region)
        left, width, first, height = np.degrees([box.west, box.width, box.top, box.bottom - box.top])
        directions = box.at(down, across)
    edges = left + width * fractions[0], first + height * fractions[1]
    places = np.stack([left + width * across, first + height * down], axis=-1)
    return _Grid(edges, places, directions, patch_of(bank.region).holds(directions))


def _paint(axes: Axes, grid: _Grid, values: np.ndarray) -> Colorbar:
    """Colour the pixels that are inside the region."""
    image = np.full(grid.inside.shape, np.nan)
    image[grid.inside] = values
    mesh = axes.pcolormesh(*grid.edges, image, cmap=_COLOURS, vmax=1, rasterized=True, zorder=0)
    mesh.set_in_layout(False)  # The layout would measure each pixel.
    return axes.figure.colorbar(mesh, location="bottom", shrink=0.7, aspect=45, pad=0.02)


def _draw_templates(axes: Axes, bank: Bank) -> None:
    """Mark each template, and outline the directions to which it is the nearest in the bank's metric."""
    if len(bank) > _MOST_MARKED:
        return
    model, grid = SampledSky.of(bank.obs, bank.f0, bank.maximize, bank.region), _grid(bank, _CELL_ROWS)
    points = model.points(model.sky.from_directions(grid.directions.reshape(-1, 3)))
    borders = cell_borders(
        np.where(grid.inside[..., None], grid.places, np.nan),
        points.reshape(*grid.inside.shape, -1),
        model.points(model.sky.units(bank.theta, bank.phi)),
    )
    size = float(np.clip(60 / math.sqrt(len(bank)), 0.6, 3.5))
    dots = {"color": "k", "markersize": size, "markeredgewidth": 0, "rasterized": True}
    axes.plot(*_chart(bank, bank.theta, bank.phi), "o", label="template", **dots)
    if not len(borders):
        return
    ends, frame = borders.reshape(-1, 2), axes.transData
    if bank.region is None:
        # Left to project a line itself, Matplotlib would first cut each of these short segments into 75.
        ends, frame = (frame - axes.transAxes).transform(ends), axes.transAxes
    path = np.pad(ends.reshape(-1, 2, 2), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    style = {"color": "k", "linewidth": size / 6, "rasterized": True, "zorder": 1}
    axes.plot(*path.T, transform=frame, label="its Voronoi cell", **style)


def _proved_fit(bank: Bank) -> str:
    proved = math.floor(bank.certified_ff * 1e4) / 1e4
    return f"{len(bank):,} templates to {bank.f0:g} Hz, fitting factor at least {proved} (proved)"


def _caption(axes: Axes, title: str, facts: str) -> None:
    """Write the title, and a legend of what has been drawn."""
    axes.set_title(f"{title}\n{facts}".strip(), fontsize="medium", pad=10)
    legend = axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    for line in legend.get_lines():
        line.set(markersize=max(line.get_markersize(), 4), linewidth=1)


def _sky_axes(bank: Bank) -> tuple[Figure, Axes]:
    """A map of the whole sky, or axes of ecliptic longitude and colatitude with the region's outline."""
    if bank.region is None:
        return _equatorial_axes()
    figure = new_figure(height=6.0)
    axes = figure.subplots()
    patch, box = patch_of(bank.region), enclosing_box(bank.region)
    for side in patch.sides():
        x, y = _chart(bank, *sky_angles(patch.at(*np.linspace(side[:2], side[2:], 400).T)))
        axes.plot(np.where(abs(np.diff(x, prepend=x[0])) < 180, x, np.nan), y, color="0.4", linewidth=0.8)
    across, down = 0.1 * box.width * (not box.wraps), 0.1 * (box.bottom - box.top)
    axes.set_xlim(*np.degrees([box.west - across, box.west + box.width + across]))
    axes.set_ylim(*np.degrees([min(box.bottom + down, math.pi), max(box.top - down, 0)]))
    axes.set(xlabel=r"ecliptic longitude $\phi$ (deg)", ylabel=r"ecliptic colatitude $\theta$ (deg)")
    return figure, axes


def _equatorial_axes() -> tuple[Figure, Axes]:
    """The whole sky in equal areas, with right ascension rising to the left, and the ecliptic."""
    figure = new_figure(9.0, 6.5)
    axes = figure.add_subplot(projection="mollweide")
    hours = np.arange(20, 0, -4)
    axes.set_xticks(math.pi - hours * math.pi / 12, [f"{hour}h" for hour in hours])
    for label in axes.get_xticklabels():
        label.set_path_effects([withStroke(linewidth=3, foreground="w")])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.set(xlabel="right ascension", ylabel="declination")
    ra, dec = equatorial_from_ecliptic(math.pi / 2, np.linspace(1e-6, 2 * math.pi - 1e-6, 200))
    axes.plot(math.pi - ra, dec, color=_MARK, linewidth=0.9, label="ecliptic")
    return figure, axes


def _chart(bank: Bank, theta: np.ndarray | float, phi: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Positions on the bank's map. A region's are in degrees, in the turn of longitude centred on it."""
    if bank.region is None:
        ra, dec = equatorial_from_ecliptic(theta, phi)
        return math.pi - np.asarray(ra), np.asarray(dec)
    box = enclosing_box(bank.region)
    west = box.west + box.width / 2 - math.pi
    return np.degrees((phi - west) % (2 * math.pi) + west), np.degrees(theta)
