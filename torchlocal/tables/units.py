"""Units of time and length, as headers spell them."""

import re
import unicodedata
from functools import lru_cache

FRAME = "frame"

_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SECONDS = {f"{prefix}s": size for prefix, size in _PREFIXES.items()} | {"min": 60.0, "h": 3600.0}
_METRES = {f"{prefix}m": size for prefix, size in _PREFIXES.items()} | {"Å": 1e-10}
_SPELLINGS = {
    r"^milli(?=.)": "m",
    r"^centi(?=.)": "c",
    r"^(micro|u|μ|mu|\\mu ?)(?=[sm])": "µ",  # Greek mu, not the micro sign
    r"^nano(?=.)": "n",
    r"^pico(?=.)": "p",
    r"sec(ond)?s?$": "s",
    r"met(er|re)s?$": "m",
    r"^microns?$": "µm",
    r"^min(ute)?s$|^minute$": "min",
    r"^(hours?|hrs?)$": "h",
    r"^(å|[aå]ngstr[oö]ms?)$": "Å",
    r"^pix(els?)?$": "px",
    r"^frames$": FRAME,
}
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?: in |\s*[/,]\s*|[_ .])([^\s_/,.]+)")


@lru_cache(maxsize=256)
def canonical(unit: str) -> str:
    """The symbol of a known unit ('Microns' is 'µm'), or '' for any other text."""
    symbol = unicodedata.normalize("NFKC", unit).lower().replace("$", "").strip()
    for spelling, short in _SPELLINGS.items():
        symbol = re.sub(spelling, short, symbol)
    return symbol if symbol in _SECONDS or symbol in _METRES or symbol in ("px", FRAME) else ""


def is_time(unit: str) -> bool:
    """Whether `unit` measures time."""
    return canonical(unit) in _SECONDS


def unit_factor(source: str, target: str) -> float | None:
    """What turns a number in `source` units into `target` units; None if that is not known.

    >>> unit_factor("ms", "s"), unit_factor("microns", "nm"), unit_factor("px", "nm")
    (0.001, 1000.0, None)
    """
    source, target = canonical(source) or source, canonical(target) or target
    for sizes in (_SECONDS, _METRES):
        if source in sizes and target in sizes:
            return float(f"{sizes[source] / sizes[target]:.15g}")
    return 1.0 if source == target else None


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in 'Time (s)', 'x [nm]', 't/ms' or 'time_s'."""
    heading = " ".join(heading.translate(str.maketrans("（）［］", "()[]")).split())
    if len(heading) > 200:  # prose, on which the patterns would be slow
        return heading, ""
    if match := _BRACKETED.fullmatch(heading):
        name, unit = match[1], match[2].strip()
        if not unit.isdigit():  # p[0] is an element
            return name, canonical(unit) or unit
    if (match := _SUFFIXED.fullmatch(heading)) and canonical(match[2]):
        return match[1], canonical(match[2])
    return heading, ""
