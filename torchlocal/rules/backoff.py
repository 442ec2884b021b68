"""Backing off: when a trial gets worse, return to a better one and take a shorter step."""

from typing import Any

import torch
from torch import Tensor

from torchlocal.rules.trajectory import TrajectoryRule


class BackingOff(TrajectoryRule):
    """Steps from the last trial that it accepted. A subclass writes `direction` and `judge`.

    `protocol ← anchor − lr · gain · direction`, where the anchor is the protocol of the last
    accepted trial and `direction` was read from that trial. Each batch member has its own
    anchor and gain.
    """

    def direction(self, trial: Tensor) -> Tensor:
        """The full local update for `trial`, `(steps, ...)`."""
        raise NotImplementedError

    def merit(self) -> Tensor:
        """How bad the stored trial is, `(*batch,)`; infinity for one that must be rejected."""
        return self.errors().mean(0)

    def judge(self, merit: Tensor, direction: Tensor) -> dict[str, Tensor]:
        """The verdict on a trial after the first: `accepted`, `best` and the next `gain`.

        Further entries are kept in `memory` for the next verdict.
        """
        raise NotImplementedError

    def update(self, trial: Tensor) -> Tensor:
        self._pending = self._review(trial)
        direction = self._pending["direction"]
        return per_member(self._pending["gain"], direction) * direction

    def advance(self) -> None:
        self.memory.update(self._pending)
        self.system.protocol.copy_(self.memory["anchor"])
        super().advance()

    @torch.no_grad()
    def best_protocol(self) -> Tensor:
        """The best protocol that has had a trial, counting the stored one."""
        if self.memory and not self.has_new_trial:
            best: Tensor = self.memory["best_protocol"]
            return best
        return self._review(self.trial)["best_protocol"]

    @torch.no_grad()
    def retreat(self) -> None:
        """Halve the last step, whose trial could not be run to its end."""
        self.memory["gain"] = self.memory["gain"] / 2
        self.system.protocol.lerp_(self.memory["anchor"], 0.5)

    def forget(self) -> None:
        """Drop the earlier trials, as when moving from a model to the apparatus."""
        self.memory.clear()

    def _review(self, trial: Tensor) -> dict[str, Tensor]:
        """What `memory` becomes once `trial` is taken into account."""
        merit, direction, old = self.merit(), self.direction(trial), self.memory
        protocol = self.system.protocol.detach().clone()
        anchor = {"anchor": protocol, "direction": direction, "merit": merit}
        best = {"best_protocol": protocol, "best_merit": merit}
        if "anchor" not in old:
            return {**anchor, **best, "gain": torch.ones_like(merit)}
        verdict = self.judge(merit, direction)
        return verdict | pick(verdict["accepted"], anchor, old) | pick(verdict["best"], best, old)


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """`values` `(*batch,)`, shaped to broadcast against `like` `(steps, *batch, ...)`."""
    return values.reshape(values.shape + (1,) * (like.ndim - 1 - values.ndim))


def pick(take: Tensor, new: dict[str, Tensor], old: dict[str, Any]) -> dict[str, Tensor]:
    """`new` for the members that `take` marks, and `old` for the others."""
    return {
        name: torch.where(per_member(take, value), value, old[name]) for name, value in new.items()
    }
