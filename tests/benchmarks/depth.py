"""How weak a signal the ladder finds, and its kernel: `python -m tests.benchmarks.depth [PART ...]`.

The parts are `weave`, `all-sky`, `scan`, `false-alarm` and `memory`. `all-sky=11,12`
chooses the signals' SNRs. Signals are isotropic, and scaled to one optimal SNR.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgw as cgw
from jaxcgw.support.backend import jit
from tests.benchmarks.search import ASD, DAY, FDOT, SFT, START, network_for, peak_memory, received, weave
from tests.detection.lalsuite import de405, injection, make_sfts

SEGMENTS, LOW, BAND, SIGNALS, SETS = 64, 40.0, 0.05, 48, 4
MIDDLE = START + SEGMENTS * DAY / 2
DEEP = {"fdot": FDOT, "coherence_time": DAY, "mismatch": (0.2, 0.8), "follow": 1_000_000, "keep": 60}
WEAVE = {"freq": f"{LOW}/{BAND}", "coh-max-mismatch": 0.15, "semi-max-mismatch": 0.6}


def signals(space, network, snr, count, rng):
    """Sources throughout a space, one in each equal part of its band."""
    fractions = rng.random((count, space.dimensions))
    fractions[:, 0] = (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count
    for row, cosi, psi in zip(
        fractions, rng.uniform(-1, 1, count), rng.uniform(0, np.pi, count), strict=True
    ):
        source = jax.tree.map(float, space.sources(row, network))
        source = source.replace(h_plus=1e-25 * (1 + cosi**2) / 2, h_cross=1e-25 * cosi, psi=psi)
        scale = snr / float(cgw.snr(source, network, ASD**2))
        yield source.replace(h_plus=scale * source.h_plus, h_cross=scale * source.h_cross)


def all_sky_data(folder, snr, seed):
    network, rng = network_for(SEGMENTS * DAY), np.random.default_rng(seed)
    space = cgw.Space(f0=(LOW, LOW + BAND), fdot=FDOT, ref_time=MIDDLE)
    sources = list(signals(space, network, snr, SIGNALS, rng)) if snr else []
    starts, band = (
        dict.fromkeys(("H1", "L1"), START + np.arange(0, SEGMENTS * DAY, SFT)),
        (LOW - 0.1, LOW + 0.15),
    )
    (here := folder / f"{snr}-{seed}").mkdir()
    return sources, make_sfts(
        here, de405(), starts, SFT, band, injections=list(map(injection, sources)), seed=seed
    )


def recovered(source, candidates, network):
    """Whether a candidate's phase follows the source's, to within a fitting factor of 0.3."""
    t = np.arange(SFT / 2, network[0].duration, 3.7 * SFT)
    for one in candidates:
        if abs(one.f0 - source.f0) < 2e-5 * source.f0:
            beat = np.exp(1j * np.asarray(cgw.phase(one, network[0], t) - cgw.phase(source, network[0], t)))
            if abs(beat.mean()) > 0.3:
                return True
    return False


def deep_search(files):
    """For a new process: the CPU seconds from its start, its memory, and its significant candidates."""
    marks = {}
    found = cgw.search(
        cgw.read_sfts(files),
        LOW,
        LOW + BAND,
        **DEEP,
        progress=lambda stage, _: marks.setdefault(stage, time.process_time()),
    )
    rows = [(s.f0, s.theta, s.phi, *s.spindown) for s, *_, chance in found if chance < 0.01]
    print(json.dumps({"seconds": time.process_time(), "GB": peak_memory(), "marks": marks, "rows": rows}))


def all_sky(folder, snrs="12"):
    network = network_for(SEGMENTS * DAY)
    for snr in map(float, snrs.split(",")):
        total = 0
        for seed in range(1, SETS + 1):
            sources, files = all_sky_data(folder, snr, seed)
            code = f"from tests.benchmarks.depth import deep_search; deep_search({files!r})"
            result = json.loads(
                subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout
            )
            found = [cgw.Source(*row[:3], spindown=row[3:], ref_time=MIDDLE) for row in result["rows"]]
            total += (count := sum(recovered(source, found, network) for source in sources))
            marks = {stage[:9]: round(seconds) for stage, seconds in result["marks"].items()}
            print(
                f"SNR {snr:g}: {count} of {SIGNALS} from {len(found)} candidates, in "
                f"{result['seconds']:.0f} s and {result['GB']:.2f} GB; stages began at {marks}",
                flush=True,
            )
        print(f"SNR {snr:g}: {total} of {SETS * SIGNALS} with a false alarm under 1%")


def against_weave(folder):
    """Weave's time, and the signals that pass the 2F which 100 of its templates pass in noise."""
    seconds, count, table = weave(folder, all_sky_data(folder, 0, 1)[1], SEGMENTS, DAY, BAND, **WEAVE)
    threshold = np.sort(table["mean2F"])[-100]
    print(f"Weave: {count:.3g} templates in {seconds:.0f} s; the threshold is {threshold:.3f}", flush=True)
    sources, files = all_sky_data(folder, 14.4, 1)
    (here := folder / "signals").mkdir()
    seconds, _, table = weave(here, files, SEGMENTS, DAY, BAND, **WEAVE, **{"toplist-limit": 100_000})
    loud, obs = table[table["mean2F"] >= threshold], network_for(SEGMENTS * DAY)[0]
    theirs = cgw.Source.from_equatorial(*(loud[key].astype(float) for key in ("freq", "alpha", "delta")))
    passed = sum(np.abs(received(theirs, obs) - received(source, obs)).min() < 2e-5 for source in sources)
    print(f"Weave at SNR 14.4: {passed} of {SIGNALS} pass, in {seconds:.0f} s")


