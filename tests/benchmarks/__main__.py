"""Every benchmark, each in its own process: `python -m tests.benchmarks`. Run it on an idle machine."""

import subprocess
import sys

from tests.benchmarks.timing import describe_software

PARTS = ("kernels", "first_calls", "growth", "banks", "tilings", "fstat", "search", "metric")
PARTS += ("depth", "gain", "planning", "weave_depth", "limits", "pulsars", "follow_up", "posterior", "strain")

describe_software()
for name in PARTS:
    print(f"\n== {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"], check=True)
