"""One small problem for each pairing of system and rule; the shared suites run over them all.

Each module here has `CASES`, a dict from a name to a `Case`.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

DEVICE = "cpu"  # of the cases; pytest's --pretend and --cuda change it


def run_trial(module):
    module()


@dataclass(frozen=True)
class Case:
    module: Callable  # () -> a fresh system or network, the same each time under one torch seed
    rule: Callable  # (module, **options) -> optimizer; options such as lr, base, momentum
    trial: Callable = run_trial  # (module) -> None: all that must happen before step()
    physical: bool = True
    random: bool = False  # a trial draws random numbers
    own_parameters: bool = False  # the rule also trains parameters that the module lacks
    needs_values: bool = False  # reads values on the host between trials, so cannot run on `meta`


def all_cases(*, on_cpu=False):
    names = [info.name for info in pkgutil.iter_modules(__path__)]
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    cases = {name: case for module in modules for name, case in module.CASES.items()}
    if on_cpu or DEVICE == "cpu":
        return cases
    return {name: _moved(case) for name, case in cases.items()}


def is_pretending():
    """Whether pytest was started with `--pretend`."""
    return hasattr(torch, "pretend")


def _moved(case):
    return replace(case, module=lambda: case.module().to(DEVICE))
