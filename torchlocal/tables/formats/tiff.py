"""Stacks of images in TIFF files, with the calibration that ImageJ and OME give them."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from torchlocal.tables import limits
from torchlocal.tables.errors import InputError
from torchlocal.tables.formats.catalogue import Entry, tabulate
from torchlocal.tables.formats.files import File, losses_refused, opened
from torchlocal.tables.table.table import Table
from torchlocal.tables.text.dialect import Hints
from torchlocal.tables.units import canonical, unit_factor

MAGIC = rb"II[*+]\0|MM\0[*+]"
_SOFTWARE = "torchlocal"
_CENTIMETRE = 3  # a resolution in inches is a printer's, and says nothing of the sample
_PHOTOMETRIC, _ORIENTATION = 262, 274  # tags
_WHITE_IS_ZERO = 0  # which is also what tifffile assumes where the tag is missing
_LOST = "missing|failed to r|invalid (page )?offset|corrupt|truncat"


@dataclass(frozen=True)
class Stack:
    """Grey `frames` `(frames, ny, nx)`. What the file does not state is None or empty."""

    source: str
    frames: NDArray[Any]
    pixel: float | None = None
    unit: str = ""
    corner: tuple[float, ...] | None = None  # the place (x, y) of the first pixel
    dt: float | None = None
    time_unit: str = ""


def is_tiff(path: File) -> bool:
    with opened(path) as file:
        return bool(re.match(MAGIC, file.read(4)))


def read_tiff(source: str, file: IO[bytes], hints: Hints) -> Table:
    """A stack as a field over time, or a single image as a table."""
    stack = stack_in(source, file, hints.array)
    frames = stack.frames[0] if len(stack.frames) == 1 else stack.frames
    interval = {"frame interval": f"{stack.dt} {stack.time_unit}"}
    return tabulate(source, {("",): Entry.of(frames, interval)}, None)


def stack_in(source: str, file: IO[bytes], channel: str | None) -> Stack:
    """The images in `file`. Of several channels, `channel` is the number from 1."""
    import tifffile

    # An OME file may name others that hold more frames; those are not opened.
    whole = losses_refused(source, "tifffile", pattern=_LOST)
    with whole, tifffile.TiffFile(file, _multifile=False) as tiff:
        frames, axes = _pixels(source, file, tiff)
        return Stack(source, _grey(source, frames, axes, channel), **_calibration(source, tiff))


def _pixels(source: str, file: IO[bytes], tiff: Any) -> tuple[NDArray[Any], str]:
    """All images, and a letter for each axis. Frames that were appended are a series each."""
    first = tiff.series[0]
    parts = [series for series in tiff.series if series.shape == first.shape]
    if len(parts) > 1 and len(first.pages) > 1:
        raise InputError(source, f"it holds {len(parts)} stacks; save the one that you need.")
    limits.check_array(source, (len(parts), *first.shape), first.dtype.itemsize)
    if first.dtype.kind not in "fiub":
        raise InputError(source, f"it holds {first.dtype.name} values; save real numbers.")
    try:
        frames = np.stack([series.asarray() for series in parts])
    except (ValueError, ImportError) as error:
        if isinstance(error, ValueError) and "imagecodecs" not in str(error):
            raise
        pages = [page for series in parts for page in series.pages]
        frames = np.stack(list(_through_pillow(source, file, pages))).reshape(-1, *first.shape)
    # Integers are mirrored within their range. Floats have none, and stay as they are stored.
    if first.keyframe.tags.valueof(_PHOTOMETRIC) == _WHITE_IS_ZERO and frames.dtype.kind != "f":
        ones = -1 if frames.dtype.kind == "i" else 2**first.keyframe.bitspersample - 1
        frames = frames ^ frames.dtype.type(ones)
    return frames, f"I{first.axes}"


def _through_pillow(source: str, file: IO[bytes], pages: list[Any]) -> Iterator[NDArray[Any]]:
    """The stored values of compressed `pages`, where Pillow is known to keep them."""
    from PIL import Image, UnidentifiedImageError

    problem = "its compression needs a library; run 'pip install imagecodecs'."
    key = pages[0].keyframe
    is_plain = key.bitspersample in (1, 8, 16, 32) and key.tags.valueof(_ORIENTATION, 1) == 1
    # Pillow swaps the bytes of big-endian floats and signed integers twice.
    is_plain &= key.parent.byteorder == "<" or key.dtype.itemsize == 1 or key.dtype == np.uint16
    try:
        movie = Image.open(file)
    except UnidentifiedImageError:
        raise InputError(source, problem) from None
    for page in pages:
        movie.seek(page.index)
        image = np.asarray(movie)
        if not is_plain or image.shape != key.shape or image.itemsize < key.dtype.itemsize:
            raise InputError(source, problem)
        is_inverted = key.photometric == _WHITE_IS_ZERO and movie.mode in ("1", "L")
        yield (~image if is_inverted else image).astype(key.dtype)


def _grey(source: str, frames: NDArray[Any], axes: str, channel: str | None) -> NDArray[Any]:
    if axes.endswith("S"):  # red, green, blue and perhaps opacity
        colours = 3 if frames.shape[-1] > 2 else 1
        frames, axes = frames[..., :colours].mean(-1, dtype=np.float32), axes[:-1]
    count = frames.shape[axes.index("C")] if "C" in axes else 1
    if sum(size > 1 for size in frames.shape[:-2]) == 1 and channel is None:
        count = 1  # some programs call the frames of a plain stack channels
    if (count > 1 or channel) and channel not in [str(n + 1) for n in range(count)]:
        raise InputError(source, f"choose its channel, from 1 to {count}, with --array N.")
    if count > 1:
        frames = frames.take(int(channel or 1) - 1, axes.index("C"))
    if sum(size > 1 for size in frames.shape[:-2]) > 1:
        shape = frames.squeeze().shape
        raise InputError(source, f"it has the shape {shape}; save one plane over time.")
    return frames.reshape(-1, *frames.shape[-2:])


def _calibration(source: str, tiff: Any) -> dict[str, Any]:
    page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    # ImageJ escapes what is not ASCII.
    unit = re.sub(r"\\u(\w{4})", lambda code: chr(int(code[1], 16)), str(imagej.get("unit", "")))
    unit = unit or "cm" * (page.resolutionunit == _CENTIMETRE)
    sizes = [1 / count if count and unit else None for count in page.resolution]
    dt = _positive(imagej.get("finterval"))  # 'fps' is only the speed of playback
    time_unit = str(imagej.get("tunit", "s"))
    if tiff.is_ome and (pixels := re.search(r"<(?:\w+:)?Pixels\s[^>]*", tiff.ome_metadata)):
        ome = dict(re.findall(r"""(\w+)=["']([^"']*)""", pixels[0]))
        if "PhysicalSizeX" in ome:
            unit = ome.get("PhysicalSizeXUnit", "µm").replace("&#181;", "µ")
            sizes = [_positive(ome.get(f"PhysicalSize{a}", ome["PhysicalSizeX"])) for a in "XY"]
        dt, time_unit = _positive(ome.get("TimeIncrement")), ome.get("TimeIncrementUnit", "s")
    (pixel, height), corner = sizes, None
    if pixel and height and not math.isclose(pixel, height, rel_tol=0.01):
        raise InputError(source, f"its pixels are {pixel:g} by {height:g}; make them square.")
    if pixel and imagej.keys() & {"xorigin", "yorigin"}:
        corner = tuple(-pixel * float(imagej.get(f"{axis}origin", 0)) for axis in "xy")
    unit, time_unit = canonical(unit) or unit.replace("unit", ""), canonical(time_unit)
    if pixel and unit == "cm":  # a path without a unit is likelier to be in µm
        pixel, unit, corner = pixel * 1e4, "µm", corner and tuple(1e4 * x for x in corner)
    return {"pixel": pixel, "unit": unit, "corner": corner, "dt": dt, "time_unit": time_unit}


def _positive(value: Any) -> float | None:
    with suppress(TypeError, ValueError):
        return float(value) if 0 < float(value) < math.inf else None
    return None


def write_stack(path: Path, stack: Stack, black: float, step: float, quantity: str) -> None:
    """Save `stack` as ImageJ does. Grey level g stands for `black + step · g` of `quantity`."""
    import tifffile

    microns = unit_factor(stack.unit, "µm")  # the resolution is a ratio of 32-bit integers
    pixel, (x, y) = stack.pixel or 1.0, stack.corner or (0, 0)
    metadata = {
        "axes": "TYX",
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
    options = {"resolution": (density, density), "metadata": metadata, "software": _SOFTWARE}
    tifffile.imwrite(path, stack.frames, imagej=True, **options)


def is_our_stack(path: File) -> bool:
    """Whether `write_stack` made the file."""
    import tifffile

    silently = losses_refused(str(path), "tifffile", pattern=_LOST)
    with suppress(Exception), silently, tifffile.TiffFile(path, _multifile=False) as tiff:
        return bool(tiff.pages.first.software == _SOFTWARE)
    return False
