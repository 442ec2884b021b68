"""`bounds` and `max_step`: the limits that a protocol never leaves, not even by rounding."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlocal.core import checks


def as_bounds(bounds: Any, protocol: Tensor) -> checks.Bounds | None:
    """`bounds` as two plain numbers or lists that broadcast against the protocol."""
    if bounds is None:
        return None
    try:
        low, high = (
            torch.as_tensor(default if bound is None else bound, dtype=torch.float64, device="cpu")
            for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        fits = torch.broadcast_shapes(low.shape, high.shape, protocol.shape) == protocol.shape
        if fits and (low <= high).all():
            return low.tolist(), high.tolist()
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(
        f"bounds is {bounds!r}; give (low, high) with low ≤ high, each a number, None, or one "
        f"value per control of a protocol row {tuple(protocol.shape[1:])}."
    )


def as_step(step: Any, protocol: Tensor) -> Any:
    """`step` as a plain number or list that broadcasts against the protocol."""
    try:
        size = torch.as_tensor(step, dtype=torch.float64, device="cpu")
        if torch.broadcast_shapes(size.shape, protocol.shape) == protocol.shape and size.min() > 0:
            return size.tolist()
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(
        f"max_step is {step!r}; give a positive number, or one for each control of a protocol "
        f"row {tuple(protocol.shape[1:])}."
    )


def rounded(bounds: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """`bounds`, or none, rounded inwards to the dtype of `like` and on its device."""
    exact = [
        torch.tensor(x, dtype=torch.float64, device="cpu") for x in bounds or (-math.inf, math.inf)
    ]
    low, high = (bound.to(like.dtype) for bound in exact)
    low = torch.where(low < exact[0], low.nextafter(high), low)
    high = torch.where(high > exact[1], high.nextafter(low), high)
    return low.to(like.device), high.to(like.device)


def around(protocol: Tensor, bounds: Any, step: Tensor | None) -> tuple[Tensor, Tensor]:
    """The least and the greatest protocol within `bounds`, and within `step` of `protocol`."""
    low, high = rounded(bounds, protocol)
    if step is None:
        return low.expand_as(protocol), high.expand_as(protocol)
    ends = (protocol + way * step * (1 - torch.finfo(step.dtype).eps) for way in (-1, 1))
    least, most = (end.nextafter(protocol).where(step.isfinite(), end) for end in ends)
    return least.clamp(low, high), most.clamp(low, high)
