"""The picture of a tiling's mismatches."""

import numpy as np
from matplotlib.figure import Figure

from jaxcgw.banks.tiling import Tiling, templates_in
from jaxcgw.plot.figure import new_figure
from jaxcgw.support.checks import whole


def mismatches(tiling: Tiling, *, sources: int = 20_000, seed: int = 0, title: str = "") -> Figure:
    """Draw the distribution of the mismatch at the nearest template, with its mean and the tiling's bound.

    Args:
        tiling: What `tile` or `Tiling.from_templates` gave.
        sources: How many to draw from its space, isotropic on the sky and uniform in the rest.
        seed: The same seed draws the same sources.
        title: Text above the picture.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If `sources` is not a whole number above 0, or `seed` is not a whole number.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> tiling = cgw.tile(cgw.Space(f0=(20, 20.001)), obs, 0.3, method="lattice")
        >>> cgw.plot.mismatches(tiling, sources=1000).axes[0].get_xlabel()
        'mismatch at the nearest template'
    """
    rows, rng = templates_in(tiling), np.random.default_rng(whole("seed", seed))
    values = rows.mismatches(rows.embedding.random(rng, whole("sources", sources, 1)))
    figure = new_figure()
    axes = figure.subplots()
    axes.hist(values, bins=60, range=(0, max(tiling.mismatch, values.max())), density=True, color="#4c78a8")
    axes.axvline(values.mean(), color="black", linestyle="--", label=f"mean {values.mean():.3g}")
    how = "proved" if tiling.proved else "sampled"
    axes.axvline(tiling.mismatch, color="#e4572e", label=f"worst {tiling.mismatch:.3g} ({how})")
    axes.set(xlabel="mismatch at the nearest template", ylabel="probability density", title=title)
    axes.margins(y=0.3)  # room for the legend
    axes.legend(title=f"{len(tiling):,} templates", loc="upper left")
    return figure
