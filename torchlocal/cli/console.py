"""What the commands print: results on standard output, and one line for each problem."""

import errno
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

NO_SPACE = "free some space and repeat the command; the last good state is kept"
REMEDIES = {
    errno.ENOSPC: NO_SPACE,
    errno.EDQUOT: NO_SPACE,
    errno.EFBIG: NO_SPACE,
}


def plain(text: object) -> str:
    """`text` on one line, with control characters and undecodable bytes spelled out."""
    words = " ".join(str(text).split())
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


def say(*lines: str) -> None:
    """Print the lines that are not empty."""
    for line in filter(None, lines):
        _print(line, sys.stdout)


def complain(kind: str, message: object) -> None:
    _print(f"torchlocal: {kind}: {message}", sys.stderr)


def explain(error: BaseException) -> str | None:
    """Cause and remedy of an error that the user can mend; `None` for a fault of the program."""
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        remedy = REMEDIES.get(error.errno or 0, "give a folder that you can write to")
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{cause}." if ";" in cause else f"{place}{cause}; {remedy}."
    exhausted = "out of memory" in str(error) or "can't allocate memory" in str(error)
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and exhausted):
        return "the run is out of memory; use fewer rows or cells, or a --device with more."
    return str(error) if isinstance(error, ValueError | FloatingPointError) else None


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
        print(plain(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)
        stream.flush()
    except BrokenPipeError:  # the reader has left, as `head` does; the run goes on
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
