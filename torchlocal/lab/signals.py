"""Ctrl-C and `kill`: both stop a command cleanly, and neither cuts a save in two."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

# Windows sends SIGBREAK for Ctrl-Break, and no SIGTERM.
_STOPS = signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)


def stoppable() -> AbstractContextManager[None]:
    """Treat the SIGTERM of `kill` or of a job scheduler as Ctrl-C."""
    return _handled(signal.default_int_handler, *_STOPS)


@contextmanager
def postponed() -> Iterator[None]:
    """Hold back Ctrl-C until the block is done."""
    received: list[int] = []
    with _handled(lambda number, _: received.append(number), signal.SIGINT, *_STOPS):
        yield
    if received:
        raise KeyboardInterrupt


def interrupted(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused `error`. Compiled code may raise an error of its own in its place."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextmanager
def _handled(handler: Callable[[int, Any], Any], *numbers: int) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()  # signals reach only the main thread
    before = {number: signal.signal(number, handler) for number in set(numbers)}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
