"""The results of follow-ups as JSON, laid out as docs/files.md describes."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax

from jaxcgw.model.source import Source
from jaxcgw.pipeline.candidates import Candidate
from jaxcgw.support.files import PathLike, atomic_write, file_format

FORMAT = "jaxcgw follow-up"
VERSION = 1


def follow_up_format(path: PathLike) -> str:
    """The format that a file's ending names."""
    return file_format(path, ("json",), "save a follow-up")


def describe_follow_ups(followed: Mapping[int, Candidate]) -> dict[str, Any]:
    """Results by their rank in the search, as plain data in radians, seconds and hertz."""
    rows = [
        {
            "rank": rank,
            "source": _describe_source(one.source),
            "two_f": one.two_f,
            "detector_two_f": one.detector_two_f,
            "false_alarm": one.false_alarm,
            "consistent": all(rung.consistent for rung in one.ladder),
            "ladder": [
                vars(rung) | {"source": _describe_source(rung.source), "consistent": rung.consistent}
                for rung in one.ladder
            ],
        }
        for rank, one in followed.items()
    ]
    return {"candidates": rows}


def write_follow_ups(followed: Mapping[int, Candidate], path: PathLike) -> None:
    """Save results of `follow_up`, by their rank in the search. No digit is lost."""
    follow_up_format(path)
    text = json.dumps({"format": FORMAT, "version": VERSION, **describe_follow_ups(followed)}, indent=2)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def _describe_source(source: Source) -> dict[str, Any]:
    source = jax.tree.map(float, source)
    return {
        **{name: float(getattr(source, name)) for name in ("f0", "ra", "dec", "theta", "phi")},
        "spindown": list(source.spindown),
        "ref_time": source.ref_time,
        "binary": source.binary and dataclasses.asdict(source.binary),
        "modulations": [{"kind": type(term).__name__, **vars(term)} for term in source.modulations],
    }
