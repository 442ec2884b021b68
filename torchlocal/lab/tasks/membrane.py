"""`learn membrane`: the curvature field that takes a 1-D or 2-D membrane through given heights."""

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from systems import Membrane
from torchlocal.lab.tasks.base import Task, Work, share_of_range
from torchlocal.plots import panels
from torchlocal.rules.backoff import BackingOff
from torchlocal.tables import InputError, Series

MATERIAL = ("spacing", "tension", "rigidity", "mobility")
NOTABLE_DRIFT = 1e-3  # of the range of heights


class MembraneTask(Task):
    """The membrane starts from the first row. Its constants are in the units of the file."""

    name = "membrane"
    tolerance = 1e-7

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        rows, *given = series.values.shape
        shape = settings["shape"] or given
        if math.prod(shape) != math.prod(given):
            problem = f"a row holds {math.prod(given)} heights; give a --shape with that product."
            raise InputError(series.source, problem)
        if len(shape) > 2 or math.prod(shape) < 2:
            problem = (
                f"a row has shape {tuple(shape)}; give a line or a plane of 2 or more heights."
            )
            raise InputError(series.source, problem)
        level = _levelled(series, series.values[0].mean())
        drift = np.abs(series.values - level.values).max()
        if drift > NOTABLE_DRIFT * np.ptp(series.values):
            warnings.warn(
                f"{series.source}: its mean height changes by up to {drift:.3g}. A membrane "
                "conserves that, so the change is left out of the target.",
                stacklevel=1,
            )
        return super().plan(replace(level, values=level.values.reshape(rows, *shape)), settings)

    def align(self, series: Series) -> Series:
        return _levelled(super().align(series), float(self.values[0].mean()))

    @property
    def protocol_unit(self) -> str:
        return self.labels.unit and f"1/{self.labels.unit}"

    def usual_step(self, protocols: list[Tensor]) -> float | None:
        return share_of_range(protocols)

    def work(self) -> Work:
        return Work(self.values[0].numel(), self.steps, 2 * self.values.numel())

    def model(self) -> Membrane:
        material = {name: self.settings[name] for name in MATERIAL}
        start = self.target[0]
        return Membrane(start.shape, self.steps, self.labels.dt, initial=start, **material)

    def draw(self, axes: list[Axes], rule: BackingOff, protocol: Tensor) -> None:
        height, unit = self.labels.axis("height"), self.labels.unit
        curvature = f"spontaneous curvature (1/{unit})" if unit else "spontaneous curvature"
        shown = [
            (self.target, self.target, height, "Target"),
            (self.achieved(rule), self.target, height, "Membrane"),
            (protocol, protocol, curvature, "The protocol to play"),
        ]
        draw = self._over_time if protocol.ndim == 2 else self._at_one_time
        for panel, content in zip(axes, shown, strict=True):
            draw(panel, *content)

    def _over_time(self, axes: Axes, rows: Tensor, like: Tensor, name: str, title: str) -> None:
        extent = (*self.times[[0, -1]], *self._edges(-1))
        panels.field(axes, rows.T, like=like, name=name, extent=extent, aspect="auto")
        panels.label(axes, self.labels.time, self.labels.axis("x"), title)

    def _at_one_time(self, axes: Axes, rows: Tensor, like: Tensor, name: str, title: str) -> None:
        """The row where the target is farthest from its start, or the control that leads there."""
        row = int((self.target[1:] - self.target[0]).flatten(1).norm(dim=1).argmax())
        frame, scale = (values[-self.steps :][row] for values in (rows, like))
        panels.field(axes, frame, like=scale, name=name, extent=self._edges(-1) + self._edges(-2))
        when = f"{self.times[row + 1]:g} {self.labels.time_unit}"
        panels.label(axes, self.labels.axis("x"), self.labels.axis("y"), f"{title}, at time {when}")

    def _edges(self, axis: int) -> tuple[float, float]:
        spacing = self.settings["spacing"]
        return -0.5 * spacing, (self.values.shape[axis] - 0.5) * spacing


def _levelled(series: Series, mean: float) -> Series:
    """`series` with the same `mean` in every row. No protocol can move that."""
    means = series.values.mean(tuple(range(1, series.values.ndim)), keepdims=True)
    return replace(series, values=series.values - (means - mean))
