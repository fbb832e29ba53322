"""The fitting factors of templates on a grid of sky positions, by default a patch about the source.

example:
  jaxcgw scan --detector H1 L1 --start 2019-04-01 --duration 1d \\
      --f0 100 --ra 05:34:31.9 --dec 22:00:52 --maximize frequency --plot scan.png
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxcgw.cli import options, values
from jaxcgw.cli.report import Report, aligned
from jaxcgw.support.progress import Progress

if TYPE_CHECKING:
    import numpy as np

    from jaxcgw.model.source import Source

    Scanner = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_TEMPLATES = 1 << 24
_BATCH = 1024
"""Templates in every call of `sky_scan`, so that it is compiled once."""
_PATCH_WIDTHS = {"none": 6, "phase": 6, "frequency": 3, "fstat": 3}
"""The default patch reaches this many times as far as the fitting factor takes to fall to a half."""
_LEVELS = (0.97, 0.9, 0.5)


def add_arguments(parser: ArgumentParser) -> None:
    options.add_observation(parser)
    options.add_source(parser)
    add = parser.add_argument_group("templates").add_argument
    pair = {"type": values.angle, "nargs": 2, "metavar": ("FROM", "TO")}
    add("--theta-range", help="ecliptic colatitudes (default: about the source)", **pair)
    add("--phi-range", help="ecliptic longitudes (default: about the source)", **pair)
    add("--all-sky", action="store_true", help="the whole range of whichever angle has none given")
    add(
        "--points",
        type=values.count,
        nargs="+",
        metavar="N",
        help="along both axes, or along theta and then phi; 1 gives a cut through the source "
        "(default: 201, or 101 with --maximize frequency or fstat)",
    )
    options.add_maximize(parser)
    options.add_results(parser, "the fitting factors")
    options.add_plot(parser, "the fitting factors")


def run(args: Namespace) -> Report:
    import numpy as np

    from jaxcgw.matching.scan import sky_scan
    from jaxcgw.support.results import write_results

    args.points = args.points or [101 if args.maximize in ("frequency", "fstat") else 201]
    _check_grid(args)
    source, network = options.source(args), options.network(args)

    def scan(theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        padded = np.resize(theta, _BATCH), np.resize(phi, _BATCH)
        return np.asarray(sky_scan(source, *padded, network, maximize=args.maximize))[: len(theta)]

    axes = [_axis(args, name, source, scan) for name in ("theta", "phi")]
    theta, phi = np.meshgrid(*axes, indexing="ij")
    batches = [slice(first, first + _BATCH) for first in range(0, theta.size, _BATCH)]
    found = []
    with Progress(announce=False) as progress:
        for done, batch in enumerate(batches):
            progress("scanning", done / len(batches))
            found.append(scan(theta.flat[batch], phi.flat[batch]))
    fits = np.concatenate(found).reshape(theta.shape)

    source_line, source_data = options.describe_source(source)
    obs_line, obs_data = options.describe_observation(network)
    about = {"source": source_data, "observation": obs_data, "motion": args.motion, "maximize": args.maximize}
    if args.output:
        write_results(args.output, "scan", {"theta": theta, "phi": phi, "fitting_factor": fits}, about)
    if args.plot:
        from jaxcgw import plot

        title = f"{source_line}\n{obs_line}"
        plot.save_figure(plot.scan(axes[0], axes[1], fits, source=source, title=title), args.plot)

    best = np.unravel_index(np.argmax(fits), fits.shape)
    above = {str(level): np.sum(fits >= level) for level in _LEVELS}
    reaching = ", ".join(f"{count:,} reach {level}" for level, count in above.items())
    summary = [
        ("source", source_line),
        ("observation", obs_line),
        ("theta", _axis_text(axes[0])),
        ("phi", _axis_text(axes[1])),
        ("best fit", f"{fits[best]:.6f} at theta {_degrees(theta[best])}, phi {_degrees(phi[best])} deg"),
        ("templates", f"{fits.size:,}, of which {reaching}"),
    ]
    data = {
        "theta_range": axes[0][[0, -1]],
        "phi_range": axes[1][[0, -1]],
        "points": fits.shape,
        "best": {"theta": theta[best], "phi": phi[best], "fitting_factor": fits[best]},
        "templates_reaching": above,
    }
    return Report(aligned(summary), about | data)


def _check_grid(args: Namespace) -> None:
    if len(args.points) > 2:
        raise ValueError(f"--points takes one number, or two for theta and phi, got {len(args.points)}")
    if args.points[0] * args.points[-1] > _MOST_TEMPLATES:
        raise ValueError(f"--points asks for over {_MOST_TEMPLATES:,} templates, which is the limit")
    for angle in args.theta_range or ():
        options.check_angle("theta-range", angle, 0, 180)


def _axis(args: Namespace, name: str, source: Source, scan: Scanner) -> np.ndarray:
    """The grid's values of "theta" or "phi"."""
    import numpy as np

    points, limit = (args.points[0], math.pi) if name == "theta" else (args.points[-1], 2 * math.pi)
    given, centre = getattr(args, f"{name}_range"), getattr(source, name)
    if points == 1:
        return np.array([np.mean(given) if given else centre])
    if given and name == "phi" and given[1] < given[0]:  # as from 350 degrees to 10
        return np.linspace(given[0] - limit, given[1], points)
    if given or args.all_sky:
        low, high = sorted(given or (0.0, limit))
        return np.linspace(low, high, points)
    reach = min(_PATCH_WIDTHS[args.maximize] * _half_width(name, source, scan), math.pi)
    if name == "phi":
        return np.linspace(centre - reach, centre + reach, points)
    return np.linspace(max(centre - reach, 0.0), min(centre + reach, limit), points)


def _half_width(name: str, source: Source, scan: Scanner) -> float:
    """How far along one axis the fitting factor first falls to a half, or pi if it never does."""
    import numpy as np

    # Far templates cost the most, so look outwards a decade at a time.
    for decade in range(-9, 1):
        offsets = np.outer(math.pi * np.logspace(decade - 1, decade, 32), [1, -1]).ravel()
        theta = float(source.theta) + offsets * (name == "theta")
        phi = float(source.phi) + offsets * (name == "phi")
        if (fallen := scan(theta, phi) < 0.5).any():
            return abs(offsets[np.argmax(fallen)])
    return math.pi


def _degrees(radians: float) -> str:
    return f"{math.degrees(radians):.9g}"


def _axis_text(axis: np.ndarray) -> str:
    if len(axis) == 1:
        return f"{_degrees(axis[0])} deg"
    return f"{len(axis):,} points from {_degrees(axis[0])} to {_degrees(axis[-1])} deg"
