"""The few-trial rule: invert the system's one-step response, and trust only the trials."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlocal.core import checks
from torchlocal.rules import parking
from torchlocal.rules.interfaces import Driven, Offer
from torchlocal.rules.live.responding import Responding
from torchlocal.rules.members import dot, per_member
from torchlocal.rules.smoothing import FEWEST_ROWS_FOR_NOISE, LONG, best_width, smooth, white_noise

TOLERATED_RISE = 2.0  # early rows often converge first, while the late ones briefly get worse
LARGEST_GAIN = 4.0
PATIENCE = 3  # rejections in a row, after which the anchor itself is played again


class AdaptiveRule(Responding):
    """Removes the error that a model predicts, and corrects for the model being wrong.

        λ ← λ + lr · gain · system.invert_response(target, trial)

    The system's answer may be wrong, so three numbers are learned from the trials. The gain is
    the ratio of the last step to the change that it brought about (Barzilai and Borwein). A
    trial that is much worse than the best is rejected, and half the step is tried. Noise that
    does not repeat from trial to trial sets a smoothing width. For a bead it also learns whether
    the trap waits at the protocol's first row before each trial, which then sets the start.

    The model is only a first guess. If measured trials contradict it, the response that is
    fitted to them takes over, as in `ResponseRule`, and `report` says so.

    Args:
        system: a system with `invert_response`.
        target: the wanted trajectory, `(steps + 1, ...)`.
        lr: a factor on every step.
        smooth: the Gaussian width of the update, as a time. `None` derives it from the noise.
        bounds: `(low, high)` for the protocol.
        max_step: the most that a control may change, in any row, from one trial to the next.
        **options: `base`, the optimizer class that applies the update, and its arguments.

    Example:
        >>> from systems import Bead
        >>> bead = Bead(steps=100, dt=0.01, tau=0.2)
        >>> _ = AdaptiveRule(bead, torch.linspace(0, 1, 101)).step(bead)
        >>> round(float(bead()[-1]), 3)
        1.0
    """

    reads: tuple[str, ...] = ("invert_response",)

    def __init__(
        self,
        system: Driven,
        target: Any,
        lr: float = 1.0,
        *,
        smooth: float | None = None,
        bounds: checks.Bounds | None = None,
        **options: Any,
    ) -> None:
        settings = {"smooth": None if smooth is None else checks.number("smooth", smooth)}
        super().__init__(system, target, lr, settings, bounds=bounds, **options)
        self._check_system()
        if self._few:
            self.traits.allow_gaps()
        self._heard: dict[str, Any] = {}

    def correction(self, trial: Tensor) -> Tensor:
        """The direction before smoothing."""
        change = self.traits.responsive().invert_response(self.target, trial)
        if parked := self._parking():
            change[0] -= parked[0] * self.traits.parkable().jolt((self.target - trial)[0])
        return -change

    def direction(self, trial: Tensor) -> Tensor:
        return smooth(self.correction(trial), self._width(trial))

    def judge(self, merit: Tensor, direction: Tensor) -> dict[str, Tensor]:
        old = self.memory
        rejections = old.get("rejections", torch.zeros_like(merit))
        accepted = merit <= TOLERATED_RISE * old["best_merit"]
        # After PATIENCE rejections this is the anchor again, whose old merit may have been luck.
        accepted |= (merit <= old["merit"]) | self._replays(merit)
        accepted |= self._out_of_bounds(old["anchor"], merit)
        trials = old.get("trials", torch.ones_like(merit)) + 1
        # Steps of 1/n average the noise of n trials, and still reach any distance in the end.
        gain = torch.maximum(self.next_gain(merit, direction), 1 / trials)
        return {
            "accepted": accepted,
            "gain": torch.where(accepted, gain, old["gain"] / 2),
            "rejections": torch.where(accepted, 0, rejections + 1),
            "trials": trials,
        }

    def next_gain(self, merit: Tensor, direction: Tensor) -> Tensor:
        """The gain that would have made the last step exact, within a factor 2 of the last."""
        old = self.memory
        step, effect = old["anchor"] - self.system.protocol, old["direction"] - direction
        secant = (dot(step, effect, merit) / dot(effect, effect, merit)).to(merit)
        gain = torch.where(secant > 0, secant, old["gain"])
        return gain.clamp(old["gain"] / 2, (2 * old["gain"]).clamp(max=LARGEST_GAIN))

    def guess(self, trial: Tensor) -> Tensor:
        update = super().guess(trial)
        if "rejections" in self._pending:
            update = update * per_member(self._pending["rejections"] < PATIENCE, update)
        if parked := self._parking():
            mended = self.system.protocol[0] + (self.target - trial)[0]
            update[0] = torch.where(parked[1], self._pending["anchor"][0] - mended, update[0])
        return update

    def learn(self) -> None:
        if self.traits.parkable:
            self.memory["starts"] = self._starts()
        super().learn()
        self.memory.update(self._heard)

    def _replays(self, merit: Tensor) -> Tensor:
        """Whether the trial is one of the anchor, for each member."""
        moved = self.memory["anchor"] - self.system.protocol
        return (dot(moved, moved, merit) == 0).to(merit.device)

    def _check_system(self) -> None:
        Offer(self.system, *self.reads)(type(self).__name__)

    def _starts(self) -> Tensor:
        first_row = self.system.protocol.detach()[0]
        return parking.with_trial(self.memory.get("starts"), first_row, self.mended[0])

    def _parking(self) -> tuple[Tensor, Tensor] | None:
        """`parking.verdict`; or `None` while every trial has started where the model does."""
        if not self.traits.parkable or self.trial.is_meta:
            return None
        starts = self._starts()
        if (starts[:, 1] == self.traits.parkable().start).all():
            return None
        return self._once("parking", lambda: parking.verdict(starts, self.target - self.mended))

    def _width(self, trial: Tensor) -> float:
        """The smoothing width in rows."""
        if self.settings["smooth"] is not None:
            return float(self.settings["smooth"] / self.interval)
        least = self.traits.smoothing_time(self.target) / self.interval
        return max(least, self._width_for_noise(trial))

    def _width_for_noise(self, trial: Tensor) -> float:
        """The width that the measurement's noise calls for. `advance` remembers that noise."""
        noise = self.memory.get("noise", math.inf)
        if noise == 0 or len(trial) < FEWEST_ROWS_FOR_NOISE or trial.is_meta:
            return 0.0
        seen = self.traits.mean(trial)
        residual = self.traits.mean(self.target) - seen
        # A rough signal can pass for noise in any one of these, but noise shows in them all.
        witnesses = [seen, residual]
        if "residual" in self.memory:
            witnesses.append((residual - self.memory["residual"]) / math.sqrt(2))
        noise = min(noise, *map(white_noise, witnesses))
        self._heard = (
            {"noise": noise, "residual": residual} if len(trial) <= LONG else {"noise": noise}
        )
        return best_width(residual, noise) if noise else 0.0
