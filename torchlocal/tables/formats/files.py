"""Opening a file, and naming what goes wrong with it."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from torchlocal.tables import limits
from torchlocal.tables.errors import InputError

File = str | os.PathLike[str]


@contextmanager
def opened(path: File) -> Iterator[IO[bytes]]:
    """The file at `path`, if it is one and is within the limit."""
    source, path = os.fspath(path), Path(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(source, "it is a folder or a device; give the path of a file.")
        limits.check_size(source, path.stat().st_size, limits.MOST_BYTES, "bytes")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        is_held = isinstance(error, PermissionError)  # as Windows says while a program writes it
        remedy = "close it in other programs, or ask for access" if is_held else "check the path"
        raise InputError(source, f"it cannot be read ({error.strerror}); {remedy}.") from None


@contextmanager
def damage_named(source: str) -> Iterator[None]:
    """The libraries of the binary formats raise a dozen kinds of error on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, protocols and the like
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        problem = f"it is damaged or cut short ({type(error).__name__}); save or copy it again."
        raise InputError(source, problem) from error


@contextmanager
def losses_refused(source: str, *loggers: str, pattern: str) -> Iterator[list[logging.LogRecord]]:
    """Some libraries only log that they skipped or zeroed data, in words that match `pattern`."""
    said: list[logging.LogRecord] = []

    def hear(record: logging.LogRecord) -> bool:
        said.extend([record] * (record.levelno >= logging.WARNING))
        return False

    for name in loggers:
        logging.getLogger(name).addFilter(hear)
    try:
        yield said
    finally:
        for name in loggers:
            logging.getLogger(name).removeFilter(hear)
        for message in (record.getMessage() for record in said):
            if "scale type" in message:
                raise InputError(source, f"{message}; export the scaled values from LabVIEW.")
            if re.search(pattern, message, re.IGNORECASE):
                problem = "it is damaged, cut short or continued in other files; save it whole."
                raise InputError(source, problem)
