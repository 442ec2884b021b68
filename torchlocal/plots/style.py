"""The look of all pictures. Nothing here touches pyplot or matplotlib's global settings."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

TARGET = "#222222"
TRIAL = "#d55e00"
PROTOCOL = "#0072b2"
SIGNED = "RdBu_r"  # the colour map of a field that takes both signs


def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `Figure.subplots`. `size` is in inches."""
    picture = Figure(figsize=size or (4.4 * columns, 3.1 * rows), dpi=110, layout="constrained")
    FigureCanvasAgg(picture)
    axes = picture.subplots(rows, columns, **options)
    for panel in picture.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return picture, axes


def pixels(picture: Figure) -> np.ndarray:
    """`picture` as RGB bytes, `(height, width, 3)`."""
    canvas: Any = FigureCanvasAgg(picture)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
