"""Read traces, paths and matrices from files as people save them.

A file becomes a `Table` of numbers (`load`), the wanted columns are picked (`columns`), and their
rows are put in order of time (`clock`). Every liberty taken on the way is listed in the `notes` of
the result; whatever could be read in two ways raises an `InputError`.
"""

from .errors import InputError
from .readers import read_matrix, read_path, read_trace
from .resampling import resample, stretch
from .series import Series
from .units import unit_factor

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
