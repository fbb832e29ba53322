"""What the antenna pattern adds to the metric: the plane of a direction's patterns, and how fast it turns.

An antenna pattern is the contraction of two traceless symmetric tensors, the wave's and the detector's, so it
is a scalar product of five components. The detector's are tabulated at the nodes once, for all directions.

These functions take NumPy or JAX arrays. A symmetric 2x2 matrix is the tuple of its entries (aa, ab, bb).
"""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxcgw.model.observation import Observation
from jaxcgw.model.sky import Vector
from jaxcgw.numerics.loops import product, total
from jaxcgw.support.backend import once
from jaxcgw.support.checks import array_module
from jaxcgw.support.types import AnyArray

ANTENNA_METRIC = 1.0
"""The share of 2F that the antenna pattern loses, for each square radian of error in direction.

Turning by an angle g adds g (xn + nx) to the tensor xx - yy. The two have the same norm, so data that weigh
all five components alike lose g^2 exactly. Other data lose more in some directions and less in others, as
`turning_at` gives. Over a day or more the mean for any one detector or network is still 1, within 10%.
"""
ANTENNA_HARMONICS = 4
"""The highest multiple of Earth's spin frequency in a product of two antenna patterns."""

Symmetric = tuple[AnyArray, AnyArray, AnyArray]

_RIDGE = 1e-14
"""Added to a pattern's squared norm, so that one which vanishes over the data has a finite unit."""


def dyad(a: Vector, b: Vector) -> Float[AnyArray, "5 *batch"]:
    """The symmetric traceless part of the tensor a b, on an orthonormal basis."""
    xp, root = array_module(a, b), math.sqrt(0.5)
    xx, yy, zz = (p * q for p, q in zip(a, b, strict=True))
    crossed = (root * (a[i] * b[j] + a[j] * b[i]) for i, j in ((0, 1), (0, 2), (1, 2)))
    return xp.stack(xp.broadcast_arrays(root * (xx - yy), (2 * zz - xx - yy) / math.sqrt(6), *crossed))


def detector_tensor(obs: Observation, t: Float[Array, " nodes"]) -> Float[AnyArray, "5 nodes"]:
    """Half the difference of the arms' dyads, on ecliptic axes."""
    first, second = once(obs.arm_directions(obs.earth.state(t)))
    return (dyad(first, first) - dyad(second, second)) / 2


def plus_and_cross(x: Vector, y: Vector) -> Float[AnyArray, "2 5 *batch"]:
    """The two polarisation tensors of a wave with transverse axes x and y."""
    return array_module(x, y).stack([dyad(x, x) - dyad(y, y), 2 * dyad(x, y)])


def inner(
    a: Float[AnyArray, "5 *batch"], b: Float[AnyArray, "5 *batch"], gram: Float[AnyArray, "5 5"]
) -> Float[AnyArray, "*batch"]:
    """The mean over the data of the product of two tensors' patterns. `gram` is that of the components."""
    return total(a * product(gram, b))


def orthonormal(
    tensors: Float[AnyArray, "2 5 *batch"], gram: Float[AnyArray, "5 5"]
) -> Float[AnyArray, "2 5 *batch"]:
    """Two tensors that span the same plane, and whose patterns are orthonormal over the data."""
    xp = array_module(tensors, gram)
    first = tensors[0] / xp.sqrt(inner(tensors[0], tensors[0], gram) + _RIDGE)[None]
    second = tensors[1] - first * inner(first, tensors[1], gram)[None]
    return xp.stack([first, second / xp.sqrt(inner(second, second, gram) + _RIDGE)[None]])


def transverse(n: Float[AnyArray, "3 *batch"]) -> tuple[Vector, Vector]:
    """Two unit vectors across `n` and each other. They turn smoothly, except right at the poles."""
    xp, (x, y, z) = array_module(n), n
    polar = x * x + y * y < 1e-6
    first = xp.stack([xp.where(polar, 0, -y), xp.where(polar, -z, x), xp.where(polar, y, 0)])
    a, b, c = first / xp.sqrt((first * first).sum(axis=0))[None]
    return (a, b, c), (y * c - z * b, z * a - x * c, x * b - y * a)


def plane_at(n: Float[AnyArray, "3 *batch"], gram: Float[AnyArray, "5 5"]) -> Float[AnyArray, "2 5 *batch"]:
    """Orthonormal tensors for the polarisations from direction `n`."""
    return orthonormal(once(plus_and_cross(*transverse(n))), gram)


def beam_coordinates(
    plane: Float[AnyArray, "2 5 *batch"], forms: Float[AnyArray, "axes 5 5"]
) -> Float[AnyArray, "axes *batch"]:
    """Coordinates in which two planes differ by about the r.m.s. sine of the angles between them."""
    outer = total(axis[:, None] * axis[None] for axis in plane)
    return product(forms.reshape(-1, 25), outer.reshape(25, *plane.shape[2:]))


def eigenvalues(matrix: Symmetric) -> tuple[AnyArray, AnyArray]:
    """The smaller and the larger."""
    aa, ab, bb = matrix
    half = array_module(matrix).sqrt((aa - bb) ** 2 / 4 + ab**2)
    return (aa + bb) / 2 - half, (aa + bb) / 2 + half


class Turning(NamedTuple):
    """Bounds on how a plane changes as its direction moves by an angle g.

    With x along the move, the new plane is spanned by e+ - s (xn + nx) + t nn and ex - tan(g) (yn + ny),
    where s <= tan(g) and t <= 1.5 tan(g)^2. The fields are norms over the data, relative to that of the
    plane's weakest polarisation.

    Attributes:
        vector: That of the patterns of xn + nx and yn + ny.
        outward: That of their parts outside the plane.
        scalar: That of the pattern of nn.
    """

    vector: AnyArray
    outward: AnyArray
    scalar: AnyArray

    def sine(self, angle: AnyArray) -> AnyArray:
        """The sine of the angle from this plane to any pattern of a direction within `angle` of its own."""
        xp = array_module(self, angle)
        tan = xp.tan(xp.minimum(angle, 1.5))
        second = 1.5 * tan**2 * self.scalar
        left = xp.maximum(1 - tan * self.vector - second, 1e-9)
        return xp.where(angle < 1.5, xp.minimum((tan * self.outward + second) / left, 1.0), 1.0)


def turning_at(n: Float[AnyArray, "3 *batch"], gram: Float[AnyArray, "5 5"]) -> Turning:
    """How fast the plane at `n` turns."""
    xp, (x, y), along = array_module(n, gram), transverse(n), (n[0], n[1], n[2])
    tensors, vectors = once((plus_and_cross(x, y), [2 * dyad(x, along), 2 * dyad(y, along)]))
    scalar = once(dyad(along, along))
    plane = orthonormal(tensors, gram)
    outward = [one - sum(axis * inner(axis, one, gram)[None] for axis in plane) for one in vectors]

    def extremes(a: AnyArray, b: AnyArray) -> tuple[AnyArray, AnyArray]:
        return eigenvalues((inner(a, a, gram), inner(a, b, gram), inner(b, b, gram)))

    weakest = xp.maximum(extremes(*tensors)[0], 1e-30)
    squares = extremes(*vectors)[1], extremes(*outward)[1], inner(scalar, scalar, gram)
    return Turning(*(xp.sqrt(abs(square) / weakest) for square in squares))
