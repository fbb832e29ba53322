"""Groups of arguments that several commands share, and the objects that they describe."""

from __future__ import annotations

import itertools
import math
import os
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcgw.cli import values

if TYPE_CHECKING:
    from jaxcgw.model.observation import Observation
    from jaxcgw.model.source import Source

_POSITIONS = ("ra", "dec", "theta", "phi")
_WAVE = ("h0", "cosi", "psi", "phi0", "spindown", "ref_time")


def add_observation(parser: ArgumentParser, *, several: bool = True, required: bool = True) -> None:
    """Add the arguments that `network` reads or, without `several`, those that `observation` does."""
    add = parser.add_argument_group("observation").add_argument
    add(
        "--detector",
        required=required,
        nargs="+" if several else 1,
        action="extend",
        metavar="NAME",
        help="H1, L1, V1, K1, or another of LALSuite's names" + "; give several for a network" * several,
    )
    add("--start", required=required, type=values.gps_time, metavar="TIME", help="GPS seconds, or a UTC date")
    add("--duration", required=required, type=values.duration, metavar="SPAN", help="such as 12h, 1d or 1yr")
    add(
        "--motion",
        choices=("ephemeris", "circular"),
        default="ephemeris",
        help="Earth's real motion (the default), or the nearest circular orbit",
    )
    add("--segments", type=values.input_file, metavar="FILE", help="GPS begin and end of each data segment")
    add("--ephemeris", type=values.input_file, metavar="FILE", help="a JPL kernel (.bsp) for Earth's orbit")
    if several:
        add(
            "--noise-asd",
            nargs="+",
            type=values.number,
            metavar="ASD",
            help="each detector's noise level, to weigh a network (default: equal)",
        )


def network(args: Namespace) -> tuple[Observation, ...]:
    """One observation for each detector named."""
    from jaxcgw.model.observation import Observation
    from jaxcgw.support.segments import read_segments

    names = _detector_names(args)
    if len(set(names)) < len(names):
        raise ValueError(f"--detector must name each detector once, got {' '.join(names)}")
    levels = getattr(args, "noise_asd", None) or [1.0] * len(names)
    if len(levels) != len(names):
        raise ValueError(f"--noise-asd needs one value for each of {', '.join(names)}, got {len(levels)}")
    shared = {
        "motion": args.motion,
        "segments": args.segments and read_segments(args.segments),
        "ephemeris": args.ephemeris,
    }
    return tuple(
        Observation.from_gps(name, args.start, args.duration, noise_asd=level, **shared)
        for name, level in zip(names, levels, strict=True)
    )


def observation(args: Namespace) -> Observation:
    """The observation of the one detector named."""
    if len(_detector_names(args)) > 1:
        raise ValueError("this command takes one --detector; run it once for each")
    return network(args)[0]


def _detector_names(args: Namespace) -> list[str]:
    return re.findall(r"[^\s,+]+", " ".join(args.detector).upper()) or [""]


def describe_observation(observations: Sequence[Observation]) -> tuple[str, dict[str, Any]]:
    """A network of real detectors, in one line and as data for a report."""
    first, names = observations[0], [obs.detector or "custom site" for obs in observations]
    start, duration, live_time = float(first.start), float(first.duration), float(first.live_time)
    line = f"{', '.join(names)} for {values.duration_text(duration)} from {values.date_text(start)}"
    if first.segments is not None:
        line += f", with {values.duration_text(live_time)} of data"
    return line, {"detectors": names, "start": start, "duration": duration, "live_time": live_time}


def add_source(parser: ArgumentParser) -> None:
    """Add the arguments that `source` reads."""
    add = parser.add_argument_group(
        "source",
        "Give --par, or else --f0 with --ra and --dec or with --theta and --phi.\n"
        "An angle is 30deg, 0.52rad, 0.52 (radians) or sexagesimal.",
    ).add_argument
    add("--par", type=values.input_file, metavar="FILE", help="a pulsar parameter file")
    add("--f0", type=values.frequency, metavar="HZ", help="the wave's frequency")
    add("--ra", type=values.right_ascension, metavar="ANGLE", help="right ascension; 05:34:31.9 is in hours")
    add("--dec", type=values.angle, metavar="ANGLE", help="declination")
    add("--theta", type=values.angle, metavar="ANGLE", help="ecliptic colatitude")
    add("--phi", type=values.angle, metavar="ANGLE", help="ecliptic longitude")
    add("--spindown", type=values.number, nargs="+", metavar="FDOT", help="derivatives of the frequency")
    add("--ref-time", type=values.gps_time, metavar="TIME", help="when --f0 holds (default: the start)")
    add("--h0", type=values.number, help="strain amplitude (default: 1)")
    add("--cosi", type=values.number, help="cosine of the inclination (default: 1)")
    add("--psi", type=values.angle, metavar="ANGLE", help="polarisation angle (default: 0)")
    add("--phi0", type=values.angle, metavar="ANGLE", help="phase at the reference time (default: 0)")


