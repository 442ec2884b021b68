"""What all rules with feedback share: telling a live trial from others, and stepping from it."""

import functools
import math
import warnings
import zlib
from typing import Any

import torch
from torch import Tensor

from torchlocal.core import checks
from torchlocal.core.precision import precise
from torchlocal.rules.backoff import BackingOff
from torchlocal.rules.live.guard import OFF
from torchlocal.rules.live.trial import LiveTrial, Pilot
from torchlocal.rules.mark import Mark
from torchlocal.rules.response.signals import Array
from torchlocal.rules.response.storage import packed
from torchlocal.rules.trajectory import BEST, TrajectoryRule

RECOVERY = 1.1  # of a lowered gain, with each step
CONVERGING, PERSISTENT = 0.5, 0.5  # a lesson's size over the last one's; the cosine between them


class Live(BackingOff):
    """`BackingOff` with trials under feedback. A subclass writes `pilot`, `store` and `lesson`.

    Such a trial did not play `system.protocol`, so it takes no part in what is learned from open
    loops. Its loss is mostly chance, so it is never rejected, and the latest counts as the best.
    Instead, the steps shrink as 1/n once they no longer agree, which averages the chance away.
    """

    def pilot(self, gain: float) -> Pilot:
        """The feedback law for the next trial, at the share `gain` of its design."""
        raise NotImplementedError

    def store(self, states: Tensor, record: dict[str, Any]) -> None:
        """Hand the rows of a finished trial to the system."""
        raise NotImplementedError

    def lesson(self, record: dict[str, Any]) -> Tensor:
        """What should have been played ahead, beyond what was, for no feedback to be needed."""
        raise NotImplementedError

    def adopt(self, change: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """The `update` that makes this `change`, a share of a lesson; and what to remember."""
        return -change, {}

    def live(self) -> LiveTrial:
        protocol = self.system.protocol
        if self.traits.batch_shape:
            raise TypeError(
                f"{type(self).__name__}.live() steers one system, and this is a batch of "
                f"{self.traits.batch_shape[0]}; build a system and a rule for each member."
            )
        pilot = self.pilot(self.memory.get("feedback_gain", 1.0))
        return LiveTrial(pilot, protocol, functools.partial(self._land, protocol.detach().clone()))

    @property
    def feedback(self) -> float | None:
        record = self.record
        return None if record is None else float(record["size"])

    @property
    def record(self) -> dict[str, Any] | None:
        """What the pilot noted, if the stored trial ran under feedback."""
        record: dict[str, Any] | None = self.memory.get("live")
        if record is None or self._stored() is None or (record["used"] and self.has_new_trial):
            return None
        return record if record["of"] == self._once("checksum", self._checksum) else None

    def update(self, trial: Tensor) -> Tensor:
        if (record := self.record) is None:
            return super().update(trial)
        nothing: tuple[Tensor, dict[str, Any]] = torch.zeros_like(self.system.protocol), {}
        update, self._learned = nothing if self.lost else self.live_update(record)
        return update

    def live_update(self, record: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
        """The update from a trial under feedback, and what to remember."""
        protocol, old = self.system.protocol, self.memory
        lesson = self.lesson(record).to(protocol)
        share = _next_share(old.get("share", self._first_share), lesson, old.get("lesson"))
        update, kept = self.adopt(share * lesson)
        return update, kept | {"share": share, "lesson": lesson}

    def advance(self) -> None:
        record, memory = self.record, self.memory
        if "feedback_gain" in memory and not (record and record["rang"]):
            memory["feedback_gain"] = min(max(RECOVERY * memory["feedback_gain"], OFF), 1.0)
        if record is None:
            super().advance()
            return
        if self.lost:
            message = "Most of this trial is missing, so the protocol stays; play it again."
            warnings.warn(message, stacklevel=5)
        self.keep_if_best()
        TrajectoryRule.advance(self)
        memory.update(self._learned, live=record | {"used": True})

    def keep_if_best(self) -> None:
        super().keep_if_best()
        if self.record is not None:  # the next open-loop trial starts afresh from here
            for name in ("anchor", "accepted"):
                self.memory.pop(name, None)

    def retreat(self) -> None:
        if "anchor" in self.memory:
            super().retreat()
        else:
            self.memory["feedback_gain"] = self.memory.get("feedback_gain", 1.0) / 2

    def ringing(self) -> str:
        """What the guard did in the stored trial, in plain words; empty if nothing."""
        record = self.record
        if record is None or not record["rang"]:
            return ""
        cure = f"lowered to {record['gain']:.0%}" if record["gain"] else "switched off"
        return (
            f"The loop began to ring or run away, so the feedback was {cure}; check the delay, "
            "the sign and the calibration."
        )

    @property
    def _first_share(self) -> float:
        return 1.0

    def _land(self, protocol: Tensor, states: Array, record: dict[str, Any]) -> None:
        if not torch.equal(protocol.to(self.system.protocol), self.system.protocol):
            raise RuntimeError(
                "The protocol has changed since this trial began, so nothing can be learned from "
                "it; call optimizer.live() after step(), not before."
            )
        if not states.size:
            raise ValueError("Every frame of this trial was lost; check the sensor, and try again.")
        record, memory = {name: packed(value) for name, value in record.items()}, self.memory
        self.store(checks.tensor("state", states, self.system.protocol), record)
        memory.pop("live", None)
        if record:
            rang = record["gain"] < memory.get("feedback_gain", 1.0)
            memory["live"] = record | {"of": self._checksum(), "used": False, "rang": rang}
            memory["feedback_gain"], self._spent = record["gain"], Mark()
            if rang:
                warnings.warn(self.ringing(), stacklevel=3)

    def _checksum(self) -> int:
        """Recognises the stored trial, also after a checkpoint or a change of dtype."""
        return zlib.crc32(self.trial.float().nan_to_num().contiguous().numpy(force=True).data)

    def _rewind(self) -> None:
        if self.record is None:
            super()._rewind()

    def _with_stored_trial(self) -> dict[str, Any]:
        live = self.record is not None
        if not (live or self.memory.get("best_was_live")):
            return super()._with_stored_trial()
        rows = self.system.protocol.detach().clone(), self.mended.clone(), self.merit()
        return dict(zip(BEST.values(), rows, strict=True)) | {"best_was_live": live}


def _next_share(share: float, lesson: Tensor, last: Tensor | None) -> float:
    """Longer steps while lessons agree, the same while they shrink, and else 1/n (Kesten)."""
    if last is None:
        return share
    new, old = precise(lesson).flatten(), precise(last).flatten()
    if new @ old > PERSISTENT * math.sqrt((new @ new) * (old @ old)):
        return min(2 * share, 1.0)
    return share if new.norm() < CONVERGING * old.norm() else share / (1 + share)
