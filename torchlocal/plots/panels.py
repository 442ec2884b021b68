"""Panels that suit any system: lines over time, fields, and the reference of learning."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchlocal.core.history import History
from torchlocal.plots.style import SIGNED

MOST_SHADED = 200
MOST_POINTS = 4000
DECADES = 8  # of error that the colours of the zipper span


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Name the axes in plain text: a user's `$` is a dollar sign."""
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.set_title(title, parse_math=False, loc="left", fontsize="medium")


def key(axes: Axes, entries: dict[str, Artist] | None = None, **options: Any) -> None:
    """A legend in plain text, of `entries` or else of all that has a label."""
    handles, names = (entries.values(), entries) if entries else axes.get_legend_handles_labels()
    legend = axes.legend(handles, names, edgecolor="none", fontsize="small", **options)
    for text in legend.get_texts():
        text.set_parse_math(False)


def lines(axes: Axes, rows: Tensor, interval: float, start: float = 0.0, **style: Any) -> None:
    """One line over time for each value in a row, with a single entry in the legend."""
    values = rows.detach().cpu().reshape(len(rows), -1).numpy()
    index = np.arange(len(values))
    if len(values) > MOST_POINTS:  # keep the extremes of each span, which striding would miss
        index = index[:: 2 * len(values) // MOST_POINTS]
        extremes = [extreme.reduceat(values, index) for extreme in (np.minimum, np.maximum)]
        values, index = np.stack(extremes, 1).reshape(2 * len(index), -1), index.repeat(2)
    for extra in axes.plot(start + interval * index, values, **style)[1:]:
        extra.set_label("_")


def target(axes: Axes, rows: Tensor, interval: float, start: float = 0.0, **style: Any) -> None:
    """`lines`, with a shade over the times at which all is free, and a dot for each waypoint."""
    free = rows.isnan().reshape(len(rows), -1).all(1).cpu().numpy()
    edges = np.flatnonzero(np.diff(free, prepend=False, append=False)).reshape(-1, 2)
    for number, (begin, end) in enumerate(edges[:MOST_SHADED]):
        times = start + interval * np.clip([begin - 1, end], 0, len(rows) - 1)
        axes.axvspan(*times, color="0.93", linewidth=0, zorder=0, label="_" if number else "free")
    alone = ~free & np.r_[True, free[:-1]] & np.r_[free[1:], True]
    dots = (
        {"marker": "o", "markersize": 4, "markevery": alone}
        if alone.any() and len(rows) <= MOST_POINTS
        else {}
    )
    lines(axes, rows, interval, start, **style, **dots)


def field(
    axes: Axes, values: Tensor, *, like: Tensor | None = None, name: str = "", **style: Any
) -> None:
    """A 2-D array as an image with a colour bar, on the colour scale of `like`."""
    scale = (values if like is None else like).detach().nan_to_num()
    top, signed = float(scale.abs().max()) or 1.0, bool((scale < 0).any())
    style = {"cmap": SIGNED if signed else "viridis", "vmin": -top * signed, "vmax": top, **style}
    image = axes.imshow(values.numpy(force=True), origin="lower", **style)
    axes.figure.colorbar(image).set_label(name, parse_math=False)


def zipper(axes: Axes, history: History, duration: float, start: float = 0.0) -> None:
    """The loss over time and trials. Early times converge first, and the rest close after them."""
    errors = history.errors.nan_to_num(0.0, 0.0).numpy()
    top = errors.max() or 1.0
    image = axes.imshow(
        errors.clip(top / 10**DECADES),
        norm=LogNorm(top / 10**DECADES, top),
        extent=(start, start + duration, -0.5, len(errors) - 0.5),
        cmap="magma",
        aspect="auto",
        origin="lower",
        interpolation="nearest",
    )
    axes.figure.colorbar(image, label="loss")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    label(axes, "time", "trial")
