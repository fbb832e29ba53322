"""Loops whose length is known only at run time, and derivatives through them."""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray, Real

Kernel = Callable[[Any, Any], Any]


def total(terms: Iterable[Any]) -> Any:
    """The sum over a short first axis, as additions that XLA fuses with their neighbours."""
    return reduce(operator.add, terms)


def product(matrix: Float[AnyArray, "*rows terms"], vectors: Float[AnyArray, "terms *batch"]) -> Any:
    """A matrix times a batch of vectors, to the full precision of their type."""
    if array_module(matrix, vectors) is np:
        return np.tensordot(matrix, vectors, 1)
    # By default a GPU multiplies float32 matrices to 10 bits, which would hide a loss of under 1e-3.
    return jnp.tensordot(matrix, vectors, 1, precision=lax.Precision.HIGHEST)


def trips(count: Real, limit: Real) -> tuple[Array, Array]:
    """`count` rounded up to an integer, and whether it is within `limit`. If not, or if NaN, it is zero."""
    count = lax.stop_gradient(jnp.asarray(count))
    feasible = count <= limit
    return jnp.where(feasible, jnp.ceil(count), 0).astype(int), feasible


def accumulate(term: Callable[[Array], Any], count: Real) -> Any:
    """The sum of the pytrees term(0), ..., term(count - 1)."""
    # Under jit the term is traced once for both its shape and the loop, which matters when loops nest.
    term = jax.jit(term, inline=True)
    zero = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), term.eval_shape(jnp.zeros((), int)))

    def add(step: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(jnp.asarray(step, int)))

    return lax.fori_loop(0, count, add, zero)


def nan_unless(good: bool | Bool[AnyArray, "..."], tree: Any) -> Any:
    """The pytree, made NaN (derivatives too) unless `good`."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(good, 1, jnp.nan).astype(leaf.real.dtype), tree)


def in_chunks(function: Callable[[Any], Any], points: Any, size: int) -> Any:
    """Apply `function`, which works along the last axis, to equal chunks of at most `size` points."""
    count = jax.tree.leaves(points)[0].shape[-1]
    if count <= size:
        return function(points)
    chunks = -(-count // size)
    size = min(size, -(-count // (8 * chunks)) * 8)

    def split(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, chunks * size - count)], mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], chunks, size), -2, 0)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :count]

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, points)))


def reversible(kernel: Kernel, shortcut: Callable[[Any, Any], tuple[Any, Kernel]] | None = None) -> Kernel:
    """Give `kernel(params, points)` derivatives of any order in both modes, though it has run-time loops.

    JAX can push tangents through such a loop but cannot run it backwards. So the rule here computes the
    Jacobian forwards, in the same pass as the value, and leaves JAX a plain product to transpose. Memory does
    not grow with the length of the loop; time grows with the number of parameters being differentiated.

    Both arguments are pytrees, and the kernel must close over no traced value. The last axes of each output
    match the leaves of `points` element by element, so each leaf, however large, counts as one parameter.

    `shortcut(params, points)` gives the value there, and a cheaper kernel with the same first derivative.
    """

    @jax.custom_jvp
    def wrapped(params: Any, points: Any) -> Any:
        return kernel(params, points)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        dots, structure = jax.tree.flatten(tangents)
        moving = [index for index, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]
        first_point = len(jax.tree.leaves(primals[0]))
        # One column of the Jacobian for each element of a parameter, then one for each leaf of `points`.
        steps = [
            step
            for index in moving
            for step in (dots[index].ravel() if index < first_point else [dots[index]])
        ]

        def with_jacobian(params: Any, points: Any) -> tuple[Any, Any]:
            leaves = jax.tree.leaves((params, points))
            zeros = [
                jnp.zeros(jnp.shape(leaves[i]) if i < first_point else (), dots[i].dtype) for i in moving
            ]
            origin, unravel = ravel_pytree(zeros)
            known, local = (None, kernel) if shortcut is None else shortcut(params, points)

            def displaced(offset: Array) -> Any:
                moved = list(leaves)
                for index, change in zip(moving, unravel(offset), strict=True):
                    moved[index] = leaves[index] + change
                return local(*jax.tree.unflatten(structure, moved))

            push = partial(jax.jvp, displaced, (origin,))
            basis = jnp.eye(len(steps), dtype=origin.dtype)
            value, jacobian = jax.vmap(lambda column: push((column,)), out_axes=(None, 0))(basis)
            return value if known is None else known, jacobian

        def contract(columns: Array) -> Array:
            terms = (
                column * jnp.broadcast_to(step, column.shape)
                for column, step in zip(columns, steps, strict=True)
            )
            return sum(terms, jnp.zeros_like(columns[0])).astype(columns.dtype)

        value, jacobian = reversible(with_jacobian)(*primals)
        return value, jax.tree.map(contract, jacobian)

    return wrapped
