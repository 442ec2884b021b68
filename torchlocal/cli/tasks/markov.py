"""`learn markov`: the transition matrices that carry a distribution through given rows."""

from typing import Any, Self

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from systems import MarkovChain
from torchlocal.cli.tasks.base import Labels, Task
from torchlocal.plots import panels
from torchlocal.plots.style import TARGET, TRIAL
from torchlocal.tables import InputError, Series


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
        return cls(torch.tensor(series.values), Labels.of(series, series.dt or 1.0), settings)

    def model(self) -> MarkovChain:
        return MarkovChain(self.target[0], self.steps, seed=self.settings["seed"])

    def draw(self, axes: list[Axes], rule: Any, protocol: Tensor) -> None:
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
