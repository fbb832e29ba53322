"""Data made ready for the statistics: whitened, tabulated, and nothing but arrays."""

import weakref
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcgw.data.pieces import Pieces, cut_pieces
from jaxcgw.data.series import Heterodyned, SFTs
from jaxcgw.data.streams import Streams
from jaxcgw.support.backend import is_traced
from jaxcgw.support.checks import array_module, now_unless_traced, require_x64
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import Real

MAX_BINS = 2**28

_TABLES_KEPT = 6

_Table = TypeVar("_Table")


class Prepared(Pytree):
    """What `prepare` returns, and every statistic takes. Its fields are not part of the public interface.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> prepared = cgw.prepare(data)
        >>> print(np.isclose(cgw.fstat(source, prepared), cgw.fstat(source, data)))
        True
    """

    _network: Streams
    _pieces: Pieces


Data = Prepared | SFTs | Heterodyned | Sequence[SFTs | Heterodyned]
"""Prepared data, one detector's raw data, or a tuple with those of several."""


def prepare(data: Data) -> Prepared:
    """Whiten and tabulate data once, for any number of calls to the statistics.

    The result is a pytree of arrays, rounded up to one of a few shapes. So one compiled function serves data
    of other bands, start times and noise. `prepare` itself works under `jit`, `vmap` and `grad`.

    Args:
        data: SFTs or heterodyned series, from one detector or a tuple of them.

    Returns:
        A `Prepared`, which shares no memory with `data`.

    Raises:
        ValueError: If a detector's times overlap, the noise cannot be estimated, or there are over 2^28 bins.

    Warns:
        UserWarning: If dead SFTs or samples are left out: those that are zero, stuck or far too quiet.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> for seed in (0, 1):
        ...     prepared = cgw.prepare(cgw.simulate(source, obs, seed=seed))
        ...     print(f"{jax.jit(cgw.fstat)(source, prepared):.0f}")  # compiled once
        81
        72
    """
    require_x64()
    if isinstance(data, Prepared):
        if data._network.streams[0].middles.ndim != 1:
            raise ValueError("data holds a batch of data sets; map over it with jax.vmap")
        return data
    return prepared_from(Streams.of(raw_parts(data)))


def prepared_from(network: Streams) -> Prepared:
    """Whitened data, tabulated."""
    return _on_device(Prepared(network, cut_pieces(network)))


def raw_parts(data: Data) -> tuple[SFTs | Heterodyned, ...]:
    """Check data that are not prepared, and return them as a tuple."""
    parts: Any = tuple(data) if isinstance(data, tuple | list) else (data,)
    if not parts or not all(isinstance(part, SFTs | Heterodyned) for part in parts):
        raise ValueError(
            "data must come from read_sfts, read_heterodyned or simulate, or be one result of prepare, "
            f"got {type(data).__name__}"
        )
    if any(part.bins.ndim != 2 if isinstance(part, SFTs) else part.samples.ndim != 1 for part in parts):
        raise ValueError("data holds a batch of data sets; map over it with jax.vmap")
    if (
        count := sum((part.bins if isinstance(part, SFTs) else part.samples).size for part in parts)
    ) > MAX_BINS:
        raise ValueError(f"the data hold {count:.3g} bins, over the limit of {MAX_BINS:.3g}; read less band")
    return parts


_latest: weakref.WeakKeyDictionary[SFTs | Heterodyned, tuple[Hashable, Prepared]] = (
    weakref.WeakKeyDictionary()
)


def as_prepared(data: Data) -> Prepared:
    """`prepare(data)`, which is not done again while raw data live and a checksum of every value stands."""
    require_x64()
    if isinstance(data, Prepared) or array_module(parts := raw_parts(data)) is not np:
        return prepare(data)
    leaves, structure = jax.tree.flatten(parts)
    arrays = [np.ascontiguousarray(leaf) for leaf in leaves]
    content = (structure, [(array.shape, array.dtype, zlib.crc32(array.data)) for array in arrays])
    if _latest.get(parts[0], (None,))[0] != content:
        _latest[parts[0]] = (content, prepare(parts))
    return _latest[parts[0]][1]


def reweighted(data: Prepared, factors: Sequence[Real]) -> Prepared:
    """The data with each stream's noise weights multiplied by a factor, or by one for each row."""
    streams = tuple(
        stream.replace(weights=array_module(stream.weights, factor).asarray(stream.weights) * factor)
        for stream, factor in zip(data._network.streams, factors, strict=True)
    )
    network = data._network.replace(streams=streams)
    return Prepared(network, data._pieces.weighted(network))


def derived(data: Prepared, build: Callable[..., _Table], *options: Hashable) -> _Table:
    """`build(data, *options)`. Unless the data are traced it is done now, and the last few are kept."""
    if not all(map(_is_fixed, jax.tree.leaves(data))):
        return build(data, *options)
    kept, key = vars(data).setdefault("_derived", {}), (build, options)
    if key not in kept:
        if len(kept) == _TABLES_KEPT:
            del kept[next(iter(kept))]
        with now_unless_traced():
            kept[key] = _on_device(build(data, *options))
    return kept[key]


def _is_fixed(leaf: Any) -> bool:
    """Unlike a NumPy array, a JAX array cannot be changed in place."""
    return isinstance(leaf, jax.Array) and not is_traced(leaf)


def _on_device(tree: _Table) -> _Table:
    if array_module(tree) is not np:
        return tree
    with now_unless_traced():
        return jax.device_put(jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x), tree))