def source(args: Namespace) -> Source:
    """The source that the arguments describe."""
    from jaxcgw.io.par import read_par
    from jaxcgw.model.source import Source

    given = [name for name in ("f0", *_POSITIONS, *_WAVE) if getattr(args, name) is not None]
    if args.par is not None:
        if given:
            raise ValueError(f"--par describes the whole source, so leave out {_flag(given[0])}")
        return read_par(args.par)
    position = [name for name in given if name in _POSITIONS]
    if args.f0 is None or position not in (["ra", "dec"], ["theta", "phi"]):
        raise ValueError("give the source as --par, or as --f0 with --ra and --dec or with --theta and --phi")
    wave = {name: getattr(args, name) for name in given if name in _WAVE}
    if position == ["ra", "dec"]:
        check_angle("dec", args.dec, -90, 90)
        return Source.from_equatorial(args.f0, args.ra, args.dec, **wave)
    check_angle("theta", args.theta, 0, 180)
    return Source.from_equatorial(args.f0, 0.0, 0.0, **wave).replace(theta=args.theta, phi=args.phi)


def check_angle(name: str, radians: float, low: float, high: float) -> None:
    """Refuse the argument `--name` unless it is from `low` to `high` degrees."""
    degrees = math.degrees(radians)
    if not low - 1e-9 <= degrees <= high + 1e-9:
        raise ValueError(f"--{name} must be from {low}deg to {high}deg, got {radians:g}rad = {degrees:g}deg")


def describe_source(source: Source) -> tuple[str, dict[str, Any]]:
    """A source, in one line and as data for a report."""
    data = {name: float(getattr(source, name)) for name in ("f0", *_POSITIONS)}
    ra, dec, theta, phi = (f"{math.degrees(data[name]):.6g}" for name in _POSITIONS)
    line = f"{data['f0']:.12g} Hz at ra {ra}, dec {dec} (theta {theta}, phi {phi}) deg"
    return line, data | {"spindown": list(source.spindown), "ref_time": source.ref_time}


def add_maximize(parser: ArgumentParser) -> None:
    """Add `--maximize`."""
    parser.add_argument(
        "--maximize",
        choices=("none", "phase", "frequency", "fstat"),
        default="phase",
        help="what the overlap is maximised over: none; phase (the default); phase and frequency; or, with "
        "the beam pattern, those and the amplitudes and polarisation, as the F-statistic does",
    )


def add_segment_list(group: Any) -> None:
    """Add `--segment-list`."""
    group.add_argument(
        "--segment-list",
        type=values.input_file,
        metavar="FILE",
        help="in place of --coherence-time, the GPS begin and end of each coherent segment",
    )


def add_plot(parser: ArgumentParser, what: str) -> None:
    """Add `--plot`, whose file is checked as the arguments are read."""
    parser.add_argument(
        "--plot", type=values.plot_file, metavar="FILE", help=f"draw {what} (.png, .pdf, .svg)"
    )


def add_output(parser: ArgumentParser, what: str) -> None:
    """Add `-o`, whose file is checked as the arguments are read."""
    parser.add_argument("-o", "--output", type=values.output_file, metavar="FILE", help=f"save {what}")


def add_results(parser: ArgumentParser, what: str) -> None:
    """Add `-o`, for numbers that `support.results` writes."""
    parser.add_argument(
        "-o", "--output", type=values.results_file, metavar="FILE", help=f"save {what} (.npz, .csv)"
    )


def check_files_differ(args: Namespace) -> None:
    """Refuse two arguments that name one file, since writing one would destroy the other."""
    files = [(name, value) for name, value in vars(args).items() if isinstance(value, Path)]
    for (name, path), (other_name, other_path) in itertools.combinations(files, 2):
        if os.path.realpath(path) == os.path.realpath(other_path):
            raise ValueError(f"{_flag(name)} and {_flag(other_name)} are both {path}; give each its own file")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
