"""Open a file of any supported format, which is told by its content and not by its name."""

import io
import os
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from gzip import GzipFile
from typing import IO
from zipfile import ZipFile

from torchlocal.tables import limits
from torchlocal.tables.errors import SUPPORTED, InputError
from torchlocal.tables.formats import containers, labview, matlab, tiff
from torchlocal.tables.formats.arrays import read_npy, read_npz, read_pt
from torchlocal.tables.formats.catalogue import Catalogue, tabulate
from torchlocal.tables.formats.files import File, damage_named, opened
from torchlocal.tables.formats.workbook import AS_CSV, read_workbook
from torchlocal.tables.table.table import Table
from torchlocal.tables.text.decoding import decode
from torchlocal.tables.text.dialect import Hints
from torchlocal.tables.text.rows import read_text

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"%PDF": "a PDF document",
    b"TDSh": "the index of a TDMS file, without the data",
    b"\x80\x04\x95": "a pickle, which is never loaded because it can run code",
    b"\x80\x05\x95": "a pickle, which is never loaded because it can run code",
}
_CONTAINERS: dict[bytes, Callable[[str, IO[bytes]], AbstractContextManager[Catalogue]]] = {
    b"MATLAB 5.0 MAT": matlab.open_mat,
    b"TDSm": containers.open_tdms,
    b"PAR1\x15": containers.open_parquet,
} | dict.fromkeys(tiff.MAGIC, containers.open_tiff)
_GZIP, _HDF5, _OLD_TORCH = b"\x1f\x8b", b"\x89HDF\r\n\x1a\n", b"\x80\x02\x8a\nl"
_HDF5_PLACES = (0, 512, 1024, 2048, 4096)  # a block of the user's own may come first


def load(path: File, hints: Hints) -> Table:
    """The table in the file at `path`."""
    source = os.fspath(path)
    if hints.decimal not in (None, ".", ","):
        raise InputError(source, f"--decimal is {hints.decimal!r}; give '.' or ','.")
    with opened(path) as file:
        return _read(source, _unpacked(source, file), hints)


def _unpacked(source: str, file: IO[bytes]) -> IO[bytes]:
    """What a gzip file holds; any other file as it is."""
    is_packed = file.read(2) == _GZIP
    file.seek(0)
    if not is_packed:
        return file
    try:
        with GzipFile(fileobj=file) as packed:
            # The size that gzip states wraps at 4 GB, so the bytes are counted before any is kept.
            while packed.read(2**24):
                limits.check_size(
                    source, packed.tell(), limits.MOST_BYTES, "bytes or more unpacked"
                )
            packed.rewind()
            return io.BytesIO(packed.read())
    except (OSError, EOFError, zlib.error):
        raise InputError(source, "its gzip data is damaged or cut short; copy it again.") from None


def _read(source: str, file: IO[bytes], hints: Hints) -> Table:
    magic = file.read(_HDF5_PLACES[-1] + len(_HDF5))
    file.seek(0)
    if not magic:
        raise InputError(source, "it is empty; export the table again.")
    for start, kind in _FOREIGN.items():
        if magic.startswith(start):
            raise InputError(source, f"it is {kind}; {SUPPORTED}.")
    container = next((c for start, c in _CONTAINERS.items() if magic.startswith(start)), None)
    if any(magic.startswith(_HDF5, place) for place in _HDF5_PLACES):
        container = containers.open_hdf5
    if container:
        with damage_named(source), container(source, file) as catalogue:
            return tabulate(source, catalogue, hints.array)
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY", _OLD_TORCH)):
        text = decode(source, file.read())
        is_labview = text.startswith(labview.OPENING)
        return (labview.read_labview if is_labview else read_text)(source, text, hints)
    with damage_named(source):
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
        raise InputError(source, f"it is an archive of another kind; {SUPPORTED}.")
    file.seek(0)
    return tabulate(source, read_pt(source, file), hints.array)
