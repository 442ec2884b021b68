"""`learn bead`: the trap positions that lead a bead along a trace."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from systems import Bead
from torchlocal import tables
from torchlocal.cli.tasks.base import Task
from torchlocal.plots import panels
from torchlocal.plots.style import PROTOCOL, TARGET, TRIAL
from torchlocal.rules.smoothing import white_noise
from torchlocal.tables import Series

ROWS_PER_WRITE = 100_000
FEWEST_FOR_NOISE = 32
FOLLOWS = 0.4  # between a start that ignores the trap, 0, and one that sits in it, about 1
NOTABLE_START = 0.05  # of the rms error
NOTABLE_JITTER = 0.01  # of the target's range


class ParkedBead(Bead):
    """A bead whose trap may wait at the protocol's first row before each trial, as many labs' do.

    That row then sets the start. To jolt the bead out of a wrong start with it, as suits a fixed
    start, would put the next start farther off by the factor τ / dt.
    """

    parked = False

    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        change = super().invert_response(target, trial)
        if self.parked:
            change[0] -= (target[0] - trial[0]) / (self.dt / self.tau).expm1()
        return change


class BeadTask(Task):
    """The bead starts where the trace starts, with the trap at rest on it."""

    name = "bead"
    tolerance = 1e-14
    protocol_file = "protocol.csv"

    @staticmethod
    def read(path: str, columns: dict[str, Any], like: Task | None = None) -> Series:
        return tables.read_trace(path, **columns)

    def model(self) -> Bead:
        bead = ParkedBead(self.steps, self.labels.dt, self.settings["tau"], start=self.target[0])
        bead.protocol.detach().fill_(self.target[0])
        return bead

    def step(self, rule: Any, protocols: list[Tensor], starts: list[Tensor]) -> None:
        """Learn from the measurements whether the first row sets the start, and step to suit."""
        traps, beads = torch.stack([protocol[0] for protocol in protocols]), torch.stack(starts)
        noise = white_noise(rule.trial - rule.target) if self.steps >= FEWEST_FOR_NOISE else 0.0
        slope, doubt = _slope(traps, beads, noise)
        rule.system.parked = slope + doubt > FOLLOWS
        rule.step()
        miss = self.target[0] - beads[-1]
        starts_off = abs(miss) > max(2 * noise, NOTABLE_START * self.error(rule))
        if rule.system.parked and (starts_off or slope - doubt > FOLLOWS):
            protocol = rule.system.protocol.detach()
            protocol[0] = traps[-1] + miss
            protocol.copy_(rule.project(protocol))

    def notes(self) -> list[str]:
        if self.settings["smooth"] is not None or self.steps < FEWEST_FOR_NOISE:
            return []
        jitter = white_noise(self.values) / -np.expm1(-self.labels.dt / self.settings["tau"])
        if jitter <= NOTABLE_JITTER * float(self.values.max() - self.values.min()):
            return []
        return [
            f"The trace is rough, so the trap will jitter by about {self.labels.amount(jitter)} "
            f"to follow it. If that is noise, give --smooth, such as {10 * self.labels.dt:.1g}."
        ]

    def write_protocol(self, path: Path, protocol: Tensor) -> None:
        table = np.column_stack([self.times[:-1], protocol.numpy()])
        with path.open("w", encoding="ascii", newline="") as file:
            file.write("time,trap\n")
            for rows in np.split(table, range(ROWS_PER_WRITE, len(table), ROWS_PER_WRITE)):
                file.write("%.15g,%.15g\n" * len(rows) % tuple(rows.ravel().tolist()))

    def draw(self, axes: list[Axes], rule: Any, protocol: Tensor) -> None:
        bead, trap, lead = axes
        labels = self.labels
        if self.settings["smooth"]:
            self.over_time(bead, self.values, color="0.8", label="file")
        self.over_time(bead, self.achieved(rule), color=TRIAL, linewidth=2, label="bead")
        self.over_time(bead, self.target, color=TARGET, linewidth=1, linestyle="--", label="target")
        bead.legend(edgecolor="none")
        self.over_time(trap, protocol, color=PROTOCOL, drawstyle="steps-post")
        self.over_time(lead, protocol - self.target[:-1], color=PROTOCOL, drawstyle="steps-post")
        panels.label(bead, labels.time, labels.axis("position", 0), "Target and bead")
        panels.label(trap, labels.time, labels.axis("trap"), "The protocol to play")
        panels.label(lead, labels.time, labels.axis("trap − target"), "How far the trap leads")


def _slope(traps: Tensor, beads: Tensor, noise: float) -> tuple[float, float]:
    """How far the bead's start moves with the trap's first row, and two standard errors of that."""
    moves = traps - traps.mean()
    spread = float(moves.norm())
    if spread == 0:
        return 0.0, math.inf
    return float(moves @ (beads - beads.mean())) / spread**2, 2 * noise / spread
