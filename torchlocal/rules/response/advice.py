"""What to play next: a probe, a step, or an earlier protocol once more."""

from dataclasses import dataclass, replace

import numpy as np

from torchlocal.rules.response import planning, probing
from torchlocal.rules.response import trials as remembered
from torchlocal.rules.response.identifying import Finding, identified
from torchlocal.rules.response.knowledge import FIRST_WAIT, WORSE, Goal, Knowledge, View, in_doubt
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.signals import TINY, Array, mixed, rms

PROBES = 4
FIRST_PROBE = 0.01  # of the first error, read as a control, if nothing gives the control's size
FIRST_SHARE = 0.02  # of the size that bounds or a first protocol give
AIM = 0.35  # the effect, in first errors, that is enough to plan the whole way from
GROWTH = 15.0  # of a probe that is not heard
HEARD_GROWTH, CLEAN_GROWTH = 35.0, 100.0  # of a change that has done less than AIM; without noise
LATER_GROWTH = 3.0  # of the range of a control that has done more
SLOW = 0.4  # a model whose step leaves more than this share of the error is put to the test
PROMISING, CREDIBLE = 0.8, 0.35  # a fit takes over if it promises this share, at this misfit
OVERSHOOT = 2.0  # times the error; the most that a step may do according to the fit before
INDIFFERENT = 1.1  # errors within this factor are alike
CLEAR = 3.0  # times what the fit leaves
WILD = 3.0  # times the first error; such a trial is not blended with the others
PATIENCE = 3


@dataclass(frozen=True)
class Advice:
    """Play `protocol`, which is a step from `anchor`. `kind` is probe, step, replay or rest."""

    kind: str
    anchor: Array
    protocol: Array


def advised(known: Knowledge, goal: Goal, pace: float = 1.0) -> tuple[Knowledge, Advice | None]:
    """The knowledge after a new fit, and its advice; `None` leaves the step to the model.

    `pace` is the share of its full step that the model takes.
    """
    known = replace(known, fresh=False)
    view = View(known, goal)
    if not (known.leads or _stalls(known, view, pace)):
        return known, None
    before = known.response
    known, finding = refitted(known, view)
    view = View(known, goal)
    best = view.trials.controls[view.best]
    if in_doubt(known, view) and (known.response or not known.leads):
        # The latest protocol tells noise from drift as well, and gives up no progress.
        first = known.wait == FIRST_WAIT and view.costs[-1] < WORSE * view.standing
        again = view.trials.controls[-1] if first else best
        return known, Advice("replay", again, again)
    if not known.leads:
        if not _contradicted(known, view, goal, finding):
            return known, None
        known = replace(known, leads=True, setbacks=0)
    sizes = _probe_sizes(known, view, goal, finding)
    if sizes is not None:
        colour, rows = _colour(view, goal), best.shape[-1]
        probe = probing.probe(colour, sizes, rows, known.probes)
        start = best if known.response else view.trials.controls[0]
        probed = (start + probe).clip(goal.low, goal.high)
        return replace(known, probes=known.probes + 1), Advice("probe", start, probed)
    if known.response is None or finding is None:
        start = best if view.at_the_floor else view.trials.controls[0]
        return known, Advice("rest", start, start)
    change = planned(known, view, goal, finding)[0] - best
    share = min(_reach(known, view, finding, best, change), 0.5 ** max(known.setbacks - 1, 0))
    if before:  # one odd trial can make a fit believe in a far weaker apparatus
        share = min(share, OVERSHOOT * max(view.standing, AIM) / _effect(before, best, change))
    return known, Advice("step", best, (best + share * change).clip(goal.low, goal.high))


def refitted(known: Knowledge, view: View) -> tuple[Knowledge, Finding | None]:
    """With the response that the trials now show, if they show one."""
    if known.setbacks >= 2:  # the apparatus may have changed since
        known = replace(known, earlier=None)
    finding = identified(known, view)
    if finding is None or not finding.heard.any():
        return known, finding
    sizes = finding.heard * finding.moved / np.maximum(finding.effects, 1 / _growth(finding) ** 2)
    return replace(known, response=finding.response, sizes=sizes), finding


def planned(known: Knowledge, view: View, goal: Goal, finding: Finding) -> tuple[Array, float]:
    """The protocol that the response calls for, and the error that it is expected to leave."""
    assert known.response is not None and known.sizes is not None
    response, kept = known.response, np.arange(len(view.trials)) != finding.ignored
    trials = view.trials[
        kept & ((view.costs < WILD * view.costs[0]) | (view.costs == view.costs.min()))
    ]
    trials = trials if len(trials) else view.trials
    weights, drives = (
        remembered.blend(trials, view.target, view.noise),
        response.drive(trials.controls),
    )
    drive, measured = (mixed(weights, x) for x in (drives, trials.measured))
    sizes = np.where(known.sizes > 0, np.maximum(known.sizes, rms(drive - drives[0])), 0)
    # A control that is not heard goes back to where it started.
    drive = np.where(sizes[:, None] > 0, drive, drives[0])
    problem = planning.Problem(response, view.target - measured, sizes, _colour(view, goal))
    low, high = (response.drive(bound) - drive for bound in useful_range(response, view, goal))
    limits = (low, high) if np.isfinite([low, high]).any() else None
    error = float(rms(problem.error, None))
    unfitted = np.sqrt(max(finding.noise**2 - view.noise**2, 0))
    # Where the fit misses as much as is left to learn, a bold step would chase its mistakes.
    caution = min(4 * unfitted, 2 * error)
    doubt = max(min(max(view.noise, 10 * finding.misfit * error, 1e-9), error), caution)
    change = planning.step(problem, doubt, limits)
    return response.control(drive + change), problem.left(change)


