"""Follow candidates up a ladder of longer segments, to the fully coherent maximum of 2F.

examples:
  jaxcgw follow-up "sfts/*.sft" --candidates candidates.csv --rank 1 2 3 -o followed.json --plot ladder.png
  jaxcgw follow-up "sfts/*.sft" --f0 30 --spindown -1e-10 --ra 1 --dec 0.5 --ref-time 1242486018 \\
      --within f0 1e-5 --within fdot 2e-12 --within sky 0.02 --coherence-time 1d
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcgw.cli import options, values
from jaxcgw.cli.report import Report, aligned
from jaxcgw.cli.sft_options import add_sfts, read_about
from jaxcgw.cli.within import add_within, space_within
from jaxcgw.support.progress import Progress

if TYPE_CHECKING:
    from jaxcgw.geometry.space import Space
    from jaxcgw.model.source import Source
    from jaxcgw.pipeline.candidates import Candidate

_SIGNIFICANT = 0.01
_SOURCE = ("par", "f0", "ra", "dec", "theta", "phi", "spindown", "ref_time")


def add_arguments(parser: ArgumentParser) -> None:
    add_sfts(parser)

    group = parser.add_argument_group("what to follow", "Give --candidates, or a source with --within.")
    add = group.add_argument
    add("--candidates", type=values.input_file, metavar="FILE", help="what `jaxcgw search -o` saved")
    add("--rank", type=values.count, nargs="+", metavar="N", help="which of the candidates (default: all)")
    add_within(group.add_argument)
    add(
        "--coherence-time",
        type=values.duration,
        metavar="SPAN",
        help="of the first rung (with --candidates, by default the search's)",
    )
    options.add_segment_list(group)
    options.add_source(parser)

    add = parser.add_argument
    add("--seed", type=int, default=0, help="of the random templates (default: 0)")
    add(
        "-o", "--output", type=_result_file, metavar="FILE", help="save the results and their ladders (.json)"
    )
    options.add_plot(parser, "2F on each rung, beside what a true signal would give")


def run(args: Namespace) -> Report:
    from jaxcgw.data.prepared import prepare
    from jaxcgw.data.selection import in_segments
    from jaxcgw.io.follow_up import describe_follow_ups, write_follow_ups
    from jaxcgw.pipeline.follow_up import follow_each

    if args.candidates is None:
        space = _space(args)
        starts, searched, segments, data = {1: space}, None, 1, read_about(args, _corners(space))
    else:
        starts, searched, segments = _candidates(args)
        data = read_about(args, [candidate.source for candidate in starts.values()])
    begin = min(sfts.epoch + sfts.offsets[0] for sfts in data)
    span = max(sfts.epoch + sfts.offsets[-1] + sfts.duration for sfts in data) - begin
    # Older files give only the number of segments.
    length = args.coherence_time
    if length is None and args.segment_list is None:
        length = searched or math.ceil(span / segments)
    prepared, length = in_segments(prepare(data), length, args.segment_list)

    named = {f"candidate {rank}" * (args.candidates is not None): start for rank, start in starts.items()}
    with Progress() as progress:
        followed = dict(
            zip(starts, follow_each(named, prepared, length, args.seed, progress, None), strict=True)
        )
    if args.output:
        write_follow_ups(followed, args.output)
    if args.plot:
        from jaxcgw.plot.figure import save_figure
        from jaxcgw.plot.ladder import ladder

        labels = [f"candidate {rank}" for rank in followed]
        save_figure(ladder(list(followed.values()), labels=labels), args.plot)
    return Report("\n\n".join(_summary(*each) for each in followed.items()), describe_follow_ups(followed))


def _candidates(args: Namespace) -> tuple[dict[int, Candidate], float | None, int]:
    """The chosen candidates by rank, and the search's coherence time, if known, and number of segments."""
    from jaxcgw.io.candidates import read_candidates

    if given := [name for name in (*_SOURCE, "within") if getattr(args, name) is not None]:
        raise ValueError(f"--candidates says what to follow, so leave out --{given[0].replace('_', '-')}")
    found = read_candidates(args.candidates)
    ranks = args.rank or range(1, len(found) + 1)
    if not ranks or not 1 <= min(ranks) <= max(ranks) <= len(found):
        raise ValueError(
            f"--rank must be from 1 to {len(found)}, the number of candidates in {args.candidates}"
        )
    return (
        {rank: found[rank - 1] for rank in ranks},
        found._searched and found._searched.coherence_time,
        found.degrees_of_freedom // 4,
    )


def _space(args: Namespace) -> Space:
    if not args.within or args.rank:
        raise ValueError("give --candidates, or else a source and its ranges, such as --within f0 1e-5")
    if args.coherence_time is None and args.segment_list is None:
        raise ValueError("--within needs --coherence-time, the length of the first rung's segments")
    return space_within(options.source(args), args.within)


def _corners(space: Space) -> list[Source]:
    import numpy as np

    return [space.sources(np.array(corner, float)) for corner in np.ndindex(*[2] * space.dimensions)]


def _summary(rank: int, found: Candidate) -> str:
    source, rungs = found.source, found.ladder
    if not all(rung.consistent for rung in rungs):
        verdict = "rejected: 2F falls short of a true signal's"
    elif found.false_alarm < _SIGNIFICANT:
        verdict = "behaves like a signal"
    else:
        verdict = "rejected: noise is often this loud"
    spin = [
        f"{source.f0:.10f} Hz",
        *(f"{rate:.7g} Hz/s" + f"^{n}" * (n > 1) for n, rate in enumerate(source.spindown, 1)),
    ]
    each = ", ".join(f"{name} {value:.1f}" for name, value in found.detector_two_f.items())
    facts = [
        (f"candidate {rank}", verdict),
        (
            "frequency",
            ", ".join(spin) + ("" if source.ref_time is None else f" at GPS {source.ref_time:.12g}"),
        ),
        ("direction", f"ra {math.degrees(source.ra):.5f}, dec {math.degrees(source.dec):.5f} deg"),
        *(
            (type(part).__name__.lower(), _fields(part))
            for part in (source.binary, *source.modulations)
            if part
        ),
        ("2F", f"{found.two_f:.1f}" + f" ({each})" * (len(found.detector_two_f) > 1)),
        ("false alarm", f"{found.false_alarm:.2g}" if found.false_alarm > 1e-300 else "<1e-300"),
    ]
    table = [("", "coherence time", "segments", "2F", "a true signal", "")] + [
        (
            "",
            values.duration_text(rung.coherence_time, 3),
            rung.segments,
            f"{rung.two_f:.1f}",
            f"{rung.expected:.0f} +- {rung.scatter:.0f}",
            "" if rung.consistent else "too faint",
        )
        for rung in rungs
    ]
    return f"{aligned(facts)}\n{aligned(table)}"


def _fields(part: object) -> str:
    return ", ".join(f"{name} {value:.13g}" for name, value in vars(part).items() if isinstance(value, float))


def _result_file(text: str) -> Path:
    from jaxcgw.io.follow_up import follow_up_format

    try:
        follow_up_format(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
    return values.output_file(text)
