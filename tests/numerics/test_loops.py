"""Loops and quadrature whose length is set at run time, and the sharing of work among devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

from jaxcgw.numerics.loops import accumulate, in_chunks, nan_unless, reversible, trips
from jaxcgw.numerics.quadrature import MAX_NODES, Quadrature
from jaxcgw.numerics.sharding import check_mesh, replicate, share_out
from jaxcgw.support.backend import jit


def test_a_count_is_rounded_up_or_declined():
    counts, feasible = jax.jit(trips)(np.array([0, 2.1, 10, 10.1, np.nan, np.inf]), 10)
    assert (counts.tolist(), feasible.tolist()) == ([0, 3, 10, 0, 0, 0], [True] * 3 + [False] * 3)


def test_a_declined_value_has_nan_for_its_slope_too():
    square = jax.jit(jax.vmap(jax.value_and_grad(lambda x: nan_unless(x > 0, x**2))))
    np.testing.assert_array_equal(square(np.array([3.0, -3.0])), [[9, np.nan], [6, np.nan]])


@pytest.mark.parametrize(("count", "size"), [(5, 8), (64, 16), (101, 32), (17, 8)])
def test_chunks_give_the_same_answer_and_keep_to_their_size(rng, count, size):
    def function(points):
        assert points[1].shape[-1] <= size
        return {"sum": points[0].sum(axis=0) + points[1], "double": 2 * points[0]}

    table, row = rng.normal(size=(2, count)), rng.normal(size=count)
    found = jax.jit(lambda points: in_chunks(function, points, size))((table, row))
    np.testing.assert_array_equal(found["sum"], table.sum(axis=0) + row)
    np.testing.assert_array_equal(found["double"], 2 * table)


def test_a_loop_of_traced_length_has_derivatives_in_both_modes(rng):
    def term(k, weights, points):
        return jnp.exp(1j * k * weights[0] * points) * weights[1] ** 2

    @reversible
    def looped(params, points):
        return accumulate(lambda k: term(k, params[0], points), params[1])

    def unrolled(params, points):
        return sum(term(k, params[0], points) for k in range(3))

    def derivatives(kernel):
        def loss(x, count):
            return jnp.sum(abs(kernel((x[:2], count), x[2:])) ** 2)

        return jax.jit(lambda x, count: (jax.grad(loss)(x, count), jax.hessian(loss)(x, count)))

    x = rng.normal(size=5)
    for found, expected in zip(derivatives(looped)(x, 3), derivatives(unrolled)(x, 3), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@jax.jit(static_argnames="sharp")
def integrate_line(intervals, bandwidth, frequency, sharp=False):
    rule = Quadrature.over(intervals, bandwidth, sharp=sharp)
    return rule.sum(lambda t, weights: weights @ jnp.exp(2j * np.pi * frequency * t), 64), rule.count


@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize(("sharp", "nodes_a_cycle"), [(False, 2.5), (True, 1.4)])
def test_quadrature_integrates_every_frequency_in_its_band(rng, pieces, sharp, nodes_a_cycle):
    for _ in range(200):
        intervals = np.sort(rng.uniform(-1, 1, 2 * pieces)).reshape(-1, 2)
        bandwidth = 10 ** rng.uniform(-3, 3.5)
        frequency = bandwidth * rng.choice([1, rng.uniform(-1, 1)])
        found, count = integrate_line(intervals, bandwidth, frequency, sharp)
        middles, lengths = intervals.mean(axis=1), np.diff(intervals).ravel()
        exact = np.sum(lengths * np.sinc(frequency * lengths) * np.exp(2j * np.pi * frequency * middles))
        assert abs(found - exact) < 1e-10 * lengths.sum()
        assert count < nodes_a_cycle * bandwidth * lengths.sum() + 32 * pieces


@pytest.mark.parametrize("bandwidth", [MAX_NODES, np.inf, np.nan])
def test_too_many_nodes_give_nan_at_once(bandwidth):
    found, count = integrate_line(np.array([[0.0, 1.0]]), np.float64(bandwidth), np.float64(1))
    assert np.isnan(found)
    assert count == 0


def test_shared_work_equals_unshared(rng):
    mesh = check_mesh(Mesh(np.array(jax.devices()).reshape(1, -1), ("a", "b")))
    items = rng.normal(size=(7, 2))
    found = jax.jit(lambda *work: share_out(jnp.multiply, *work, mesh))(*replicate((3.0, items), mesh))
    np.testing.assert_array_equal(found, 3 * items)
    with pytest.raises(ValueError, match="mesh must be"):
        check_mesh(jax.devices())


def test_wide_jit_works_alone_and_within_every_transformation():
    @jit(1)
    def power(x, exponent):
        return x**exponent

    assert power(2.0, 3) == 8
    assert jax.jit(lambda: power(2.0, 3))() == 8
    assert jax.grad(power)(2.0, 3) == 12
    assert jax.lax.map(lambda x: x + power(2.0, 3), np.zeros(1))[0] == 8
    np.testing.assert_array_equal(jax.vmap(power, (0, None))(np.arange(3.0), 2), [0, 1, 4])
