"""`learn apparatus`: any device, with any numbers of controls and channels, and no model."""

from typing import Any, Self

from matplotlib.figure import SubFigure
from torch import Tensor

from systems import BlackBox
from torchlocal.lab.tasks.base import Shown, Task
from torchlocal.lab.tasks.traces import Traces
from torchlocal.plots import panels
from torchlocal.plots.style import PROTOCOL, row
from torchlocal.rules.composed import ComposedRule
from torchlocal.tables import InputError, Series

MOST_PANELS = 3  # further channels share the last panel
MOST_NAMED = 10  # controls


class ApparatusTask(Traces):
    """The first protocol holds each control at zero, or at the bound that is nearest to zero."""

    name = "apparatus"
    tolerance = 0.0
    has_model = False

    @staticmethod
    def read(path: str, columns: dict[str, Any], like: Task | None = None) -> Series:
        chosen = columns.get("channels")
        series = Task.read(path, columns | {"channels": chosen and chosen.split(",")}, like)
        if series.values.ndim != 2:
            raise InputError(
                path, f"its array has shape {series.values.shape}; save (rows, channels)."
            )
        return series

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        controls = settings["controls"] or series.values.shape[1]
        return super().plan(series, settings | {"controls": controls})

    def model(self) -> BlackBox:
        controls = (self.settings["controls"],)
        box = BlackBox(self.steps, self.labels.dt, controls, tuple(self.values.shape[1:]))
        box.protocol.detach().clamp_(*self.settings["bounds"] or (0, 0))
        return box

    def control_names(self) -> list[str]:
        count = self.settings["controls"]
        return [f"control_{number + 1}" for number in range(count)] if count > 1 else ["control"]

    def notes(self) -> list[str]:
        if self.settings["bounds"]:
            return super().notes()
        return [
            *super().notes(),
            "With no --bounds, the first test signals are sized as if a control had the unit of "
            "the target. If it has another, such as volts, give its --bounds to 'refine'.",
        ]

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        labels, count = self.labels, self.values.shape[1]
        *channels, controls = row(strip, *[3] * min(count, MOST_PANELS), 2)
        for number, panel in enumerate(channels):
            if panel is channels[-1] and count > MOST_PANELS:
                self.compare(panel, trials, slice(number, None))
                name, title = labels.axis("value"), f"Channels {number + 1} to {count}"
            else:
                self.compare(panel, trials, number)
                name = labels.axis("value", number)
                title = f"Channel {number + 1}" if count > 1 else "Target and apparatus"
            panels.label(panel, labels.time, name, title)
        panels.key(channels[0])
        names = self.control_names()
        if 1 < len(names) <= MOST_NAMED:
            self.over_time(controls, protocol, drawstyle="steps-post", linewidth=1)
            panels.key(controls, dict(zip(names, controls.lines, strict=True)))
        else:
            self.over_time(controls, protocol, color=PROTOCOL, drawstyle="steps-post")
        panels.label(controls, labels.time, "control", "The protocol to play next")
