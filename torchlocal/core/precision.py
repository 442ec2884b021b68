"""Keeping digits on any device, and under autocast."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Any])


def with_float64(device: torch.device) -> torch.device:
    """`device`, or the CPU if, like Apple's, it has no float64."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return torch.device("cpu")
    return device


def precise(values: Tensor) -> Tensor:
    """`values` in float64, on a device that has it."""
    return values.to(with_float64(values.device)).double()


def no_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Switch off `torch.autocast` on the device of `like`."""
    kind = like.device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


def full_precision(method: Method) -> Method:
    """Run a system's method without `torch.autocast`, which leaves a matrix product 3 digits."""

    @functools.wraps(method)
    def run(system: Any, *args: Any, **kwargs: Any) -> Any:
        with no_autocast(system.protocol):
            return method(system, *args, **kwargs)

    return cast(Method, run)
