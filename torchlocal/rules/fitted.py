"""Letting the response that is fitted to the trials make the steps, where it does better."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlocal.rules.measuring import LONGEST, Measuring, RecordingWarning
from torchlocal.rules.members import per_member
from torchlocal.rules.response import advice, knowledge, probing, verdicts
from torchlocal.rules.response.advice import Advice
from torchlocal.rules.response.knowledge import Goal, Knowledge
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.signals import Array, rms
from torchlocal.rules.response.storage import packed, unpacked


class Fitted(Measuring):
    """Steps by `guess` until the trials contradict it, and from then on by the fitted response.

    Each member of a batch has its own `Knowledge`, which `memory` keeps on the host.
    """

    def guess(self, trial: Tensor) -> Tensor:
        """The update that the model calls for."""
        return super().proposal(trial)

    @property
    def verdict(self) -> str:
        """Why the best trial is no closer to the target; of a batch, for the first member.

        | Verdict | Meaning |
        | --- | --- |
        | `"probing"`, `"learning"` | More trials should help. |
        | `"reached"`, `"noise"` | Nothing is left, or only what differs from trial to trial. |
        | `"bounds"` | The target needs a control beyond `bounds`. |
        | `"unreachable"` | No control gets there, for instance before the dead time is over. |
        | `"misfit"` | The fit cannot describe the apparatus. |
        | `"drift"` | The apparatus changes from trial to trial. |
        | `"unheard"` | No sensor answers the probes. |
        | `""` | The trials are not fitted, because they are simulated or too large. |
        """
        return self.causes()[0][0]

    def causes(self) -> list[tuple[str, str]]:
        """For each member, the `verdict` and its meaning in words."""
        pairs = zip(self._knowledge(), self._goals(), strict=False) if self._knowledge() else ()
        return [verdicts.verdict(*pair, self.interval) for pair in pairs] or [("", "")]

    @property
    def probing(self) -> bool:
        """Whether the protocol is a probe: a small random signal that tests the apparatus."""
        return "probe" in self.memory.get("advice", ())

    @property
    def response(self) -> Response | None:
        """The fitted response in the units of the system; of a batch, the first member's."""
        responses = self._responses()
        return responses[0] if responses else None

    @property
    def noise_floor(self) -> float | None:
        """The rms of what differs from trial to trial, in the sensors' units, if that is known."""
        for known, goal in zip(self._knowledge()[:1], self._goals(), strict=False):
            view = knowledge.View(known, goal)
            each = view.white if view.wander() <= rms(view.white) else view.wander()
            each = each * known.scale[:, 0]
            return float(np.sqrt(np.mean(each**2)))
        return None

    def report(self) -> str:
        known, sentences = self._knowledge(), []
        if not self._leads_at_first and any(one.leads for one in known):
            why = "The trials contradicted the model" if self._checks else "The bounds were met"
            sentences.append(f"{why}, so the response fitted to the trials took over.")
        for member, (one, (name, cause)) in enumerate(zip(known, self.causes(), strict=False)):
            if cause and (one.leads or name not in ("probing", "learning")):
                which = f"Member {member}: " * (len(known) > 1)
                errors = self.distances(self._best_trial()).reshape(len(self.target), -1)
                left = self.what_is_left(errors[:, member % errors.shape[1]])
                sentences.append(f"{which}{left}: {cause}.")
        return " ".join(sentences)

    def failure(self) -> str | None:
        known = self._knowledge()
        if not known or any(one.response or one.probes < probing.PROBES for one in known):
            return None
        name, cause = self.causes()[0]
        return cause if name == "unheard" else None

    def keep_if_best(self) -> None:
        if not self.lost:
            known = self._knowledge()
            super().keep_if_best()
            self.memory.update({"knowledge": packed(known)} if known else {})

    def proposal(self, trial: Tensor) -> Tensor:
        protocol, known = self.system.protocol.detach(), self._knowledge()
        goals, pace = self._goals(self.step_limit()) if known else [], self.settings["lr"]
        lessons = [advice.advised(*pair, pace) for pair in zip(known, goals, strict=True)]
        given, merit = [one for _, one in lessons], self.merit()
        if given and all(one.leads for one, _ in lessons):
            update, self._pending = torch.zeros_like(protocol), {"anchor": protocol, "merit": merit}
        else:
            update = self.guess(trial)
        self._lessons = packed([one for one, _ in lessons]), [one and one.kind for one in given]
        if not any(given):
            return update
        stay = [Advice("", one, one) for one in self._controls(protocol)]
        chosen = [one or other for one, other in zip(given, stay, strict=True)]
        anchor = self._tensor(np.array([one.anchor for one in chosen]), protocol)
        ahead = self._tensor(np.array([one.protocol - one.anchor for one in chosen]), protocol)
        advised = self._flags([one is not None for one in given])
        mask, pending = per_member(advised, protocol), self._pending
        pending["anchor"] = torch.where(mask, anchor, pending["anchor"])
        went_back = self._flags([one.setbacks > 0 and one.response is not None for one in known])
        pending["accepted"] = torch.where(advised, ~went_back, pending.get("accepted", ~advised))
        pending.setdefault("gain", torch.ones_like(merit))
        return torch.where(mask, -ahead, update)

    def learn(self) -> None:
        if "rest" not in self.memory.get("advice", ()) and (problem := self.failure()):
            warnings.warn(f"Learning has stopped: {problem}.", RecordingWarning, stacklevel=6)
        super().learn()
        if self._lessons[0]:
            self.memory["knowledge"], self.memory["advice"] = self._lessons
            self.memory.pop("known", None)

    def predict(self, controls: Array, before: Array) -> Array | None:
        responses = self._responses()
        if not responses or not all(responses):
            return super().predict(controls, before)
        triples = zip(responses, controls, before, strict=True)
        return np.array([fit(now) - fit(then) for fit, now, then in triples if fit])

    def beats_best(self) -> Tensor:
        known = self._knowledge()
        if not known:
            return super().beats_best()
        # The fit weighs each sensor by its first error, and knows when a trial has gone stale.
        fitted = self._flags([one.leads or one.drifting for one in known])
        latest = self._flags([one.best == one.latest for one in known])
        return torch.where(fitted, latest, super().beats_best())

    @property
    def _doubt(self) -> float:
        known = unpacked(self.memory.get("knowledge", []))
        proven = known and all(k.response and k.latest > 1 and not k.setbacks for k in known)
        return 1.0 if proven else super()._doubt

    @property
    def _leads_at_first(self) -> bool:
        return False

    @property
    def _fits(self) -> bool:
        """Whether trials are kept for a fit. A simulation needs one only to plan for bounds."""
        if self.system.protocol.is_meta or not self._few:
            return False
        wanted = self._checks or self.settings["bounds"] is not None
        return self._leads_at_first or (wanted and self.target.numel() <= LONGEST)

    def _knowledge(self) -> list[Knowledge]:
        """That of each member, with the stored trial counted."""
        old: list[Knowledge] = unpacked(self.memory.get("knowledge", []))
        if not (self.has_new_trial and (old or self._fits)) or self.lost:
            return old
        return self._once("knowledge", lambda: self._told(old))

    def _told(self, old: list[Knowledge]) -> list[Knowledge]:
        measured = [member.measured for member in self.screened] or list(self._host(self.trial))
        trials = list(
            zip(self._goals(), self._controls(self.system.protocol), measured, strict=True)
        )
        if old:
            return [knowledge.told(one, *trial) for one, trial in zip(old, trials, strict=True)]
        earlier = unpacked(self.memory.get("known")) or [None] * len(trials)
        pairs = zip(trials, earlier, strict=True)
        return [knowledge.begun(*trial, self._leads_at_first, known) for trial, known in pairs]

    def _best_trial(self) -> Tensor:
        counted = self._with_stored_trial() if self.has_new_trial and not self.lost else {}
        trial: Tensor | None = (self.memory | counted).get("best_trial")
        return self.mended if trial is None else trial

    def _responses(self) -> list[Response | None]:
        return [
            one.response and one.response.times(one.scale)
            for one in unpacked(self.memory.get("knowledge", []))
        ]

    def _goals(self, step: Tensor | None = None) -> list[Goal]:
        """For each member: the target, and the bounds, narrowed to `step` around the protocol."""
        low, high = map(self._controls, self.allowed(step))
        smooth = (self.settings.get("smooth") or 0.0) / self.interval
        return [Goal(*parts, smooth) for parts in zip(self._wanted, low, high, strict=True)]

    def _flags(self, flags: list[Any]) -> Tensor:
        return torch.tensor(flags, device=self.system.protocol.device).reshape(self._batch)
