"""The named parameters that a metric is taken in, and steps along them."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcgw.model.binary import Binary, Elements
from jaxcgw.model.sky import ecliptic_from_equatorial
from jaxcgw.model.source import Source
from jaxcgw.model.timing import timing_names
from jaxcgw.support.checks import one_of
from jaxcgw.support.types import Real

TIMING = -1

_NUMBER = float | np.ndarray | np.floating | Array
_DOTS = {"fdot": "f1", "fddot": "f2", "fdddot": "f3"}
_ECLIPTIC, _EQUATORIAL = ("theta", "phi"), ("ra", "dec")
_SIZE, _PERIAPSIS, _NODE = ("asini", "period"), ("t_periapsis", "ecc", "argp"), ("t_asc", "kappa", "eta")
_ORBIT = (*_SIZE, *_PERIAPSIS, *_NODE)


class Field(NamedTuple):
    """One number of a source's modulations, or of its timing model.

    Attributes:
        term: The place in `modulations`, or `TIMING`.
        entry: The place in the field, if that is a tuple.
    """

    term: int
    name: str
    entry: int | None = None

    def of(self, source: Source) -> Real | None:
        """Its value, or None if the source has no such field."""
        term = source.timing if self.term == TIMING else (*source.modulations[self.term :], None)[0]
        value = getattr(term, self.name, None)
        return value if value is None or self.entry is None else value[self.entry]

    def set(self, source: Source, value: Real) -> Source:
        """The source with this number changed."""
        terms: list[Any] = [*source.modulations, source.timing]
        if (entry := self.entry) is None:
            changed = value
        else:
            old = getattr(terms[self.term], self.name)
            changed = (*old[:entry], value, *old[entry + 1 :])
        terms[self.term] = terms[self.term].replace(**{self.name: changed})
        return source.replace(modulations=terms[:-1], timing=terms[-1])


class Coordinates(NamedTuple):
    """The parameters to step in. The others of their sets are held still."""

    names: tuple[str, ...]
    from_node: bool
    """Whether an orbit is timed from its ascending node, and not from its periapsis."""
    fields: tuple[tuple[str, Field], ...] = ()
    """The names that stand for a number of the modulations or of the timing model."""

    def displaced(self, source: Source, step: Float[Array, " names"]) -> tuple[Source, Elements | None]:
        """The source and its orbit, with `step` added. The source's own `binary` is left as it was."""
        steps = dict(zip(self.names, step, strict=True))
        for name, field in self.fields:
            source = field.set(source, steps.pop(name) + field.of(source))
        top = max([len(source.spindown), *(int(name[1:]) for name in steps if _is_spin(name))])
        rates = [source.f0, *source.spindown] + [0.0] * (top - len(source.spindown))
        f0, *spindown = (rate + steps.get(f"f{order}", 0.0) for order, rate in enumerate(rates))
        theta, phi = source.theta + steps.get("theta", 0.0), source.phi + steps.get("phi", 0.0)
        if "ra" in steps or "dec" in steps:
            theta, phi = ecliptic_from_equatorial(
                source.ra + steps.get("ra", 0.0), source.dec + steps.get("dec", 0.0)
            )
        orbit = source.binary and (_from_node if self.from_node else _from_periapsis)(source.binary, steps)
        return source.replace(f0=f0, spindown=spindown, theta=theta, phi=phi), orbit


def coordinates(source: Source, params: Sequence[str], prefer_node: bool) -> Coordinates:
    """Check `params`. If they leave open how an orbit is timed, `prefer_node` decides."""
    if isinstance(params, str) or not len(params):
        raise ValueError(f"params must be a sequence of names such as ('f0', 'fdot'), got {params!r}")
    names = tuple(_DOTS.get(name, name) for name in params)
    known = modulation_fields(source)
    fields = tuple((name, known[name]) for name in names if name in known)
    own = [name for name in names if name not in known]
    for name in own:
        if name in _ORBIT and source.binary is None and not known:
            raise ValueError(f"params names {name!r}, but the source has no binary")
        if not _is_spin(str(name)):
            orbit = _ORBIT if source.binary else ()
            one_of("each of params", name, ("f0", *_DOTS, *_ECLIPTIC, *_EQUATORIAL, *orbit, *known))

    def uses(group: tuple[str, ...]) -> bool:
        return not set(own).isdisjoint(group)

    if len(set(names)) < len(names) or (uses(_ECLIPTIC) and uses(_EQUATORIAL)):
        raise ValueError(
            f"params must name each parameter once, in one set of sky coordinates, got {params!r}"
        )
    if uses(_PERIAPSIS) and uses(_NODE):
        raise ValueError(
            f"params must describe an orbit by {_PERIAPSIS} or by {_NODE}, not both, got {params!r}"
        )
    return Coordinates(names, uses(_NODE) or (prefer_node and not uses(_PERIAPSIS)), fields)


def modulation_fields(source: Source) -> dict[str, Field]:
    """The numbers of the modulations and of the timing model, by the name that each goes by.

    That is the field's own or, if the source or another term has it too, `df_1` for `modulations[1].df`. A
    tuple's entries count from 1, as in `sines1`.
    """
    own = [
        Field(index, field.name)
        for index, term in enumerate(source.modulations)
        for field in dataclasses.fields(term)
    ]
    timed = {name: Field(TIMING, name) for name in timing_names(source.timing, source.binary)}
    scalars = [field for field in own if isinstance(field.of(source), _NUMBER)]
    taken = [*(field.name for field in scalars), *timed, *_DOTS, *_ECLIPTIC, *_EQUATORIAL]
    taken += _ORBIT if source.binary else ()
    named = [(field.name, field) for field in scalars] + [
        (f"{field.name}{entry + 1}", field._replace(entry=entry))
        for field in [*own, *timed.values()]
        if isinstance(values := field.of(source), tuple)
        for entry, value in enumerate(values)
        if isinstance(value, _NUMBER) and f"{field.name}{entry + 1}" not in taken
    ]
    taken += [name for name, field in named[len(scalars) :]]
    return {name: field for name, field in timed.items() if name != "orbit_rates"} | {
        name if taken.count(name) == 1 and not _is_spin(name) else f"{name}_{field.term}": field
        for name, field in named
    }


def _is_spin(name: str) -> bool:
    return bool(re.fullmatch(r"f(0|[1-9]\d?)", name))


def _from_periapsis(binary: Binary, steps: dict[str, Array]) -> Elements:
    moved = {name: getattr(binary, name) + steps[name] for name in _SIZE + _PERIAPSIS if name in steps}
    return Elements.of(binary.replace(**moved))


def _from_node(binary: Binary, steps: dict[str, Array]) -> Elements:
    orbit = Elements.of(binary)
    since_node = orbit.longitude * orbit.period - steps.get("t_asc", 0.0)
    moved = {name: getattr(orbit, name) + steps[name] for name in (*_SIZE, "kappa", "eta") if name in steps}
    orbit = orbit._replace(**moved)
    return orbit._replace(longitude=since_node / orbit.period)
