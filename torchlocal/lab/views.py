"""How each kind of task is drawn."""

import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchlocal.control.composed import ComposedRule
from torchlocal.lab.labels import is_stand_in, with_unit
from torchlocal.lab.tasks.base import Task
from torchlocal.lab.tasks.defect import DefectTask
from torchlocal.lab.tasks.field import FieldTask
from torchlocal.lab.tasks.markov import MarkovTask
from torchlocal.lab.tasks.membrane import MembraneTask
from torchlocal.lab.tasks.traces import Traces
from torchlocal.plots import field, nematic, panels, style
from torchlocal.plots.style import TARGET, TRIAL, UNCORRECTED
from torchlocal.tables.units import FRAME

MOST_COLOURS, MOST_TICKS = 10, 24  # states that are named in the key, and beside a matrix
Kind = TypeVar("Kind", bound=Task)


class Shown(NamedTuple):
    """A trial in a picture: every `stride`-th of its `rows`, in the target's form and units."""

    name: str
    rows: Tensor
    stride: int = 1
    uncorrected: bool = False

    @property
    def style(self) -> dict[str, Any]:
        colour, width = (UNCORRECTED, 1.3) if self.uncorrected else (TRIAL, 2)
        return {"label": self.name, "color": colour, "linewidth": width}


WANTED: dict[str, Any] = {"label": "target", "color": TARGET, "linewidth": 1, "linestyle": "--"}


@dataclass
class View(Generic[Kind]):
    """Draws the trials of a `task`."""

    task: Kind

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        """Fill `strip` with the target, the `trials`, of which the best is last, and `protocol`."""
        raise NotImplementedError

    def frames(self, rule: ComposedRule, trials: list[Shown]) -> np.ndarray | None:
        """A movie of the trial, `(frames, height, width, 3)`, if there is one to show."""
        return None

    def over_time(self, axes: Axes, rows: Tensor, stride: int = 1, **style: Any) -> None:
        """Draw every `stride`-th row of a trial as lines against the file's clock."""
        panels.lines(axes, rows, stride * self.task.labels.dt, self.task.labels.start, **style)

    def when(self, row: int) -> str:
        return f"time {self.task.times[row]:g} {self.task.labels.time_unit}".rstrip()


MOST_PANELS = 3  # further channels share the last panel


MOST_NAMED = 10  # controls


class TracesView(View[Traces]):
    """Each channel over time, beside the controls."""

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        labels, count = self.task.labels, self.task.values[0].numel()
        *channels, controls = style.row(strip, *[3] * min(count, MOST_PANELS), 2)
        for number, panel in enumerate(channels):
            if panel is channels[-1] and count > MOST_PANELS:
                self._compare(panel, trials, slice(number, None))
                name, title = labels.axis(self.task.quantity), f"Channels {number + 1} to {count}"
            else:
                self._compare(panel, trials, number)
                name = labels.axis(self.task.quantity, number)
                title = f"Channel {number + 1}" if count > 1 else f"Target and {self.task.name}"
            panels.label(panel, labels.time, name, title)
        panels.key(channels[0])
        names = self.task.control_names()
        if 1 < len(names) <= MOST_NAMED:
            self.over_time(controls, protocol, drawstyle="steps-post", linewidth=1)
            panels.key(controls, dict(zip(names, controls.lines, strict=True)))
        else:
            self.over_time(controls, protocol, color=style.PROTOCOL, drawstyle="steps-post")
        name = with_unit(self.task.control, self.task.protocol_unit)
        panels.label(controls, labels.time, name, "The protocol to play next")

    def _compare(self, axes: Axes, trials: list[Shown], channels: int | slice) -> None:
        """Draw some `channels` of the `trials` and of the target over time."""

        def chosen(rows: Tensor) -> Tensor:
            return rows.reshape(len(rows), -1)[:, channels]

        if self.task.settings["smooth"]:
            self.over_time(
                axes, chosen(self.task.values), color="0.88", label="file, before smoothing"
            )
        for trial in trials:
            self.over_time(axes, chosen(trial.rows), trial.stride, **trial.style)
        panels.target(
            axes, chosen(self.task.wanted), self.task.labels.dt, self.task.labels.start, **WANTED
        )


