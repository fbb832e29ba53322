"""A region of parameter space: a range for each of some named parameters, and a part of the sky."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxcgw.geometry.coordinates import coordinates, modulation_fields
from jaxcgw.geometry.region import SMALLEST, Patch, SkyBox, SkyDisc, patch_of
from jaxcgw.model.binary import Binary
from jaxcgw.model.constants import OBLIQUITY
from jaxcgw.model.description import from_json, to_json
from jaxcgw.model.earth import tilted_equator
from jaxcgw.model.observation import Network, detectors
from jaxcgw.model.sky import angles, direction, ecliptic_from_equatorial
from jaxcgw.model.source import Source, single
from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.checks import array_module, concrete_tree, number, real
from jaxcgw.support.types import AnyArray, Real

MAX_DIMENSIONS = 6

_ANGLES = {"theta": (0.0, math.pi), "phi": (0.0, TAU), "dec": (-math.pi / 2, math.pi / 2), "ra": (0.0, TAU)}
_NODE = ("t_asc", "kappa", "eta")
_ORBIT = tuple(field.name for field in fields(Binary))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Space:
    """The sources that a search, a follow-up or a posterior ranges over, in up to 6 dimensions.

    Args:
        source: Gives whatever has no range. Without one, `f0` needs a range, the sky is the whole sky, and
            there is no spin-down or orbit but those with ranges.
        sky: A `SkyDisc`, a `SkyBox` or "all". It counts as two dimensions.
        ref_time: When the frequency and the spin-downs hold. By default it is the source's own or, without
            a source, the middle of the data.
        **ranges: `(low, high)` for any of the names that `metric` knows. `ra` and `phi` run east from the
            first to the second, through zero if the second is the smaller.

    Attributes:
        ranges: The ranges by name, as they were given, except that `ra=(6.2, 0.1)` becomes
            `(6.2, 0.1 + 2 pi)`, and so does `phi`.

    Raises:
        ValueError: If a name is unknown; a range is empty, reversed or leaves the values that a source can
            have; the sky is given twice; or there are over 6 dimensions.

    Examples:
        >>> all_sky = cgw.Space(f0=(100, 100.1), fdot=(-1e-9, 0))
        >>> directed = cgw.Space(cgw.Source(100.0, 1.0, 2.0), f0=(100, 100.1), fdot=(-1e-9, 0))
        >>> all_sky.dimensions, directed.dimensions
        (4, 2)
        >>> print(f"{directed.sources(np.array([0.5, 0.5])).f0:.2f} Hz")
        100.05 Hz
    """

    source: Source | None
    sky: SkyDisc | SkyBox | Literal["all"] | None
    ref_time: float | None
    ranges: Mapping[str, tuple[float, float]]

    def __init__(
        self,
        source: Source | None = None,
        *,
        sky: SkyDisc | SkyBox | Literal["all"] | None = None,
        ref_time: float | None = None,
        **ranges: tuple[float, float],
    ) -> None:
        if not (sky is None or isinstance(sky, SkyDisc | SkyBox) or (isinstance(sky, str) and sky == "all")):
            raise ValueError(f'sky must be a SkyDisc, a SkyBox or "all", got {sky!r:.60}')
        ranges = {name: _checked_range(name, ends) for name, ends in ranges.items()}
        ref_time = None if ref_time is None else number("ref_time", ref_time)
        if source is not None:
            source = _checked_source(source, ref_time)
            ref_time = None if source.ref_time is None else float(source.ref_time)
        elif "f0" not in ranges:
            raise ValueError("a Space without a source needs a range of frequency, such as f0=(100, 100.1)")
        given = [name for name in ranges if name in _ANGLES]
        if sky is not None and given:
            raise ValueError(f"sky and {given[0]} both give the sky; leave one of them out")
        if source is None and sky is None and not given:
            sky = "all"
        if not ranges and sky is None:
            raise ValueError("a Space needs a range, such as f0=(100, 100.1), or a part of the sky")
        vars(self).update(source=source, sky=sky, ref_time=ref_time, ranges=MappingProxyType(ranges))

        base = source or _stand_in(ranges, ref_time)
        names = coordinates(base, tuple(ranges), False).names if ranges else ()
        bounds = dict(zip(names, ranges.values(), strict=True))
        patch = None if sky is None else patch_of(None if isinstance(sky, str) else sky)
        if len(given) == 2 or (given and source is None):
            patch = _patch_between({name: bounds.pop(name) for name in given})
        spin = sorted((name for name in bounds if spin_order(name) is not None), key=lambda x: int(x[1:]))
        vars(self).update(_base=base, _patch=patch, _bounds={name: bounds[name] for name in spin} | bounds)
        if self.dimensions > MAX_DIMENSIONS:
            raise ValueError(
                f"a Space has at most {MAX_DIMENSIONS} dimensions, of which the sky is two; "
                f"this one has {self.dimensions}"
            )
        # A source checks its own fields, and each of its limits is reached at a corner.
        self.sources(np.indices([2] * self.dimensions).reshape(self.dimensions, -1).T * 1.0)

    @property
    def dimensions(self) -> int:
        """The number of parameters that vary."""
        return len(bounds_of(self)) + 2 * (patch_in(self) is not None)

    def sources(self, uniform: Float[AnyArray, "*batch dimensions"], obs: Network | None = None) -> Source:
        """The batch of sources at these fractions of the ranges. JAX can trace and differentiate it.

        Uniform numbers give sources that are isotropic on the sky and uniform in the rest. The columns are
        the frequency, the spin-downs in order, the other ranges as given, and then two for the sky.

        Args:
            uniform: Numbers from 0 to 1.
            obs: The data, whose middle is the `ref_time` of a space that has neither one nor a source.

        Returns:
            A `Source` whose fields have the shape of `uniform`, less its last axis.

        Raises:
            ValueError: If the last axis is not `dimensions` long, or a number is outside 0 to 1.
        """
        fractions = real("uniform", uniform, "from 0 to 1", lambda x: (x >= 0) & (x <= 1))
        if np.shape(fractions)[-1:] != (self.dimensions,):
            raise ValueError(
                f"uniform must have a last axis of length {self.dimensions}, got shape {np.shape(fractions)}"
            )
        xp = array_module(fractions)
        values = {
            name: xp.clip(low + (high - low) * fractions[..., axis], low, high)
            for axis, (name, (low, high)) in enumerate(bounds_of(self).items())
        }
        if (patch := patch_in(self)) is not None:
            first, last = math.sin(patch.top / 2) ** 2, math.sin(patch.bottom / 2) ** 2
            colatitude = 2 * xp.arcsin(xp.sqrt(first + (last - first) * fractions[..., -2]))
            local = xp.stack(direction(colatitude, patch.west + patch.width * fractions[..., -1]), axis=-1)
            x, y, z = xp.moveaxis(local @ patch.frame, -1, 0)
            values["theta"], values["phi"] = angles((x, y, z))
        return with_values(base_of(self, obs), values)

    def __repr__(self) -> str:
        given = {"source": self.source, "sky": self.sky, "ref_time": self.ref_time, **self.ranges}
        return (
            f"Space({', '.join(f'{name}={value!r}' for name, value in given.items() if value is not None)})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self.source, self.sky, self.ref_time, dict(self.ranges))


def bounds_of(space: Space) -> dict[str, tuple[float, float]]:
    """The ranges but those of `patch_in`, by the names of `Coordinates`. "f0", "f1", ... come first."""
    return vars(space)["_bounds"]


def patch_in(space: Space) -> Patch | None:
    """The space's part of the sky, if that has two dimensions."""
    return vars(space)["_patch"]


