"""Set upper limits on h0, band by band, by injecting signals into the SFTs that were searched.

example:
  jaxcgw limits "sfts/*.sft" --candidates "jobs/*.csv" --band 0.1 --distance 3.4 \\
      -o limits.csv --plot limits.png
"""

from argparse import ArgumentParser, Namespace

from jaxcgw.cli import options, values
from jaxcgw.cli.report import Report
from jaxcgw.cli.sft_options import add_sfts, read_about
from jaxcgw.support.progress import Progress


def add_arguments(parser: ArgumentParser) -> None:
    add_sfts(parser)
    add = parser.add_argument
    add("--candidates", required=True, nargs="+", metavar="FILE", help="what `jaxcgw search -o` saved")
    add("--band", type=values.frequency, metavar="HZ", help="the width of each band (default: one band)")
    add("--confidence", type=values.number, default=0.95, metavar="P", help="(default: 0.95)")
    add("--distance", type=values.number, metavar="KPC", help="to the star, for limits on its ellipticity")
    add("--seed", type=int, default=0, help="of the injections (default: 0)")
    options.add_results(parser, "the limits")
    options.add_plot(parser, "h0 against frequency")


def run(args: Namespace) -> Report:
    from jaxcgw.io.candidates import read_candidates
    from jaxcgw.model.source import singles
    from jaxcgw.pipeline.limits.bands import upper_limits
    from jaxcgw.support.checks import positive

    if args.distance is not None:
        positive("--distance", args.distance)
    found = read_candidates(args.candidates)
    boxes = [job.scope.box(found[0].source) for job in found._jobs if job.scope is not None]
    corners = [source for box in boxes for source in singles(box.sources(box.corners))]
    data = read_about(args, corners or [found[0].source])
    with Progress() as progress:
        choices = {name: getattr(args, name) for name in ("band", "confidence", "seed")}
        limits = upper_limits(found, data, **choices, progress=progress)
    if args.output:
        limits.save(args.output)
    if args.plot:
        from jaxcgw import plot

        plot.save_figure(plot.limits(limits, distance=args.distance), args.plot)
    extra = {} if args.distance is None else {"ellipticity": limits.ellipticity(args.distance)}
    return Report(str(limits), vars(limits) | {"disturbed": limits.disturbed} | extra)
