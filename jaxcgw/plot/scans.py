"""The picture of a sky scan."""

import math

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxcgw.model.source import Source
from jaxcgw.plot.figure import new_figure
from jaxcgw.support.types import Real

_UNITS = (("deg", 1.0), ("arcmin", 60.0), ("arcsec", 3600.0))
_MARK = "#e4572e"


def scan(
    theta: ArrayLike, phi: ArrayLike, fits: ArrayLike, *, source: Source | None = None, title: str = ""
) -> Figure:
    """Draw fitting factors as a map of the sky, or as a curve if only one angle varies.

    Args:
        theta: Ecliptic colatitudes in order, one for each row of `fits`.
        phi: Ecliptic longitudes in order, one for each column.
        fits: What `sky_scan(source, theta[:, None], phi[None], obs)` gave.
        source: A source to mark.
        title: Text above the picture.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If the shape of `fits` does not match `theta` and `phi`.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> theta = np.array([0.9995, 1.0, 1.0005])
        >>> figure = cgw.plot.scan(theta, 2.0, cgw.sky_scan(source, theta, 2.0, obs), source=source)
        >>> figure.axes[0].get_ylabel()
        'fitting factor'
    """
    theta, phi, fits = np.ravel(theta), np.ravel(phi), np.asarray(fits)
    if not fits.size or np.squeeze(fits).shape != tuple(size for size in (theta.size, phi.size) if size != 1):
        raise ValueError(
            f"fits must have shape ({theta.size}, {phi.size}) to match theta and phi, got {fits.shape}"
        )
    y, y_mark, y_label = _axis(
        r"ecliptic colatitude $\theta$", theta, None if source is None else source.theta
    )
    x, x_mark, x_label = _axis(r"ecliptic longitude $\phi$", phi, None if source is None else source.phi)
    signed = fits.min() < 0

    figure = new_figure(height=5.0)
    axes = figure.subplots()
    if theta.size > 1 and phi.size > 1:
        colours = {"cmap": "RdBu_r", "vmin": -1} if signed else {"cmap": "viridis", "vmin": 0}
        mesh = axes.pcolormesh(x, y, fits, vmax=1, shading="nearest", rasterized=True, **colours)
        figure.colorbar(mesh, label="fitting factor")
        axes.set(xlabel=x_label, ylabel=y_label, xlim=(x.min(), x.max()), ylim=(y.max(), y.min()))
        ring = {"markersize": 10, "markeredgewidth": 2, "label": "source"}
        axes.plot(x_mark, y_mark, "o", color="k" if signed else _MARK, fillstyle="none", **ring)
    else:
        along, mark, label = (y, y_mark, y_label) if theta.size > 1 else (x, x_mark, x_label)
        axes.plot(along, fits.ravel(), marker="o" if fits.size < 30 else None)
        axes.set(xlabel=label, ylabel="fitting factor", ylim=(-1.03 if signed else 0, 1.03))
        if along.min() <= mark <= along.max():
            axes.axvline(mark, color=_MARK, linewidth=0.8, linestyle=":", label="source")
    if source is not None and axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", fontsize="small")
    axes.set_title(title, fontsize="medium")
    return figure


def _axis(name: str, angles: np.ndarray, marked: Real | None) -> tuple[np.ndarray, float, str]:
    """The angles and the marked one (or NaN) as drawn, and their label. A small range is an offset."""
    degrees = np.degrees(angles)
    middle, width = (degrees.min() + degrees.max()) / 2, np.ptp(degrees)
    mark = math.nan if marked is None else middle + math.remainder(math.degrees(float(marked)) - middle, 360)
    if width > 1 or not width:
        return degrees, mark, f"{name} (deg)"
    unit, scale = next((pair for pair in _UNITS if width * pair[1] > 2), _UNITS[-1])
    origin = round(middle, 2 - math.floor(math.log10(width)))
    return (degrees - origin) * scale, (mark - origin) * scale, f"{name} \u2212 {origin:.12g}\u00b0 ({unit})"
