"""Cover ranges of frequency, spin-downs, the sky and an orbit with templates, or only count them.

examples:
  jaxcgw tile --detector H1 --start 1238166018 --duration 1d --f0 100 100.1 --fdot -1e-9 0 \\
      --mismatch 0.3 -o tiling.npz --plot mismatch.png
  jaxcgw tile --detector H1 L1 --start 1238166018 --duration 60d --f0 100 101 --fdot -1e-9 0 --count
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from jaxcgw.cli import options, space_options, values
from jaxcgw.cli.bank_options import templates_text
from jaxcgw.cli.report import Report, aligned
from jaxcgw.support.progress import Progress

if TYPE_CHECKING:
    from jaxcgw.banks.tiling import Tiling
    from jaxcgw.geometry.space import Space

_MISMATCH = 0.3
_SOURCES = 20_000
_MOST_SAVING = 3
"""No optimised tiling is this many times smaller than the lattice."""


def add_arguments(parser: ArgumentParser) -> None:
    options.add_observation(parser)
    space_options.add_space(parser)

    group = parser.add_argument_group("placement")
    goal, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    goal("--mismatch", type=values.number, help=f"the most phase variance (default: {_MISMATCH})")
    goal(
        "--size", type=values.count, metavar="N", help="place the best tiling of at most this many templates"
    )
    add(
        "--coherence-time",
        type=values.duration,
        metavar="SPAN",
        help="the segments of a semi-coherent search",
    )
    options.add_segment_list(group)
    add("--method", choices=("optimized", "lattice"), default="optimized", help="default: optimized")
    add(
        "--objective",
        choices=("worst", "mean"),
        default="worst",
        help="which mismatch counts (default: worst)",
    )
    add("--effort", type=values.number, default=1.0, help="scales the optimisation's time (default: 1)")
    add("--seed", type=int, default=0, help="the same seed gives the same tiling (default: 0)")
    add("--count", action="store_true", help="only count the lattice's templates, however many they are")
    options.add_output(parser, "the tiling (.npz)")
    parser.add_argument(
        "--export",
        type=values.output_file,
        metavar="FILE",
        help="save every template as text, for lalpulsar_ComputeFstatistic_v2 --gridType=6",
    )
    options.add_plot(parser, "the distribution of the mismatch")


def run(args: Namespace) -> Report:
    import numpy as np

    from jaxcgw.banks.tile import check_mismatch, problem_of, tile
    from jaxcgw.banks.tiling import rows_in
    from jaxcgw.io.grid_file import MOST_LINES, check_exportable

    if args.output and args.output.suffix.lower() != ".npz":
        raise ValueError(f"-o writes a .npz file, got {args.output}; for text, use --export")
    if args.count and (args.output or args.export or args.plot or args.size or args.objective != "worst"):
        raise ValueError("--count places nothing, so leave out -o, --export, --plot, --size and --objective")
    network, space = options.network(args), space_options.space(args)
    if args.export:
        check_exportable(space)
    mismatch = _MISMATCH if args.mismatch is None and args.size is None else args.mismatch
    line, observation = options.describe_observation(network)
    lines, data = _describe(space, args.coherence_time)
    lines, data = [("observation", line), *lines], {"observation": observation, **data}

    if args.count:
        mismatch = check_mismatch(mismatch)
        lattice = problem_of(space, network, args.coherence_time, 0, args.segment_list).counted(mismatch)
        exact, size, rows = bool((lattice.weight == 1).all()), round(lattice.size), round(lattice.rows)
        lines += [
            ("lattice", "about " * (not exact) + templates_text(size)),
            ("worst mismatch", f"{mismatch:g}"),
        ]
        result = {"method": "lattice", "templates": size, "rows": rows, "exact": exact, "mismatch": mismatch}
        return Report(aligned(lines), data | result)

    choices: dict[str, Any] = {
        name: getattr(args, name) for name in ("size", "coherence_time", "method", "objective", "effort")
    }
    choices["segments"] = args.segment_list
    if args.export and args.method == "optimized":
        as_lattice: dict[str, Any] = {**choices, "method": "lattice"}
        lattice_size = len(tile(space, network, mismatch, **as_lattice, seed=args.seed))
        if lattice_size > _MOST_SAVING * MOST_LINES:
            raise ValueError(
                f"about {lattice_size:.2g} templates are too many for a text file; the limit is "
                f"{MOST_LINES:,}, so leave out --export or tile narrower ranges"
            )
    with Progress() as progress:
        tiling = tile(space, network, mismatch, **choices, seed=args.seed, progress=progress)
        data |= _write(args, tiling, line, progress)
    held = rows_in(tiling)
    mean = float(held.mismatches(held.embedding.random(np.random.default_rng(0), _SOURCES)).mean())
    rows, unit = int(held.table.rows.sum()), 10.0 ** (math.floor(math.log10(tiling.mismatch)) - 3)
    worst = math.ceil(tiling.mismatch / unit - 1e-9) * unit
    lines += [
        (args.method, f"{templates_text(len(tiling))} in {rows:,} row{'s' * (rows != 1)}"),
        ("worst mismatch", f"at most {worst:.4g} ({'proved' if tiling.proved else 'sampled'})"),
        ("mean mismatch", f"{mean:.3g} (sampled)"),
    ]
    if args.export:
        lines.append(("export", f"read it with --gridType=6 --refTime={data['export_ref_time']:.17g}"))
    result = {"method": args.method, "templates": len(tiling), "rows": rows, "mismatch": tiling.mismatch}
    return Report(aligned(lines), data | result | {"proved": tiling.proved, "mean_mismatch": mean})


def _describe(space: Space, coherence_time: float | None) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    sky = "as given" if space.sky is None else "the whole sky" if space.sky == "all" else "a region"
    lines = [
        ("sky", sky),
        *((name, f"{low:.12g} to {high:.12g}") for name, (low, high) in space.ranges.items()),
    ]
    if coherence_time is not None:
        lines.append(("segments", values.duration_text(coherence_time)))
    return lines, {"ranges": dict(space.ranges), "coherence_time": coherence_time}


def _write(args: Namespace, tiling: Tiling, title: str, progress: Progress) -> dict[str, float]:
    if args.output:
        tiling.save(args.output)
    if args.plot:
        from jaxcgw import plot

        plot.save_figure(plot.mismatches(tiling, title=title), args.plot)
    if not args.export:
        return {}
    from jaxcgw.io.grid_file import write_grid_file

    return {"export_ref_time": write_grid_file(args.export, tiling, lambda done: progress("exporting", done))}
