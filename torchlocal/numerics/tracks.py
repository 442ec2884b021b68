"""Tracks of defects, as the nematic rules read them."""

import torch
from torch import Tensor

from torchlocal.core import periodic


def nearest_image(offset: Tensor, protocol: Tensor) -> Tensor:
    """The shortest equivalent of `offset` `(..., 2)` on the periodic grid of `protocol`."""
    return periodic.nearest_image(offset, offset.new_tensor(protocol.shape[:-3:-1]))


def neighbours(seen: Tensor) -> tuple[Tensor, Tensor]:
    """For each row, the last `seen` row up to it (or −1) and the next from it (or `len(seen)`)."""
    rows = row_numbers(seen)
    before = torch.where(seen, rows, -1).cummax(0).values
    after = torch.where(seen, rows, len(seen)).flip(0).cummin(0).values.flip(0)
    return before, after


def fill_gaps(values: Tensor) -> Tensor:
    """`values` with NaN filled in along axis 0: by straight lines inside, level at the ends."""
    before, after = neighbours(~values.isnan())
    before = torch.where(before < 0, after, before).clamp(max=len(values) - 1)
    after = torch.where(after == len(values), before, after)
    share = (row_numbers(values) - before).to(values) / (after - before).clamp(min=1)
    return values.gather(0, before).lerp(values.gather(0, after), share)


def row_numbers(like: Tensor) -> Tensor:
    """0, 1, 2, ..., shaped to broadcast along axis 0 of `like`."""
    return torch.arange(len(like), device=like.device).view(-1, *[1] * (like.ndim - 1))


def first(happened: Tensor) -> tuple[int, ...] | None:
    """The index of the earliest true entry."""
    if happened.is_meta or not happened.any():
        return None
    return tuple(happened.nonzero()[0].tolist())


def when(row: int, interval: float) -> str:
    return f"time {row * interval:g} (row {row})"


def where(point: Tensor) -> str:
    return "({:.1f}, {:.1f})".format(*point.tolist())


def nucleation(newborn: Tensor, interval: float) -> str | None:
    """When and where the first new defect appeared, if one did."""
    index = first(~newborn[..., 0].isnan())
    if index is None:
        return None
    member = f" in batch member {index[1]}" if len(index) > 1 else ""
    return f"a defect nucleated at {where(newborn[index])} by {when(index[0], interval)}{member}"
