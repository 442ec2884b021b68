"""Read traces, paths and matrices from files as people save them.

A file (`formats`, with `text`) becomes a `table` of numbers, and the wanted columns of that become
a `series` in order of time. Every liberty taken on the way is listed in the `notes` of
the result; whatever could be read in two ways raises an `InputError`.
"""

from torchlocal.tables.errors import InputError
from torchlocal.tables.readers import read_matrix, read_path, read_trace
from torchlocal.tables.series import Series
from torchlocal.tables.series.resampling import resample, stretch
from torchlocal.tables.units import unit_factor

__all__ = [
    "InputError",
    "Series",
    "read_matrix",
    "read_path",
    "read_trace",
    "resample",
    "stretch",
    "unit_factor",
]
