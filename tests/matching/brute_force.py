"""Fitting factors by least squares on dense samples, with each modulation written out again in NumPy.

Only the delay and the antenna pattern of a source with no modulations are taken from the code under test.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, minimize_scalar

import jaxcgw as cgw
from tests import quadrature


class Wobble(cgw.Modulation):
    size: float
    depth: float
    period: float

    def phase(self, tau):
        return self.size * jnp.sin(2 * jnp.pi * tau / self.period)

    def amplitude(self, tau):
        return 1 + self.depth * jnp.cos(2 * jnp.pi * tau / self.period)


def factor(term, tau):
    if isinstance(term, Wobble):
        angle = 2 * np.pi * tau / term.period
        return (1 + term.depth * np.cos(angle)) * np.exp(1j * term.size * np.sin(angle))
    if isinstance(term, cgw.Glitch):
        x = tau - term.time
        return np.exp(1j * (x > 0) * (term.dphi + 2 * np.pi * (term.df * x + term.dfdot * x**2 / 2)))
    x = tau - term.start
    return ((x > 0) & (x < term.duration)) * np.exp(-np.abs(x) / (term.decay or np.inf))


def steps(term):
    if isinstance(term, cgw.Glitch):
        return [term.time]
    return [term.start, term.start + term.duration] if isinstance(term, cgw.Transient) else []


def own_time(source, obs, t):
    """tau. With no reference time, `obs` must be the first detector."""
    offset = 0.0 if source.ref_time is None else obs.epoch - source.ref_time
    return t + offset + quadrature.lag(source.replace(modulations=()), obs, t)


def nodes(sources, obs, bandwidth):
    """Times and weights, cut where each step arrives."""
    cuts = []
    for source in sources:
        for tau in (tau for term in source.modulations for tau in steps(term)):

            def late(t, source=source, tau=tau):
                return own_time(source, obs, np.array([t]))[0] - tau

            if late(obs.span[0]) < 0 < late(obs.span[1]):
                cuts.append(brentq(late, *obs.span, xtol=1e-9))
    pieces = []
    for begin, end in np.asarray(obs.intervals):
        edges = np.unique([begin, end, *(cut for cut in cuts if begin < cut < end)])
        pieces += itertools.pairwise(edges)
    return quadrature.nodes(type("Rows", (), {"intervals": pieces}), bandwidth)


def signal(source, obs, t, antenna, heterodyne):
    wave = quadrature.analytic(source.replace(modulations=()), obs, t, antenna, heterodyne)
    tau = own_time(source, obs, t)
    return wave * np.prod([factor(term, tau) for term in source.modulations], axis=0)


def samples(source, template, network, bandwidth, antenna, fstat):
    """The whitened source, the template's basis as columns, and the template's clock, over the network."""
    sources = source if isinstance(source, tuple) else (source,)
    network = network if isinstance(network, tuple) else (network,)
    basis = [template.replace(h_plus=plus, h_cross=1 - plus) for plus in (1, 0)] if fstat else [template]
    parts = []
    for obs in network:
        t, w = nodes((*sources, template), obs, bandwidth)
        root, f0 = np.sqrt(w) * network[0].noise_asd / obs.noise_asd, sources[0].f0
        ours = root * sum(signal(one, obs, t, antenna or fstat, f0) for one in sources)
        theirs = np.transpose([root * signal(one, obs, t, antenna or fstat, f0) for one in basis])
        parts.append((ours, theirs, own_time(template, obs, t)))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def fitting_factor(source, template, network, maximize, antenna=False, bandwidth=1e-3):
    """`bandwidth` bounds the beat's frequencies, and how far the best frequency is from the template's."""
    free = maximize in ("amplitudes", "fstat")
    ours, theirs, clock = samples(source, template, network, 2 * bandwidth, antenna, free)
    ours = ours / np.linalg.norm(ours)
    if maximize in ("none", "phase"):
        overlap = ours @ theirs[:, 0].conj() / np.linalg.norm(theirs)
        return overlap.real if maximize == "none" else abs(overlap)
    if maximize == "amplitudes":
        return np.linalg.norm(theirs @ np.linalg.lstsq(theirs, ours)[0])
    clock = clock - clock.min()
    beats = ours[:, None] * np.linalg.qr(theirs)[0].conj()

    def fit(shift):
        return np.linalg.norm(np.exp(-2j * np.pi * np.multiply.outer(shift, clock)) @ beats, axis=-1)

    step = 1 / (8 * clock.max())
    # Sorting the nodes into short bins lets one FFT try every frequency.
    size = 1 << int(np.log2(32 * bandwidth / step + 256))
    binned, shifts = np.zeros((size, beats.shape[1]), complex), np.fft.fftfreq(size) * size * step
    np.add.at(binned, (clock * step * size).astype(int), beats)
    coarse = np.linalg.norm(np.fft.fft(binned, axis=0), axis=1) * (abs(shifts) < bandwidth + 16 * step)
    peaks = np.flatnonzero((coarse >= np.roll(coarse, 1)) & (coarse >= np.roll(coarse, -1)))
    return max(
        -minimize_scalar(lambda x, at=at: -fit(at + x * step), bounds=(-1, 1), options={"xatol": 1e-6}).fun
        for at in shifts[peaks[np.argsort(-coarse[peaks])[:4]]]
    )
