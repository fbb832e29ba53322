"""The command that compares devices, with toy jobs. `test_devices.py` runs the real ones.

Each process imports this file, so it leaves JAX alone.
"""

import os
import time

import numpy as np
import pytest

from tests.benchmarks import accelerator
from tests.benchmarks.accelerator_jobs import Job, absolute


def steady(tiny):
    return lambda: 1.0


def broken(tiny):
    raise MemoryError("out of toy memory")


def held_to_the_cpu(tiny):
    return lambda: float(os.environ.get("JAX_PLATFORMS") == "cpu")


def toys(*functions):
    return {function.__name__: Job(function, absolute, "toy", 0.1) for function in functions}


def test_the_command_goes_on_after_a_failure(monkeypatch, capsys):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr(accelerator, "JOBS", toys(held_to_the_cpu, steady, broken))
    assert accelerator.main(["--tiny", "broken", "steady"]) == 1
    printed = capsys.readouterr().out
    assert "both sides are the CPU" in printed
    assert printed.index("FAILED") < printed.index("out of toy memory") < printed.index("\nsteady")
    assert "held_to_the_cpu" not in printed
    assert printed.endswith("Failed or disagreed: broken.\n")


def test_one_side_alone_is_held_to_the_cpu(monkeypatch, capsys):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert accelerator.compare(toys(held_to_the_cpu), True, 60) == ["held_to_the_cpu"]
    assert "DISAGREE  1.0e+00" in capsys.readouterr().out


def test_a_nan_disagrees():
    outcome = accelerator.Outcome(np.array([1.0, np.nan]), 1.0, 1.0)
    assert not accelerator.row("steady", toys(steady)["steady"], outcome, outcome)[0]


def test_a_process_that_hangs_is_ended():
    with pytest.raises(accelerator.NoAnswerError, match="on the CPU: no answer"):
        accelerator.in_process("CPU", 0.01, time.sleep, 60)


def test_an_unknown_job_is_refused(capsys):
    with pytest.raises(SystemExit):
        accelerator.main(["scna"])
    assert "there is no job scna; choose from spectrum, scan" in capsys.readouterr().err
