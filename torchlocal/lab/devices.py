"""Choosing the device of a run."""

import torch


def choose(name: str | None) -> torch.device:
    """The device called `name`; by default the best one present that computes in float64."""
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError):  # each back end has its own
        raise ValueError(
            f"--device {name} is not present, or has no float64; choose from {', '.join(present)}."
        ) from None
    return torch.device(name)
