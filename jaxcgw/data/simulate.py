"""Simulated SFTs: Gaussian noise and injected sources."""

import math
import warnings
import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Int, PRNGKeyArray

from jaxcgw.data.adding import signal_in_sfts, warn_if_outside, with_signals
from jaxcgw.data.injection import Injection
from jaxcgw.data.prepared import MAX_BINS, Prepared, raw_parts
from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.model.constants import EARTH_SPEED
from jaxcgw.model.detector import detector_at, detector_name
from jaxcgw.model.earth import CircularEarth, CircularMotion
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.model.presence import FAINTEST, misdated, network_absence
from jaxcgw.model.source import Signal, Source, components, singles
from jaxcgw.support.checks import (
    array_module,
    concrete,
    concrete_tree,
    now_unless_traced,
    positive,
    real,
    require_x64,
    whole,
)
from jaxcgw.support.types import AnyArray, Scalar

_NOISE_SFTS, _NOISE_BINS = 48, 64
"""Noise is drawn in blocks of this shape, each with its own key, so a bin's noise is the same in any band."""
_MARGIN_BINS = 140
"""Room for a running median and the wings of a signal."""


def simulate(
    sources: Signal,
    obs: Network | SFTs | Heterodyned | Sequence[SFTs | Heterodyned],
    *,
    f_min: float | None = None,
    f_max: float | None = None,
    sft_duration: float = 1800.0,
    noise: bool = True,
    seed: int | Int[AnyArray, ""] | PRNGKeyArray = 0,
) -> tuple[Any, ...]:
    """SFTs of white Gaussian noise, at each observation's `noise_asd`, with sources added.

    Given data in place of observations, it adds the sources to those, with their own gaps and windows.

    Each segment of an observation is filled from its start with as many whole SFTs as fit. They have a
    rectangular window, and carry their `noise_asd`; replace it with None to have it estimated. They also
    carry a circular model of Earth's motion, if the observation has one.

    `jit`, `vmap` and `grad` apply to the sources, the seed and `noise_asd`. The band and the observations'
    times set the arrays' shapes, so they must be known: close over them.

    Args:
        sources: A source, a batch, a tuple of either, or () for noise alone.
        obs: An observation from `Observation.from_gps`, or a tuple with one for each detector. Or SFTs or
            heterodyned series, which set all that the other arguments would.
        f_min: The lowest frequency, in hertz. The default leaves room to search the sky around the sources.
        f_max: The highest. The band is widened to whole bins.
        sft_duration: The length of one SFT, in seconds.
        noise: False gives the signals alone.
        seed: An integer or a JAX key. The noise is independent between detectors, start times and bins.

    Returns:
        One `SFTs` for each observation; or new data like those given, one for each detector.

    Raises:
        ValueError: If no SFT fits, the SFTs would hold over 2^28 bins, a source changes too fast for them, or
            a real strain would be lost in the default `noise_asd` of 1.

    Warns:
        UserWarning: If the band misses some or all of a source, or its modulations miss the data.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> (sfts,) = cgw.simulate(source, obs, seed=1)
        >>> print(sfts.detector, len(sfts.offsets), "SFTs")
        H1 48 SFTs
    """
    require_x64()
    sources = _each(sources)
    given: Any = obs
    if isinstance(first := obs[0] if isinstance(obs, tuple | list) and obs else obs, Prepared):
        raise ValueError("signals are added to SFTs or series before prepare; pass those")
    if isinstance(first, SFTs | Heterodyned):
        if (f_min, f_max, sft_duration, noise) != (None, None, 1800.0, True):
            raise ValueError(
                "data bring their own band and noise, so leave out f_min, f_max, sft_duration and noise"
            )
        return with_signals(sources, raw_parts(given))
    levels, network = _known_times(detectors(given), (f_min, f_max, sft_duration))
    duration = float(positive("sft_duration", sft_duration))
    with now_unless_traced(seed):
        key = _key(seed)
    names = _detector_names(network)
    if noise:
        _check_noise_is_set(sources, levels)
    starts = [_sft_starts(part, duration) for part in network]
    signals = [
        partial(signal_in_sfts, part, network[0], begins, duration)
        for part, begins in zip(network, starts, strict=True)
    ]

    if f_min is None or f_max is None:
        low, high = _natural_band(
            [signal(_phase_only(source), 0, 1) for signal in signals for source in sources], duration
        )
        f_min, f_max = low if f_min is None else f_min, high if f_max is None else f_max
    first_bin, size = _bins(f_min, f_max, duration)
    _check_size(sum(map(len, starts)) * size)

    data, heard = [], set()
    for name, part, begins, signal, level in zip(names, network, starts, signals, levels, strict=True):
        epoch, bins = math.floor(part.epoch), np.zeros((len(begins), size), complex)
        if noise:
            bins = _unit_noise(key, f"{name} {epoch}", len(begins), first_bin, size) * (
                level * math.sqrt(duration) / 2
            )
        for index, source in enumerate(sources):
            injection = signal(source, first_bin, size)
            heard |= {index} if _shows(source, injection) else set()
            warn_if_outside(
                injection, name, first_bin / duration, (first_bin + size - 1) / duration, duration
            )
            bins = injection.bins + bins
        offsets = begins + (float(part.epoch) - epoch)
        motion = CircularMotion.of(part.earth, part.epoch) if isinstance(part.earth, CircularEarth) else None
        data.append(SFTs(name, epoch, offsets, duration, first_bin, bins, noise_asd=level, _motion=motion))
    for index, source in enumerate(sources):
        _warn_if_missed(source, index in heard, network, starts, duration)
    return tuple(data)


