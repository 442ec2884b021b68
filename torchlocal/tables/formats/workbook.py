"""Read a sheet of an Excel workbook as the tab-separated text that Excel would export."""

import datetime
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from torchlocal.tables import limits
from torchlocal.tables.errors import InputError, listed, quoted
from torchlocal.tables.table.cells import is_numeric
from torchlocal.tables.table.table import Table
from torchlocal.tables.text.dialect import Hints
from torchlocal.tables.text.rows import read_text

AS_CSV = "save the sheet as CSV"


def read_workbook(source: str, file: IO[bytes], hints: Hints) -> Table:
    """The table on the sheet `hints.array`, or on the only sheet that holds numbers."""
    import openpyxl  # slow to import, and seldom needed

    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        sheet = _choose(source, book.worksheets, hints.array)
        notes = (f"Read the sheet {quoted(sheet.title)}.",) * (len(book.worksheets) > 1)
        text = _export(source, sheet)
    # CSV that was opened with the wrong separator sits whole in the first column.
    table = read_text(source, text, hints, "\t" if "\t" in text else None)
    return replace(table, line_noun="row", notes=notes + table.notes)


def _choose(source: str, sheets: list[Any], name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table
    if name is None:
        found = [sheet for sheet in sheets if _rows_with(is_numeric, sheet) > 1]
        found = found or [sheet for sheet in sheets if _rows_with(bool, sheet)] or sheets[:1]
    else:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    if len(found) == 1:
        return found[0]
    cause = "several sheets hold data" if name is None else f"no sheet is named {quoted(name)}"
    titles = listed([quoted(sheet.title) for sheet in found or sheets])
    raise InputError(source, f"{cause}; choose from {titles} with --array NAME.")


def _rows_with(test: Callable[[str], bool], sheet: Any) -> int:
    rows = islice(sheet.iter_rows(values_only=True), 200)
    return sum(any(test(_cell(value)) for value in row[:100]) for row in rows)


def _export(source: str, sheet: Any) -> str:
    lines, cells, characters = [], 0, 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) or 1
        limits.check_size(source, cells, limits.MOST_WORKBOOK_CELLS, "cells or more", AS_CSV)
        lines.append("\t".join(map(_cell, row)))
        characters += len(lines[-1])
        limits.check_size(source, characters, limits.MOST_WORKBOOK_BYTES, "characters or more")
    # A sheet stores no empty cells at the end of a row.
    tabs = max((line.count("\t") for line in lines[:2000]), default=0)
    limits.check_size(source, tabs * len(lines), limits.MOST_NUMBERS, "cells")
    return "\n".join(line + "\t" * (tabs - line.count("\t")) for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, str):
        return " ".join(value.replace('"', "").split())
    return "" if value is None else str(value)
