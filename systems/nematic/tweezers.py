"""Activity tweezers: a spot of activity that moves along a path."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from systems import _checks
from systems.nematic.defects import cell_centres, floating, grid_shape
from torchlocal.core.periodic import nearest_image


def tweezers(
    shape: Sequence[int],
    path: Any,
    *,
    strength: float = 10.0,
    radius: float = 2.0,
    edge: float = 5.0,
) -> Tensor:
    """The activity `(steps, ny, nx)` of a spot that follows `path`, on a periodic grid.

    α = strength · ½[1 − tanh((r − radius)/edge)], with r the distance from the spot's centre.
    The default spot drags a −½ defect behind it.

    Args:
        shape: `(ny, nx)`.
        path: the centre `(x, y)` in each protocol row, `(steps, 2)`; or `(steps, n, 2)` for
            several spots, which add up.
        strength: the activity deep inside a wide spot; of either sign.
        radius, edge: the spot's size and the width of its rim, in cells.

    Example:
        >>> activity = tweezers((32, 32), [(8.0, 16.0), (9.0, 16.0)])
        >>> activity.shape, activity[1, 16].argmax()
        (torch.Size([2, 32, 32]), tensor(9))
    """
    ny, nx = grid_shape(shape)
    path = _checks.tensor("path", path, floating(path))
    if path.ndim not in (2, 3) or path.shape[-1] != 2 or not path.numel():
        raise ValueError(f"path has shape {tuple(path.shape)}; give (steps, 2) or (steps, n, 2).")
    _checks.fits_in_memory("This activity", 4 * path.numel() * ny * nx, "use fewer rows or cells")
    offset = cell_centres(ny, nx, path) - path.reshape(len(path), -1, 1, 1, 2)
    distance = torch.hypot(*nearest_image(offset, path.new_tensor([nx, ny])).unbind(-1))
    rim = (distance - _checks.positive("radius", radius, or_zero=True)) / _checks.positive(
        "edge", edge
    )
    return _checks.tensor("strength", strength, path) * (1 - rim.tanh()).sum(1) / 2
