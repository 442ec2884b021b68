"""What a field's live trials teach: the material, and the light that repeats."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlocal.control.closed_loop.law import ControlLaw, Fits, LiveLog, next_share
from torchlocal.control.closed_loop.trial import Controller
from torchlocal.control.field import dynamics, filters, probing
from torchlocal.control.field.axes import Layout
from torchlocal.control.field.controller import EFFORT, FieldLog, Loop, Probe, Script
from torchlocal.control.field.learner import NO_MATCH
from torchlocal.control.field.material import Material, located
from torchlocal.control.field.screen import MovieScreen
from torchlocal.control.learner import Proposal, Trial
from torchlocal.control.screening.screen import Checked
from torchlocal.core.records import record
from torchlocal.numerics import smoothing
from torchlocal.optim.interfaces import Traits
from torchlocal.optim.limits import Limits

# Shares of the range of the bounds: the rms of the probe and of the later test signal, and how far
# the probe keeps from a bound.
PROBE, DITHER, CLEARANCE = 0.1, 0.02, 0.2
DITHERED = 2  # trials under feedback that carry the test signal, and improve the fit
RELAXED = 0.9  # the share of the relief that the next trial keeps
TRUSTED = 0.2  # a loop whose gain has fallen below this share is probed anew
SMOOTHED = 0.4  # of the time in which the target changes
HARMFUL = 2.0  # times the cost of the probe, which had no feedback
ATTEMPTS = 2  # models in a row that may fail, after which the first protocol is played alone
HARM = "feedback did worse than none, so the fitted model does not hold for this material"


@record
class LoopState:
    """The `material`, and the live trials that were `fitted` or found no match.

    `share` is that of a change of the protocol to take, and `change` the last full one. The
    loop aims beside the target by `relief`, where the material cannot be held on it. `strain` is
    what the last trial alone would have called for. The probe was played on the `first` protocol,
    at the cost `unaided`. So many models in a row have `failed`.
    """

    material: Material | None = None
    fitted: int = 0
    share: float = 0.5
    change: Tensor | None = None
    relief: Tensor | float = 0.0
    strain: Tensor | float = 0.0
    first: Tensor | None = None
    unaided: float = math.inf
    failed: int = 0


@dataclass(frozen=True)
class FieldLaw(ControlLaw[LoopState]):
    """The first live trial is a probe. Blind ones are too smooth to show what a loop needs."""

    traits: Traits
    layout: Layout
    target: Tensor
    periodic: bool

    def controller(
        self, state: LoopState | None, fits: Fits, limits: Limits, gain: float
    ) -> Controller:
        state, protocol, (low, high) = state or LoopState(), limits.protocol, limits.range
        width, test = probing.width(high - low) or 1.0, None
        if state.failed < ATTEMPTS and (state.fitted <= DITHERED or not state.material):
            noise = probing.flicker(self.layout.lights(protocol)[0], state.fitted)
            test = (DITHER if state.material else PROBE) * width * self.layout.protocol([noise])
        if test is not None and not state.material:
            clear = (high - low).clamp(max=width) * CLEARANCE
            test = test.to(protocol) + protocol.clamp(low + clear, high - clear) - protocol
        script = Script(self.layout, self.target, protocol, limits.corridor(), test, self.periodic)
        return (
            Loop(script, state.material, state.relief, gain or 1.0)
            if state.material
            else Probe(script)
        )

    def screen(self, trajectory: Tensor, log: FieldLog) -> Checked:
        checked = MovieScreen(self.layout, self.target).filled(trajectory)
        # A loop that was switched off is probed anew, however little of its movie is left.
        return replace(checked, lost=False, warnings=[]) if log.gain < TRUSTED else checked

    def update(
        self, state: LoopState | None, fits: Fits, trial: Trial, live: LiveLog
    ) -> tuple[LoopState, Proposal]:
        old, log, layout = state or LoopState(), live.log, self.layout
        assert isinstance(log, FieldLog)
        if old.failed >= ATTEMPTS:
            return old, Proposal(trial.protocol, failure=HARM)
        harmful = (cost := float(trial.cost)) > HARMFUL * old.unaided
        if log.gain < TRUSTED or harmful:  # what the model has put into the protocol goes with it
            start = trial.protocol if old.first is None else old.first
            failure = (harmful and log.gain >= TRUSTED) or old.failed + 1 >= ATTEMPTS
            refusal = Proposal(start, rejected=True, failure=HARM if failure else None)
            return LoopState(failed=old.failed + 1), refusal
        added, movie = layout.lights(log.added)[0], layout.movies(trial.trajectory)[0]
        light, target = layout.lights(trial.protocol)[0] + added, layout.movies(self.target)[0]
        material = old.material or located(light, movie, target, self.periodic)
        if material is None:
            return replace(old, fitted=old.fitted + 1), Proposal(trial.protocol, failure=NO_MATCH)
        states, fitted = material.state(movie), old.fitted if old.material else 0
        if log.tested and material.dynamics:
            material = replace(material, dynamics=material.dynamics.updated(states, light))
        error = states - material.goal(states, target - movie)
        if not old.material:  # of a probe only the mean repeats
            error += states.mean((1, 2, 3), True) - states
            added = added + light.mean() - light
        else:
            low, high = map(layout.lights, trial.limits.range)
            pinned = (light - low[0]).minimum(high[0] - light) < 1e-3 * light.std()
            strain = _strain(error.nan_to_num(), pinned)
            # Only what two trials agree on is more than chance.
            agreed = torch.stack([strain, old.strain + 0 * strain, 0 * strain]).median(0).values
            relief = RELAXED * old.relief + agreed
            error -= relief[:, None]
        change = layout.protocol([_feedforward(material, error.nan_to_num(), added)])
        change = change.to(trial.protocol)
        if not old.material:
            new = LoopState(
                material, 1, first=trial.protocol.clone(), unaided=cost, failed=old.failed
            )
            return new, Proposal(trial.protocol, change)
        change = smoothing.smooth(change, _pace(target))
        share = next_share(old.share, change, old.change)
        new = LoopState(material, fitted + 1, share, change, relief, strain, old.first, old.unaided)
        return new, Proposal(trial.protocol, None if live.rang else share * change)


def _strain(error: Tensor, pinned: Tensor) -> Tensor:
    """How far to give way where the light was long at a bound, and the material then broke away.

    One that tires is better held short of its target. An error that stays the same needs none.
    """
    late = error[:, error.shape[1] // 4 :]
    return (late.mean(1) - late.median(1).values) * (pinned.float().mean(1) > 1 / 3)


def _pace(target: Tensor) -> float:
    """About the rows in which the target changes. What is quicker than that does not repeat."""
    moves = filters.rms(target - target.nanmean(1, True)) / (filters.rms(target.diff(dim=1)) or 1)
    return min(
        max(moves * SMOOTHED, 1.0)
        if moves > 0 and not torch.equal(target[:, 0].nan_to_num(), target[:, 1].nan_to_num())
        else math.inf,
        target.shape[1] / 8,
    )


def _feedforward(material: Material, error: Tensor, added: Tensor) -> Tensor:
    """What to add to the protocol so that no feedback is needed, had all this trial repeated.

    That is what was `added`, and the least-squares answer to the `error` that was left.
    """
    assert material.dynamics is not None
    grid, frames = material.stencil.shape[1:], error.shape[1]
    omega = 2 * math.pi * torch.fft.fftfreq(2 * frames, device="cpu").float().to(error.device)
    gain = material.dynamics.gain(omega, *dynamics.waves(grid, error), len(error))
    mirrored = torch.cat([error, error.flip(1)], 1).float()  # so that the two ends join
    modes = torch.fft.fft(dynamics.spectrum(mirrored), dim=1)
    power = gain.abs().square().sum(0)
    price = (
        EFFORT * power[frames // 12 + 1].max() * (0.05 + 4 * (omega / 2).sin() ** 2)[:, None, None]
    )
    answer = torch.fft.ifft((gain.conj() * modes).sum(0) / (power + price), dim=0)
    return added - dynamics.image(answer[: frames - 1], grid)
