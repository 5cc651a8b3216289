"""The wait for a new program or a long run, explained to a person who is watching."""

import contextlib
import gc
import inspect
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO, TypeAlias

# A shorter wait needs no explanation.
QUIET_SECONDS = 3.0
_REFRESH_SECONDS = 1.0

_Line: TypeAlias = Callable[[str], str]
"""The text to show, given the name of the public function that was called."""

_lines: list[_Line] = []
_waiting = threading.Lock()


def is_long_wait(began: float) -> bool:
    """Whether enough has passed since this reading of `time.monotonic` to tell a person why."""
    return time.monotonic() - began > QUIET_SECONDS


def _is_watched(stream: TextIO) -> bool:
    """Whether a stream is a terminal's or a notebook's. It may be None, or closed."""
    with contextlib.suppress(AttributeError, ValueError):
        return type(stream).__module__.startswith("ipykernel") or stream.isatty()
    return False


def _asked_for() -> str:
    """Return the name of the function through which the user's code entered altjax."""
    frame, name = inspect.currentframe(), "altjax"
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("altjax."):
            name = frame.f_code.co_name
        frame = frame.f_back
    return name


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects, and the collector would take a fifth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Explain a long wait, and pause the garbage collector."""
    with (
        collector_paused(),
        _explained(lambda name: f"compiling {name} for a new kind of problem ..."),
    ):
        yield


def running(activity: str) -> contextlib.AbstractContextManager[None]:
    """Explain a long computation, with a count of its seconds."""
    began = time.monotonic()
    return _explained(lambda _: f"{activity} ... {time.monotonic() - began:.0f} s")


@contextlib.contextmanager
def _explained(line: _Line) -> Iterator[None]:
    """Show the innermost line if the outermost block takes long, and wipe it afterwards."""
    with contextlib.ExitStack() as stack:
        if _is_watched(sys.stderr):
            _lines.append(line)
            stack.callback(_lines.remove, line)
            if _waiting.acquire(blocking=False):
                stack.callback(_waiting.release)
                done = threading.Event()
                writer = threading.Thread(target=_show, args=(sys.stderr, _asked_for(), done))
                writer.start()
                stack.callback(writer.join)
                stack.callback(done.set)
        yield


def _show(stream: TextIO, name: str, done: threading.Event) -> None:
    """Keep the line up to date until the work is `done`."""

    def replace(old: str, new: str) -> str:
        if new != old:
            wipe = f"\r{' ' * len(old)}\r" if old else ""
            with contextlib.suppress(OSError, ValueError):  # the stream was closed meanwhile
                print(wipe + new, end="", file=stream, flush=True)
        return new

    shown, pause = "", QUIET_SECONDS
    while not done.wait(pause):
        shown, pause = replace(shown, f"altjax: {_lines[-1](name)}"), _REFRESH_SECONDS
    replace(shown, "")
