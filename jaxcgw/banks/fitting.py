"""A bank's exact fitting factor, as a pure function that can be differentiated in every template."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcgw.banks.overlaps.exact import Overlap, Pairs, signal_tensor, template_plane
from jaxcgw.banks.overlaps.nearness import Directions, Located, Templates
from jaxcgw.banks.overlaps.neighbours import Tree
from jaxcgw.banks.overlaps.screening import screen
from jaxcgw.geometry.antenna import orthonormal
from jaxcgw.geometry.mean_motion import MeanMotion
from jaxcgw.geometry.metric import checked_coherence
from jaxcgw.geometry.modes import MAXIMIZE, OVER_FREQUENCY, WITH_AMPLITUDES, Maximize
from jaxcgw.geometry.sky import SKY_MAXIMIZE, SkyMaximize
from jaxcgw.matching.fitting import fitting_factor
from jaxcgw.model.modulation import changes_amplitude
from jaxcgw.model.observation import Network, Observation, detectors
from jaxcgw.model.segment_list import SegmentList, network_in
from jaxcgw.model.source import Source, single
from jaxcgw.numerics.loops import in_chunks, nan_unless
from jaxcgw.support.checks import concrete_tree, one_of, real, refuse_nan, require_x64
from jaxcgw.support.types import AnyArray, Real, Scalar

MOST_PAIRS = 10_000_000
"""The most sources times templates, when every pair has to be tried."""

_FINALISTS = 3
_SOURCES_AT_ONCE = 128


def best_match(
    sources: Source,
    templates: Source,
    obs: Network,
    *,
    maximize: Maximize = "amplitudes",
    coherence_time: Scalar | None = None,
    segments: SegmentList | None = None,
) -> Float[Array, "*sources"]:
    """Each source's best fitting factor over a batch of templates, in any parameters.

    The result is the greatest `fitting_factor` over the templates. It works under `jit`, `vmap` and `grad`,
    in the templates and in the sources; a source's gradient falls on its best template alone.

    Only the templates nearest in phase to each source, and to its daily sidebands, are tried. So the cost is
    nearly linear in the two counts. A distant template can do better: rarely in a day of one detector, and
    where the result is below about 0.5 or long gaps give the data aliases. Every template is tried if a
    modulation changes the amplitude, as a `Transient` does.

    Args:
        sources: One source, or a batch of any shape.
        templates: A batch of any shape, or one template. Angles past a pole are accepted.
        obs: An observation, or a tuple of them.
        maximize: As in `fitting_factor`. With "amplitudes", the square of the result is the share of a
            source's squared SNR that 2F recovers at the template.
        coherence_time: The length in seconds of a semi-coherent search's segments, each of which has its own
            phase and amplitudes. The square of the result is then the share that their sum recovers.
        segments: In place of `coherence_time`, a list of segments, as in `fstat`.

    Returns:
        The fitting factors, in the shape of `sources`. Traced input that is not finite gives NaN.

    Raises:
        ValueError: If there is no template, a source has no amplitude, `maximize` cannot be used with
            segments, or over ten million pairs would have to be tried.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> templates = source.replace(f0=100.0 + np.linspace(-1e-4, 1e-4, 40))
        >>> print(f"{cgw.best_match(source, templates, obs, maximize='phase'):.3f}")
        0.921
    """
    require_x64()
    one_of("maximize", maximize, MAXIMIZE)
    network, coherence_time = network_in(detectors(obs), coherence_time, segments)
    flat, batch = flat_sources(sources, maximize), flat_sources(templates, "phase", "templates")
    if not len(batch):
        raise ValueError("templates must hold at least one template")
    modulations = (*flat.modulations, *batch.modulations)
    if coherence_time is not None and (maximize == "none" or (modulations and maximize in OVER_FREQUENCY)):
        which = "modulated sources and " * (maximize != "none")
        raise ValueError(
            f'with {which}coherence_time, use maximize="phase" or "amplitudes", not "{maximize}"'
        )
    reason = "a modulation changes the amplitude" * any(map(changes_amplitude, modulations))
    overlap = network, checked_coherence(coherence_time, network), maximize
    return _checked_best(flat, Templates(batch), *overlap, reason).reshape(np.shape(sources.theta))


def bank_fitting_factor(
    sources: Source,
    theta: Real,
    phi: Real,
    obs: Network,
    *,
    maximize: SkyMaximize = "phase",
) -> Float[Array, "*sources"]:
    """Each source's best fitting factor over a bank of sky templates.

    It is `best_match` for templates that have each source's own parameters, apart from their directions.

    Only the templates nearest to each source in the sky's metric are tried. Where
    the result is below 0.5, or long gaps give the data aliases, a distant template may do better. Every
    template is tried if the metric cannot tell which are near: for a binary or modulated source, for "none"
    with a `ref_time`, and for "fstat" in the thesis's geometry.

    Args:
        sources: One source, or a batch of any shape.
        theta: The templates' ecliptic colatitudes. Angles past a pole are accepted.
        phi: Their ecliptic longitudes.
        obs: An observation, or a tuple of them.
        maximize: "none", "phase", "frequency" or "fstat", as in `fitting_factor`.

    Returns:
        The fitting factors, in the shape of `sources`. Traced input that is not finite gives NaN.

    Raises:
        ValueError: If the angles are not two equally long lists, a source has no amplitude for "fstat", or
            over ten million pairs would have to be tried.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> theta, phi = np.array([0.5, 1.0005, 1.5]), np.full(3, 2.0)
        >>> print(f"{cgw.bank_fitting_factor(source, theta, phi, obs):.3f}")
        0.918
    """
    require_x64()
    one_of("maximize", maximize, SKY_MAXIMIZE)
    network, flat, bank = (
        detectors(obs),
        flat_sources(sources, maximize),
        Directions(*template_angles(theta, phi)),
    )
    reason = why_every_pair(sources, network, maximize)
    return _checked_best(flat, bank, network, None, maximize, reason).reshape(np.shape(sources.theta))


def flat_sources(sources: Source, maximize: Maximize, name: str = "sources") -> Source:
    """Check a batch of sources, and give it one axis."""
    if not isinstance(sources, Source):
        raise ValueError(f"{name} must be a Source, which may hold a batch, got {type(sources).__name__}")
    single(jax.tree.map(lambda _: 1.0, sources))
    amplitudes = concrete_tree((sources.h_plus, sources.h_cross))
    if maximize in WITH_AMPLITUDES and amplitudes and not np.all(np.hypot(*amplitudes) > 0):
        raise ValueError(
            f'a source has h_plus = h_cross = 0, and so no polarisation for maximize="{maximize}"'
        )
    # Under vmap, or after a tree map, only some leaves may have the batch's shape.
    shape = np.shape(sources.theta)
    return jax.tree.map(lambda leaf: _ravel(leaf, shape), sources)


def template_angles(theta: Real, phi: Real) -> tuple[AnyArray, AnyArray]:
    """Check a bank's angles, and return them as lists."""
    theta, phi = real("theta", theta), real("phi", phi)
    if np.ndim(theta) > 1 or np.size(theta) != np.size(phi) or np.ndim(phi) > 1 or not np.size(theta):
        raise ValueError(
            f"theta and phi must be equally long lists, not empty, got {np.shape(theta)} and {np.shape(phi)}"
        )
    return _ravel(theta, np.shape(theta)), _ravel(phi, np.shape(phi))


