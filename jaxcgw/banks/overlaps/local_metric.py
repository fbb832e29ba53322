"""The F-statistic's metric on the sky, and an ellipsoid on which lattices can be laid for it.

Unlike the phase metric it varies with direction and polarisation: the antenna pattern weighs the times
unequally, absorbs some of the phase error, and itself changes over the sky.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.geometry.antenna import eigenvalues, plane_at, transverse, turning_at
from jaxcgw.geometry.ellipsoid import Ellipsoid

_DIRECTIONS = 1000
_STEP = 1e-6
_SERVED = 0.99
"""The share of directions that set the ellipsoid. In under a day the antenna pattern turns very fast near a
few directions, and those are better served by templates of their own than by a finer lattice everywhere."""


class FstatGeometry(NamedTuple):
    """Summaries of the metric. A squared distance in it is the share of 2F that is lost.

    Attributes:
        ellipsoid: The smallest, of the phase metric plus a round one, whose distances are at least as great.
        area: The region's area, each part measured for its worst polarisation.
    """

    ellipsoid: Ellipsoid
    area: float


def fstat_geometry(model: SampledSky) -> FstatGeometry:
    """Sample the metric over the region."""
    sky = model.sky
    units = sky.spiral(_DIRECTIONS).T
    headings = np.array(transverse(units))
    aa, ab, bb = _metrics(model, units, headings)
    area = sky.patch.solid_angle * np.sqrt(np.maximum(aa * bb - ab**2, 0)).max(axis=0).mean()

    def fitted(turning: float) -> Ellipsoid:
        axes = np.hypot(sky.axes, turning)
        first, second = headings * axes[None, :, None]
        # On headings that are orthonormal in the trial metric, the larger eigenvalue is the factor needed.
        length = np.linalg.norm(first, axis=0)[None]
        lean = (first * second).sum(axis=0)[None] / length**2
        height = np.linalg.norm(second - first * lean, axis=0)[None]
        form = (
            aa / length**2,
            (ab - lean * aa) / (length * height),
            (bb - 2 * lean * ab + lean**2 * aa) / height**2,
        )
        factor = math.sqrt(np.quantile(eigenvalues(form)[1].max(axis=0), _SERVED))
        return replace(sky, axes=axes).scaled(factor)

    # Nodes may miss the rim, where the pattern alone tells directions apart. So its part has a floor.
    least = max(float(np.median(turning_at(sky.frame.T @ units, model.means.gram).outward)), 1e-3)
    return FstatGeometry(min(map(fitted, least * np.geomspace(1, 30, 20)), key=Ellipsoid.area), float(area))


def _metrics(
    model: SampledSky, units: Float[np.ndarray, "3 directions"], headings: Float[np.ndarray, "2 3 directions"]
) -> Float[np.ndarray, "3 polarisations directions"]:
    """The metric's entries (aa, ab, bb) along two headings, with amplitudes and frequency maximised over."""
    terms, sky = model.rule(0.1, 1e-4).terms, model.sky
    # Every derivative of a signal is a sum of 25 functions: a tensor component times 1, a phase or the clock.
    factors = np.vstack([np.ones_like(terms.clock), terms.phase, terms.clock]) * np.sqrt(terms.weights)[None]
    functions = np.linalg.qr((factors[:, None] * terms.tensor[None]).reshape(25, -1).T, mode="r").reshape(  # pyright: ignore[reportAttributeAccessIssue]
        -1, 5, 5
    )
    plane, *moved = (
        plane_at(sky.frame.T @ one, terms.gram) for one in (units, *(units[None] + _STEP * headings))
    )
    # Linear, elliptical and circular polarisations. Half a turn of the axes brings each back.
    turn, ellipse = np.meshgrid(np.arange(8) * math.pi / 8, np.arange(-2, 3) * math.pi / 8)
    cos, sin, major, minor = np.cos(turn), np.sin(turn), np.cos(ellipse), 1j * np.sin(ellipse)
    u = np.stack([cos * major - sin * minor, sin * major + cos * minor]).reshape(2, -1)

    signals = np.einsum("kfm,pmn->fpkn", functions, plane, optimize=True)
    turning = np.einsum("km,hpmn->hpkn", functions[:, 0], (np.stack(moved) - plane[None]) / _STEP)
    changes = np.concatenate(
        [turning + 1j * np.einsum("hin,ipkn->hpkn", headings, signals[1:4]), 1j * signals[4:]]
    )
    changes -= np.einsum("qkn,hpqn->hpkn", signals[0], np.einsum("qkn,hpkn->hpqn", signals[0], changes))
    forms = np.einsum("hpkn,gqkn->hgpqn", changes.conj(), changes)
    g = np.einsum("pu,qu,hgpqn->hgun", u.conj(), u, forms, optimize=True).real
    return np.stack([g[i, j] - g[i, 2] * g[j, 2] / (g[2, 2] + 1e-30) for i, j in ((0, 0), (0, 1), (1, 1))])
