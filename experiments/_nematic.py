"""The pair of defects, and the paths, that the nematic experiments share."""

import math

import torch
from torch import Tensor

from systems import ActiveNematic, defect_pair, find_defects, tweezers

MINUS, PLUS = 0, 1  # the order in which defects are found


def relaxed_pair(cells: int = 64) -> Tensor:
    """Two defects half a box apart, after 100 units of time without activity."""
    middle, quarter = cells / 2 + 0.5, cells / 4
    field = defect_pair((cells, cells), (middle + quarter, middle), (middle - quarter, middle))
    return ActiveNematic(field, steps=4).forward()[-1]


def arc_tweezers(field: Tensor, steps: int = 40) -> Tensor:
    """A spot that leaves the −½ defect on a circle of radius 9; a quarter of it in 40 rows."""
    turn = torch.linspace(0, math.pi / 2, 40)[:steps]
    path = find_defects(field).position[MINUS] + 9 * torch.stack([1 - turn.cos(), turn.sin()], 1)
    return tweezers(field.shape[1:], path)


def pull(cells: float, angle: float, steps: int) -> Tensor:
    """A steady displacement, `(steps + 1, 2)`."""
    heading = torch.tensor([math.cos(angle), math.sin(angle)])
    return torch.linspace(0, cells, steps + 1)[:, None] * heading
