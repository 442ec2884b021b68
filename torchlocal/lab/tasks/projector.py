"""The activity as a stack of grey images."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchlocal.lab.tasks.base import Labels
from torchlocal.tables.formats import tiff

USUAL_LIMIT = 12.0  # of the activity; the rule seldom asks for half of it
WHITE = 255


def write(path: Path, activity: np.ndarray, labels: Labels, settings: dict[str, Any]) -> None:
    """One 8-bit image for each row of `activity`, with a pixel for each cell."""
    low, high = _range(activity, settings["bounds"])
    step = (high - low) / (WHITE - (low < 0 < high))
    black = math.floor(low / step + 1e-6) * step if low < 0 < high else low  # zero has a level
    within = math.ceil((low - black) / step - 1e-6), math.floor((high - black) / step + 1e-6)
    grey = np.rint((activity - black) / step).clip(*within).astype(np.uint8)
    pixel, corner = 1 / settings["scale"], tuple(settings["origin"])
    stack = tiff.Stack(str(path), grey, pixel, labels.unit, corner, labels.dt, labels.time_unit)
    tiff.write_stack(path, stack, black, step, "activity")


def _range(activity: np.ndarray, bounds: list[float] | None) -> tuple[float, float]:
    """The bounds, or else a fixed range: a grey must mean the same after every refinement."""
    low, high = bounds or (-math.inf, math.inf)
    peak = max(float(np.abs(activity).max()), USUAL_LIMIT)
    limit = USUAL_LIMIT * 2 ** math.ceil(math.log2(peak / USUAL_LIMIT))
    if math.isinf(low):
        low = min(-limit, high - USUAL_LIMIT)
    return low, max(limit, low + USUAL_LIMIT) if math.isinf(high) else high
