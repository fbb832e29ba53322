"""Search SFTs for continuous waves over the sky, a band of frequencies and a range of spin-downs.

example:
  jaxcgw search "sfts/*.sft" --f-min 50 --f-max 50.05 --fdot -1e-9 0 \\
      --checkpoint search.npz -o candidates.csv --plot search.png
"""

from __future__ import annotations

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcgw.cli import options, values
from jaxcgw.cli.bank_options import add_region, bound_text, region
from jaxcgw.cli.report import Report, aligned
from jaxcgw.cli.sft_options import SPARE_BINS, add_sfts
from jaxcgw.support.progress import Progress

if TYPE_CHECKING:
    from jaxcgw.banks.tiling import Tiling
    from jaxcgw.data.line_removal import LineList
    from jaxcgw.data.series import SFTs
    from jaxcgw.pipeline.planning.plan import Plan

_SPARE_DOPPLER = 4e-4
"""Earth's Doppler shift, and the most that a template's frequency can differ from its source's.

Together they are under 4 `EARTH_SPEED`. Checkpoints hold a digest of the bins read, so this may never change.
"""


def add_arguments(parser: ArgumentParser) -> None:
    add_sfts(parser)

    add = (group := parser.add_argument_group("templates")).add_argument
    add("--f-min", type=values.frequency, metavar="HZ", help="the lowest frequency to search")
    add("--f-max", type=values.frequency, metavar="HZ", help="the highest (default: a tiling's own band)")
    add(
        "--fdot",
        type=values.number,
        nargs="+",
        default=[0.0],
        metavar="HZ/S",
        help="the spin-down, or the two ends of its range (default: 0)",
    )
    add("--ref-time", type=values.gps_time, metavar="TIME", help="when frequencies hold (default: mid-data)")
    add(
        "--mismatch",
        type=values.number,
        nargs="+",
        metavar="M",
        help="the most mismatch (default: 0.3); or that within a segment, and that of the sum",
    )
    add("--min-ff", type=values.number, metavar="FF", help="search a sky bank times a grid, of this spacing")
    add("--bank", type=values.input_file, metavar="FILE", help="from `jaxcgw tile`, or from `jaxcgw bank`")
    add(
        "--coherence-time",
        type=values.duration,
        metavar="SPAN",
        help="add up 2F over segments this long (default: all the data, coherently)",
    )
    options.add_segment_list(group)
    add(
        "--plan",
        type=values.input_file,
        metavar="FILE",
        help="from `jaxcgw plan`, with its ranges and set-up",
    )
    add("--budget", type=values.duration, metavar="SPAN", help="plan the deepest search for this CPU time")
    add_region(parser)

    add = parser.add_argument
    add(
        "--lines",
        nargs="+",
        metavar="FILE",
        help="lists of lines to remove: from one detector, as H1=FILE, or else from all",
    )
    add(
        "--rank",
        choices=("2F", "line-robust"),
        default="2F",
        help="line-robust discounts what a line in one detector explains (default: 2F)",
    )
    add("--keep", type=values.count, default=10, metavar="N", help="the most candidates (default: 10)")
    add(
        "--follow",
        type=values.count,
        metavar="N",
        help="carry so many templates up a ladder of longer segments, to coherent candidates",
    )
    add(
        "--checkpoint",
        type=values.output_file,
        metavar="FILE",
        help="record the work here, and resume from it",
    )
    add("-o", "--output", type=_candidates_file, metavar="FILE", help="save the candidates (.csv, .json)")
    options.add_plot(parser, "2F across the band, and the candidates")


