"""What keeps an apparatus safe, whatever learns on it.

The control grows only on evidence. And if the best protocol no longer does what it did, the first
answer is to retreat. Should the next trial confirm the change, all is forgotten and learned again.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlocal.control.learner import Learner, Proposal, Trial, Visit
from torchlocal.control.verdicts import Diagnosis, Verdict
from torchlocal.core.records import record
from torchlocal.numerics.members import by_member, per_member

FEW = 16  # controls or sensors, each in a unit of its own; more are taken for a field
GROWTH = 3.0  # times the largest control that has had a sound answer
FAINT_GROWTH = 15.0  # until an answer has stood clear of the noise, as for an unanswered probe
SURPRISE = 3.0  # times what the last step could have done
OVERDRIVEN = 3.0  # times the error at rest
LARGE = 0.3  # of the error at rest: a smaller change is left to the learner
USEFUL = 0.7  # of the error at rest: a protocol that leaves less has done something
EVENTS = {
    "growing": (Verdict.LEARNING, "; the control grows only as fast as the answers bear it out"),
    "retreat": (Verdict.LEARNING, "; the last trial was unlike the best, so the next backs off"),
    "changed": (Verdict.DRIFT, "; the best protocol no longer did what it had done"),
    "restart": (Verdict.UNKNOWN, "; the response is now learned anew"),
}


@record
class Evidence:
    """What the supervisor remembers.

    Attributes:
        rest: the controls' first row, and the trajectory with the controls held there.
        reach: how far from rest each control has had a sound answer; 0 if it has had none.
        former: the greatest reach under any earlier set-up.
        ceiling: how far from rest each control may go, soon after it went too far.
        heard: whether an answer has stood clear of the noise.
        odd: a trial that was unlike the best, until the next shows why.
        stalled_at: the error at which the learner last began anew. Half of it earns another go.
        event: one of `EVENTS`, if the last step was one.
    """

    rest: Visit
    reach: Tensor
    former: Tensor
    ceiling: Tensor
    heard: bool = False
    odd: Visit | None = None
    stalled_at: float = math.inf
    event: str = ""

    @classmethod
    def of(cls, first: Trial) -> "Evidence":
        controls, idle = first.protocol[:1].clone(), first.trajectory
        idle = idle if (first.protocol == controls).all() else idle[:1]
        none = 0 * controls[0]
        return cls(Visit(controls, idle.clone()), none, none, none + math.inf)

    def excursion(self, protocol: Tensor, batch: tuple[int, ...]) -> Tensor:
        """How far from rest `protocol` takes each control."""
        return _pooled((protocol - self.rest.protocol).abs().amax(0), batch)

    def at_rest(self, like: Tensor) -> Tensor:
        return self.rest.protocol.expand_as(like).clone()

    def diagnosed(self, found: list[Diagnosis]) -> list[Diagnosis]:
        """The learner's diagnoses, unless the supervisor knows better."""
        if not self.event:
            return found
        verdict, detail = EVENTS[self.event]
        found = found or [Diagnosis(verdict)]
        return [replace(one, verdict=verdict, detail=detail, quiet=False) for one in found]


def update(
    learner: Learner[Any], state: Any, old: Evidence | None, trial: Trial
) -> tuple[Any, Evidence, Proposal]:
    """The learner's next state, the next evidence, and what to play."""
    fresh = old is None or state is None or trial.after_feedback
    old = replace(old or Evidence.of(trial), event="")
    judge, best = Judge.of(old.rest, trial), trial.best
    now = Visit(trial.protocol, trial.trajectory)
    if best and old.odd and judge.confirms(now, old.odd, best):
        return _changed(learner, old, trial, judge)
    state, proposal = learner.update(state, trial)
    old = replace(old, ceiling=_ceiling(old, trial, judge))
    if best and not fresh and judge.is_odd(now, best):
        odd = Visit(trial.protocol, trial.trajectory.clone())
        return state, replace(old, odd=odd, event="retreat"), judge.retreat(now, best)
    least = judge.error(best.trajectory) if best else math.inf
    proven = old.former.any() or judge.is_of_use(best)
    # A first answer may have been drift, so faint ones go on to count until a protocol is of use.
    counts = proposal.clear or (not proven and (proposal.clear is not None or old.reach.any()))
    reach = _reach(old, proposal.heard if counts else None, trial.batch)
    new = replace(old, odd=None, reach=reach, heard=bool(old.heard or proposal.clear or proven))
    shorter, held = _within_reach(proposal, new, trial.batch)
    if held and (new.reach > old.reach).any():
        return state, replace(new, event="growing" * (not proposal.probe)), shorter
    if best and proposal.stalled and least < old.stalled_at / 2:
        start = proposal.start if judge.is_of_use(best) else old.at_rest(trial.protocol)
        again = Proposal(start, rejected=True, is_best=proposal.is_best)
        reach = _enough(new, best, judge, trial.batch, new.reach)
        return None, replace(new, reach=reach, stalled_at=least, event="restart"), again
    return state, new, shorter


