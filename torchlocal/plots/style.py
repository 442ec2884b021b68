"""The look of all pictures. Nothing here touches pyplot or matplotlib's global settings."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

TARGET = "#222222"
TRIAL = "#d55e00"
UNCORRECTED = "#9aa5b1"
PROTOCOL = "#0072b2"
SIGNED = "RdBu_r"  # the colour map of a field that takes both signs


def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `Figure.subplots`. `size` is in inches."""
    picture = page(size or (4.4 * columns, 3.1 * rows))
    axes = picture.subplots(rows, columns, **options)
    _open(picture.axes)
    return picture, axes


def page(size: tuple[float, float]) -> Figure:
    """A figure with no axes yet. `size` is in inches."""
    picture = Figure(figsize=size, dpi=110, layout="constrained")
    FigureCanvasAgg(picture)
    return picture


def row(strip: SubFigure, *widths: float) -> list[Axes]:
    """Fill `strip` with panels side by side, of these relative `widths`."""
    return _open(list(strip.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]))


def _open(panels: list[Axes]) -> list[Axes]:
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def pixels(picture: Figure) -> np.ndarray:
    """`picture` as RGB bytes, `(height, width, 3)`."""
    canvas: Any = FigureCanvasAgg(picture)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