def run(args: Namespace) -> Report:
    from jaxcgw.banks.bank import Bank
    from jaxcgw.banks.tiling import Tiling
    from jaxcgw.io.candidates import describe_candidates, write_candidates
    from jaxcgw.pipeline.planning.plan import Plan
    from jaxcgw.pipeline.search import search
    from jaxcgw.support.archive import kind_of

    if len(args.fdot) > 2:
        raise ValueError(f"--fdot takes one value or the two ends of a range, got {len(args.fdot)} values")
    bank = args.bank and (Tiling if kind_of(args.bank) == "tiling" else Bank).load(args.bank)
    plan = args.plan and Plan.load(args.plan)
    if (ranged := bank if isinstance(bank, Tiling) else plan) and "f0" in ranged.space.ranges:
        low, high = ranged.space.ranges["f0"]
        args.f_min, args.f_max = args.f_min or low, args.f_max or high
    if args.f_min is None or args.f_max is None:
        raise ValueError("give --f-min and --f-max, or with --bank a tiling that has a range of frequency")
    if not 0 < args.f_min < args.f_max:
        raise ValueError(
            f"--f-max must be above --f-min, and both above 0, got {args.f_min:g} to {args.f_max:g}"
        )
    names = ("ref_time", "coherence_time", "min_ff", "rank", "keep", "follow", "budget", "checkpoint")
    settings = {name: getattr(args, name) for name in names}
    settings["mismatch"] = args.mismatch and (tuple(args.mismatch) if args.mismatch[1:] else args.mismatch[0])
    settings["region"] = region(args)
    fdot = (args.fdot[0], args.fdot[-1])
    data = _read(args, ranged)
    settings |= {
        "segments": args.segment_list,
        "plan": plan,
        "lines": args.lines and _lines(args.lines, data),
    }
    with Progress() as progress:
        found = search(data, args.f_min, args.f_max, fdot=fdot, bank=bank, progress=progress, **settings)

    start = min(sfts.epoch + sfts.offsets[0] for sfts in data)
    span = max(sfts.epoch + sfts.offsets[-1] + sfts.duration for sfts in data) - start
    counts = ", ".join(f"{len(sfts.offsets):,} from {sfts.detector}" for sfts in data)
    data_line = f"{counts}, over {values.duration_text(span)} from {values.date_text(start)}"
    if args.output:
        write_candidates(found, args.output)
    if args.plot:
        from jaxcgw import plot

        plot.save_figure(plot.candidates(found, title=f"SFTs: {data_line}"), args.plot)

    sky, spindowns, frequencies = found.templates
    factors = f"{sky:,} rows" if spindowns == 1 else f"{sky:,} sky x {spindowns:,} fdot"
    epoch = found[0].source.ref_time
    summary = [
        ("SFTs", data_line),
        ("band", f"{args.f_min:.10g} to {args.f_max:.10g} Hz" + (f" at GPS {epoch:.12g}" if epoch else "")),
        (
            "templates",
            f"{sky:,}"
            if spindowns * frequencies == 1
            else f"{factors} x {frequencies:,} f0 = {math.prod(found.templates):.3g}",
        ),
        ("bank", f"fitting factor in phase at least {bound_text(found.certified_ff)}"),
    ]
    if found.degrees_of_freedom > 4:
        summary.append(("2F", f"summed over {found.degrees_of_freedom // 4:,} segments"))
    return Report(f"{aligned(summary)}\n\n{found}", describe_candidates(found))


def _lines(words: list[str], data: tuple[SFTs, ...]) -> dict[str, LineList]:
    """Each detector's lines, from all the lists that are given for it."""
    import numpy as np

    from jaxcgw.io.line_list import read_line_list

    lists: dict[str, list[LineList]] = {}
    for word in words:
        named = re.fullmatch(r"([A-Za-z]\d)=(.+)", word)
        for detector in [named[1].upper()] if named else [sfts.detector for sfts in data]:
            lists.setdefault(detector, []).append(read_line_list(named[2] if named else word))
    return {detector: np.concatenate(own) for detector, own in lists.items()}


def _read(args: Namespace, ranged: Tiling | Plan | None) -> tuple[SFTs, ...]:
    """The SFTs, in as much of their band as the search can use. The search says if that is too little."""
    from jaxcgw.io.sft import find_files, read_sfts
    from jaxcgw.io.sft_format import NANOSECONDS, list_blocks

    files = find_files(args.sfts)
    blocks = [block for path in files for block in list_blocks(path)]
    times = [block.start / NANOSECONDS for block in blocks] + [args.ref_time] * (args.ref_time is not None)
    drift = max(map(abs, args.fdot)) * (max(times) - min(times))
    if ranged is not None:
        from jaxcgw.model.observation import Observation
        from jaxcgw.pipeline.rows.plan import wander

        span = max(times) - min(times) + blocks[0].duration
        obs = getattr(ranged, "obs", None) or Observation.from_gps(blocks[0].detector, min(times), span)
        drift = wander(ranged.space, obs, args.f_max, min(times), max(times))
    spare = drift + _SPARE_DOPPLER * args.f_max + SPARE_BINS / min(block.duration for block in blocks)
    held = [
        (min(b.first_bin / b.duration for b in own), max(b.last_bin / b.duration for b in own))
        for own in ([b for b in blocks if b.detector == name] for name in {b.detector for b in blocks})
    ]
    low = max(args.f_min - spare, *(band[0] for band in held))
    high = min(args.f_max + spare, *(band[1] for band in held))
    if not low <= args.f_min < args.f_max <= high and high - low < SPARE_BINS / blocks[0].duration:
        low = high = None
    return read_sfts(files, f_min=low, f_max=high, start=args.start, end=args.end)


def _candidates_file(text: str) -> Path:
    from jaxcgw.io.candidates import candidates_format

    try:
        candidates_format(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
    return values.output_file(text)
