"""What the commands print: results on standard output, and one line for each problem."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from torchlocal.core.text import one_line


def say(*lines: str) -> None:
    """Print the lines that are not empty."""
    for line in filter(None, lines):
        _print(line, sys.stdout)


def paragraph(line: str) -> None:
    """Print `line` after an empty one."""
    _print("", sys.stdout)
    say(line)


def complain(kind: str, message: object) -> None:
    _print(f"torchlocal: {kind}: {message}", sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as one line."""
    seen: set[str] = set()
    thread_hook = threading.excepthook

    def show(message: object, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", message)

    def thread_failed(failure: Any) -> None:
        # TensorBoard's writer raises its error again in the main thread.
        if not isinstance(failure.exc_value, OSError):
            thread_hook(failure)

    with warnings.catch_warnings():
        warnings.showwarning, threading.excepthook = show, thread_failed
        try:
            yield
        finally:
            threading.excepthook = thread_hook


def _print(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(one_line(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)
        stream.flush()
    except BrokenPipeError:  # the reader has left, as `head` does; the run goes on
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
