"""A tiling as the text that `lalpulsar_ComputeFstatistic_v2 --gridType=6` reads."""

from collections.abc import Callable

import numpy as np

from jaxcgw.banks.tiling import Tiling, templates_in
from jaxcgw.geometry.linear_phase import shifted
from jaxcgw.geometry.region import unit_vectors
from jaxcgw.geometry.space import Space, base_of, bounds_of, spin_order
from jaxcgw.model.source import Source
from jaxcgw.support.files import PathLike, atomic_write

MOST_LINES = 100_000_000
"""About 9 GB."""

_AT_ONCE = 100_000
_SPINDOWNS = 3
_LINE = "%.17g %.15g %.15g %.15g %.15g %.15g\n"


def check_exportable(space: Space, template: Source | None = None) -> None:
    """Refuse a space, or one of its templates, that the file's six columns cannot describe."""
    base = base_of(space, None)
    if template is not None and template.binary is not None and base.binary is None:
        raise ValueError("LALSuite's grid file holds no orbits")
    base = template or base
    orders = [spin_order(name) for name in bounds_of(space) if name not in ("theta", "phi", "ra", "dec")]
    if None in orders or base.modulations or max([len(base.spindown), *filter(None, orders)]) > _SPINDOWNS:
        raise ValueError(
            f"LALSuite's grid file holds only the frequency, the sky and {_SPINDOWNS} spin-downs"
        )


def write_grid_file(path: PathLike, tiling: Tiling, done: Callable[[float], None] | None = None) -> float:
    """Write each template's frequency, RA, Dec and three spin-downs, and return their `--refTime`."""
    check_exportable(tiling.space, tiling[0])
    if len(tiling) > MOST_LINES:
        raise ValueError(
            f"{len(tiling):,} templates are too many for a text file; the limit is {MOST_LINES:,}"
        )
    embedding = templates_in(tiling).embedding
    own = embedding.base.ref_time
    ref_time = float(embedding.network[0].epoch if own is None else own)
    with atomic_write(path) as file:
        file.write(f"%% freq alpha delta f1dot f2dot f3dot, at --refTime={ref_time:.17g}\n".encode())
        for first in range(0, len(tiling), _AT_ONCE):
            batch = tiling[first : first + _AT_ONCE]
            rates = embedding.rates_of(batch)
            rates = np.pad(rates, ((0, 0), (0, 1 + _SPINDOWNS - rates.shape[1])))
            if own is None:
                rates = shifted(rates, -unit_vectors(batch.theta, batch.phi) @ embedding.motion.origin)
            table = np.column_stack([rates[:, 0], batch.ra, batch.dec, rates[:, 1:]])
            file.write((_LINE * len(table) % tuple(table.ravel().tolist())).encode())
            if done is not None:
                done((first + len(table)) / len(tiling))
    return ref_time
