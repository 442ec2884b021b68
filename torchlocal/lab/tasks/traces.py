"""Tasks with a few controls and channels over time, whose protocol is a table."""

import functools
import math
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from torchlocal.core import progress
from torchlocal.core.text import amount
from torchlocal.lab.options import WAVEFORM
from torchlocal.lab.tasks.base import WANTED, Shown, Task, with_unit
from torchlocal.plots import panels, style
from torchlocal.rules.composed import ComposedRule
from torchlocal.rules.screening import Screened
from torchlocal.rules.smoothing import LONG
from torchlocal.tables import Series

ROWS_PER_WRITE = 20_000
MOST_PANELS = 3  # further channels share the last panel
MOST_NAMED = 10  # controls


class Traces(Task):
    """A subclass says what it calls a `control`, and the `quantity` that it measures."""

    control: ClassVar[str]
    quantity: ClassVar[str]
    protocol_file = "protocol.csv"

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        given = {name: value for name, value in settings.items() if value or name not in WAVEFORM}
        return super().plan(series, given)

    def notes(self) -> list[str]:
        period = amount(self.steps * self.labels.dt, self.labels.time_unit)
        note = f"One period lasts {period}, from the first row to the last."
        return [note] if "periodic" in self.settings else []

    def control_names(self) -> list[str]:
        """The headings of the protocol's columns."""
        count = self.settings.get("controls", 1)
        return [f"{self.control}_{n + 1}" for n in range(count)] if count > 1 else [self.control]

    def screen(self, rule: ComposedRule, trial: Tensor, **context: Any) -> Screened | None:
        return next(iter(rule.screen(trial, **context)), None)

    def write_protocol(self, path: Path, protocol: Tensor) -> None:
        table = np.column_stack([self.times[:-1], protocol.numpy()])
        pieces = np.split(table, range(ROWS_PER_WRITE, len(table), ROWS_PER_WRITE))
        text = _in_fixed_width if len(table) > LONG else _in_shortest_form
        with path.open("wb") as file:
            file.write(",".join(["time", *self.control_names()]).encode() + b"\n")
            for rows in progress.over(pieces, len(pieces), "Writing the protocol"):
                file.write(text(rows))

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        labels, count = self.labels, self.values[0].numel()
        *channels, controls = style.row(strip, *[3] * min(count, MOST_PANELS), 2)
        for number, panel in enumerate(channels):
            if panel is channels[-1] and count > MOST_PANELS:
                self._compare(panel, trials, slice(number, None))
                name, title = labels.axis(self.quantity), f"Channels {number + 1} to {count}"
            else:
                self._compare(panel, trials, number)
                name = labels.axis(self.quantity, number)
                title = f"Channel {number + 1}" if count > 1 else f"Target and {self.name}"
            panels.label(panel, labels.time, name, title)
        panels.key(channels[0])
        names = self.control_names()
        if 1 < len(names) <= MOST_NAMED:
            self.over_time(controls, protocol, drawstyle="steps-post", linewidth=1)
            panels.key(controls, dict(zip(names, controls.lines, strict=True)))
        else:
            self.over_time(controls, protocol, color=style.PROTOCOL, drawstyle="steps-post")
        name = with_unit(self.control, self.protocol_unit)
        panels.label(controls, labels.time, name, "The protocol to play next")

    def _compare(self, axes: Axes, trials: list[Shown], channels: int | slice) -> None:
        """Draw some `channels` of the `trials` and of the target over time."""

        def chosen(rows: Tensor) -> Tensor:
            return rows.reshape(len(rows), -1)[:, channels]

        if self.settings["smooth"]:
            self.over_time(axes, chosen(self.values), color="0.88", label="file, before smoothing")
        for trial in trials:
            self.over_time(axes, chosen(trial.rows), trial.stride, **trial.style)
        panels.target(axes, chosen(self.wanted), self.labels.dt, self.labels.start, **WANTED)


def _in_shortest_form(rows: np.ndarray) -> bytes:
    line = ",".join(["%.15g"] * rows.shape[1]) + "\n"
    return (line * len(rows) % tuple(rows.ravel().tolist())).encode()


def _in_fixed_width(rows: np.ndarray) -> bytes:
    """Fifteen digits of each column's largest value, looked up in fives: ten times as fast."""
    parts = []
    for column, end in zip(rows.T, "," * (rows.shape[1] - 1) + "\n", strict=True):
        power = math.floor(math.log10(abs(column).max() * (1 + 1e-14) or 1))
        digits = (abs(column) * 10.0 ** (14 - power)).round().astype(np.int64)
        fives = [digits // 10**10, digits // 10**5 % 10**5, digits % 10**5]
        figures = _fives().take(np.stack(fives, 1)).view(np.uint8)
        sign = np.where(column < 0, ord("-"), ord("0"))
        point, tail = (power + 1, end) if 0 <= power < 14 else (1, f"e{power}{end}")
        marks = (np.broadcast_to(list(x.encode()), (len(rows), len(x))) for x in (".", tail))
        parts += [sign[:, None], figures[:, :point], next(marks), figures[:, point:], next(marks)]
    return np.concatenate(parts, 1, dtype=np.uint8, casting="unsafe").tobytes()


@functools.cache
def _fives() -> np.ndarray:
    return np.array([b"%05d" % number for number in range(10**5)])
