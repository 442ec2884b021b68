"""The few-trial rules for a system that brings some model of itself."""

from typing import Any

from torch import Tensor

from torchlocal.control import parts
from torchlocal.control.composed import ComposedRule
from torchlocal.control.model.inverse import ModelInverse
from torchlocal.control.model.lead import GainAndLead, level_and_slope
from torchlocal.control.model.noise import steadied
from torchlocal.core import checks
from torchlocal.optim.interfaces import Driven


class AdaptiveRule(ComposedRule):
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
        target: the wanted trajectory, `(steps + 1, ...)`. For a bead, NaN marks a free part.
        lr: a factor on every step.
        smooth: the Gaussian width of the update, as a time. `None` derives it from the noise.
        bounds: `(low, high)` for the protocol.
        **options: those of `TrajectoryRule`, such as `max_step`, `max_rate` and `base`.

    Example:
        >>> import torch
        >>> from systems import Bead
        >>> bead = Bead(steps=100, dt=0.01, tau=0.2)
        >>> _ = AdaptiveRule(bead, torch.linspace(0, 1, 101)).step(bead)
        >>> round(float(bead()[-1]), 3)
        1.0
    """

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
        super().__init__(system, target, lr, parts.settings(smooth), bounds=bounds, **options)
        self._check_system()
        parts.allow_gaps(self)

    has_free_parts = property(lambda self: bool(self.traits.parkable))
    learner = property(lambda self: parts.with_fallback(self, ModelInverse))
    screener = property(parts.screener)
    control_law = property(parts.linear_law)

    def _check_system(self) -> None:
        self.traits.responsive(type(self).__name__)

    def reading(self) -> Tensor:
        """The direction before smoothing."""
        target = self._aim(trial := self.cleaned)
        seen = steadied(self.traits, trial)
        wanted = steadied(self.traits, target, seen)
        change = self.traits.responsive().invert_response(wanted, seen)
        if parts.is_periodic(self) and self.traits.parkable:  # the last period sets the start
            change[0] -= self.traits.parkable().inverse_step_gain((target - trial)[0])
        return -change


class ModelFreeRule(AdaptiveRule):
    """`AdaptiveRule` for a system with no `invert_response`: `GainAndLead` makes the steps."""

    has_free_parts = property(lambda self: not self.traits.conservative)
    learner = property(lambda self: parts.with_fallback(self, GainAndLead))

    def _check_system(self) -> None:
        control, state = tuple(self.system.protocol.shape[1:]), tuple(self.target.shape[1:])
        if control != state and not self.traits.conservative:
            raise TypeError(
                f"{type(self.system).__name__} has controls of shape {control} and states of shape "
                f"{state}, and does not say which control moves which state; give it "
                "conjugate(states, controls) or invert_response(target, trial)."
            )

    def reading(self) -> Tensor:
        """Δ and its change over the row, on a last axis of two."""
        return level_and_slope(self.traits, self._aim(self.cleaned), self.cleaned)