class DefectView(View[DefectTask]):
    """The path and the tracks on the director field."""

    def frames(self, rule: Any, trials: list[Shown]) -> np.ndarray:
        return nematic.frames(rule)

    def draw(self, strip: SubFigure, rule: Any, protocol: Tensor, trials: list[Shown]) -> None:
        left, right = strip.subfigures(1, 2, width_ratios=[2, 1], squeeze=False)[0]
        fields, (close_up,) = style.row(left, 1, 1), style.row(right, 1)
        names = self.task.labels.axis("x", 0), self.task.labels.axis("y", 1)
        for panel, row in zip(fields, (self.task.steps // 2, self.task.steps), strict=True):
            image = nematic.draw(panel, rule, row)
            panels.label(panel, *names, f"Activity and defects at {self.when(row)}")
            self._tick_in_file_units(panel)
        left.colorbar(image, ax=fields, label="activity α", shrink=0.8)
        nematic.legend(left)
        for trial in trials:
            close_up.plot(*trial.rows.T, **trial.style)
        close_up.plot(*self.task.target.T, **WANTED)
        close_up.plot(*self.task.target[0], "o", color=style.TARGET, markersize=4, label="start")
        close_up.set_aspect("equal", "datalim")
        panels.key(close_up)
        panels.label(close_up, *names, "Target and achieved path")

    def _tick_in_file_units(self, axes: Axes) -> None:
        scale = self.task.settings["scale"]
        for axis, origin in zip(
            (axes.xaxis, axes.yaxis), self.task.settings["origin"], strict=True
        ):
            low, high = origin + axis.get_view_interval() / scale
            places = [x for x in MaxNLocator(5).tick_values(low, high) if low <= x <= high]
            axis.set_ticks([(x - origin) * scale for x in places], [f"{x:z.8g}" for x in places])


class FieldView(View[FieldTask]):
    """Stills of the movies, beside what is known of the set-up."""

    def frames(self, rule: Any, trials: list[Shown]) -> np.ndarray:
        rows = range(0, self.task.steps + 1, self.task.film_stride)
        return field.frames(self._movies(trials, list(rows)), [self.when(row) for row in rows])

    def draw(self, strip: SubFigure, rule: Any, protocol: Tensor, trials: list[Shown]) -> None:
        if rule.stencil is not None:
            strip, right = strip.subfigures(1, 2, width_ratios=[3, 2], squeeze=False)[0]
            field.material(right, rule)
        rows = field.chosen_rows(self.task.steps, self.task.film_stride)
        movies, light = self._movies(trials[-1:], rows), protocol[[row - 1 for row in rows]]
        field.stills(strip, [*map(self.when, rows)], movies, light, "next protocol")

    def _movies(self, trials: list[Shown], rows: list[int]) -> dict[str, Tensor]:
        shown = {one.name: one.rows[[row // one.stride for row in rows]] for one in trials}
        return {"target": self.task.target[rows]} | shown

    def when(self, row: int) -> str:
        return f"frame {row}" if self.task.labels.time_unit == FRAME else super().when(row)


def _shortened(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"


class MarkovView(View[MarkovTask]):
    """The probabilities over time."""

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        states, first, last = style.row(strip, 2, 1, 1)
        self._draw_states(states, trials)
        for panel, step, which in ((first, 0, "first"), (last, -1, "last")):
            edges = (0.5, len(protocol[step]) + 0.5) * 2
            panels.field(panel, protocol[step], name="probability", extent=edges, aspect="auto")
            panels.label(panel, "from state", "to state", f"The {which} matrix to play")
            self._name_states(panel)

    @property
    def _states(self) -> list[str]:
        """The names in the file, or else numbers from 1."""
        names, count = self.task.labels.names, self.task.values.shape[1]
        named = len(names) == count and not any(map(is_stand_in, names))
        return [_shortened(name) for name in names] if named else [f"{n + 1}" for n in range(count)]

    def _draw_states(self, axes: Axes, trials: list[Shown]) -> None:
        """A colour for each state, and a kind of line for each trial."""
        kinds = [
            {"linewidth": 1, "linestyle": ":"} if trial.uncorrected else {"linewidth": 2.5}
            for trial in trials
        ]
        key: dict[str, Any] = {}
        for trial, kind in zip(trials, kinds, strict=True):
            axes.set_prop_cycle(None)
            self.over_time(axes, trial.rows, trial.stride, **kind)
            key[trial.name] = Line2D([], [], color=TARGET, **kind)
        if len(self._states) <= MOST_COLOURS:
            key = dict(zip(self._states, axes.lines[-len(self._states) :], strict=False)) | key
        self.over_time(axes, self.task.target, **WANTED)
        panels.key(axes, key | {"target": axes.lines[-1]}, loc="upper left", bbox_to_anchor=(1, 1))
        panels.label(axes, self.task.labels.time, "probability", "Target and chain")

    def _name_states(self, axes: Axes) -> None:
        names = self._states
        step = math.ceil(len(names) / MOST_TICKS)
        places, shown = range(1, len(names) + 1, step), names[::step]
        turned = 90 * (sum(map(len, shown)) > 20)
        axes.set_xticks(places, shown, parse_math=False, rotation=turned, fontsize="small")
        axes.set_yticks(places, shown, parse_math=False, fontsize="small")


class MembraneView(View[MembraneTask]):
    """The height over time and place."""

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        height, unit = self.task.labels.axis("height"), self.task.labels.unit
        curvature = f"spontaneous curvature (1/{unit})" if unit else "spontaneous curvature"
        wanted, cut, controls = style.row(strip, 1, 1, 1)
        # The row where the target is farthest from its start, of those that every trial has.
        stride = max(trial.stride for trial in trials)
        row = stride * int(
            (self.task.target[::stride] - self.task.target[0]).flatten(1).norm(dim=1).argmax()
        )
        shown = [
            (wanted, self.task.target, height, "Target"),
            (controls, protocol, curvature, "The protocol to play next"),
        ]
        for panel, rows, name, title in shown:
            if protocol.ndim == 2:
                self._over_time(panel, rows, name, title)
            else:  # of the protocol, the control that leads to that row
                frame = rows[max(row - (rows is protocol), 0)]
                panels.field(panel, frame, name=name, extent=self._edges(-1) + self._edges(-2))
                x, y = self.task.labels.axis("x"), self.task.labels.axis("y")
                panels.label(panel, x, y, f"{title}, at {self.when(row)}")
        self._profile(cut, trials, row)

    def _over_time(self, axes: Axes, rows: Tensor, name: str, title: str) -> None:
        extent = (*self.task.times[[0, -1]], *self._edges(-1))
        panels.field(axes, rows.T, name=name, extent=extent, aspect="auto")
        panels.label(axes, self.task.labels.time, self.task.labels.axis("x"), title)

    def _profile(self, axes: Axes, trials: list[Shown], row: int) -> None:
        """The heights along x in one `row`; of a plane, where the target varies most."""
        spacing, width = self.task.settings["spacing"], self.task.values.shape[-1]
        wanted = self.task.target[row].reshape(-1, width)
        y = int(wanted.std(1, correction=0).argmax())
        for trial in trials:
            heights = trial.rows[row // trial.stride].reshape(-1, width)[y]
            panels.lines(axes, heights, spacing, **trial.style)
        panels.lines(axes, wanted[y], spacing, **WANTED)
        panels.key(axes)
        where = f", y = {y * spacing:g}" * (len(wanted) > 1)
        title = f"Target and membrane at {self.when(row)}{where}"
        panels.label(axes, self.task.labels.axis("x"), self.task.labels.axis("height"), title)

    def _edges(self, axis: int) -> tuple[float, float]:
        spacing = self.task.settings["spacing"]
        return -0.5 * spacing, (self.task.values.shape[axis] - 0.5) * spacing


VIEWS: dict[type[Task], type[View[Any]]] = {
    Traces: TracesView,
    DefectTask: DefectView,
    FieldTask: FieldView,
    MarkovTask: MarkovView,
    MembraneTask: MembraneView,
}


def of(task: Task) -> View[Any]:
    return next(view(task) for kind, view in VIEWS.items() if isinstance(task, kind))
