"""The angle between two updates."""

import torch
from torch import Tensor

from torchlocal.core.precision import precise


def angle(first: Tensor, second: Tensor) -> float:
    """The angle between two tensors taken as vectors, in degrees; 90 if either is zero.

    Example:
        >>> round(angle(torch.tensor([1.0, 0.0]), torch.tensor([1.0, 1.0])))
        45
    """
    a, b = precise(first.detach()).flatten(), precise(second.detach()).flatten()
    if not (a.any() and b.any()):
        return 90.0
    a, b = a / a.norm(), b / b.norm()
    # Unlike the arccosine, this form keeps its digits at small angles.
    return float(torch.rad2deg(2 * torch.atan2((a - b).norm(), (a + b).norm())))