def too_large(old: Evidence | None, trial: Trial) -> tuple[Evidence | None, Tensor]:
    """The evidence and a smaller protocol, after a trial that could not be learned from."""
    rest, odd = (old or Evidence.of(trial)).rest, Visit(trial.protocol, trial.trajectory)
    judge = Judge.of(rest, trial)
    share = min(0.5, judge.error(rest.trajectory) / (judge.answer(odd) or 1.0))
    return old and replace(old, odd=odd, event="retreat"), rest.protocol.lerp(trial.protocol, share)


def _changed(
    learner: Learner[Any], old: Evidence, trial: Trial, judge: "Judge"
) -> tuple[Any, Evidence, Proposal]:
    """Learn again: from this trial if it was of use, and else from rest."""
    now, former = Visit(trial.protocol, trial.trajectory), old.reach.maximum(old.former)
    reach = _enough(old, now, judge, trial.batch, former)
    new = Evidence(old.rest, reach, former, reach + math.inf, True, event="changed")
    is_best = torch.ones_like(trial.cost, dtype=torch.bool)
    if not judge.is_of_use(now):
        return None, new, Proposal(old.at_rest(trial.protocol), rejected=True, is_best=is_best)
    state, proposal = learner.update(None, replace(trial, beats_best=None, best=None))
    return state, new, replace(_within_reach(proposal, new, trial.batch)[0], is_best=is_best)


def _enough(
    old: Evidence, visit: Visit, judge: "Judge", batch: tuple[int, ...], otherwise: Tensor
) -> Tensor:
    """The reach to begin anew with: that of `visit`, if its answer was about as large as wanted."""
    moved = old.excursion(visit.protocol, batch)
    suffices = judge.answer(visit) > judge.error(old.rest.trajectory) / 2
    return moved.where((moved > 0) & suffices, otherwise)


def _ceiling(old: Evidence, trial: Trial, judge: "Judge") -> Tensor:
    """It rises with each trial, and falls after one that went too far."""
    idle, error = judge.error(old.rest.trajectory), judge.error(trial.trajectory)
    moved = old.excursion(trial.protocol, trial.batch)
    is_faint = judge.answer(Visit(trial.protocol, trial.trajectory)) < idle / GROWTH
    # A faint answer right at the ceiling shows that a spoiled recording has set it.
    ceiling = old.ceiling * torch.where((moved > old.ceiling / 2) & is_faint, GROWTH**2, 2)
    if old.odd and trial.best:  # the set-up is unchanged, so go only half as far towards that one
        far, near = (old.excursion(one.protocol, trial.batch) for one in (old.odd, trial.best))
        ceiling = ceiling.minimum(((far + near) / 2).where(far > 1.5 * near, math.inf))
    if error > OVERDRIVEN * idle > 0:  # to where a linear answer would be a little too large
        enough = (moved * 1.5 * idle / error).maximum(old.reach / GROWTH)
        # Where a retreat can test the answer, and it came near sound ones, it may be spoiled.
        if trial.best and old.excursion(trial.best.protocol, trial.batch).any():
            enough = enough.maximum(old.reach).where(moved > 1.1 * GROWTH * old.reach, math.inf)
        ceiling = ceiling.minimum(enough.where(old.reach.any() & (moved > 0), math.inf))
    return ceiling


def _reach(old: Evidence, heard: Tensor | None, batch: tuple[int, ...]) -> Tensor:
    if heard is None:
        return old.reach
    far = (heard - old.rest.protocol).abs().amax(0).nan_to_num()
    return old.reach.maximum(_pooled(far, batch))


