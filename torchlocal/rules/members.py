"""Arithmetic in which each member of a batch goes its own way."""

from typing import Any

import torch
from torch import Tensor

from torchlocal.core.precision import precise


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """`values` `(*batch,)`, shaped to broadcast against `like` `(steps, *batch, ...)`."""
    return values.reshape(values.shape + (1,) * (like.ndim - 1 - values.ndim))


def pick(take: Tensor, new: dict[str, Tensor], old: dict[str, Any]) -> dict[str, Tensor]:
    """`new` for the members that `take` marks, and `old` for the others."""
    return {
        name: torch.where(per_member(take, value), value, old[name]) for name, value in new.items()
    }


def dot(first: Tensor, second: Tensor, like: Tensor) -> Tensor:
    """The inner product of two `(steps, *batch, ...)` for each member of `like` `(*batch,)`.

    It is in float64, and so on the CPU if the device has none.
    """
    product = precise(first) * precise(second)  # squares of SI values underflow float32
    return product.reshape(len(product), *like.shape, -1).sum((0, -1))
