"""Bessel functions, spectra and scans beside their baselines: `python -m tests.benchmarks.kernels`.

Each baseline is given the fewest nodes that reach its accuracy. A kernel's share of the peak counts the
floating-point operations of its algorithm against the rate of a large float64 matrix product.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxcgw as cgw
from jaxcgw.matching.beat import Beat, Pair, covering_directions
from jaxcgw.numerics.bessel import highest_order
from jaxcgw.numerics.quadrature import Quadrature
from tests.benchmarks import baselines
from tests.benchmarks.timing import describe_software, race, show, thesis_case
from tests.cases import DAY, random_angles

PHASOR = 43
"""Operations in a cosine and sine at full precision."""


def error(found, exact):
    return np.abs(np.asarray(found) - exact).max() / np.abs(exact).max()


def fewest(candidates, result, exact, accuracy):
    return next(size for size in candidates if error(result(size), exact) <= accuracy)


def fft_operations(length):
    return 5 * length * np.log2(length)


def peak():
    matrix = np.random.default_rng(0).random((3000, 3000))
    return 2 * 3000**3 / race(lambda: matrix @ matrix)[0]


def bessel():
    x, top = 27225.0, 27500
    ours, theirs, compiling = race(lambda: cgw.bessel_j(x, top), lambda: special.jv(np.arange(top + 1), x))
    apart = np.abs(cgw.bessel_j(x, top) - special.jv(np.arange(top + 1), x)).max()
    show(
        "bessel_j at 27,225, against scipy.special.jv (errors: their difference)",
        ours,
        theirs,
        50,
        (apart, apart),
    )
    return compiling, (fft_operations(top) + 3 * PHASOR * top) / ours


def whole_spectrum():
    (source, obs), bins = thesis_case("one_year"), 60000
    grid = cgw.FrequencyGrid(source.f0 - bins // 2 / obs.duration, 1 / obs.duration, bins)
    # The grid's start is rounded to 7e-15 Hz, which over a year is 1e-6 of a radian: check ours from there.
    offset = (grid.start - source.f0) + bins // 2 * grid.step

    def plain(samples):
        return baselines.plain_fft(source, obs, bins, samples)

    def nonuniform(panels, accuracy=1e-9):
        return baselines.nonuniform_fft(source, obs, bins, panels, accuracy=accuracy)

    def ours():
        return cgw.fm_spectrum(source, obs, grid)

    exact = nonuniform(4000, 1e-11)
    shifted = baselines.nonuniform_fft(source, obs, bins, 4000, accuracy=1e-11, offset=offset)
    samples = fewest((1 << n for n in itertools.count(16)), plain, exact, 1e-4)
    panels = fewest(itertools.count(600, 20), nonuniform, exact, 1e-8)
    mine, by_numpy, by_finufft, compiling = race(ours, lambda: plain(samples), lambda: nonuniform(panels))
    mistake = error(ours(), shifted)
    name = "fm_spectrum, one year, 60,000 bins, against"
    show(
        f"{name} a plain FFT of {samples:,} samples",
        mine,
        by_numpy,
        2,
        (mistake, error(plain(samples), exact)),
    )
    show(
        f"{name} Gauss-Legendre with FINUFFT",
        mine,
        by_finufft,
        8,
        (mistake, error(nonuniform(panels), exact)),
    )
    return compiling, (fft_operations(1.5 * bins) + (3 * PHASOR + 40) * 1.5 * bins + 2 * PHASOR * bins) / mine


def series():
    source, obs = thesis_case("one_day")
    freqs = source.f0 + np.linspace(-2e-4, 2e-4, 64)

    def ours():
        return cgw.fm_spectrum(source, obs, freqs, method="series")

    mine, theirs, compiling = race(ours, lambda: baselines.series(source, obs, freqs))
    t, w = baselines.gauss_legendre(obs.duration, 20, 64)
    exact = np.exp(-2j * np.pi * np.outer(freqs - source.f0, t)) @ (w * baselines.heterodyned(source, obs, t))
    errors = error(ours(), exact), error(baselines.series(source, obs, freqs), exact)
    show("the series, one day, 64 frequencies, against NumPy", mine, theirs, 20, errors)
    terms = len(freqs) * np.prod([2 * highest_order(size) for size, *_ in baselines.modulation(source, obs)])
    return compiling, 11 * terms / mine


def scan():
    obs = cgw.sahay2001.observation(DAY, alpha=0.76, beta0=1.0, gamma=0.0)
    source, (theta, phi) = cgw.Source(2.0, 1.0, 2.0), random_angles(np.random.default_rng(0), 100_000)

    def ours(**options):
        return cgw.sky_scan(source, theta, phi, obs, **options)

    def theirs(order):
        return baselines.scan(source, theta, phi, obs, order)

    def total(theta, phi):
        return jnp.sum(cgw.sky_scan(source, theta, phi, obs))

    exact, value, both = theirs(160), jax.jit(total), jax.jit(jax.value_and_grad(total, (0, 1)))
    order = fewest(itertools.count(32, 4), theirs, exact, 1e-9)
    mine, by_numpy, alone, with_gradient, single, searching, compiling = race(
        ours,
        lambda: theirs(order),
        lambda: value(theta, phi),
        lambda: both(theta, phi),
        lambda: ours(dtype=jnp.float32),
        lambda: ours(maximize="frequency"),
    )
    name = f"sky_scan, 1e5 templates, one day, 2 Hz, against NumPy with {order} nodes"
    show(name, mine, by_numpy, 25, (error(ours(), exact), error(theirs(order), exact)))
    print(f"  under jit, value and gradient: {with_gradient / alone:.2f} times the value (target at most 3)")
    print(f"  in float32: {single * 1e3:.3g} ms; maximised over frequency: {searching * 1e3:.3g} ms")
    corners = covering_directions(obs, tuple(baselines.unit(theta, phi)))
    band = Beat.of(Pair(source, source, obs, None), corners).band()
    nodes = int(Quadrature.over(obs.intervals, band.extent.max(), sharp=True).count)
    print(f"  {nodes} nodes: {nodes * len(theta) / mine:.2g} terms a second")
    return compiling, 46 * nodes * len(theta) / mine


def main():
    describe_software()
    results = {case.__name__: case() for case in (bessel, whole_spectrum, series, scan)}
    top = peak()
    print(f"float64 peak: {top / 1e9:.0f} GFLOP/s")
    for name, (compiling, rate) in results.items():
        print(f"  {name}: {rate / top:.0%} of the peak; compiles in {compiling:.1f} s")


if __name__ == "__main__":
    main()
