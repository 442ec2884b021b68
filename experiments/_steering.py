"""The race to steer a pair of defects. It is small, as backpropagation takes seconds a trial."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from experiments._nematic import arc_tweezers, relaxed_pair
from experiments._problems import Problem
from experiments._race import Result, race
from systems import ActiveNematic
from torchlocal import FreeEnergyRule


class Tracked(ActiveNematic):
    """A nematic whose loss is that of `DefectRule`, and which autograd can differentiate."""

    def distance(self, target: Tensor, trial: Tensor) -> Tensor:
        wanted = self.track_defects(target, None).position
        found = self.track_defects(trial, wanted[0]).position.nan_to_num()
        error: Tensor = wanted - found - drift(trial, found)
        return 0.5 * error.square().sum((1, 2))


def drift(fields: Tensor, zeros: Tensor) -> Tensor:
    """Zero, with the gradient that the zeros of ψ = (Qxx − Qyy)/2 + iQxy have: −(∇ψ)⁻¹ δψ."""
    xx, xy, yy = fields.unbind(1)
    nudge = 0.01
    points = zeros.unsqueeze(2) + nudge * torch.tensor([[0, 0], [1, 0], [0, 1]])
    grid = 2 * points / (torch.tensor(xx.shape[:0:-1]) - 1) - 1
    order = grid_sample(torch.stack([(xx - yy) / 2, xy], 1), grid, align_corners=True).movedim(1, 2)
    value, slopes = order[..., 0], (order[..., 1:] - order[..., :1]).detach() / nudge
    change: Tensor = -torch.linalg.pinv(slopes) @ (value - value.detach()).unsqueeze(-1)
    return change.squeeze(-1)


def steering(quick: bool = False) -> Problem:
    """Both defects are to follow the paths that tweezers gave them."""
    field, steps = relaxed_pair(40), 1 if quick else 12

    def build() -> Any:
        return Tracked(field, steps)

    return Problem(
        build,
        lambda: arc_tweezers(field, steps),
        level=1e-3,
        paper_lr=None,
        rates=(400.0, 100.0),
        adam_rates=(1.0, 0.3),
        paper_rule=FreeEnergyRule,
        relaxes=False,
    )


def steering_race(quick: bool = False) -> dict[str, Result]:
    """Each method's convergence; "best rate" is the paper's rule."""
    return race(steering(quick), budget=1 if quick else 30)
