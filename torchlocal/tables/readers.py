"""The three things that a file can hold: a trace, a path, or a matrix over time."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlocal.tables.errors import InputError, counted
from torchlocal.tables.formats import tiff
from torchlocal.tables.formats.files import File, damage_named, opened
from torchlocal.tables.formats.load import load
from torchlocal.tables.series import Series
from torchlocal.tables.series.assembly import assemble, counts_samples
from torchlocal.tables.table import roles
from torchlocal.tables.table.choices import (
    found_plane,
    found_position,
    found_time,
    given_time,
    matrix_time,
)
from torchlocal.tables.table.columns import Column, Columns
from torchlocal.tables.table.grid import find_grid
from torchlocal.tables.table.table import Heading, Table
from torchlocal.tables.table.tracks import (
    check_one_track,
    select_track,
    signs_of_tracks,
    without_doubts,
)
from torchlocal.tables.text.dialect import Hints
from torchlocal.tables.units import canonical, split_unit


def read_trace(
    path: File,
    *,
    time: Column = None,
    position: Column = None,
    dt: float | None = None,
    track: str | int | None = None,
    array: str | None = None,
    decimal: str | None = None,
    confidence: float | None = None,
    recording: bool = False,
) -> Series:
    r"""One position over time: values `(rows,)` on an even grid.

    Args:
        path: A file in any of the formats that the manual lists.
        time: A column's name, its number counted from 1, or 'none'. Found if left out.
        position: Likewise.
        dt: The step of a file without times, or the duration of one frame.
        track: The track to take from a tracker's export.
        array: The sheet of a workbook, or the array, group or channel of a binary file.
        decimal: '.' or ',', where '1,234' can be read in two ways.
        confidence: A point whose likelihood is below this is a gap. By default 0.6.
        recording: Whether a mark for 'over range' is a gap. In a target it is refused.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "trace.csv")
    ...     _ = file.write_text("Time (s);Position (nm)\n0;1,5\n0,1;2\n0,3;4\n")
    ...     trace = read_trace(file)
    >>> trace.values.round(9), trace.dt, trace.unit
    (array([1.5, 2. , 3. , 4. ]), 0.1, 'nm')
    """
    one_column = str(time).lower() == "none" and str(position) != "2"
    table = load(path, Hints(array, decimal, one_column, dt is not None))
    columns = _open(_upright(table), dt, track)
    clock = given_time(columns, time)
    value = None if position is None else columns.given("--position", position)
    if time is None:
        clock = found_time(columns, int(value is None), dt)
    if value is None:
        check_one_track(columns.table)
        value = found_position(columns)
    series = _of_one_track(columns, clock, {"position": [value]}, dt, confidence, recording)
    is_unsure = dt is None and series.dt == 1 and not series.time_unit
    if is_unsure and clock is not None and counts_samples(columns.table, clock):
        doubt = (
            f"Column {columns.table.label(clock)} counts up by 1, and is taken as the time; if it "
            "only numbers the rows, give their step with --dt S."
        )
        series = _warned(series, [doubt])
    return _shaped(series, ())


def read_path(
    path: File,
    *,
    x: Column = None,
    y: Column = None,
    time: Column = None,
    dt: float | None = None,
    track: str | int | None = None,
    scale: float = 1.0,
    array: str | None = None,
    decimal: str | None = None,
    confidence: float | None = None,
    recording: bool = False,
) -> Series:
    """Waypoints or a track in a plane: values `(points, 2)`, multiplied by `scale`.

    The times stay as uneven as the file has them; `stretch` gives rows for a run. The other
    arguments are those of `read_trace`.
    """
    _check_positive(path, "the scale", scale)
    columns = _open(_upright(load(path, Hints(array, decimal))), dt, track)
    clock = given_time(columns, time)
    given = {flag: columns.given(flag, c) for flag, c in (("--x", x), ("--y", y)) if c is not None}
    if time is None:
        clock = found_time(columns, 2 - len(given), dt)
    if not given:
        check_one_track(columns.table)
    across, up = found_plane(columns, given)
    series = _of_one_track(columns, clock, {"x": [across], "y": [up]}, dt, confidence, recording)
    return series if scale == 1 else replace(series, values=series.values * scale, unit="")


def read_matrix(
    path: File,
    *,
    time: Column = None,
    dt: float | None = None,
    width: int | None = None,
    array: str | None = None,
    decimal: str | None = None,
    channels: Sequence[str] = (),
    like: Sequence[str] = (),
    track: str | int | None = None,
    confidence: float | None = None,
    recording: bool = False,
) -> Series:
    """One row of values for each time: `(rows, columns)`, or `(rows, ny, nx)` from an array.

    `width` is the number of values expected in a row, which tells whether a nameless first column
    is the time. `channels` chooses columns, by name or number; without it, those named in `like`
    are taken if the file has them all. The other arguments are those of `read_trace`.
    """
    _check_positive(path, "--dt", dt)
    table = load(path, Hints(array, decimal))
    if track is None and not channels:
        check_one_track(table, "individuals")  # the parts of one animal are its channels
    columns = Columns(table := table if track is None else select_track(table, track))
    clock = given_time(columns, time)
    columns.drop_index()
    if time is None:
        clock = matrix_time(columns, width)
    for counter in columns.named(roles.FRAMES):
        columns.take(counter)
    if not columns.free:
        for column in table.words.keys() - columns.taken:
            table.numbers(column)  # names the first cell that is no number
        raise InputError(path, "it holds times but no values; add a column for each value.")
    # A column without numbers among the others is a fault, not a remark.
    span = range(columns.free[0], table.width if table.field_shape else columns.free[-1] + 1)
    named = [c for c, key in enumerate(columns.keys) if key and c not in table.words]
    values = sorted({*span, *named} - columns.taken - columns.verdicts)
    if table.field_shape:
        values = list(range(table.width - math.prod(table.field_shape), table.width))
    elif channels:
        values = [columns.channel(name, values) for name in channels]
    elif like:
        values = columns.alike(like, values) or values
    if columns.verdicts:
        table = without_doubts(table, values, confidence)
    series = assemble(table, clock, {"values": values}, dt, recording=recording)
    return _shaped(series, table.field_shape or (len(values),))


def read_movie(path: File, array: str | None = None) -> tiff.Stack:
    """The grey frames in a file of any format, with the step and the pixel size that it states.

    Nothing is interpolated, so NaN stays. `array` chooses an array, or the channel of a TIFF stack.
    """
    source = os.fspath(path)
    if tiff.is_tiff(path):
        with opened(path) as file, damage_named(source):
            return tiff.stack_in(source, file, array)
    table = load(path, Hints(array))
    if len(shape := table.field_shape) > 2:
        raise InputError(
            path,
            f"each frame has the shape {shape}, as with several channels; save one channel, or "
            "their mean, as (frames, ny, nx). In Python, FieldRule takes up to four channels.",
        )
    if not shape:
        raise InputError(path, "it is no TIFF file and no array (frames, ny, nx); save it as one.")
    frames = table.values[:, -math.prod(shape) :].reshape(-1, *shape)
    dt, unit = (table.pace.step, table.pace.unit) if table.pace else (None, "")
    if table.width > math.prod(shape):  # it has times
        times, unit = table.numbers(0)
        grid = find_grid(times) if (np.diff(times) > 0).all() else None
        if grid is None or grid.ticks[-1] >= len(times):
            raise InputError(path, "its frames are not evenly spaced; save one for each step.")
        dt, unit = grid.dt, canonical(unit) or unit
    return tiff.Stack(source, frames.astype(table.stored, copy=False), dt=dt, time_unit=unit)


def _shaped(series: Series, row: tuple[int, ...]) -> Series:
    over = None if series.over_range is None else series.over_range.reshape(-1, *row)
    return replace(series, values=series.values.reshape(-1, *row), over_range=over)


def _of_one_track(
    columns: Columns,
    clock: int | None,
    chosen: dict[str, list[int]],
    dt: float | None,
    confidence: float | None,
    recording: bool,
) -> Series:
    """A trace or a path, without the points that its tracker doubts."""
    taken = [column for (column,) in chosen.values()]
    table = without_doubts(columns.table, taken, confidence)
    series = assemble(table, clock, chosen, dt, len(taken) == 2, recording)
    unused = [c for c in range(table.width) if c not in {*columns.taken, *taken}]
    return _warned(series, list(signs_of_tracks(table, unused, taken)))


def _warned(series: Series, doubts: list[str]) -> Series:
    return replace(series, notes=(*series.notes, *doubts), warnings=(*series.warnings, *doubts))


def _check_positive(path: File, name: str, value: float | None) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(path, f"{name} is {value}; give a positive, finite number.")


def _upright(table: Table) -> Table:
    """A trace or a path that was saved as a few long rows, like `np.save(file, [t, x])`."""
    if table.field_shape:
        shape = (len(table.values), *table.field_shape)
        raise InputError(table.source, f"its array has the shape {shape}; save (rows, columns).")
    rows = len(table.values)
    names = list(map(str, table.words.get(0, [])))  # each row may begin with its name
    is_wide = rows <= 3 and table.width > 2 * rows + 2
    if table.headings or not is_wide or table.words.keys() - {0} or not all(names):
        return table
    values = table.values[:, 1:].T if names else table.values.T
    note = f"Read the {counted(rows, 'row')} of {len(values):,} values as columns."
    headings = tuple(Heading(*split_unit(name), (name,)) for name in names)
    lines, notes = np.arange(1, len(values) + 1), (*table.notes, note)
    return Table(
        table.source, values, lines, headings, line_noun="entry", notes=notes, pace=table.pace
    )


def _open(table: Table, dt: float | None, track: str | int | None) -> Columns:
    """The columns of one track, less those that only count rows and tracks."""
    _check_positive(table.source, "--dt", dt)
    return Columns(select_track(table, track))
