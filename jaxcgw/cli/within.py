"""The argument `--within`, which makes a space about a source."""

from __future__ import annotations

from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from jaxcgw.cli import values

if TYPE_CHECKING:
    from jaxcgw.geometry.space import Space
    from jaxcgw.model.source import Source

_ANGLES = ("sky", "ra", "dec", "theta", "phi", "argp")


def add_within(add_argument: Callable[..., object]) -> None:
    """Add the argument that `space_within` reads, with this method of a group."""
    add_argument(
        "--within",
        nargs=2,
        action="append",
        metavar=("NAME", "REACH"),
        help="let a parameter vary this far either way, such as fdot 2e-12, asini 0.01 or sky 1deg",
    )


def space_within(source: Source, within: Sequence[Sequence[str]]) -> Space:
    """The space that reaches from `source` as far as these (name, reach) pairs say."""
    from jaxcgw.geometry.coordinates import coordinates
    from jaxcgw.geometry.region import SkyDisc
    from jaxcgw.geometry.space import Space, value_of

    sky, ranges = None, {}
    if len({name for name, _ in within}) < len(within):
        raise ValueError("--within must name each parameter once")
    for name, text in within:
        try:
            reach = (values.angle if name in _ANGLES else values.number)(text)
            if reach <= 0:
                raise ValueError(f"the reach must be positive, or the range has no width, got {text}")
            if name == "sky":
                sky = SkyDisc(float(source.theta), float(source.phi), reach)
            else:
                centre = float(value_of(source, coordinates(source, [name], False).names[0]))
                ranges[name] = (centre - reach, centre + reach)
        except (ArgumentTypeError, ValueError) as error:
            raise ValueError(f"--within {name}: {error}") from None
    return Space(source, sky=sky, **ranges)
