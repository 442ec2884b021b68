"""Users' text, made safe to print."""


def printable(text: object) -> str:
    """`text` with line breaks, terminal controls and undecodable bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def one_line(text: object) -> str:
    """`printable`, with a single space for each run of white space."""
    return printable(" ".join(str(text).split()))


def amount(value: float, unit: str) -> str:
    """`value` to three digits, with its `unit` if there is one."""
    return f"{value:z.3g} {unit}".rstrip()
