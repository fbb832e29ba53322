"""Spreading independent work over a CPU's cores, or over the devices of a mesh in one process or many."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcgw.support.backend import is_traced, on_cpu, transforming
from jaxcgw.support.checks import concrete_tree

MOST_THREADS = 4
"""Each holds a cache of its own. On more cores, run several jobs or make each core a device."""

_Result = TypeVar("_Result")


def check_mesh(mesh: Mesh | None) -> Mesh | None:
    """Check `mesh`, and return its devices as a mesh of one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise ValueError(f"mesh must be a jax.sharding.Mesh with devices, or None, got {mesh!r:.60}")
    return Mesh(mesh.devices.ravel(), ("work",))


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    """Put concrete arrays, which every process must hold alike, on all of a checked mesh's devices."""
    if mesh is None or concrete_tree(tree) is None:
        return tree
    everywhere = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, everywhere, lambda _: array)

    return jax.tree.map(place, tree)


def share_out(function: Callable[[Any, Any], Any], common: Any, items: Any, mesh: Mesh | None) -> Any:
    """`function(common, items)`, with the first axis of `items` divided among a checked mesh's devices.

    Call it under `jit`. `function` must treat items independently and return arrays with that first axis. The
    count need not divide evenly, and every device, so every process, ends with the whole result.
    """
    if mesh is None:
        return function(common, items)
    count = len(jax.tree.leaves(items)[0])

    def pad(leaf: jax.Array) -> jax.Array:
        return jnp.pad(leaf, [(0, -count % mesh.size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    def local(common: Any, items: Any) -> Any:
        return jax.lax.all_gather(function(common, items), "work", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("work")
    shared = jax.shard_map(local, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], shared(common, jax.tree.map(pad, items)))


def in_order(work: Callable[[int], _Result], items: range, mesh: Mesh | None) -> Iterator[_Result]:
    """`map`. On a CPU with no mesh, it runs on several threads that never get far ahead."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, MOST_THREADS, len(items))
    if threads <= 1 or mesh is not None or not on_cpu() or transforming():
        yield from map(work, items)
        return
    x64 = jax.enable_x64.value

    def threaded(item: int) -> _Result:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread alone
            return work(item)

    pool, waiting = ThreadPoolExecutor(threads), iter(items)
    try:
        running = deque(pool.submit(threaded, item) for item in islice(waiting, 2 * threads))
        while running:
            result = running.popleft().result()
            running.extend(pool.submit(threaded, item) for item in islice(waiting, 1))
            yield result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