def _each(sources: Signal) -> tuple[Source, ...]:
    """The single sources of a signal whose components may be batches."""
    each = []
    for part in sources if isinstance(sources, tuple | list) else [sources]:
        is_batch = isinstance(part, Source) and np.ndim(part.f0) and array_module(part) is np
        each += singles(jax.tree.map(np.ravel, part)) if is_batch else [part]
    return components(each, "sources") if each else ()


def _known_times(network: Sequence[Observation], sizes: tuple) -> tuple[list[Scalar], list[Observation]]:
    """Each detector's noise level, which may be traced, and the rest of its observation, which may not."""
    known = concrete_tree([obs.replace(noise_asd=1.0) for obs in network])
    if known is None or concrete_tree(sizes) is None:
        raise ValueError(
            "obs, f_min, f_max and sft_duration set the SFTs' shape, so they cannot be traced, but for "
            "noise_asd: make them outside jit and vmap, and close over them"
        )
    return [obs.noise_asd for obs in network], known


def _key(seed: int | AnyArray) -> PRNGKeyArray:
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.ndim:
            raise ValueError(f"seed holds a batch of keys of shape {seed.shape}; map over it with jax.vmap")
        return seed
    if isinstance(seed, AnyArray) and seed.shape == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(seed))
    if array_module(seed) is np:
        return jax.random.key(np.uint64(whole("seed", seed)))
    if jnp.ndim(seed) or not jnp.issubdtype(jnp.result_type(seed), jnp.integer):
        raise ValueError(f"seed must be a whole number or a JAX key, got {seed!r:.60}")
    return jax.random.key(jnp.asarray(seed, np.uint64))


