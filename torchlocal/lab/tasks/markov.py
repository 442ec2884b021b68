"""`learn markov`: the transition matrices that carry a distribution through given rows."""

import warnings
from typing import Any, Self

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from systems import MarkovChain
from torchlocal.lab.tasks.base import Labels, Task, Work
from torchlocal.plots import panels
from torchlocal.plots.style import TARGET, TRIAL
from torchlocal.rules.backoff import BackingOff
from torchlocal.tables import InputError, Series

ROUNDED = 0.025  # how far probabilities with two decimals may miss a sum of 1
NOTABLE_MISS = 1e-3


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

    def draw(self, axes: list[Axes], rule: BackingOff, protocol: Tensor) -> None:
        states, first, last = axes
        self.over_time(states, self.achieved(rule), color=TRIAL, linewidth=2, label="chain")
        self.over_time(states, self.target, color=TARGET, linewidth=1, ls="--", label="target")
        states.legend(edgecolor="none")
        panels.label(states, self.labels.time, "probability", "Target and chain, a line per state")
        for panel, row, which in ((first, 0, "first"), (last, -1, "last")):
            edges = (0.5, len(protocol[row]) + 0.5) * 2
            panels.field(panel, protocol[row], name="probability of the jump", extent=edges)
            panels.label(panel, "from state", "to state", f"The {which} matrix to play")
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True))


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
