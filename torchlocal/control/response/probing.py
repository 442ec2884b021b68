"""Probes: small random protocols that show which control moves which sensor."""

import numpy as np

from torchlocal.control.response.goal import Goal
from torchlocal.control.response.identifying import CLEAR
from torchlocal.control.response.state import FitState, Summary
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import TINY, Array, rms, signal, spectrum

PROBES = 4  # with their growth, these span a factor of over 3,000
FIRST_PROBE = 0.01  # of the first error, read as a control, if nothing gives the control's size
FIRST_SHARE = 0.02  # of the size that bounds or a first protocol give
SWING = 5.0  # times the deviation of a first protocol: the size that it gives
GROWTH = 15.0  # of a probe that no sensor answers
AIM = 0.35  # the effect, in first errors, that is enough to plan the whole way from
# For feedback: the F ratio that gives a response to about 15%, and the probe's aim and growth.
LOOP_CLARITY, LOOP_AIM, LOOP_GROWTH = 10.0, 3.0, 5.0
FLIPS = 0.12  # the chance in each row
PINK = 0.3  # the share of broad-band power, beside that of the error
ABOVE_NOISE = 2.0  # times the noise's power, which chance exceeds at 14% of the frequencies


def colour(errors: list[Array], noise: Array, goal: Goal) -> Array:
    """The amplitude at each frequency that probes and steps share: the errors', and some of all.

    Args:
        errors: each `(sensors, rows)`. What stands above the `noise` of each sensor counts.
    """
    rows = errors[0].shape[-1]
    powers = np.sum(abs(spectrum(np.array(errors), rows, goal.periodic)) ** 2, 1)
    clear = (powers - ABOVE_NOISE * rows * np.sum(noise**2)).clip(0)
    # In a free part nothing else shapes a step, so there the least slope is sought.
    pink = 1 / np.arange(1, powers.shape[-1] + 1) ** (1 + goal.free)
    power = np.mean(clear / (powers.sum(1, keepdims=True) + TINY), 0) + PINK * pink / pink.sum()
    amplitude = np.sqrt(power) * (
        np.exp(-0.5 * np.linspace(0, np.pi * goal.smooth, len(pink)) ** 2) + 1e-4
    )
    return np.asarray(amplitude / rms(amplitude))


def probe(amplitude: Array, sizes: Array, rows: int, seed: int, periodic: bool) -> Array:
    """Independent random signals `(controls, rows)` of the given colour and rms `sizes`."""
    phases = np.random.default_rng(seed).random((len(sizes), len(amplitude)))
    signals = signal(amplitude * np.exp(2j * np.pi * phases), rows, periodic)
    return np.asarray(signals / rms(signals)[:, None] * sizes[:, None])


def telegraph(sizes: Array, rows: int, seed: int) -> Array:
    """The probe for a loop: two levels, which no static curve distorts, and broad in frequency."""
    flips = np.random.default_rng(seed).random((len(sizes), rows)) < FLIPS
    return np.asarray(sizes[:, None] * (-1.0) ** flips.cumsum(-1))


def colour_for(summary: Summary, goal: Goal) -> Array:
    """`colour`, for the first error and for that of the best trial."""
    errors = goal.target * 0 + summary.target - summary.trials.measured[[0, summary.best]]
    return colour(list(interpolated(errors)), summary.white, goal)


def needs_probes(state: FitState) -> bool:
    """A step moves all controls alike, so several must be told apart by probes before it."""
    if (fit := state.fit) is None or state.probes >= PROBES:
        return state.probes < PROBES
    if state.regulates:
        return fit.clarity < LOOP_CLARITY
    tested = bool(state.probes or state.earlier)  # a model's steps alone are too much alike
    clear = len(fit.excited) == 1 or (tested and fit.effects.min() > CLEAR * fit.noise)
    return not (fit.excited.all() and clear)


def next_sizes(state: FitState, summary: Summary, goal: Goal) -> Array | None:
    """The rms of the next probe of each control; `None` if there is to be none."""
    if (summary.at_noise_floor and not state.regulates) or not needs_probes(state):
        return None
    room = (goal.high - goal.low).max(-1) / 2
    best = summary.trials.controls[summary.best]
    given = np.where(np.isfinite(room), room, np.maximum(rms(best), SWING * best.std(-1)))
    first = np.where(given > 0, FIRST_SHARE * given, FIRST_PROBE * state.scale.min())
    if (fit := state.fit) is None:
        return np.asarray(first)
    if state.regulates:  # it grows until it moves the sensors more than the disturbance does
        growth = np.clip(LOOP_AIM / (fit.effects * fit.excited + TINY), 1, LOOP_GROWTH)
        return np.asarray(
            np.minimum(fit.moved * growth ** (summary.costs[-1] < LOOP_AIM), room / 3)
        )
    # An answer that the fit cannot explain is still an answer, and forbids a larger probe.
    answer = min(map(summary.innovation, range(len(summary.trials) - 1)), default=0.0)
    usual = np.sqrt(2) * summary.noise
    if len(summary.trials) > 2 and answer < AIM:  # what came with the smallest probe too is noise
        usual = max(
            usual, float(rms(summary.trials.measured[1] - summary.trials.measured[0], None))
        )
    unexplained = np.sqrt(max(answer**2 - usual**2, 0))
    growth = AIM / (np.maximum(fit.effects * fit.excited, unexplained) + TINY)
    grown = fit.moved * growth.clip(np.where(fit.excited, 0, 1), GROWTH)
    return np.asarray(np.minimum(np.where(fit.excited, grown, np.maximum(grown, first)), room / 2))
