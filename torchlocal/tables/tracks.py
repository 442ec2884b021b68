"""Pick one track from the export of a particle tracker."""

import numpy as np

from . import roles
from .errors import InputError, listed, quoted
from .table import Table, as_words


def select_track(table: Table, track: str | int | None) -> tuple[Table, int | None, list[str]]:
    """The rows of one track, the column that tells tracks apart, and a note."""
    column = _track_column(table, is_asked=track is not None)
    if column is None:
        if track is None:
            return table, None, []
        problem = (
            f"none of the columns {table.listing(list(range(table.width)))} is named like a "
            "track; leave out --track, or name that column 'track'."
        )
        raise InputError(table.source, problem)
    numbers = table.values[:, column]
    words = table.words[column] if column in table.words else as_words([""] * len(numbers))
    tracks = {f"{n:.15g}": n for n in np.unique(numbers[~np.isnan(numbers)])}
    labels = [*tracks, *(str(word) for word in np.unique(words[words != ""]))]
    if track is None and len(labels) > 1:
        problem = f"it holds {len(labels)} tracks; choose from {listed(labels)} with --track ID."
        raise InputError(table.source, problem, f"column {table.label(column)}")
    label = labels[0] if track is None else str(track).strip()
    number = table.notation.number(label)
    rows = words == label if number is None else numbers == number
    if not rows.any():
        problem = f"it has no track {quoted(label)}; choose from {listed(labels)} with --track ID."
        raise InputError(table.source, problem, f"column {table.label(column)}")
    note = f"Took track {label} of column {table.label(column)}: {rows.sum()} of {len(rows)} rows."
    return table.take(rows), column, [note]


def _track_column(table: Table, is_asked: bool) -> int | None:
    for names in (roles.TRACK, roles.IDENTITY)[: 1 + is_asked]:
        for column, heading in enumerate(table.headings):
            if roles.key(heading.name) not in names or heading.unit:
                continue
            numbers = table.values[:, column]
            numbers = numbers[~np.isnan(numbers)]
            # A column 'particle' or 'trajectory' may also hold the positions themselves.
            if (len(numbers) or column in table.words) and (numbers == np.rint(numbers)).all():
                return column
    return None
