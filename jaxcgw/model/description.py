"""Sources, with their orbits and modulations, as JSON."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxcgw.model.binary import Binary
from jaxcgw.model.modulation import Modulation
from jaxcgw.model.recovery import RecoveringGlitch
from jaxcgw.model.source import Source
from jaxcgw.model.timing import TimingModel


def to_json(value: object, also: Sequence[type] = ()) -> str:
    """Plain data, in which sources and the dataclasses `also` become objects that name their class."""
    return json.dumps(value, default=partial(_described, also))


def from_json(text: str, also: Sequence[type] = ()) -> Any:
    """The inverse of `to_json`. A class is looked for among those that exist, and never imported.

    Raises:
        KeyError: With the name of a field that a source or its orbit lacks.
        NameError: With the name of a class that is not defined.
    """
    return json.loads(text, object_hook=partial(_built, also))


def _described(also: Sequence[type], value: Any) -> object:
    if hasattr(value, "tolist"):
        return np.asarray(value).tolist()
    if not isinstance(value, (Source, Binary, TimingModel, Modulation, *also)):
        raise ValueError(f"a file cannot hold a modulation's field of the type {type(value).__name__}")
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    cls = Source if isinstance(value, Source) else type(value)
    if cls is Source and fields["timing"] is None:  # as earlier releases wrote it
        del fields["timing"]
    return {"class": cls.__name__, "module": cls.__module__, **fields}


def _built(also: Sequence[type], fields: Mapping[str, Any]) -> object:
    values: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()
    }
    if "class" not in values:
        return values
    name, module = values.pop("class"), values.pop("module")
    known = (Source, Binary, TimingModel, RecoveringGlitch, *also, *_subclasses(Modulation))
    named = [cls for cls in known if cls.__name__ == name]
    if not named:
        raise NameError(name)
    cls = ([cls for cls in named if cls.__module__ == module] or named)[-1]
    values = {"timing": None} | values if cls is Source else values
    if cls in (Source, Binary, TimingModel):  # or a lost field would pass for its default
        values |= {field.name: values[field.name] for field in dataclasses.fields(cls)}
    return cls(**values)


def _subclasses(cls: type) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)
