"""The commands and their flags. Only the standard library is imported, so that help is instant."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

EXAMPLE = """example:
  torchlocal learn bead wanted.csv --tau 0.02 --out run    a first protocol, from the model
  torchlocal refine run measured.csv                       a better one, from the apparatus
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        options |= {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # -1e-7 is not a flag

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'.")


def _number(wanted: str, allowed: Callable[[float], bool], kind: type = float) -> Any:
    def convert(text: str) -> Any:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


def _whole(least: int) -> Any:
    return _number(f"a whole number of at least {least}", lambda n: least <= n < 2**63, int)


HUGE = 1e50  # beyond any physical quantity; products of several still fit a float64
POSITIVE = _number("a positive number, such as 0.02", lambda x: 1 / HUGE < x < HUGE)
NOT_NEGATIVE = _number("zero or a positive number", lambda x: 0 <= x < HUGE)
FINITE = _number("a finite number", lambda x: abs(x) < HUGE)
LIMIT = _number("a number, -inf or inf", lambda x: not math.isnan(x))

# flag: (placeholder, type, help). A tuple of placeholders takes that many values.
FLAGS: dict[str, tuple[Any, Any, str]] = {
    "time": ("COL", str, "the time column, by header name or number from 1, or 'none'"),
    "position": ("COL", str, "the column of the bead's position"),
    "x": ("COL", str, "the column of the defect's x"),
    "y": ("COL", str, "the column of the defect's y"),
    "dt": ("S", POSITIVE, "the time between rows or frames, where the file gives no times"),
    "track": ("ID", str, "which track of a tracker's export"),
    "array": ("NAME", str, "which array of an .npz or .pt file, or sheet of an .xlsx file"),
    "decimal": ("MARK", str, "'.' or ',', where 1,234 can be read both ways"),
    "tau": ("T", POSITIVE, "the bead's relaxation time, in the file's time unit"),
    "smooth": ("S", NOT_NEGATIVE, "a Gaussian width against noise, in the file's time unit"),
    "bounds": (("LOW", "HIGH"), LIMIT, "limits of the protocol"),
    "shape": (("NY", "NX"), _whole(1), "read each row as a 2-D field, one y after another"),
    "spacing": ("H", POSITIVE, "the size of a cell"),
    "tension": ("SIGMA", NOT_NEGATIVE, "the surface tension"),
    "rigidity": ("KAPPA", POSITIVE, "the bending rigidity"),
    "mobility": ("MU", POSITIVE, "the speed of the surface per unit of pressure"),
    "seed": ("N", _whole(0), "for the matrices that learning starts from"),
    "scale": ("CELLS", POSITIVE, "cells per unit of the file (default: a power of ten that fits)"),
    "steps": ("N", _whole(2), "frames of activity (default: from the length of the path)"),
    "grid": (("NY", "NX"), _whole(24), "cells of the periodic box (default: to fit the path)"),
    "charge": ("Q", _number("-0.5 or 0.5", lambda q: abs(q) == 0.5), "of the steered defect"),
    "partner": (("X", "Y"), FINITE, "where the other defect starts (default: far from the path)"),
    "trials": ("N", _whole(0), "the most updates to make"),
    "tolerance": ("R", NOT_NEGATIVE, "stop at this fraction of the first trial's loss"),
    "factor": ("F", FINITE, "multiply the measured values by this, to get the target's unit"),
    "device": ("NAME", str, "cpu, cuda, cuda:1, ... (default: cuda if there is one)"),
}

# The options of each system's model, with their defaults. A run keeps them in its checkpoint.
SETTINGS: dict[str, dict[str, Any]] = {
    "bead": {"tau": None, "smooth": None, "bounds": None},
    "defect": {"charge": -0.5}
    | dict.fromkeys(["scale", "steps", "grid", "partner", "smooth", "bounds"]),
    "membrane": {"spacing": 1.0, "tension": 10.0, "rigidity": 10.0, "mobility": 1.0}
    | dict.fromkeys(["shape", "smooth", "bounds"]),
    "markov": {"seed": 0},
}
# The flags that pick the data out of each system's files, named as the reader names them.
COLUMNS = {
    "bead": ["time", "position", "dt", "track", "array", "decimal"],
    "defect": ["time", "x", "y", "dt", "track", "array", "decimal"],
    "membrane": ["time", "dt", "array", "decimal"],
    "markov": ["time", "dt", "array", "decimal"],
}
ALL_COLUMNS = list(dict.fromkeys(name for names in COLUMNS.values() for name in names))
PURPOSES = {
    "bead": ("how to move an optical trap", "the bead's wanted position over time"),
    "defect": ("the activity that steers a nematic defect", "waypoints or a track: x, y, [time]"),
    "membrane": ("the curvature that shapes a membrane", "the wanted heights, a row for each time"),
    "markov": ("the matrices of a Markov chain", "the wanted probabilities, a row for each time"),
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options of a command line. A bad one is a `ValueError`."""
    parser = _Parser(
        prog="torchlocal",
        description="Learn the protocol that makes a physical system follow a target.",
        epilog=EXAMPLE,
    )
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    _demo(_command(commands, "demo", "steer a bead and a nematic defect; needs no data"))
    _learn(_command(commands, "learn", "learn a first protocol from a model"))
    _refine(_command(commands, "refine", "improve a run's protocol from a measurement"))
    options, unknown = parser.parse_known_args(argv)
    if unknown:
        options.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    low, high = getattr(options, "bounds", None) or (0, 1)
    if low >= high:
        options.parser.error(f"argument --bounds: LOW, {low:g}, is not below HIGH, {high:g}")
    return options


def _command(commands: Any, name: str, purpose: str) -> _Parser:
    description = f"{purpose[0].upper()}{purpose[1:]}."
    parser: _Parser = commands.add_parser(name, help=purpose, description=description)
    parser.set_defaults(parser=parser)
    return parser


def _demo(parser: _Parser) -> None:
    parser.add_argument("--out", metavar="DIR", type=Path, default="demo", help="(default: demo)")
    parser.add_argument("--overwrite", action="store_true", help="replace other runs in DIR")
    _add(parser, device=None)


def _learn(learn: _Parser) -> None:
    systems = learn.add_subparsers(dest="system", required=True, title="systems")
    for system, (purpose, content) in PURPOSES.items():
        parser = _command(systems, system, f"learn {purpose}")
        parser.add_argument("file", metavar="FILE", help=content)
        _add(parser.add_argument_group("the model"), **SETTINGS[system])
        _add(parser.add_argument_group("reading the file"), **dict.fromkeys(COLUMNS[system]))
        run = parser.add_argument_group("the run")
        run.add_argument("--out", metavar="DIR", type=Path, required=True, help="the run's folder")
        again = run.add_mutually_exclusive_group()
        again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
        again.add_argument("--resume", action="store_true", help="go on with it, to more --trials")
        _add(run, trials=100, tolerance=None, device=None)


def _refine(parser: _Parser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder of a run")
    repeats = "what the apparatus did under the run's protocol; several files are averaged"
    parser.add_argument("files", metavar="MEASURED", nargs="+", help=repeats)
    _add(parser, smooth=None, device=None)
    _add(parser.add_argument_group("reading the files"), **dict.fromkeys([*ALL_COLUMNS, "factor"]))


def _add(group: Any, **defaults: Any) -> None:
    for name, default in defaults.items():
        placeholder, kind, purpose = FLAGS[name]
        group.add_argument(
            f"--{name}",
            metavar=placeholder,
            type=kind,
            nargs=len(placeholder) if isinstance(placeholder, tuple) else None,
            choices=[".", ","] if name == "decimal" else None,
            required=name == "tau",
            default=default,
            help=purpose if default is None else f"{purpose} (default: {default:g})",
        )
