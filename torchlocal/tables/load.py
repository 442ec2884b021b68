"""Open a file of any supported format, which is told by its content and not by its name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from zipfile import ZipFile

from . import limits
from .arrays import read_npy, read_npz, read_pt, tabulate
from .decoding import decode
from .dialect import Hints
from .errors import InputError
from .table import Table
from .text import read_text
from .workbook import AS_CSV, read_workbook

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code",
}
_OLD_TORCH = b"\x80\x02\x8a\nl"
_SUPPORTED = "save the table as CSV, .xlsx, .npy, .npz or .pt"


def load(path: str | os.PathLike[str], hints: Hints) -> Table:
    """The table in the file at `path`."""
    source, path = os.fspath(path), Path(path)
    if hints.decimal not in (None, ".", ","):
        raise InputError(source, f"--decimal is {hints.decimal!r}; give '.' or ','.")
    try:
        if path.exists() and not path.is_file():
            raise InputError(source, "it is a folder or a device; give the path of a file.")
        limits.check_size(source, path.stat().st_size, limits.MOST_BYTES, "bytes")
        with path.open("rb") as file:
            return _read(source, file, hints)
    except OSError as error:
        raise InputError(source, f"it cannot be read ({error.strerror}); check the path.") from None


def _read(source: str, file: IO[bytes], hints: Hints) -> Table:
    magic = file.read(8)
    file.seek(0)
    if not magic:
        raise InputError(source, "it is empty; export the table again.")
    for start, kind in _FOREIGN.items():
        if magic.startswith(start):
            raise InputError(source, f"it is {kind}; {_SUPPORTED}.")
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY", _OLD_TORCH)):
        return read_text(source, decode(source, file.read()), hints)
    with _damage_named(source):
        if magic.startswith(b"PK"):
            return _read_archive(source, file, hints)
        read = read_pt if magic.startswith(_OLD_TORCH) else read_npy
        return tabulate(source, read(source, file), hints.array)


def _read_archive(source: str, file: IO[bytes], hints: Hints) -> Table:
    """Workbooks, .npz and .pt files are all zip archives, which state their unpacked size."""
    with ZipFile(file) as archive:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
        if "xl/workbook.xml" in names:
            limits.check_size(source, size, limits.MOST_WORKBOOK_BYTES, "bytes unpacked", AS_CSV)
            return read_workbook(source, file, hints)
        limits.check_size(source, size, limits.MOST_BYTES, "bytes unpacked")
        if all(name.endswith(".npy") for name in names):
            return tabulate(source, read_npz(source, archive), hints.array)
    if not any(name.endswith("/data.pkl") for name in names):
        raise InputError(source, f"it is an archive of another kind; {_SUPPORTED}.")
    file.seek(0)
    return tabulate(source, read_pt(source, file), hints.array)


@contextmanager
def _damage_named(source: str) -> Iterator[None]:
    """The parsers of zip, XML, NumPy and torch raise a dozen kinds of error on a damaged file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        problem = f"it is damaged or cut short ({type(error).__name__}); save or copy it again."
        raise InputError(source, problem) from error
