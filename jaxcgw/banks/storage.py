"""The bank file: a NumPy .npz archive of plain arrays, laid out as docs/files.md describes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcgw.geometry.region import SkyBox, SkyDisc
from jaxcgw.model.constants import DAY
from jaxcgw.model.earth import CircularEarth, TabulatedEarth
from jaxcgw.model.observation import Observation, detectors
from jaxcgw.support.archive import as_damage, check_arrays, is_archive, read_archive, write_archive
from jaxcgw.support.checks import one_of
from jaxcgw.support.files import PathLike

VERSION = 2
"""Version 2 adds maximize="fstat". Other banks are still written as version 1, which every release reads."""

_KINDS = {
    "observation": Observation,
    "circular": CircularEarth,
    "ephemeris": TabulatedEarth,
    "disc": SkyDisc,
    "box": SkyBox,
}
_PLAIN = ("f0", "theta", "phi", "maximize", "certified_ff")
_LAYOUT = {
    "f0": "real",
    "theta": "real templates",
    "phi": "real templates",
    "maximize": "text",
    "certified_ff": "real",
}
_FIELDS = {
    "site": "real 3",
    "arms": "real 2 3",
    "segments": "real segments 2",
    "table": "real 6 16 days",
    "as_printed": "truth",
}
"""The layout of each field that is not one real number."""
_OPTIONAL = ("segments", "region", "min_ff", "coherence_time")
_OBJECTS = {"obs": ("observation",), "earth": ("circular", "ephemeris"), "region": ("disc", "box")}


def write_fields(path: PathLike, fields: Mapping[str, Any]) -> None:
    """Write a bank's fields."""
    network = detectors(fields["obs"])
    values: dict[str, Any] = {"detectors": len(network)}
    values |= {name: fields[name] for name in (*_PLAIN, "min_ff", "region")}
    values |= {f"obs{index}": obs for index, obs in enumerate(network)}
    values["history"] = np.reshape(fields["history"], (-1, 3))
    write_archive(
        path, "bank", VERSION if fields["maximize"] == "fstat" else 1, flattened(values), compress=True
    )


def read_fields(path: PathLike) -> dict[str, Any]:
    """The fields that `write_fields` wrote."""
    if not is_archive(path):
        raise ValueError(f"{path} is not a bank file (.npz); read a list of RA and Dec with read_sky_list")
    arrays = read_archive(path, "bank", VERSION)
    with as_damage(path, "bank"):
        check_arrays(arrays, _LAYOUT)
        if not -1 <= arrays["certified_ff"] <= 1:
            raise ValueError(f"certified_ff must be from -1 to 1, got {arrays['certified_ff']}")
        network = rebuilt_network(arrays)
        fields = {name: plain(arrays[name]) for name in (*_PLAIN, "history")}
        fields |= {name: rebuilt(arrays, name) for name in ("min_ff", "region")}
    return fields | {"obs": network[0] if len(network) == 1 else network}


def flattened(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Arrays by name. None becomes "", and an object its kind, with its fields under "name.field"."""
    arrays = {}
    for name, value in values.items():
        kind = next((kind for kind, cls in _KINDS.items() if isinstance(value, cls)), None)
        if kind is not None:
            arrays |= flattened({f"{name}.{field}": getattr(value, field) for field in _stored(type(value))})
        arrays[name] = np.asarray("" if value is None else kind or value)
    return arrays


def plain(array: np.ndarray) -> Any:
    """An array, or its one value if it has no axes."""
    return array if array.ndim else array.item()


def rebuilt(arrays: Mapping[str, np.ndarray], name: str) -> Any:
    """The inverse of `flattened`, for one name."""
    field, word = name.rpartition(".")[2].rstrip("0123456789"), str(arrays[name])
    if field in _OPTIONAL and not word:
        return None
    if field not in _OBJECTS:
        check_arrays(arrays, {name: _FIELDS.get(field, "real")})
        return plain(arrays[name])
    cls = _KINDS[one_of(name, word, _OBJECTS[field])]
    return cls(**{part: rebuilt(arrays, f"{name}.{part}") for part in _stored(cls)})


def _stored(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]


def rebuilt_network(arrays: Mapping[str, np.ndarray]) -> tuple[Observation, ...]:
    """The observations of a bank's or a tiling's file."""
    check_arrays(arrays, {"detectors": "whole"})
    network = detectors(tuple(rebuilt(arrays, f"obs{index}") for index in range(arrays["detectors"])))
    if f"obs{len(network)}" in arrays:
        raise ValueError(f"detectors is {len(network)}, but it holds more observations")
    for earth in (obs.earth for obs in network if isinstance(obs.earth, TabulatedEarth)):
        if earth.last - earth.first > DAY * earth.table.shape[2]:
            raise ValueError("a table of Earth's motion is cut short")
    return network
