"""Bank sizes, covering radii and times beside their targets: `python -m tests.benchmarks.banks [PART ...]`.

The parts are counts, sphere, banks, large, fstat, gradient, own, compiled and population; together they take
about ten minutes. Times include compilation, unless it is given apart.
"""

import resource
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcgw as cgw
from jaxcgw.banks import placement
from jaxcgw.banks.bank import least_share
from jaxcgw.banks.optimization import descent, row_search
from jaxcgw.banks.optimization.sky_search import SkySearch
from tests.banks import brute_force as brute, lalsuite
from tests.benchmarks.timing import race, seconds
from tests.cases import random_angles
from tests.detection.lalsuite import de405
from tests.tilings import exact

BEST_KNOWN_DEGREES = {12: 37.3774, 20: 29.6231, 50: 18.3000}


def _timed(work, *arguments, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work(*arguments, **options)
    return result, f"{time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU)"


def _least_exact(bank, size):
    """The least exact fitting factor of random sources, and of the certificate's worst point."""
    theta, phi = map(np.append, random_angles(np.random.default_rng(0), size), bank.worst_point)
    return bank.fitting_factor(cgw.Source(bank.f0, theta, phi)).min()


def counts():
    print("Counting H1 for 365 days at 250 Hz (target: seconds)")
    for method in ("lattice", "grid"):
        count, spent = _timed(cgw.count_templates, brute.hanford(365), 250.0, 0.97, method=method)
        print(f"  {method:8} {count:.3g} templates in {spent}")
    lattice = cgw.SkyLattice(brute.thesis(120), 50.0, 0.97)
    chunks = lattice.chunks()
    streamed, spent = _timed(lambda: sum(len(next(chunks)[0]) for _ in range(5)))
    print(f"Streaming {streamed:,} of a lattice's {len(lattice):.3g} templates: {spent}")
    _, spent = _timed(lattice.nearest, *random_angles(np.random.default_rng(0), 20_000))
    print(f"Looking up 20,000 sources in it: {spent}")


def sphere():
    print("cover_sphere(eye(3), N) (target: within 1% of the best known radius)")
    for size, best in BEST_KNOWN_DEGREES.items():
        points, spent = _timed(cgw.cover_sphere, np.eye(3), size)
        radius = brute.spherical_covering_radius(*points)
        print(f"  N = {size}: {radius:.4f} degrees, {radius / best - 1:+.3%} from {best:.4f}, in {spent}")


def banks():
    cases = [
        ("A: 100 Hz, 1 day", brute.thesis(1), 100.0, "frequency", 432, 60, 10_000),
        ("B: 30 Hz, 2 days", brute.thesis(2), 30.0, "frequency", 182, 60, 10_000),
        ("C: 0.05 Hz, 30 days", brute.thesis(30), 0.05, "phase", 815, 60, 10_000),
        ("H1: 100 Hz, 1 day", brute.hanford(1), 100.0, "frequency", 800, 120, 100_000),
    ]
    for name, obs, f0, maximize, most, limit, sources in cases:
        bank, spent = _timed(cgw.place_templates, obs, f0, 0.97, maximize=maximize)
        print(f"{name}: {len(bank)} templates (target {most}) in {spent} (target {limit} s)")
        least = _least_exact(bank, sources)
        print(f"  proved {bank.certified_ff:.5f}; least of {sources:,} sources {least:.5f} (target 0.97)")
        sizes = {
            method: len(cgw.place_templates(obs, f0, 0.97, maximize=maximize, method=method))
            for method in ("lattice", "stochastic", "grid")
        }
        print("  " + ", ".join(f"{method} {size:,}" for method, size in sizes.items()))


def large():
    print("7 days, maximised over frequency (targets at 100 Hz: under the lattice, 600 s and 4 GB)")
    for f0 in (50.0, 100.0):
        search = (brute.thesis(7), f0, 0.97)
        bank, spent = _timed(cgw.place_templates, *search, maximize="frequency")
        lattice = cgw.place_templates(*search, maximize="frequency", method="lattice")
        count = cgw.count_templates(*search, maximize="frequency")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        print(f"  {f0:g} Hz: {len(bank):,}, proved {bank.certified_ff:.5f}, in {spent} and {peak:.1f} GB")
        print(f"    lattice {len(lattice):,}, counted as {count:,} (target: within 5%)")


def fstat():
    search = brute.hanford(1), 100.0, 0.97
    bank, spent = _timed(cgw.place_templates, *search, maximize="fstat")
    print(f"H1: 100 Hz, 1 day, for 2F: {len(bank):,} templates (target 1,630) in {spent}")
    print(f"  lattice {cgw.count_templates(*search, maximize='fstat'):,}")
    check_shares(bank)
    compare_grids(bank)


def check_shares(bank):
    """The proof beside random sources, and beside LALSuite's F-statistic on the worst of them."""
    rng = np.random.default_rng(0)
    sources = brute.random_sources(rng, bank.f0, *random_angles(rng, 100_000))
    shares = bank.fitting_factor(sources) ** 2
    print(f"  share of 2F: proved {bank.certified_ff**2:.4f}; of 100,000 sources, least {shares.min():.4f}")
    print(f"    (target: within 0.02 above) and mean {shares.mean():.4f}")
    chosen = np.concatenate([np.argsort(shares)[:100], np.arange(100)])
    with tempfile.TemporaryDirectory() as folder:
        sfts = lalsuite.quiet_day(Path(folder), de405(), bank.f0)
        theirs = lalsuite.recovered_shares(sfts, de405(), bank, jax.tree.map(lambda x: x[chosen], sources))
    error = abs(theirs - shares[chosen]).max()
    print(f"  LALSuite, on the worst 100 and 100 more: least {theirs.min():.4f}, ours within {error:.4f}")


def compare_grids(bank):
    """LALSuite's sky grid, made finer until it recovers as much."""
    with tempfile.TemporaryDirectory() as folder:
        sfts = lalsuite.quiet_day(Path(folder), de405(), bank.f0)
        for mismatch in 0.0591 * 0.95 ** np.arange(60):
            angles = lalsuite.sky_grid(Path(folder), sfts, de405(), bank.f0, mismatch)
            grid = cgw.Bank(bank.obs, bank.f0, *angles, maximize="fstat")
            share = least_share(grid)
            print(f"  LALSuite's grid at {mismatch:.4f}: {len(grid):,} templates, least share {share:.4f}")
            if share >= bank.certified_ff**2 and grid.certified_ff >= bank.certified_ff:
                return print(f"    proved {grid.certified_ff**2:.4f}")


def gradient(modes=("frequency", "fstat")):
    obs, rng = brute.hanford(1), np.random.default_rng(0)

    def step(templates, sources, f0, maximize, fits=cgw.bank_fitting_factor):
        batch, angles = (
            brute.random_sources(rng, f0, *random_angles(rng, sources)),
            random_angles(rng, templates),
        )
        loss = jax.jit(
            jax.value_and_grad(lambda angles, batch: fits(batch, *angles, obs, maximize=maximize).mean())
        )
        return lambda: loss(angles, batch)

    def scanned(batch, theta, phi, obs, maximize):
        return jax.lax.map(
            lambda source: cgw.sky_scan(source, theta, phi, obs, maximize=maximize).max(), batch
        )

    for maximize in modes:
        # The scan's time is linear in the sources, so a tenth of them are timed.
        ours, theirs, compiling = race(
            step(100, 2000, 100.0, maximize), step(100, 200, 100.0, maximize, scanned)
        )
        print(f"100 templates, 2,000 sources, {maximize}: a step {ours:.3f} s, compiling {compiling:.0f} s;")
        print(f"  through sky_scan {10 * theirs:.1f} s, {10 * theirs / ours:.0f} times as long (target 300)")
        for templates in (200, 2000, 20_000):
            work = step(templates, 10 * templates, 2.5 * templates**0.5, maximize)
            each = min(seconds(work), seconds(work)) / (10 * templates)
            print(f"  {templates:,} templates and {10 * templates:,} sources: {1e6 * each:.0f} us a source")


def own():
    """`best_match` in sky, frequency and spin-down, beside the greatest of all the fitting factors."""
    obs = exact.network("H1", 1)

    def over_all(sources, templates, obs):
        def best(source):
            return jax.vmap(lambda one: cgw.fitting_factor(source, one, obs, maximize="amplitudes"))(
                templates
            ).max()

        return jax.lax.map(best, sources)

    def step(templates, sources, fits=cgw.best_match):
        # The band grows with the templates, which keeps them as dense.
        band = (50, 50 + 5e-4 * templates / 1800)
        space = cgw.Space(f0=band, fdot=(-2e-9, 0), sky=cgw.SkyDisc(1.0, 2.0, 0.15))
        batch, bank = (
            exact.draw(space, obs, np.random.default_rng(size), size, 0) for size in (sources, templates)
        )

        def loss(varied, batch):
            return fits(batch, bank.replace(**varied), obs).mean()

        varied = {name: getattr(bank, name) for name in ("f0", "spindown", "theta", "phi")}
        return partial(jax.jit(jax.value_and_grad(loss)), varied, batch)

    both = step(1800, 64), step(1800, 64, over_all)
    ours, theirs, compiling = race(*both)
    print(f"1,800 templates, 64 sources: a step {ours:.3f} s, compiling {compiling:.0f} s;")
    print(f"  over all pairs {theirs:.1f} s, {theirs / ours:.0f} times as long (target 300)")
    print(f"  the mean fitting factors differ by {abs(both[0]()[0] - both[1]()[0]):.1e}")
    for templates in (10_000, 100_000):
        work = step(templates, templates * 64 // 1800)
        spent = min(seconds(work), seconds(work))
        share = spent / ours * 1800 / templates
        print(f"  {templates:,} templates, and sources in step: {share:.2f} of linear")


def compiled():
    """The share of a warm optimiser's time that is spent in jitted code. The proof is left out."""
    space, obs, spent = cgw.Space(f0=(100, 100.1), fdot=(-1e-9, 0)), brute.hanford(1), Counter()

    def timed(name, function):
        def call(*arguments, **options):
            began = time.perf_counter()
            result = function(*arguments, **options)
            result = jax.block_until_ready(result) if name == "jitted" else result
            spent[name] += time.perf_counter() - began
            return result

        return call

    for name, place in {
        "a bank for 2F": partial(cgw.place_templates, obs, 50.0, 0.97, maximize="fstat"),
        "a bank for the phase": partial(
            cgw.place_templates, obs, 100.0, 0.97, maximize="frequency", effort=0.3
        ),
        "a tiling": partial(cgw.tile, space, obs, 0.3),
    }.items():
        place()
        spent.clear()
        with (
            mock.patch.object(descent, "run_round", timed("jitted", descent.run_round)),
            mock.patch.object(placement, "with_gaps_filled", timed("proof", placement.with_gaps_filled)),
            mock.patch.object(SkySearch, "fewest", timed("all", SkySearch.fewest)),
            mock.patch.object(row_search, "moved_rows", timed("all", row_search.moved_rows)),
        ):
            place()
        whole = spent["all"] - spent["proof"]
        print(f"{name}: {spent['jitted'] / whole:.0%} of {whole:.1f} s is jitted (target 70%)")


def population():
    rng, search = np.random.default_rng(0), {"size": 200, "maximize": "frequency", "objective": "mean"}
    fresh, even = brute.galactic(rng, 100.0, 20_000), cgw.place_templates(brute.hanford(1), 100.0, **search)
    lost = 1 - even.fitting_factor(fresh).mean()
    print(f"200 isotropic templates lose {lost:.4f} of the fitting factor of Galactic sources")
    for count in (2000, 20_000):
        sources = brute.galactic(rng, 100.0, count)
        bank, spent = _timed(cgw.place_templates, even.obs, 100.0, **search, sources=sources)
        ratio = (1 - bank.fitting_factor(fresh).mean()) / lost
        print(f"  placed for {count:,} others, in {spent}: {ratio:.3f} of that (target 0.45)")


def main(names=()):
    jax.config.update("jax_enable_x64", True)
    parts = {
        part.__name__: part
        for part in (counts, sphere, banks, large, fstat, gradient, own, compiled, population)
    }
    for name in names or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
