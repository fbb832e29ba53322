"""How the command line sets up its own process: JAX, the collector and Ctrl-C. The library changes none."""

import atexit
import contextlib
import gc
import os
import signal
import socket
import threading
import time
import warnings
from pathlib import Path
from typing import NoReturn

from jaxcgw.support.files import cache_folder
from jaxcgw.support.progress import note

CACHE_BYTES = 500 * 10**6

INTERRUPTED = 130
_GRACE_SECONDS = 1.5


def configure_jax() -> None:
    """Turn on 64-bit mode, and keep compiled kernels between runs if there is a private place for them."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if folder := cache_folder():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        atexit.register(trim_cache, folder)
        # A full disk or a damaged entry costs only a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def trim_cache(folder: Path, limit: int = CACHE_BYTES) -> None:
    """Delete the least recently used kernels until the rest take at most `limit` bytes.

    Use is known from access times. A file system that keeps none loses the oldest kernels first. JAX's own
    limit would need `filelock`, and would read a file for every kernel in the cache each time it added one.
    """
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another command may be trimming too
            status = path.stat()
            used = max(status.st_atime, status.st_mtime)
            entries.append((used, status.st_size, path))
            if status.st_atime > status.st_mtime:
                # Most systems record a read only if the last one came before the last change.
                os.utime(path, (used - 1, used))
    excess = sum(size for _, size, _ in entries) - limit
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        with contextlib.suppress(OSError):
            path.unlink()
        excess -= size


def collect_garbage_rarely() -> None:
    """Importing JAX and tracing make a million lasting objects, which Python would scan again and again."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def exit_interrupted() -> NoReturn:
    """End the process at once. An orderly exit would first wait for JAX to finish its kernel."""
    note("jaxcgw: interrupted")
    os._exit(INTERRUPTED)


def watch_for_interrupt() -> None:
    """Make Ctrl-C end the process even inside a compilation or a kernel, where Python cannot raise."""
    if threading.current_thread() is not threading.main_thread():
        return
    listener, waker = socket.socketpair()
    waker.setblocking(False)
    signal.set_wakeup_fd(waker.fileno())

    def watch() -> None:
        with listener, waker:
            while listener.recv(1)[0] != signal.SIGINT:
                continue
            time.sleep(_GRACE_SECONDS)  # for the main thread to tidy up, if it can
            exit_interrupted()

    threading.Thread(target=watch, daemon=True).start()
