"""The arrays of TDMS, Parquet and TIFF files. Each library is imported when its format is met."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from torchlocal.tables import limits
from torchlocal.tables.errors import InputError
from torchlocal.tables.formats.catalogue import Catalogue, Entry
from torchlocal.tables.formats.files import losses_refused
from torchlocal.tables.formats.tiff import stack_in


def open_hdf5(source: str, file: IO[bytes]) -> AbstractContextManager[Catalogue]:
    from torchlocal.tables.formats import hdf5

    return hdf5.open_hdf5(source, file)


@contextmanager
def open_tdms(source: str, file: IO[bytes]) -> Iterator[Catalogue]:
    """The channels of a TDMS file, scaled as it prescribes. An index file is not looked for."""
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    with losses_refused(source, *log_manager.loggers), TdmsFile.open(file) as tdms:
        yield {
            (group.name, channel.name): Entry(
                (len(channel),),
                channel.read_data,
                {**tdms.properties, **group.properties, **channel.properties},
            )
            for group in tdms.groups()
            for channel in group.channels()
        }


@contextmanager
def open_parquet(source: str, file: IO[bytes]) -> Iterator[Catalogue]:
    """The columns of a Parquet file, but for nested ones."""
    try:
        from pyarrow import parquet, types
    except ImportError:
        problem = "Parquet needs pyarrow; run: pip install 'torchlocal[parquet]'."
        raise InputError(source, problem) from None

    def read(index: int) -> NDArray[Any]:
        column = table.read([fields[index].name], use_threads=False).column(0)
        kind = column.type
        is_number = types.is_decimal(kind) or types.is_boolean(kind) or types.is_null(kind)
        return np.asarray((column.cast("float64") if is_number else column).to_numpy())

    with parquet.ParquetFile(file) as table:
        groups = map(table.metadata.row_group, range(table.num_row_groups))
        sizes = [(group.num_rows, group.total_byte_size) for group in groups]
        rows, size = sum(rows for rows, _ in sizes), sum(size for _, size in sizes)
        limits.check_size(source, size, limits.MOST_BYTES, "bytes unpacked")
        fields = [field for field in table.schema_arrow if not types.is_nested(field.type)]
        index = "__index_level_0__"  # what pandas calls a nameless one
        names = [
            f.name if f.name != index else "index" if types.is_integer(f.type) else "time"
            for f in fields
        ]
        first = sorted(range(len(fields)), key=lambda n: fields[n].name != index)
        yield {(names[n],): Entry((rows,), partial(read, n)) for n in first}


@contextmanager
def open_tiff(source: str, file: IO[bytes]) -> Iterator[Catalogue]:
    """A stack as a field over time, or a single image as a table."""
    stack = stack_in(source, file, None)
    frames = stack.frames[0] if len(stack.frames) == 1 else stack.frames
    interval = {"frame interval": f"{stack.dt} {stack.time_unit}"}
    yield {("",): Entry(frames.shape, lambda: frames, interval)}
