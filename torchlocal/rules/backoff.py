"""Backing off: when a trial gets worse, return to a better one and take a shorter step."""

import torch
from torch import Tensor

from torchlocal.rules.members import per_member, pick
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

    def judge(self, merit: Tensor, direction: Tensor) -> dict[str, Tensor]:
        """The verdict on a trial after the first: `accepted`, and the next `gain`.

        Further entries are kept in `memory` for the next verdict.
        """
        raise NotImplementedError

    def update(self, trial: Tensor) -> Tensor:
        self._pending = self._review(trial)
        direction = self._pending["direction"]
        return per_member(self._pending["gain"], direction) * direction

    def advance(self) -> None:
        self.keep_if_best()
        self.memory.update(self._pending)
        super().advance()

    def _rewind(self) -> None:
        self.system.protocol.copy_(self.memory["anchor"])

    @torch.no_grad()
    def best_protocol(self) -> Tensor:
        """The best protocol that has had a trial, counting the stored one."""
        if "best_protocol" in self.memory and (not self.has_new_trial or self.lost):
            return self.best["protocol"]
        return self._with_stored_trial()["best_protocol"]

    @property
    def backed_off(self) -> bool:
        """Whether the last step rejected its trial, and started from an earlier one."""
        return "accepted" in self.memory and not self.memory["accepted"].all()

    @torch.no_grad()
    def retreat(self) -> None:
        """Halve the last step, whose trial could not be run to its end."""
        self.memory["gain"] = self.memory["gain"] / 2
        self.system.protocol.lerp_(self.memory["anchor"], 0.5)

    def forget(self) -> None:
        """Drop the earlier trials, as when moving from a model to the apparatus."""
        self.memory.clear()
        vars(self).pop("_found", None)

    def _review(self, trial: Tensor) -> dict[str, Tensor]:
        """What `memory` becomes once `trial` is taken into account."""
        merit, direction, old = self.merit(), self.direction(trial), self.memory
        protocol = self.system.protocol.detach().clone()
        anchor = {"anchor": protocol, "direction": direction, "merit": merit}
        if "anchor" not in old:
            return anchor | {"gain": torch.ones_like(merit)}
        verdict = self.judge(merit, direction)
        return verdict | pick(verdict["accepted"], anchor, old)
