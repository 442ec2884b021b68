"""How a local update compares with the exact gradient through time."""

import torch
from torch import Tensor

from torchlocal import _checks
from torchlocal.rules.trajectory import TrajectoryRule

__all__ = ["angle", "exact_gradient", "gradient_angle"]


def angle(first: Tensor, second: Tensor) -> float:
    """The angle between two tensors taken as vectors, in degrees; 90 if either is zero.

    Example:
        >>> round(angle(torch.tensor([1.0, 0.0]), torch.tensor([1.0, 1.0])))
        45
    """
    a, b = first.detach().double().flatten(), second.detach().double().flatten()
    if not (a.any() and b.any()):
        return 90.0
    a, b = a / a.norm(), b / b.norm()
    # Unlike the arccosine, this form keeps its digits at small angles.
    return float(torch.rad2deg(2 * torch.atan2((a - b).norm(), (a + b).norm())))


def exact_gradient(optimizer: TrajectoryRule) -> Tensor:
    """∂loss/∂protocol, by backpropagation through the system's `simulate`. Changes nothing."""
    system = optimizer.system
    _checks.offers(system, ("simulate",), "the exact gradient")
    stored, protocol = system.trajectory, system.protocol.detach().requires_grad_()
    try:
        with torch.enable_grad():
            system.trajectory = system.simulate(protocol)
            loss = optimizer.loss()
    finally:
        system.trajectory = stored
    if not loss.requires_grad:
        raise TypeError(
            f"The loss of {type(optimizer).__name__} on {type(system).__name__} is not "
            "differentiable, so it has no exact gradient; compare with a differentiable model."
        )
    gradient: Tensor = torch.autograd.grad(loss, protocol)[0]
    return gradient


def gradient_angle(optimizer: TrajectoryRule) -> float:
    """Degrees between the update for the stored trial and the exact gradient. Below 90 descends.

    Example:
        >>> from systems import Bead
        >>> from torchlocal import ContrastiveDelta
        >>> bead = Bead(steps=50, dt=0.1, tau=0.01)  # so fast that the update is the gradient
        >>> optimizer = ContrastiveDelta(bead, torch.linspace(0, 1, 51), lr=0.5)
        >>> _ = bead()
        >>> gradient_angle(optimizer) < 0.01
        True
    """
    with torch.no_grad():
        update = optimizer.update(optimizer.trial)
    return angle(update, exact_gradient(optimizer))
