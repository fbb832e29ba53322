"""Reading the rows of version 1 of the tiling file, which are in the coordinates that they were placed in."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxcgw.banks.row_table import SubBands
from jaxcgw.banks.rows import Rows, Stacks
from jaxcgw.banks.storage import plain
from jaxcgw.geometry.embedding import Embedding, spin_orders
from jaxcgw.geometry.linear_phase import Motion
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.space import Space, bounds_of, patch_in, spin_order
from jaxcgw.model.earth import TabulatedEarth
from jaxcgw.model.observation import Observation
from jaxcgw.support.archive import check_arrays
from jaxcgw.support.checks import positive, real

_Fields = TypeVar("_Fields", Motion, SubBands, Stacks)
_LAYOUT = {
    **dict.fromkeys(("enough", "motion.middle", "motion.half", "motion.stray"), "real"),
    **dict.fromkeys(("motion.position", "motion.origin", "motion.velocity", "axes.lengths"), "real 3"),
    **dict.fromkeys(("bands.steps", "bands.number"), "whole"),
    "motion.powers": "real rates rates",
    "motion.cross": "real rates 3",
    "motion.wander": "real rates 3 3",
    "motion.track": "real times 3",
    "axes.frame": "real 3 3",
    "axes.components": "real nodes components",
    "axes.beam": "real",
    "bands.period": "real",
    "stacks.place": "real stacks places",
    "stacks.spins": "real stacks orders",
    "stacks.low": "real stacks",
    "stacks.stride": "real stacks 3",
    "stacks.rows": "whole stacks",
    "stacks.length": "whole stacks",
}
_NODES = {
    "nodes.time": "real nodes",
    "nodes.weight": "real nodes",
    "nodes.detector": "whole nodes",
    "nodes.segment": "whole nodes",
}
_POSITIVE = ("motion.half", "bands.period", "bands.steps", "bands.number")
_NOT_NEGATIVE = ("enough", "axes.lengths", "stacks.rows", "stacks.length", "nodes.weight")


def rows_from(
    arrays: dict[str, np.ndarray], purpose: tuple[Space, tuple[Observation, ...], float | None]
) -> Rows:
    """The rows of a tiling for this space, network and coherence time."""

    def group(name: str, cls: type[_Fields]) -> _Fields:
        return cls(*(plain(arrays[f"{name}.{field}"]) for field in cls._fields))

    exact = not arrays.keys().isdisjoint(_NODES) or arrays["axes.components"].size > 0
    check_arrays(arrays, _LAYOUT | _NODES if exact else _LAYOUT)
    motion, orders = group("motion", Motion), spin_orders(purpose[0])
    _check_values(arrays, *purpose[:2], orders)
    chart = motion.chart(orders)
    sky = chart.sky and chart.sky._replace(axes=arrays["axes.lengths"], frame=arrays["axes.frame"])
    embedding = Embedding(*purpose, motion, chart._replace(sky=sky), float(arrays["axes.beam"]))
    if exact:
        t, weight, detector, segment = (arrays[name] for name in _NODES)
        nodes = Nodes.at(embedding.network, detector, t, weight).in_segments(segment)
        embedding = embedding.exact(_geocentric(nodes, embedding.network), arrays["axes.components"])
    rows = Rows.of(embedding, group("bands", SubBands), group("stacks", Stacks))
    return replace(rows, enough=float(arrays["enough"]))


def _geocentric(nodes: Nodes, network: tuple[Observation, ...]) -> Nodes:
    """The nodes with the Einstein delay of Earth's centre alone, on which these coordinates were built."""
    delays = [obs.earth.state(nodes.t - (obs.epoch - network[0].epoch)).einstein for obs in network]
    einstein = np.select([nodes.detector == index for index in range(len(network))], delays)
    return nodes.replace(place=nodes.place._replace(einstein=einstein))


def _check_values(
    arrays: dict[str, np.ndarray], space: Space, network: tuple[Observation, ...], orders: int
) -> None:
    """Check that well-formed arrays hold possible values, and suit the space and the network."""
    places = sum(spin_order(name) is None for name in bounds_of(space)) + 3 * (patch_in(space) is not None)
    check_arrays(arrays, _LAYOUT, places=places, orders=orders)
    for name in _POSITIVE:
        positive(name, arrays[name])
    for name in _NOT_NEGATIVE:
        real(name, arrays.get(name, 0), "0 or more", lambda x: x >= 0)
    sun, ephemeris = arrays["motion.sun"], isinstance(network[0].earth, TabulatedEarth)
    if sun.shape not in ([(4,), (6,)] if ephemeris else [(0,)]):
        raise ValueError("motion.sun must hold four or six numbers with an ephemeris, and otherwise none")
    # The fifth is infinite in a coherent search.
    real("motion.sun", sun[(np.arange(len(sun)) != 4) | (sun != np.inf)])
    if len(positive("motion.powers", np.diag(arrays["motion.powers"]))) < orders:
        raise ValueError("motion.powers has fewer spin-downs than the space")
    if not np.isin(arrays.get("nodes.detector", 0), range(len(network))).all():
        raise ValueError("nodes.detector names a detector that is not there")
