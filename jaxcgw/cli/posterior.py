"""Find a known source's posterior, its odds against noise, and an upper limit on h0.

examples:
  jaxcgw posterior --heterodyned H1=H1.txt.gz L1=L1.txt.gz --par pulsar.par --h0-max 1e-23 --plot corner.png
  jaxcgw posterior --sfts "sfts/*.sft" --par pulsar.par --h0-max 1e-23 \\
      --within f0 1e-6 --within fdot 1e-12 --within sky 0.2deg -o posterior.npz
"""

from __future__ import annotations

import re
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from jaxcgw.cli import options, values
from jaxcgw.cli.report import Report, aligned
from jaxcgw.cli.within import add_within, space_within
from jaxcgw.support.progress import Progress

if TYPE_CHECKING:
    from jaxcgw.data.series import Heterodyned, SFTs
    from jaxcgw.inference.result import Posterior
    from jaxcgw.model.source import Source

_SOURCE = ("par", "f0", "ra", "dec", "theta", "phi", "spindown", "ref_time")


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("data")
    kind = group.add_mutually_exclusive_group(required=True).add_argument
    kind("--sfts", nargs="+", metavar="SFTS", help="SFT files, folders or quoted globs, from any detectors")
    kind(
        "--heterodyned",
        nargs="+",
        metavar="FILE",
        help="tables made for the source, as H1=FILE; or cwinpy's HDF5 files, which hold their own source",
    )
    add = group.add_argument
    add("--f-min", type=values.frequency, metavar="HZ", help="read the SFTs from here (default: all of them)")
    add("--f-max", type=values.frequency, metavar="HZ", help="and up to here")
    options.add_source(parser)

    prior = parser.add_argument_group("prior")
    prior.add_argument(
        "--h0-max", required=True, type=values.number, metavar="H0", help="h0 is uniform from 0 to this"
    )
    add_within(prior.add_argument)

    add = parser.add_argument
    add("--credibility", type=values.number, default=0.95, metavar="P", help="of the limit (default: 0.95)")
    add("--seed", type=int, default=0, help="the same seed gives the same samples (default: 0)")
    options.add_output(parser, "the posterior (.npz)")
    options.add_plot(parser, "a corner plot")


def run(args: Namespace) -> Report:
    from jaxcgw.inference.posterior import posterior
    from jaxcgw.support.checks import fraction

    fraction("--credibility", args.credibility)
    source, data = _read(args)
    space = space_within(source, args.within) if args.within else None
    with Progress() as progress:
        fit = posterior(source, data, h0_max=args.h0_max, space=space, seed=args.seed, progress=progress)

    source_line, source_data = options.describe_source(source)
    unit = "SFTs" if args.sfts else "samples"
    counts = (len(getattr(part, "offsets" if args.sfts else "times")) for part in data)
    data_line = ", ".join(f"{n:,} {unit} from {part.detector}" for n, part in zip(counts, data, strict=True))
    if args.output:
        fit.save(args.output)
    if args.plot:
        from jaxcgw.plot.figure import save_figure
        from jaxcgw.plot.posterior import corner

        save_figure(corner(fit, title=data_line), args.plot)

    limit = fit.upper_limit(args.credibility)
    summary = [
        ("source", source_line),
        ("data", data_line),
        ("ln odds against noise", f"{fit.log_odds:.2f} +- {fit.log_odds_error:.2f}"),
        (f"{100 * args.credibility:g}% upper limit on h0", f"{limit:.3g}"),
    ]
    facts = {
        "source": source_data,
        "detectors": [part.detector for part in data],
        "h0_max": fit.h0_max,
        "log_odds": fit.log_odds,
        "log_odds_error": fit.log_odds_error,
        "credibility": args.credibility,
        "upper_limit": limit,
        "parameters": {name: _describe(fit, name) for name in fit.samples},
    }
    return Report(f"{aligned(summary)}\n\n{_table(fit)}", facts)


def _read(args: Namespace) -> tuple[Source, tuple[SFTs | Heterodyned, ...]]:
    from jaxcgw.io.heterodyned import read_heterodyned
    from jaxcgw.io.sft import read_sfts

    if args.sfts:
        return options.source(args), read_sfts(args.sfts, f_min=args.f_min, f_max=args.f_max)
    if args.f_min is not None or args.f_max is not None:
        raise ValueError("--f-min and --f-max choose a band of SFTs, so leave them out with --heterodyned")
    named = [re.fullmatch(r"([A-Za-z]\d)=(.+)", text) for text in args.heterodyned]
    paths: Any = args.heterodyned
    if any(named):
        paths = {}
        for match in named:
            if match is None:
                raise ValueError(
                    "--heterodyned must name the detector of every file, as in H1=FILE, or of none"
                )
            paths.setdefault(match[1].upper(), []).append(match[2])
    given = any(getattr(args, name) is not None for name in _SOURCE)
    data = read_heterodyned(paths, options.source(args) if given else None)
    return data[0].source, data


def _describe(fit: Posterior, name: str) -> dict[str, Any]:
    import numpy as np

    samples = fit.samples[name]
    return {
        "mean": samples.mean(),
        "std": samples.std(),
        "median": np.median(samples),
        "interval_90": np.quantile(samples, [0.05, 0.95]),
        "effective_samples": fit.effective_samples[name],
        "r_hat": fit.r_hat[name],
    }


def _table(fit: Posterior) -> str:
    """The printed posterior, without its last lines, which the summary gives at the chosen credibility."""
    return str(fit).partition("\n\n")[0]
