"""Writing a file so that a kill or a full disk leaves the old one whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]


@contextmanager
def atomic(path: StrPath) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces `path` once it is on the disk."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    # A fixed name, so that the next write sweeps up what a kill left behind.
    partial = final.with_name(f".{final.stem}.partial{final.suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)
