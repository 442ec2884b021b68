"""Probes: small random protocols that show which control moves which sensor."""

import numpy as np

from torchlocal.rules.response.identifying import CLEAR, Finding
from torchlocal.rules.response.knowledge import Goal, Knowledge, View
from torchlocal.rules.response.signals import TINY, Array, rms, signal, spectrum

PROBES = 4
FIRST_PROBE = 0.01  # of the first error, read as a control, if nothing gives the control's size
FIRST_SHARE = 0.02  # of the size that bounds or a first protocol give
GROWTH = 15.0  # of a probe that is not heard
AIM = 0.35  # the effect, in first errors, that is enough to plan the whole way from
PINK = 0.3  # the share of broad-band power, beside that of the error
ABOVE_NOISE = 2.0


def colour(errors: list[Array], noise: Array, smooth: float) -> Array:
    """The amplitude at each frequency that probes and steps share: the errors', and some of all.

    Args:
        errors: each `(sensors, rows)`. What stands above the `noise` of each sensor counts.
        smooth: the width in rows of a Gaussian that takes the high frequencies away.
    """
    rows = errors[0].shape[-1]
    powers = np.sum(abs(spectrum(np.array(errors), rows)) ** 2, 1)
    clear = (powers - ABOVE_NOISE * rows * np.sum(noise**2)).clip(0)
    pink = 1 / np.arange(1, powers.shape[-1] + 1)
    power = np.mean(clear / (powers.sum(1, keepdims=True) + TINY), 0) + PINK * pink / pink.sum()
    amplitude = np.sqrt(power) * (
        np.exp(-0.5 * np.linspace(0, np.pi * smooth, len(pink)) ** 2) + 1e-4
    )
    return np.asarray(amplitude / rms(amplitude))


def probe(amplitude: Array, sizes: Array, rows: int, seed: int) -> Array:
    """Independent random signals `(controls, rows)` of the given colour and rms `sizes`."""
    phases = np.random.default_rng(seed).random((len(sizes), len(amplitude)))
    signals = signal(amplitude * np.exp(2j * np.pi * phases), rows)
    return np.asarray(signals / rms(signals)[:, None] * sizes[:, None])


def colour_for(view: View, goal: Goal) -> Array:
    """`colour`, for the first error and for that of the best trial."""
    errors = [view.target - view.trials.measured[place] for place in (0, view.best)]
    return colour(errors, view.white, goal.smooth)


def needs_probes(known: Knowledge, finding: Finding | None) -> bool:
    """A step moves all controls alike, so several must be told apart by probes before it."""
    if finding is None or known.probes >= PROBES:
        return known.probes < PROBES
    clear = len(finding.heard) == 1 or finding.effects.min() > CLEAR * finding.noise
    return not (finding.heard.all() and clear)


def next_sizes(known: Knowledge, view: View, goal: Goal, finding: Finding | None) -> Array | None:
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
    usual = np.sqrt(2) * view.noise
    if len(view.trials) > 2 and answer < AIM:  # what came with the smallest probe too is noise
        usual = max(usual, float(rms(view.trials.measured[1] - view.trials.measured[0], None)))
    unexplained = np.sqrt(max(answer**2 - usual**2, 0))
    growth = AIM / (np.maximum(finding.effects * finding.heard, unexplained) + TINY)
    grown = finding.moved * growth.clip(np.where(finding.heard, 0, 1), GROWTH)
    most = room / 2 if known.ceiling is None else np.where(room < np.inf, room / 2, known.ceiling)
    return np.asarray(np.minimum(np.where(finding.moved > 0, grown, first), most))
