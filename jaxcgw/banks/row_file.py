"""A batch of templates, or a table of rows, as the arrays of a file. docs/files.md gives the schema."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcgw.banks.row_table import RowTable, SubBands
from jaxcgw.model.description import from_json, to_json
from jaxcgw.model.source import Source, single
from jaxcgw.support.archive import check_arrays
from jaxcgw.support.checks import positive

_LAYOUT = {
    "rows.step": "real stacks",
    "rows.row_step": "real stacks orders",
    "rows.band_step": "real stacks orders",
    "rows.position": "real stacks 2",
    "rows.low": "real stacks 2",
    "rows.rows": "whole stacks",
    "rows.length": "whole stacks",
    "rows.curve": "whole stacks",
    "rows.received_step": "real",
}
_BANDS = {"bands.period": "real", "bands.steps": "whole", "bands.number": "whole"}


def batch_arrays(name: str, batch: Source) -> dict[str, Any]:
    """A batch's first source as JSON, and each field as one value or else as one for each source."""
    fields = _fields(name, batch).items()
    return {name: to_json(batch[0])} | {key: x if np.ptp(x) else x[0] for key, x in fields}


def batch_from(arrays: Mapping[str, np.ndarray], name: str, count: int) -> Source:
    """The inverse of `batch_arrays`, for so many sources."""
    first = single(from_json(str(arrays[name])), name)
    layout = {key: "real" + " sources" * bool(np.ndim(arrays[key])) for key in _fields(name, first)}
    check_arrays(arrays, layout, sources=count)
    leaves = [np.broadcast_to(arrays[key].astype(float), count) for key in layout]
    return jax.tree.unflatten(jax.tree.structure(first), leaves).replace()


def table_arrays(table: RowTable) -> dict[str, Any]:
    """The arrays of a table."""
    arrays = {key: getattr(table, key.removeprefix("rows.")) for key in _LAYOUT}
    return arrays | dict(zip(_BANDS, table.bands, strict=True)) | batch_arrays("rows.origin", table.origin)


def table_from(arrays: Mapping[str, np.ndarray]) -> RowTable:
    """The inverse of `table_arrays`."""
    check_arrays(arrays, _LAYOUT | _BANDS)
    for key in (*_BANDS, "rows.step", "rows.received_step", "rows.rows", "rows.length"):
        positive(key, arrays[key])
    origin = batch_from(arrays, "rows.origin", len(arrays["rows.step"]))
    if not 1 <= arrays["rows.row_step"].shape[1] <= 1 + len(origin.spindown):
        raise ValueError("rows.row_step must have a column for f0, and no more spin-downs than rows.origin")
    fields: dict[str, Any] = {key.removeprefix("rows."): arrays[key][()] for key in _LAYOUT}
    return RowTable(origin, **fields, bands=SubBands(*(arrays[key].item() for key in _BANDS)))


def _fields(name: str, source: Source) -> dict[str, Any]:
    """Its fields by their names in a file, such as "template.f0" and "template.binary.asini"."""
    paths = jax.tree.leaves_with_path(source)
    return {f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}": leaf for path, leaf in paths}
