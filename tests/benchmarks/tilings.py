"""Tilings beside LALSuite's: `python -m tests.benchmarks.tilings [PART ...]`.

The parts are 1 to 5 (all-sky searches beside Weave), mean, binary and count. Together they take 30 minutes.
Times include compilation.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import lal
import lalpulsar
import numpy as np
from astropy.io import fits

import jaxcgw as cgw
from jaxcgw.banks.tile import problem_of
from tests.detection.lalsuite import de405
from tests.tilings import exact
from tests.tilings.exact import DAY, START

MISMATCH = 0.3
SEARCHES = {
    "1": ("H1", 1, 1, (100, 100.1), 0.7),
    "2": ("H1 L1", 2, 1, (50, 50.1), 0.85),
    "3": ("H1 L1", 4, 1, (50, 50.05), 0.9),
    "4": ("H1 L1", 2, 1, (200, 200.05), 0.95),
    "5": ("H1 L1", 20, 20, (50, 50.1), 1.0),
}
"""Detectors, days, segments, band, and the target as a share of Weave's count."""


def _timed(work, *arguments, **options):
    began = time.process_time()
    result = work(*arguments, **options)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return result, f"{time.process_time() - began:.1f} s of CPU, {memory:.2f} GB so far"


def weave_count(names, days, segments, band, _):
    earth, sun = de405()
    with tempfile.TemporaryDirectory() as folder:
        for program, arguments in {
            "WeaveSetup": f"--first-segment={START}/{days * DAY / segments:.0f} --segment-count={segments} "
            f"--detectors={names.replace(' ', ',')} --output-file=setup.fits "
            f"--ephem-earth={earth} --ephem-sun={sun}",
            "Weave": f"--setup-file=setup.fits --output-file=out.fits --freq={band[0]},{band[1]} "
            f"--f1dot=-1e-9,0 --semi-max-mismatch={MISMATCH} --simulate-search"
            + f" --coh-max-mismatch={MISMATCH}"
            * (segments > 1),
        }.items():
            command = [Path(sys.executable).parent / f"lalpulsar_{program}", *arguments.split()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return int(fits.getheader(Path(folder) / "out.fits")["NSEMITPL"])


def _nearest_points(lattice, points):
    given, found = lal.gsl_matrix(*points.shape), lal.gsl_matrix(*points.shape)
    given.data = points
    locator = lalpulsar.CreateLatticeTilingLocator(lattice)
    return np.array(lalpulsar.NearestLatticeTilingPoints(locator, given, found, None)[0].data)


def weave_templates(names, days, segments, band, sources):
    """The nearest templates of a lattice that is built as Weave builds its own."""
    spans, sites = lal.SegListCreate(), lalpulsar.MultiLALDetector()
    for edges in zip(
        *(START + days * DAY / segments * (np.arange(segments) + end) for end in (0, 1)), strict=True
    ):
        lal.SegListAppend(spans, lal.SegCreate(*map(lal.LIGOTimeGPS, edges), 0))
    lalpulsar.ParseMultiLALDetector(sites, names.split())
    middle, motion = (
        lal.LIGOTimeGPS(START + days * DAY / 2),
        lalpulsar.DETMOTION_SPIN | lalpulsar.DETMOTION_ORBIT,
    )
    metrics = lalpulsar.ComputeSuperskyMetrics(
        lalpulsar.SUPERSKY_METRIC_TYPE,
        1,
        middle,
        spans,
        band[1],
        sites,
        None,
        motion,
        lalpulsar.InitBarycenter(*de405()),
    )
    lattice, metric, change = (
        lalpulsar.CreateLatticeTiling(4),
        metrics.semi_rssky_metric,
        metrics.semi_rssky_transf,
    )
    lalpulsar.SetSuperskyPhysicalSkyBounds(lattice, metric, change, 0, 2 * np.pi, -np.pi / 2, np.pi / 2)
    for order, ends in enumerate((band, (-1e-9, 0))):
        lalpulsar.SetSuperskyPhysicalSpinBound(lattice, change, order, *ends)
    lalpulsar.SetTilingLatticeAndMetric(lattice, lalpulsar.TILING_LATTICE_ANSTAR, metric, MISMATCH)

    point, reduced, columns = lalpulsar.PulsarDopplerParams(), lal.gsl_vector(4), []
    point.refTime = middle
    for point.Alpha, point.Delta, f0, fdot in zip(
        sources.ra, sources.dec, sources.f0, *sources.spindown, strict=True
    ):
        point.fkdot[:2] = f0, fdot
        lalpulsar.ConvertPhysicalToSuperskyPoint(reduced, point, change)
        columns.append(np.array(reduced.data))
    rows, own = [], lal.gsl_vector(4)
    for reduced.data, own.data in zip(
        _nearest_points(lattice, np.transpose(columns)).T, columns, strict=True
    ):
        lalpulsar.ConvertSuperskyToPhysicalPoint(point, reduced, own, change)
        rows.append((point.fkdot[0], point.Alpha, point.Delta, point.fkdot[1]))
    f0, ra, dec, fdot = np.transpose(rows)
    return cgw.Source.from_equatorial(f0, ra, dec, spindown=(fdot,), ref_time=sources.ref_time)


def _problem(names, days, segments, band, _):
    coherence_time = None if segments == 1 else days * DAY / segments
    return cgw.Space(f0=band, fdot=(-1e-9, 0)), exact.network(names, days), coherence_time


def _uniform(space, obs):
    return exact.draw(space, obs, np.random.default_rng(1), 20_000, edges=0)


def _weave_variances(search):
    space, obs, coherence_time = _problem(*search)
    sources = _uniform(space, obs)
    return exact.variances(sources, weave_templates(*search[:4], sources), obs, coherence_time)


def all_sky(part):
    space, obs, coherence_time = _problem(*(search := SEARCHES[part]))
    tiling, cost = _timed(cgw.tile, space, obs, MISMATCH, coherence_time=coherence_time)
    theirs = weave_count(*search)
    print(f"{search[:4]}: {tiling}; {cost}")
    print(f"  {len(tiling) / theirs:.3f} of Weave's {theirs:,} (target {search[4]})")
    for options in ({"method": "lattice"}, {"effort": 0.05}):
        other, cost = _timed(cgw.tile, space, obs, MISMATCH, coherence_time=coherence_time, **options)
        print(f"  with {options}: {len(other) / theirs:.3f}; {cost}", flush=True)
    sources = exact.draw(space, obs, np.random.default_rng(0), 100_000)
    variances, losses = (exact.at_nearest(tiling, sources, one) for one in (exact.variances, exact.losses))
    print(f"  phase variance: worst {variances.max():.4f}, mean {variances.mean():.4f}")
    print(
        f"  loss of 2F: 99% {np.quantile(losses, 0.99):.3f}, worst {losses.max():.3f}, "
        f"mean {losses.mean():.3f}",
        flush=True,
    )
    variances = _weave_variances(search)
    print(
        f"  Weave's phase variance: worst {variances.max():.3f}, mean {variances.mean():.4f}, "
        f"over the limit {np.mean(variances > MISMATCH):.1%}"
    )


def mean():
    for search in (SEARCHES["1"], SEARCHES["2"]):
        space, obs, _ = _problem(*search)
        goal, theirs = _weave_variances(search).mean(), weave_count(*search)
        print(f"{search[:4]}: Weave's mean {goal:.4f}")
        for arguments in ({"mismatch": goal}, {"size": int(0.6 * theirs)}):
            tiling, cost = _timed(cgw.tile, space, obs, objective="mean", **arguments)
            reached = exact.at_nearest(tiling, _uniform(space, obs)).mean()
            print(
                f"  {tiling}: mean {reached:.4f} with {len(tiling) / theirs:.3f} of Weave's count; {cost}",
                flush=True,
            )


def binary():
    """Scorpius X-1. LALSuite's lattice takes the metric at the top of the ranges, where it is greatest."""
    names, period = ("asini", "t_asc", "period", "f0"), 68023.7
    for days, coherence_time in ((2, None), (30, DAY / 2)):
        obs, middle = exact.network("H1 L1", days), START + days * DAY / 2
        ranges = {
            "asini": (1.45, 3.25),
            "t_asc": (middle - 150, middle + 150),
            "period": (period - 0.13, period + 0.13),
            "f0": (100, 100.1),
        }
        top = cgw.Source.from_equatorial(
            100.1, 4.2757, -0.27297, ref_time=middle, binary=cgw.Binary(3.25, period, middle)
        )
        space, best = cgw.Space(top, **ranges), None
        sources = exact.draw(space, obs, np.random.default_rng(0), 20_000)
        values = np.array(
            [sources.binary.asini, sources.binary.t_periapsis, sources.binary.period, sources.f0]
        )
        metric, centres = (
            np.asarray(cgw.metric(top, obs, names, coherence_time=coherence_time)),
            np.mean([ranges[name] for name in names], axis=1),
        )
        # A period that the data hardly resolve may be held still, as its users do.
        for tiled in ([0, 1, 2, 3], [0, 1, 3]):
            lattice, matrix = (
                lalpulsar.CreateLatticeTiling(len(tiled)),
                lal.gsl_matrix(len(tiled), len(tiled)),
            )
            for axis, which in enumerate(tiled):
                lalpulsar.SetLatticeTilingConstantBound(
                    lattice, axis, *(ranges[names[which]] - centres[which])
                )
            matrix.data = metric[np.ix_(tiled, tiled)]
            lalpulsar.SetTilingLatticeAndMetric(lattice, lalpulsar.TILING_LATTICE_ANSTAR, matrix, MISMATCH)
            theirs = lalpulsar.TotalLatticeTilingPoints(
                lalpulsar.CreateLatticeTilingIterator(lattice, len(tiled))
            )
            found = np.tile(centres[:, None], len(sources.f0))
            found[tiled] += _nearest_points(lattice, (values - centres[:, None])[tiled])
            templates = sources.replace(f0=found[3], binary=cgw.Binary(found[0], found[2], found[1]))
            worst = exact.variances(sources, templates, obs, coherence_time, DAY / 3).max()
            print(
                f"{days} days, segments of {coherence_time}: LatticeTiling in {len(tiled)} dimensions "
                f"{theirs:,}, worst {worst:.3f}"
            )
            best = min(best or (np.inf,), (theirs * worst**1.5, theirs, worst))
        tiling, cost = _timed(cgw.tile, space, obs, best[2], coherence_time=coherence_time)
        worst = exact.at_nearest(tiling, sources, longest=DAY / 3).max()
        print(f"  {tiling}: worst {worst:.3f}, {len(tiling) / best[1]:.3f} of the better; {cost}", flush=True)


def count():
    space, obs = cgw.Space(f0=(100, 101), fdot=(-1e-9, 0)), exact.network("H1 L1", 60)
    lattice, cost = _timed(lambda: problem_of(space, obs, None).counted(MISMATCH))
    print(f"60 days, 100 to 101 Hz: counted {lattice.size:.4g}; {cost}")
    tiling, cost = _timed(cgw.tile, space, obs, MISMATCH, method="lattice")
    print(f"  placed {len(tiling):.4g}; {cost}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    others = {"mean": mean, "binary": binary, "count": count}
    for part in sys.argv[1:] or [*SEARCHES, *others]:
        all_sky(part) if part in SEARCHES else others[part]()