def base_of(space: Space, obs: Network | None) -> Source:
    """The source that gives whatever has no range."""
    base = vars(space)["_base"]
    if space.source is not None or space.ref_time is not None or obs is None:
        return base
    rows = np.concatenate([np.asarray(part.intervals) + part.epoch for part in detectors(obs)])
    return base.replace(ref_time=(rows.min() + rows.max()) / 2)


def space_text(space: Space) -> str:
    """The space as JSON."""
    given = {"source": space.source, "sky": space.sky, "ref_time": space.ref_time, **space.ranges}
    return to_json(given, (SkyDisc, SkyBox))


def space_from(text: str) -> Space:
    """The inverse of `space_text`."""
    ranges = dict(from_json(text, (SkyDisc, SkyBox)))
    return Space(**{name: ranges.pop(name) for name in ("source", "sky", "ref_time")}, **ranges)


def spin_order(name: str) -> int | None:
    """Which derivative of the frequency a name of `Coordinates` is, if any."""
    return int(name[1:]) if re.fullmatch(r"f\d+", name) else None


def with_values(source: Source, values: Mapping[str, Real]) -> Source:
    """`source` with the parameters that `Coordinates` names set to these values, which may be arrays."""
    left = dict(values)
    for name, field in modulation_fields(source).items():
        if name in left:
            source = field.set(source, left.pop(name))
    top = max([len(source.spindown), *(spin_order(name) or 0 for name in left)])
    rates = [source.f0, *source.spindown] + [0.0] * (top - len(source.spindown))
    f0, *spindown = (left.pop(f"f{order}", rate) for order, rate in enumerate(rates))
    theta, phi = left.pop("theta", source.theta), left.pop("phi", source.phi)
    if "ra" in left or "dec" in left:
        theta, phi = ecliptic_from_equatorial(left.pop("ra", source.ra), left.pop("dec", source.dec))
    orbit = {name: left.pop(name) for name in (*_ORBIT, *_NODE) if name in left and source.binary}
    return source.replace(
        f0=f0,
        spindown=spindown,
        theta=theta,
        phi=phi,
        binary=source.binary and _with_elements(source.binary, orbit),
    )


