"""Every benchmark, each in its own process: `python -m tests.benchmarks`. Run it on an idle machine."""

import subprocess
import sys

for name in ("kernels", "growth", "banks", "fstat", "metric"):
    print(f"\n== {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"], check=True)
