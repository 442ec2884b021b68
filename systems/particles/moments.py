"""The first two moments of an ensemble: how far apart two are, and what a step does to them."""

import torch
from torch import Tensor

from systems.linear.matrices import outer

SHAPE_WEIGHT = 0.25  # of the covariance against the mean, where the controls cannot match both


def distance(shift: Tensor, target: Tensor, trial: Tensor) -> Tensor:
    """Half the squared distance between two clouds.

    `shift` `(..., d)` is the difference of the means; `target` and `trial` `(..., d, d)` are the
    covariances. In one dimension it is `((m* − m)² + (σ* − σ)²) / 2`, which is half the squared
    Wasserstein distance of Gaussians, and stays finite for a single particle.
    """
    tiny = torch.finfo(shift.dtype).tiny
    widths = torch.stack([target, trial]).diagonal(0, -2, -1).clamp(min=tiny).sqrt().sum(0)
    reshaping = (target - trial).square() / outer(widths, widths)
    return 0.5 * (shift.square().sum(-1) + reshaping.sum((-2, -1)))


def excess(before: Tensor, after: Tensor, drift: Tensor) -> Tensor:
    """By how much `drift` would change `q` and `q qᵀ` more than a step did, `(..., d + d²)`.

    All three are `(..., d)`, with positions taken from the mean before the step. Diffusion adds
    the same to every cloud, so it is left out.
    """
    second = outer(after, 2 * drift - after) + outer(before, before)
    second = SHAPE_WEIGHT * (second + second.mT) / 2
    return torch.cat([drift - (after - before), second.flatten(-2)], -1)
