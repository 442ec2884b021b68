"""Steering defects while a trial runs, with spots of activity that travel with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchlocal.control.closed_loop.guard import Guard
from torchlocal.control.closed_loop.trial import Log
from torchlocal.control.defects.tracking import DROPPED_FRAMES
from torchlocal.core.periodic import nearest_image
from torchlocal.core.records import record
from torchlocal.numerics.signals import Array
from torchlocal.optim.interfaces import Surveyed

# Pushed hard across its axis, a +½ defect moves over twice as easily. These leave room for that.
CORRECTED = 0.11  # the share of its miss that a defect is asked to make up in one row
ADAPTED = 0.11  # the share of an unexplained move that is put down to a lasting drift
SUMMED, SMALL = 0.015, 0.7  # the same for a miss, up to so many cells
CALMER = 0.6  # the share of the last two that is left once the push has been learned
# The share of a change of the miss that the spot follows at once. With no tail to go by, the dipole
# may lie along it, which is unstable unless the spot keeps ahead of the defect.
CENTRED, AHEAD = 0.4, 1.3
REACH = 8.0  # cells from where it was last seen within which a defect is sought
SLOWEST_SWING, LEAST_SWING = 25, 0.7  # rows and cells
SWINGS = 4  # so large a swing is no noise, so a few are enough


@dataclass(frozen=True)
class Reference:
    """What a trial is to do, on the host.

    Attributes:
        path, charge: `(steps + 1, n, 2)` and `(n,)`, which is 0 where it is not known.
        period: `(nx, ny)` of a periodic grid; else `None`.
        push: `(steps, n, 2)`, what is played ahead and travels with the defects.
        learned: whether trials have taught that push. Less drift is then left to adapt to.
        mobility: cells that a unit push moves a defect in one row.
        cap: the greatest push.
        fixed, low, high: `(steps, ny, nx)`, the activity that does not travel, and the bounds.
        draw: the activity, from the centres, pushes and tails of its spots.
    """

    path: Array
    charge: Array
    period: Array | None
    push: Array
    learned: bool
    mobility: float
    cap: float
    fixed: Tensor
    low: Tensor
    high: Tensor
    draw: Callable[[Tensor, Tensor, Tensor], Tensor]


@record
class DefectLog(Log):
    """For each row: what was seen, the `push` ahead, the `feedback`, and the spots' `tails`."""

    positions: Array
    newborn: Array
    push: Array
    feedback: Array
    tails: Array
    rows_capped: int


