"""`learn membrane`: the curvature field that takes a 1-D or 2-D membrane through given heights."""

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from systems import Membrane
from torchlocal.lab.tasks.base import WANTED, Shown, Task, Work
from torchlocal.plots import panels, style
from torchlocal.rules.composed import ComposedRule
from torchlocal.tables import InputError, Series

MATERIAL = ("spacing", "tension", "rigidity", "mobility")
NOTABLE_DRIFT = 1e-3  # of the range of heights; a rule of thumb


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
        level = _with_mean(series, series.values[0].mean())
        drift = np.abs(series.values - level.values).max()
        if drift > NOTABLE_DRIFT * np.ptp(series.values):
            warnings.warn(
                f"{series.source}: its mean height changes by up to {drift:.3g}. A membrane "
                "conserves that, so the change is left out of the target.",
                stacklevel=1,
            )
        return super().plan(replace(level, values=level.values.reshape(rows, *shape)), settings)

    def align(self, series: Series) -> Series:
        return _with_mean(super().align(series), float(self.values[0].mean()))

    @property
    def protocol_unit(self) -> str:
        return self.labels.unit and f"1/{self.labels.unit}"

    def work(self) -> Work:
        return Work(self.values[0].numel(), self.steps, 2 * self.values.numel())

    def model(self) -> Membrane:
        material = {name: self.settings[name] for name in MATERIAL}
        start = self.target[0]
        return Membrane(start.shape, self.steps, self.labels.dt, initial=start, **material)

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        height, unit = self.labels.axis("height"), self.labels.unit
        curvature = f"spontaneous curvature (1/{unit})" if unit else "spontaneous curvature"
        wanted, cut, controls = style.row(strip, 1, 1, 1)
        # The row where the target is farthest from its start, of those that every trial has.
        stride = max(trial.stride for trial in trials)
        row = stride * int((self.target[::stride] - self.target[0]).flatten(1).norm(dim=1).argmax())
        shown = [
            (wanted, self.target, height, "Target"),
            (controls, protocol, curvature, "The protocol to play next"),
        ]
        for panel, rows, name, title in shown:
            if protocol.ndim == 2:
                self._over_time(panel, rows, name, title)
            else:  # of the protocol, the control that leads to that row
                frame = rows[max(row - (rows is protocol), 0)]
                panels.field(panel, frame, name=name, extent=self._edges(-1) + self._edges(-2))
                x, y = self.labels.axis("x"), self.labels.axis("y")
                panels.label(panel, x, y, f"{title}, at {self.when(row)}")
        self._profile(cut, trials, row)

    def _over_time(self, axes: Axes, rows: Tensor, name: str, title: str) -> None:
        extent = (*self.times[[0, -1]], *self._edges(-1))
        panels.field(axes, rows.T, name=name, extent=extent, aspect="auto")
        panels.label(axes, self.labels.time, self.labels.axis("x"), title)

    def _profile(self, axes: Axes, trials: list[Shown], row: int) -> None:
        """The heights along x in one `row`; of a plane, where the target varies most."""
        spacing, width = self.settings["spacing"], self.values.shape[-1]
        wanted = self.target[row].reshape(-1, width)
        y = int(wanted.std(1, correction=0).argmax())
        for trial in trials:
            heights = trial.rows[row // trial.stride].reshape(-1, width)[y]
            panels.lines(axes, heights, spacing, **trial.style)
        panels.lines(axes, wanted[y], spacing, **WANTED)
        panels.key(axes)
        where = f", y = {y * spacing:g}" * (len(wanted) > 1)
        title = f"Target and membrane at {self.when(row)}{where}"
        panels.label(axes, self.labels.axis("x"), self.labels.axis("height"), title)

    def _edges(self, axis: int) -> tuple[float, float]:
        spacing = self.settings["spacing"]
        return -0.5 * spacing, (self.values.shape[axis] - 0.5) * spacing


def _with_mean(series: Series, mean: float) -> Series:
    """`series` with the same `mean` in every row. No protocol can move that."""
    means = series.values.mean(tuple(range(1, series.values.ndim)), keepdims=True)
    return replace(series, values=series.values - (means - mean))
