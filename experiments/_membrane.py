"""What the membrane scripts share: a wave packet of curvature that swells and fades."""

import torch
from torch import Tensor

from systems import Membrane

LENGTH, DURATION = 200, 5.0


def packet(steps: int = 200, spacing: float = 1.0) -> tuple[Membrane, Tensor]:
    """A flat membrane with the paper's constants, and the protocol that makes the target."""
    r, dt = torch.arange(0, LENGTH, spacing) - LENGTH / 2, DURATION / steps
    swell = torch.sin(torch.pi * dt * torch.arange(steps) / DURATION) ** 2
    curvature = 0.1 * swell[:, None] * torch.exp(-(r**2) / 128) * torch.cos(r / 6)
    return Membrane(len(r), steps, dt, spacing), curvature
