"""The picture of a posterior."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from jaxcgw.inference.result import Posterior
from jaxcgw.plot.figure import new_figure
from jaxcgw.support.checks import one_of

_BINS = 32
_SHARES = (0.9, 0.5)
_SHADES = ("#a9cbe4", "#3b87bd")
_TRUTH_COLOUR = "#e4572e"
_LABELS = {
    "h0": ("$h_0$", ""),
    "cosi": (r"$\cos\iota$", ""),
    "psi": (r"$\psi$", "rad"),
    "phi0": (r"$\phi_0$", "rad"),
    "f0": ("$f_0$", "Hz"),
    "fdot": (r"$\dot f$", "Hz/s"),
    "fddot": (r"$\ddot f$", "Hz/s$^2$"),
    "theta": (r"$\theta$", "rad"),
    "phi": (r"$\phi$", "rad"),
    **{name: (name, "rad") for name in ("ra", "dec", "argp")},
    **{name: (name, "s") for name in ("asini", "period", "t_asc", "t_periapsis")},
}


def corner(
    fit: Posterior,
    *,
    names: Sequence[str] | None = None,
    truths: Mapping[str, float] | None = None,
    title: str = "",
) -> Figure:
    """Draw each parameter's histogram, and each pair's 50% and 90% credible regions.

    Args:
        fit: What `posterior` returned.
        names: The parameters to show; by default all.
        truths: Values to mark, by name.
        title: Goes above the figure, before the odds and the upper limit.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If `fit` is not a `Posterior`, or a name is not among the samples.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> fit = cgw.posterior(source, data, h0_max=1e-23)
        >>> figure = cgw.plot.corner(fit, names=("h0", "cosi"), truths={"h0": 1e-24, "cosi": 0.3})
        >>> len(figure.axes)  # two histograms, and the pair
        3
    """
    if not isinstance(fit, Posterior):
        raise ValueError(f"fit must be what posterior returned, got {type(fit).__name__}")
    names, truths = list(names or fit.samples), truths or {}
    for name in (*names, *truths):
        one_of("each of names and truths", name, fit.samples)
    columns, marks, labels = zip(
        *(_scaled(name, fit.samples[name], truths.get(name)) for name in names), strict=True
    )
    side = max(5.0, 1.0 + 1.4 * len(names))
    figure = new_figure(side, side)
    grid = figure.add_gridspec(len(names), len(names))
    for row, column in np.transpose(np.tril_indices(len(names))).tolist():
        axes = figure.add_subplot(grid[row, column])
        if row == column:
            axes.hist(columns[row], _BINS, color="C0", alpha=0.6, histtype="stepfilled")
            for end in np.quantile(columns[row], [0.05, 0.95]):
                axes.axvline(end, color="0.3", linewidth=0.6, linestyle="--")
            axes.set_yticks([])
        else:
            _regions(axes, columns[column], columns[row])
            axes.set(ylim=_limits(columns[row], marks[row]), ylabel=labels[row] if column == 0 else "")
            axes.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
            if marks[row] is not None:
                axes.axhline(marks[row], color=_TRUTH_COLOUR, linewidth=0.8)
        if marks[column] is not None:
            axes.axvline(marks[column], color=_TRUTH_COLOUR, linewidth=0.8)
        last = row == len(names) - 1
        axes.set(xlim=_limits(columns[column], marks[column]), xlabel=labels[column] if last else "")
        axes.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
        axes.tick_params(labelbottom=last, labelleft=column == 0, labelsize="small")
        axes.tick_params(axis="x", labelrotation=45)
    _legend(figure, len(names), any(mark is not None for mark in marks))
    facts = f"ln odds {fit.log_odds:.1f}; $h_0$ < {fit.upper_limit():.3g} at 95%"
    figure.suptitle(f"{title}\n{facts}".strip(), fontsize="medium")
    return figure


def _legend(figure: Figure, parameters: int, has_truths: bool) -> None:
    keys: list[Line2D | Patch] = [Line2D([], [], color="0.3", linestyle="--", label="5% and 95% quantiles")]
    if parameters > 1:
        keys += [
            Patch(color=shade, label=f"{share:.0%} credible region")
            for share, shade in zip(_SHARES, _SHADES, strict=True)
        ]
    if has_truths:
        keys.append(Line2D([], [], color=_TRUTH_COLOUR, label="true value"))
    if parameters > 1:
        figure.legend(handles=keys, loc="upper right", bbox_to_anchor=(0.99, 0.9), frameon=False)
    else:
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)


def _scaled(name: str, samples: np.ndarray, truth: float | None) -> tuple[np.ndarray, float | None, str]:
    """Samples and their true value as short numbers, and a label that gives the offset and the unit."""
    (label, unit), offset = _LABELS.get(name, (name, "")), 0.0
    span = float(np.ptp(samples)) or 1.0
    if np.abs(samples).min() > 100 * span:
        offset = round(float(np.median(samples)), -math.floor(math.log10(span)) - 1)
        label += f" ${'-' if offset > 0 else '+'}$ {abs(offset):.15g}"
    power = math.floor(math.log10(np.abs(samples - offset).max() or 1.0))
    power = 0 if abs(power) <= 2 else power
    unit = f"$10^{{{power}}}$ {unit}".strip() if power else unit
    label += ("\n" if offset else " ") + f"({unit})" if unit else ""
    return (samples - offset) / 10.0**power, None if truth is None else (truth - offset) / 10.0**power, label


def _limits(samples: np.ndarray, mark: float | None) -> tuple[float, float]:
    shown = samples if mark is None else np.append(samples, mark)
    margin = 0.02 * np.ptp(shown) or 0.5
    return shown.min() - margin, shown.max() + margin


def _regions(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    counts, x_edges, y_edges = np.histogram2d(x, y, _BINS)
    density = gaussian_filter(counts, 1.0)
    # The levels are set by the samples that they enclose, which smoothing would overstate.
    order = np.argsort(density, axis=None)[::-1]
    levels = density.ravel()[order][
        np.searchsorted(np.cumsum(counts.ravel()[order]), np.multiply(_SHARES, len(x)))
    ]
    nodes = (np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]] for edges in (x_edges, y_edges))
    axes.plot(x, y, ".", color="0.6", markersize=0.6, zorder=0, rasterized=True)
    levels = np.unique([*levels, 2 * density.max()])
    axes.contourf(*nodes, np.pad(density, 1, mode="edge").T, levels, colors=_SHADES)
