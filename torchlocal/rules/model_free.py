"""The few-trial rule for a system that offers no model of its response."""

import torch
from torch import Tensor

from torchlocal.rules.adaptive import AdaptiveRule
from torchlocal.rules.contrastive import contrast, normalized
from torchlocal.rules.members import dot, per_member


class ModelFreeRule(AdaptiveRule):
    """`AdaptiveRule` with the response fitted to the trials themselves.

        λ(t) ← λ(t) − a · Δ(t + 1) − b · (Δ(t + 1) − Δ(t))

    Δ is the contrast of conjugate forces if the system has them, and otherwise trial − target.
    The first step has a = 1 and b = 0. After that, a and b are those that best explain the last
    step by the change in Δ that it caused.
    """

    def correction(self, trial: Tensor) -> Tensor:
        """Δ and its change over the row, on a last axis of two."""
        before, after = (self._delta(trial, rows) for rows in (slice(None, -1), slice(1, None)))
        return torch.stack([after, after - before], -1)

    def guess(self, trial: Tensor) -> Tensor:
        level, slope = super().guess(trial).unbind(-1)
        if "weights" not in self._pending:
            return level
        a, b = (per_member(weight, level) for weight in self._pending["weights"])
        return a * level + b * slope

    def next_gain(self, merit: Tensor, direction: Tensor) -> Tensor:
        factor = torch.where(merit < 0.9 * self.memory["merit"], 2.0, 0.7)
        gain: Tensor = (factor * self.memory["gain"]).clamp(max=1)
        return gain

    def judge(self, merit: Tensor, direction: Tensor) -> dict[str, Tensor]:
        old = self.memory
        step = old["anchor"] - self.system.protocol
        level, slope = (old["direction"] - direction).unbind(-1)
        pairs = [(level, level), (level, slope), (slope, slope), (level, step), (slope, step)]
        # Summed over all steps so far: the early, large ones outweigh those lost in noise.
        moments = torch.stack([dot(*pair, merit) for pair in pairs])
        moments = moments + old["moments"].to(moments.device) if "moments" in old else moments
        weights = _fit(*moments).to(merit)
        return super().judge(merit, direction) | {"moments": moments, "weights": weights}

    def _check_system(self) -> None:
        control, state = tuple(self.system.protocol.shape[1:]), tuple(self.target.shape[1:])
        if control != state and not self.traits.conservative:
            raise TypeError(
                f"{type(self.system).__name__} has controls of shape {control} and states of shape "
                f"{state}, and does not say which control moves which state; give it "
                "conjugate(states, controls) or invert_response(target, trial)."
            )

    def _delta(self, trial: Tensor, rows: slice) -> Tensor:
        traits, protocol = self.traits, self.system.protocol
        if not traits.conservative:
            return (trial - self.target)[rows]
        delta = contrast(traits.conservative(), self.target[rows], trial[rows], protocol)
        if traits.fluctuating:
            return normalized(delta, traits.fluctuating().fisher(trial[1:], protocol))
        return delta


def _fit(ll: Tensor, ls: Tensor, ss: Tensor, lu: Tensor, su: Tensor) -> Tensor:
    """Least squares for u ≈ a·l + b·s, from the inner products; (1, 0) if l never changed."""
    determinant = ll * ss * (1 + 1e-6) - ls * ls
    solved = torch.stack([lu * ss * (1 + 1e-6) - su * ls, su * ll - lu * ls]) / determinant
    level_alone = torch.stack([torch.where(ll > 0, lu / ll, 1), torch.zeros_like(ll)])
    return torch.where(determinant > 0, solved, level_alone)
