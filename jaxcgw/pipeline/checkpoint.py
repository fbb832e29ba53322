"""Recording the work of a search, so that it can resume after a kill. docs/files.md gives the schema."""

import dataclasses
import hashlib
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxcgw.data.prepared import Data, Prepared, raw_parts
from jaxcgw.data.series import SFTs
from jaxcgw.support.archive import check_arrays, read_archive, write_archive
from jaxcgw.support.files import PathLike

KIND, VERSION = "search checkpoint", 3

_SECONDS = 2.0
_SHARE = 0.02
"""The most of the time that goes on writing checkpoints."""
_REMEDY = "delete it or choose another file"
_BLOCKS = {"job": "text", "done": "whole"}
_LAYOUTS = {
    1: _BLOCKS | {"two_f": "real cells depth", "row": "whole cells depth", "frequency": "whole cells depth"},
    2: _BLOCKS | {"statistic": "real places", "template": "whole places"},
    3: {"request": "text", "maxima.statistic": "real maxima", "maxima.template": "whole maxima"},
}
"""What every file of each version holds."""


@dataclass
class Checkpoint:
    """A search's file, if it has one, and the arrays that the file holds or is to hold."""

    path: PathLike | None
    arrays: dict[str, Any]
    version: int = VERSION

    @classmethod
    def at(cls, path: PathLike | None) -> Self:
        """The checkpoint at `path`, which has no arrays if there is no file yet."""
        if path is None or not os.path.exists(path) or not os.path.getsize(path):
            return cls(path, {})
        try:
            arrays = read_archive(path, KIND, VERSION)
        except ValueError as error:
            raise ValueError(f"{error}; {_REMEDY}") from None
        del arrays["format"]
        found = cls(path, arrays, int(arrays.pop("version")))
        with found.reading(_LAYOUTS[found.version]):
            return found

    @contextmanager
    def reading(self, layout: Mapping[str, str] = {}) -> Iterator[Mapping[str, np.ndarray]]:
        """The arrays, if they have this layout. A failure to make sense of them is blamed on the file."""
        try:
            check_arrays(self.arrays, layout)
            yield self.arrays
        except (KeyError, ValueError, IndexError):
            raise ValueError(f"{self.path} is a damaged checkpoint; {_REMEDY}") from None

    def foreign(self) -> ValueError:
        """The error for the file of another search."""
        return ValueError(f"{self.path} is the checkpoint of a search with other data or settings; {_REMEDY}")

    def request(self, data: Data, settings: Iterable[Any]) -> None:
        """Record what the search is asked, and refuse a file of this version that was asked anything else."""
        if self.path is not None:
            ours = digest(data, settings)
            if str(self.arrays.setdefault("request", ours)) != ours:
                raise self.foreign()

    def save(self, arrays: Mapping[str, Any]) -> None:
        """Write the file, with these arrays changed. Of several processes, only the first does."""
        if self.path is not None and jax.process_index() == 0:
            self.arrays.update(arrays)
            write_archive(self.path, KIND, VERSION, self.arrays)

    def follow(
        self, work: Iterator[float], changed: Callable[[], Mapping[str, Any]], tell: Callable[[float], object]
    ) -> None:
        """Go through work that yields the share of it that is done, at first and after each part.

        What has `changed` is saved every few seconds, and at the end.
        """
        due = 0.0
        tell(next(work))
        for done in work:
            if self.path is not None and ((now := time.monotonic()) >= due or done == 1):
                self.save(changed())
                due = now + max(_SECONDS, (time.monotonic() - now) / _SHARE)
            tell(done)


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
