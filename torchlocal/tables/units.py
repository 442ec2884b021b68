"""Units as headers spell them, and the factors between them."""

import re
import unicodedata
from functools import lru_cache

FRAME = "frame"

_POWERS = {"f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "c": -2, "": 0}
_POWERS |= {"h": 2, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
# Only symbols take a prefix: the labels in p(cat) and p(mat) are no multiples of one unit.
_SYMBOLS = "s m g A K mol cd rad Hz N Pa J W C V F Ω S Wb T H lm lx Bq Gy Sv"
_SYMBOLS += " L l M G bar Torr eV deg ε Sa Wh Ah Vpp Vrms Nm"
_SIZES = {f"{p}{base}": (10.0**n, base) for p, n in _POWERS.items() for base in _SYMBOLS.split()}
_SIZES |= {"min": (60.0, "s"), "h": (3600.0, "s"), "Å": (1e-10, "m")}
_SIZES |= {name: (1.0, name) for name in ("px", FRAME, "%", "°", "°C", "dB", "rpm")}
_PREFIX_NAMES = {"pico": "p", "nano": "n", r"micro|u|μ|mu|\\mu ?": "µ", "milli": "m", "centi": "c"}
_PREFIX_NAMES |= {"kilo": "k", "mega": "M"}
_NAMES = {r"sec(ond)?s?": "s", r"met(er|re)s?": "m", r"microns?": "µm", r"min(ute)?s?": "min"}
_NAMES |= {r"hours?|hrs?": "h", r"å|[aå]ngstr[oö]ms?": "Å", r"pix(els?)?": "px", "frames": FRAME}
_NAMES |= {r"volts?": "V", r"amp(ere)?s?": "A", r"watts?": "W", r"newtons?": "N", r"ohms?": "Ω"}
_NAMES |= {r"pascals?": "Pa", "hertz|hz": "Hz", r"radians?": "rad", r"degrees?": "deg"}
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?: in |\s*[/,]\s*|[_ .])([^\s_/,.]+)")


def _symbol(unit: str) -> str:
    """The symbol of a unit that is written in its proper case or spelled out, or else ''."""
    unit = unicodedata.normalize("NFKC", unit).replace("$", "").strip()
    for name, short in _NAMES.items():
        unit = re.sub(f"(?i)(?:{name})$", short, unit)
    for name, short in _PREFIX_NAMES.items():
        unit = re.sub(f"(?i)^(?:{name})(?=.)", short, unit)
    return unit if unit in _SIZES else ""


@lru_cache(maxsize=256)
def canonical(unit: str) -> str:
    """The symbol of a unit of time or length in any case ('Microns' is 'µm'), or else ''.

    This is for what must be a time or a length: it takes 'mS' for 'ms', as oscilloscopes mean it.
    """
    symbol = _symbol(unit.lower()) if len(unit) < 20 else ""
    size, base = _SIZES.get(symbol, (1.0, ""))
    return symbol if base in ("s", "m", "px", FRAME) and (size <= 1 or base != symbol[-1]) else ""


@lru_cache(maxsize=256)
def symbol(unit: str) -> str:
    """The symbol of any known unit ('millivolts' is 'mV'), or else ''.

    Case counts: 'mM' is millimolar. But 'MM', 'UM' and 'Ms' are only written in capitals.
    """
    exact = _symbol(unit)
    in_capitals = len(unit) > 1 and unit[0].isupper() and unit != "Nm"
    return (canonical(unit) or exact) if in_capitals else (exact or canonical(unit))


def bare_unit(word: str) -> str:
    """The symbol of a word without brackets, if it is spelled like a time or a length, or else ''.

    Only these are told from other words: 'Channel A' is not in amperes.
    """
    return canonical(word) and symbol(word)


def is_time(unit: str) -> bool:
    """Whether `unit`, in any case, measures time."""
    return unit_factor(canonical(unit), "s") is not None


@lru_cache(maxsize=256)
def unit_factor(source: str, target: str) -> float | None:
    """What turns a number in `source` units into `target` units; None if that is not known.

    >>> unit_factor("ms", "s"), unit_factor("mV/cm", "V/m"), unit_factor("px", "nm")
    (0.001, 0.1, None)
    """
    (size, kind), (other_size, other_kind) = _in_base_units(source), _in_base_units(target)
    return float(f"{size / other_size:.15g}") if kind == other_kind else None


def _in_base_units(unit: str) -> tuple[float, list[tuple[str, int]]]:
    """The size of a unit like 'mm/s²', and its factors without their prefixes."""
    size, factors = 1.0, list[tuple[str, int]]()
    text = unicodedata.normalize("NFKC", unit).replace("−", "-")
    for sign, name, digits in re.findall(r"(/?) *([^/*·]+?)\^?(-?\d)?(?=[/*·]|$)", text):
        power = int(digits or 1) * (-1 if sign else 1)
        own, base = _SIZES.get(symbol(name), (1.0, name))
        size *= own**power
        factors.append((base, power))
    return size, factors


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in 'Time (s)', 'x [nm]', 't/ms' or 'time_s'."""
    heading = " ".join(heading.translate(str.maketrans("（）［］", "()[]")).split())
    if len(heading) > 200:  # prose, on which the patterns would be slow
        return heading, ""
    if match := _BRACKETED.fullmatch(heading):
        name, unit = match[1], match[2].strip()
        if not unit.isdigit():  # p[0] is an element
            return name, bare_unit(unit) or unit
    if (match := _SUFFIXED.fullmatch(heading)) and (unit := bare_unit(match[2])):
        return match[1], unit
    return heading, ""