def _pooled(row: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The controls of a field share their greatest value."""
    flat = by_member(row[None], batch)[0]
    return row if flat.shape[-1] <= FEW else flat.amax(-1, True).expand_as(flat).reshape(row.shape)


def _within_reach(
    proposal: Proposal, evidence: Evidence, batch: tuple[int, ...]
) -> tuple[Proposal, bool]:
    """`proposal`, shortened so that no control outgrows its evidence; and whether it had to be."""
    if (change := proposal.change) is None or not evidence.reach.any():
        return proposal, False
    reach = evidence.reach.where(evidence.reach > 0, math.inf)
    away = proposal.start - evidence.rest.protocol
    growth = GROWTH if evidence.heard or evidence.ceiling.isfinite().any() else FAINT_GROWTH
    room = ((growth * reach).minimum(evidence.ceiling) - away * change.sign()).clamp_(min=0)
    if proposal.probe:  # on top of a protocol that is in use, it stays the lesser part
        room = room.minimum((reach / 2).where(away.abs().amax(0) > reach / 2, math.inf))
    share = room.div_(change.abs()).nan_to_num_(1.0).amin(0).clamp(max=1)
    if by_member(change, batch).shape[-1] > FEW:  # a field keeps its shape
        share = per_member(by_member(share[None], batch)[0].amin(-1), change)
    return replace(proposal, change=share * change), bool((share < 1).any())


@dataclass(frozen=True)
class Judge:
    """Compares trials, with each sensor in the `scale` of its error at `rest`."""

    rest: Visit
    target: Tensor
    scale: Tensor

    @classmethod
    def of(cls, rest: Visit, trial: Trial) -> "Judge":
        error = (trial.target - rest.trajectory).abs_()
        few = by_member(error, trial.batch).shape[-1] <= FEW
        scale = error.nanmean(0) if few else error.nanmean()
        # A sensor that starts on its target says nothing of its unit.
        return cls(rest, trial.target, scale.where(scale > 0, scale.nan_to_num().max()))

    def size(self, rows: Tensor) -> float:
        return float((rows / self.scale).square_().nanmean().sqrt())

    def error(self, trajectory: Tensor) -> float:
        return self.size(trajectory - self.target)

    def answer(self, visit: Visit) -> float:
        return self.size(visit.trajectory - self.rest.trajectory)

    def is_of_use(self, visit: Visit | None) -> bool:
        idle = self.error(self.rest.trajectory)
        return visit is not None and self.error(visit.trajectory) < USEFUL * idle

    def is_odd(self, now: Visit, best: Visit) -> bool:
        """Whether `now` is far worse than the `best`, by more than the step can explain."""
        idle, least = self.error(self.rest.trajectory), self.error(best.trajectory)
        moved = _norm(self._moved(best))
        if not (moved and self.error(now.trajectory) > max(2 * least, LARGE * idle)):
            return False
        step = _norm(now.protocol - best.protocol) / moved
        surprise = self.size(now.trajectory - self._scaled(best, now))
        return surprise > max(LARGE * idle, min(SURPRISE * step, 1 + step) * self.answer(best))

    def confirms(self, now: Visit, odd: Visit, best: Visit) -> bool:
        """Whether `now` is what the `odd` trial foretold, and not what the `best` one did."""
        changed, same = (self.size(now.trajectory - self._scaled(one, now)) for one in (odd, best))
        return changed < same / 2

    def retreat(self, odd: Visit, best: Visit) -> Proposal:
        """The best protocol, scaled down by as much as the `odd` answer was too large."""
        expected = self.size(self._scaled(best, odd) - self.rest.trajectory)
        share = min(1.0, expected / (self.answer(odd) or math.inf) or 1.0)
        return Proposal(self.rest.protocol + share * self._moved(best), rejected=True)

    def _moved(self, visit: Visit) -> Tensor:
        return visit.protocol - self.rest.protocol

    def _scaled(self, known: Visit, other: Visit) -> Tensor:
        """The `known` answer, at the amplitude of the `other` protocol."""
        moved, size = self._moved(known), _norm(self._moved(known)) or 1.0
        share = (moved.div_(size) * self._moved(other).div_(size)).sum()
        return self.rest.trajectory + share * (known.trajectory - self.rest.trajectory)


def _norm(rows: Tensor) -> float:
    peak = float(rows.abs().max())  # squares of SI values underflow float32
    return peak and peak * float((rows / peak).norm())