def why_every_pair(sources: Source, network: tuple[Observation, ...], maximize: Maximize) -> str:
    """Why the sky metric cannot tell which templates are near these sources, or "" if it can."""
    if sources.binary is not None or sources.modulations:
        return "the sky metric holds no binary orbit or modulation"
    if sources.timing is not None:
        return "the sky metric holds no timing model"
    if maximize == "none" and sources.ref_time is not None:
        return 'with maximize="none" the sky metric holds only for ref_time=None'
    if maximize == "fstat" and any(obs.earth.as_printed for obs in network):
        return "the antenna pattern as the thesis prints it is not a function of the direction alone"
    return ""


def _ravel(leaf: Real, shape: tuple[int, ...]) -> AnyArray:
    return (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, shape).ravel()


def _checked_best(
    sources: Source,
    bank: Directions | Templates,
    network: tuple[Observation, ...],
    coherence_time: Scalar | None,
    maximize: Maximize,
    every_pair: str,
) -> Array:
    """The fitting factors of a flat batch. `every_pair` is the reason, if any, to try every template."""
    count, size = len(sources), len(bank.batch)
    if not count:
        return jnp.zeros(0)
    if every_pair and count * size > MOST_PAIRS:
        raise ValueError(
            f"{every_pair}, so every template must be tried, and {count:,} sources times {size:,} "
            f"templates is over the limit of {MOST_PAIRS:,}; use fewer of either"
        )
    fits = _best(sources, bank, network, coherence_time, maximize, bool(every_pair))
    message = (
        "a source has no power in the data, or is too far from every template for their beat to be summed"
    )
    return refuse_nan(fits, message, (sources, bank, network))


