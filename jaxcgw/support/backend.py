"""All that touches JAX's internals, and the tricks that XLA's CPU back end needs. Other devices get none."""

import gc
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.backend import get_backend
from jax.extend.core import get_opaque_trace_state

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Layout = tuple[Callable[..., Array], Any, tuple[tuple[int, Any], ...]]
"""A function, the tree of its array arguments, and its static arguments with their places."""
_Leaves = dict[int, Any]

_WIDE = {"xla_cpu_prefer_vector_width": 512}
_SERIAL = {"xla_cpu_multi_thread_eigen": False, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Sharing a short loop between threads takes nearly twice the CPU time, and saves no waiting."""
_DIRECT = {"xla_cpu_use_fusion_emitters": False}
"""XLA then writes LLVM code directly, not through MLIR, and compiles small kernels in half the time."""
_ACCELERATOR_BATCH = 2**16
_MOST_PROGRAMS = 80

_left_by_jobs = Counter[str]()


def is_traced(value: Any) -> bool:
    """Whether a value is one of JAX's tracers."""
    return isinstance(value, jax.core.Tracer)


def known_value(value: Any) -> Any:
    """A value itself or, for a tracer, the value that it has under `grad` alone; or else None."""
    return value.to_concrete_value() if is_traced(value) else value


def untraced() -> AbstractContextManager[Any]:
    """A context in which JAX computes at once, even within `jit`."""
    return jax.core.eval_context()


def transforming() -> bool:
    """Whether this runs within `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _untransformed()


@contextmanager
def on_host() -> Iterator[None]:
    """A context in which JAX computes at once in 64 bits, on the CPU.

    If `JAX_PLATFORMS` leaves the CPU out, the default device serves: a GPU has float64 too.
    """
    try:
        host = jax.devices("cpu")[0]
    except RuntimeError:
        host = None
    with untraced(), jax.enable_x64(True), jax.default_device(host):
        yield


@contextmanager
def bounded_code() -> Iterator[None]:
    """A context for a job that compiles for each size. Once such jobs have left much code, all is dropped.

    Compiled code takes memory maps. Linux gives a process 65,530, and XLA aborts when they run out.
    """
    if _left_by_jobs.total() > _MOST_PROGRAMS:
        _left_by_jobs.clear()
        jax.clear_caches()
        gc.collect()
    before = len(get_backend().live_executables())
    try:
        yield
    finally:
        _left_by_jobs.update(programs=max(len(get_backend().live_executables()) - before, 0))


def on_cpu() -> bool:
    """Whether JAX's default device is a CPU."""
    return jax.default_backend() == "cpu"


def within_cache(items: int) -> int:
    """How many items to work on at once: so many as a CPU's cache holds, or enough to fill an accelerator."""
    return items if on_cpu() else max(items, _ACCELERATOR_BATCH)


def jit(
    *static: int, serial: bool = False, quick: bool = False, scalar: bool = False
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """`jax.jit` with these static arguments, and on a CPU with AVX-512 where XLA would stop at 256 bits.

    Only an outermost `jit` takes compiler options, so within any transformation this is a plain one.

    Args:
        *static: The places of the static arguments.
        serial: Whether to keep to one core, for short loops or a caller with threads of its own.
        quick: Whether to compile sooner, for a kernel whose compilation a user would notice beside its work.
        scalar: For a real scalar function of positional arguments, only its gradient takes an option, and is
            `quick`. Under `grad` alone the arguments are known, so that can be an outermost `jit` of its own.
    """
    options = _WIDE | (_SERIAL if serial else {}) | (_DIRECT if quick else {})

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        plain: Callable[..., Any] = jax.jit(function, static_argnums=static)

        @cache
        def tuned() -> Callable[..., _Result]:
            known = {name: value for name, value in options.items() if _has_options((name, value))}
            return jax.jit(function, static_argnums=static, compiler_options=known)

        @wraps(function)
        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            if scalar:
                return plain(*args, **kwargs) if kwargs else _scalar_call(plain, static, args)
            return (plain if transforming() else tuned())(*args, **kwargs)

        return call

    return decorate


def missing_options() -> list[str]:
    """Those of `jit`'s options that this release of XLA lacks. Kernels do without them, and may be slower."""
    options = _WIDE | _SERIAL | _DIRECT
    return [name for name, value in options.items() if on_cpu() and not _has_options((name, value))]


def in_groups(function: Callable[..., Any], most: int) -> Callable[..., Any]:
    """`function`, which `vmap` on a CPU is to run for `most` items at a time, so that they stay in cache.

    It must close over no traced value.
    """
    if not on_cpu():
        return function
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def loop(_: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        mapped = {index: leaves[index] for index, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def one(item: dict[int, Array]) -> Any:
            return function(*structure.unflatten(item.get(index, leaf) for index, leaf in enumerate(leaves)))

        result = lax.map(one, mapped, batch_size=most if most > 1 else None)
        return result, jax.tree.map(lambda _: True, result)

    # A custom batching rule has no transpose, so derivatives take the plain function.
    differentiable = jax.custom_jvp(lambda *args: grouped(*args))
    differentiable.defjvp(partial(jax.jvp, function))
    return differentiable


def once(tree: Any) -> Any:
    """Real arrays, which XLA is to compute once, and not again within each result that uses them.

    It repeats any amount of cheap arithmetic, even across an optimisation barrier, but never a division. This
    one changes no value, though XLA cannot tell.
    """

    def divided(leaf: Any) -> Any:
        return leaf / jnp.where(jnp.isnan(leaf), 2, 1).astype(leaf.dtype) if isinstance(leaf, Array) else leaf

    return jax.tree.map(divided, tree)


def unfused(true: Array, function: Callable[[], Array]) -> Array:
    """`function()`, which XLA is not to join to a reshape that follows, since that would not be vectorised.

    It needs a flag that is known to be `true` only at run time.
    """
    if not on_cpu():
        return function()
    return lax.cond(true, function, lambda: jnp.zeros_like(jax.eval_shape(function)))


def _scalar_call(plain: Callable[..., Array], static: tuple[int, ...], args: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten([arg for index, arg in enumerate(args) if index not in static])
    moving = {index: leaf for index, leaf in enumerate(leaves) if is_traced(leaf)}
    if not moving or not all(map(_is_known_real, moving.values())):
        return plain(*args)
    rest = {index: leaf for index, leaf in enumerate(leaves) if index not in moving}
    return _with_direct_gradient(
        (plain, structure, tuple((i, args[i]) for i in sorted(static))), moving, rest
    )


def _is_known_real(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating) and known_value(value) is not None


def _evaluate(layout: _Layout, moving: _Leaves, rest: _Leaves) -> Array:
    function, structure, static = layout
    args = structure.unflatten(leaf for _, leaf in sorted((moving | rest).items()))
    for index, arg in static:
        args.insert(index, arg)
    return function(*args)


def _with_direct_gradient(layout: _Layout, moving: _Leaves, rest: _Leaves) -> Array:
    evaluate = partial(_evaluate, layout, rest=rest)

    def rule(primals: tuple[_Leaves], tangents: tuple[_Leaves]) -> tuple[Array, Array]:
        if any(map(is_traced, primals[0].values())):
            return jax.jvp(evaluate, primals, tangents)
        with untraced():
            value, gradient = _direct_gradient()(layout, primals[0], rest)
        return value, _along(gradient, tangents[0])

    differentiable = jax.custom_jvp(lambda moving: evaluate(moving))
    differentiable.defjvp(rule)
    return differentiable(moving)


@cache
def _direct_gradient() -> Callable[[_Layout, _Leaves, _Leaves], tuple[Array, _Leaves]]:
    options = _DIRECT if _has_options(*_DIRECT.items()) else None
    return jax.jit(jax.value_and_grad(_evaluate, 1), static_argnums=0, compiler_options=options)


@jax.jit
def _along(gradient: _Leaves, step: _Leaves) -> Array:
    return sum((jnp.sum(gradient[index] * step[index]) for index in step), jnp.zeros(()))


@cache
def _untransformed() -> Any:
    with untraced():
        return get_opaque_trace_state()


@cache
def _has_options(*options: tuple[str, Any]) -> bool:
    """The options are for a CPU alone, and come and go between XLA's releases."""
    if not on_cpu():
        return False
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
