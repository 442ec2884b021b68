"""Feedback for a bead, from its model, and for any apparatus, from its fitted response.

The fit never sees a trial under feedback: there the control answers the noise, which would bias
it. So when the response fails, the next few trials run without feedback.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.control.closed_loop import models
from torchlocal.control.closed_loop.controllers import ClosedLoop, LinearLog, OpenLoop, Reference
from torchlocal.control.closed_loop.law import ControlLaw, Fits, LiveLog, next_share
from torchlocal.control.closed_loop.trial import Controller
from torchlocal.control.learner import Proposal, Trial
from torchlocal.control.response.learner import ResponseLearner
from torchlocal.control.screening.screen import LOST, PLAY_AGAIN, Checked
from torchlocal.core.records import record
from torchlocal.numerics.backtracking import Backtracking
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.members import controls_to_host, from_host, to_host
from torchlocal.numerics.smoothing import best_width, smooth, white_noise
from torchlocal.optim.interfaces import Traits
from torchlocal.optim.limits import Limits

TRUSTED = 0.1  # a response whose gain had to fall below this share is wrong, not just inexact
SETBACK = 4.0  # times the least loss, so twice the error, which chance does not give
COLOURED = 2.5  # times its white part: the noise that hides what a loop has coloured
REFIT_TRIALS = 3  # the fewest that a fit needs: the protocol, a probe and a step


@record
class LinearState:
    """What trials under feedback have taught.

    Attributes:
        search: accepts a protocol with its cost; its gain is the share of a change to take.
        change: the last full change.
        open_trials: how many trials are yet to run without feedback.
    """

    search: Backtracking[tuple[Tensor, float] | None]
    change: Tensor | None = None
    open_trials: int = 0


@dataclass(frozen=True)
class LinearLaw(ControlLaw[LinearState]):
    """With no response to go by, a live trial is an ordinary one. `smooth` is a time."""

    traits: Traits
    target: Tensor
    learner: ResponseLearner
    smooth: float | None = None

    def controller(
        self, state: LinearState | None, fits: Fits, limits: Limits, gain: float
    ) -> Controller:
        fitted = fits[0].leads if fits else self.learner.leads
        if not (fitted or self.traits.parkable):
            raise TypeError(
                f"live() knows no response of {type(self.traits.system).__name__} to draw feedback "
                "from; use ResponseRule, which fits one, on a few measured values."
            )
        reference = _reference(self.target, limits)
        if gain < TRUSTED or (state and state.open_trials):
            return OpenLoop(reference)
        if not fitted:
            steps = self.traits.parkable().inverse_step_gain(torch.ones_like(self.target[:1]))
            return ClosedLoop(
                reference, models.relaxing(1 / (1 + to_host(steps)[0]), len(self.target)), gain
            )
        model = self._model(fits, limits)
        return (
            ClosedLoop(reference, model.loop(), gain)
            if model and model.ready
            else OpenLoop(reference)
        )

    def screen(self, trajectory: Tensor, log: LinearLog) -> Checked:
        errors = log.errors.T[None]
        filled = self.target - from_host(interpolated(errors), self.target)
        lost = bool(np.isnan(errors).mean(-1).max() > LOST)
        cleaned = trajectory.where(from_host(np.isnan(errors), self.target) == 0, filled)
        return Checked(cleaned, lost=lost, warnings=[PLAY_AGAIN] * lost)

    def update(
        self, state: LinearState | None, fits: Fits, trial: Trial, live: LiveLog
    ) -> tuple[LinearState, Proposal]:
        """After a much worse trial, return to the best protocol; after two, fit anew."""
        log, protocol = live.log, trial.protocol
        assert isinstance(log, LinearLog)
        # A protocol that open-loop trials have learned is worth as much as one more trial.
        old = state or LinearState(Backtracking(None, 0.5 if fits else 1.0))
        best, least = old.search.accepted or (protocol, math.inf)
        replay, worse = torch.equal(best, protocol), log.cost > SETBACK * least
        if fits and fits[0].regulates:  # a disturbance comes and goes, so compare with no feedback
            worse &= log.cost > 1
        if log.gain < TRUSTED or (worse and not replay):
            failed = old.search.setbacks > 0 or log.gain < TRUSTED
            search = old.search.after(None, None, accept=False, reject=True)
            return LinearState(search, old.change, REFIT_TRIALS * failed), Proposal(
                best, rejected=True
            )
        if live.rang:  # a response that is so far off would teach nonsense
            return old, Proposal(protocol)
        change = self._feedforward_update(log, self._model(fits, trial.limits), protocol)
        share = next_share(old.search.gain, change, old.change)
        search = old.search.after((protocol, log.cost), share, log.cost < least or replay, False)
        if replay and not worse:  # which says nothing of the step that failed
            search = replace(search, setbacks=old.search.setbacks)
        return LinearState(search, change), Proposal(protocol, share * change)

    def after_open_loop(self, state: LinearState) -> LinearState:
        return LinearState(
            Backtracking(None, state.search.gain), None, max(state.open_trials - 1, 0)
        )

    def needs_new_fit(self, state: LinearState) -> bool:
        return state.open_trials > 0

    def _feedforward_update(
        self, log: LinearLog, model: models.Fitted | None, like: Tensor
    ) -> Tensor:
        """What should have been played ahead, beyond what was, for no feedback to be needed."""
        errors, feedback = interpolated(log.errors.T), np.pad(log.feedback.T, ((0, 0), (0, 1)))
        if model:
            return from_host(model.change(errors, feedback)[None], like)
        bead, error = self.traits.parkable(), from_host(errors[None], self.target)
        change = bead.invert_response(error, torch.zeros_like(error)) + from_host(
            feedback[None], like
        )
        change[0] -= bead.inverse_step_gain(error[0])  # the start is the feedback's business
        if self.smooth is not None:
            return smooth(change, self.smooth / self.traits.interval)
        noise = COLOURED * white_noise(change)
        # Unsmoothed, a delay that the model lacks would make the fastest wiggles grow.
        return smooth(change, max(best_width(change, noise), 2 / log.gain))

    def _model(self, fits: Fits, limits: Limits) -> models.Fitted | None:
        """What the open-loop trials have shown, if that makes the steps."""
        if not (fits and fits[0].leads and fits[0].response):
            return None
        goal = self.learner.goals(self.target, replace(limits, step=None), ())[0]
        return models.Fitted(fits[0], goal, controls_to_host(limits.protocol)[0])


def _reference(target: Tensor, limits: Limits) -> Reference:
    protocol, within = limits.protocol, limits.corridor()
    low, high = within.low, within.high
    limited = [to_host(x[None])[0, :, 0] for x in (within.rate, within.rest) if x is not None]
    wanted, ahead, least, most = (to_host(x)[0].T.copy() for x in (target, protocol, low, high))
    shapes = tuple(target.shape[1:]), tuple(protocol.shape[1:])
    return Reference(wanted, shapes[0], ahead, least, most, shapes[1], *limited)
