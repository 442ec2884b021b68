"""From what is known to the next protocol, which goes only so far as the fit can be trusted."""

from dataclasses import replace

import numpy as np
import scipy

from torchlocal.control.response import planning
from torchlocal.control.response.goal import Goal
from torchlocal.control.response.model import Response
from torchlocal.control.response.probing import AIM, colour_for
from torchlocal.control.response.state import Fit, FitState, Summary
from torchlocal.control.response.trials import anderson_weights
from torchlocal.numerics.signals import TINY, Array, mixed, rms

FIRST_GROWTH, CLEAN_GROWTH = 35.0, 100.0  # of a change that has done less than AIM; without noise
LATER_GROWTH = 3.0  # of the range of a control that has done more
UNNOTICED = 0.4  # of the noise, or of 1% of the first error if that is less
WILD = 3.0  # times the first error; such a trial is not blended with the others


def step(state: FitState, summary: Summary, goal: Goal) -> Array:
    """The best protocol, moved towards the planned one."""
    best = summary.trials.controls[summary.best]
    change = planned(state, summary, goal)[0] - best
    # The new fit has learned from a first setback, so only further ones shorten the step.
    share = min(_trust_share(state, summary, best, change), 2 * state.search.gain)
    return _low_passed(goal.allowed(best + share * change), state, summary, goal)


def _low_passed(protocol: Array, state: FitState, summary: Summary, goal: Goal) -> Array:
    """`protocol` without the jitter that probes leave: the sensors miss it, but it wears motors."""
    assert state.response is not None
    start, smooth = summary.trials.controls[0], protocol
    # Many trials average the noise away, and then less goes unnoticed.
    unnoticed = UNNOTICED * min(float(rms(summary.white)), 0.01) * min(1, 10 / (state.latest + 1))
    cosines, rows = scipy.fft.dct(protocol - start), protocol.shape[-1]
    for cutoff in rows / 1.5 ** np.arange(1, 9):
        slow = scipy.fft.idct(cosines / (1 + (np.arange(rows) / cutoff) ** 8))
        slow = goal.allowed(start + slow)
        if _effect(state.response, protocol, slow - protocol, goal.weights.clip(1)) > unnoticed:
            break
        smooth = slow
    return smooth


def planned(state: FitState, summary: Summary, goal: Goal) -> tuple[Array, float]:
    """The protocol that the response calls for, and the error that it is expected to leave."""
    fit = state.fit
    assert state.response and fit and state.sizes is not None
    sound = (np.arange(len(summary.costs)) != fit.outlier) & (
        summary.costs < WILD * summary.costs[0]
    )
    response, trials = state.response, summary.trials[sound] if sound.any() else summary.trials
    weights = anderson_weights(
        trials, summary.errors(trials.measured), summary.noise, summary.wander
    )
    drives = response.drive(trials.controls)
    drive, measured = mixed(weights, drives), mixed(weights, trials.measured)
    sizes = np.where(state.sizes > 0, np.maximum(state.sizes, rms(drive - drives[0])), 0)
    # A control that is not excited goes back to where it started.
    drive = np.where(sizes[:, None] > 0, drive, drives[0])
    # Where the target is free no error would ever remove what a probe left, so all of it counts.
    spent = drive - response.drive(summary.trials.controls[0]) if goal.free else None
    errors, colour = summary.errors(measured), colour_for(summary, goal)
    problem = planning.Problem(response, errors, sizes, colour, goal.weights, spent)
    low, high = useful_range(response, summary, goal)
    if np.isnan(goal.target[:, 1]).all() and not goal.periodic:  # a free start is a start from rest
        low[:, 0] = high[:, 0] = summary.trials.controls[0, :, 0].clip(low[:, 0], high[:, 0])
    limits = planning.StepLimits.around(drive, response, replace(goal, low=low, high=high))
    change = planning.step(problem, _uncertainty(problem.error, summary.noise, fit), limits)
    return response.control(drive + change), problem.left(change)


def _uncertainty(errors: Array, noise: float, fit: Fit) -> float:
    """The rms error that a plan cannot be trusted to remove."""
    error = float(rms(errors, None))
    usual = min(max(noise, 10 * fit.misfit * error, 1e-9), error)
    # Where the fit misses as much as is left to learn, a bold step would chase its mistakes.
    unfitted = float(np.sqrt(max(fit.noise**2 - noise**2, 0)))
    return max(usual, min(4 * unfitted, 2 * error))


def useful_range(response: Response, summary: Summary, goal: Goal) -> tuple[Array, Array]:
    """The bounds, drawn in to where more of a control has been seen to do no more."""
    low, high = response.saturation()
    low, high = -_tested(-low, -summary.trials.controls), _tested(high, summary.trials.controls)
    return low.clip(goal.low, goal.high), high.clip(goal.low, goal.high)


def _tested(limit: Array, controls: Array) -> Array:
    """The upper `limit` of a curve if the trials have gone well past it; else a step further."""
    span = np.ptp(controls, axis=(0, 2))[:, None]
    past = (controls > limit + 0.05 * span).mean(-1).max(0)[:, None]
    return np.where(past > 0.05, limit, np.maximum(limit, controls.max((0, 2))[:, None]) + span / 4)


def growth(fit: Fit) -> float:
    """By how much a change may grow, given how clearly the last one was seen."""
    return float(np.clip(fit.effects.max() / (fit.noise + TINY), FIRST_GROWTH, CLEAN_GROWTH))


def _trust_share(state: FitState, summary: Summary, best: Array, change: Array) -> float:
    """The share of `change` that goes only so far beyond the trials as a fit can be trusted."""
    fit = state.fit
    assert state.response and fit
    played = [summary.trials.controls] + ([state.earlier.controls] if state.earlier else [])
    peaks = np.max([abs(one - one[0]).max((0, 2)) for one in played], 0)
    most, seen = growth(fit), fit.effects.max()
    # What a fit leaves could be a cubic term, whose share grows as the square of the size.
    later = np.clip(np.sqrt(0.1 * seen / (fit.noise + TINY)), LATER_GROWTH, most)
    each = (LATER_GROWTH * AIM / (fit.effects + TINY)).clip(later, most) * peaks
    whole = max(min(AIM, most * seen), later * seen) / _effect(state.response, best, change)
    return float(min(1, whole, ((each + TINY) / (abs(change).max(-1) + TINY)).min()))


def _effect(response: Response, protocol: Array, change: Array, weights: Array | int = 1) -> float:
    return float(rms(weights * (response(protocol + change) - response(protocol)), None)) + TINY
