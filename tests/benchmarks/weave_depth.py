"""Weave's depth, beside a plan for the same time: `python -m tests.benchmarks.weave_depth [SET-UP ...]`.

A set-up is a case of `planning`, the segments into which all its data are cut, and the two mismatches, as in
`all-sky,64,0.2,0.62`. A signal is found if a template near it passes the level that 100 templates pass in
noise. Its follow-up is free.
"""

import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from astropy.io import fits
from scipy.stats import chi2

import jaxcgw as cgw
from jaxcgw.pipeline.limits.efficiency import Outcomes
from tests.benchmarks.limits import isotropic
from tests.benchmarks.planning import CAS_A, DAY, START, case, network
from tests.benchmarks.search import child_seconds
from tests.detection.lalsuite import de405
from tests.io.lalsuite import run_program

SIGNALS, FREE = 200, 100
USUAL = ("all-sky,64,0.1,0.45", "directed,12,0.2,0.5", "uneven,64,0.1,0.4")
FLAGS = {"f0": "freq", "fdot": "f1dot", "fddot": "f2dot"}


def weave(folder, space, data, days, count, within, summed):
    """Its CPU seconds, and the templates that pass."""
    (earth, sun), middle, directed = de405(), START + days * DAY // 2, space.source is not None
    files, setup = ";".join(map(str, cgw.write_sfts(data, folder))), folder / "setup.fits"
    options = {"first-segment": f"{START}/{days * DAY // count}", "segment-count": count, "ref-time": middle}
    options |= {"output-file": setup, "ephem-earth": earth, "ephem-sun": sun, "sft-files": files}
    options |= {"metric-type": "directed", "spindowns": 2} if directed else {}
    run_program("WeaveSetup", None, detectors="H1,L1", **options)

    options = {FLAGS[name]: f"{low},{high}" for name, (low, high) in space.ranges.items()}
    options |= {"alpha": float(CAS_A.ra), "delta": float(CAS_A.dec)} if directed else {}
    options |= {"coh-max-mismatch": within, "semi-max-mismatch": summed, "toplist-limit": 1_500_000}
    options |= {"setup-file": setup, "output-file": folder / "out.fits", "sft-files": files}
    os.environ["LAL_FSTAT_FFT_PLAN_MODE"], began = "ESTIMATE", child_seconds()
    run_program("Weave", None, **options)
    with fits.open(folder / "out.fits") as result:
        level = chi2.isf(FREE / result[0].header["NSEMITPL"], 4 * count) / count
        table = result["mean2F_toplist"].data.copy()
    assert table["mean2F"].min() < level, "the toplist is too short"
    keys = "alpha", "delta", *(FLAGS[name] for name in space.ranges)
    ra, dec, f0, *rates = (table[key][table["mean2F"] > level].astype(float) for key in keys)
    return child_seconds() - began, cgw.Source.from_equatorial(f0, ra, dec, spindown=rates, ref_time=middle)


def tracks(sources, obs):
    t = obs.duration * np.linspace(0.05, 0.95, 7)
    return np.asarray(jax.vmap(lambda one: cgw.frequency(one, obs, t))(sources[:]))


def snr(sources, data):
    """The likelihoods of a signal and of its negative add up to minus its square."""
    both = (sources.replace(phi0=sources.phi0 + turn)[:] for turn in (0, np.pi))
    return np.sqrt(-sum(jax.lax.map(lambda one: cgw.log_likelihood(one, data), batch) for batch in both))


def compare(folder, name, count, within, summed):
    (space, noise), rng, days = case(name), np.random.default_rng(0), 128 if name == "directed" else 64
    plan, prepared = cgw.plan_search(space, noise, 600), cgw.prepare(noise)
    unit, obs = float(plan.h0), network(days)[0]
    population = np.quantile(
        snr(isotropic(plan.space, unit, 4096, rng), prepared), np.linspace(0, 1, SIGNALS)
    )
    sources = isotropic(plan.space, unit, SIGNALS, rng)
    snrs = np.quantile(population, 0.1) * rng.permutation(np.geomspace(0.85, 1.9, SIGNALS))
    scale = snrs / snr(sources, prepared)
    sources = sources.replace(h_plus=scale * sources.h_plus, h_cross=scale * sources.h_cross)

    seconds, loud = weave(folder, space, cgw.simulate(sources, noise), days, int(count), within, summed)
    theirs, near = tracks(loud, obs), 2 * int(count) / (days * DAY)
    found = np.array([abs(theirs - own).mean(axis=1).min() < near for own in tracks(sources, obs)])
    outcomes = Outcomes(snrs, found, population)
    ratio = outcomes.amplitude(0.9)
    print(f"  in {seconds:.0f} s, a depth of {plan.depth / ratio:.1f}, to {outcomes.error(0.9) / ratio:.1%}")
    for less in (1, 2, 3, 5, 7, 9):
        if seconds / less > 40:
            print(f"  a plan for 1/{less} of that: {cgw.plan_search(space, noise, seconds / less).depth:.1f}")


if __name__ == "__main__":
    for job in sys.argv[1:] or USUAL:
        print(job, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch), *job.split(","))
