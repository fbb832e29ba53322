"""The spectrum of a source as one detector receives it, by default over the signal's whole band.

example:
  jaxcgw spectrum --detector H1 --start 2019-04-01 --duration 1d \\
      --f0 100 --ra 05:34:31.9 --dec 22:00:52 --plot spectrum.png
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from jaxcgw.cli import options, values
from jaxcgw.cli.report import Report, aligned
from jaxcgw.support.progress import note

if TYPE_CHECKING:
    from jaxcgw.fourier.grid import FrequencyGrid
    from jaxcgw.model.observation import Observation
    from jaxcgw.model.source import Source

_MOST_VALUES = 1 << 25
_MARGIN_BINS = 8


def add_arguments(parser: ArgumentParser) -> None:
    options.add_observation(parser, several=False)
    options.add_source(parser)
    add = parser.add_argument_group("spectrum").add_argument
    add(
        "--part",
        choices=("response", "fm", "sidebands"),
        default="response",
        help="the complete response (the default), frequency modulation alone, or the five sidebands",
    )
    add("--f-min", type=values.frequency, metavar="HZ", help="the lowest frequency (default: the signal's)")
    add("--f-max", type=values.frequency, metavar="HZ", help="the highest frequency (default: the signal's)")
    add("--step", type=values.frequency, metavar="HZ", help="the spacing (default: 1/duration, or finer)")
    add(
        "--method",
        choices=("auto", "series", "fft"),
        default="auto",
        help="the Bessel series needs --motion circular (default: whichever is cheaper)",
    )
    options.add_results(parser, "the spectrum")
    options.add_plot(parser, "the spectrum")


def run(args: Namespace) -> Report:
    import numpy as np

    from jaxcgw.fourier.spectrum import fm_spectrum, sidebands, spectrum
    from jaxcgw.support.results import write_results

    source, obs = options.source(args), options.observation(args)
    grid = _grid(args, source, obs)
    if grid.size > 1e6:
        note(f"computing {grid.size:,} frequencies")
    transform = {"response": spectrum, "fm": fm_spectrum, "sidebands": sidebands}[args.part]
    found = np.asarray(transform(source, obs, grid, method=args.method))
    freqs, total = grid.frequencies, found.sum(axis=0) if args.part == "sidebands" else found

    source_line, source_data = options.describe_source(source)
    obs_line, obs_data = options.describe_observation([obs])
    about = {"source": source_data, "observation": obs_data, "motion": args.motion, "part": args.part}
    if args.output:
        names = ("minus2", "minus1", "carrier", "plus1", "plus2")
        parts = dict(zip(names, found, strict=True)) if args.part == "sidebands" else {}
        write_results(args.output, "spectrum", {"frequency": freqs, "spectrum": total, **parts}, about)
    if args.plot:
        from jaxcgw import plot

        title = f"{source_line}\n{obs_line}"
        plot.save_figure(plot.spectrum(freqs, found, f0=float(source.f0), title=title), args.plot)

    highest = np.argmax(abs(total))
    peak = abs(total[highest])
    steady = peak / (obs.live_time / 2)
    digits = max(0, 1 - math.floor(math.log10(grid.step)))
    low, high, at_peak = (f"{freqs[index]:.{digits}f}" for index in (0, -1, highest))
    summary = [
        ("source", source_line),
        ("observation", obs_line),
        ("band", f"{low} to {high} Hz: {grid.size:,} frequencies, {grid.step:.4g} Hz apart"),
        ("peak", f"{peak:.5g} s at {at_peak} Hz, as high as a steady line of amplitude {steady:.4g}"),
    ]
    data = {"f_min": freqs[0], "f_max": freqs[-1], "step": grid.step, "size": grid.size}
    data |= {"peak": {"frequency": freqs[highest], "modulus": peak, "amplitude": steady}}
    if args.part == "sidebands":
        power = np.square(abs(found) / (abs(found).max() or 1)).sum(axis=1)
        data["sideband_power"] = shares = power / (power.sum() or 1)
        listed = ", ".join(f"{share:.1%}" for share in shares)
        summary.append(("sidebands", f"{listed} of their power, from f0 - 2 f_rot to f0 + 2 f_rot"))
    return Report(aligned(summary), about | data)


def _grid(args: Namespace, source: Source, obs: Observation) -> FrequencyGrid:
    """The frequencies asked for. The defaults show the whole signal, smoothly if it is narrow."""
    from jaxcgw.fourier.grid import FrequencyGrid

    low, high = args.f_min, args.f_max
    if low is None or high is None:
        whole = _whole_band(source, obs)
        low, high = whole[0] if low is None else low, whole[1] if high is None else high
    if not 0 <= low <= high:
        raise ValueError(f"--f-min must be from 0 up to --f-max, but they are {low:.10g} and {high:.10g} Hz")
    bins = (high - low) * obs.duration
    points_a_bin = 16 if bins < 1e3 else 4 if bins < 2.5e5 else 1
    step = 1 / (points_a_bin * obs.duration) if args.step is None else args.step
    if step <= 0:
        raise ValueError(f"--step must be positive, got {step:g}")
    size, most = (high - low) / step + 1, _MOST_VALUES // (5 if args.part == "sidebands" else 1)
    if size > most:
        raise ValueError(
            f"{low:.10g} to {high:.10g} Hz is {size:.3g} frequencies, over the limit of {most:,}; "
            "narrow it with --f-min and --f-max, or give a wider --step"
        )
    # Rounding must not cost the last frequency of a band that is a whole number of steps.
    return FrequencyGrid(low, step, math.floor(size + min(0.5, 4 * math.ulp(high) / step)))


def _whole_band(source: Source, obs: Observation) -> tuple[float, float]:
    import jax

    from jaxcgw.model.band import frequency_band
    from jaxcgw.model.wave import Wave

    band = jax.jit(lambda source, obs: frequency_band(Wave.of(source, obs)))(source, obs)
    margin = 2 * obs.earth.f_rot + _MARGIN_BINS / obs.duration
    low, high = source.f0 + float(band.low) - margin, source.f0 + float(band.high) + margin
    if high <= 0:
        raise ValueError("the source has spun down past 0 Hz by then; check its spin-down and reference time")
    return max(0.0, float(low)), float(high)
