"""Pictures of how weak a signal a search finds: its upper limits, and its depth against its budget."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxcgw.pipeline.limits.result import UpperLimits
from jaxcgw.pipeline.planning.plan import Plan
from jaxcgw.plot.figure import new_figure


def limits(result: UpperLimits, *, distance: float | None = None, title: str = "") -> Figure:
    """Draw upper limits on `h0` against frequency. Bands that are too disturbed to have one are grey.

    Args:
        result: What `upper_limits` returned.
        distance: To the star, in kiloparsecs. It adds a panel of limits on the ellipticity.
        title: Text above the picture.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If `result` is not an `UpperLimits`.

    Examples:
        >>> result = cgw.UpperLimits(*np.array([[100.0], [100.1], [1e-25], [1e-27], [110], [90]]), 0.95)
        >>> cgw.plot.limits(result, distance=3.4).axes[1].get_ylabel()
        'ellipticity at 3.4 kpc'
    """
    if not isinstance(result, UpperLimits):
        raise ValueError(f"result must be what upper_limits returned, got {type(result).__name__}")
    panels = {f"$h_0$ at {100 * result.confidence:g}% confidence": result.h0}
    if distance is not None:
        panels[f"ellipticity at {distance:g} kpc"] = result.ellipticity(distance)
    figure, half = new_figure(height=2.0 + 2.0 * len(panels)), (result.f_max - result.f_min) / 2
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values) in zip(column, panels.items(), strict=True):
        axes.errorbar(
            result.f_min + half, values, values * result.h0_error / result.h0, half, "o", markersize=3
        )
        for low, high in zip(result.f_min[result.disturbed], result.f_max[result.disturbed], strict=True):
            axes.axvspan(low, high, color="0.85", linewidth=0)
        wide = np.nanmax(values, initial=0) > 5 * np.nanmin(values, initial=np.inf)
        axes.set(
            ylabel=label,
            **({"yscale": "log"} if wide else {"ylim": (0, 1.3 * np.nanmax(values, initial=1e-99))}),
        )
    column[-1].set_xlabel("$f_0$ (Hz)")
    column[-1].ticklabel_format(axis="x", useOffset=False)
    figure.suptitle(title, fontsize="medium")
    return figure


def depth_against_budget(plan: Plan, others: Sequence[Plan], title: str) -> Figure:
    """Draw a plan among the best for other budgets."""
    figure = new_figure()
    axes = figure.add_subplot()
    axes.plot(*np.array(sorted((float(one.cost), float(one.depth)) for one in (plan, *others))).T, ".-")
    axes.plot(plan.cost, plan.depth, "o", color="#e4572e", label="this plan")
    axes.set(xlabel="CPU seconds", xscale="log", ylabel=r"depth ($1/\sqrt{\mathrm{Hz}}$)", title=title)
    axes.legend(frameon=False)
    return figure
