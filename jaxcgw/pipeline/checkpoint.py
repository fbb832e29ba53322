"""Recording the work of a search, so that it can resume after a kill."""

import dataclasses
import hashlib
import os
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxcgw.data.prepared import Data, Prepared, raw_parts
from jaxcgw.data.series import SFTs
from jaxcgw.support.archive import check_arrays, read_archive, write_archive
from jaxcgw.support.files import PathLike

KIND = "search checkpoint"
NEWEST = 3

_SECONDS = 2.0
_SHARE = 0.02
"""The most of the time that goes on writing checkpoints."""
_REMEDY = "delete it or choose another file"


@dataclass
class Checkpointed:
    """All that a search has to remember. Each version of the file is a subclass, whose fields are its arrays.

    A subclass states its version, and each array's form as `check_arrays` takes it.

    Attributes:
        job: A digest of the data and the templates.
        done: How many parts of the work are finished.
        request: A digest of the data and the arguments, which is known before any template is placed. It is
            empty, or not in the file, if the search was given its templates or did not record it.
    """

    version: ClassVar[int]
    layout: ClassVar[dict[str, str]]
    job: str
    done: int
    request: str = dataclasses.field(default="", kw_only=True)

    def __init_subclass__(cls, version: int, **layout: str) -> None:
        cls.version, cls.layout = version, {"job": "text", "done": "whole"} | layout

    @classmethod
    def stored(cls, path: PathLike | None, request: str) -> dict[str, np.ndarray] | None:
        """The arrays at `path`, if there is a file. It must be sound, and not that of another request."""
        if (stored := _read(path)) is None:
            return None
        theirs = str(stored.get("request", ""))
        if stored["version"] != cls.version or (request and theirs and theirs != request):
            raise _foreign(path)
        try:
            check_arrays(stored, cls.layout)
        except (KeyError, ValueError):
            raise _damaged(path) from None
        if stored["done"] < 0:
            raise _damaged(path)
        return stored

    def usable(self, path: PathLike | None, request: str) -> PathLike | None:
        """`path` or, if its checkpoint numbers templates that cannot be placed again, a file beside it."""
        while path is not None and (stored := self.stored(path, request)) and str(stored["job"]) != self.job:
            old, path = Path(path), Path(path).with_stem(f"{Path(path).stem}-afresh")
            warnings.warn(
                f"{old} is for an optimised tiling that was never saved, and this version or processor "
                f"places another. It is left as it is, and the search uses {path}. To resume anywhere, save "
                "a tiling and pass it as the bank",
                stacklevel=2,
            )
        return path

    def resumed(self, path: PathLike | None, request: str) -> Self:
        """The checkpoint of the same job at `path`, or this one if there is no file yet."""
        if (stored := self.stored(path, request)) is None:
            return dataclasses.replace(self, request=request)
        if str(stored["job"]) != self.job:
            raise _foreign(path)
        sized = (name for name in self.layout if np.size(getattr(self, name)))  # an empty array may grow
        if any(stored[name].shape != np.shape(getattr(self, name)) for name in sized):
            raise _damaged(path)
        arrays = {name: stored[name] for name in self.layout} | {"job": self.job, "done": int(stored["done"])}
        return dataclasses.replace(self, **arrays, request=request)

    def save(self, path: PathLike | None) -> None:
        """Write it, if there is a path. Of several processes, only the first does."""
        if path is not None and jax.process_index() == 0:
            write_archive(path, KIND, self.version, vars(self))

    def follow(
        self, work: Iterable[None], total: int, path: PathLike | None, tell: Callable[[float], object]
    ) -> None:
        """Go through work that raises `done` to `total`, saving every few seconds and telling progress."""
        if self.done > total:
            raise _damaged(path)
        due = 0.0
        tell(self.done / total)
        for _ in work:
            now = time.monotonic()
            if now >= due or self.done == total:
                self.save(path)
                due = now + max(_SECONDS, (time.monotonic() - now) / _SHARE)
            tell(self.done / total)


def stored_version(path: PathLike | None) -> int | None:
    """The version of the checkpoint at `path`, if there is one."""
    return None if (stored := _read(path)) is None else int(stored["version"])


def _foreign(path: PathLike | None) -> ValueError:
    return ValueError(f"{path} is the checkpoint of a search with other data or settings; {_REMEDY}")


def _damaged(path: PathLike | None) -> ValueError:
    return ValueError(f"{path} is a damaged checkpoint; {_REMEDY}")


def _read(path: PathLike | None) -> dict[str, np.ndarray] | None:
    if path is None or not os.path.exists(path) or not os.path.getsize(path):
        return None
    try:
        return read_archive(path, KIND, NEWEST)
    except ValueError as error:
        raise ValueError(f"{error}; {_REMEDY}") from None


def digest(data: Data, settings: Iterable[Any]) -> str:
    """A hash of the data, and of some arrays, numbers and strings."""
    if isinstance(data, Prepared):
        inputs = jax.tree.leaves(
            (
                [(one.middles, one.weights, one.values, one.band) for one in data._network.streams],
                data._network.listed,
            )
        )
    else:
        each = [(field, part) for part in raw_parts(data) for field in dataclasses.fields(part)]
        inputs = [getattr(part, field.name) for field, part in each if field.name != "_motion"]
        inputs += [repr(part._motion) for part in raw_parts(data) if isinstance(part, SFTs) and part._motion]
    total = hashlib.sha256()
    for value in (*inputs, *settings):
        array = np.ascontiguousarray("" if value is None else value)
        total.update(f"{array.dtype}{array.shape}".encode())
        total.update(array.data)
    return total.hexdigest()
