"""Checks of what users hand to a rule or a system."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

Bounds = tuple[Any, Any]


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a finite Python float from `low` to `high`, which any checkpoint can hold."""
    try:
        if math.isfinite(value) and low <= value <= high:
            return float(value)
    except (TypeError, ValueError, RuntimeError):
        pass
    span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise ValueError(f"{name} is {value!r}; give a finite number {span}.")


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python int of at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} is {value!r}; give a whole number of at least {least}.")


def tensor(name: str, values: Any, like: Tensor) -> Tensor:
    """A copy of `values` with the dtype and device of `like`. A masked entry becomes NaN."""
    given = values
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values))
        if np.ma.is_masked(values):  # np.array would pass off what lies under the mask as data
            values = values.astype(float).filled(np.nan)
        if not isinstance(values, Tensor):
            array = np.asarray(values)
            kind = "f" if array.dtype.char == "f" else "D" if array.dtype.kind == "c" else "d"
            values = torch.from_numpy(np.array(array, kind, order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} is {reprlib.repr(given)}, which is not a rectangular array of numbers; give "
            "a tensor, a NumPy array or lists of equal length."
        ) from None
    if values.is_complex():
        raise ValueError(f"{name} is complex; give real numbers.")
    copy: Tensor = values.detach().to(like, copy=True)
    return copy


def choice(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    """`value`, if it is one of `allowed`."""
    if value not in allowed:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, allowed))}.")
    return str(value)
