"""Argument checks. Bad concrete values raise `ValueError`; traced ones pass, and kernels turn them to NaN."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcgw.support.backend import is_traced, known_value, untraced

_Result = TypeVar("_Result")


def require_x64() -> None:
    """Refuse to go on in 32-bit mode, in which a phase of 1e9 cycles has no correct digit."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "jaxcgw needs 64-bit floats, and JAX's 64-bit mode is off. Before making any array, add: "
            'jax.config.update("jax_enable_x64", True)'
        )


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array if it is known now (as it is under `grad` alone), else None."""
    value = known_value(value)
    return None if value is None else np.asarray(value)


def concrete_tree(tree: Any) -> Any:
    """The pytree with NumPy leaves if every one of them is known now, else None."""
    leaves, structure = jax.tree.flatten(tree)
    known = [concrete(leaf) for leaf in leaves]
    return None if any(leaf is None for leaf in known) else jax.tree.unflatten(structure, known)


def real(
    name: str, value: Any, rule: str = "finite", holds: Callable[[np.ndarray], Any] | None = None
) -> Any:
    """Check that `value` is real, finite and passes `holds`, and return it as floats.

    Concrete input comes back as a Python float or a NumPy array, so that it stays concrete under `jit`.
    Which of them depends on the value, so the caller's annotation says.
    `rule` completes the sentence "`name` must be ...".
    """
    if _any_traced(value):
        traced = jax.numpy.asarray(value)
        known = concrete(traced)
        if known is not None:
            real(name, known, rule, holds)
        return traced.astype(float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a real number or an array of them, got {value!r:.60}")
    array = array.astype(float, copy=False)
    good = np.isfinite(array) if holds is None else np.isfinite(array) & holds(array)
    if not good.all():
        raise ValueError(f"{name} must be {rule}, got {array[~good].flat[0]:.10g}")
    return float(array) if array.ndim == 0 else array


def number(name: str, value: Any) -> float:
    """Check that `value` is one finite number, known now."""
    checked = real(name, value)
    if not isinstance(checked, float):
        raise ValueError(f"{name} must be a single number, not an array or a traced value")
    return checked


def positive(name: str, value: Any) -> Any:
    """`real`, for a value above zero."""
    return real(name, value, "positive and finite", lambda x: x > 0)


def fraction(name: str, value: Any) -> Any:
    """`real`, for a value strictly between 0 and 1."""
    return real(name, value, "between 0 and 1, both excluded", lambda x: (x > 0) & (x < 1))


def whole(name: str, value: Any, least: int = 0) -> int:
    """Check that `value` is a concrete whole number of at least `least`."""
    known = concrete(value)
    if known is None:
        raise ValueError(f"{name} sets an array's size, so it cannot be traced: mark it static under jit")
    if known.ndim or known.dtype.kind not in "fiu" or not np.isfinite(known) or known % 1 or known < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r:.60}")
    return int(known)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Check that `value` is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r:.60}")
    return value


def is_float32(dtype: DTypeLike | None) -> bool:
    """Check that `dtype` is float32, float64 or None, and tell whether it is the first."""
    try:
        name = "float64" if dtype is None else np.dtype(dtype).name
    except TypeError:
        name = dtype
    return one_of("dtype", name, ("float32", "float64")) == "float32"


def refuse_nan(result: jax.Array, message: str, inputs: Any) -> jax.Array:
    """Raise `message` if a kernel gave NaN for concrete `inputs`, as it does to decline too large a job."""
    known = concrete(result)
    # The minimum of real and imaginary parts together is NaN if any is, and is the quickest way to tell.
    failed = known is not None and np.isnan(known.ravel().view(np.real(known).dtype).min(initial=0))
    if failed and (inputs := concrete_tree(inputs)):
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(inputs))
        raise ValueError(message if finite else "an argument holds NaN or an infinity")
    return result


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is traced, else `numpy`, which keeps 64 bits and stays concrete in `jit`."""
    return jax.numpy if _any_traced(values) else np


def now_unless_traced(*values: Any) -> AbstractContextManager[Any]:
    """A context in which JAX computes at once, even within `jit`, unless one of `values` is traced."""
    return nullcontext() if _any_traced(values) else untraced()


def eagerly(function: Callable[..., _Result], *args: Any) -> _Result:
    """`function(*args)`. If no argument is traced it runs now, even within `jit`, and gives NumPy arrays."""
    with now_unless_traced(args):
        result = function(*args)
    return result if _any_traced(args) else jax.device_get(result)


def _any_traced(tree: Any) -> bool:
    return any(is_traced(leaf) for leaf in jax.tree.leaves(tree))
