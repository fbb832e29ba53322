"""Each main job on JAX's default device and on the CPU: `python -m tests.benchmarks.accelerator [job ...]`.

Each side of each job has a process of its own. `jax.default_device` would not do: it holds for one thread,
and leaves `jax.default_backend()` as it was. A process also confines a crash, and can be given a time limit.
This one never starts JAX, which would take most of a GPU's memory from the others.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.benchmarks.accelerator_jobs import JOBS

_ROW = "{:<14}{:>9}{:>9}{:>9}{:>9}  {:<10}{}"
_SIDES = {"default device": {}, "CPU": {"JAX_PLATFORMS": "cpu"}}
_SETTINGS = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
_WORKER = """
import pathlib, pickle, sys
function, arguments = pickle.load(sys.stdin.buffer)
pathlib.Path(sys.argv[1]).write_bytes(pickle.dumps(function(*arguments)))
"""
_LEAST_SECONDS = 0.5
"""Quick work is repeated for this long, and is given its least time."""


class Outcome(NamedTuple):
    """A job's result on one device. `compiling` is how much longer the first call took than a later one."""

    result: np.ndarray
    seconds: float
    compiling: float


class NoAnswerError(Exception):
    """A process failed, or ran out of time."""


def devices():
    """The default device's platform, and a description."""
    import jax

    first = jax.devices()[0]
    return first.platform, f"{first.device_kind} ({first}, of {jax.device_count()}), JAX {jax.__version__}"


def timed(prepare, tiny):
    """The fields of an `Outcome`. The times include fetching the result to the host."""
    work, times = prepare(tiny), []
    while len(times) < 2 or sum(times[1:]) < _LEAST_SECONDS * (not tiny):
        began = time.perf_counter()
        result = np.asarray(work())
        times.append(time.perf_counter() - began)
    return result, min(times[1:]), max(times[0] - min(times[1:]), 0.0)


def in_process(side, limit, function, *arguments):
    """`function(*arguments)` in a new process on one side, within `limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer"
        try:
            done = subprocess.run(
                [sys.executable, "-c", _WORKER, answer],
                input=pickle.dumps((function, arguments)),
                env=os.environ | _SETTINGS | _SIDES[side],
                cwd=Path(__file__).parents[2],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            raise NoAnswerError(f"on the {side}: no answer in {limit:g} s") from None
        if done.returncode:
            last = done.stdout.decode(errors="replace").splitlines()[-20:]
            raise NoAnswerError("\n    ".join([f"on the {side}: exit status {done.returncode}", *last]))
        return pickle.loads(answer.read_bytes())


def row(name, job, ours, cpu):
    """Whether two outcomes agree, and the line that says so. A NaN disagrees."""
    distance = job.distance(ours.result, cpu.result)
    agree = bool(distance <= job.bound)
    times = (f"{x:.3g}" for one in (ours, cpu) for x in (one.seconds, one.compiling))
    agreement = f"{distance:.1e} (bound {job.bound:g}): {job.measure}"
    return agree, _ROW.format(name, *times, "agree" if agree else "DISAGREE", agreement)


def compare(jobs, tiny, limit):
    """Print a row for each job as it ends, and return the names of those that failed or disagreed."""
    print(_ROW.format("seconds", "device", "compile", "CPU", "compile", "verdict", "difference"), flush=True)
    bad = []
    for name, job in jobs.items():
        try:
            outcomes = [Outcome(*in_process(side, limit, timed, job.prepare, tiny)) for side in _SIDES]
            agree, line = row(name, job, *outcomes)
        except Exception as cause:
            agree, line = False, _ROW.format(name, *"----", "FAILED", cause)
        print(line, flush=True)
        bad += [] if agree else [name]
    return bad


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.accelerator")
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--tiny", action="store_true", help="only check that the jobs run and agree")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each side of a job (300)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.jobs if name not in JOBS]:
        parser.error(f"there is no job {unknown[0]}; choose from {', '.join(JOBS)}")
    try:
        platform, description = in_process("default device", options.limit, devices)
    except NoAnswerError as cause:
        print(f"JAX did not start {cause}")
        return 1
    print(f"default device: {description}\nCPU: {os.cpu_count()} cores")
    if platform == "cpu":
        print("JAX found no accelerator, so both sides are the CPU.")
    bad = compare({name: JOBS[name] for name in options.jobs or JOBS}, options.tiny, options.limit)
    print(f"Failed or disagreed: {', '.join(bad)}." if bad else "Every job agreed.")
    return 1 if bad else 0


if __name__ == "__main__":
    # Functions go to the processes by name, so they must belong to the module and not to `__main__`.
    from tests.benchmarks import accelerator

    sys.exit(accelerator.main())
