"""Detector data, as the statistics take it. Data from several detectors is a plain tuple of these."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcgw.model.detector import detector_name
from jaxcgw.model.earth import CircularMotion
from jaxcgw.model.source import Source
from jaxcgw.support.checks import concrete, concrete_tree, number, positive, real, whole
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray, Real


class SFTs(Pytree):
    """One detector's short Fourier transforms, all of one duration and one band.

    `bins[i, k]` is `integral x(t) w(t) exp(-2 pi i f (t - t_i)) dt` over the i-th SFT, which starts at
    `t_i`, at `f = (first_bin + k) / duration`, the window `w` having a mean square of one. This is LALSuite's
    normalisation: in noise of one-sided PSD `S`, the mean of `|bins|^2` is `S duration / 2`.

    To JAX, `bins` and `noise_asd` are leaves. The times and the band are part of the tree's structure, until
    `prepare` makes arrays of them too. SFTs that were simulated with `motion="circular"` remember it, and are
    analysed with that motion.

    Attributes:
        detector: The detector's name, such as "H1". A `Detector` of your own may be given. It is kept as a
            name like "custom-3f1c09ab", which serves wherever that `Detector` would.
        epoch: A whole GPS second. One float could hold a GPS time only to 0.2 microseconds.
        offsets: Each SFT's start, in seconds since `epoch`, increasing; shape `(n_sfts,)`.
        duration: The length of one SFT, in seconds.
        first_bin: The index of the first frequency bin.
        bins: Complex strain per hertz; shape `(n_sfts, n_bins)`. Files give complex64, whose square
            underflows: widen or rescale it first.
        taper: The window, as the fraction of each SFT under a Tukey taper: 0 is rectangular and 1 is Hann.
            With None, for a window that was not recorded, it is estimated from the bins.
        noise_asd: The noise's one-sided amplitude spectral density, in 1/sqrt(Hz), if it is known: a number,
            or one for each SFT. With None, it is estimated from the bins by a running median.

    Raises:
        ValueError: If a field is out of range, the offsets do not increase, or the shapes disagree.

    Examples:
        >>> bins = np.ones((2, 181), complex)
        >>> sfts = cgw.SFTs("H1", 1238166018, offsets=[0, 1800], duration=1800, first_bin=90000, bins=bins)
        >>> sfts.band
        (50.0, 50.1)
    """

    detector: str = static()
    epoch: float = static()
    offsets: Float[np.ndarray, " sfts"] = static()
    duration: float = static()
    first_bin: int = static()
    bins: Complex[AnyArray, "sfts bins"]
    taper: float | None = static(default=0.0)
    noise_asd: Real | None = None
    _motion: CircularMotion | None = static(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        offsets, epoch = _increasing("offsets", self.offsets), number("epoch", self.epoch)
        self._store(
            detector=detector_name(self.detector),
            epoch=real("epoch", epoch, "a whole number of GPS seconds", lambda x: x % 1 == 0),
            offsets=offsets,
            duration=float(positive("duration", self.duration)),
            first_bin=whole("first_bin", self.first_bin),
            bins=_complex("bins", self.bins, len(offsets), ndim=2),
        )
        if self.taper is not None:
            self._store(taper=float(real("taper", self.taper, "from 0 to 1", lambda x: (x >= 0) & (x <= 1))))
        if self.noise_asd is not None:
            self._store(noise_asd=positive("noise_asd", self.noise_asd))
            if np.shape(self.noise_asd) not in ((), offsets.shape):
                raise ValueError(
                    f"noise_asd must be one number, or one for each of the {len(offsets)} SFTs, "
                    f"got shape {np.shape(self.noise_asd)}"
                )

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency of each bin, in hertz."""
        return (self.first_bin + np.arange(self.bins.shape[-1])) / self.duration

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies of the first and the last bin, in hertz."""
        return self.first_bin / self.duration, (self.first_bin + self.bins.shape[-1] - 1) / self.duration


class Heterodyned(Pytree):
    """One detector's strain, multiplied by `exp(-i (Phi - phi0))` of a known source and low-pass filtered.

    That source's signal is then `exp(i phi0) (F+ h_plus - i Fx h_cross) / 2`.
    To JAX, `samples` and `source` hold the leaves.

    Attributes:
        detector: As in `SFTs`.
        times: GPS seconds, increasing; shape `(n,)`.
        samples: Complex strain; shape `(n,)`.
        source: The source whose phase was taken out.

    Raises:
        ValueError: If the times do not increase, or there is not one finite sample for each.

    Examples:
        >>> times = 1238166018 + 60.0 * np.arange(1440)
        >>> noise = np.random.default_rng(0).normal(size=(1440, 2)) @ [1e-24, 1e-24j]
        >>> data = cgw.Heterodyned("H1", times, noise, cgw.Source(100.0, 1.0, 2.0))
        >>> data.samples.shape
        (1440,)
    """

    detector: str = static()
    times: Float[np.ndarray, " samples"] = static()
    samples: Complex[AnyArray, " samples"]
    source: Source

    def __post_init__(self) -> None:
        times = _increasing("times", self.times)
        self._store(
            detector=detector_name(self.detector),
            times=times,
            samples=_complex("samples", self.samples, len(times), ndim=1),
        )


_Part = TypeVar("_Part", bound=SFTs | Heterodyned)


def times_of(part: SFTs | Heterodyned) -> Float[np.ndarray, " rows"]:
    """The GPS time of each sample, or of each SFT's start."""
    return part.epoch + part.offsets if isinstance(part, SFTs) else part.times


def rows_of(part: _Part, rows: Int[np.ndarray, " rows"]) -> _Part:
    """Only these SFTs or samples."""
    if isinstance(part, Heterodyned):
        return part.replace(times=part.times[rows], samples=part.samples[rows])
    asd = (
        part.noise_asd[rows]
        if isinstance(part.noise_asd, AnyArray) and part.noise_asd.ndim
        else part.noise_asd
    )
    return part.replace(offsets=part.offsets[rows], bins=part.bins[rows], noise_asd=asd)


def _increasing(name: str, times: Any) -> np.ndarray:
    if concrete_tree(times) is None:
        raise ValueError(f"{name} cannot be traced, since Earth's motion is found for them on the host")
    times = real(name, concrete_tree(times))
    if np.ndim(times) != 1 or not len(times):
        raise ValueError(f"{name} must be a list of at least one time, got shape {np.shape(times)}")
    if (np.diff(times) <= 0).any():
        raise ValueError(f"{name} must increase, but entry {np.argmax(np.diff(times) <= 0) + 1} does not")
    return times


def _complex(name: str, values: Any, length: int, ndim: int) -> Any:
    known = concrete(values)
    if not hasattr(values, "shape"):
        values = known
    if values.ndim != ndim or len(values) != length or not values.size:
        wanted = f"({length}, n_bins)" if ndim == 2 else f"({length},)"
        raise ValueError(f"{name} must have shape {wanted} to match the times, got {values.shape}")
    if values.dtype.kind not in "cfiu" or (known is not None and not np.isfinite(known).all()):
        raise ValueError(f"{name} must be finite complex numbers")
    return values if values.dtype.kind == "c" else values.astype(complex)
