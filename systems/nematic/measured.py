"""Signs that a measured director is not what the functions that read it assume."""

import math
import warnings

import torch
from torch import Tensor

SEAM = 4.0  # times the squared step between the lines next to it
ROUGH = 0.25  # radians between neighbours: more than a resolved director turns in a typical cell


def check_radians(angle: Tensor) -> None:
    """Refuse angles that make sense only in a finer unit, and warn of those that might."""
    if angle.is_meta or not angle.numel():
        return
    largest = float(angle.nan_to_num().abs().max())
    if largest <= 2 * math.pi + 1e-3:
        return
    step = torch.cat([angle.diff(dim=axis).flatten() for axis in (-1, -2)]).abs().nanmedian()
    spread = (angle - angle.nanmedian()).abs().nanmedian()
    problem = f"angle reaches {largest:g}, as if in degrees; give radians, as from torch.deg2rad."
    if ROUGH < step < spread / 2:  # a pattern, unlike noise, that radians would scramble
        raise ValueError(problem)
    warnings.warn(f"{problem} If these are radians, give angle % math.pi.", stacklevel=3)


def check_periodic(fields: Tensor) -> None:
    """Warn if `fields` `(..., 3, ny, nx)` jump where their opposite edges meet."""
    if fields.is_meta or min(fields.shape[-2:]) < 4:
        return
    for axis in (-1, -2):
        last, first, second = (fields.select(axis, line) for line in (-1, 0, 1))
        if first.dist(last) <= first.dist(second) * SEAM**0.5:  # the usual case, settled quickly
            continue
        lines = fields.movedim(axis, 0)[[-2, -1, 0, 1]].flatten(1)
        before, seam, after = lines.diff(dim=0).square().nanmean(1)
        if seam > SEAM * torch.maximum(before, after) + 0.05 * lines.square().nanmean():
            warnings.warn(
                "The field jumps between its opposite edges, which makes false defects there; "
                "give periodic=False for a field with edges, such as a measured one.",
                stacklevel=3,
            )
            return
