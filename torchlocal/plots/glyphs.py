"""The layers of a picture of a nematic. Lengths are in cells."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.image import AxesImage
from matplotlib.path import Path
from torch import Tensor

INK = "#1b2433"
# Light at both ends, so that the director stays visible over the strongest activity.
ACTIVITY = LinearSegmentedColormap.from_list(
    "activity", ["#2f7fc1", "#94c4e4", "#fbfaf7", "#f6b48a", "#e2553a"]
)
WANTED: dict[str, Any] = {"color": INK, "linewidth": 1.3, "linestyle": (0, (2.5, 2)), "zorder": 4}
ACHIEVED: dict[str, Any] = {
    "color": "#ffc21a",
    "linewidth": 4.5,
    "solid_capstyle": "round",
    "zorder": 3,
}
RODS = 32  # along the longer side


def activity(axes: Axes, values: Tensor, top: float, **style: Any) -> AxesImage:
    """`values` `(ny, nx)` as the background, on a scale from −`top` to `top`."""
    top = top or 1.0
    colours: dict[str, Any] = {"cmap": ACTIVITY, "vmin": -top, "vmax": top}
    image = axes.imshow(values.numpy(), origin="lower", interpolation="bicubic", **colours | style)
    axes.set(xticks=[], yticks=[])
    axes.autoscale(False)
    axes.spines[:].set(visible=True, color="#c9ccd1")
    return image


def director(axes: Axes, field: Tensor) -> None:
    """Rods along the director of `field` `(3, ny, nx)`, shorter where the order melts."""
    stride = math.ceil(max(field.shape[1:]) / RODS)
    xx, xy, yy = field[:, stride // 2 :: stride, stride // 2 :: stride].double()
    order = torch.complex((xx - yy) / 2, xy)
    length = 0.4 * stride * order.abs() / order.abs().max().clamp(min=1e-12)
    half = torch.view_as_real(torch.polar(length, order.angle() / 2)).reshape(-1, 2).numpy()
    centre = np.indices(order.shape)[::-1].reshape(2, -1).T * stride + stride // 2
    rods: Any = np.stack([centre - half, centre + half], 1)
    style: dict[str, Any] = {"linewidths": 0.9, "capstyle": "round", "snap": False}
    axes.add_collection(LineCollection(rods, colors=INK, alpha=0.55, **style), autolim=False)


def defect(axes: Axes, position: Sequence[float], charge: float, orientation: float) -> None:
    axes.plot(*position, **defect_style(charge, orientation))


def defect_style(charge: float, orientation: float, size: float = 1.0) -> dict[str, Any]:
    """A three-pointed star for −½ and a comet for +½, turned to `orientation`."""
    turn = np.linspace(0, 2 * math.pi, 97)
    if charge < 0:
        outline = (2 * np.exp(1j * turn) + 0.8 * np.exp(-2j * turn)) / 2.8
    else:
        outline = 0.7 * (np.cos(turn) + 0.45 + 0.62j * np.sin(turn) * np.sin(turn / 2) ** 1.5)
    outline = outline * np.exp(1j * orientation)
    return {
        "marker": Path(np.stack([outline.real, outline.imag], 1), closed=True),
        "markersize": (20 if charge < 0 else 30) * size * np.abs(outline.view(float)).max(),
        "markerfacecolor": "white" if charge < 0 else INK,
        "markeredgecolor": INK if charge < 0 else "white",
        "markeredgewidth": 1.3 if charge < 0 else 0.8,
        "linestyle": "none",
        "zorder": 5,
    }


def path(axes: Axes, points: Tensor, period: Sequence[int] | None, **style: Any) -> None:
    """Tracks `(rows, n, 2)`, drawn across their gaps and in each periodic image that they visit."""
    for track in points.unbind(1):
        track = track[~track[:, 0].isnan()]
        size = track.new_tensor(period or (0, 0))
        visited = ((track + 0.5) / size).floor().unique(dim=0) if period else [0]
        for image in visited:
            axes.plot(*(track - image * size).T.numpy(), **style)
