"""The picture of a follow-up."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jaxcgw.pipeline.candidates import Candidate
from jaxcgw.plot.figure import new_figure

_COLUMNS = 3


def ladder(followed: Candidate | Sequence[Candidate], *, labels: Sequence[str] | None = None) -> Figure:
    """Draw each rung's 2F above the mean of noise, beside what a true signal would give.

    Under each rung's coherence time stands the number of templates that survived it.

    Args:
        followed: A result of `follow_up` or of a search with `follow`, or several, which get a panel each.
        labels: The panels' titles.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If a candidate has no ladder, or there is not one label for each.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> best = cgw.follow_up(cgw.Space(source, f0=(19.999, 20.001)), data, coherence_time=43200)
        >>> cgw.plot.ladder(best).axes[0].get_xlabel()
        'coherence time (days)'
    """
    found = [followed] if isinstance(followed, Candidate) else followed
    if not (isinstance(found, Sequence) and found and all(getattr(one, "ladder", ()) for one in found)):
        raise ValueError("followed must be what follow_up returned, or a list of its results")
    if labels is not None and len(labels) != len(found):
        raise ValueError(f"labels must hold one title for each of the {len(found)} candidates")
    columns = min(len(found), _COLUMNS)
    rows = -(-len(found) // columns)
    figure = new_figure(width=2.4 + 3.6 * columns, height=0.8 + 3.0 * rows)
    for index, candidate in enumerate(found):
        axes, rungs = figure.add_subplot(rows, columns, index + 1), candidate.ladder
        days, noise, two_f, expected, scatter = np.array(
            [(r.coherence_time / 86400, 4 * r.segments, r.two_f, r.expected, r.scatter) for r in rungs]
        ).T
        short = np.array([not rung.consistent for rung in rungs])
        signal = {"color": "C0", "capsize": 4, "linewidth": 1, "label": r"a true signal, $\pm 2\sigma$"}
        axes.errorbar(days, expected - noise, 2 * scatter, **signal)
        axes.plot(days, two_f - noise, "o-", color="k", markersize=5, linewidth=1, label="found", zorder=3)
        if short.any():
            faint = {"color": "#e4572e", "markersize": 7, "label": "too faint for a signal", "zorder": 4}
            axes.plot(days[short], (two_f - noise)[short], "o", **faint)
        axes.axhline(0, color="0.55", linewidth=0.8)
        axes.set(xscale="log", xlabel="coherence time (days)")
        axes.set_ylabel(r"$2\mathcal{F}$ less the mean of noise" if index % columns == 0 else "")
        axes.set_xticks(
            days, [f"{day:.3g}\n{rung.survivors:,}" for day, rung in zip(days, rungs, strict=True)]
        )
        axes.tick_params("x", labelsize="small")
        axes.xaxis.set_minor_locator(NullLocator())
        if index % columns == 0:
            below = {"xytext": (-4, -18), "textcoords": "offset points", "ha": "right", "va": "top"}
            axes.annotate("survivors", (0, 0), xycoords="axes fraction", fontsize="small", **below)
        name = "" if labels is None else f"{labels[index]}: "
        chance = f"{candidate.false_alarm:.2g}" if candidate.false_alarm > 1e-300 else "<1e-300"
        axes.set_title(f"{name}{candidate.source.f0:.7f} Hz\nfalse alarm {chance}", fontsize="medium")
    handles = {
        str(line.get_label()): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
