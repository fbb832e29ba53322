"""The files that paths, globs, folders and lists name, by the rules of LALSuite's programs."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxcgw.support.files import PathLike
from jaxcgw.support.text import read_lines

Paths = PathLike | Iterable[PathLike]


def find_files(paths: Paths, kind: str = "SFT", endings: Sequence[str] = (".sft",)) -> list[Path]:
    """The files named, each once. A folder gives those under it with these endings.

    Patterns may be joined by semicolons, and "list:FILE" stands for the paths on the lines of FILE.
    """
    entries = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not entries or not all(isinstance(entry, str | os.PathLike) for entry in entries):
        raise ValueError(
            f"give {kind} files as a path, a glob, a folder or a list of them, got {paths!r:.60}"
        )

    files: dict[Path, Path] = {}
    for entry in map(os.fspath, entries):  # pyright: ignore[reportArgumentType]
        for part in [entry] if os.path.exists(entry) else entry.strip(";").split(";"):
            is_list = part.startswith("list:") and not os.path.exists(part)
            for pattern in _listed(part.removeprefix("list:")) if is_list else [part]:
                matches = [Path(match) for match in _matches(pattern)]
                found = [path for match in matches for path in _files_under(match, endings)]
                if not found:
                    _check_permission(pattern)
                    hint = frames_hint(path for match in matches for path in match.rglob("*"))
                    raise FileNotFoundError(
                        f"found no {kind} file at {pattern!r}" + f" (from {part})" * is_list + hint
                    )
                files.update((path.resolve(), path) for path in found)
    return list(files.values())


def frames_hint(paths: Iterable[PathLike]) -> str:
    """The end of a message, which says what to do if any of these files holds frames."""
    if not any(Path(path).suffix.lower() == ".gwf" for path in paths):
        return ""
    return (
        "; GWF frame files are not read, so download GWOSC's HDF5 files, "
        "or read the frames with gwpy and pass the TimeSeries to make_sfts"
    )


def _check_permission(pattern: str) -> None:
    """Raise `PermissionError` if the folder that a pattern lies in may not be listed."""
    try:
        os.listdir(Path(os.path.expanduser(pattern)).parent)
    except PermissionError:
        raise
    except OSError:  # the folder is missing too, or is itself a pattern
        pass


def _listed(path: str) -> list[str]:
    lines = (re.sub(r"(^|\s)[#%].*", "", line).strip(' \t"') for line in read_lines(os.path.expanduser(path)))
    if names := [re.sub("^file://(localhost)?(?=/)", "", line) for line in lines if line]:
        return names
    raise ValueError(f"{path}: the list names no file")


def _matches(pattern: str) -> list[str]:
    pattern = os.path.expanduser(pattern)
    if os.path.exists(pattern):
        return [pattern]
    # LALSuite and the shells negate a set with ^, which Python would take for one of its members.
    pattern = re.sub(r"\[(\^?)(\]?[^\]]*\])", lambda m: "[" + "!" * len(m[1]) + m[2], pattern)
    if os.sep == "/":
        pattern = re.sub(r"\\(.)", lambda m: glob.escape(m[1]), pattern)
    return sorted(glob.glob(pattern, recursive=True))


def _files_under(path: Path, endings: Sequence[str]) -> list[Path]:
    if not path.is_dir():
        return [path]

    def unlisted(error: OSError) -> None:
        if Path(error.filename) == path:
            raise error
        warnings.warn(f"{error.filename}: {error.strerror}, so the files in it are left out", stacklevel=2)

    # Hidden files are skipped: macOS leaves a "._name.sft" beside each file on a shared disk.
    walk = os.walk(path, onerror=unlisted)
    files = (Path(folder, name) for folder, _, names in walk for name in names if not name.startswith("."))
    return sorted(file for file in files if file.suffix.lower() in endings and file.is_file())
