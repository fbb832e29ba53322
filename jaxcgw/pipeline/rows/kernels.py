"""The compiled loops of a search: 2F along rows, sums of shifted rows, and the loudest row in each column.

Each takes its work as arrays of one fixed shape with a first axis of devices, and a count of what is used.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxcgw.data.sampling import Sampled
from jaxcgw.detection.line_robust import LineRobust
from jaxcgw.detection.resampling import Layout
from jaxcgw.detection.rows import row_power
from jaxcgw.model.source import Source
from jaxcgw.numerics.sharding import replicate, share_out
from jaxcgw.support.backend import jit, on_cpu
from jaxcgw.support.types import AnyArray

_LAST_ROW = 2**31 - 1
_SEGMENTS_AT_ONCE = 10


class Setup(NamedTuple):
    """What the kernels are compiled for. With `robust`, `owners` numbers each stream's detector."""

    mesh: Mesh | None
    robust: LineRobust | None
    owners: tuple[int, ...] | None

    @property
    def devices(self) -> int:
        """How many share the work."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def statistics(self) -> int:
        """The network's 2F, and each detector's if they are needed."""
        return 1 if self.owners is None else 2 + max(self.owners)

    def shared(self, items: Any, count: int, steps: int, together: int) -> tuple[Any, Array]:
        """Up to `devices steps together` items in that shape, and the number of steps that hold any."""
        used = max(math.ceil(count / (self.devices * together)), 1)
        order = np.arange(self.devices)[:, None, None] * used + np.arange(steps)[None, :, None]
        order = np.minimum(order * together + np.arange(together)[None, None], count - 1)
        work = jax.tree.map(lambda leaf: leaf[order], items), np.full(self.devices, used)
        return replicate(work, self.mesh)


class Columns(NamedTuple):
    """A row's number, and the range of its columns that count."""

    row: Int[AnyArray, "*rows"]
    first: Int[AnyArray, "*rows"]
    end: Int[AnyArray, "*rows"]


def _keys(two_f: Float[Array, "statistics columns"], columns: Array, own: Columns, setup: Setup) -> Array:
    """Whole numbers in the order of the statistic, whose low bits give the row. An earlier row wins a tie."""
    value = two_f[0] if setup.robust is None else jnp.maximum(setup.robust.discounted(two_f), 1e-3)
    bits = lax.bitcast_convert_type(jnp.abs(value), np.int32).astype(np.int64)
    return jnp.where((columns >= own.first) & (columns < own.end), bits << 32 | _LAST_ROW - own.row, 0)


def from_keys(keys: Int[np.ndarray, " columns"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns that hold a template, with the statistic and the row of each one's loudest."""
    columns = np.flatnonzero(keys)
    return (
        columns,
        (keys[columns] >> 32).astype(np.int32).view(np.float32),
        _LAST_ROW - (keys[columns] & _LAST_ROW),
    )


def _on_each_device(loop: Callable[[Any, Any, Array], Any], common: Any, work: Any, setup: Setup) -> Any:
    def local(common: Any, work: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], loop(common, *jax.tree.map(lambda leaf: leaf[0], work)))

    return share_out(local, common, work, setup.mesh)


def _step(items: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], items)


@jit(2, 3, serial=True, quick=True)
def loudest_rows(data: Sampled, work: Any, layout: Layout, setup: Setup) -> Int[Array, " columns"]:
    """The largest key in each column, for work of (start, step, `Columns`) in one coherent segment."""
    columns = jnp.arange(layout.fft_length or 0, dtype=np.int32)

    def loop(data: Sampled, items: Any, count: Array) -> Array:
        def keys(start: Source, step: Array, own: Columns) -> Array:
            return _keys(row_power(start, step, data, layout, setup.owners), columns, own, setup)

        def add_rows(index: Array, best: Array) -> Array:
            return reduce(jnp.maximum, jax.vmap(keys)(*_step(items, index)), best)

        return lax.fori_loop(0, count, add_rows, jnp.zeros(len(columns), np.int64))

    return _on_each_device(loop, data, work, setup).max(axis=0)


