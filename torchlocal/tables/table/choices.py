"""Which column is the time, the position, x or y, where the user has not said."""

import numpy as np

from torchlocal.tables.errors import InputError
from torchlocal.tables.table import roles
from torchlocal.tables.table.columns import Column, Columns, even_step, is_counter
from torchlocal.tables.table.table import LARGEST

_FEW = 10  # so many rows can count up by chance


def given_time(columns: Columns, time: Column) -> int | None:
    """The column of times that the user chose, unless that is 'none'."""
    return None if time is None or str(time).lower() == "none" else columns.given("--time", time)


def found_time(columns: Columns, needed: int, dt: float | None) -> int | None:
    """The column of times, by name or by its values, leaving `needed` columns."""
    columns.drop_index()
    clock = columns.named_time(needed)
    return columns.guessed_time(needed, dt) if clock is None else clock


def found_position(columns: Columns, given: dict[str, int]) -> list[int]:
    """The column of the position: as `given`, by name, or else the only one left."""
    if given:
        return [given["position"]]
    columns.drop_index()
    left = [c for c in columns.free if c not in columns.named(roles.CLOCKS)]
    if columns.named(roles.POSITION) or not columns.named(roles.Y):
        # Beside an x, 'bead' may be a label and 'target' what the bead was meant to do.
        found = columns.by_name("--position", roles.POSITION | roles.X)
        # An oscilloscope counts its samples under X.
        has_rival = len(left) > 1 and len(values := columns.table.values) > _FEW
        if found is not None and not (has_rival and is_counter(values[:, found])):
            return [found]
    if len(left) == 1:
        return left
    if not left:
        raise InputError(columns.table.source, "no column of positions is left; add one.")
    raise columns.ambiguous("several columns could be the position", "--position", left)


def found_plane(columns: Columns, given: dict[str, int]) -> list[int]:
    """The columns of x and y: as `given`, by name, or else the only ones left, in order."""
    columns.drop_index()
    found = [
        given[role] if role in given else columns.by_name(f"--{role}", names)
        for role, names in (("x", roles.X), ("y", roles.Y))
    ]
    left = [c for c in columns.free if c not in columns.named(roles.CLOCKS)]
    if None in found and len(left) != found.count(None):
        everything = list(range(columns.table.width))
        raise columns.ambiguous("a path needs an x and a y", "--x COL --y", everything)
    return [left.pop(0) if column is None else column for column in found]


def matrix_time(columns: Columns, width: int | None) -> int | None:
    """The column of times among those of a matrix, of which a state may be called T."""
    if any(_completes_sum(columns, column) for column in columns.named({"t"})):
        return None
    table, clock = columns.table, columns.named_time(1)
    if clock is not None or table.field_shape or table.heading(table.width - 1).pace:
        return clock  # a field, and an instrument's channels, have no nameless time
    return _leading_time(columns, width)


def _completes_sum(columns: Columns, column: int) -> bool | None:
    """Whether the rows sum to 1 with `column` (True), without it (False), or neither way."""
    values = np.clip(columns.table.values[:1000], -LARGEST, LARGEST)
    excess = values[:, columns.free].sum(axis=1) - 1
    misses = np.abs([excess, excess - values[:, column]])[:, ~np.isnan(excess)]
    with_it, without = misses.max(axis=1, initial=0)
    if min(with_it, without) > 0.02:
        return None
    # Tiny times change the sum by less than its rounding does.
    return bool(without > 2 * with_it + 1e-15)


def _leading_time(columns: Columns, width: int | None) -> int | None:
    """The first column of a matrix, if it is a time; probabilities and heights can rise too."""
    if len(columns.free) < 2 or len(columns.free) == width:
        return None
    first, values = columns.free[0], np.clip(columns.table.values, -LARGEST, LARGEST)
    if width is not None and len(columns.free) == width + 1:
        return columns.take(first)
    steps = np.diff(values[~np.isnan(values[:, first])][:, columns.free], axis=0)
    rising = steps[:, 0] > 0
    is_even = even_step(values[:, first]) is not None
    # An even clock is still one with a few rows repeated or out of order.
    if np.count_nonzero(~rising) > (1 + len(steps) // 50 if is_even else 0):
        return None
    if (is_value := _completes_sum(columns, first)) is not None:
        return None if is_value else columns.take(first)
    rest = steps[rising, 1:]
    is_alone = not ((rest > 0).all(axis=0) | (rest < 0).all(axis=0)).any()
    is_nameless = not columns.table.heading(first).name
    if is_nameless and all(columns.keys[first + 1 :] or [False]):
        return columns.take(first)  # the index of a data frame
    if is_nameless and is_even and len(values) > 3 and (is_alone or is_counter(values[:, first])):
        return columns.take(first)
    is_named_alike = len({key.rstrip("0123456789") for key in columns.keys[first:]}) == 1
    if (is_named_alike and not is_nameless) or not (is_even or is_alone):
        return None
    problem = (
        f"column {columns.table.listing([first])} could be the time or a value; "
        f"give --time {first + 1} or --time none."
    )
    raise InputError(columns.table.source, problem)
