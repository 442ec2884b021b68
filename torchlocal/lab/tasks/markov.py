"""`learn markov`: the transition matrices that carry a distribution through given rows."""

import math
import warnings
from typing import Any, Self

import torch
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from torch import Tensor

from systems import MarkovChain
from torchlocal.lab.tasks.base import WANTED, Labels, Shown, Task, Work, is_stand_in
from torchlocal.plots import panels
from torchlocal.plots.style import TARGET, row
from torchlocal.rules.composed import ComposedRule
from torchlocal.tables import InputError, Series

ROUNDED = 0.025  # how far five probabilities with two decimals may miss a sum of 1
NOTABLE_MISS = 1e-3  # a rule of thumb
MOST_COLOURS, MOST_TICKS = 10, 24  # states that are named in the key, and beside a matrix


class MarkovTask(Task):
    """The chain starts from the first row. Times are optional, since a chain only counts steps."""

    name = "markov"
    tolerance = 1e-8

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        if series.values.ndim != 2 or series.values.shape[1] < 2:
            raise InputError(
                series.source,
                f"its values have shape {series.values.shape}; give a row for each time, with "
                "the probabilities of two or more states.",
            )
        return cls(_probabilities(series), Labels.of(series, series.dt or 1.0), settings)

    def work(self) -> Work:
        entries = self.values.numel() * self.values.shape[-1]
        return Work(entries, 1, entries)

    def model(self) -> MarkovChain:
        return MarkovChain(self.target[0], self.steps, seed=self.settings["seed"])

    def draw(
        self, strip: SubFigure, rule: ComposedRule, protocol: Tensor, trials: list[Shown]
    ) -> None:
        states, first, last = row(strip, 2, 1, 1)
        self._draw_states(states, trials)
        for panel, step, which in ((first, 0, "first"), (last, -1, "last")):
            edges = (0.5, len(protocol[step]) + 0.5) * 2
            panels.field(panel, protocol[step], name="probability", extent=edges, aspect="auto")
            panels.label(panel, "from state", "to state", f"The {which} matrix to play")
            self._name_states(panel)

    @property
    def _states(self) -> list[str]:
        """The names in the file, or else numbers from 1."""
        names, count = self.labels.names, self.values.shape[1]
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
        self.over_time(axes, self.target, **WANTED)
        panels.key(axes, key | {"target": axes.lines[-1]}, loc="upper left", bbox_to_anchor=(1, 1))
        panels.label(axes, self.labels.time, "probability", "Target and chain")

    def _name_states(self, axes: Axes) -> None:
        names = self._states
        step = math.ceil(len(names) / MOST_TICKS)
        places, shown = range(1, len(names) + 1, step), names[::step]
        turned = 90 * (sum(map(len, shown)) > 20)
        axes.set_xticks(places, shown, parse_math=False, rotation=turned, fontsize="small")
        axes.set_yticks(places, shown, parse_math=False, fontsize="small")


def _shortened(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"


def _probabilities(series: Series) -> Tensor:
    """The rows of `series`, scaled to sum to 1 where rounding explains that they do not."""
    rows = torch.tensor(series.values)
    totals = rows.sum(1, keepdim=True)
    misses = (totals - 1).abs()
    if misses.max() > ROUNDED:
        row = int((misses > ROUNDED).nonzero()[0, 0])
        raise InputError(
            series.source,
            f"row {row} (the first row of numbers is 0) is not a probability vector: it sums to "
            f"{float(totals[row]):.6g}, not 1; divide counts or percentages by their sum.",
        )
    if misses.max() > NOTABLE_MISS:
        warnings.warn(
            f"{series.source}: its rows miss a sum of 1 by up to {misses.max():.2g}. That is taken "
            "for rounding, and each row is divided by its sum.",
            stacklevel=1,
        )
    return rows / totals
