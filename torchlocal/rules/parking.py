"""A trap that waits at the protocol's first row before each trial, as many laboratories' do.

That row then sets the start. To jolt the bead out of a wrong start with it, as suits a fixed
start, would put the next start farther off by the factor τ / dt. The trials tell which it is.
"""

import math

import torch
from torch import Tensor

from torchlocal.core.precision import precise
from torchlocal.rules.smoothing import white_noise

FOLLOWS = 0.4  # between a start that ignores the trap, 0, and one that sits in it, about 1
NOTABLE_START = 0.05  # of the rms error
REMEMBERED = 64  # trials


def with_trial(starts: Tensor | None, trap: Tensor, bead: Tensor) -> Tensor:
    """`starts`, `(trials, 2, ...)`, with the first row of one more protocol and of its trial."""
    pair = torch.stack([trap, bead])[None]
    return pair if starts is None else torch.cat([starts[1 - REMEMBERED :], pair])


def verdict(starts: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """For each axis: whether the trap may be parked, and whether to move it to mend the start."""
    noise, (traps, beads) = white_noise(errors), precise(starts - starts.mean(0)).unbind(1)
    device, errors = errors.device, precise(errors)
    spread = traps.square().sum(0).sqrt()
    slope = torch.where(spread > 0, (traps * beads).sum(0) / spread**2, 0)
    doubt = torch.where(spread > 0, 2 * noise / spread, math.inf)  # two standard errors
    notable = (NOTABLE_START * errors.square().mean(0).sqrt()).clamp(min=2 * noise)
    parked = slope + doubt > FOLLOWS
    mended = parked & ((errors[0].abs() > notable) | (slope - doubt > FOLLOWS))
    return parked.to(device), mended.to(device)
