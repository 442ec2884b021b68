"""The trap's path that the bead figures try to learn."""

import math

import torch
from torch import Tensor

DURATION = 5.0
PAPER_LR = 0.005


def trap_path(steps: int) -> Tensor:
    """`2 sin²(2πt/5) sin(πt/5) + 0.4 t` for `0 ≤ t < 5`."""
    time = torch.arange(steps) * DURATION / steps
    phase = math.pi * time / DURATION
    return 2 * (2 * phase).sin() ** 2 * phase.sin() + 0.4 * time


def decay_rates(losses: Tensor) -> Tensor:
    """The rate per trial of the exponential that best fits each column of `losses`."""
    trials = torch.arange(len(losses), dtype=losses.dtype)
    trials -= trials.mean()
    return -(trials @ losses.log()) / trials.square().sum()
