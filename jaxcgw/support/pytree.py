"""Immutable dataclasses that JAX can trace."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import numpy as np


def static(**options: Any) -> Any:
    """Declare a field as a size or a mode: part of the tree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


class _Frozen(NamedTuple):
    """A static array's values. JAX compares and hashes a tree's structure, which it cannot do to an array."""

    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]


def _freeze(value: Any) -> Any:
    return _Frozen(value.tobytes(), value.dtype, value.shape) if isinstance(value, np.ndarray) else value


def _thaw(value: Any) -> Any:
    return (
        np.frombuffer(value.content, value.dtype).reshape(value.shape)
        if isinstance(value, _Frozen)
        else value
    )


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Base class whose subclasses are frozen dataclasses, registered as pytrees.

    `__post_init__` runs when a user builds or replaces an object, but not when JAX rebuilds one from its
    leaves, which may then be gradients, axis numbers or placeholders that no check would pass.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            structure = tuple(_freeze(getattr(tree, name)) for name in fixed)
            return [getattr(tree, name) for name in traced], structure

        def flatten_with_keys(tree: Pytree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            leaves, structure = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], leaves: Any) -> Pytree:
            tree = object.__new__(cls)
            vars(tree).update(zip(traced + fixed, (*leaves, *map(_thaw, structure)), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with the named fields changed.

        Args:
            **changes: New values, by field name. They are checked as those of a new object are.

        Returns:
            The copy. The original is unchanged.
        """
        return dataclasses.replace(self, **changes)

    def _store(self, **values: Any) -> None:
        """Set fields from `__post_init__`, once they are checked and converted."""
        vars(self).update(values)
