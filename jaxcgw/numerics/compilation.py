"""`jax.jit` with options for the CPU: its widest vectors, one core, or a shorter compilation."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxcgw.support.checks import concrete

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


_Decorator = Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]


def wide_jit(*static: int) -> _Decorator[_Arguments, _Result]:
    """`jax.jit` with these static arguments, and AVX-512 where XLA would stop at 256 bits."""
    return partial(_with_options, static, _WIDE)


def serial_jit(*static: int) -> _Decorator[_Arguments, _Result]:
    """`wide_jit` on one core, for a caller with threads of its own."""
    return partial(_with_options, static, _WIDE | _SERIAL)


def quick_jit(*static: int) -> _Decorator[_Arguments, _Result]:
    """`serial_jit`, for a kernel whose compilation a user would notice beside its work."""
    return partial(_with_options, static, _WIDE | _SERIAL | _DIRECT)


def _with_options(
    static: tuple[int, ...], options: dict[str, Any], function: Callable[_Arguments, _Result]
) -> Callable[_Arguments, _Result]:
    """Only an outermost `jit` takes compiler options, so within any transformation this is a plain one."""
    plain = jax.jit(function, static_argnums=static)

    @cache
    def tuned() -> Callable[..., _Result]:
        known = {name: value for name, value in options.items() if _has_options((name, value))}
        return jax.jit(function, static_argnums=static, compiler_options=known)

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return (tuned() if get_opaque_trace_state() == _untransformed() else plain)(*args, **kwargs)

    return call


def scalar_jit(*static: int) -> Callable[[Callable[_Arguments, Array]], Callable[_Arguments, Array]]:
    """`jax.jit` for a real scalar function of positional arguments, whose gradient compiles sooner.

    Under `grad` alone the arguments are known, so the value and gradient can be an outermost `jit` of their
    own, which takes compiler options. In every other case this is a plain `jit`.
    """

    def decorate(function: Callable[_Arguments, Array]) -> Callable[_Arguments, Array]:
        plain: Callable[..., Array] = jax.jit(function, static_argnums=static)

        @wraps(function)
        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Array:
            leaves, structure = jax.tree.flatten(
                [arg for index, arg in enumerate(args) if index not in static]
            )
            moving = {index: leaf for index, leaf in enumerate(leaves) if _is_traced(leaf)}
            if kwargs or not moving or not all(map(_is_known_real, moving.values())):
                return plain(*args, **kwargs)
            rest = {index: leaf for index, leaf in enumerate(leaves) if index not in moving}
            layout = plain, structure, tuple((index, args[index]) for index in sorted(static))
            return _with_direct_gradient(layout, moving, rest)

        return call

    return decorate


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def _is_known_real(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating) and concrete(value) is not None


def _evaluate(layout: _Layout, moving: _Leaves, rest: _Leaves) -> Array:
    function, structure, static = layout
    args = structure.unflatten(leaf for _, leaf in sorted((moving | rest).items()))
    for index, arg in static:
        args.insert(index, arg)
    return function(*args)


def _with_direct_gradient(layout: _Layout, moving: _Leaves, rest: _Leaves) -> Array:
    evaluate = partial(_evaluate, layout, rest=rest)

    def rule(primals: tuple[_Leaves], tangents: tuple[_Leaves]) -> tuple[Array, Array]:
        if any(map(_is_traced, primals[0].values())):
            return jax.jvp(evaluate, primals, tangents)
        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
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
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return get_opaque_trace_state()


@cache
def _has_options(*options: tuple[str, Any]) -> bool:
    """The options are for a CPU alone, and come and go between XLA's releases."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))  # pyright: ignore[reportArgumentType]
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
