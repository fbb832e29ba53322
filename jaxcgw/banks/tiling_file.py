"""The tiling file: a NumPy .npz archive of plain arrays, laid out as docs/files.md describes."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcgw.banks import tiling_file_v1
from jaxcgw.banks.listed import Listed
from jaxcgw.banks.row_file import batch_arrays, batch_from, table_arrays, table_from
from jaxcgw.banks.rows import Rows
from jaxcgw.banks.storage import flattened, rebuilt, rebuilt_network
from jaxcgw.geometry.embedding import Embedding
from jaxcgw.geometry.space import Space, bounds_of, space_from, space_text, value_of
from jaxcgw.model.observation import Observation
from jaxcgw.support.archive import as_damage, check_arrays, read_archive, write_archive
from jaxcgw.support.checks import positive, real
from jaxcgw.support.files import PathLike

VERSION = 2

_LAYOUT = {"mismatch": "real", "proved": "truth", "templates": "whole", "space": "text"}


def write_tiling(path: PathLike, rows: Rows | Listed, mismatch: float, proved: bool) -> None:
    """Write a tiling."""
    embedding, space = rows.embedding, rows.embedding.space
    values: dict[str, Any] = {"mismatch": mismatch, "proved": proved, "templates": len(rows)}
    values |= {"space": space_text(space), "coherence_time": embedding.coherence_time}
    values |= {"detectors": len(embedding.network)}
    values |= {f"obs{index}": obs for index, obs in enumerate(embedding.network)}
    if (segments := embedding.network[0]._coherent) is not None:
        values["segment_list"] = segments
    if isinstance(rows, Listed):
        values |= batch_arrays("template", rows.batch)
    else:
        values |= table_arrays(rows.table) | {"enough": rows.enough, "antenna": embedding.beam}
    write_archive(path, "tiling", VERSION, flattened(values), compress=True)


def read_tiling(path: PathLike) -> tuple[Rows | Listed, float, bool]:
    """The templates, the mismatch and whether it is proved, as `write_tiling` wrote them."""
    arrays = read_archive(path, "tiling", VERSION)
    try:
        with as_damage(path, "tiling"):
            check_arrays(arrays, _LAYOUT)
            real("mismatch", arrays["mismatch"], "0 or more", lambda x: x >= 0)
            if len(templates := _templates(arrays)) != arrays["templates"]:
                raise ValueError("its rows do not add up to its number of templates")
            return templates, float(arrays["mismatch"]), bool(arrays["proved"])
    except NameError as error:
        raise ValueError(f"{path} needs the Modulation class {error}; define it before loading") from None


def _purpose(arrays: dict[str, np.ndarray]) -> tuple[Space, tuple[Observation, ...], float | None]:
    """What a tiling is for: its space, its network and its coherence time."""
    space, coherence_time = space_from(str(arrays["space"])), rebuilt(arrays, "coherence_time")
    network = rebuilt_network(arrays)
    if "segment_list" in arrays:
        check_arrays(arrays, {"segment_list": "real listed 2"})
        network = tuple(obs.replace(_coherent=arrays["segment_list"]) for obs in network)
    return space, network, None if coherence_time is None else positive("coherence_time", coherence_time)


def _templates(arrays: dict[str, np.ndarray]) -> Rows | Listed:
    count, purpose = int(positive("templates", arrays["templates"])), _purpose(arrays)
    if arrays["version"] == 1:
        return tiling_file_v1.rows_from(arrays, purpose)
    if "template" in arrays:
        batch = batch_from(arrays, "template", count)
        return Listed(Embedding.linear(*purpose), batch)
    check_arrays(arrays, {"enough": "real", "antenna": "real"})
    table, beam = table_from(arrays), float(positive("antenna", arrays["antenna"]))
    embedding = Embedding.linear(*purpose)
    check_arrays(arrays, {"rows.row_step": "real stacks orders"}, orders=embedding.orders)
    for name in bounds_of(embedding.space):
        value_of(table.origin, name, embedding.base)
    return Rows(replace(embedding, beam=beam), table, bool(arrays["proved"]), float(arrays["enough"]))
