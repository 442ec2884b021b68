"""From the bytes of a text file to a string with plain line ends."""

import codecs
import re

from torchlocal.tables.errors import SUPPORTED, InputError

_MARKS = {  # UTF-32 first: its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def decode(source: str, data: bytes) -> str:
    """The text in `data`: UTF-16 or UTF-32 if it looks so, else UTF-8, else Windows-1252."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding and data.startswith(tuple(_MARKS)):
            problem = f"it is not valid {encoding.upper()} text; save it again as CSV in UTF-8."
            raise InputError(source, problem) from None
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if control := _CONTROL.search(text, 0, 4096):
        problem = f"it has an unknown format: {control[0]!r} is not text; {SUPPORTED}."
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(source, problem, f"line {line}")
    # Python's csv module doubles the carriage return on Windows; DOS ends a file with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:1000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None
