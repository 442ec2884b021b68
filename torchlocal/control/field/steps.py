"""The trials after the probe: blend them, correct the blend with the stencil, and fit again.

    next control = Σᵢ aᵢ · controlᵢ + gain · stencil ∗ (target − Σᵢ aᵢ · stateᵢ) / sensitivity

The weights aᵢ add up to 1, and give the blend of least error (Anderson mixing).
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.control.field import bounded, filters, sensitivity
from torchlocal.control.field.material import Material
from torchlocal.control.model.lead import SHRINKAGE
from torchlocal.control.model.search import TOLERATED_RISE
from torchlocal.core.records import record
from torchlocal.numerics import least_squares
from torchlocal.numerics.backtracking import Backtracking
from torchlocal.numerics.signals import TINY, Array

KEPT, KEPT_IF_LARGE, LARGE = 5, 3, 2_000_000  # trials, of two movies each; values in a movie
FIRST_GAIN = 0.8  # since a probe cannot show what the material does at the target's amplitude
CLEAR = 3.0  # times the noise: a smaller change teaches the stencil nothing
# Raising the mean square of the controls by 1% must lower that of the error by this many %. So a
# target that cannot be reached does not wind them up (Regińska's corner of the L-curve).
THRIFT = 1.0
SPECK = 0.15  # of the image: a surprise in less of it is put down to the recording


@record
class Sample:
    """One trial on the grid of the controls, and its mean square error on the camera."""

    control: Tensor
    state: Tensor
    cost: float


@record
class Progress:
    """The kept `trials`, the `weights` of their last blend, and the `search` from the best one.

    Effort is counted from the mean control of the first trial, `origin`. No step moves a control
    further than the `reach` of the first. The `sums` give the `sensitivity`. The limits have
    `withheld` a share of the last step's effect. A still picture is reached in so many `rows`.
    """

    trials: tuple[Sample, ...]
    search: Backtracking[Sample]
    origin: float
    weights: Array | None = None
    reach: float = np.inf
    sums: Tensor | None = None
    withheld: float = 0.0
    rows: float = 1.0


def counted(
    old: Progress, material: Material, new: Sample, goal: Tensor, noise: float, first: float
) -> tuple[Progress, Material, Tensor]:
    """With the `new` trial; the material with what that taught; and the places to judge it by."""
    best, trusted = old.search.accepted, material.seen
    assert old.weights is not None
    states = list(zip(old.weights.tolist(), (one.state for one in old.trials), strict=True))
    asked, error = ((goal - one.state).nan_to_num_().square_().mean((0, 1)) for one in (best, new))
    rise = new.cost / (best.cost + TINY)
    cause = (material.light(new.control) - _light(material, old.trials, old.weights)).float()
    caused = _widened((material.stencil.gain * cause).square_().mean((0, 1)))
    specks = (error > CLEAR * (asked + CLEAR * (error.median() + caused))).float()
    if 0 < float(specks.mean()) < SPECK and new.cost < first / 2:
        # So that a speck in one corner is corrected there, and sways nothing else.
        calm = _widened(specks) == 0
        trusted, rise = trusted & calm, float((error * calm).sum() / (asked * calm).sum())
    if filters.rms((new.state - best.state) * trusted) > CLEAR * noise:
        delay = material.registration.delay
        stencil = material.stencil.updated(states, new.state, cause, delay, trusted)
        sums = sensitivity.updated(old.sums, stencil(states, new.state, delay), cause)
        old, material = replace(old, sums=sums), replace(material, stencil=stencil)
    if first / 10 < new.cost < best.cost:  # a faint probe has made the first step too short
        old = replace(old, reach=max(old.reach, 2 * float((new.control - old.origin).abs().max())))
    gain = min(old.search.gain * (2 if rise < 1 else SHRINKAGE), 1.0)
    search = old.search.after(new, gain, new.cost <= best.cost, rise > TOLERATED_RISE)
    kept = KEPT if new.state.numel() < LARGE else KEPT_IF_LARGE
    price = THRIFT * search.accepted.cost / (_effort(search.accepted, old.origin) ** 2 or np.inf)
    others = sorted(old.trials, key=lambda one: one.cost + price * _effort(one, old.origin) ** 2)
    return replace(old, trials=(*others[: kept - 1], new), search=search), material, trusted


def step(
    old: Progress,
    material: Material,
    goal: Tensor,
    trusted: Tensor,
    box: tuple[Tensor, Tensor],
    still: bool,
) -> tuple[Progress, Tensor]:
    """The change from the best trial's control that should bring about the `goal`, within `box`."""
    rest, rows = old.trials[-1].state[:, :1], old.rows
    weights = _least_error(old, _faded_in(rest, goal, rows) if still else goal, trusted)
    states = list(zip(weights.tolist(), (one.state for one in old.trials), strict=True))
    blend, start, base = (
        _sum(states),
        old.search.accepted.control,
        _light(material, old.trials, weights),
    )

    def control_for(aim: Tensor) -> Tensor:
        wanted = blend.clone()
        wanted[:, 1:] += filters.filled((aim - blend)[:, 1:])  # no protocol changes the first frame
        correction = material.stencil(states, wanted, material.registration.delay)
        if old.sums is not None:
            correction /= sensitivity.of(old.sums, correction)
        return material.light(correction.mul_(old.search.gain).add_(base), inverse=True)

    wanted = control_for(_faded_in(rest, goal, rows) if still else goal)
    room = float((box[1] - box[0]).max())  # a picture is reached no sooner than the light allows
    while still and wanted.max() - wanted.min() > room and 3 * rows < goal.shape[1]:
        wanted = control_for(_faded_in(rest, goal, rows := 1.5 * rows))
    reach = old.reach if old.weights is not None else float((wanted - start).abs().max()) or np.inf
    wanted, withheld = wanted.clamp_(start - reach, start + reach), 0.0
    if material.dynamics:
        wanted, withheld = bounded.nearest(wanted, start, *box, material.dynamics, len(goal))
    return replace(old, weights=weights, reach=reach, withheld=withheld, rows=rows), wanted.sub_(
        start
    )


