"""The rule that is built from parts: a screen, a learner, limits and feedback."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlocal.control import supervisor
from torchlocal.control.closed_loop import law
from torchlocal.control.closed_loop.law import ControlLaw, LiveLog
from torchlocal.control.closed_loop.trial import LiveTrial, Log
from torchlocal.control.findings import Findings
from torchlocal.control.learner import Learner, Trial, Visit
from torchlocal.control.response.model import Response
from torchlocal.control.response.state import FitState
from torchlocal.control.screening import Screened
from torchlocal.control.screening.screen import Checked, RecordingWarning, Screen
from torchlocal.control.step import Parts, Step
from torchlocal.core.precision import no_autocast
from torchlocal.core.records import moved
from torchlocal.numerics.backtracking import halved
from torchlocal.optim import limits
from torchlocal.optim.identity import Identity
from torchlocal.optim.trajectory import TrajectoryRule


class ComposedRule(TrajectoryRule):
    """Steps by its parts. A subclass chooses `learner`, and perhaps `screener` and `control_law`.

    Parts hold settings only, so they are built anew from `settings` whenever they are asked for.
    `memory` holds their states, under "screen", "learner" and "feedback".
    """

    trusting = False  # whether the caller has screened each recording itself
    _counted = Identity()  # a trial that the learner has seen before

    @property
    def learner(self) -> Learner[Any]:
        """Turns a trial into a proposal."""
        raise NotImplementedError

    @property
    def screener(self) -> Screen:
        """Checks a recording. By default it is taken as it is."""
        return Screen()

    @property
    def control_law(self) -> ControlLaw[Any] | None:
        """Corrects a trial while it runs, and learns from that. By default there is none."""
        return None

    def reading(self) -> Any:
        """What the learner needs of the stored trial that only the system can tell."""
        return None

    @property
    def supervised(self) -> bool:
        """Whether the trials may come from hardware, which the supervisor protects."""
        traits = self.traits
        return traits.measured() and not (traits.constrained or self.target.is_meta)

    def update(self, trial: Tensor) -> Tensor:
        change = self._step().proposal.change
        return torch.zeros_like(self.system.protocol) if change is None else -change

    def advance(self) -> None:
        step, last = self._step(as_estimated=True), self.memory.get("proposal")
        for text in self._checked.warnings:
            warnings.warn(text, RecordingWarning, stacklevel=5)
        if step.proposal.failure and not (last and last.failure):
            warnings.warn(f"Learning has stopped: {step.proposal.failure}.", RecordingWarning, 5)
        if not self.lost:
            self.keep_if_best()
            self.system.protocol.copy_(step.proposal.start)
            self._apply(step.limits)
            self.memory["proposal"] = replace(step.proposal, change=None)
        self._keep(step.kept)
        self._spend()

    def step_limit(self) -> Tensor | None:
        """`max_step`; or else the default limit, where a wrong recording could do harm.

        That is so if a recording looks like a mistake, and whenever a measurement corrects a
        protocol that a model has made.
        """
        traits, protocol = self.traits, self.system.protocol.detach()
        if (limit := super().step_limit()) is not None or self._stored() is None or self._log:
            return limit
        modelled = bool(traits.responsive) and traits.measured() and not traits.constrained
        if not (self._checked.suspect or (modelled and (protocol != protocol[0]).any())):
            return None
        signals = [protocol, self.target] if traits.parkable else [protocol]  # which share a unit
        return limits.default_step(signals, self.traits.batch, one_unit=modelled)

    def live(self) -> LiveTrial:
        if self.control_law and self.settings["bounds"] is None:
            raise limits.unstated("live() may drive hardware, where a loop can run away")
        return self.simulated_live()

    def simulated_live(self) -> LiveTrial:
        """`live` for a simulator, which needs no bounds."""
        protocol, memory = self.system.protocol, self._states()
        if self.control_law is None:
            super().live()  # which refuses
        assert self.control_law is not None
        if self.traits.batch_shape:
            raise TypeError(
                f"{type(self).__name__}.live() steers one system, and this is a batch of "
                f"{self.traits.batch_shape[0]}; build a system and a rule for each member."
            )
        gain = 0.0 if self.probing else memory.get("feedback_gain", 1.0)
        within = replace(self._limits(super().step_limit()), protocol=protocol.detach().clone())
        controller = self.control_law.controller(memory.get("feedback"), self._fits(), within, gain)
        return LiveTrial(controller, protocol, functools.partial(self._receive, within.protocol))

    def _receive(self, protocol: Tensor, played: Tensor, states: Tensor, log: Log | None) -> None:
        """Store a live trial that began with `protocol`."""
        assert self.control_law is not None
        if not torch.equal(protocol.to(self.system.protocol), self.system.protocol):
            raise RuntimeError(
                "The protocol has changed since this trial began, so nothing can be learned from "
                "it; call optimizer.live() after step(), not before."
            )
        self.control_law.store(states, log)
        if self.settings.get("max_step") is not None:
            self.memory["played"] = played
        self._spent = Identity()
        if warning := law.received(self.memory, self._fits(), log, self._checksum()):
            warnings.warn(warning, stacklevel=3)

    # The best trial, and going back.

    def keep_if_best(self) -> None:
        if not self.lost:
            super().keep_if_best()

    def beats_best(self) -> Tensor:
        if "live" in self.memory:  # the loss under feedback is mostly chance, so the latest is best
            return torch.ones_like(self.merit(), dtype=torch.bool)
        is_best = step.proposal.is_best if (step := self._pending()) else None
        return super().beats_best() if is_best is None else is_best

    @torch.no_grad()
    def best_protocol(self) -> Tensor:
        """The best protocol that has had a trial, counting the stored one."""
        if "best_protocol" in self.memory and (not self.has_new_trial or self.lost):
            return self.best["protocol"]
        return self._with_stored_trial()["best_protocol"]

    def return_to_best(self) -> None:
        if step := self._pending():  # the last trial still counts, though no step follows it
            self._keep({name: step.kept[name] for name in ("learner", "evidence")})
        super().return_to_best()
        self._counted = Identity(self.trial)

    @property
    def backed_off(self) -> bool:
        """Whether the last step rejected its trial, and started from an earlier one."""
        last = self.memory.get("proposal")
        return bool(last and torch.as_tensor(last.rejected).any())

    @torch.no_grad()
    def retreat(self) -> None:
        """Halve the last step, whose trial could not be run to its end."""
        memory = self._states()
        if "live" in memory or "proposal" not in memory:
            memory["feedback_gain"] = memory.get("feedback_gain", 1.0) / 2
        else:
            memory["learner"] = halved(memory.get("learner"))
            self.system.protocol.lerp_(memory["proposal"].start, 0.5)

    @torch.no_grad()
    def back_off(self, recording: Tensor) -> None:
        """Shrink the protocol, because its `recording` is too large to be learned from.

        It shrinks by half at least, and until the answer would be as large as the target.
        """
        protocol, memory = self.system.protocol, self._states()
        trial = Trial(protocol.clone(), recording, self.target, torch.zeros(()), self._limits())
        evidence, smaller = supervisor.too_large(memory.get("evidence"), trial)
        protocol.copy_(self.project(self._limits(super().step_limit()).nearest(smaller)))
        self._keep({"evidence": evidence})

    def forget(self) -> None:
        """Drop the earlier trials, as when moving from a model to the apparatus."""
        self.memory.clear()
        vars(self).pop("_found", None)

    # What the parts have found. All of this only reads.

    @property
    def verdict(self) -> str:
        """Why the best trial is no closer to the target; of a batch, for the first member.

        It is one of the words in the manual's table, or empty if the trials are not fitted.
        """
        return self.findings.first.verdict.value

    @property
    def findings(self) -> Findings:
        """The causes of what is left, with the stored trial counted."""
        kept = step.kept if (step := self._pending()) else self.memory
        state, known = kept.get("learner"), vars(self).setdefault("_found", {})
        key = id(state), self.settings["bounds"]
        if known.get("diagnoses", [None])[0] != key:  # they cost a plan or two
            found = self.learner.diagnose(state, self.target, self._limits()) if state else []
            known["diagnoses"] = key, state, found
        return Findings.of(known["diagnoses"][2], kept.get("evidence"), self._log)

    @property
    def noise_floor(self) -> float | None:
        """The rms of what differs from trial to trial, in the sensors' units, if that is known."""
        return self.findings.first.noise_floor

    @property
    def probing(self) -> bool:
        """Whether the protocol is a probe: a small random signal that tests the apparatus."""
        return "proposal" in self.memory and self.memory["proposal"].probe

    @property
    def response(self) -> Response | None:
        """The fitted response in the units of the system; of a batch, the first member's."""
        return next((fit.unscaled for fit in self._fits()), None)

    def failure(self) -> str | None:
        last = step.proposal if (step := self._pending()) else self.memory.get("proposal")
        return last.failure if last and not self._log else None

    def report(self) -> str:
        if self._log:
            return self.ringing()

        def left(member: int) -> str:
            counted = self._with_stored_trial() if self._pending() else self.memory
            best = counted.get("best_trial", self.cleaned)
            return self.what_is_left(self.distances(best).reshape(len(best), -1)[:, member])

        return " ".join([*self.notes, self.findings.in_words(left)]).strip()

    @property
    def notes(self) -> list[str]:
        """What the screen has done to the stored trial."""
        return [] if self._stored() is None else self._checked.notes

    @property
    def feedback(self) -> float | None:
        return self._log.log.size if self._log else None

    def ringing(self) -> str:
        """What the guard did in the stored trial, in plain words; empty if nothing."""
        return self._log.ringing() if self._log else ""

    def screen(
        self, recording: Tensor, earlier: Sequence[Tensor] = (), spare: int = 0, stride: int = 1
    ) -> list[Screened]:
        """What is wrong with `recording` as a trial of the protocol, for each member of a batch.

        Args:
            recording: a trajectory.
            earlier: protocols, beside the present one, that it might be a copy of.
            spare: the rows by which the recording went on after the protocol's end.
            stride: the rows from one true sample to the next, if it was interpolated.
        """
        last, played = self.memory.get("screen"), [self.system.protocol, *earlier]
        return self.screener.faults(last, self._trusted(), played, recording, spare, stride)

    @property
    def cleaned(self) -> Tensor:
        return self._checked.trajectory

    @property
    def lost(self) -> bool:
        return self._checked.lost

    # Each of these is computed once for a trial, however often it is asked for.

    @property
    def _checked(self) -> Checked:
        def check() -> Checked:
            last = self._states().get("screen")
            if self.control_law and self._log:
                return replace(self.control_law.screen(self.trial, self._log.log), state=last)
            if not self.traits.measured() or self.trial.is_meta:
                return Checked(self.trial, last)
            return self.screener(last, self._trusted(), self.system.protocol, self.trial)

        return self._once("checked", check)

    @property
    def _log(self) -> LiveLog | None:
        """What the controller noted, if the stored trial ran under feedback."""
        live: LiveLog | None = self.memory.get("live")
        if live is None or self._stored() is None or (live.used and self.has_new_trial):
            return None
        return live if live.checksum == self._checksum() else None

    def _checksum(self) -> int:
        return self._once("checksum", lambda: law.checksum(self.trial))

    def _as_trial(self) -> Trial:
        protocol, best = self.system.protocol.detach().clone(), self.best
        return Trial(
            protocol,
            self._checked.trajectory,
            self.target,
            cost=self.merit(),
            limits=replace(self._limits(self.step_limit()), protocol=protocol),
            gaps=self._checked.gaps,
            beats_best=super().beats_best() if "best_merit" in self.memory else None,
            after_feedback="live" in self.memory,
            best=Visit(best["protocol"], best["trajectory"]) if "trajectory" in best else None,
            for_feedback="awaited" in self.memory and self.memory["awaited"] == self._checksum(),
            reading=self.reading(),
        )

    def _step(self, as_estimated: bool = False) -> Step:
        """The step from the stored trial. It is computed anew if a setting has changed since."""
        steps: list[tuple[Any, Step]] = self._once("step", list)
        key = {**self.settings, "lr": float(self.settings["lr"])}, self.system.protocol._version
        if not steps or not (as_estimated or steps[0][0] == key):
            with torch.no_grad(), no_autocast(self.system.protocol):
                parts = Parts(self.learner, self.control_law, self.supervised, super().step_limit())
                step = parts.step(self._states(), self._checked, self._as_trial(), self._log)
            steps[:] = [(key, step)]
        return steps[0][1]

    def _pending(self) -> Step | None:
        """That step, if the learner has something to say of a trial that it has not yet counted."""
        if not self.has_new_trial or self._counted.is_on(self.trial) or self._log or self.lost:
            return None
        assesses = self.supervised or self.learner.assesses(self.memory.get("learner"))
        return self._step() if assesses else None

    def _latest(self) -> Any:
        """The learner's state, with the stored trial counted."""
        return step.kept["learner"] if (step := self._pending()) else self.memory.get("learner")

    def _fits(self, state: Any = None) -> tuple[FitState, ...]:
        state = self.memory.get("learner") if state is None else state
        return () if state is None else self.learner.fits(state)

    def _trusted(self) -> tuple[FitState, ...] | None:
        """The fits; `None` if the set-up may have changed, so that nothing can be predicted."""
        return None if "evidence" in self.memory and self.memory["evidence"].odd else self._fits()

    def _limits(self, step: Tensor | None = None) -> limits.Limits:
        played = self.memory.get("played") if self._log or not self.has_new_trial else None
        return replace(super()._limits(step), played=played)

    def _states(self) -> dict[str, Any]:
        """`memory`, with the records too on the device and in the dtype of the protocol."""
        memory = self.memory
        memory.update(moved(memory, self.system.protocol))
        return memory

    def _keep(self, entries: dict[str, Any]) -> None:
        self.memory.update(entries)
        for name in [name for name, value in entries.items() if value is None]:
            del self.memory[name]
