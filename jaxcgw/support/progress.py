"""Progress: one bar on a terminal or in a notebook, and a plain line every few seconds in a log."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

Reporter = Callable[[str, float], Any]
"""Is told the name of a stage, and the fraction of it that is done."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 5.0
_FIRST_STAGE = "preparing"

_open_bars: list[Any] = []


def note(message: str) -> None:
    """Show progress or a warning, as a plain line on standard error."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):  # long work should outlive whoever was watching it
            for bar in _open_bars:
                bar.clear()
            print(message, file=sys.stderr, flush=True)


def shows_progress(driver: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Check a driver's keyword `progress`, and replace True with a `Progress` that lasts for the call.

    This puts a frame between the driver and its caller, which a warning's `stacklevel` must count.
    """

    @wraps(driver)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        progress = kwargs.get("progress")
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise ValueError(f"progress must be a function, or True to show a bar, got {progress!r:.60}")
        if progress is not True:
            return driver(*args, **kwargs)
        with Progress() as meter:
            meter(_FIRST_STAGE, 0.0)
            kwargs["progress"] = meter
            return driver(*args, **kwargs)

    return call


def reporter(progress: Reporter | bool | None) -> Reporter:
    """The function for a driver to report to: its `progress`, or one that does nothing."""
    return progress if callable(progress) else lambda stage, done: None


class Progress:
    """A function of (stage, fraction done, detail) that shows them, with the time left.

    As a context manager it draws a bar where one can be drawn, and clears it at the end. In a log, each stage
    is noted as it begins, unless `announce` is false. Nothing is logged before the first stage, so a command
    that refuses its input prints only the error.
    """

    def __init__(self, announce: bool = True) -> None:
        self._announce, self._stage, self._noted = announce, "", 0.0
        self._origin: tuple[float, float] | None = None
        self._bar: Any = None

    def __call__(self, stage: str, done: float, detail: str = "") -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._begin(stage, done)
        elif self._origin is None:
            # The first step includes compilation, so the pace is measured from its end.
            self._origin, self._noted = (now, done), now
        elif done > self._origin[1]:
            left = max((now - self._origin[0]) / (done - self._origin[1]) * (1 - done), 0.0)
            news = ", ".join(filter(None, [f"about {_roughly(left)} to go", detail]))
            if self._bar is not None:
                self._bar.set_postfix_str(news, refresh=False)
            elif now - self._noted > _QUIET_SECONDS:
                self._noted = now
                note(f"{stage}: {done:.0%} done, {news}")
        if self._bar is not None:
            self._bar.update(min(done, 1.0) - self._bar.n)

    def __enter__(self) -> Self:
        if _in_notebook() or (sys.stderr is not None and sys.stderr.isatty()):
            self._bar = _new_bar()
            _open_bars.append(self._bar)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            _open_bars.remove(self._bar)
            self._bar.n = self._bar.total  # a notebook would keep an unfinished bar, in red
            self._bar.close()
            self._bar = None

    def _begin(self, stage: str, done: float) -> None:
        self._stage, self._origin = stage, None
        if self._bar is not None:
            self._bar.n = done
            self._bar.set_description_str(stage, refresh=False)
            self._bar.set_postfix_str("")
        elif self._announce:
            note(f"{stage}: from {done:.0%} done" if done >= 0.005 else stage)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _new_bar() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and draws a notebook's bar as text
        from tqdm.auto import tqdm

    is_widget = any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__)
    shape = "{desc}: {percentage:3.0f}% |" + ("{bar}" if is_widget else "{bar:20}") + "|{postfix} [{elapsed}]"
    return tqdm(desc=_FIRST_STAGE, total=1.0, bar_format=shape, leave=False, miniters=0)


def _roughly(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} h"
