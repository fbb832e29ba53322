"""Mirror positions: directions far from a source on the sky, but near it on the sky ellipsoid."""

import math
from typing import NamedTuple

import numpy as np

from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.modes import MAXIMIZE, WITH_AMPLITUDES, Maximize, phase_part
from jaxcgw.geometry.sky import sky_of
from jaxcgw.matching.beat import has_envelope
from jaxcgw.matching.fitting import fitting_factor
from jaxcgw.matching.windowed import windowed_metric
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.sky import angles, direction
from jaxcgw.model.source import Source, single
from jaxcgw.support.checks import concrete_tree, number, one_of, real

_MOST_CONFUSION = 0.01
_MAX_SNR = 1e4

# The signs by which each mirror multiplies a direction: on the ellipsoid's axes, and on the ecliptic's.
_ON_AXES = {"short": (1, 1, -1), "middle": (1, -1, 1), "short+middle": (1, -1, -1)}
_ON_ECLIPTIC = {"theta": (1, 1, -1), "phi": (-1, 1, 1), "theta+phi": (-1, 1, -1)}


class Mirror(NamedTuple):
    """One image of a source, as `sky_mirrors` gives it.

    Attributes:
        theta: Its ecliptic colatitude.
        phi: Its ecliptic longitude.
        fitting_factor: What a template there recovers of the source.
        confusion: The probability that Gaussian noise makes that template score above the source's own.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> image = cgw.sky_mirrors(cgw.Source(100.0, 1.0, 2.0), obs)["theta"]  # across the ecliptic
        >>> print(f"theta = {image.theta:.3f}, phi = {image.phi:.3f}")
        theta = 2.142, phi = 2.000
    """

    theta: float
    phi: float
    fitting_factor: float
    confusion: float

    @property
    def distinguishable(self) -> bool:
        """Whether a search prefers the source to this image at least 99 times in 100."""
        return self.confusion <= _MOST_CONFUSION


def sky_mirrors(
    source: Source, obs: Network, *, maximize: Maximize = "phase", snr: float = 10.0
) -> dict[str, Mirror]:
    """A source's mirror positions, and whether a search tells it from each. This runs on the host.

    Args:
        source: One source. Each image is a copy of it, modulations included, moved on the sky.
        obs: An observation, or a tuple of them.
        maximize: What the search maximises over, as in `fitting_factor`. Only "amplitudes" and "fstat"
            count the beam pattern. Their `confusion` assumes that the image loses as much of the other
            polarisation.
        snr: The source's optimal signal-to-noise ratio, up to 10,000.

    Returns:
        Six images by name. "short", "middle" and "short+middle" reverse those axes of the sky ellipsoid.
            "theta" (to pi - theta), "phi" (to pi - phi) and "theta+phi" are the symmetries of Sahay (2001).

    Raises:
        ValueError: If an argument is bad or traced.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> images = cgw.sky_mirrors(source, obs, snr=20)
        >>> for name in ("short", "theta"):
        ...     print(name, f"{images[name].fitting_factor:.2f}", images[name].distinguishable)
        short 0.19 True
        theta 0.38 True
    """
    one_of("maximize", maximize, MAXIMIZE)
    if concrete_tree((single(source), detectors(obs), snr)) is None:
        raise ValueError("sky_mirrors runs on the host: call it outside jit and vmap")
    snr = number("snr", snr)
    real("snr", snr, f"from 0 to {_MAX_SNR:,.0f}", lambda x: (x >= 0) & (x <= _MAX_SNR))
    if has_envelope(source):
        sky = Ellipsoid.of(windowed_metric(source, detectors(obs), float(source.f0), maximize))
    else:
        sky = sky_of(obs, float(source.f0), phase_part(maximize), None)
    unit, n = sky.units(source.theta, source.phi), np.array(direction(source.theta, source.phi))
    images = {name: sky.directions(unit * signs) for name, signs in _ON_AXES.items()}
    images |= {name: n * signs for name, signs in _ON_ECLIPTIC.items()}

    def mirror(image: np.ndarray) -> Mirror:
        theta, phi = map(float, angles(tuple(image)))
        fit = float(fitting_factor(source, source.replace(theta=theta, phi=phi), obs, maximize=maximize))
        return Mirror(theta, phi, fit, _confusion(min(fit, 1.0), snr, maximize))

    return {name: mirror(image) for name, image in images.items()}


def _confusion(fit: float, snr: float, maximize: Maximize) -> float:
    """The probability that, of two templates whose overlap is `fit`, the wrong one has the higher score."""
    if maximize == "none":
        # The difference of the two scores is normal, with mean snr (1 - fit) and variance 2 (1 - fit).
        return math.erfc(snr * math.sqrt(1 - fit) / 2) / 2
    from scipy.special import chndtr, i1e  # Imported here because it is slow to load.

    # The two moduli compare as two independent chi-squared variables with these non-centralities do.
    right, wrong = (snr**2 / 4 * (1 + sign * math.sqrt(1 - fit**2)) for sign in (1, -1))
    chance = float(chndtr(wrong, 2, right) + 1 - chndtr(right, 2, wrong)) / 2
    if maximize not in WITH_AMPLITUDES:
        return chance
    # With four degrees of freedom each there is one more term, in the Bessel function I_1.
    x = math.sqrt(right * wrong)
    bessel_over_x = float(i1e(x)) / x if x > 0 else 0.5
    return chance + (right - wrong) * bessel_over_x * math.exp(x - (right + wrong) / 2) / 8