@jit(2, 3, serial=True, quick=True)
def coarse_rows(data: Sampled, work: Any, layout: Layout, setup: Setup) -> Array:
    """2F along rows, for work of (start, step), whose three axes lead the result."""

    def loop(data: Sampled, items: Any, count: Array) -> Array:
        def add_rows(index: Array, rows: Array) -> Array:
            power = jax.vmap(partial(row_power, data=data, layout=layout, owners=setup.owners))
            return rows.at[index].set(power(*_step(items, index)))

        return lax.fori_loop(
            0, count, add_rows, jnp.zeros((*items[1].shape, setup.statistics, layout.fft_length), np.float32)
        )

    return _on_each_device(loop, data, work, setup)


@partial(jax.jit, donate_argnums=0)
def stored(
    table: Float[Array, "statistics cells"], rows: Array, first: int, used: int, weight: float
) -> Array:
    """The table, with the first `used` steps of each device's `coarse_rows` written from row `first` on.

    What 2F exceeds its mean in noise by is multiplied by `weight`.
    """
    devices, _, together, _, width = rows.shape

    def store(index: Array, table: Array) -> Array:
        part = rows[index // used, index % used].swapaxes(0, 1).reshape(len(table), -1)
        part = weight * part + 4 * (1 - weight)
        return lax.dynamic_update_slice_in_dim(table, part, (first + index * together) * width, axis=1)

    return lax.fori_loop(0, devices * used, store, table)


class Shifts(NamedTuple):
    """In each segment, a fine row's column c is `offset + rate c` columns along the coarse row at `base`."""

    base: Int[AnyArray, "*rows segments"]
    offset: Float[AnyArray, "*rows segments"]
    rate: Float[AnyArray, "*rows segments"]


class Chunks(NamedTuple):
    """A fine row is summed in `number` chunks of `size` columns, each with its own shifts.

    A coarse row is `width` columns long, and is held `copies` times, each a part of a step above the last.
    """

    number: int
    size: int
    width: int
    copies: int


@jit(2, 3, 4, serial=True)
def loudest_sums(
    table: Array, work: Any, chunks: Chunks, setup: Setup, every: bool
) -> tuple[Int[Array, " columns"], Float[Array, "devices chunks rows size"]]:
    """The largest key in each column, for work of (`Shifts`, `Columns`) on a table of coarse rows.

    If asked, also `every` template's statistic, or zero where there is none. Otherwise that has no rows.
    """

    def loop(table: Array, items: Any, count: Array) -> tuple[Array, Array]:
        shifts, own = jax.tree.map(lambda leaf: leaf[:, 0], items)

        def one_chunk(first: Array) -> tuple[Array, Array]:
            middle = first + (chunks.size - 1) / 2
            fine = jnp.round(chunks.copies * (shifts.offset + shifts.rate * middle - (middle - first)))
            whole, copy = jnp.divmod(fine.astype(np.int32), chunks.copies)
            starts, columns = (
                shifts.base + copy * chunks.width + whole,
                first + jnp.arange(chunks.size, dtype=np.int32),
            )

            def keys_of(row: Array) -> tuple[Array, Array]:
                def add_segment(total: Array, start: Array) -> tuple[Array, None]:
                    return total + lax.dynamic_slice_in_dim(
                        table, start, chunks.size, axis=1, allow_negative_indices=False
                    ), None

                zero = jnp.zeros((len(table), chunks.size), np.float32)
                total = lax.scan(add_segment, zero, starts[row], unroll=_SEGMENTS_AT_ONCE)[0]
                keys = _keys(total, columns, _step(own, row), setup)
                return keys, lax.bitcast_convert_type((keys >> 32).astype(np.int32), np.float32)

            def add_row(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                (keys, statistic), (best, values) = keys_of(row), state
                return jnp.maximum(best, keys), values.at[row].set(statistic) if every else values

            if not on_cpu():
                # One row would leave an accelerator idle. The rows past `count` repeat others.
                keys, values = jax.vmap(keys_of)(jnp.arange(len(own.row)))
                return keys.max(axis=0), values[: every * len(values)]
            needed = jnp.any((own.first < first + chunks.size) & (own.end > first))
            nothing = (
                jnp.zeros(chunks.size, np.int64),
                jnp.zeros((every * len(own.row), chunks.size), np.float32),
            )
            return lax.fori_loop(0, count * needed, add_row, nothing)

        return lax.map(one_chunk, chunks.size * jnp.arange(chunks.number, dtype=np.int32))

    keys, values = _on_each_device(loop, table, work, setup)
    return keys.max(axis=0).ravel(), values
