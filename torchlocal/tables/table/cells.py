"""What one cell of text holds: a number, a clock time, a gap or words."""

import datetime
import math
import re
import unicodedata
from dataclasses import dataclass

from torchlocal.tables.units import bare_unit

_GAPS = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "—", "–"}
# What instruments write for a reading beyond their range, besides 'inf' and 9.9e37.
_OVER = re.compile(r"[-+]?(∞|1[.,]#INF0*|over ?(range|load|flow)?|under ?range|ovld|O\.?L)", re.I)
UNCOMPUTED = "#FORMULA!"  # stands for a workbook's formula that has no stored value
NO_VALUE = "its formula has no stored value; open the workbook in Excel, and save it again."
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:\d+(?:[.,' ]\d{{3}}(?!\d))*(?:[.,]\d+|\.)?|[.,]\d+){_EXPONENT}")
_BROKEN = re.compile(r"(?=.*\d)[-+−.,\d ()eE]+|[-+]?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*(\.\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_TYPOGRAPHY = str.maketrans("−–’", "--'")
CLOCK_TIME = re.compile(
    r"(?:(\d{4}-\d\d-\d\d)[T ])?(?:(\d{1,6}):)?(\d\d?):(\d\d(?:[.,]\d+)?)(Z|[-+][\d:]+)?"
)


def plain(cell: str) -> str:
    """`cell` without padding, typographic signs and full-width digits."""
    if not cell.isascii() and not any(unicodedata.category(c) == "No" for c in cell):  # not 10²
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    return cell.strip()


def is_gap(cell: str) -> bool:
    """Whether `cell` says that a value is missing."""
    return cell.strip().lower() in _GAPS


def split_quantity(cell: str) -> tuple[str, str] | None:
    """The digits and the known unit, if any, of a cell like '1,5' or '20 nm'."""
    cell = plain(cell)
    if not (match := _NUMBER.match(cell)):
        return None
    rest = cell[match.end() :]
    unit = rest and bare_unit(rest)
    return (match[0], unit) if unit or not rest else None


def is_numeric(cell: str) -> bool:
    """Whether `cell` is a number, a quantity or a clock time in any notation."""
    return bool(split_quantity(cell) or CLOCK_TIME.fullmatch(cell.strip()))


def clock_time(cell: str) -> tuple[float, float, str]:
    """The seconds up to the minute and within it, and the form: dated or not, and in what zone."""
    if not (stamp := CLOCK_TIME.fullmatch(cell)):
        raise ValueError(f"{cell!r} is not a clock time")
    date, hours, minutes, seconds, zone = stamp.groups("")
    if not hours and seconds.isdigit():
        raise ValueError(f"{cell!r} may be hours and minutes, or minutes and seconds")
    day = datetime.date.fromisoformat(date).toordinal() if date else 0
    whole = 60 * (60 * (24 * day + int(hours or 0)) + int(minutes))
    return whole, float(seconds.replace(",", ".")), f"{bool(date)}{zone}"


def is_broken(cell: str) -> bool:
    """Whether `cell` was meant as a number, like '1.2.3', '(2.5)', 'inf' or '#DIV/0!'."""
    return bool(_BROKEN.fullmatch(cell.strip()) or _OVER.fullmatch(plain(cell)))


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers. Only a mark that the user `stated` lets '1,234' be 1234."""

    mark: str = "."
    stated: bool = False

    def number(self, cell: str) -> float | None:
        """The value of `cell`: NaN for a gap, inf if over range, None for anything but a number."""
        if self.mark == ",":
            cell = cell.translate(_SWAP_MARKS)
        try:
            return None if "_" in cell else float(cell)
        except ValueError:
            return math.nan if is_gap(cell) else self._unusual(plain(cell))

    def _unusual(self, cell: str) -> float | None:
        if not _NUMBER.fullmatch(cell):
            return math.inf if _OVER.fullmatch(cell) else None
        if group := _GROUPED.fullmatch(cell):
            if group[1] == "," and not group[2] and cell.count(",") == 1 and not self.stated:
                return None
            cell = cell.replace(group[1], "")
        try:
            return float(cell.lower().replace("d", "e"))  # Fortran writes 1.0D-3
        except ValueError:
            return None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that `cell` proves: ',' for '0,125', but None for '1,125' or '12'."""
    digits, _ = split_quantity(cell) or ("", "")
    marks = [mark for mark in ".," if Notation(mark, stated=True).number(digits) is not None]
    return marks[0] if len(marks) == 1 else None
