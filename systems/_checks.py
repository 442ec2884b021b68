"""Checks of what users hand to a system."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from torchlocal.core import checks, memory


def shape(sides: Any) -> tuple[int, ...]:
    """`sides` as a tuple; one number is the shape of a vector."""
    return (int(sides),) if isinstance(sides, numbers.Integral) else tuple(sides)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "zero or a positive" if or_zero else "a positive"
        raise ValueError(f"{name} is {value!r}; give {wanted}, finite number.")
    return number


def tensor(name: str, values: Any, like: Tensor | None = None, *, gaps: bool = False) -> Tensor:
    """A finite copy of `values`, with the dtype and device of `like` or the default dtype.

    With `gaps`, NaN may mark a value that was not measured.
    """
    if like is None:
        like = torch.empty(0, device=values.device if isinstance(values, Tensor) else None)
    copy = checks.tensor(name, values, like)
    row = first_bad_row(copy.nan_to_num(0.0, math.inf, math.inf) if gaps else copy)
    if row is not None and copy.ndim == 0:
        raise ValueError(f"{name} is {values!r}; give a finite number that {copy.dtype} can hold.")
    if row is not None:
        raise ValueError(
            f"{name} holds NaN or infinity (as {copy.dtype}) in row {row}; "
            "fill in or remove that value."
        )
    return copy


def first_bad_row(values: Tensor) -> int | None:
    """Index along the first axis of the first NaN or infinity, if there is one."""
    # A finite sum settles the usual case in one pass, with no temporary.
    if values.is_meta or math.isfinite(values.detach().sum()):
        return None
    bad = torch.atleast_1d(~values.isfinite()).nonzero()
    return int(bad[0, 0]) if len(bad) else None


def fits_in_memory(what: str, values: float, remedy: str, like: Tensor | None = None) -> None:
    """Refuse, before it is allocated, a run that holds `values` numbers.

    They have the dtype and device of `like`, or else torch's defaults.
    """
    like = torch.empty(0) if like is None else like
    needed, total = values * like.element_size(), memory.total(like.device)
    if needed > total:
        owner = "this machine" if like.is_cpu else like.device
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory and {owner} has "
            f"{total / 2**30:,.1f} GiB; {remedy}."
        )
