"""A protocol as a stack of grey images."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchlocal.core.files import StrPath
from torchlocal.lab.labels import Labels
from torchlocal.tables import unit_factor
from torchlocal.tables.formats.files import losses_refused
from torchlocal.tables.formats.movies import Stack
from torchlocal.tables.formats.tiff import LOST

USUAL_LIMIT = 12.0  # of the activity; the rule seldom asks for half of it
WHITE = 255
SOFTWARE = "torchlocal"


def write_activity(
    path: Path, activity: np.ndarray, labels: Labels, settings: dict[str, Any]
) -> None:
    """One 8-bit image for each row of `activity`, with a pixel for each cell."""
    ends = _range(activity, settings["bounds"])
    pixel, corner = 1 / settings["scale"], tuple(settings["origin"])
    grey = _grey(activity, ends, ends)
    stack = Stack(str(path), grey, pixel, labels.unit, corner, labels.dt, labels.time_unit)
    _write(path, stack, *levels(*ends), "activity")


def write_light(path: Path, light: np.ndarray, labels: Labels, settings: dict[str, Any]) -> None:
    """One image for each row of `light`: on the run's `greys`, or with none, as it is."""
    greys, bounds = settings["greys"], settings["bounds"]
    images = _grey(light, greys, bounds) if greys else light
    stack = Stack(str(path), images, unit="px", dt=labels.dt, time_unit=labels.time_unit)
    _write(path, stack, *(levels(*greys) if greys else (0.0, 1.0)), "control")


def levels(low: float, high: float) -> tuple[float, float]:
    """The value of black and that of one more grey level, for this range. Zero has a level."""
    step = (high - low) / (WHITE - (low < 0 < high))
    return math.floor(low / step + 1e-6) * step if low < 0 < high else low, step


def in_whole_levels(
    greys: Sequence[float], bounds: Sequence[float], max_step: float | None
) -> tuple[list[float], float | None]:
    """`bounds` and `max_step`, tightened so that they still hold after rounding to `greys`."""
    black, step = levels(*greys)
    inner = (black + step * np.array(_allowed(greys, bounds))).clip(*bounds).tolist()
    if max_step is None:
        return inner, None
    if (count := math.floor(max_step / step + 1e-9)) < 1:
        raise ValueError(
            f"--max-step is {max_step:g}, less than one grey level of this run, so protocol.tif "
            f"could never change; give more than {step:g}."
        )
    # Values that are less than `count` levels apart are at most that far apart once rounded.
    return inner, (count - 0.01) * step


def _grey(values: np.ndarray, ends: Sequence[float], bounds: Sequence[float]) -> np.ndarray:
    """For each of `values`, the nearest grey of the range `ends` that is within `bounds`."""
    black, step = levels(*ends)
    greys = np.rint((values.astype(float) - black) / step)
    return np.asarray(greys.clip(*_allowed(ends, bounds)), np.uint8)


def _allowed(ends: Sequence[float], bounds: Sequence[float]) -> tuple[int, int]:
    """The first and the last grey of the range `ends` within `bounds`, which they must span."""
    (black, step), (low, high) = levels(*ends), bounds
    if ends[0] <= low and high <= ends[1]:
        least, most = (
            math.ceil((low - black) / step - 1e-6),
            math.floor((high - black) / step + 1e-6),
        )
        if least < most:
            return least, most
    raise ValueError(
        f"The grey levels of this run go from {ends[0]:g} to {ends[1]:g} in steps of {step:.3g}, "
        f"and cannot show --bounds {low:g} {high:g}; give bounds among them, or start a new run."
    )


def _range(activity: np.ndarray, bounds: list[float] | None) -> tuple[float, float]:
    """The bounds, or else a fixed range: a grey must mean the same after every refinement."""
    low, high = bounds or (-math.inf, math.inf)
    peak = max(float(np.abs(activity).max()), USUAL_LIMIT)
    limit = USUAL_LIMIT * 2 ** math.ceil(math.log2(peak / USUAL_LIMIT))
    if math.isinf(low):
        low = min(-limit, high - USUAL_LIMIT)
    return low, max(limit, low + USUAL_LIMIT) if math.isinf(high) else high


def _write(path: Path, stack: Stack, black: float, step: float, quantity: str) -> None:
    """Save `stack` as ImageJ does. Grey level g stands for `black + step · g` of `quantity`."""
    microns = unit_factor(stack.unit, "µm")  # the resolution is a ratio of 32-bit integers
    pixel, (x, y) = stack.pixel or 1.0, stack.corner or (0, 0)
    metadata = {
        "axes": "TZCYXS",
        "unit": "um" if microns else "pixel" if stack.unit == "px" else "unit",
        "xorigin": -x / pixel,
        "yorigin": -y / pixel,
        "finterval": (stack.dt or 1.0) * (unit_factor(stack.time_unit, "s") or 1.0),
        "tunit": "sec" if unit_factor(stack.time_unit, "s") else stack.time_unit or "unit",
        "cf": 0,  # a straight line
        "c0": black,
        "c1": step,
        "vunit": quantity,
    }
    metadata["tunit"] = ascii(metadata["tunit"])[1:-1]
    density = 1 / (pixel * (microns or 1.0))
    if not 1e-9 < density < 1e9:
        density, metadata["unit"] = 1.0, "pixel"
    options = {"resolution": (density, density), "metadata": metadata, "software": SOFTWARE}
    # With all axes named, a last one of 1, 3 or 4 controls is not taken for colours.
    tifffile.imwrite(path, stack.frames[:, None, None, :, :, None], imagej=True, **options)


def is_our_stack(path: StrPath) -> bool:
    """Whether the file is a protocol that was written here."""
    silently = losses_refused("tifffile", pattern=LOST)
    with suppress(Exception), silently, tifffile.TiffFile(path, _multifile=False) as tiff:
        return bool(tiff.pages.first.software == SOFTWARE)
    return False
