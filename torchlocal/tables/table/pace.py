"""The step between samples, where a header or an attribute states it."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from torchlocal.tables.table import roles
from torchlocal.tables.table.cells import Notation, decimal_mark, plain
from torchlocal.tables.units import canonical, is_time, split_unit, unit_factor

Setting = tuple[str, str]  # a name and a value, either of which may hold the unit

_SAMPLE = "(sample|sampling|acquisition|frame|data)"
_RATE = re.compile(rf"{_SAMPLE}(rate|freq|frequency)|fs|fps|framespersecond")
_STEP = re.compile(
    rf"({_SAMPLE}|time|t)(interval|period)|time(step|increment)|frametime|dt|deltat|(wf|x)?increment"
)
_STARTS = {"increment": "start", "xincrement": "xorigin", "wfincrement": "wfstartoffset"}
_STARTS |= {"tinterval": "tstart"}  # PicoScope
_PER_SECOND = re.compile(r"[hH][zZ]$|(S(a|amples)?|samples|^1)/s$|fps$")
_QUANTITY = re.compile(r"([-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?) ?[(\[]?([^\s)\]]*)[)\]]?")


class Pace(NamedTuple):
    """Sample i was taken at `start + i * step`, according to the setting `origin`."""

    step: float
    start: float
    unit: str
    origin: str


def pace_of(settings: Iterable[Setting]) -> Pace | None:
    """The pace on which `settings` agree, if they state one."""
    stated = [(name, *found) for name, value in settings if (found := _quantity(name, value))]
    numbers = {key: number for _, key, number, _ in stated}
    paces = []
    for name, key, number, unit in stated:
        hertz = _hertz(unit)
        if not 1e-30 < number < 1e30:
            continue
        if (_RATE.fullmatch(key) and (hertz or not unit)) or (key == "rate" and hertz):
            paces.append(
                Pace(1 / (number * (hertz or 1)), numbers.get("startingtime", 0), "s", name)
            )
        elif (_STEP.fullmatch(key) or split_unit(name)[0] == "Ts") and (is_time(unit) or not unit):
            start = numbers.get(_STARTS.get(key, "-"))
            if key != "increment" or start is not None:  # alone, it could be of anything
                unit = canonical(unit) or "s" * (key in _STARTS or key.startswith("sampl"))
                paces.append(Pace(number, start or 0.0, unit, name))
    seconds = [pace.step * (unit_factor(pace.unit, "s") or 1.0) for pace in paces]
    return paces[0] if paces and max(seconds) < 1.01 * min(seconds) else None


def _hertz(unit: str) -> float | None:
    return unit_factor(_PER_SECOND.sub("Hz", unit), "Hz")


def _quantity(name: str, value: str) -> tuple[str, float, str] | None:
    """The key, the number and the unit of a setting."""
    if len(value) > 100 or not (match := _QUANTITY.fullmatch(plain(value))):
        return None
    number = Notation(decimal_mark(match[1]) or ".").number(match[1])
    name, unit = split_unit(re.sub(r"[ _]([kM]?hz)$", r" (\1)", name, flags=re.IGNORECASE))
    if number is None or not abs(number) < 1e30:
        return None
    return roles.key(name), number, match[2] or unit


def settings_in(lines: list[str], separator: str) -> Iterator[Setting]:
    """Names and values in the lines above a table: side by side, or one above the other."""
    rows = [_cells(line[:1000], separator) for line in lines]
    for cells in rows:
        for name, value, after in zip(cells, cells[1:], [*cells[2:], ""], strict=False):
            yield name, f"{value} {after}" if _hertz(after) or is_time(after) else value
        if len(cells) == 1 and (spaced := re.fullmatch(r"(\D+) (\d.*)", cells[0])):
            yield spaced[1], spaced[2]
    for names, values in pairwise(rows):
        if len(names) == len(values) and not any(map(_QUANTITY.fullmatch, names)):
            yield from zip(names[1:], values[1:], strict=True)


def _cells(line: str, separator: str) -> list[str]:
    has_cells = separator == "," and not re.search("[:=]", line)
    comma = "," if has_cells else r"(?<!\d),|,(?!\d)"
    cells = (cell.strip(' "#%/') for cell in re.split(rf"[\t;:=|]|{comma}", line))
    return [cell for cell in cells if cell]