def _stalls(known: Knowledge, view: View, pace: float) -> bool:
    """Whether the model's last step did so little that it is worth fitting a response."""
    if len(view.trials) < 3 or view.costs[-1] < 1e-5:  # a fit explains any one smooth difference
        return False
    return bool(view.costs[-1] > (1 - (1 - SLOW) * min(pace, 1)) * view.costs[:-1].min())


def _contradicted(known: Knowledge, view: View, goal: Goal, finding: Finding | None) -> bool:
    """Whether the fitted response would do better than the model has done."""
    if finding is None or not finding.heard.any() or view.standing < 2 * view.noise:
        return False
    if known.setbacks >= PATIENCE:
        return True
    if finding.misfit > CREDIBLE or view.standing < 2 * finding.noise:
        return False
    unplayed = (finding.moved == 0).any()
    return unplayed or planned(known, view, goal, finding)[1] < PROMISING * view.standing


def _colour(view: View, goal: Goal) -> Array:
    errors = [view.target - view.trials.measured[place] for place in (0, view.best)]
    return probing.colour(errors, view.white, goal.smooth)


def _growth(finding: Finding) -> float:
    """By how much a change may grow, given how clearly the last one was heard."""
    return float(
        np.clip(finding.effects.max() / (finding.noise + TINY), HEARD_GROWTH, CLEAN_GROWTH)
    )


def needs_probes(known: Knowledge, finding: Finding | None) -> bool:
    """A step moves all controls alike, so several must be told apart by probes before it."""
    if finding is None or known.probes >= PROBES:
        return known.probes < PROBES
    clear = len(finding.heard) == 1 or finding.effects.min() > CLEAR * finding.noise
    return not (finding.heard.all() and clear)


def _probe_sizes(known: Knowledge, view: View, goal: Goal, finding: Finding | None) -> Array | None:
    """The rms of the next probe of each control; `None` if there is to be none."""
    if view.at_the_floor or not needs_probes(known, finding):
        return None
    room = (goal.high - goal.low).max(-1) / 2
    given = np.where(np.isfinite(room), room, rms(view.trials.controls[view.best]))
    first = np.where(given > 0, FIRST_SHARE * given, FIRST_PROBE * known.scale.min())
    if finding is None:
        return first
    # An answer that the fit cannot explain is still an answer, and forbids a larger probe.
    answer = min(map(view.surprise, range(len(view.trials) - 1)), default=0.0)
    unexplained = np.sqrt(max(answer**2 - 2 * view.noise**2, 0))
    growth = AIM / (np.maximum(finding.effects, unexplained) + TINY)
    grown = finding.moved * growth.clip(np.where(finding.heard, 0, 1), GROWTH)
    return np.asarray(np.minimum(np.where(finding.moved > 0, grown, first), room / 2))


def _reach(known: Knowledge, view: View, finding: Finding, best: Array, change: Array) -> float:
    """The share of `change` that goes only so far beyond the trials as a fit can be trusted."""
    assert known.response is not None
    played = [view.trials.controls] + ([known.earlier.controls] if known.earlier else [])
    peaks = np.max([abs(one - one[0]).max((0, 2)) for one in played], 0)
    most, seen = _growth(finding), finding.effects.max()
    # What a fit leaves could be a cubic term, whose share grows as the square of the size.
    later = np.clip(np.sqrt(0.1 * seen / (finding.noise + TINY)), LATER_GROWTH, most)
    each = (LATER_GROWTH * AIM / (finding.effects + TINY)).clip(later, most) * peaks
    whole = max(min(AIM, most * seen), later * seen) / _effect(known.response, best, change)
    return float(min(1, whole, ((each + TINY) / (abs(change).max(-1) + TINY)).min()))


def _effect(response: Response, protocol: Array, change: Array) -> float:
    return float(rms(response(protocol + change) - response(protocol), None)) + TINY


def useful_range(response: Response, view: View, goal: Goal) -> tuple[Array, Array]:
    """The bounds, drawn in to where more of a control has been seen to do no more."""
    low, high = response.saturation()
    start, alike = view.trials.controls[0], view.costs < INDIFFERENT * view.costs.min()
    if view.costs.min() < (1 - AIM) * view.costs[0] and not view.at_the_floor:
        peaks = abs(view.trials.controls[alike] - start).max(-1, keepdims=True)
        least = peaks.min(0)
        room = np.where((peaks.max(0) > 1.5 * least) & (least > 0), 1.2 * least, np.inf)
        low, high = np.maximum(low, start - room), np.minimum(high, start + room)
    return low.clip(goal.low, goal.high), high.clip(goal.low, goal.high)
