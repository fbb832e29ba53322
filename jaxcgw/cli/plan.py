"""Plan the deepest search that a budget of CPU time can buy.

example:
  jaxcgw plan --detector H1 L1 --start 1238166018 --duration 64d --noise-asd 1e-23 1e-23 \\
      --f0 40 41 --fdot -1e-9 0 --budget 10h --jobs 10 -o plan.npz --plot depth.png
"""

import contextlib
from argparse import ArgumentParser, Namespace

from jaxcgw.cli import options, space_options, values
from jaxcgw.cli.report import Report, aligned
from jaxcgw.support.progress import Progress

_DECADES = (-2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2, 3)
"""The other budgets in the plot, as powers of ten times the one given."""


def add_arguments(parser: ArgumentParser) -> None:
    options.add_observation(parser)
    space_options.add_space(parser)
    add = parser.add_argument
    add("--budget", required=True, type=values.duration, metavar="SPAN", help="CPU time, such as 600s or 2yr")
    add("--jobs", type=values.count, metavar="N", help="divide the band among so many jobs of equal cost")
    add("--costs", type=values.input_file, metavar="FILE", help="a plan made on the machine that will search")
    options.add_output(parser, "the plan (.npz)")
    options.add_plot(parser, "depth against budget")


def run(args: Namespace) -> Report:
    from jaxcgw.pipeline.planning.optimum import best_plan, plan_search
    from jaxcgw.pipeline.planning.plan import Plan

    network, space = options.network(args), space_options.space(args)
    with Progress() as progress:
        progress("planning", 0.0)
        plan = plan_search(space, network, args.budget, costs=args.costs and Plan.load(args.costs).costs)
    bands = [] if args.jobs is None else plan.bands(args.jobs)
    if args.output:
        plan.save(args.output)
    line, observation = options.describe_observation(network)
    if args.plot:
        from jaxcgw.plot.depth import depth_against_budget
        from jaxcgw.plot.figure import save_figure

        others = []
        for decades in _DECADES:
            with contextlib.suppress(ValueError):  # the budget is too small for any search
                others.append(best_plan(plan, args.budget * 10.0**decades))
        save_figure(depth_against_budget(plan, others, line), args.plot)

    summary = f"{line}\n\n{plan}"
    if args.noise_asd is None:
        summary += "\nh0 is in units of the noise; give --noise-asd for a strain"
    if len(bands):
        jobs = ((job, *(f"{edge:.12g}" for edge in band)) for job, band in enumerate(bands))
        summary += f"\n\n{aligned([('job', '--f-min', '--f-max'), *jobs])}"
    names = ("span", "coherence_time", "mismatch", "follow", "templates", "h0", "depth", "cost", "costs")
    return Report(
        summary, {"observation": observation, **{x: getattr(plan, x) for x in names}, "bands": bands}
    )