def timed(function):
    began = time.process_time()
    jax.block_until_ready(function())
    first, seconds = time.process_time() - began, []
    for _ in range(3):
        began = time.process_time()
        jax.block_until_ready(function())
        seconds.append(time.process_time() - began)
    return min(seconds), first - min(seconds)


def scan(_):
    """Beside `vmap(fstat)` on one thread with 512-bit vectors, in the batches that suit it best."""
    rng = np.random.default_rng(0)
    for days, length, binary in (
        (64, None, None),
        (64, DAY, None),
        (2, None, None),
        (8, None, cgw.Binary(1.5, 68023.7, START)),
    ):
        data = cgw.prepare(cgw.simulate((), network_for(days * DAY), f_min=LOW - 0.05, f_max=LOW + 0.1))
        count, space = (
            2**20 // days // (1 + 3 * bool(binary)),
            cgw.Space(f0=(LOW, LOW + BAND), fdot=FDOT, ref_time=START),
        )
        templates = space.sources(rng.random((count, 4))).replace(binary=binary)[:]
        ours, compiling = timed(lambda t=templates, d=data, n=length: cgw.fstat_scan(t, d, coherence_time=n))
        each = jit(serial=True)(jax.vmap(lambda one, d=data, n=length: cgw.fstat(one, d, coherence_time=n)))
        theirs = min(
            timed(lambda t=templates, f=each, s=size: [f(t[i : i + s]) for i in range(0, len(t), s)])[0]
            for size in (512, 4096)
        )
        print(
            f"{days} days, segments {length}, orbit {bool(binary)}: "
            f"{1e9 * ours / count / (96 * days):.1f} ns for a template and SFT, "
            f"{theirs / ours:.1f} times as fast (target 3); compiled in {compiling:.1f} s",
            flush=True,
        )
    obs = cgw.Observation.from_gps("H1", START, 365 * DAY, noise_asd=ASD)
    source = cgw.Source.from_equatorial(
        2000.0, 1.0, 0.35, h0=1e-24, cosi=0.3, spindown=(-1e-9,), ref_time=START
    )
    data = cgw.simulate(source, obs, f_min=1999.7, f_max=2000.3, noise=False)
    with jax.enable_x64(False):
        two_f = float(cgw.fstat_scan(source, data, dtype=jnp.float32))
    print(f"2 kHz for a year in float32: {two_f / float(cgw.fstat(source, data)):.4f} of fstat's 2F")


def false_alarm(_, runs="200"):
    network = network_for(2 * DAY)
    star = cgw.Source.from_equatorial(20.0, 1.0, 0.5, ref_time=START + DAY)
    spaces = {
        "all sky": cgw.Space(f0=(20.0, 20.001)),
        "small disc": cgw.Space(sky=cgw.SkyDisc(1.0, 2.0, 0.05), f0=(20.0, 20.005)),
        "narrow band": cgw.Space(f0=(20.0, 20.00002)),
        "directed": cgw.Space(star, f0=(20.0, 20.005), fdot=(-1e-9, 0)),
    }
    for name, space in spaces.items():
        tiling = cgw.tile(space, network, 0.3, coherence_time=DAY / 2, method="lattice")
        for follow in (None, 2000):
            noises = (
                cgw.simulate((), network, f_min=19.97, f_max=20.03, seed=seed) for seed in range(int(runs))
            )
            chances = np.array(
                [cgw.search(data, bank=tiling, keep=3, follow=follow)[0].false_alarm for data in noises]
            )
            counts = ", ".join(f"{np.sum(chances < level)} under {level}" for level in (0.5, 0.1, 0.01))
            print(f"{name}, follow={follow}: of {runs}, {counts}", flush=True)


def memory(_):
    """Searches of 40 sizes in one process."""
    for index in range(40):
        data = cgw.simulate((), network_for((1 + index / 4) * DAY), f_min=19.95, f_max=20.05 + index / 200)
        cgw.search(data, 20, 20.001 + index / 2000, region=cgw.SkyDisc(1.0, 2.0, 0.05), keep=1)
        maps, status = (Path("/proc/self", name).read_text() for name in ("maps", "statm"))
        print(
            f"{index + 1}: {len(maps.splitlines())} maps, {int(status.split()[1]) / 256:.0f} MB", flush=True
        )


PARTS = {"weave": against_weave, "all-sky": all_sky, "scan": scan}
PARTS |= {"false-alarm": false_alarm, "memory": memory}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        name, *options = part.split("=")
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), *options)
