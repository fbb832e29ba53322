"""The blind search beside Weave, in CPU time: `python -m tests.benchmarks.search [PART ...]`.

The parts are `speed`, `recovery`, `detection`, `growth`, `long` and `false-alarm`. Both programs search the
same SFTs, made by LALSuite, over the whole sky and spin-downs from -1e-9 to 0, with every mismatch 0.3.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcgw as cgw
from tests.detection.lalsuite import de405, injection, make_sfts
from tests.io.lalsuite import run_program

jax.config.update("jax_enable_x64", True)

START, DAY, SFT, ASD, FDOT = 1238166018, 86400, 1800, 1e-23, (-1e-9, 0.0)
CASES = {"4 days, coherent": (1, 4 * DAY, 0.05), "20 segments of a day": (20, DAY, 0.1)}
"""The number of segments, their length, and the band above 50 Hz."""
SHORT = {"2 days, coherent": (1, 2 * DAY), "5 segments of a day": (5, DAY)}
SHORT_BAND, SIGNALS, WINDOW = 0.1, 32, 1e-3
"""A short search holds many signals, each in its own window of received frequency."""


def sfts_in(folder, seconds, band, sources=(), seed=1):
    times = START + np.arange(0, seconds, SFT)
    words = [injection(source) for source in sources]
    folder.mkdir()
    starts = {"H1": times, "L1": times}
    return make_sfts(folder, de405(), starts, SFT, (49.9, 50.1 + band), injections=words, seed=seed)


def network_for(seconds):
    return [cgw.Observation.from_gps(name, START, seconds, noise_asd=ASD) for name in ("H1", "L1")]


def child_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def weave(folder, files, segments, length, band, planning="ESTIMATE", **options):
    """Its CPU seconds, and its toplist."""
    from astropy.io import fits

    earth, sun = de405()
    setup, output = folder / "setup.fits", folder / "out.fits"
    layout = {"first-segment": f"{START}/{length}", "segment-count": segments, "detectors": "H1,L1"}
    run_program(
        "WeaveSetup", None, **layout, **{"output-file": setup, "ephem-earth": earth, "ephem-sun": sun}
    )
    usual = {"freq": f"50/{band}", "semi-max-mismatch": 0.3} | (
        {"coh-max-mismatch": 0.3} if segments > 1 else {}
    )
    options = usual | options | {"setup-file": setup, "output-file": output, "sft-files": files}
    os.environ["LAL_FSTAT_FFT_PLAN_MODE"], began = planning, child_seconds()
    run_program("Weave", None, f1dot="-1e-9,0", **options)
    with fits.open(output) as result:
        return child_seconds() - began, result[0].header["NSEMITPL"], result["mean2F_toplist"].data.copy()


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(*arguments, **settings):
    """A search's templates and its CPU seconds, in all and for the first step; and the seconds waited."""
    marks, began, clock = {}, time.process_time(), time.perf_counter()
    found = cgw.search(
        *arguments, **settings, progress=lambda stage, _: marks.setdefault(stage, time.process_time())
    )
    return {
        "templates": float(np.prod(found.templates, dtype=float)),
        "seconds": time.process_time() - began,
        "first step": marks["refining"] - marks["searching"],
        "wall": time.perf_counter() - clock,
    }


def ours(files, segments, length, band):
    """For a new process: the seconds from its start, and then with the tiling given and the code compiled."""
    settings, data = {"coherence_time": length if segments > 1 else None}, cgw.read_sfts(files)
    cold = timed(data, 50.0, 50.0 + band, fdot=FDOT, **settings)
    cold |= {"seconds": time.process_time(), "GB": peak_memory()}
    space = cgw.Space(f0=(50.0, 50.0 + band), fdot=FDOT)
    tiling = cgw.tile(space, network_for(segments * length), 0.3, effort=0.05, **settings)
    cgw.search(data, bank=tiling)
    print(json.dumps({"cold": cold, "compiled": timed(data, bank=tiling)}))


def in_new_process(*arguments):
    code = f"from tests.benchmarks.search import ours; ours(*{arguments!r})"
    root = Path(__file__).resolve().parents[2]
    return json.loads(
        subprocess.run([sys.executable, "-c", code], cwd=root, check=True, stdout=subprocess.PIPE).stdout
    )


def speed(folder):
    for name, (segments, length, band) in CASES.items():
        files = sfts_in(here := folder / str(segments), segments * length, band)
        mine = in_new_process(files, segments, length, band)
        print(f"{name}: {mine}", flush=True)
        runs = [weave(here, files, segments, length, band, mode) for mode in ("ESTIMATE", "MEASURE")]
        theirs, count = min(run[0] for run in runs), runs[0][1]
        print(
            f"  Weave: {count:.3g} templates in {theirs:.0f} s; "
            f"{theirs / mine['cold']['seconds']:.1f} times ours from "
            f"cold (target 2), {theirs / mine['compiled']['seconds']:.1f} compiled (target 4)",
            flush=True,
        )


def received(sources, obs):
    """The frequency at the middle of the data, where these sources' `f0` holds."""
    before, after = np.asarray(obs.locate(obs.duration / 2 + np.array([-1.0, 1.0])).position).T
    theta, phi = np.asarray(sources.theta), np.asarray(sources.phi)
    towards = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return sources.f0 * (1 + (after - before) / 2 @ towards)


