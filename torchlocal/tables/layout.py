"""Where the numbers of a text file begin, and what the lines above them say."""

import re
from collections import Counter
from dataclasses import dataclass

from . import roles
from .cells import is_broken, is_gap, is_numeric
from .dialect import COMMENT, SEPARATORS, SPACES, WHOLE_LINE, Row, split_line
from .errors import InputError, counted
from .table import Heading
from .units import canonical, split_unit

_SPACED_NAME = re.compile(r'"[^"]*"|[^\s(\[]*\s?[(\[][^()\[\]]*[)\]]|\S+(?: / \S+)?')


@dataclass(frozen=True)
class Layout:
    """The shape of the table inside a text file."""

    first: int  # the line of the first row of numbers
    least: int  # cells that every row must have
    width: int
    headings: tuple[Heading, ...]
    notes: tuple[str, ...]


def filled(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def find_layout(source: str, head: list[str], rows: list[Row], separator: str) -> Layout:
    """The layout of a file that begins with the lines `head`, split into non-empty `rows`."""
    numeric, typical = _typical_row(source, rows)
    start = _first_data_row(rows, numeric, filled(typical), separator)
    first, width = rows[start].line, filled(typical)
    above = _lines_above(head, rows[:start], first, separator, width)
    header = _header_rows(above, numeric, width, separator)
    if not header:
        _check_commas(source, above, rows[start:], width, separator)
    width = max(width, *(filled(row.cells) for row in header or rows[start : start + 1]))
    if not header and separator != ",":
        width = max(width, len(typical))
    skipped = sorted({row.line for row in rows[:start]} - {row.line for row in header})
    notes = [f"Skipped {counted(len(skipped), 'line')} of text above the table."] * bool(skipped)
    least = len(typical) if separator == SPACES else numeric[-1] + 1
    return Layout(first, least, width, _headings(header, width), tuple(notes))


def _typical_row(source: str, rows: list[Row]) -> tuple[tuple[int, ...], list[str]]:
    """The columns that hold numbers in the last run of numbers, and a row of that kind."""
    run: list[tuple[tuple[int, ...], list[str]]] = []
    for row in reversed(rows):
        numeric = tuple(column for column, cell in enumerate(row.cells) if is_numeric(cell))
        if numeric:
            run.append((numeric, row.cells))
        if len(run) == 50 or (len(run) > 1 and not numeric and not all(map(is_gap, row.cells))):
            break
    if not run:
        raise InputError(source, "it holds no rows of numbers; give a table with one row a time.")
    counts = Counter(numeric for numeric, _ in run)
    usual = max(counts, key=lambda numeric: (counts[numeric], len(numeric)))
    alike = sorted((cells for numeric, cells in run if numeric == usual), key=filled)
    return usual, alike[(len(alike) - 1) // 2]


def _first_data_row(rows: list[Row], numeric: tuple[int, ...], width: int, separator: str) -> int:
    """The first row that has numbers where the typical row has, or a damaged one just above."""

    def expected(row: Row) -> list[str]:
        return [row.cells[column].strip() for column in numeric if column < len(row.cells)]

    def is_sound(row: Row) -> bool:
        cells = expected(row)
        is_whole = len(cells) == len(numeric) and any(map(is_numeric, cells))
        return is_whole and all(is_numeric(cell) or is_gap(cell) for cell in cells)

    def is_damaged(row: Row) -> bool:
        cells = expected(row)
        if all(is_numeric(c) or is_gap(c) or is_broken(c) for c in cells):
            return any(c.strip("-") for c in cells)
        fits = len(row.cells) == width if separator == SPACES else len(cells) == len(numeric)
        is_name = roles.count_known(row.cells[:1], roles.CLOCKS)  # as in 'time,0,1,2'
        return any(map(is_numeric, cells)) and (is_numeric(row.cells[0]) or (fits and not is_name))

    start = next(index for index, row in enumerate(rows) if is_sound(row))
    if _numbers_the_columns(rows[start:]):
        return start + 1
    while start and is_damaged(rows[start - 1]):
        start -= 1
    # 'about 0.5' between the names and the numbers is neither a name nor a unit.
    if (
        start > 1
        and roles.count_known(rows[start - 2].cells)
        and not roles.count_known(rows[start - 1].cells)
    ):
        return start - any(re.search(r"(?<![\w^/])\d", cell) for cell in expected(rows[start - 1]))
    return start


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is the header 0, 1, 2 that pandas gives to nameless columns."""
    cells = [cell.strip() for cell in rows[0].cells[: filled(rows[0].cells)]]
    has_index = not cells[0]
    if len(rows) < 2 or cells[has_index:] != [str(n) for n in range(len(cells) - has_index)]:
        return False
    # A program that writes 3.0 further down would not have written the values 0 and 1 so.
    below = (cell.strip() for row in rows[1:] for cell in row.cells[: len(cells)])
    return has_index or len(cells) > 3 or any(re.fullmatch(r"-?\d+[.,]0", c) for c in below)


def _lines_above(
    head: list[str], rows: list[Row], first: int, separator: str, width: int
) -> list[Row]:
    """The lines above the numbers, comments included, split so as to match `width` if possible."""
    parsed = {row.line: row for row in rows}
    above = []
    for number, line in enumerate(head[: first - 1], 1):
        if comment := COMMENT.match(line):
            above.append(Row(number, _names(line[comment.end() :], separator, width)))
        elif number in parsed:
            as_parsed = separator != SPACES and filled(parsed[number].cells) >= width
            above.append(
                parsed[number] if as_parsed else Row(number, _names(line, separator, width))
            )
    return [row for row in above if re.search(r"\w", "".join(row.cells))]


def _names(line: str, separator: str, width: int) -> list[str]:
    """A header that is written by hand need not use the separator of the numbers."""
    if separator == WHOLE_LINE:
        return [line.strip().strip('"')]
    spaced = [name.strip('" ') for name in _SPACED_NAME.findall(line[:100_000])]
    own = spaced if separator == SPACES else split_line(line, separator)
    others = [split_line(line, other) for other in SEPARATORS if other != SPACES]
    others.append([name.strip('"') for name in re.split(r"\s{2,}", line.strip())])
    if separator == SPACES:
        ways = [*others, own, line.split()]
    else:  # any title of the right length would pass for names between spaces
        ways = [own, *others, *([spaced] if roles.count_known(spaced) else [])]
    return next((cells for cells in ways if filled(cells) == width), own)


def _header_rows(
    above: list[Row], numeric: tuple[int, ...], width: int, separator: str
) -> list[Row]:
    """The last block of lines that are as wide as the table, from the top down."""
    header: list[Row] = []
    for row in reversed(above):
        cells, count = row.cells, filled(row.cells)
        if count == width - 1 > 1 and separator != "," and roles.count_known(cells) and not header:
            cells, count = ["", *cells], width  # R and pandas leave out the name of the index
        fits = count == width if separator == SPACES else count > numeric[-1]
        is_setting = bool(header) and any(map(is_numeric, cells))
        if (fits and not is_setting) or (_is_units(cells) and separator != SPACES):
            header.insert(0, Row(row.line, cells))
            if width == 1 and not _is_units(cells):
                break
        elif header:
            break
    return header


def _check_commas(
    source: str, above: list[Row], rows: list[Row], width: int, separator: str
) -> None:
    """Refuse '0,5,1,25' under two names: its commas separate cells and mark decimals too."""
    if separator != "," or not above or (names := filled(above[-1].cells)) < 2:
        return
    if not any("." in cell for row in rows for cell in row.cells):
        problem = (
            f"{width} cells stand under {names} names, as if commas marked decimals too; "
            "save it with semicolons or decimal points, or name every column."
        )
        raise InputError(source, problem, f"line {rows[0].line}")


def _unit(cell: str) -> str | None:
    """The unit in a cell that holds nothing else: 's', '[nm]' or '(counts)'."""
    name, unit = split_unit(cell)
    return unit if is_gap(name) else canonical(cell) or None


def _is_units(cells: list[str]) -> bool:
    """Whether a row holds units, allowing for some that we do not know."""
    units = [_unit(cell) for cell in cells[:100]]
    names = [cell for cell, unit in zip(cells, units, strict=False) if unit is None]
    return any(units) and not roles.count_known(names) and 2 * len(names) <= len(units)


def _headings(header: list[Row], width: int) -> tuple[Heading, ...]:
    """Names from the row that has most known ones, and units from there or from a row below."""
    if not header:
        return ()
    rows = [[cell.strip() for cell in row.cells] + [""] * width for row in header]
    unit_rows = [row for row in rows[1:] if _is_units(row[:width])]
    name_rows = [row for row in rows if row not in unit_rows] or rows
    names = max(reversed(name_rows), key=roles.count_known)
    headings = []
    for column in range(width):
        name, unit = split_unit(names[column])
        for row in unit_rows:
            below = _unit(row[column])
            unit = unit or (row[column] if below is None else below)
        spellings = tuple(row[column] for row in name_rows)
        headings.append(Heading(name, unit or canonical(name), spellings))
    return tuple(headings)
