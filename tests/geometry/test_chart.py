"""The table of nodes, the metric on it, the chart and the climb that the drivers share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxcgw as cgw
from jaxcgw.geometry import nodes as nodes_module
from jaxcgw.geometry.antenna import ANTENNA_METRIC
from jaxcgw.geometry.box import Box
from jaxcgw.geometry.box_metric import LocalMetric
from jaxcgw.geometry.coordinates import coordinates
from jaxcgw.geometry.metric import metric_on
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.region import Patch, patch_of
from jaxcgw.numerics.ascent import Objective, climb
from jaxcgw.numerics.optimizers import Optimizer, check_optimizer
from tests.cases import DAY, START
from tests.detection.lalsuite import scaled_error
from tests.follow_up.injections import isotropic
from tests.tilings import exact

SOURCE = cgw.Source(40.0, 1.0, 2.0, spindown=(-1e-10,), ref_time=START + DAY)
BOUNDS = {"f0": (39.9, 40.1), "f1": (-1e-8, 1e-8)}
NETWORK = (
    cgw.Observation.from_gps("H1", START, 3 * DAY, segments=START + DAY * np.array([[0, 0.6], [1.3, 3]])),
    cgw.Observation.from_gps("V1", START + DAY / 4, 2 * DAY, noise_asd=1.7),
)


@pytest.mark.parametrize("coherence_time", [None, 0.7 * DAY])
def test_a_table_and_a_sample_of_it_give_the_metric(monkeypatch, coherence_time):
    names, nodes = ("f0", "fdot", "theta", "phi"), Nodes.over(NETWORK, coherence_time, DAY / 60)
    axes, reference = (
        coordinates(SOURCE, names, False),
        cgw.metric(SOURCE, NETWORK, names, coherence_time=coherence_time),
    )
    # The table's metric leaves out the Shapiro delay.
    assert scaled_error(metric_on(nodes, SOURCE, axes)[:4, :4], reference) < 1e-4
    monkeypatch.setattr(nodes_module, "_SAMPLE", 512)
    assert len(nodes.t) > 1024 > len(nodes.sampled().t)
    assert scaled_error(metric_on(nodes.sampled(), SOURCE, axes)[:4, :4], reference) < 0.02


def test_distances_in_the_chart_are_phase_errors_however_the_sky_curves(rng):
    box = Box.of(SOURCE, BOUNDS, Patch())
    metric = LocalMetric.on(Nodes.over(NETWORK, None, DAY / 4), box, box.locate(SOURCE))
    bare = metric._replace(matrix=metric.matrix - np.diag([0, 0, *[ANTENNA_METRIC] * 3]))
    chart = bare.chart(1e3)
    at = jax.jit(jax.vmap(lambda x: (chart.on_sky(x), chart.moved(chart.on_sky(x)))))
    steps, points = jax.device_get(at(rng.normal(size=(40, 5))))
    assert np.ptp(points[:, -2:], axis=0).max() > 0.3
    np.testing.assert_allclose(chart.coordinates(points), steps, atol=1e-6)
    templates = jax.vmap(box.source)(points)
    variances = exact.variances(SOURCE.replace(f0=np.full(40, 40.0)), jax.device_get(templates), NETWORK)
    # The chart leaves out the Shapiro delay, and what the turn does to the changes in f0 and fdot.
    hertz = 1e-4 * abs(points[:, 0] - 40) + 500 * abs(points[:, 1] + 1e-10)
    left_out = 0.003 + 2 * np.pi * DAY * hertz * abs(points[:, -2:] - [[1.0, 2.0]]).sum(axis=1)
    assert np.median(left_out) < 0.3
    assert (abs(np.sqrt(variances) - np.linalg.norm(steps, axis=1)) < left_out).all()


def test_a_step_is_brought_to_the_nearest_point_of_the_box(rng):
    bounds = {"f0": (40 - 2e-5, 40 + 1e-5), "f1": (-1.1e-10, -0.8e-10)}
    box = Box.of(SOURCE, bounds, patch_of(cgw.SkyBox(0.99, 1.02, 1.99, 2.01)))
    chart = LocalMetric.on(Nodes.over(NETWORK, None, DAY / 4), box, box.locate(SOURCE)).chart()
    targets = 0.7 * rng.normal(size=(20, 5))
    points = np.asarray(jax.jit(jax.vmap(lambda x: chart.point(box, chart.within(box, x))))(targets))
    assert ((points >= box.low[None]) & (points <= box.high[None])).all()

    for target, point in zip(targets, points, strict=True):

        def distance(fractions, target=target):
            return np.linalg.norm(
                chart.coordinates((box.low + (box.high - box.low) * fractions)[None])[0] - target
            )

        best = optimize.minimize(distance, np.full(4, 0.5), bounds=[(0, 1)] * 4, options={"eps": 1e-6})
        assert distance((point - box.low) / (box.high - box.low)) < best.fun + 0.02


@pytest.mark.parametrize("optimizer", [optax.sgd(20.0), optax.sgd(0.3, momentum=0.99)], ids=["long", "heavy"])
def test_a_climb_survives_steps_that_overshoot_or_have_no_value(optimizer):
    def loss(x):
        value = (x[0] - 0.6) ** 2 + 0.3 * (x[1] - x[0] ** 2) ** 2
        return jnp.where(x[0] < 1, value, jnp.nan), -value

    end = climb(Objective(loss, lambda x: x), Optimizer(optimizer), 2, 300, 1e-7)
    np.testing.assert_allclose(end.best, [0.6, 0.36], atol=1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [optax.contrib.momo(), optax.lookahead(optax.sgd(0.4), 3, 0.5), optax.contrib.sophia(0.1)],
    ids=["momo", "lookahead", "sophia"],
)
def test_any_optimizer_climbs_to_the_edge_of_what_is_allowed(optimizer):
    def loss(x):
        value = (x[0] - 0.6) ** 2 + (x[1] + 0.4) ** 2
        return value, -value

    end = climb(
        Objective(loss, lambda x: jnp.minimum(x, 0.5)), check_optimizer(optimizer, None), 2, 150, 1e-7
    )
    assert end.loss < 0.1**2 + 0.01  # within 1% of the best 2F


@pytest.mark.parametrize("names", ["H1", "H1 V1"])
def test_the_antenna_patterns_metric_is_its_mean_loss(rng, names):
    sources, angle, heading = isotropic(1024, 0), 1e-3, rng.uniform(0, 2 * np.pi, 1024)
    theta, phi = np.asarray(sources.theta), np.asarray(sources.phi)
    moved = sources.replace(
        theta=theta + angle * np.cos(heading), phi=phi + angle * np.sin(heading) / np.sin(theta)
    )

    def plane(batch):
        t, patterns = np.arange(900.0, DAY, 1800), jax.vmap(cgw.antenna_pattern, (0, None, None))
        return np.linalg.qr(
            np.hstack([np.stack(patterns(batch, obs, t), 2) for obs in exact.network(names, 1)])
        )[0]

    losses = 1 - ((plane(sources).mT @ plane(moved)) ** 2).sum(axis=(1, 2)) / 2
    assert losses.mean() / angle**2 == pytest.approx(ANTENNA_METRIC, rel=0.1)
