"""What the readers return: the chosen columns, in order of time and on an even grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchlocal.tables.errors import InputError
from torchlocal.tables.table.table import Floats


@dataclass(frozen=True, eq=False)
class Series:
    """Values over time, in the units of their file.

    Attributes:
        source: The path of the file.
        values: `(rows, ...)`, float64 and finite.
        times: `(rows,)`, increasing; None if the file has no times and no `dt` was given.
        dt: The step of `times`; None if there are none, or if those of a path are uneven.
        names: The columns that the values came from.
        unit: The unit of the values, or '' if the file states none.
        time_name: The column that the times came from, or ''.
        time_unit: The unit of the times: '' if unknown, 'frame' for a count of frames.
        notes: Sentences for the user: the columns taken, and what was sorted, filled or skipped.
        warnings: Those of the notes that doubt whether the file was read as it was meant.
        line_at: Names the line of the file that is nearest to one of its times.
        began: After `resample`, the time on the file's own clock at which the run starts.
        over_range: Like `values`, True where one stands in for a reading beyond the range.
    """

    source: str
    values: Floats
    times: Floats | None = None
    dt: float | None = None
    names: tuple[str, ...] = ()
    unit: str = ""
    time_name: str = ""
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    line_at: Callable[[float], str] | None = None
    began: float | None = None
    over_range: NDArray[np.bool_] | None = None

    def step(self) -> float:
        """`dt`, for a caller that cannot do without it."""
        if self.dt is None:
            problem = "it has no column of even times; give the step with --dt S, or --time COL."
            raise InputError(self.source, problem)
        return self.dt
