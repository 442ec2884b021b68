"""What `DefectRule` plays ahead under feedback, and how it learns that."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlocal.rules.live.rule import Live
from torchlocal.rules.live.trial import Pilot
from torchlocal.rules.nematic import paths, tracks
from torchlocal.rules.nematic.pilot import DefectPilot, Route, capped
from torchlocal.rules.nematic.steering import DRAG, spots
from torchlocal.rules.response.signals import Array
from torchlocal.rules.smoothing import smooth

LR = 0.35  # `DefectRule`'s default
STRONGEST = 0.7  # times the friction; a stronger push nucleates defects
BOLDER, BOLDEST = (
    1.2,
    1.44,
)  # the cap rises if the motors prove too weak, and falls if they nucleate
SMOOTHED = 5.0  # rows; enough to take out any ringing


class Piloted(Live):
    """Learns a push for each defect and row, which travels with the defect.

    `system.protocol` shows it as it is played to defects that are on their paths. Whatever else
    the protocol holds, as from open-loop trials, is played in its fixed place.
    """

    periodic: bool
    _charge: Tensor

    def pilot(self, gain: float) -> Pilot:
        protocol, path = self.system.protocol.detach(), self.target
        push = self.memory.get("push")
        if (
            push is None
        ):  # unless the protocol already drives them, the defects need the path's pace
            push = path.diff(dim=0) / self._mobility * bool(protocol.min() == protocol.max())
            push = smooth(push, SMOOTHED)
        low, high = (bound.cpu() for bound in self.allowed())
        route = Route(
            path=_host(path),
            charge=_host(self._charge.expand(path.shape[1])),
            period=np.array(protocol.shape[:0:-1]) if self.periodic else None,
            push=capped(_host(push), self._cap),
            learned="push" in self.memory,
            mobility=self._mobility,
            cap=self._cap,
            fixed=self._fixed().cpu(),
            low=low,
            high=high,
            draw=self._draw,
        )
        return DefectPilot(route, self.traits.surveyed() if self.traits.surveyed else None, gain)

    def store(self, states: Tensor, record: dict[str, Any]) -> None:
        positions = paths.as_positions(self.traits, record["positions"], self.target)
        self.system.trajectory = states if states.ndim == 4 else positions

    def lesson(self, record: dict[str, Any]) -> Tensor:
        """The feedback, and the further push that would have kept each miss from changing."""
        error = self.target - record["positions"].to(self.target)
        needed = record["feedback"].to(error) + error.diff(dim=0) / self._mobility
        seen = ~needed.isnan()
        followed = tracks.row_numbers(seen) <= tracks.neighbours(seen)[0][-1]
        return smooth(tracks.fill_gaps(needed).nan_to_num() * followed, SMOOTHED)

    def adopt(self, change: Tensor) -> tuple[Tensor, dict[str, Any]]:
        record, lr = self.record, float(self.settings["lr"])
        assert record is not None
        if not lr:
            return torch.zeros_like(self.system.protocol), {}
        boldness, most = self.memory.get("boldness", (1.0, BOLDEST))
        if not record["newborn"].isnan().all():
            boldness = most = boldness / BOLDER
        elif record["overtaxed"] > SMOOTHED:
            boldness = min(BOLDER * boldness, most)
        wanted = _host(record["push"]) + lr / self._unit * _host(change)
        push = change.new_tensor(capped(wanted, self._usual_cap * boldness))
        fixed, tails = self._fixed(), record["tails"].to(change)
        update = (self.system.protocol - self._shown(fixed, push, tails)) / lr
        kept = {"push": push, "tails": tails, "fixed": fixed, "boldness": (boldness, most)}
        return update, kept

    def _fixed(self) -> Tensor:
        """The part of the protocol that does not travel. It takes up whatever else changed that."""
        protocol, old = self.system.protocol.detach(), self.memory
        if "push" not in old:
            return protocol.clone()
        fixed: Tensor = old["fixed"]
        return fixed + protocol - self._shown(fixed, old["push"], old["tails"])

    def _shown(self, fixed: Tensor, push: Tensor, tails: Tensor) -> Tensor:
        return self.project(
            fixed + self._draw((self.target[:-1] + self.target[1:]) / 2, push, tails)
        )

    @property
    def _draw(self) -> functools.partial[Tensor]:
        shape, width = self.system.protocol.shape, self.settings["width"]
        return functools.partial(spots, width=width, shape=shape, periodic=self.periodic)

    @property
    def _unit(self) -> float:
        """The `lr` that the rule was built with, which says what a unit of activity is worth."""
        return float(self.defaults["lr"]) or LR

    @property
    def _friction(self) -> float:
        """The material's; or that at which a push of 7 `lr` moves a defect 4 cells in `lead`."""
        return self.traits.friction or DRAG * 7 * self._unit * (self.settings["lead"] or 400) / 4

    @property
    def _mobility(self) -> float:
        return DRAG / self._friction * self.interval

    @property
    def _usual_cap(self) -> float:
        return STRONGEST * (self.traits.friction or 10 * self._unit / LR)

    @property
    def _cap(self) -> float:
        return float(self._usual_cap * self.memory.get("boldness", [1.0])[0])


def _host(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()
