"""A detector's strain in time, from which SFTs are made."""

import numpy as np
from jaxtyping import Float

from jaxcgw.model.detector import detector_name
from jaxcgw.support.checks import concrete, number, positive, real
from jaxcgw.support.pytree import Pytree, static
from jaxcgw.support.types import AnyArray


class Strain(Pytree):
    """One detector's evenly sampled strain, for `make_sfts`.

    Attributes:
        detector: The detector's name, such as "H1", or a `Detector`.
        start: The GPS time of the first sample.
        rate: Samples a second.
        samples: Real strain, with NaN where data are missing. A run of zeros or of one value counts as
            missing too. The samples are not copied, so they may be a memory map.

    Raises:
        ValueError: If the start or the rate is out of range, or the samples are not a list of real numbers.

    Examples:
        >>> strain = cgw.Strain("H1", start=1238166018, rate=256, samples=np.sin(np.arange(16384)))
        >>> print(len(strain.samples) / strain.rate, "s")
        64.0 s
    """

    detector: str = static()
    start: float = static()
    rate: float = static()
    samples: Float[AnyArray, " samples"]

    def __post_init__(self) -> None:
        if np.ma.isMaskedArray(self.samples):
            self._store(samples=np.ma.filled(self.samples * 1.0, np.nan))
        samples = concrete(self.samples)
        if samples is None:
            raise ValueError("samples cannot be traced, since SFTs are made on the host")
        if samples.ndim != 1 or not samples.size or samples.dtype.kind not in "fiu":
            raise ValueError(
                f"samples must be a list of real numbers, got {samples.dtype} of shape {samples.shape}"
            )
        self._store(
            detector=detector_name(self.detector),
            start=real("start", number("start", self.start), "a GPS time, from 0 on", lambda x: x >= 0),
            rate=positive("rate", number("rate", self.rate)),
            samples=samples,
        )
