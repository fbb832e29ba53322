"""The arguments that name SFTs, and reading only as much of their band as a job needs."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxcgw.cli import values

if TYPE_CHECKING:
    from jaxcgw.data.series import SFTs
    from jaxcgw.model.source import Source

SPARE_BINS = 128
"""Bins read beyond any that a template can reach, for the running median."""


def add_sfts(parser: ArgumentParser) -> None:
    """Add the arguments that `read_about` reads."""
    add = parser.add_argument_group("data").add_argument
    add("sfts", nargs="+", metavar="SFTS", help="SFT files, folders or quoted globs, from any detectors")
    add("--start", type=values.gps_time, metavar="TIME", help="leave out SFTs that begin before this")
    add("--end", type=values.gps_time, metavar="TIME", help="leave out SFTs that finish after this")


def read_about(args: Namespace, sources: Sequence[Source], margin: float = 0.0) -> tuple[SFTs, ...]:
    """The SFTs, in as much of their band as these sources need. The job says if that is too little."""
    import jax
    import numpy as np

    from jaxcgw.io.sft import find_files, read_sfts
    from jaxcgw.io.sft_format import NANOSECONDS, list_blocks
    from jaxcgw.model.band import frequency_band
    from jaxcgw.model.constants import EARTH_SPEED
    from jaxcgw.model.observation import Observation
    from jaxcgw.model.wave import Wave

    files = find_files(args.sfts)
    blocks = [block for path in files for block in list_blocks(path)]
    begin = max(min(block.start / NANOSECONDS for block in blocks), args.start or 0)
    end = min(max(block.start / NANOSECONDS + block.duration for block in blocks), args.end or math.inf)
    obs = Observation.from_gps(blocks[0].detector, begin, max(end - begin, 1.0))
    band_of = jax.jit(lambda source, obs: frequency_band(Wave.of(source, obs)))
    bands = [(one.f0, band_of(jax.tree.map(float, one), obs)) for one in sources]
    ends = np.array([f0 + end for f0, band in bands for end in band])
    # Another direction, or another detector, changes the Doppler shift by at most twice its size.
    spare = margin + 2 * EARTH_SPEED * ends.max() + SPARE_BINS / min(block.duration for block in blocks)
    held = [
        (min(b.first_bin / b.duration for b in own), max(b.last_bin / b.duration for b in own))
        for own in ([b for b in blocks if b.detector == name] for name in {b.detector for b in blocks})
    ]
    low, high = max(ends.min() - spare, *(x for x, _ in held)), min(ends.max() + spare, *(x for _, x in held))
    if not high - low >= SPARE_BINS / blocks[0].duration:
        low = high = None
    return read_sfts(files, f_min=low, f_max=high, start=args.start, end=args.end)
