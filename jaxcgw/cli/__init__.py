"""The `jaxcgw` command.

Each name in `COMMANDS` is a module of this package, imported only when chosen. Its docstring is its help, and
it defines two functions:

- `add_arguments(parser) -> None`, usually built from the groups in `options` and the types in `values`.
- `run(args) -> Report`. It raises `ValueError` or `OSError` for bad input, and shows progress with
  `Progress`. The frame adds `--json`, turns on 64-bit mode, and prints the report, warnings and errors.

So that help is instant, a command imports JAX, NumPy and the library only inside its functions.
"""

import argparse
import contextlib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxcgw import __version__
from jaxcgw.cli.options import check_files_differ
from jaxcgw.cli.runtime import (
    INTERRUPTED,
    collect_garbage_rarely,
    configure_jax,
    exit_interrupted,
    watch_for_interrupt,
)
from jaxcgw.support.files import named_in_errors
from jaxcgw.support.progress import note

COMMANDS = {
    "spectrum": "the spectrum of a source, as a detector receives it",
    "scan": "the fitting factor of templates across the sky",
    "count": "how many templates cover the sky",
    "bank": "place a bank of templates",
    "verify": "check a bank's worst fitting factor",
    "tile": "tile frequency, spin-downs and the sky with templates",
    "sfts": "make SFTs from strain",
    "heterodyne": "heterodyne strain or SFTs for known pulsars",
    "plan": "plan the deepest search that a budget can buy",
    "search": "search SFTs for continuous waves",
    "follow-up": "follow a candidate up to full coherence",
    "limits": "a search's upper limits, band by band",
    "posterior": "a known source's posterior, odds and upper limit",
}

_FAILED, _MISUSED, _PIPE_CLOSED = 1, 2, 141


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        message = _one_line(message.replace("' -", "'-"))
        self.exit(_MISUSED, f"jaxcgw: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and return the exit status."""
    if argv is None:
        watch_for_interrupt()
        collect_garbage_rarely()
    try:
        try:
            _run(sys.argv[1:] if argv is None else list(argv))
        finally:
            _print("")  # a closed pipe or a full disk shows only on flushing
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        if argv is None:
            exit_interrupted()
        note("jaxcgw: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _is_out_of_memory(error):
            raise
        note(f"jaxcgw: error: {_explain(error)}")
        return _FAILED
    return 0


def _run(argv: list[str]) -> None:
    args = _parsed(argv or ["--help"])
    check_files_differ(args)
    # Nothing but the report may reach standard output, which another program may be reading.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"jaxcgw: warning: {_one_line(message)}")
        configure_jax()
        report = args.run(args)
    _print(f"{report.to_json() if args.json else report.summary}\n")
    if report.failure:
        raise ValueError(report.failure)


def _print(text: str) -> None:
    try:
        with named_in_errors("standard output"):
            print(text, end="", flush=True)
    except OSError:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def _parsed(argv: list[str]) -> argparse.Namespace:
    # argparse would take -00:30:00 or -1e-9 for an option, but not after a space, which `values` ignores.
    return _parser(argv).parse_args([re.sub(r"^(?=-\.?\d)", " ", word) for word in argv])


def _parser(argv: list[str]) -> _Parser:
    """A parser that lists every command, and knows the arguments of the one that `argv` chooses."""
    parser = _Parser(
        prog="jaxcgw",
        description="Differentiable modelling of continuous gravitational waves.",
        epilog="For a command's options, run: jaxcgw COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"jaxcgw {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = next((word for word in argv if not word.startswith("-")), None)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print the result as JSON")
            command.set_defaults(run=module.run)
    return parser


def _is_out_of_memory(error: Exception) -> bool:
    from_jax = isinstance(error, RuntimeError) and re.search("RESOURCE_EXHAUSTED|Out of memory", str(error))
    return isinstance(error, MemoryError) or bool(from_jax)


def _explain(error: Exception) -> str:
    if _is_out_of_memory(error):
        return "out of memory; try a smaller job"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return _one_line(error)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