def value_of(source: Source, name: str, like: Source | None = None) -> Real:
    """The parameter that `Coordinates` calls `name`, in this source or in one that it is `like`."""
    if (found := modulation_fields(like or source).get(name)) is not None:
        if (value := found.of(source)) is not None:
            return value
    elif (order := spin_order(name)) is not None:
        return [source.f0, *source.spindown, *[0.0] * order][order]
    elif name in _ANGLES:
        return getattr(source, name)
    elif source.binary is not None:
        return _node_elements(source.binary)[name] if name in _NODE else getattr(source.binary, name)
    raise ValueError(f"the batch has no {name!r}, which the space ranges over")


def _node_elements(binary: Binary) -> dict[str, Real]:
    xp = array_module(binary)
    return {
        "t_asc": binary.t_periapsis - binary.argp / TAU * binary.period,
        "kappa": binary.ecc * xp.cos(binary.argp),
        "eta": binary.ecc * xp.sin(binary.argp),
    }


def _with_elements(binary: Binary, values: dict[str, Real]) -> Binary:
    if values.keys().isdisjoint(_NODE):
        return binary.replace(**values)
    xp, node = array_module(binary, values), _node_elements(binary) | values
    period, ecc, argp = values.get("period", binary.period), binary.ecc, binary.argp
    if "kappa" in values or "eta" in values:
        ecc, argp = xp.hypot(node["kappa"], node["eta"]), xp.arctan2(node["eta"], node["kappa"])
    return Binary(values.get("asini", binary.asini), period, node["t_asc"] + argp / TAU * period, ecc, argp)


def _checked_range(name: str, ends: object) -> tuple[float, float]:
    if np.shape(checked := real(name, ends)) != (2,) or not isinstance(checked, np.ndarray):
        raise ValueError(f"{name} must be a range (low, high) of plain numbers, got {ends!r:.60}")
    low, high = map(float, checked)
    if low == high:
        raise ValueError(f"the range of {name} is empty, at {low:.10g}; give a fixed value in the source")
    if name in ("theta", "dec") and not all(_ANGLES[name][0] <= x <= _ANGLES[name][1] for x in (low, high)):
        least, most = _ANGLES[name]
        raise ValueError(f"{name} must lie from {least:.6g} to {most:.6g} radians, got ({low:g}, {high:g})")
    if name in ("phi", "ra"):
        high += TAU * (low > high)
    elif low > high:
        around = f", or ({low}, {high + TAU}) to pass through zero" * (name == "argp" and low < high + TAU)
        raise ValueError(f"the range of {name} is reversed: write ({high}, {low}){around}")
    if name in _ANGLES and not SMALLEST <= high - low <= TAU + SMALLEST:
        raise ValueError(
            f"the range of {name} must be from {SMALLEST:g} to 2 pi radians wide, got {ends!r:.60}"
        )
    return low, high


def _checked_source(source: Source, ref_time: float | None) -> Source:
    if concrete_tree(single(source)) is None:
        raise ValueError("a Space is built on the host: its source cannot be traced")
    source = jax.tree.map(float, source)
    if ref_time is None:
        return source
    if source.ref_time not in (None, ref_time):
        raise ValueError(
            f"ref_time is {ref_time:.12g}, but the source's is {source.ref_time:.12g}; leave one of them out"
        )
    return source.replace(ref_time=ref_time)


def _stand_in(ranges: Mapping[str, tuple[float, float]], ref_time: float | None) -> Source:
    """The base of a space that has no source."""
    low, binary = {name: ends[0] for name, ends in ranges.items()}, None
    if not low.keys().isdisjoint((*_ORBIT, *_NODE)):
        time = low.get("t_asc", low.get("t_periapsis"))
        if time is None or not {"asini", "period"} <= low.keys():
            raise ValueError(
                "without a source that has a binary, an orbit needs ranges of asini, period, and t_asc or "
                "t_periapsis"
            )
        binary = Binary(low["asini"], low["period"], time)
    return Source(low["f0"], math.pi / 2, 0.0, ref_time=ref_time, binary=binary)


def _patch_between(ranges: Mapping[str, tuple[float, float]]) -> Patch:
    """The patch within ranges of angles. An angle that has none takes every value."""
    ends = _ANGLES | dict(ranges)
    if "theta" in ranges or "phi" in ranges:
        frame, (top, bottom), (west, east) = np.eye(3), ends["theta"], ends["phi"]
    else:
        frame, (west, east) = np.array(tilted_equator(OBLIQUITY)), ends["ra"]
        bottom, top = (math.pi / 2 - dec for dec in ends["dec"])
    return Patch(frame, top, bottom, west, min(east - west, TAU))


def _rebuilt(
    source: Source | None,
    sky: SkyDisc | SkyBox | Literal["all"] | None,
    ref_time: float | None,
    ranges: dict[str, tuple[float, float]],
) -> Space:
    return Space(source, sky=sky, ref_time=ref_time, **ranges)
