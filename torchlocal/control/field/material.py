"""All that is learned of a set-up, whatever the target: its registration, gamma and stencil."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.control.field import filters
from torchlocal.control.field.alignment import FLICKER_MATCH, evidence, register
from torchlocal.control.field.dynamics import Dynamics
from torchlocal.control.field.registration import Registration
from torchlocal.control.field.stencil import Stencil
from torchlocal.core.records import record

GAMMAS = (1.0, 0.5, 0.7, 1.4, 1.8, 2.2, 2.8)  # light grows as a power of the control; 2.2 is sRGB's
MOST_FRAMES = 128  # of a probe, which are enough to register it
MARGIN = 0.03  # by which a gamma or a kind of edge must beat the plain one


@record
class Material:
    """The stencil sees each channel as `(movie − level) / scale`, and gives `control ** gamma`."""

    registration: Registration
    level: Tensor
    scale: Tensor
    stencil: Stencil
    gamma: float = 1.0
    dynamics: Dynamics | None = None

    def state(self, movie: Tensor) -> Tensor:
        """The camera's `movie` as the stencil sees it, on the grid of the controls."""
        return self.registration((movie - self.level).div_(self.scale), self.stencil.shape[1:])

    def goal(self, state: Tensor, error: Tensor) -> Tensor:
        """`state` with the camera's `error` added; NaN where that is free or out of view."""
        grid, error = self.stencil.shape[1:], error / self.scale
        seen = self.registration(error.nan_to_num(), grid)
        if (free := error.isnan()).any():
            seen /= self.registration((~free).to(error.dtype), grid)  # 0 / 0 if all is free
        return (state + seen).float().where(self.seen, torch.nan)

    @property
    def seen(self) -> Tensor:
        return self.registration.in_view(self.stencil.shape[1:], self.level)

    def light(self, control: Tensor, inverse: bool = False) -> Tensor:
        return _power(control, 1 / self.gamma if inverse else self.gamma)


def identify(
    controls: tuple[Tensor, Tensor], movies: tuple[Tensor, Tensor], target: Tensor, periodic: bool
) -> Material | None:
    """What a probe shows, if anything. Each pair holds a trial without it, and one with it."""
    level, scale = _level_and_scale(*movies, target)
    answer = _unit((movies[1] - movies[0])[:, : MOST_FRAMES + 1] / scale)

    def probe(gamma: float, frames: int | None = MOST_FRAMES) -> Tensor:
        return _power(controls[1][:, :frames], gamma) - _power(controls[0][:, :frames], gamma)

    if (match := register(_unit(probe(1)), answer)) is None:
        return None
    found, channel = match
    shares = evidence(found, [_unit(probe(gamma)) for gamma in GAMMAS], answer[channel, None])
    margin = MARGIN if controls[1].min() >= 0 else 4 * MARGIN  # a gamma is rare but for light
    gamma = GAMMAS[int(np.argmax([shares[0] * (1 + margin), *shares[1:]]))]
    plain, *others = (
        Stencil(tuple(controls[0].shape[1:]), edge, periodic, len(level)) for edge in filters.EDGES
    )
    material = Material(found, level, scale, plain, gamma)
    before, after = map(material.state, movies)
    trial = [(1.0, before)], after, probe(gamma, None), found.delay, material.seen
    fits = [one.updated(*trial) for one in (plain, *others)]
    stencil = min(fits, key=lambda one: one.left * (1 + MARGIN * (one.edge != plain.edge)))
    cause = controls[1] - controls[0]
    dynamics = Dynamics.unfitted(cause, found.delay).updated(after - before, cause)
    return (
        None if stencil.weights is None else replace(material, stencil=stencil, dynamics=dynamics)
    )


def located(light: Tensor, movie: Tensor, target: Tensor, periodic: bool) -> Material | None:
    """The registration that one `movie` under a flickering `light` shows, with nothing fitted."""
    (level, scale), flicker = _level_and_scale(movie, target), light - light.mean(1, keepdim=True)
    answer = _unit((movie - level)[:, : MOST_FRAMES + 1] / scale)
    if (match := register(_unit(flicker[:, :MOST_FRAMES]), answer, FLICKER_MATCH)) is None:
        return None
    stencil = Stencil(tuple(light.shape[1:]), filters.EDGES[0], periodic, len(level))
    return Material(
        match[0], level, scale, stencil, dynamics=Dynamics.unfitted(flicker, match[0].delay)
    )


def _level_and_scale(*movies: Tensor) -> tuple[Tensor, Tensor]:
    level = movies[0].mean((1, 2, 3), keepdim=True)
    reach = [(one - level).nan_to_num_().abs_().amax((1, 2, 3), True) for one in movies]
    return level, torch.stack(reach).amax(0).clamp(min=torch.finfo(level.dtype).tiny)


def _power(control: Tensor, power: float) -> Tensor:
    return control if power == 1 else (control.abs() ** power).copysign(control)


def _unit(movie: Tensor) -> Tensor:
    return (movie / (filters.rms(movie) or 1)).float()
