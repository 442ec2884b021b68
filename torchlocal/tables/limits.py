"""Limits on the size of a file, checked before the memory is spent."""

from .errors import InputError

MOST_BYTES = 10**9
MOST_NUMBERS = 10**8
MOST_TEXT_COLUMNS = 10**5
# A workbook is parsed about twenty times more slowly than text.
MOST_WORKBOOK_BYTES = 2 * 10**8
MOST_WORKBOOK_CELLS = 5 * 10**6

SHORTEN = "cut it to the rows and columns that you need"


def check_size(source: str, size: int, most: int, what: str, remedy: str = SHORTEN) -> None:
    """Refuse a file that holds more than `most` of `what`."""
    if size > most:
        raise InputError(source, f"it holds {size:,} {what}, over the limit of {most:,}; {remedy}.")
