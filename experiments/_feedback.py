"""Tasks that need feedback: stand-ins for a nematic and a bead that never repeat themselves."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments._plants import Array, Play
from systems import ActiveNematic, Bead, defect_pair, director_field, find_defects


def pair(cells: int = 64, apart: float = 24.0, scatter: float = 0.0) -> Tensor:
    """A relaxed pair in the middle of the grid, each coordinate off by `scatter` rms."""
    ends = cells / 2 + 0.5 + torch.tensor([[apart / 2, 0], [-apart / 2, 0]])
    plus, minus = ends + scatter * torch.randn(2, 2)
    return ActiveNematic(defect_pair((cells, cells), plus, minus), steps=1).forward()[-1]


def braid(field: Tensor, turns: float, steps: int) -> Tensor:
    """The paths on which the defects of `field` circle their centre, `(steps + 1, n, 2)`."""
    start = find_defects(field).position
    centre, angle = start.mean(0), torch.linspace(0, 2 * math.pi * turns, steps + 1)
    turned = torch.exp(1j * angle[:, None]) * torch.view_as_complex(start - centre)
    return centre + torch.view_as_real(turned)


class SluggishNematic(ActiveNematic):
    """Its motors are `strength` times as strong as the rule expects, and `lag` of a row late."""

    def __init__(self, field: Tensor, steps: int, strength: float = 1.0, lag: float = 0.0) -> None:
        super().__init__(field, steps)
        self.strength, self.lag = strength, lag

    def evolve(self, protocol: Tensor) -> Tensor:
        before = torch.cat([torch.zeros_like(protocol[:1]), protocol[:-1]])
        return super().evolve(self.strength * protocol.lerp(before, self.lag))

    def first_row(self) -> Tensor:
        self._before = torch.zeros_like(self.protocol[0])
        return super().first_row()

    def next_row(self, state: Tensor, control: Tensor) -> Tensor:
        felt, self._before = control.lerp(self._before, self.lag), control
        return super().next_row(state, self.strength * felt)


def thermal_trial(
    bead: Bead, act: Any, tau: float, gain: float, delay: int = 1, noise: float = 0.1
) -> tuple[Tensor, Tensor]:
    """The true and the measured path of a bead whose thermal spread is 1, and whose trap is late.

    `act` takes the measured position and gives the trap's.
    """
    kept = math.exp(-bead.dt / tau)
    kicks, blur = torch.randn(2, bead.steps + 1).double().numpy()
    path, traps = [kicks[0]], [0.0] * delay
    for row in range(bead.steps):
        traps.append(float(act(path[-1] + noise * blur[row])))
        moved = kept * path[-1] + (1 - kept) * gain * traps[row]
        path.append(moved + math.sqrt(1 - kept**2) * kicks[row + 1])
    return torch.tensor(path), torch.tensor(path + noise * blur)


def stepped(trial: Any, impulse: Array, disturbance: Array, bend: Any = lambda u: u) -> Array:
    """A live trial on a linear apparatus with `impulse` `(steps + 1, sensors, controls)`.

    `disturbance` `(steps + 1, sensors)` adds to the measurement, which is returned. `bend` is the
    actuator's curve.
    """
    measured = disturbance.copy()
    for row in range(len(measured) - 1):
        control = bend(trial.act(measured[row]))
        measured[row + 1 :] += impulse[1 : len(measured) - row] @ control
    trial.finish(measured[-1])
    return measured


def impulse_of(play: Play, controls: int, steps: int) -> Array:
    """That of a linear `play`, `(steps + 1, sensors, controls)`."""
    return np.stack([play(np.outer(np.eye(1, steps), one)) for one in np.eye(controls)], -1)


def two_pairs(cells: int = 96, side: float = 28.0) -> Tensor:
    """Four relaxed defects on the corners of a square, with like charges opposite each other."""
    low, high = (cells + 1 - side) / 2, (cells + 1 + side) / 2
    ends = ((high, low), (low, low)), ((low, high), (high, high))
    pairs = (defect_pair((cells, cells), *both) for both in ends)
    angle = torch.stack([torch.atan2(2 * xy, xx - yy) / 2 for xx, xy, yy in pairs]).sum(0)
    return ActiveNematic(director_field(angle), steps=2).forward()[-1]


def steered(nematic: ActiveNematic, trial: Any, see: Any = lambda field: field) -> None:
    """Run a live `trial` on `nematic`, of which it is shown what `see` gives."""
    field = nematic.first_row()
    for _ in range(nematic.steps):
        field = nematic.next_row(field, torch.as_tensor(trial.act(see(field))))
    trial.finish(see(field))