def _faded_in(rest: Tensor, picture: Tensor, rows: float) -> Tensor:
    share = (torch.arange(picture.shape[1]).to(picture)[:, None, None] / rows).clamp(max=1)
    return torch.lerp(rest.to(picture), picture, share * (2 - share))


def _least_error(progress: Progress, goal: Tensor, trusted: Tensor) -> Array:
    """The weights of the blend with the least error, at a price for its effort."""
    trials, best = progress.trials, progress.search.accepted
    gram = _gram([(goal - one.state).float().nan_to_num_().mul_(trusted) for one in trials])
    if size := _effort(best, progress.origin):
        efforts = _gram([(one.control - progress.origin).div_(size).float() for one in trials])
        gram += THRIFT * gram.diagonal().min() * efforts
    # The ridge keeps the weights below about 20, where trials are nearly alike.
    return least_squares.blend(gram, 1e-3)


def _widened(image: Tensor) -> Tensor:
    return torch.nn.functional.max_pool2d(image[None], 5, 1, 2)[0]


def _gram(movies: list[Tensor]) -> Array:
    rows = torch.stack(movies).flatten(1)
    return np.asarray((rows @ rows.T).cpu().double().numpy() / rows.shape[1])


def _effort(trial: Sample, origin: float) -> float:
    return filters.rms(trial.control - origin)


def _light(material: Material, trials: tuple[Sample, ...], weights: Array) -> Tensor:
    pairs = zip(weights.tolist(), trials, strict=True)
    return _sum([(weight, material.light(one.control)) for weight, one in pairs])


def _sum(blend: list[tuple[float, Tensor]]) -> Tensor:
    total = torch.zeros_like(blend[0][1])
    for weight, movie in blend:
        total.add_(movie, alpha=weight)
    return total
