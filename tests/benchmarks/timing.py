"""Timing side by side, and printing a figure beside its target."""

import time

import jax
import numpy as np

import jaxcgw as cgw
from jaxcgw.support.backend import missing_options
from tests import reference

jax.config.update("jax_enable_x64", True)


def describe_software():
    print(f"jaxcgw {cgw.__version__}, JAX {jax.__version__}")
    for name in missing_options():
        print(f"MISSING: XLA no longer has the option {name}, so kernels may run or compile more slowly")


def seconds(work):
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def _turn(work):
    """The least of a run of calls, long enough for the caches and the last contender's threads to settle."""
    times = [seconds(work)]
    while len(times) < 2 or sum(times) < 0.25:
        times.append(seconds(work))
    return min(times)


def race(*works, budget=3.0):
    """The least time of each, taken in turns to meet the same load; then the first one's compile time."""
    first = [seconds(work) for work in works]
    rounds, began = [], time.perf_counter()
    while len(rounds) < 3 or time.perf_counter() - began < budget:
        rounds.append([_turn(work) for work in works])
    least = np.min(rounds, axis=0)
    return *least, first[0] - least[0]


def show(name, ours, theirs, target, errors):
    verdict = "met" if theirs / ours >= target else "MISSED"
    print(
        f"{name}\n  {ours * 1e3:.3g} ms against {theirs * 1e3:.4g} ms: {theirs / ours:.1f} times "
        f"(target {target}, {verdict}); errors {errors[0]:.0e} and {errors[1]:.0e}"
    )


def thesis_case(name):
    fields, site, _ = reference.SPECTRA[name]
    return cgw.Source(**fields), cgw.sahay2001.observation(**site)
