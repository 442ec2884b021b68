"""Settings that an instrument writes into columns of their own, beside the first rows."""

from dataclasses import replace

import numpy as np

from torchlocal.tables.errors import listed
from torchlocal.tables.table import roles
from torchlocal.tables.table.cells import is_numeric
from torchlocal.tables.table.pace import pace_of
from torchlocal.tables.table.table import Table

_SIDE_ROWS = 40  # Tektronix lists fewer than 20 settings


def without_settings(table: Table) -> Table:
    """`table` without the columns that end before its rows have begun, and with their step."""
    if table.field_shape or len(table.values) < 3:
        return table
    aside, settings = _listed_beside(table), []
    for column in np.flatnonzero(np.isnan(table.values[1]))[:100].tolist():
        heading, first = table.heading(column), table.values[0, column]
        words = table.words.get(column, [""])
        below = "".join(heading.spellings[1:])  # Rigol writes the value into the row of units
        value = (words[0] or below) if np.isnan(first) else f"{first} {heading.unit}"
        ends = np.isnan(table.values[1:, column]).all() and not any(words[1:])
        has_value = not np.isnan(first) or words[0] or is_numeric(below)
        if ends and has_value and not roles.count_known([heading.name]):
            aside.append(column)
            settings.append((heading.name, value))
    if not aside:
        return table
    note = f"Took as settings, not as channels, column {listed([*map(table.label, aside)])}."
    return replace(table.without(aside), pace=table.pace or pace_of(settings)).noting(note)


def _listed_beside(table: Table) -> list[int]:
    """In a table without a header: a short column of names, with their values and units."""
    aside = []
    for column in sorted(table.words) if not table.headings else ():
        rows, block = table.word_rows(column), table.values[:, column : column + 3]
        is_brief = 1 < len(rows) < len(block) and rows[0] == 0 and rows[-1] < _SIDE_ROWS
        if is_brief and np.isnan(block[:, 0]).all():
            ends = np.isnan(block[rows[-1] + 1 :]).all(axis=0) & (rows[-1] + 1 < len(block))
            aside += [column + n for n in range(len(ends)) if ends[: n + 1].all()]
    return sorted(set(aside)) if len(aside) > 1 else []
