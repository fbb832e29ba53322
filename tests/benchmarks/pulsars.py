"""Known pulsars: `python -m tests.benchmarks.pulsars [windows] [heterodyne]`.

The map of a transient's windows is timed beside LALSuite's, which PyFstat calls. A day of 4 kHz strain is
heterodyned for one pulsar and for twenty, each in a new process. That writes 2.9 GB of temporary files.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxcgw as cgw
from tests.benchmarks.depth import timed
from tests.benchmarks.search import ASD, DAY, SFT, START, peak_memory
from tests.detection.lalsuite import Fstat, de405, doppler, make_sfts


def windows(folder):
    import lalpulsar

    source = cgw.Source.from_equatorial(30.0, 1.0, 0.5, h0=5e-25, cosi=0.3, ref_time=START)
    times = dict.fromkeys(("H1", "L1"), START + np.arange(0, 27 * DAY, SFT))
    files, steps = make_sfts(folder, de405(), times, SFT, (29.9, 30.1), source=source), np.arange(645)
    fstat = Fstat(files, de405(), (29.99, 30.01), asd=ASD, method="DEMOD_GENERIC", Dterms=64)
    quantities = lalpulsar.FSTATQ_2F | lalpulsar.FSTATQ_ATOMS_PER_DET
    lalpulsar.ComputeFstat(fstat.results, fstat.input, doppler(source), 1, quantities)
    ranges = lalpulsar.transientWindowRange_t()
    ranges.type, ranges.t0, ranges.tau = lalpulsar.TRANSIENT_RECTANGULAR, START, 4 * SFT
    ranges.t0Band, ranges.tauBand, ranges.dt0, ranges.dtau = *[int(steps[-1]) * SFT] * 2, SFT, SFT

    def theirs():
        return lalpulsar.ComputeTransientFstatMap(fstat.results.multiFatoms[0], ranges, False)

    data = cgw.prepare([sfts.replace(noise_asd=ASD) for sfts in cgw.read_sfts(files)])

    def ours():
        return cgw.fstat_windows(source, data, SFT * steps, SFT * (4 + steps))

    (seconds, compiling), result = timed(ours), theirs()
    errors = np.sqrt(ours()) - np.sqrt(2 * result.F_mn.data)
    odds = float(cgw.transient_odds(ours())), lalpulsar.ComputeTransientBstat(ranges, result)
    print(
        f"{errors.size:,} windows: {1e3 * seconds:.1f} ms, compiled in {compiling:.1f} s; "
        f"LALSuite's, without its demodulation, {1e3 * timed(theirs)[0]:.1f} ms. The roots of 2F differ by "
        f"{errors.std():.3f} r.m.s., and at most {abs(errors).max():.2f}. "
        f"ln odds: {odds[0]:.1f} and {odds[1]:.1f}"
    )


def heterodyned(folder, count):
    """For a new process. Every other pulsar has an orbit, and all have proper motions."""
    rng, pulsars = np.random.default_rng(0), []
    for index, f0 in enumerate(np.linspace(600, 30, count)):
        orbit = cgw.Binary(2.0, DAY * (1 + index), START) if index % 2 == 0 else None
        wave = {
            "spindown": (-1e-15,),
            "ref_time": 1e9,
            "binary": orbit,
            "timing": cgw.TimingModel(1e9, 1e-15),
        }
        pulsars.append(cgw.Source(f0, *rng.uniform(0, 3, 2), **wave))
    began = time.process_time()
    cgw.heterodyne(pulsars, folder)
    print(
        f"{count} pulsars: {time.process_time() - began:.1f} s from cold, {peak_memory():.2f} GB", flush=True
    )


def heterodyne(folder):
    subprocess.run([sys.executable, "-m", "tests.benchmarks.strain", folder, "{}"], check=True)
    for count in (1, 20):
        code = f"from tests.benchmarks.pulsars import heterodyned; heterodyned({str(folder)!r}, {count})"
        subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ("windows", "heterodyne"):
        with tempfile.TemporaryDirectory() as scratch:
            globals()[part](Path(scratch))
