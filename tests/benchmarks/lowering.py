"""What a GPU would be given to compile, and the products in it that a GPU would round."""

import contextlib
import re
from unittest import mock

import jax
from jax._src.interpreters import mlir

_NARROW_PRODUCT = re.compile(r"stablehlo\.(dot_general|dot|convolution)\b.* : \(.*(f32|f16)>.*\) ->")


def rounded_products(module):
    """The lines of StableHLO text that multiply matrices of under 64 bits at less than full precision."""
    lines = (line.strip() for line in module.splitlines())
    return [line for line in lines if _NARROW_PRODUCT.search(line) and line.count("HIGHEST") < 2]


@contextlib.contextmanager
def also_for_cuda():
    """Gives a list, which gains the name and the CUDA text of each module that any thread compiles.

    Meanwhile the library takes the branches that it would on a GPU. A kernel that cannot be lowered for CUDA
    raises, as does one with a host callback. What was compiled earlier is not seen. JAX has no public hook
    for this, so its internal one is wrapped.
    """
    modules, lower = [], mlir.lower_jaxpr_to_module

    def twice(name, jaxpr, **options):
        for_cuda = lower(name, jaxpr, **options | {"platforms": ("cuda",), "backend": None})
        modules.append((name, str(for_cuda.module)))
        return lower(name, jaxpr, **options)

    with (
        mock.patch.object(mlir, "lower_jaxpr_to_module", twice),
        mock.patch.object(jax, "default_backend", return_value="gpu"),
    ):
        yield modules
