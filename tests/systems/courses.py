"""The shapes in time that targets take, each as a function of the fraction of the run."""

import torch

COURSES = {
    "ramp": lambda s: s,
    "step": lambda s: (s > 0.3).to(s.dtype),
    "oscillation": lambda s: torch.sin(2 * torch.pi * s) ** 2,
}


def course(name, steps, axes=0):
    """`(steps,)` values from 0 to 1, followed by `axes` axes of length 1."""
    return COURSES[name](torch.arange(1, steps + 1) / steps).reshape(-1, *[1] * axes)
