"""The tiling file: a NumPy .npz archive of plain arrays, laid out as docs/files.md describes."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxcgw.banks.extent import SubBands
from jaxcgw.banks.listed import Listed
from jaxcgw.banks.rows import Rows, Stacks
from jaxcgw.banks.storage import flattened, plain, rebuilt, rebuilt_network
from jaxcgw.geometry.embedding import Embedding, PrincipalAxes
from jaxcgw.geometry.linear_phase import Motion
from jaxcgw.geometry.nodes import Nodes
from jaxcgw.geometry.space import Space, patch_in, space_from, space_text
from jaxcgw.model.description import from_json, to_json
from jaxcgw.model.earth import TabulatedEarth
from jaxcgw.model.observation import Observation
from jaxcgw.model.source import Source, single
from jaxcgw.support.archive import as_damage, check_arrays, read_archive, write_archive
from jaxcgw.support.checks import positive, real
from jaxcgw.support.files import PathLike

VERSION = 2
"""Version 2 adds lists of templates and of segments. Others are written as version 1, which 0.2 reads."""

_Fields = TypeVar("_Fields", Motion, PrincipalAxes, SubBands, Stacks)
_LAYOUT = {
    **dict.fromkeys(("mismatch", "enough", "motion.middle", "motion.half", "motion.stray"), "real"),
    **dict.fromkeys(("motion.position", "motion.origin", "motion.velocity", "axes.lengths"), "real 3"),
    **dict.fromkeys(("templates", "bands.steps", "bands.number"), "whole"),
    "proved": "truth",
    "space": "text",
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
_POSITIVE = ("templates", "motion.half", "bands.period", "bands.steps", "bands.number")
_NOT_NEGATIVE = ("mismatch", "enough", "axes.lengths", "stacks.rows", "stacks.length", "nodes.weight")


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
        values |= {"template": to_json(rows.batch[0]), **_columns(rows.batch)}
        return write_archive(path, "tiling", VERSION, flattened(values), compress=True)
    values["enough"] = rows.enough
    groups = {"motion": embedding.motion, "axes": embedding.axes, "bands": rows.bands, "stacks": rows.stacks}
    for name, group in groups.items():
        values |= {f"{name}.{key}": value for key, value in group._asdict().items()}
    if (nodes := embedding.nodes) is not None:
        values |= zip(_NODES, (nodes.t, nodes.weight, nodes.detector, nodes.segment), strict=True)
    return write_archive(path, "tiling", 1 if segments is None else VERSION, flattened(values), compress=True)


def read_tiling(path: PathLike) -> tuple[Rows | Listed, float, bool]:
    """The templates, the mismatch and whether it is proved, as `write_tiling` wrote them."""
    arrays = read_archive(path, "tiling", VERSION)
    try:
        with as_damage(path, "tiling"):
            templates = _listed(arrays) if "template" in arrays else _rows(arrays)
            return templates, float(arrays["mismatch"]), bool(arrays["proved"])
    except NameError as error:
        raise ValueError(f"{path} needs the Modulation class {error}; define it before loading") from None


def _columns(batch: Source) -> dict[str, Any]:
    """Its fields by their names in the file, such as "template.f0" and "template.binary.asini"."""
    paths = jax.tree.leaves_with_path(batch)
    return {
        f"template.{jax.tree_util.keystr(path, simple=True, separator='.')}": leaf for path, leaf in paths
    }


def _purpose(arrays: dict[str, np.ndarray]) -> tuple[Space, tuple[Observation, ...], float | None]:
    """What a tiling is for: its space, its network and its coherence time."""
    space, coherence_time = space_from(str(arrays["space"])), rebuilt(arrays, "coherence_time")
    network = rebuilt_network(arrays)
    if "segment_list" in arrays:
        check_arrays(arrays, {"segment_list": "real listed 2"})
        network = tuple(obs.replace(_coherent=arrays["segment_list"]) for obs in network)
    return space, network, None if coherence_time is None else positive("coherence_time", coherence_time)


def _listed(arrays: dict[str, np.ndarray]) -> Listed:
    check_arrays(arrays, {name: _LAYOUT[name] for name in ("mismatch", "proved", "templates", "space")})
    real("mismatch", arrays["mismatch"], "0 or more", lambda x: x >= 0)
    first = single(from_json(str(arrays["template"])), "template")
    names, count = _columns(first), int(positive("templates", arrays["templates"]))
    check_arrays(arrays, dict.fromkeys(names, "real templates"), templates=count)
    batch = jax.tree.unflatten(jax.tree.structure(first), [arrays[name].astype(float) for name in names])
    return Listed(Embedding.linear(*_purpose(arrays)), batch.replace())


def _rows(arrays: dict[str, np.ndarray]) -> Rows:
    def group(name: str, cls: type[_Fields]) -> _Fields:
        return cls(*(plain(arrays[f"{name}.{field}"]) for field in cls._fields))

    exact = not arrays.keys().isdisjoint(_NODES) or arrays["axes.components"].size > 0
    check_arrays(arrays, _LAYOUT | _NODES if exact else _LAYOUT)
    embedding = Embedding(*_purpose(arrays), group("motion", Motion), group("axes", PrincipalAxes))
    _check_values(arrays, embedding)
    if exact:
        t, weight, detector, segment = (arrays[name] for name in _NODES)
        nodes = Nodes.at(embedding.network, detector, t, weight).in_segments(segment)
        embedding = embedding.exact(nodes, embedding.axes.components)
    rows = Rows(embedding, group("bands", SubBands), group("stacks", Stacks), float(arrays["enough"]))
    if len(rows) != arrays["templates"]:
        raise ValueError("its rows do not add up to its number of templates")
    return rows


def _check_values(arrays: dict[str, np.ndarray], embedding: Embedding) -> None:
    """Check that well-formed arrays hold possible values, and suit the space and the network."""
    places = len(embedding.others) + 3 * (patch_in(embedding.space) is not None)
    check_arrays(arrays, _LAYOUT, places=places, orders=embedding.orders)
    for name in _POSITIVE:
        positive(name, arrays[name])
    for name in _NOT_NEGATIVE:
        real(name, arrays.get(name, 0), "0 or more", lambda x: x >= 0)
    sun, ephemeris = arrays["motion.sun"], isinstance(embedding.network[0].earth, TabulatedEarth)
    if sun.shape not in ([(4,), (6,)] if ephemeris else [(0,)]):
        raise ValueError("motion.sun must hold four or six numbers with an ephemeris, and otherwise none")
    # The fifth is infinite in a coherent search.
    real("motion.sun", sun[(np.arange(len(sun)) != 4) | (sun != np.inf)])
    if len(positive("motion.powers", np.diag(embedding.motion.powers))) < embedding.orders:
        raise ValueError("motion.powers has fewer spin-downs than the space")
    if not np.isin(arrays.get("nodes.detector", 0), range(len(embedding.network))).all():
        raise ValueError("nodes.detector names a detector that is not there")