def _unit_noise(
    key: PRNGKeyArray, label: str, rows: int, first_bin: int, size: int
) -> Complex[AnyArray, "rows size"]:
    """Normal real and imaginary parts."""
    down = np.arange(-(-rows // _NOISE_SFTS))
    across = np.arange(first_bin // _NOISE_BINS, (first_bin + size - 1) // _NOISE_BINS + 1)
    block = partial(_noise_block, key, np.uint32(zlib.crc32(label.encode())))
    if array_module(key) is np:
        with now_unless_traced():
            table = np.block([[np.asarray(block(row, column)) for column in across] for row in down])
    else:
        blocks = jax.vmap(jax.vmap(block, (None, 0), 1), (0, None))(down, across)
        table = blocks.reshape(len(down) * _NOISE_SFTS, -1)
    return table[:rows, first_bin % _NOISE_BINS :][:, :size]


@jax.jit
def _noise_block(key: PRNGKeyArray, *numbers: Array) -> Array:
    for number in numbers:
        key = jax.random.fold_in(key, number)
    return jax.lax.complex(*jax.random.normal(key, (2, _NOISE_SFTS, _NOISE_BINS)))


def _phase_only(source: Source) -> Source:
    """The source with its amplitudes, which may be traced, replaced."""
    known = concrete_tree(source.replace(h_plus=1.0, h_cross=1.0, psi=0.0, phi0=0.0))
    if known is None:
        raise ValueError(
            "a source with a traced frequency or direction cannot set the band: give f_min and f_max"
        )
    return jax.tree.map(float, known)


def _natural_band(injections: list[Injection], duration: float) -> tuple[float, float]:
    """A band that also holds the same sources in any other direction."""
    if not injections:
        raise ValueError("with no source to set the band, give f_min and f_max")
    low, high = min(one.lowest.min() for one in injections), max(one.highest.max() for one in injections)
    margin = _MARGIN_BINS / duration + 2 * EARTH_SPEED * high
    return max(0.0, float(low - margin)), float(high + margin)


def _bins(f_min: float, f_max: float, duration: float) -> tuple[int, int]:
    """The first bin and the number of bins."""
    low = real("f_min", f_min, "zero or more", lambda f: f >= 0)
    high = real("f_max", f_max, f"at least f_min, {low:.10g} Hz", lambda f: f >= low)
    first = math.floor(low * duration + 1e-6)
    return first, math.ceil(high * duration - 1e-6) + 1 - first


def _shows(source: Source, injection: Injection) -> bool:
    """Whether the bins show that a source is on at some time. Asking its modulations costs a compilation."""
    known = concrete_tree((source.h_plus, source.h_cross, injection.bins)) if source.modulations else None
    return known is not None and np.abs(known[2]).max() > math.sqrt(FAINTEST) * math.hypot(*known[:2])


def _warn_if_missed(
    source: Source, shows: bool, network: list[Observation], starts: list[np.ndarray], duration: float
) -> None:
    if not source.modulations or (known := concrete_tree(source)) is None:
        return
    filled = [
        obs.replace(segments=obs.epoch + np.column_stack([begins, begins + duration]))
        for obs, begins in zip(network, starts, strict=True)
    ]
    if message := (not shows and network_absence(known, filled)) or misdated(known, network[0], network[0]):
        warnings.warn(message, stacklevel=3)


def _detector_names(network: Sequence[Observation]) -> list[str]:
    if any(not obs.detector and not obs.epoch for obs in network):  # only a circular model has no GPS epoch
        raise ValueError('SFTs name their detector, so obs must be like Observation.from_gps("H1", ...)')
    names = [obs.detector or detector_name(detector_at(obs.site, obs.arms)) for obs in network]
    if len(set(names)) < len(names):
        raise ValueError(f"obs must have each detector once, got {names}; use segments= for gaps")
    return names


def _check_noise_is_set(sources: Sequence[Source], levels: Sequence[Scalar]) -> None:
    amplitudes = concrete_tree([(source.h_plus, source.h_cross) for source in sources]) or []
    loudest = max((math.hypot(*pair) for pair in amplitudes), default=0.0)
    if 0 < loudest < 1e-12 and any(concrete(level) == 1 for level in levels):
        raise ValueError(
            f"a strain of {loudest:.2g} would be lost in the default noise_asd of 1; give the noise level, "
            "as in Observation.from_gps(..., noise_asd=1e-23), or pass noise=False"
        )


def _check_size(count: float) -> None:
    if count > MAX_BINS:
        raise ValueError(
            f"these SFTs would hold at least {count:.3g} bins, and the limit is {MAX_BINS:.3g}; "
            "simulate a narrower band (f_min, f_max) or a shorter observation at a time"
        )


def _sft_starts(obs: Observation, duration: float) -> np.ndarray:
    """When each SFT begins, in the observation's time `t`."""
    begins, ends = np.asarray(obs.intervals).T
    # GPS times are rounded to 0.2 microseconds, which must not cost a segment its last SFT.
    counts = np.floor((ends - begins + 1e-6) / duration)
    if not counts.any():
        raise ValueError(
            f"sft_duration is {duration:g} s, but the longest segment of {obs.detector} data "
            f"is {(ends - begins).max():g} s"
        )
    _check_size(counts.sum())
    return np.concatenate([begin + duration * np.arange(n) for begin, n in zip(begins, counts, strict=True)])
