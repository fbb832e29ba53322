"""The picture of a transient's 2F, by its start and its duration."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxcgw.model.constants import DAY
from jaxcgw.plot.figure import new_figure
from jaxcgw.support.checks import real
from jaxcgw.support.types import AnyArray, Real


def windows(
    starts: Real, durations: Real, two_f: Float[AnyArray, "starts durations"], *, title: str = ""
) -> Figure:
    """Draw a map of 2F over a transient's windows, and mark the loudest.

    Args:
        starts: As given to `fstat_windows`.
        durations: The same.
        two_f: What it returned.
        title: Text above the picture.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If the map does not have a row for each start and a column for each duration.

    Examples:
        >>> figure = cgw.plot.windows([0, 1800], [1800, 3600], np.array([[4.0, 60.0], [3.0, 20.0]]))
        >>> figure.axes[0].get_ylabel()
        'duration (days)'
    """
    x, y = (np.ravel(real(*pair)) / DAY for pair in (("starts", starts), ("durations", durations)))
    if np.shape(values := real("two_f", two_f)) != (len(x), len(y)):
        raise ValueError(f"two_f must have the shape {len(x), len(y)}, got {np.shape(values)}")
    figure = new_figure()
    axes, (row, column) = figure.add_subplot(), np.unravel_index(values.argmax(), values.shape)
    figure.colorbar(
        axes.pcolormesh(x, y, values.T, shading="nearest", rasterized=True), label=r"$2\mathcal{F}$"
    )
    axes.plot(x[row], y[column], "+", color="#e4572e", markersize=10)
    axes.set(xlabel="start (days after ref_time)", ylabel="duration (days)", title=title)
    return figure
