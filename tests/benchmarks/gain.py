"""What the ladder gains over a plain search of equal CPU time: `python -m tests.benchmarks.gain [CASE ...]`.

The cases are `directed` and `orbit`. Each search runs in a new process with no compilation cache. Injections
then give the depth at which 90% of signals have a false alarm under 1%.
"""

import subprocess
import sys
import time

import jaxcgw as cgw
from tests.benchmarks.planning import DAY, injected, network, space_of

SET_UPS = {
    "directed": [(128, 41, 0.083, 0.74, 75_000), (128, 28, 0.09, 0.5, None)],
    "orbit": [(32, 140, 0.165, 0.65, 13_000), (32, 64, 0.6, 0.3, None), (17, 1, None, 1.2, None)],
}
"""Days of data, segments, the two mismatches and `follow`. The first is a plan's, and the second is the
deepest plain search that was found for about its time."""


def searched(name, days, segments, within, summed, follow):
    """For a new process."""
    data, began = cgw.simulate((), network(days), f_min=99.75, f_max=100.35), time.process_time()
    length = days * DAY / segments if segments > 1 else None
    tiling = cgw.tile(space_of(name, days), network(days), summed, coherence_time=length, method="lattice")
    found = cgw.search(data, bank=tiling, mismatch=length and within, follow=follow)
    seconds, limits = time.process_time() - began, injected(found, data)
    error = limits.depth[0] * limits.h0_error[0] / limits.h0[0]
    print(
        f"  {len(tiling):.2g} templates in {seconds:.0f} s: a depth of {limits.depth[0]:.1f} +- {error:.1f}"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or SET_UPS:
        for set_up in SET_UPS[name]:
            print(name, set_up, flush=True)
            code = f"from tests.benchmarks.gain import searched; searched({name!r}, *{set_up!r})"
            subprocess.run([sys.executable, "-c", code], check=True)
