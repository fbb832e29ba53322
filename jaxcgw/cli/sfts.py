"""Make SFTs from one detector's strain, in the HDF5 files that GWOSC serves.

example:
  jaxcgw sfts "H-H1_GWOSC_*.hdf5" --f-min 108.5 --f-max 109.5 -o sfts
"""

import os
from argparse import ArgumentParser, Namespace

from jaxcgw import __version__
from jaxcgw.cli import options, values
from jaxcgw.cli.report import Report, aligned


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("strain").add_argument
    add("strain", nargs="+", metavar="STRAIN", help="GWOSC HDF5 files, folders or quoted globs")
    add("--segments", type=values.input_file, metavar="FILE", help="use only these GPS (begin, end) rows")
    add(
        "--quality",
        nargs="*",
        metavar="FLAG",
        help="the flags that must pass (default: DATA, and CW_CAT1 or else CBC_CAT1); "
        "list NO_CW_HW_INJ with them to leave out hardware injections",
    )
    add("--gate", type=values.number, metavar="SIGMAS", help="zero glitches louder than this, such as 10")

    add = parser.add_argument_group("SFTs").add_argument
    add("--f-min", required=True, type=values.frequency, metavar="HZ", help="the lowest frequency")
    add("--f-max", required=True, type=values.frequency, metavar="HZ", help="the highest")
    add("--sft-duration", type=values.duration, default=1800.0, metavar="SPAN", help="(default: 1800s)")
    add(
        "--taper",
        type=values.number,
        default=0.001,
        metavar="SHARE",
        help="of each SFT under a Tukey taper: 0 is rectangular, 1 is Hann (default: 0.001)",
    )
    add("--label", default="jaxcgw", metavar="WORD", help="for the file's name (default: jaxcgw)")
    add("-o", "--output", default=".", metavar="FOLDER", help="where to write (default: here)")
    options.add_plot(parser, "the SFTs' noise spectrum")


def run(args: Namespace) -> Report:
    import numpy as np

    from jaxcgw.io.sft import check_destination, write_sfts
    from jaxcgw.io.strain import sfts_and_usage

    folder = os.path.expanduser(args.output)
    check_destination(folder, args.label, args.taper)
    settings = (args.sft_duration, args.taper, args.segments, args.quality, args.gate)
    ((sfts, usage),) = sfts_and_usage(args.strain, args.f_min, args.f_max, *settings, progress=True)
    comment = f"jaxcgw {__version__}" + ("" if args.gate is None else f", gated at {args.gate:g} sigma")
    (path,) = write_sfts(sfts, folder, label=args.label, comment=comment)

    asd = np.sqrt(np.sum(np.abs(sfts.bins) ** 2, axis=0) * 2 / usage.kept)
    start, (low, high) = sfts.epoch + sfts.offsets[0], sfts.band
    made = f"{len(sfts.offsets):,} of {values.duration_text(sfts.duration)} from {sfts.detector}"
    if args.plot:
        from jaxcgw.plot.figure import save_figure
        from jaxcgw.plot.noise import noise_spectrum

        save_figure(noise_spectrum(sfts.frequencies, asd, title=f"SFTs: {made}"), args.plot)
    summary = [
        ("SFTs", f"{made}, from {values.date_text(start)}"),
        ("band", f"{low:.10g} to {high:.10g} Hz, with a median noise of {np.median(asd):.2g} /sqrt(Hz)"),
        ("strain", usage),
        ("file", path),
    ]
    facts = {
        "detector": sfts.detector,
        "sfts": len(sfts.offsets),
        "sft_duration": sfts.duration,
        "start": start,
    }
    facts |= {"f_min": low, "f_max": high, "noise_asd": np.median(asd), "seconds": usage, "file": path}
    return Report(aligned(summary), facts)
