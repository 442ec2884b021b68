"""Feedback for a bead, from its model, and for any apparatus, from its fitted response."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlocal.rules.fitted import Fitted
from torchlocal.rules.live import models
from torchlocal.rules.live.linear import ClosedLoop, Course, OpenLoop
from torchlocal.rules.live.rule import Live
from torchlocal.rules.live.trial import Pilot
from torchlocal.rules.measuring import LOST
from torchlocal.rules.response.knowledge import Knowledge
from torchlocal.rules.response.signals import bridged
from torchlocal.rules.response.storage import unpacked
from torchlocal.rules.smoothing import best_width, smooth, white_noise

TRUSTED = 0.1  # a response whose gain had to fall below this share is wrong
SETBACK = 4.0  # times the least loss under feedback
CHECKS = 3  # open-loop trials in which a response that has failed is fitted anew


class Responding(Live, Fitted):
    """`Fitted` with feedback. With no response to go by, a live trial is an ordinary one.

    The fit never sees a trial under feedback: there the control answers the noise, which would
    bias it. So when the response fails, the next few trials run without feedback.
    """

    def pilot(self, gain: float) -> Pilot:
        if not (self._fit_leads or self.traits.parkable):
            raise TypeError(
                f"{type(self).__name__}.live() knows no response of {type(self.system).__name__} "
                "to draw feedback from; use ResponseRule, which fits one, on a few measured values."
            )
        protocol, rows = self.system.protocol, len(self.target)
        parts = self.target, protocol, *self.allowed()
        target, ahead, low, high = (self._host(part)[0].T.copy() for part in parts)
        shapes = tuple(self.target.shape[1:]), tuple(protocol.shape[1:])
        course = Course(target, shapes[0], ahead, low, high, shapes[1])
        if gain < TRUSTED or self.memory.get("checks") or self.probing:
            return OpenLoop(course)
        if not self._fit_leads:
            jolts = self._host(self.traits.parkable().jolt(torch.ones_like(self.target[:1])))
            return ClosedLoop(course, models.relaxing(1 / (1 + jolts[0]), rows), gain)
        fit = self._fit()
        return ClosedLoop(course, fit.loop(), gain) if fit and fit.ready else OpenLoop(course)

    def store(self, states: Tensor, record: dict[str, Any]) -> None:
        states = states.reshape(self.target.shape)
        if self.traits.observing:
            self.traits.observing().observe(states)
        else:
            self.system.trajectory = states

    def lesson(self, record: dict[str, Any]) -> Tensor:
        errors, feedback = (unpacked(record[name]).T for name in ("errors", "feedback"))
        errors, feedback = bridged(errors), np.pad(feedback, ((0, 0), (0, 1)))
        if fit := self._fit():
            return self._tensor(fit.change(errors, feedback)[None], self.system.protocol)
        bead, error = self.traits.parkable(), self._tensor(errors[None], self.target)
        change = bead.invert_response(error, torch.zeros_like(error))
        change = change + self._tensor(feedback[None], change)
        change[0] -= bead.jolt(error[0])  # where a trial starts is the business of its feedback
        if self.settings["smooth"] is not None:
            return smooth(change, self.settings["smooth"] / self.interval)
        noise = _noise(change)
        # Unsmoothed, a delay that the model lacks would make the fastest wiggles grow.
        return smooth(change, max(best_width(change, noise) if noise else 0, 2 / record["gain"]))

    def live_update(self, record: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
        """After a much worse trial, return to the best protocol; after two, check the response."""
        protocol, old = self.system.protocol.detach(), self.memory
        cost, least = record["cost"], old.get("least_cost", np.inf)
        safe, setbacks = old.get("safe", protocol), old.get("setbacks", 0)
        again = torch.equal(safe, protocol)  # then no step is to blame
        if record["gain"] < TRUSTED or (cost > SETBACK * least and not again):
            checks = CHECKS if setbacks or record["gain"] < TRUSTED else 0
            share = old.get("share", 1.0) / 2
            return protocol - safe, {"checks": checks, "setbacks": setbacks + 1, "share": share}
        if record["rang"]:  # a response that is so far off would teach nonsense
            return torch.zeros_like(protocol), {}
        update, kept = super().live_update(record)
        kept["setbacks"] = setbacks if again and cost <= SETBACK * least else 0
        best = {"safe": protocol.clone(), "least_cost": cost}
        return update, kept | (best if cost < least or again else {})

    def advance(self) -> None:
        live, memory = self.record is not None, self.memory
        super().advance()
        if live and memory.get("checks"):  # the earlier trials may be of another apparatus
            for name in ("knowledge", "advice", "last"):
                memory.pop(name, None)

    def learn(self) -> None:
        fitted, memory = "knowledge" in self.memory and self._fit_leads, self.memory
        super().learn()
        for name in ("safe", "least_cost", "setbacks", "lesson"):
            memory.pop(name, None)
        if self._fit_leads and not fitted:  # a new response deserves its full gain
            memory.pop("feedback_gain", None)
        if memory.get("checks"):
            memory["checks"] -= 1

    @property
    def mended(self) -> Tensor:
        if (record := self.record) is None:
            return super().mended
        errors = unpacked(record["errors"]).T
        bridges = self.target - self._tensor(bridged(errors)[None], self.target)
        return self.trial.where(self._tensor(np.isnan(errors)[None], self.target) == 0, bridges)

    @property
    def lost(self) -> bool:
        if (record := self.record) is None:
            return super().lost
        return bool(record["errors"].isnan().double().mean(0).max() > LOST)

    def causes(self) -> list[tuple[str, str]]:
        if self.record is None:
            return super().causes()
        return [("ringing", self.ringing()) if self.ringing() else ("feedback", "")]

    def report(self) -> str:
        return super().report() if self.record is None else self.ringing()

    def failure(self) -> str | None:
        return super().failure() if self.record is None else None

    @property
    def _checks(self) -> bool:
        return self.record is None and super()._checks

    def _knowledge(self) -> list[Knowledge]:
        if self.record is None:
            return super()._knowledge()
        return list(unpacked(self.memory.get("knowledge", [])))

    @property
    def _first_share(self) -> float:
        """A protocol that open-loop trials have learned is worth as much as one more trial."""
        return 0.5 if "knowledge" in self.memory else 1.0

    @property
    def _fit_leads(self) -> bool:
        known: list[Knowledge] = unpacked(self.memory.get("knowledge", []))
        return known[0].leads if known else self._leads_at_first

    def _fit(self) -> models.Fit | None:
        """What the open-loop trials have shown, if that makes the steps."""
        known: list[Knowledge] = unpacked(self.memory.get("knowledge", []))
        if not (known and known[0].leads and known[0].response):
            return None
        return models.Fit(known[0], self._goals()[0], self._controls(self.system.protocol)[0])


def _noise(rows: Tensor) -> float:
    """White noise that would hide that on `rows`, which the loop has coloured."""
    sums = (rows[: len(rows) // n * n].unflatten(0, (-1, n)).sum(1) / n**0.5 for n in (1, 2, 4, 8))
    return min(1.2 * max(map(white_noise, sums)), 2.5 * white_noise(rows))
