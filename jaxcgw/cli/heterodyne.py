"""Heterodyne strain or SFTs for known pulsars, in one pass over the data.

Each pulsar and detector gets a table of GPS time, real part and imaginary part, which cwinpy reads too.

example:
  jaxcgw heterodyne --strain "H-H1_GWOSC_*.hdf5" --par pulsars/*.par -o heterodyned
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from jaxcgw.cli import values
from jaxcgw.cli.report import Report, aligned
from jaxcgw.support.progress import Progress


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("data")
    kind, add = group.add_mutually_exclusive_group(required=True).add_argument, group.add_argument
    kind(
        "--strain", nargs="+", metavar="FILE", help="one detector's GWOSC HDF5 files, folders or quoted globs"
    )
    kind("--sfts", nargs="+", metavar="SFTS", help="SFT files, folders or quoted globs, from any detectors")
    add("--segments", type=values.input_file, metavar="FILE", help="use only the strain in these GPS rows")
    add("--quality", nargs="*", metavar="FLAG", help="the strain's flags that must pass, as in `jaxcgw sfts`")

    add = parser.add_argument
    add("--par", required=True, nargs="+", type=values.input_file, metavar="FILE", help="one for each pulsar")
    add("--step", type=values.duration, default=60.0, metavar="SPAN", help="between samples (default: 60s)")
    add("-o", "--output", default=".", metavar="FOLDER", help="where to write (default: here)")


def run(args: Namespace) -> Report:
    from jaxcgw.cli.sft_options import read_about
    from jaxcgw.io.heterodyne import heterodyne
    from jaxcgw.io.heterodyned import write_series
    from jaxcgw.io.par import read_par
    from jaxcgw.support.files import check_writable

    names, folder = [path.stem for path in args.par], Path(args.output).expanduser()
    if len(set(names)) < len(names):
        raise ValueError("the par files must have different names, since the results are named after them")
    sources = [read_par(path) for path in args.par]
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / names[0])
    with Progress() as progress:
        choices = {
            "step": args.step,
            "segments": args.segments,
            "quality": args.quality,
            "progress": progress,
        }
        if args.strain:
            each = heterodyne(sources, args.strain, **choices)
        else:
            files = Namespace(sfts=args.sfts, start=None, end=None)
            each = [heterodyne(one, read_about(files, [one], 1 / args.step), **choices) for one in sources]

    rows = []
    for name, network in zip(names, each, strict=True):
        for series in network:
            write_series(series, path := folder / f"{name}-{series.detector}.txt.gz")
            rows.append(
                {"pulsar": name, "detector": series.detector, "samples": len(series.times), "file": path}
            )
            rows[-1] |= {"f0": series.source.f0}
    table = [
        (row["pulsar"], f"{row['f0']:.9g}", row["detector"], f"{row['samples']:,}", row["file"])
        for row in rows
    ]
    return Report(aligned([("pulsar", "f0 (Hz)", "detector", "samples", "file"), *table]), {"series": rows})
