"""Recordings from before the run, as trials that start from rest.

A recording may start anywhere. Its initial state and its offset are fitted, and taken away.
"""

import numpy as np
import scipy

from torchlocal.control.response.fitting import HUBER
from torchlocal.control.response.model import Response
from torchlocal.control.response.poles import Form, with_delay
from torchlocal.control.response.threads import one_thread
from torchlocal.control.response.trials import Trials
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import Array, robust_std

NOT_AT_REST = 0.8  # an initial state is believed if it cuts what a fit leaves to this share
QUIET = 0.1  # of the largest move of a signal, or of its length
FORM = Form(periodic=False, frugal=True)


@one_thread()
def as_trials(recordings: list[tuple[Array, Array]], period: int | None) -> Trials:
    """One trial at rest, and one for each pair of controls and sensors, all `(channels, rows)`."""
    changes = [_from_rest(*pair, period) for pair in recordings]
    rows = max(u.shape[-1] for u, _ in changes)
    controls, measured = (
        np.array([np.pad(x, ((0, 0), (rows - x.shape[-1], 0))) for x in (0 * part[0], *part)])
        for part in zip(*changes, strict=True)
    )
    return Trials.of(controls + recordings[0][0][:, :1], measured)


@one_thread()
def unexplained(controls: Array, measured: Array) -> Array:
    """Where a fit misses by far more than usual, and by half as much as the signal moves there."""
    change, answers = _from_rest(controls, measured, None)
    fits = [with_delay(change[:, None], change[:0, None], y[None], FORM) for y in answers]
    impulse = np.array([fit.impulse for fit in fits])
    left = abs(answers - Response.linear(impulse, 0 * impulse).apply(change))
    moves = scipy.ndimage.morphological_gradient(answers, (1, 9))
    return np.asarray(left > np.maximum(HUBER * robust_std(left), moves / 2))


def _from_rest(controls: Array, measured: Array, period: int | None) -> tuple[Array, Array]:
    """The controls' change since their first row, and the sensors' answer to that alone."""
    change, rows = controls - controls[:, :1], controls.shape[-1]
    kick, level = np.eye(1, rows), np.ones((1, 1, rows))  # these stand for the state and the offset
    answers, impulses = [], []
    for line in interpolated(measured):
        line = line - np.median(line[:2])
        still = with_delay(change[:, None], level[:0], line[None], FORM)
        moving = with_delay(np.r_[change, kick][:, None], level, line[None], FORM)
        if moving.residual < NOT_AT_REST * still.residual and not _is_step_from_rest(change, line):
            line, still = line - moving.impulse[-1] - moving.settled, moving
        answers.append(line)
        impulses.append(still.impulse[: len(change)])
    if period is None:
        return change, np.array(answers)
    # Wrapped around a period, that is a periodic trial, once the fit has added the missing tail.
    both = (scipy.fft.rfft(x, 2 * rows) for x in (np.array(impulses), change))
    tails = scipy.fft.irfft(np.einsum("scf,cf->sf", *both))[:, rows:]
    return _wrapped(change, period), _wrapped(np.c_[answers, tails], period)


def _is_step_from_rest(change: Array, line: Array) -> bool:
    """An initial state could stand in for the answer to one step, so a quiet start decides."""
    moves = np.flatnonzero((abs(np.diff(change)) > QUIET * abs(change).max(-1)[:, None]).any(0))
    if not len(moves) or np.ptp(moves) > QUIET * len(line):
        return False
    ranges = scipy.ndimage.morphological_gradient(line, moves[0] + 1)
    return bool(np.ptp(line[: moves[0] + 1]) <= QUIET * ranges.max())


def _wrapped(signals: Array, period: int) -> Array:
    whole = np.pad(signals, ((0, 0), (0, -signals.shape[-1] % period)))
    return np.pad(whole.reshape(len(signals), -1, period).sum(1), ((0, 0), (0, 1)), "wrap")
