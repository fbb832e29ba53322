"""Writing a file so that a failure never damages what was there, and where the cache is kept."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


CACHE_VARIABLE = "JAXCGW_CACHE"
"""A folder for compiled kernels and their timings, or "off"."""


def cache_folder() -> Path | None:
    """The cache's folder, made if need be. None if it is switched off, unwritable or open to other users."""
    setting = os.environ.get(CACHE_VARIABLE, "")
    if setting.lower() in ("off", "0", "false", "no", "none"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        base = (
            Path(setting).expanduser() if setting else base if base.is_absolute() else Path.home() / ".cache"
        )
        folder = base.absolute() / "jaxcgw"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The entries are machine code, so whoever can write one can run anything as this user.
        if os.name == "posix":
            if folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022:
                return None
            folder.chmod(0o700 & folder.stat().st_mode)
    except (OSError, RuntimeError):  # the second is for a user with no home
        return None
    return folder if os.access(folder, os.W_OK) else None


def file_format(path: PathLike, formats: Sequence[str], action: str) -> str:
    """The one of `formats` that a file's ending names. `action` completes "cannot ... into the file"."""
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in formats:
        endings = " or ".join(f".{name}" for name in formats)
        raise ValueError(f"cannot {action} into {path}: its name must end in {endings}")
    return ending


@contextmanager
def named_in_errors(path: PathLike, *aliases: Path) -> Iterator[None]:
    """Put `path` in any `OSError` of the block that names no file, or one of `aliases`."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename not in (None, *map(str, aliases)):
            raise
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def check_writable(path: PathLike) -> None:
    """Refuse a destination that cannot be written, before any long work is done for it."""
    target = Path(os.path.realpath(path))
    with named_in_errors(path, target), suppress(FileNotFoundError, NotADirectoryError):
        mode = os.stat(target).st_mode
        if stat.S_ISDIR(mode):
            raise ValueError(f"cannot write {path}: it is a folder; give a file name")
        if not stat.S_ISREG(mode):
            raise ValueError(f"cannot write {path}: it is not an ordinary file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        if os.name == "posix" and os.statvfs(target.parent).f_flag & os.ST_RDONLY:
            raise ValueError(f"cannot write {path}: {target.parent} is on a read-only file system")
        raise ValueError(f"cannot write {path}: no permission to write in {target.parent}")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only if the block ends without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    # A name may have 255 bytes, and a character may take four.
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        with named_in_errors(path, draft, target):
            with open(draft, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    finally:
        with suppress(OSError):  # whatever stopped the writing may stop this too
            draft.unlink()
