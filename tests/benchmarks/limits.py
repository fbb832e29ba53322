"""Whether an upper limit keeps its promise: `python -m tests.benchmarks.limits [SIGNALS]`.

Fresh signals at the 95% limit are added to the same noise, and the whole search is run on them. Then
lines are added and listed, to see what the clean bands lose.
"""

import sys
import time

import jax
import numpy as np

import jaxcgw as cgw
from tests.pipeline.test_real_data import dirty, uneven

START, DAY, AT_ONCE = 1238166018, 86400, 20


def isotropic(space, h0, count, rng):
    """A batch throughout a space, one in each equal part of its band."""
    fractions, cosi = rng.random((count, space.dimensions)), rng.uniform(-1, 1, count)
    fractions[:, 0] = (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count
    angles = {"psi": rng.uniform(0, np.pi, count), "phi0": rng.uniform(0, 2 * np.pi, count)}
    return space.sources(fractions).replace(h_plus=h0 * (1 + cosi**2) / 2, h_cross=h0 * cosi, **angles)


def detected(sources, found, two_f, network):
    """How many sources have a candidate above `two_f` that is received within 0.1 mHz of them, on average."""
    t = np.linspace(0, network[0].duration, 64)

    def track(source):
        return np.asarray(cgw.frequency(jax.tree.map(float, source), network[0], t))

    loud = [track(one.source) for one in found if one.two_f > two_f]
    return sum(any(abs(own - one).mean() < 1e-4 for one in loud) for own in map(track, sources))


def main(signals=320):
    jax.config.update("jax_enable_x64", True)
    network = [cgw.Observation.from_gps(name, START, 8 * DAY, noise_asd=1e-23) for name in ("H1", "L1")]
    space = cgw.Space(
        sky=cgw.SkyDisc(1.0, 2.0, 0.6), f0=(30.0, 30.1), fdot=(-1e-9, 0), ref_time=START + 4 * DAY
    )
    noise, rng = cgw.simulate((), network, f_min=29.95, f_max=30.15), np.random.default_rng(0)
    tiling = cgw.tile(space, network, 0.6, coherence_time=DAY / 2, method="lattice")
    for follow in (None, 50_000):
        settings = {"bank": tiling, "mismatch": 0.3, "keep": 2 * AT_ONCE, "follow": follow}
        times = [time.process_time()]
        found = cgw.search(noise, **settings)
        times.append(time.process_time())
        limits = cgw.upper_limits(found, noise)
        times.append(time.process_time())
        h0, hits = limits.h0[0], 0
        for _ in range(rounds := int(signals) // AT_ONCE):
            sources = isotropic(space, h0, AT_ONCE, rng)
            hits += detected(
                sources, cgw.search(cgw.simulate(sources, noise), **settings), limits.two_f[0], network
            )
        print(
            f"follow={follow}: h0 < {h0:.3g} to {limits.h0_error[0] / h0:.1%}; "
            f"{hits} of {rounds * AT_ONCE} found; the search and the limit took {np.diff(times).round()} s",
            flush=True,
        )
    beside_lines(noise, tiling)


def beside_lines(noise, tiling):
    """Each band's limit with listed lines in the lowest two, over its limit in the same gaps and drift."""
    sfts, lists = dirty(noise)
    limits = []
    for data, lines in ((uneven(noise), None), (sfts, lists)):
        found = cgw.search(data, bank=tiling, mismatch=0.3, keep=2 * AT_ONCE, follow=50_000, lines=lines)
        limits.append(cgw.upper_limits(found, data, band=0.02).h0)
    print(f"with lines, the limits are {(limits[1] / limits[0]).round(3)} of those without")


if __name__ == "__main__":
    main(*sys.argv[1:])
