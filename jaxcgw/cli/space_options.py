"""The arguments that describe a space to search."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING

from jaxcgw.cli import bank_options, options, values

if TYPE_CHECKING:
    from jaxcgw.geometry.space import Space


def add_space(parser: ArgumentParser) -> None:
    """Add the arguments that `space` reads."""
    add, ends = parser.add_argument_group("space").add_argument, ("LOW", "HIGH")
    add("--f0", nargs=2, required=True, type=values.frequency, metavar=ends, help="the band")
    add("--fdot", nargs=2, type=values.number, metavar=ends, help="the first spin-down, in Hz/s")
    add("--fddot", nargs=2, type=values.number, metavar=ends, help="the second spin-down")
    add(
        "--range",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", *ends),
        help="any other parameter, such as asini, period or t_asc, in seconds and radians; may be repeated",
    )
    add("--ref-time", type=values.gps_time, metavar="TIME", help="when the ranges hold (default: the middle)")
    add("--ra", type=values.right_ascension, metavar="ANGLE", help="with --dec, search one direction")
    add("--dec", type=values.angle, metavar="ANGLE", help="declination")
    add("--par", type=values.input_file, metavar="FILE", help="a pulsar, which gives whatever has no range")
    bank_options.add_region(parser)


def space(args: Namespace) -> Space:
    """The space that the arguments describe."""
    from jaxcgw.geometry.space import Space
    from jaxcgw.io.par import read_par
    from jaxcgw.model.binary import Binary
    from jaxcgw.model.source import Source

    ranges = {name: tuple(getattr(args, name)) for name in ("f0", "fdot", "fddot") if getattr(args, name)}
    for name, *ends in args.range:
        if name in ranges or name in ("source", "sky", "ref_time"):
            raise ValueError(f"--range cannot give {name}, which has an option of its own or is given twice")
        try:
            ranges[name] = tuple(map(values.number, ends))
        except ArgumentTypeError as error:
            raise ValueError(f"--range {name}: {error}") from None
    source, region = args.par and read_par(args.par), bank_options.region(args)
    if args.ra is not None or args.dec is not None:
        if args.ra is None or args.dec is None or source or region:
            raise ValueError("give one direction as both --ra and --dec, without --par, --disc or --box")
        options.check_angle("dec", args.dec, -90, 90)
        orbit = {
            name: ranges[name][0] for name in ("asini", "period", "t_asc", "t_periapsis") if name in ranges
        }
        if orbit and (len(orbit) < 3 or not {"asini", "period"} <= orbit.keys()):
            raise ValueError(
                "without --par, an orbit needs a --range of asini, period, and t_asc or t_periapsis"
            )
        binary = Binary(*list(orbit.values())[:3]) if orbit else None
        ref_time = args.start + args.duration / 2 if args.ref_time is None else args.ref_time
        source = Source.from_equatorial(args.f0[0], args.ra, args.dec, ref_time=ref_time, binary=binary)
    return Space(source, sky=region, ref_time=args.ref_time, **ranges)