class DefectController:
    """With e the path minus the position just measured, and m the mobility, each row pushes by

        u = F + D + CORRECTED · e/m,    D ← D + ADAPTED · (u − F + Δe/m − D) + SUMMED · e/m

    F is played ahead. D is the further push that would have kept e as it was. It is read from the
    push that was really given, and sums only small misses, so that neither the cap nor a distant
    start winds it up.
    """

    endless = False

    def __init__(self, reference: Reference, finder: Surveyed | None, gain: float) -> None:
        self.reference, self.finder = reference, finder
        self.guard = Guard(gain, SLOWEST_SWING, LEAST_SWING, steady=SWINGS)
        self._positions = np.full_like(reference.path, np.nan)
        self._newborn = np.full((len(reference.path), 2), np.nan)
        self._feedback, self._tails = np.zeros_like(reference.push), np.zeros_like(reference.push)
        self._error, self._drift, self._tail, self._offset = np.zeros(
            (4, *reference.path.shape[1:])
        )
        self._place, self._charge = reference.path[0].copy(), reference.charge.copy()
        self._all = np.empty((0, 2))  # the defects of the last whole frame, steered or not
        self._unseen = np.full((len(self._place), 1), math.inf)  # rows since each was seen
        self._held, self._rows_capped = False, 0
        self._assign = scipy.optimize.linear_sum_assignment  # slow to load, so not in the first row

    def check(self, shape: tuple[int, ...]) -> None:
        count, field = len(self._place), (3, *self.reference.fixed.shape[1:])
        points = shape[-1:] in ((2,), (3,)) and (shape[:-1] or (1,)) == (count,)
        if not (points or (self.finder and shape == field)):
            raise ValueError(
                f"state has shape {shape}; give (x, y) of each defect, {(count, 2)}, perhaps with "
                "the angle of its tail" + f", or the field, {field}" * bool(self.finder) + "."
            )

    @torch.inference_mode()
    def act(self, row: int, state: Array) -> Array:
        reference, before, was_seen = self.reference, self._error, self._unseen == 0
        self._see(row, state)
        error, ahead, followed = self._error, reference.push[row], was_seen & (self._unseen == 0)
        # In short rows the miss is made up more slowly, or a tracker's jitter would reach the cap.
        gain, pace = self.guard.gain, min(1, reference.cap * reference.mobility / (3 * CORRECTED))
        needed = self._feedback[row - 1] + (error - before) / reference.mobility
        summed = gain * pace * SUMMED * capped(error, SMALL) / reference.mobility
        self._drift += (
            min(gain, CALMER if reference.learned else 1)
            * pace
            * (ADAPTED * (needed - self._drift) + summed)
            * followed
        )
        wanted = ahead + self._drift + gain**0.5 * pace * CORRECTED * error / reference.mobility
        steered = self._unseen <= DROPPED_FRAMES
        push = capped(wanted, reference.cap) * steered
        self._held = bool(np.hypot(*wanted.T).max() > reference.cap)
        self._rows_capped += bool(np.hypot(*(ahead + self._drift).T).max() > reference.cap)
        self._feedback[row], self._tails[row] = (push - ahead) * steered, self._tail

        blind = ~self._tail.any(1, keepdims=True) & (self._charge[:, None] >= 0)
        share = np.where(followed, np.where(blind, AHEAD, CENTRED), 1)
        self._offset += share * (error - self._offset)
        centre = (reference.path[row] + reference.path[row + 1]) / 2 - self._offset
        spots = reference.draw(*map(torch.from_numpy, (centre, push, self._tail)))
        return (
            spots.add_(reference.fixed[row]).clamp_(reference.low[row], reference.high[row]).numpy()
        )

    def finish(self, state: Array) -> DefectLog:
        self._see(len(self._feedback), state)
        size = float(np.sqrt(np.square(self._feedback).sum(-1).mean()))
        rows = self._positions, self._newborn, self.reference.push, self._feedback, self._tails
        return DefectLog(size, self.guard.gain, *rows, self._rows_capped)

    def _see(self, row: int, state: Array) -> None:
        """Update the errors and tails. Those of a defect that is out of sight stay as they were."""
        found = np.full((len(self._place), 3), np.nan)
        if state.ndim == 3:
            self._find(row, state, found)
        elif state.ndim:
            found[:, : state.shape[-1]] = state
        path, seen = self.reference.path[row], ~np.isnan(found[:, :2]).any(1)
        self._error = np.where(seen[:, None], self._nearest(path - found[:, :2]), self._error)
        self._place[seen] = self._positions[row, seen] = (path - self._error)[seen]
        self._unseen = np.where(seen[:, None], 0, self._unseen + 1)
        self._drift *= self._unseen <= DROPPED_FRAMES
        angle = found[:, 2:]
        shown = ~np.isnan(angle) & (self._charge[:, None] >= 0)
        self._tail = np.where(shown, np.hstack([np.cos(angle), np.sin(angle)]), self._tail)
        self.guard.watch(self._error.ravel().tolist(), self._held)

    def _find(self, row: int, field: Array, found: Array) -> None:
        """Write x, y and the angle of each defect in `field`. No two are given the same one."""
        assert self.finder is not None
        masked = np.isnan(field)
        if masked.all():
            return
        frame = torch.from_numpy(field)
        places, charges, angles = (x.numpy() for x in self.finder.find_defects(frame))
        if len(places) > len(self._all) > 0:
            self._newborn[row] = places[self._apart(self._all, places).min(0).argmax()]
        if len(places) and not masked.any():
            self._all = places
        apart = self._apart(self._place, places)
        allowed = (apart <= REACH) | np.isinf(self._unseen)  # a start may be anywhere
        allowed &= self._charge[:, None] * charges >= 0
        ours, theirs = self._assign(np.where(allowed, apart, 1e4) ** 2)
        ours, theirs = (index[allowed[ours, theirs]] for index in (ours, theirs))
        found[ours, :2], found[ours, 2] = places[theirs], angles[theirs]
        self._charge[ours] = charges[theirs]

    def _apart(self, some: Array, others: Array) -> Array:
        return np.asarray(np.hypot(*self._nearest(others[:, None] - some).T))

    def _nearest(self, offset: Array) -> Array:
        period = self.reference.period
        return offset if period is None else nearest_image(offset, period)


def capped(vectors: Array, most: float) -> Array:
    """`vectors` `(..., 2)`, shortened to a length of `most` where they are longer."""
    return np.asarray(vectors * most / np.hypot(vectors[..., :1], vectors[..., 1:]).clip(most))
