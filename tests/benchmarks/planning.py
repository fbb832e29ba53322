"""Whether a plan keeps its promises: `python -m tests.benchmarks.planning [CASE=BUDGET ...] [paper]`.

The cases are `all-sky`, `directed`, `uneven` and `orbit`. Each is planned, and then searched in a new process
with no compilation cache. Injections then give the h0 at which 90% of signals have a false alarm under 1%.
`CASE=BUDGET=rivals` does the same for the two deepest set-ups of a hand-made grid.
"""

import itertools
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import jax
import numpy as np

import jaxcgw as cgw

jax.config.update("jax_enable_x64", True)

START, DAY, ASD, FDOT = 1238166018, 86400, 1e-23, (-1e-9, 0)
CAS_A = cgw.Source.from_equatorial(100.0, 6.124, 1.026, ref_time=START + 64 * DAY)


def network(days, asd=ASD):
    return [cgw.Observation.from_gps(name, START, days * DAY, noise_asd=asd) for name in ("H1", "L1")]


def space_of(name, days):
    middle = START + days * DAY / 2
    if name == "directed":
        return cgw.Space(CAS_A.replace(ref_time=middle), f0=(100.0, 100.1), fdot=FDOT, fddot=(0, 5e-18))
    orbit = cgw.Binary(2.3, 68023.7, middle)
    star = cgw.Source.from_equatorial(100.0, 4.2757, -0.27297, ref_time=middle, binary=orbit)
    return cgw.Space(star, f0=(100.0, 100.1), asini=(1.45, 3.25), t_asc=(middle - 150, middle + 150))


def case(name):
    if days := {"directed": 128, "orbit": 32}.get(name):
        return space_of(name, days), cgw.simulate((), network(days), f_min=99.75, f_max=100.35)
    space = cgw.Space(f0=(40.0, 40.05), fdot=FDOT)
    data = cgw.simulate((), network(64), f_min=39.9, f_max=40.15)
    if name == "all-sky":
        return space, data
    rng, uneven = np.random.default_rng(0), []
    for sfts, duty, level in zip(data, (0.7, 0.5), (1.0, 1.4), strict=True):
        rows = np.flatnonzero(np.repeat(rng.random(len(sfts.offsets) // 16) < duty, 16))
        drift = level * (1 + 0.25 * np.sin(sfts.offsets[rows] / (5 * DAY) + level))
        uneven.append(
            sfts.replace(
                offsets=sfts.offsets[rows], bins=sfts.bins[rows] * drift[:, None], noise_asd=ASD * drift
            )
        )
    return space, uneven


def injected(found, data):
    """The limit at which 90% of signals have a false alarm under 1%."""
    (job,) = found._jobs
    threshold = job.recipe._replace(weakest=found._searched.trials.level(0.01))
    return cgw.upper_limits(replace(found, _jobs=(job._replace(recipe=threshold),)), data, confidence=0.9)


def searched(name, path):
    """For a new process."""
    data, plan, began = case(name)[1], cgw.Plan.load(path), time.process_time()
    found = cgw.search(data, plan=plan)
    seconds, limits = time.process_time() - began, injected(found, data)
    print(
        f"  the search took {seconds:.0f} s, {seconds / plan.cost:.2f} of the plan's;",
        "injections give a depth of "
        f"{limits.depth[0]:.1f} +- {limits.depth[0] * limits.h0_error[0] / limits.h0[0]:.1f}, "
        f"and {limits.h0[0] / plan.h0:.3f} of its h0",
        flush=True,
    )


def paper():
    """Searches like those of LIGO's third run: a year at a duty factor of 0.75, and noise of 4e-24."""
    days = START + DAY * np.arange(365)
    year = [obs.replace(segments=np.column_stack([days, days + 0.75 * DAY])) for obs in network(365, 4e-24)]
    star = CAS_A.replace(ref_time=START + 182 * DAY)
    spaces = {
        "all sky": cgw.Space(f0=(20, 800), fdot=(-2.6e-9, 2.6e-10)),
        "Cassiopeia A": cgw.Space(star, f0=(20, 976), fdot=(-5e-8, 0), fddot=(0, 5e-17)),
    }
    for name, space in spaces.items():
        for hours in (1e7, 1e9):
            began = time.process_time()
            print(f"{name}, {hours:g} hours:\n{cgw.plan_search(space, year, 3600 * hours)}", flush=True)
            print(f"planned in {time.process_time() - began:.0f} s")


def rivals(plan, days):
    """Each number of segments' deepest set-up that costs no more than the plan, deepest first."""
    best = []
    for count in (16, 24, 32, 48, 64, 96, 128):
        grid = itertools.product((0.5, 0.75, 1), (0.1, 0.2, 0.4), (0.5, 0.8, 1.2), (1e4, 3e4, 1e5, 3e5, 1e6))
        each = (
            plan.replace(
                span=span, coherence_time=span / count, mismatch=(within, summed), follow=int(follow)
            )
            for share, within, summed, follow in grid
            for span in [share * days * DAY]
        )
        best += sorted((one for one in each if one.cost <= plan.cost), key=lambda one: one.h0)[:1]
    return sorted(best, key=lambda one: one.h0)


def main(jobs):
    for job in jobs:
        if job == "paper":
            paper()
            continue
        name, budget, *rivalled = job.split("=")
        (space, data), began = case(name), time.process_time()
        plan = cgw.plan_search(space, data, float(budget))
        print(f"{job}, planned in {time.process_time() - began:.0f} s", flush=True)
        for one in rivals(plan, 128 if name == "directed" else 64)[:2] if rivalled else [plan]:
            print(one, flush=True)
            with tempfile.TemporaryDirectory() as folder:
                one.save(path := f"{folder}/plan.npz")
                code = f"from tests.benchmarks.planning import searched; searched({name!r}, {path!r})"
                subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    usual = [f"{name}={budget}" for budget in (60, 600) for name in ("all-sky", "directed", "uneven")]
    main(sys.argv[1:] or [*usual, "orbit=150", "all-sky=60=rivals", "paper"])
