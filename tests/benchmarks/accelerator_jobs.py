"""The jobs that `tests.benchmarks.accelerator` runs, and how two devices' results are compared.

A job is a function of `tiny`. It makes its input, and returns the work to be timed: a function whose result
is a number or an array. Nothing here may import LALSuite or pytest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxcgw as cgw

START, DAY, ASD = 1238166018, 86400, 1e-23


class Job(NamedTuple):
    """Two results agree if `distance(result, the CPU's)`, which `measure` names, is at most `bound`."""

    prepare: Callable
    distance: Callable
    measure: str
    bound: float


JOBS = {}


def job(distance, measure, bound):
    """Add the decorated function to `JOBS`."""

    def add(prepare):
        JOBS[prepare.__name__] = Job(prepare, distance, measure, bound)
        return prepare

    return add


def absolute(ours, cpu):
    return np.abs(ours - cpu).max()


def over_the_peak(ours, cpu):
    return absolute(ours, cpu) / np.abs(cpu).max()


def relative(ours, cpu):
    return np.abs(ours / cpu - 1).max()


def standard_errors(ours, cpu):
    """For results that are a row of estimates and a row of their standard errors."""
    return (np.abs(ours[0] - cpu[0]) / np.hypot(ours[1], cpu[1])).max()


def _h1(days):
    return cgw.Observation.from_gps("H1", START, days * DAY, noise_asd=ASD)


def _injection(tiny, days):
    """A loud source, and noisy SFTs that hold it. At the tiny size, all the jobs have the same."""
    days, sites = (1, ["H1"]) if tiny else (days, ["H1", "L1"])
    angles = {"ra": 4.0, "dec": -0.6, "cosi": 0.4, "psi": 0.3}
    source = cgw.Source.from_equatorial(
        50.005, **angles, h0=2e-24 / days**0.5, spindown=(-4e-10,), ref_time=START + days * DAY / 2
    )
    network = [cgw.Observation.from_gps(site, START, days * DAY, noise_asd=ASD) for site in sites]
    return source, cgw.simulate(source, network, f_min=49.95, f_max=50.1)


def _about(source, days, templates):
    """Ranges of four parameters that are each about so many templates wide, in data this long."""
    span = days * DAY
    halves = {"f0": 0.5 / span, "fdot": 1 / span**2, "ra": 0.005 / days, "dec": 0.01 / days}
    middles = source.f0, source.spindown[0], source.ra, source.dec
    ends = templates * np.array([-1, 1])
    return cgw.Space(
        source, **{name: x + halves[name] * ends for name, x in zip(halves, middles, strict=True)}
    )


# Float64 rounds a year's phase at 100 Hz, 3e9 cycles, by 3e-6 radians.
@job(over_the_peak, "largest, over the peak", 1e-5)
def spectrum(tiny):
    days, bins = (1, 64) if tiny else (365, 2**20)
    source, obs, step = cgw.Source(100.0, 1.0, 2.0), _h1(days), 1 / (days * DAY)
    return lambda: cgw.spectrum(source, obs, cgw.FrequencyGrid(100.0 - bins / 2 * step, step, bins))


def _scan(tiny, dtype):
    source, obs, steps = cgw.Source(50.0, 1.0, 2.0), _h1(1), np.linspace(-5e-3, 5e-3, 8 if tiny else 2000)
    return lambda: cgw.sky_scan(source, 1.0 + steps[:, None], 2.0 + steps[None], obs, dtype=dtype)


# Float64 rounds a day's phase at 50 Hz by 4e-9 radians.
@job(absolute, "largest, in fitting factor", 1e-7)
def scan(tiny):
    return _scan(tiny, np.float64)


# Each side is documented to be within about 1e-5 of the truth.
@job(absolute, "largest, in fitting factor", 2e-5)
def scan32(tiny):
    return _scan(tiny, np.float32)


def _bank(f0, min_ff, **options):
    obs = _h1(1)
    return lambda: len(cgw.place_templates(obs, f0, min_ff, **options))


# Rounding sends an optimiser along another path, as another seed would, so sizes differ by some percent.
@job(relative, "relative, in size", 0.15)
def bank(tiny):
    f0, effort = (5.0, 0.01) if tiny else (100.0, 0.03)
    return _bank(f0, 0.97, maximize="frequency", effort=effort)


# So small a loss is lost in float32 products of less than full precision, and the bank then grows.
@job(relative, "relative, in size", 0.15)
def fstat_bank(tiny):
    min_ff, radius, effort = (0.97, 0.05, 0.01) if tiny else (0.9998, 0.03, 0.05)
    return _bank(100.0, min_ff, maximize="fstat", region=cgw.SkyDisc(1.0, 2.0, radius), effort=effort)


# A tiling has so many rows that its size varies less.
@job(relative, "relative, in size", 0.05)
def tiling(tiny):
    space, obs = cgw.Space(f0=(10, 10.001) if tiny else (100, 100.1)), _h1(1)
    return lambda: len(cgw.tile(space, obs, 0.3, effort=0.01 if tiny else 0.1))


# Rounding may take the next point of the table for an SFT, which moves a signal's 2F by under 1%.
@job(over_the_peak, "largest, over the peak", 1e-2)
def data_scan32(tiny):
    (source, data), steps = _injection(tiny, 10), np.linspace(-0.1, 0.1, 9 if tiny else 1001)
    templates = source.replace(theta=source.theta + steps[:, None], phi=source.phi + steps[None])
    return lambda: cgw.fstat_scan(templates, data, dtype=np.float32)


def _search(tiny, days, radius, **options):
    source, data = _injection(tiny, days)
    region = cgw.SkyDisc(float(source.theta), float(source.phi), 0.05 if tiny else radius)
    band = (50.0045, 50.0055) if tiny else (50.0, 50.05)

    def work():
        found = cgw.search(data, *band, fdot=(-1e-9, 0.0), region=region, keep=1, **options)
        # The mean tests the first step all across the band, where a refined peak would hide its errors.
        return found[0].two_f, found.loudest[:, 1].mean()

    return work


# Rounding may move a lattice, whose templates then meet other noise.
_LOUDEST = relative, "relative, in the best or the mean loudest 2F", 1e-2


@job(*_LOUDEST)
def coherent(tiny):
    return _search(tiny, 3, 1.0)


@job(*_LOUDEST)
def semi_coherent(tiny):
    return _search(tiny, 10, 1.0, coherence_time=DAY / 2 if tiny else DAY)


@job(*_LOUDEST)
def deep(tiny):
    return _search(tiny, 10, 1.0, coherence_time=DAY / 2, follow=100 if tiny else 200_000)


# The injections are the same, but rounding changes which of them pass. A limit is good to 2%.
@job(relative, "relative, in the limit on h0", 0.06)
def limits(tiny):
    source, data = _injection(tiny, 10)
    region = cgw.SkyDisc(float(source.theta), float(source.phi), 0.05 if tiny else 0.3)
    settings = {"fdot": (-1e-9, 0.0), "region": region, "coherence_time": DAY / 2, "keep": 1, "follow": 100}
    return lambda: cgw.upper_limits(cgw.search(data, 50.0145, 50.0155, **settings), data).h0[0]


@job(*_LOUDEST)
def grid(tiny):
    return _search(tiny, 2, 0.6, min_ff=0.9)


# Any path ends on the same maximum, though it may stop a little short.
@job(relative, "relative, in the coherent 2F", 1e-3)
def follow_up(tiny):
    source, data = _injection(tiny, 20)
    space = _about(source, 1, 1 if tiny else 4)
    return lambda: cgw.follow_up(space, data, coherence_time=DAY / 2).two_f


# The samples are random, and rounding changes which moves are accepted.
@job(standard_errors, "standard errors, in ln odds or a mean", 5)
def posterior(tiny):
    source, data = _injection(tiny, 5)
    space = cgw.Space(source, f0=source.f0 + np.array([-1, 1]) / DAY) if tiny else _about(source, 5, 4)

    def work():
        fit = cgw.posterior(source, data, h0_max=1e-23, space=space)
        means = [(x.mean(), x.std() / fit.effective_samples[name] ** 0.5) for name, x in fit.samples.items()]
        return np.transpose([(fit.log_odds, fit.log_odds_error), *means])

    return work
