"""A first look over a space: whether the data cover it, and where the sampler's particles should begin."""

import itertools
import math
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.stats import qmc

from jaxcgw.data.prepared import Prepared
from jaxcgw.detection.demodulation import cuts_for, frequency_track
from jaxcgw.detection.log_likelihood import sft_response, sfts_of, tables_for
from jaxcgw.detection.refusal import refusal, refuse_missed, too_narrow
from jaxcgw.detection.student import averaged_down
from jaxcgw.detection.windows import WindowTables
from jaxcgw.geometry.coordinates import modulation_fields
from jaxcgw.geometry.covariance import covariance_on
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.inference.mixture import mixture
from jaxcgw.inference.prior import Prior
from jaxcgw.inference.tempering import PARTICLES, Model, Start, draw_many
from jaxcgw.model.modulation import Transient
from jaxcgw.model.source import Source
from jaxcgw.numerics.elementary import TAU

MOST_POINTS = 2**17
"""The most positions that are tried before sampling."""

_POINTS_A_CELL = 8
_FEWEST_POINTS = 2**11
_PEAKS = 16
_PEAK_MISMATCH = 0.25
"""The variance of the particles about each peak, as a mismatch along each axis."""
_EDGE_POINTS = 32
_START_DRAWS = 2**15


def model_of(prior: Prior, data: Prepared, h0_max: float) -> Model:
    """What the sampler evaluates. Raises `ValueError` if the space leaves or misses the data."""
    centre = prior.source(np.full(prior.dimensions, 0.5))
    # The received frequency is nearly linear in every parameter but the angles, so the corners bound it.
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=prior.dimensions)))
    inner = qmc.Sobol(prior.dimensions, rng=0).random(_EDGE_POINTS)
    low, high, detuning, excess = math.inf, -math.inf, 0.0, 0.0
    middle, rows = np.asarray(frequency_track(centre, data._pieces)), jax.device_get(data._pieces.rows)
    for position in (*corners, *inner):
        track = np.asarray(frequency_track(prior.source(position), data._pieces))
        low, high, detuning = (
            min(low, track.min()),
            max(high, track.max()),
            max(detuning, abs(track - middle).max()),
        )
        excess = max(excess, np.max(rows.low - track), np.max(track - rows.high))
    if excess > 0:
        raise too_narrow(data._network, low, high, "the space") or ValueError(
            f"the space strays {excess:.3g} Hz outside the band of the heterodyned samples, which reaches "
            "half their rate either side of the source that they were made for"
        )
    refuse_missed(map(prior.source, qmc.Sobol(prior.dimensions, rng=0).random(_FEWEST_POINTS)), data)
    tables = tables_for(centre, data)
    if tables.samples is not None and not centre.modulations:
        tables = tables._replace(samples=jax.device_put(averaged_down(tables.samples, centre, detuning)))
    elif tables.samples is None and (term := _only_window(prior)) is not None:
        tables = jax.device_put(WindowTables.of(centre, term, data))
    return Model(tables, sft_response(centre, sfts_of(data)), prior, np.asarray(h0_max))


def _only_window(prior: Prior) -> int | None:
    """The place among the modulations of a `Transient`, if nothing else varies."""
    fields = modulation_fields(prior.base)
    varied = {fields[name].term if name in fields else None for name in prior.names}
    windows = (term for term, one in enumerate(prior.base.modulations) if type(one) is Transient)
    return next((term for term in windows if varied == {term} and prior.patch is None), None)


def survey(
    model: Model, source: Source, data: Prepared, rng: np.random.Generator, report: Callable[[float], object]
) -> tuple[Start, Float[np.ndarray, "draws dimensions"]]:
    """A density for the particles to start from, and draws from it.

    Half of it is the prior. The rest lies about `source` and the best of many trial positions, so that a
    narrow peak is not missed. The sampler's weights undo the choice.
    """
    prior, size = model.prior, model.prior.dimensions
    hint = prior.position(source)
    metric = _metric(prior, np.full(size, 0.5) if hint is None else hint, data)
    cells = math.sqrt(np.prod(np.maximum(np.linalg.eigvalsh(metric), 1)))
    wanted = 1 << math.ceil(math.log2(max(_POINTS_A_CELL * cells, _FEWEST_POINTS)))
    if cells > MOST_POINTS:
        warnings.warn(
            f"the space holds about {cells:.1g} independent templates, and only {MOST_POINTS:,} are tried, "
            "so a peak far from the source may be missed; narrow the space about the result of follow_up",
            stacklevel=5,
        )
    trials = qmc.Sobol(size + 2, rng=rng).random(min(wanted, MOST_POINTS))
    trials = trials[: len(trials) // PARTICLES * PARTICLES]
    scores = []
    for batch in trials.reshape(-1, PARTICLES, size + 2):
        uniform = np.hstack([batch[:, :2], np.full((PARTICLES, 2), 0.5)])
        scores.append(np.asarray(draw_many(model, uniform, batch[:, 2:]).log_weight))
        if (failed := np.isnan(scores[-1])).any():
            template = prior.source(batch[failed.argmax(), 2:])
            cause = refusal(template, data, cuts_for(template, data))
            raise ValueError(f"the data cannot be matched to part of the space: {cause}")
        report(len(scores) * PARTICLES / len(trials))
    ranks = np.argsort(np.where(prior.holds(trials[:, 2:]), -np.concatenate(scores), np.inf))
    means, shares = trials[ranks[:_PEAKS], 2:], 1 / np.arange(1, _PEAKS + 1)
    if hint is not None:
        means[-1], shares[-1] = hint, shares.sum() / 2
    # Where the data say little, the width is that of the cube, whose variance is 1/12.
    covariance = np.linalg.inv(metric / _PEAK_MISMATCH + 12 * np.eye(size))
    peaks = mixture(shares / shares.sum(), means, np.tile(covariance, (_PEAKS, 1, 1)))

    near = peaks.draws(_START_DRAWS, rng)
    draws = rng.permutation(np.vstack([near, rng.random(near.shape)]))
    draws = draws[prior.holds(draws)]
    return Start(peaks, np.asarray(math.log(len(draws) / _START_DRAWS))), draws


def _metric(prior: Prior, position: np.ndarray, data: Prepared) -> Float[np.ndarray, "dimensions dimensions"]:
    """The mismatch for a step across the cube, at the data's own times and noise weights."""
    nodes = Nodes.of_data(data._pieces).sampled()
    # On a face of the cube, clipping would halve a slope.
    slopes = _phase_slopes(np.clip(position, 1e-6, 1 - 1e-6), prior, nodes)
    return covariance_on(np.nan_to_num(slopes).T, nodes)


@jax.jit
@jax.jacfwd
def _phase_slopes(position: Array, prior: Prior, nodes: Nodes) -> Array:
    return TAU * nodes.cycles(nodes.wave(prior.source(position)))
