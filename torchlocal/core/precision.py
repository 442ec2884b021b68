"""Keeping digits on any device, and under autocast."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def precise(values: Tensor) -> Tensor:
    """`values` in float64: on their own device, or on the CPU if, like Apple's, that has none."""
    try:
        return values.double()
    except TypeError:
        return values.cpu().double()


def no_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Switch off `torch.autocast` on the device of `like`."""
    kind = like.device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()