@partial(jax.jit, static_argnums=(4, 5))
def _best(
    sources: Source,
    bank: Directions | Templates,
    network: tuple[Observation, ...],
    coherence_time: Scalar | None,
    maximize: Maximize,
    every_pair: bool,
) -> Array:
    # The motion is only a choice of coordinates.
    motion = MeanMotion.of(*lax.stop_gradient((network, coherence_time)), maximize)
    overlap = Overlap(network, coherence_time, motion, maximize)
    still = lax.stop_gradient((overlap, sources, bank))
    if every_pair or sources.modulations or bank.batch.modulations:
        # Each pair needs nodes of its own, cut at the steps of its modulations.
        fit, best = partial(_fit_alone, overlap), _best_alone(*still, every_pair)
        fits = lax.map(lambda pair: fit(*pair), (sources, bank.paired(sources, best)))
    else:
        best, shift = _best_screened(*still)
        fits = in_chunks(overlap.fit, Pairs(sources, bank.paired(sources, best), shift), _SOURCES_AT_ONCE)
    # A template that is not finite would never be chosen. A modulation may use an infinity for "never".
    plain = bank.batch.replace(modulations=())
    return nan_unless(jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(plain)))), fits)


def _best_screened(overlap: Overlap, sources: Source, bank: Directions | Templates) -> tuple[Array, Array]:
    """Each source's best template, and the shift of its frequency at the peak."""
    (guide, ours, theirs), first, planes = bank.located(overlap, sources), overlap.network[0], None
    tree = Tree.of(theirs.points)
    if overlap.maximize in WITH_AMPLITUDES:
        planes = jnp.asarray(orthonormal(template_plane(bank.batch, first), overlap.motion.gram))
    # The whole phase at a fixed frequency is screened to 1e-6, so it needs no second look.
    final = isinstance(bank, Templates) and overlap.maximize not in OVER_FREQUENCY

    def choose(chunk: tuple[Source, Located]) -> tuple[Array, Array]:
        sources, ours = chunk
        near = bank.nearest(overlap, tree, ours, theirs)
        cycles, bandwidth, hopeful, shift = bank.beats(guide, sources, ours, theirs, near)
        signal, plane = (
            (None, None) if planes is None else (signal_tensor(sources, first), planes[:, :, near])
        )
        rank, offset, bandwidth = screen(
            guide, cycles, bandwidth, hopeful, signal, plane, 1 if final else _FINALISTS
        )
        near, shift = (jnp.take_along_axis(part, rank, axis=0) for part in (near, shift))
        if final:
            return near[0], shift[0]

        repeated = jax.tree.map(lambda leaf: jnp.tile(leaf, len(near)), sources)
        pairs = Pairs(repeated, bank.paired(repeated, near.ravel()), (shift + offset).ravel())
        score, shift = (part.reshape(near.shape) for part in overlap.refined(bandwidth, pairs))
        best = score.argmax(axis=0), jnp.arange(near.shape[1])
        return near[best], shift[best]

    return in_chunks(choose, (sources, ours), _SOURCES_AT_ONCE // 4)


def _best_alone(overlap: Overlap, sources: Source, bank: Directions | Templates, every_pair: bool) -> Array:
    """Each source's best template, by `_fit_alone` of its nearest ones or else of them all."""
    near = None
    if not every_pair:
        _, ours, theirs = bank.located(overlap, sources)
        nearest = partial(bank.nearest, overlap, Tree.of(theirs.points), theirs=theirs)
        near = in_chunks(nearest, ours, _SOURCES_AT_ONCE // 4).T

    def best(item: tuple[Source, Array | None]) -> Array:
        source, index = item[0], jnp.arange(len(bank.batch)) if item[1] is None else item[1]
        fit = jax.vmap(lambda one: _fit_alone(overlap, source, bank.paired(source, one)))
        return index[jnp.nan_to_num(in_chunks(fit, index, 64), nan=-1).argmax()]

    return lax.map(best, (sources, near))


def _fit_alone(overlap: Overlap, source: Source, template: Source) -> Float[Array, ""]:
    if overlap.coherence_time is None:
        return fitting_factor(source, template, overlap.network, maximize=overlap.maximize)
    return overlap.fit(jax.tree.map(lambda leaf: leaf[None], Pairs(source, template, jnp.zeros(()))))[0]