def signals(rng, obs, h0):
    """Random sources that are received at nearly even steps across the band, and lie within it."""
    for frequency in 50 + SHORT_BAND * (np.arange(SIGNALS) + rng.uniform(0.4, 0.6, SIGNALS)) / SIGNALS:
        ra, height, cosi, psi, fdot = rng.uniform([0, -1, -1, 0, FDOT[0]], [2 * np.pi, 1, 1, np.pi, 0])
        wave = {"h0": h0, "cosi": cosi, "psi": psi, "spindown": (fdot,), "ref_time": START + obs.duration / 2}
        source = cgw.Source.from_equatorial(frequency, ra, np.arcsin(height), **wave)
        if 50 < (f0 := frequency**2 / float(received(source, obs))) < 50 + SHORT_BAND:
            yield source.replace(f0=f0)


def loudest_near(frequencies, folder, files, segments, length, toplist):
    """For us and then Weave, the largest 2F before refinement in the window about each received frequency."""
    obs, coherence = network_for(segments * length)[0], length if segments > 1 else None
    with mock.patch("jaxcgw.pipeline.search.finish", lambda step, *_: step.run(lambda _: None)):
        loud = cgw.search(cgw.read_sfts(files), 50.0, 50 + SHORT_BAND, fdot=FDOT, coherence_time=coherence)
    table = weave(folder, files, segments, length, SHORT_BAND, **{"toplist-limit": toplist})[2]
    theirs = cgw.Source.from_equatorial(*(table[key].astype(float) for key in ("freq", "alpha", "delta")))
    lists = (
        (received(loud.templates, obs), loud.statistic),
        (received(theirs, obs), segments * table["mean2F"]),
    )
    return np.array(
        [[two_f[abs(f - middle) < WINDOW / 2].max(initial=0) for middle in frequencies] for f, two_f in lists]
    )


def recovery(folder):
    """The share of a loud signal's own 2F that the loudest template holds, each less its mean in noise."""
    rng = np.random.default_rng(0)
    for (name, (segments, length)), h0 in zip(SHORT.items(), (1.5e-24, 1e-24), strict=True):
        obs, coherence = network_for(segments * length)[0], length if segments > 1 else None
        sources = list(signals(rng, obs, h0))
        files = sfts_in(here := folder / str(segments), segments * length, SHORT_BAND, sources)
        found = loudest_near(
            [received(one, obs) for one in sources], here, files, segments, length, 3_000_000
        )
        data = cgw.read_sfts(files)
        exact = np.array([float(cgw.fstat(source, data, coherence_time=coherence)) for source in sources])
        mine, theirs = (found - 4 * segments) / (exact - 4 * segments)
        print(
            f"{name}, {len(sources)} signals: mean share {mine.mean():.3f}, Weave's {theirs.mean():.3f}, "
            f"mean ratio {np.mean(mine / theirs):.3f} (target 0.95)",
            flush=True,
        )


def detection(folder, runs=3, false_alarms=0.1):
    """Weak signals. Each program's threshold is passed in the same share of the windows that hold none."""
    rng = np.random.default_rng(1)
    for (name, (segments, length)), h0 in zip(SHORT.items(), (2.9e-25, 2.2e-25), strict=True):
        obs, with_signal, without = network_for(segments * length)[0], [], []
        for seed in range(1, runs + 1):
            sources = list(signals(rng, obs, h0))
            files = sfts_in(
                here := folder / f"{segments}-{seed}", segments * length, SHORT_BAND, sources, seed
            )
            full = [received(source, obs) for source in sources]
            empty = 50 + SHORT_BAND * np.arange(1, SIGNALS) / SIGNALS
            found = loudest_near([*full, *empty], here, files, segments, length, 100_000)
            with_signal.append(found[:, : len(full)])
            without.append(found[:, len(full) :])
        thresholds = np.quantile(np.hstack(without), 1 - false_alarms, axis=1)
        mine, theirs = np.hstack(with_signal) > thresholds[:, None]
        print(
            f"{name}, {len(mine)} signals: {mine.sum()} detected, by Weave {theirs.sum()}, "
            f"by both {(mine & theirs).sum()}; thresholds {thresholds.round(1)}",
            flush=True,
        )


def growth(folder):
    for band in (0.1, 1.0):
        files = sfts_in(folder / str(band), 5 * DAY, band)
        print(f"5 segments, {band} Hz:", in_new_process(files, 5, DAY, band), flush=True)


def long(folder, segments=200, band=0.01):
    """Many segments. The whole sky would take days, so this is a disc with a tenth of the spin-downs."""
    data = cgw.read_sfts(sfts_in(folder / "sfts", segments * DAY, band))
    settings = {"fdot": (FDOT[0] / 10, 0.0), "region": cgw.SkyDisc(1.0, 2.0, 0.2), "coherence_time": DAY}
    print(f"{segments} segments:", timed(data, 50.0, 50 + band, **settings) | {"GB": peak_memory()})


def false_alarm(_, trials=200):
    """If the probabilities are right, those of the loudest candidates in noise are uniform."""
    network, space = network_for(DAY), cgw.Space(f0=(30.0, 30.01), fdot=FDOT)
    for coherence in (None, DAY / 4):
        tiling = cgw.tile(space, network, 0.3, method="lattice", coherence_time=coherence)
        noise = (cgw.simulate((), network, f_min=29.97, f_max=30.04, seed=seed) for seed in range(trials))
        chances = np.array([cgw.search(data, bank=tiling, keep=2)[0].false_alarm for data in noise])
        # Minus the log of 1 - p is the expected number of louder peaks, whose median should be log 2.
        factor = np.median(-np.log1p(-np.minimum(chances, 1 - 1e-12))) / np.log(2)
        print(
            f"coherence time {coherence}: {np.mean(chances < 0.1):.3f} below 0.1; "
            f"trials overstated {factor:.2f} times",
            flush=True,
        )


PARTS = {
    part.__name__.replace("_", "-"): part for part in (speed, recovery, detection, growth, long, false_alarm)
}


def main(parts=PARTS):
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[part](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
