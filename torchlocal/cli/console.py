"""What the commands print: results on standard output, and one line for each problem."""

import errno
import os
import re
import shlex
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from torchlocal.core import files
from torchlocal.core.text import one_line


def say(*lines: str) -> None:
    """Print the lines that are not empty."""
    for line in filter(None, lines):
        _print(line, sys.stdout)


def paragraph(line: str) -> None:
    """Print `line` after an empty one."""
    _print("", sys.stdout)
    say(line)


def command_line(*words: object) -> str:
    """A command that the user can paste into the shell. cmd.exe knows only double quotes."""
    if not files.WINDOWS:
        return shlex.join(map(str, ["torchlocal", *words]))
    quoted = (f'"{w}"' if re.search(r"[^\w\\/:.+-]", str(w)) else str(w) for w in words)
    return " ".join(["torchlocal", *quoted])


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
    except OSError as error:  # the reader has left, as `head` does; the run goes on
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the latter on Windows
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
