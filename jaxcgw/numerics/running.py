"""Running maxima, for arrays that may be traced."""

from jaxtyping import Float

from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray


def running_maximum(values: Float[AnyArray, "*rows columns"], reach: int) -> Float[AnyArray, "*rows columns"]:
    """The largest value within `reach` places to either side, along the last axis."""
    xp, done = array_module(values), 0
    while done < reach:
        step = min(2 * done + 1, reach - done)
        wide = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(step, step)], mode="edge")
        values = xp.maximum(values, xp.maximum(wide[..., : -2 * step], wide[..., 2 * step :]))
        done += step
    return values
