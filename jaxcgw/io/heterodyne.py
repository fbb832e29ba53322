"""Heterodyning SFTs or strain for known pulsars."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Complex
from scipy import fft

from jaxcgw.data.conditioning import SFTMaker, filter_edge
from jaxcgw.data.mixing import Mixer, from_sfts
from jaxcgw.data.prepared import Prepared, raw_parts
from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.io.placement import StrainBlock
from jaxcgw.io.strain_reader import StrainReader, Strains
from jaxcgw.model.observation import Observation, Segments
from jaxcgw.model.source import Source, components
from jaxcgw.numerics.padding import padded
from jaxcgw.numerics.sampling import fast_length
from jaxcgw.support.checks import concrete_tree, number, positive, require_x64
from jaxcgw.support.files import PathLike
from jaxcgw.support.progress import Reporter, reporter, shows_progress

_EDGE = 1.0
"""Hertz. Beyond this from a source's band, the strain is turned down a billion times."""
_BLOCKS_AT_ONCE = 256


@shows_progress
def heterodyne(
    source: Source | Sequence[Source],
    data: SFTs | Sequence[SFTs] | Strains,
    *,
    step: float = 60,
    segments: Segments | PathLike | None = None,
    quality: Sequence[str] | None = None,
    progress: bool | Reporter | None = None,
) -> Any:
    """Take a known source's phase out of the data, and average what is left over each `step`.

    Strain is read once, a step at a time, however many sources there are. Its gaps and flags are treated as
    in `make_sfts`.

    Args:
        source: One source, usually from `read_par`, or a list of them.
        data: SFTs from one detector or a tuple of them; or strain, in any form that `make_sfts` takes.
        step: The seconds between samples. It must divide an SFT.
        segments: For strain, as in `make_sfts`.
        quality: For strain, as in `make_sfts`.
        progress: True shows a bar with the time left, or plain lines in a log. A function is called instead
            with the name of a stage, and the fraction of it that is done.

    Returns:
        A tuple with one `Heterodyned` for each detector. For a list of sources, a list of such tuples.

    Raises:
        ValueError: If the data lack a source's band, or `step` does not suit them; or as `make_sfts` does.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> (series,) = cgw.heterodyne(source, cgw.simulate(source, obs))
        >>> print(len(series.samples), cgw.fstat(source, series) > 70)
        1440 True
    """
    require_x64()
    sources, step, tell = components(source), positive("step", number("step", step)), reporter(progress)
    if concrete_tree((sources, data if isinstance(data, SFTs) else ())) is None:
        raise ValueError("heterodyne runs on the host: call it outside jit, vmap and grad")
    given: Any = data
    if isinstance(
        first := data[0] if isinstance(data, tuple | list) and data else data, Prepared | Heterodyned
    ):
        raise ValueError(f"data must be SFTs or strain, got {type(first).__name__}")
    if isinstance(first, SFTs):
        if segments is not None or quality is not None:
            raise ValueError("segments and quality choose among strain; SFTs are used as they are")
        parts: Any = raw_parts(given)
        each = [tuple(from_sfts(one, sfts, step, tell) for sfts in parts) for one in sources]
    else:
        cautions: list[str] = []
        jobs = [
            _Pass(reader, sources, step) for reader in StrainReader.each(given, segments, quality, cautions)
        ]
        each = list(zip(*(job.run(tell) for job in jobs), strict=True))
        for caution in dict.fromkeys(cautions):
            warnings.warn(caution, stacklevel=3)
    return each[0] if isinstance(source, Source) else each


class _Pass:
    """One detector's strain, in blocks of one step and its margins. One FFT serves all the sources."""

    def __init__(self, reader: StrainReader, sources: Sequence[Source], step: float) -> None:
        obs = Observation.from_gps(reader.detector, reader.epoch, reader.runs[-1].end - reader.epoch)
        self._reader, self._step, self._mixers = reader, step, [Mixer(one, obs, obs) for one in sources]
        self._bands = np.array([mixer.band() for mixer in self._mixers])
        for low, high in self._bands:
            reader.check("step", step, low, high + _EDGE)
        bins = range(math.floor(self._bands.min() * step), math.ceil(reader.rate * step / 2))
        self._shape = SFTMaker.of(reader.rate, step, bins, 0.0, None, _EDGE)
        if self._bands.min() < self._shape.edge:
            raise ValueError(f"step is too short for a source at {self._bands.min():.4g} Hz")
        self._period = self._shape.length / reader.rate
        ends = (self._bands + self._shape.edge * np.array([[-1, 1]])) * self._period
        self._bins = [
            range(math.floor(low), min(math.ceil(high), self._shape.length // 2 + 1)) for low, high in ends
        ]

    def run(self, tell: Reporter) -> list[Heterodyned]:
        """Each source's series."""
        starts, waiting, samples = [], [], []

        def flush() -> None:
            if not samples:
                first = Observation.from_gps(
                    self._reader.detector, self._reader.epoch + starts[0] + self._step / 2, 1.0
                )
                self._mixers = [mixer._replace(first=first) for mixer in self._mixers]
            own = np.array(starts[-len(waiting) :])
            samples.append(
                [self._averaged(k, np.array(bins), own) for k, bins in enumerate(zip(*waiting, strict=True))]
            )
            waiting.clear()

        def take(block: StrainBlock, offset: float) -> float:
            self._shape.fill_margins(block.samples, block.before, block.after)
            spectrum = np.asarray(fft.rfft(block.samples))
            starts.append(offset)
            waiting.append([spectrum[bins.start : bins.stop] / self._reader.rate for bins in self._bins])
            if len(waiting) == _BLOCKS_AT_ONCE:
                flush()
            return 0.0

        self._reader.read(self._shape, take, "sample", partial(tell, f"heterodyning {self._reader.detector}"))
        if waiting:
            flush()
        times = self._reader.epoch + np.array(starts) + self._step / 2
        series = zip(self._mixers, map(np.concatenate, zip(*samples, strict=True)), strict=True)
        return [Heterodyned(self._reader.detector, times, values, mixer.source) for mixer, values in series]

    def _averaged(
        self, index: int, bins: Complex[np.ndarray, "blocks bins"], starts: np.ndarray
    ) -> np.ndarray:
        """A source's samples, from its bins in some blocks."""
        (low, high), frequencies = self._bands[index], np.array(self._bins[index]) / self._period
        gain = filter_edge(np.maximum(low - frequencies, frequencies - high) / self._shape.edge)
        size, lead = fast_length(len(frequencies) + 2), self._shape.margin / self._reader.rate
        mixed = self._mixers[index].mixed(
            padded(bins * gain[None], len(bins), size), frequencies[0], starts - lead, self._period
        )
        # Each point stands for the time about it, and counts by how much of that is within the step.
        edges = self._period / size * (np.arange(size + 1) - 0.5) - lead
        return mixed @ np.diff(edges.clip(0, self._step)) / self._step
