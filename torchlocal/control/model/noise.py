"""How much to smooth a direction: as the user says, or as the measurement's noise calls for."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlocal.control.learner import Trial
from torchlocal.core.records import record
from torchlocal.numerics import smoothing
from torchlocal.optim.interfaces import Traits
from torchlocal.optim.targets import bridged

MARGIN = 2.0  # on the noise of a trace whose slope is wanted, and not only its value


@record
class Noise:
    """The white noise's standard deviation, and the last `residual` to compare the next with."""

    level: float = math.inf
    residual: Tensor | None = None


@dataclass(frozen=True)
class Smoother:
    """A Gaussian in time. Its `width` is a time; `None` derives it from the noise."""

    traits: Traits
    width: float | None = None

    def __call__(self, old: Noise, direction: Tensor, trial: Trial) -> tuple[Noise, Tensor]:
        traits, trial = self.traits, replace(trial, target=bridged(trial.target, trial.trajectory))
        if self.width is not None:
            return old, smoothing.smooth(direction, self.width / traits.interval)
        noise, rows = self._measured(old, trial)
        least = traits.smoothing_time(trial.target) / traits.interval
        return noise, smoothing.smooth(direction, max(least, rows))

    def _measured(self, old: Noise, trial: Trial) -> tuple[Noise, float]:
        rows = trial.trajectory
        if old.level == 0 or len(rows) < smoothing.FEWEST_ROWS_FOR_NOISE or rows.is_meta:
            return old, 0.0
        seen = self.traits.mean(rows)
        residual = self.traits.mean(trial.target) - seen
        # A rough signal can pass for noise in any one of these, but noise shows in them all.
        witnesses = [seen, residual]
        if old.residual is not None:
            witnesses.append((residual - old.residual) / math.sqrt(2))
        level = min(old.level, *map(smoothing.white_noise, witnesses))
        noise = Noise(level, residual if len(rows) <= smoothing.LONG else None)
        return noise, smoothing.best_width(residual, level)


def steadied(traits: Traits, rows: Tensor, trial: Tensor | None = None) -> Tensor:
    """`rows` without the white noise on their `noisy_part`, if they have one.

    Smoothing the direction would come too late: a nonlinear inverse turns noise into a bias.
    The result begins where `trial` does, since its own beginning is the least certain.
    """
    if rows.is_meta or (part := traits.noisy_part(rows)) is None:
        return rows
    if not (width := smoothing.best_width(part, MARGIN * smoothing.white_noise(part))):
        return rows
    is_whole, part = part is rows, smoothing.smooth(part, width)
    if trial is not None:
        start = (trial if is_whole else traits.mean(trial))[0]
        fading = torch.exp(-torch.arange(len(part)) / width).to(part)
        part = part + torch.tensordot(fading, start - part[0], 0)
    return part if is_whole or not traits.as_trajectory else traits.as_trajectory(part)
