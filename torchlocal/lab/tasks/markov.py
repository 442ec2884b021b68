"""`learn markov`: the transition matrices that carry a distribution through given rows."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from systems import MarkovChain
from torchlocal.lab.labels import Labels
from torchlocal.lab.tasks.base import Task, Work
from torchlocal.tables import InputError, Series

ROUNDED = 0.025  # how far five probabilities with two decimals may miss a sum of 1
NOTABLE_MISS = 1e-3  # a rule of thumb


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
