"""A step within the bounds: the allowed light whose effect is nearest to that of a wanted one.

Clipping would find the nearest light. But a material may hardly feel what could stand in for the
part that is cut off: bacteria gather in the dark, and a negative spot is as good as a lit surround.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchlocal.control.field import filters
from torchlocal.control.field.dynamics import Dynamics
from torchlocal.control.field.filters import transformed

ROUNDS, FINE_ROUNDS = 25, 3  # on a grid of at most `COARSEST` controls a side; on each finer one
COARSEST, STIFFNESS = 80, 0.3
FEEBLE = 0.1  # of the gain of the strongest modes
THRIFT = 1e-3  # the price of light that does nothing, against that of the wanted change


def nearest(
    wanted: Tensor, start: Tensor, low: Tensor, high: Tensor, dynamics: Dynamics, channels: int
) -> tuple[Tensor, float]:
    """That light, and the share of the effect of `wanted − start` that the bounds withhold.

    This is least squares within a box, by alternating directions (ADMM). The effect of a light is
    taken mode by mode, in cosines, which suit the ends of a movie better than waves that wrap.
    """
    allowed, step = wanted.clamp(low, high), filters.rms(wanted - start)
    if filters.rms(allowed - wanted) <= 0.05 * step:
        return allowed, 0.0
    like = wanted.new_zeros((), dtype=torch.float32)
    bases = [_cosines(side, like) for side in wanted.shape[1:]]
    low, high = (((end - wanted) / step).float() for end in (low, high))
    power = _power(dynamics, bases, channels)
    whole = transformed(((wanted - start) / step).float(), bases).square_().mul_(power).mean()
    power = power.div_(whole).add_(THRIFT)  # so that the wanted change has an effect of about 1
    shift = _solved(power, low, high)[0]
    withheld = transformed(shift, bases).square_().mul_(power).mean()
    return wanted + step * shift, float(withheld.sqrt())


def _solved(power: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The shift within the box that has the least effect, and the pull of the box on it."""
    shift, rounds = torch.zeros_like(low).clamp_(low, high), ROUNDS
    pull = torch.zeros_like(shift)
    if min(grid := low.shape[-2:]) > COARSEST:
        # Most rounds go into spreading the light far, which a coarser grid does as well.
        rows, columns = (side // 2 for side in grid)
        box = (functional.adaptive_avg_pool2d(end, (rows, columns)) for end in (low, high))
        coarse = _solved(power[:, :rows, :columns], *box)
        shift, pull = (functional.interpolate(x, grid, mode="bilinear") for x in coarse)
        rounds = FINE_ROUNDS
    bases = [_cosines(side, low) for side in low.shape[1:]]
    kept, back = STIFFNESS / (power + STIFFNESS), [basis.T for basis in bases]
    for _ in range(rounds):
        free = transformed(transformed(shift - pull, bases).mul_(kept), back)
        free = free.mul_(1.7).add_(shift, alpha=-0.7).add_(pull)  # over-relaxed
        shift = free.clamp(low, high)
        pull = free.sub_(shift)
    return shift, pull


def _power(dynamics: Dynamics, bases: list[Tensor], channels: int) -> Tensor:
    """The squared gain of each cosine: the mean of the waves that run either way."""
    omega, ky, kx = (math.pi * torch.arange(len(x)).to(x) / len(x) for x in bases)
    omega = omega.clamp(min=math.pi / len(omega))  # nothing slower shows within a trial
    total = omega.new_zeros(len(omega), len(ky), len(kx))
    for way in (1, -1):
        total += dynamics.gain(omega, way * ky[:, None], way * kx, channels).abs().square_().sum(0)
    return total


def _cosines(side: int, like: Tensor) -> Tensor:
    at = torch.arange(side).to(like)
    return functional.normalize(torch.cos(math.pi * at[:, None] * (at + 0.5) / side))


def beyond(error: Tensor, dynamics: Dynamics) -> float:
    """The share of the squared `error` in modes that the light hardly moves."""
    bases = [_cosines(side, error) for side in error.shape[1:]]
    power = _power(dynamics, bases, len(error))
    squares = transformed(error, bases).square_().sum(0)
    return float(
        squares[power < FEEBLE**2 * power.flatten().topk(8).values[-1]].sum() / squares.sum()
    )
