"""What the commands `count`, `bank` and `verify` share."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxcgw.cli import options, values

if TYPE_CHECKING:
    from jaxcgw.banks.bank import Bank
    from jaxcgw.geometry.region import Region
    from jaxcgw.model.observation import Observation


def add_search(parser: ArgumentParser, *, required: bool = True) -> None:
    """Add the observation, the frequency, `--maximize` and the region: all that a bank is a bank for."""
    options.add_observation(parser, required=required)
    parser.add_argument(
        "--f0", required=required, type=values.frequency, metavar="HZ", help="the highest frequency"
    )
    options.add_maximize(parser)
    add_region(parser)


def add_region(parser: ArgumentParser) -> None:
    """Add the arguments that `region` reads."""
    group = parser.add_argument_group("region (default: the whole sky)").add_mutually_exclusive_group()
    group.add_argument(
        "--disc", nargs=3, metavar=("RA", "DEC", "RADIUS"), help="such as 05:34:32 22:00:52 2deg"
    )
    group.add_argument(
        "--box",
        nargs=4,
        type=values.angle,
        metavar=("THETA_MIN", "THETA_MAX", "PHI_MIN", "PHI_MAX"),
        help="a range of ecliptic colatitude and longitude, through zero if PHI_MAX is the smaller",
    )


def region(args: Namespace) -> Region:
    """The region that the arguments describe."""
    from jaxcgw.geometry.region import SkyBox, SkyDisc

    try:
        if args.disc is None:
            return args.box and SkyBox(*args.box)
        return SkyDisc.from_equatorial(
            values.right_ascension(args.disc[0]), *map(values.angle, args.disc[1:])
        )
    except (ArgumentTypeError, ValueError) as error:
        raise ValueError(f"{'--box' if args.disc is None else '--disc'}: {error}") from None


def describe_search(
    network: Sequence[Observation], f0: float, maximize: str, region: Region
) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """A search, as rows of a summary and as data for a report."""
    if all(obs.epoch for obs in network):
        line, data = options.describe_observation(network)
    else:  # a bank file can hold the thesis's model, which has no date
        line = f"circular model for {values.duration_text(float(network[0].duration))}"
        data = {"duration": network[0].duration}
    angles = None if region is None else asdict(region)
    where = ", ".join(f"{name} {math.degrees(angle):.6g}" for name, angle in (angles or {}).items())
    over = {"none": "nothing", "fstat": "amplitudes and frequency, as 2F is"}.get(maximize, maximize)
    rows = [
        ("observation", line),
        ("frequency", f"up to {f0:.12g} Hz, maximised over {over}"),
        ("region", f"{where} deg" if where else "the whole sky"),
    ]
    return rows, {"observation": data, "f0": f0, "maximize": maximize, "region": angles}


def describe_share(bank: Bank) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """The least share of 2F that a bank recovers, as rows of a summary and as data for a report."""
    from jaxcgw.banks.bank import least_share

    proved = bank.maximize == "fstat"
    share = bank.certified_ff**2 if proved else least_share(bank)
    if math.isnan(share):
        return [], {"least_share": None, "share_proved": False}
    text = f"about {share:.2f} (estimated: this bank leaves out the antenna pattern; see --maximize fstat)"
    text = f"at least {bound_text(share)} (proved, for every polarisation)" if proved else text
    return [("worst share of 2F", text)], {"least_share": share, "share_proved": proved}


def templates_text(count: int) -> str:
    """A number of templates, in full unless it is huge."""
    return f"{count:,} template{'s' * (count != 1)}" if count < 1e9 else f"{count:.3g} templates"


def bound_text(fitting_factor: float) -> str:
    """A lower bound, rounded down so that it stays one."""
    return f"{math.floor(fitting_factor * 1e6) / 1e6:.6f}"
