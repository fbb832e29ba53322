import jax
import jax.numpy as jnp
import numpy as np

from jaxcgw.support.backend import jit


def wave(point, power, scale):
    return scale * jnp.sum(jnp.sin(point["x"]) ** power) * point["y"] ** 2


def test_scalar_jit_changes_no_derivative_in_any_transformation(rng):
    point, step = ({"x": rng.normal(size=3), "y": rng.normal()} for _ in range(2))
    transformations = [
        lambda f: f(point, 3, 2.0),
        lambda f: jax.value_and_grad(f, (0, 2))(point, 3, 2.0),
        lambda f: jax.jvp(lambda p: f(p, 2, 2), (point,), (step,)),
        lambda f: jax.jacfwd(f)(point, 3, 2.0),
        lambda f: jax.hessian(f)(point, 3, 2.0),
        lambda f: jax.grad(lambda s: jax.grad(f)(point, 3, s)["y"])(2.0),
        lambda f: jax.jit(lambda s: jax.grad(f)(point, 3, s))(2.0),
        lambda f: jax.jit(lambda: jax.grad(f)(point, 3, 2.0))(),
        lambda f: jax.vmap(lambda s: jax.grad(f)(point, 3, s))(np.arange(2.0)),
    ]
    for transform in transformations:
        ours, expected = (jax.tree.leaves(transform(f)) for f in (jit(1, scalar=True)(wave), wave))
        for a, b in zip(ours, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-12)
