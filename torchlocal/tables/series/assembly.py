"""From the chosen columns of a table to a series."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from torchlocal.numerics.gaps import interpolated
from torchlocal.tables.errors import Refusal, counted, listed, quoted
from torchlocal.tables.series import Series
from torchlocal.tables.series.clock import Timeline
from torchlocal.tables.table import roles
from torchlocal.tables.table.grid import goes_up_by_one, is_counter
from torchlocal.tables.table.pace import Pace
from torchlocal.tables.table.table import LARGEST, Floats, Indices, Table
from torchlocal.tables.units import FRAME, canonical, unit_factor

_OVER_RANGE = "the value is infinite or marked as over range; correct it, or write NaN."
_SOLVER_STEPS = {"dt", "deltat", "timestep"}  # a simulation may print whole times beneath these


def assemble(
    table: Table,
    clock: int | None,
    chosen: dict[str, list[int]],
    dt: float | None,
    is_path: bool = False,
    recording: bool = False,
) -> Series:
    """The `chosen` columns, in order of the `clock`. Only a `recording` may go over range."""
    columns = [column for group in chosen.values() for column in group]
    if not is_path:
        table = _without_false_units(table, columns)
    values, unit = _values(table, columns, is_path)
    rows, warnings = np.arange(len(values)), []
    if (is_over := np.abs(values) > LARGEST).any():
        values, warning = _without_over_range(table, columns, values, is_over, recording)
        warnings.append(warning)
        # A path can have gaps. Other series carry the marks along, as further columns.
        values = np.where(is_over, np.nan, values) if is_path else np.hstack([values, is_over])
    pace = _stated_pace(table, clock, columns, is_path) if dt is None else None
    time_unit, is_timed = "", clock is not None or dt is not None or pace is not None
    if pace:
        counts = rows if clock is None else table.values[:, clock]
        line = Timeline(table, pace.start + counts * pace.step, values, rows, pace.step)
        time_unit, step = pace.unit, f"{pace.step:g} {pace.unit}".strip()
        line.notes.append(f"Took the step, {step}, from {quoted(pace.origin)}; --dt overrides it.")
    elif clock is None:
        line = Timeline(table, rows.astype(float) * (dt or 1), values, rows, float(dt or 1))
    else:
        line, time_unit = _timeline(table, clock, values, dt, is_path)
    if clock is None:
        line.notes += _closed_up(table, columns)
    line.drop_gaps()
    line_at = partial(_line_at, line.times, table.lines[line.rows], table.line_noun)
    if is_path:
        line.leave_uneven()
    else:
        line.fill(dt)
    taken = ({} if clock is None else {"time": [clock]}) | chosen
    return Series(
        table.source,
        np.ascontiguousarray(line.values[:, : len(columns)]),
        line.times if is_timed else None,
        line.dt if is_timed else None,
        table.names(columns),
        unit,
        "time" if pace else "" if clock is None else table.name(clock),
        time_unit,
        (_describe(table, taken), *table.notes, *line.notes, *warnings),
        tuple(warnings),
        line_at,
        over_range=line.values[:, len(columns) :] > 0 if warnings and not is_path else None,
    )


def _without_over_range(
    table: Table, columns: list[int], values: Floats, is_over: NDArray[np.bool_], recording: bool
) -> tuple[Floats, str]:
    """`values` with straight lines in place of the marks, and a warning."""
    row, first = np.argwhere(is_over)[0]
    if not recording:
        raise table.error(_OVER_RANGE, row, columns[first])
    lines = np.where(is_over, np.nan, values).T
    for index in np.flatnonzero(is_over.any(0) & np.isnan(lines).all(1)):
        raise table.error("it is all over range; record it in a wider one.", 0, columns[index])
    values = np.where(is_over, interpolated(lines).T, values)
    count = counted(int(is_over.sum()), "value")
    return values, f"Left out {count} over range, as gaps (first at {table.line(row)})."


def _line_at(times: Floats, lines: Indices, noun: str, time: float) -> str:
    return f"{noun} {lines[np.abs(times - time).argmin()]}"


def counts_samples(table: Table, clock: int) -> bool:
    """Whether the column `clock` goes up by one, and nothing says that it holds times."""
    heading, counts = table.heading(clock), table.values[:, clock]
    name = roles.key(heading.name)
    is_named = bool(heading.unit) or name in roles.CLOCKS or "time" in name
    return not is_named and goes_up_by_one(counts)


def _stated_pace(table: Table, clock: int | None, columns: list[int], is_path: bool) -> Pace | None:
    """The pace that the file states for `columns`, unless it has a column of times."""
    is_plain_text = table.line_noun == "line" and not table.heading(columns[0]).pace
    if clock is None and is_path and is_plain_text:
        return None  # the rows may be waypoints
    if clock is not None and not counts_samples(table, clock):
        return None
    if clock is not None and table.pace and roles.key(table.pace.origin) in _SOLVER_STEPS:
        return None
    paces = [pace for c in columns[: len(table.headings)] if (pace := table.heading(c).pace)]
    for pace in paces:
        own, first = (np.multiply(p[:2], unit_factor(p.unit, "s") or 1) for p in (pace, paces[0]))
        if not math.isclose(own[0], first[0]) or abs(own[1] - first[1]) > first[0] / 2:
            problem = (
                "its channels were sampled at different times (every {:g} from {:g}, and every "
                "{:g} from {:g}); choose those of one clock, or save them on one."
            )
            raise Refusal(problem.format(*first, *own))
    is_own = any(heading.pace for heading in table.headings) and len(table.headings) == table.width
    return paces[0] if paces else None if is_own else table.pace


def _closed_up(table: Table, columns: list[int]) -> Iterator[str]:
    """Signs that rows are missing from a table that has no times to tell."""
    if (skips := np.diff(table.lines) > 1).any():
        yield f"Closed up lines without numbers (first above {table.line(skips.argmax() + 1)})."
    if table.headings and 0 not in columns and roles.key(table.headings[0].name) in roles.INDEX:
        skips = np.abs(np.diff(table.values[:, 0]) - 1) > 0
        if skips.any():
            yield (
                f"Took the rows as evenly spaced, though their numbers in column 1 skip (first at "
                f"{table.line(skips.argmax() + 1)}); if they count frames, head them 'frame'."
            )


def _without_false_units(table: Table, columns: list[int]) -> Table:
    """Brackets that differ in kind, as in p(A) and p(B), are part of the names."""
    units = [unit for column in columns if (unit := table.heading(column).unit)]
    if all(unit_factor(unit, units[0]) for unit in units):
        return table
    headings = list(table.headings)
    for column in columns:
        name, unit = headings[column].name, headings[column].unit
        headings[column] = replace(
            headings[column], name=f"{name}({unit})" if unit else name, unit=""
        )
    return replace(table, headings=tuple(headings))


def _as_meant(unit: str, name: str, is_time_or_length: bool) -> str:
    """`unit` in any case where it cannot be anything else: 'mS' of a time, 'uM' of a position."""
    return (
        (canonical(unit) or unit) if is_time_or_length or roles.key(name) in roles.LENGTH else unit
    )


def _values(table: Table, columns: list[int], is_path: bool) -> tuple[Floats, str]:
    """The numbers in `columns`, in the unit of the first that states one."""
    values, common = table.values.take(columns, axis=1), ""
    # Only columns with a name, a word or a fault need a look each: a field has very many.
    is_worded = np.isin(columns, [*table.words, *range(len(table.headings))])
    for index in np.flatnonzero(is_worded | np.isnan(values).all(axis=0)):
        column = columns[index]
        numbers, unit = table.numbers(column)
        unit = _as_meant(unit, table.name(column), is_path)
        common = common or unit
        if np.isnan(numbers).all():
            raise table.error("the column has no values; fill it, or choose another.", 0, column)
        if (factor := unit_factor(unit or common, common)) is None:
            problem = f"the column is in {unit}, and others in {common}; use one unit for all."
            raise table.error(problem, 0, column)
        values[:, index] = np.where(np.abs(numbers) > LARGEST, np.inf, numbers) * factor
    return values, common


def _timeline(
    table: Table, clock: int, values: Floats, dt: float | None, is_path: bool
) -> tuple[Timeline, str]:
    """The rows in order of the column `clock`, and the unit of their times."""
    times, unit = table.numbers(clock)
    if (is_over := np.abs(times) > LARGEST).any():
        raise table.error(_OVER_RANGE, int(is_over.argmax()), clock)
    name = roles.key(table.heading(clock).name)
    is_counted = is_counter(times) or (table.pace and counts_samples(table, clock))
    is_count = name in roles.FRAMES or (dt is not None and name not in roles.TIME and is_counted)
    counts_frames = unit == FRAME or (is_count and not unit)
    line = Timeline(table, table.elapsed.get(clock, times), values, np.arange(len(times)))
    if clock in table.elapsed:
        line.notes.append("Counted the time from the earliest stamp, to keep all its digits.")
    line.order(dt, counts_frames=bool(counts_frames), is_path=is_path)
    if counts_frames and dt is not None:
        line.times, line.dt = line.times * dt, line.dt and line.dt * dt
        return line, ""
    if counts_frames:
        line.notes.append("Time is counted in frames; --dt gives the duration of one.")
        return line, FRAME
    if dt and line.dt and len(times) > 2 and not math.isclose(dt, line.dt, rel_tol=0.01):
        problem = (
            f"the times advance by {line.dt:g} but --dt is {dt:g}; "
            "leave out --dt, or ignore the column with --time none."
        )
        raise Refusal(problem, f"column {table.label(clock)}")
    return line, canonical(unit) or unit


def _describe(table: Table, taken: dict[str, list[int]]) -> str:
    def origin(role: str, columns: list[int]) -> str:
        if len(columns) > 4:
            return (
                f"{len(columns)} columns, {table.label(columns[0])} to {table.label(columns[-1])}"
            )
        first = table.heading(columns[0])  # the others are converted to its unit
        unit = _as_meant(first.unit, first.name, role in ("time", "x", "y"))
        labels = listed([table.label(column) for column in columns])
        return f"column{'s' * (len(columns) > 1)} {labels}{f' ({unit})' * bool(unit)}"

    return f"Took {', '.join(f'{role} from {origin(role, c)}' for role, c in taken.items())}."
