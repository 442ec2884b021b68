"""Progress bars for long reads and writes, where the caller has asked for them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
LONG = 100  # pieces of work; fewer are over before a bar would help
LARGE = 1_000_000  # values, likewise
_WANTED: ContextVar[bool | None] = ContextVar("progress", default=False)


@contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """Show the bars within this block; `None` shows them on a terminal only."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def over(items: Iterable[Item], count: int, doing: str) -> Iterable[Item]:
    """`items`, of which there are about `count`, with a bar that says what we are `doing`."""
    wanted = _WANTED.get()
    if wanted is False or count < LONG:
        return items
    from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    return tqdm(items, doing, count, leave=False, disable=wanted and False, bar_format=layout)


@contextmanager
def doing(what: str, values: int) -> Iterator[None]:
    """Say `what` this block does while it lasts, if it works on many `values`."""
    from tqdm.auto import tqdm

    wanted = _WANTED.get() if values >= LARGE else False
    hidden = None if wanted is None else not wanted
    with tqdm(desc=what, leave=False, disable=hidden, bar_format="{desc}..."):
        yield
