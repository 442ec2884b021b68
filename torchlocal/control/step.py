"""One step of a `ComposedRule`, from top to bottom. Nothing here changes the rule."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchlocal.control import supervisor
from torchlocal.control.closed_loop import law
from torchlocal.control.closed_loop.law import ControlLaw, LiveLog
from torchlocal.control.learner import Learner, Proposal, Trial
from torchlocal.control.screening.screen import Checked
from torchlocal.optim.limits import Limits

Memory = dict[str, Any]


@dataclass(frozen=True)
class Step:
    """All that follows from one trial. `kept` goes into `memory`, where `None` drops an entry."""

    proposal: Proposal
    limits: Limits
    kept: Memory


@dataclass(frozen=True)
class Parts:
    """What makes a step. `max_step` is the user's own limit, if there is one."""

    learner: Learner[Any]
    control_law: ControlLaw[Any] | None
    supervised: bool
    max_step: Tensor | None

    def step(self, memory: Memory, checked: Checked, trial: Trial, live: LiveLog | None) -> Step:
        """From a `trial` that the screen has `checked`, and that may have been `live`."""
        fits = self.learner.fits(memory["learner"]) if "learner" in memory else ()
        kept: Memory
        if checked.lost:
            proposal, kept = Proposal(trial.protocol), {}
        elif self.control_law and live:
            proposal, kept = law.closed_loop(self.control_law, memory, fits, trial, live)
        else:
            state, evidence = memory.get("learner"), memory.get("evidence")
            if self.supervised:
                state, evidence, proposal = supervisor.update(self.learner, state, evidence, trial)
            else:
                state, proposal = self.learner.update(state, trial)
            new_fits = self.learner.fits(state) if state else ()
            kept = {"learner": state, "evidence": evidence}
            kept |= law.open_loop(self.control_law, memory, fits, new_fits)
        played = trial.protocol if live is None else memory.get("played")
        limited = self.max_step is not None and self.control_law is not None
        kept = {"screen": checked.state, "played": played if limited else None} | kept
        backs_off = proposal.change is None and proposal.rejected is True  # as far as it needs to
        within = replace(trial.limits, step=self.max_step) if backs_off else trial.limits
        return Step(proposal, within, kept)
