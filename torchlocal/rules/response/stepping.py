"""From what is known to the next protocol, which goes only so far as the fit can be trusted."""

import numpy as np
import scipy

from torchlocal.rules.response import planning
from torchlocal.rules.response.identifying import Finding
from torchlocal.rules.response.knowledge import Goal, Knowledge, View
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.probing import AIM, colour_for
from torchlocal.rules.response.signals import TINY, Array, mixed, rms
from torchlocal.rules.response.trials import blend

HEARD_GROWTH, CLEAN_GROWTH = 35.0, 100.0  # of a change that has done less than AIM; without noise
LATER_GROWTH = 3.0  # of the range of a control that has done more
OVERSHOOT = 2.0  # times the error; the most that a step may do according to the fit before
UNNOTICED = 0.4  # of the noise, or of 1% of the first error if that is less
INDIFFERENT = 1.1  # errors within this factor are alike
WILD = 3.0  # times the first error; such a trial is not blended with the others


def stepped(
    known: Knowledge, view: View, goal: Goal, finding: Finding, before: Response | None
) -> Array:
    """The best protocol, moved towards the planned one. `before` is the fit of the step before."""
    best = view.trials.controls[view.best]
    change = planned(known, view, goal, finding)[0] - best
    share = min(_reach(known, view, finding, best, change), 0.5 ** max(known.setbacks - 1, 0))
    if before:  # one odd trial can make a fit believe in a far weaker apparatus
        share = min(share, OVERSHOOT * max(view.standing, AIM) / _effect(before, best, change))
    return _calmed((best + share * change).clip(goal.low, goal.high), known, view, goal)


def _calmed(protocol: Array, known: Knowledge, view: View, goal: Goal) -> Array:
    """`protocol` without the jitter that probes leave: the sensors miss it, but it wears motors."""
    assert known.response is not None
    start, calm = view.trials.controls[0], protocol
    # Many trials average the noise away, and then less goes unnoticed.
    unnoticed = UNNOTICED * min(float(rms(view.white)), 0.01) * min(1, 10 / (known.latest + 1))
    cosines, rows = scipy.fft.dct(protocol - start), protocol.shape[-1]
    for cutoff in rows / 1.5 ** np.arange(1, 9):
        slow = scipy.fft.idct(cosines / (1 + (np.arange(rows) / cutoff) ** 8))
        slow = (start + slow).clip(goal.low, goal.high)
        if _effect(known.response, protocol, slow - protocol) > unnoticed:
            break
        calm = slow
    return calm


def planned(known: Knowledge, view: View, goal: Goal, finding: Finding) -> tuple[Array, float]:
    """The protocol that the response calls for, and the error that it is expected to leave."""
    assert known.response is not None and known.sizes is not None
    sound = (np.arange(len(view.costs)) != finding.ignored) & (view.costs < WILD * view.costs[0])
    response, trials = known.response, view.trials[sound] if sound.any() else view.trials
    weights, drives = blend(trials, view.target, view.noise), response.drive(trials.controls)
    drive, measured = mixed(weights, drives), mixed(weights, trials.measured)
    sizes = np.where(known.sizes > 0, np.maximum(known.sizes, rms(drive - drives[0])), 0)
    # A control that is not heard goes back to where it started.
    drive = np.where(sizes[:, None] > 0, drive, drives[0])
    problem = planning.Problem(response, view.target - measured, sizes, colour_for(view, goal))
    low, high = (response.drive(bound) - drive for bound in useful_range(response, view, goal))
    limits = (low, high) if np.isfinite([low, high]).any() else None
    change = planning.step(problem, _doubt(problem.error, view.noise, finding), limits)
    return response.control(drive + change), problem.left(change)


def _doubt(errors: Array, noise: float, finding: Finding) -> float:
    """The rms error that a plan cannot be trusted to remove."""
    error = float(rms(errors, None))
    usual = min(max(noise, 10 * finding.misfit * error, 1e-9), error)
    # Where the fit misses as much as is left to learn, a bold step would chase its mistakes.
    unfitted = float(np.sqrt(max(finding.noise**2 - noise**2, 0)))
    return max(usual, min(4 * unfitted, 2 * error))


def useful_range(response: Response, view: View, goal: Goal) -> tuple[Array, Array]:
    """The bounds, drawn in to where more of a control has been seen to do no more."""
    low, high = response.saturation()
    low, high = -_tested(-low, -view.trials.controls), _tested(high, view.trials.controls)
    start, alike = view.trials.controls[0], view.costs < INDIFFERENT * view.costs.min()
    if view.costs.min() < (1 - AIM) * view.costs[0] and not view.at_the_floor:
        peaks = abs(view.trials.controls[alike] - start).max(-1, keepdims=True)
        least = peaks.min(0)
        room = np.where((peaks.max(0) > 1.5 * least) & (least > 0), 1.2 * least, np.inf)
        low, high = np.maximum(low, start - room), np.minimum(high, start + room)
    return low.clip(goal.low, goal.high), high.clip(goal.low, goal.high)


def _tested(limit: Array, controls: Array) -> Array:
    """The upper `limit` of a curve if the trials have gone well past it; else a step further."""
    span = np.ptp(controls, axis=(0, 2))[:, None]
    past = (controls > limit + 0.05 * span).mean(-1).max(0)[:, None]
    return np.where(past > 0.05, limit, np.maximum(limit, controls.max((0, 2))[:, None]) + span / 4)


def growth(finding: Finding) -> float:
    """By how much a change may grow, given how clearly the last one was heard."""
    return float(
        np.clip(finding.effects.max() / (finding.noise + TINY), HEARD_GROWTH, CLEAN_GROWTH)
    )


def _reach(known: Knowledge, view: View, finding: Finding, best: Array, change: Array) -> float:
    """The share of `change` that goes only so far beyond the trials as a fit can be trusted."""
    assert known.response is not None
    played = [view.trials.controls] + ([known.earlier.controls] if known.earlier else [])
    peaks = np.max([abs(one - one[0]).max((0, 2)) for one in played], 0)
    most, seen = growth(finding), finding.effects.max()
    # What a fit leaves could be a cubic term, whose share grows as the square of the size.
    later = np.clip(np.sqrt(0.1 * seen / (finding.noise + TINY)), LATER_GROWTH, most)
    each = (LATER_GROWTH * AIM / (finding.effects + TINY)).clip(later, most) * peaks
    whole = max(min(AIM, most * seen), later * seen) / _effect(known.response, best, change)
    return float(min(1, whole, ((each + TINY) / (abs(change).max(-1) + TINY)).min()))


def _effect(response: Response, protocol: Array, change: Array) -> float:
    return float(rms(response(protocol + change) - response(protocol), None)) + TINY
