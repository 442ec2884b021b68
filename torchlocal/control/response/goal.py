"""What is asked of one apparatus: a target with free parts, and limits."""

import functools
from dataclasses import dataclass

import numpy as np
import torch

from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import Array
from torchlocal.optim.slew import Slew


@dataclass(frozen=True)
class Goal:
    """What is asked.

    Attributes:
        target: `(sensors, rows)`; NaN where anything will do.
        low, high: the bounds, `(controls, rows)`.
        smooth: the width in rows of the Gaussian that smooths a step; 0 leaves it to the noise.
        rate: the most that each control may change in a row, `(controls, 1)`, if that is limited.
        rest: the controls before the first row, likewise.
    """

    target: Array
    low: Array
    high: Array
    smooth: float = 0.0
    periodic: bool = False
    rate: Array | None = None
    rest: Array | None = None

    @functools.cached_property
    def free(self) -> bool:
        return bool(np.isnan(self.target).any())

    @functools.cached_property
    def guide(self) -> Array:
        """The target, with a straight line across each free part."""
        return interpolated(self.target)

    @functools.cached_property
    def weights(self) -> Array:
        """Of each error, so that an rms over all rows is one over those that are wanted."""
        wanted = ~np.isnan(self.target)
        return np.asarray(wanted / np.sqrt(wanted.mean(-1, keepdims=True).clip(1e-9)))

    def allowed(self, protocol: Array) -> Array:
        """The nearest protocol within the limits. Its last row is there twice."""
        if self.rate is None:
            return protocol.clip(self.low, self.high)
        rest = None if self.rest is None else torch.tensor(self.rest[:, 0], device="cpu")
        rows = (torch.tensor(x[:, :-1].T, device="cpu") for x in (protocol, self.low, self.high))
        nearest = Slew(torch.tensor(self.rate[:, 0], device="cpu"), rest).nearest(*rows)
        return np.pad(nearest.numpy().T, ((0, 0), (0, 1)), "edge")
