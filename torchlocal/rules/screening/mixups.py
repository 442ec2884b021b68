"""A whole recording that is not what it is taken for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from torchlocal.rules.response.signals import TINY, Array, rms
from torchlocal.rules.screening.faults import Fault

EXPLAINS = 0.5  # a mix-up must cut the rms surprise to this share
SURE = 6.0  # standard errors
LONGEST_DEAD_TIME = 0.12  # of the trial
MOST_ROWS = 20_000  # a longer recording is compared in means over blocks of rows


@dataclass(frozen=True)
class Expectation:
    """What a recording should look like.

    Attributes:
        measured: the expected recording, `(sensors, rows)`.
        doubt: for each sensor, the rms by which a sound recording may well differ from that.
        lag: for an expectation from a model alone, the model's relaxation time in rows.
    """

    measured: Array
    doubt: Array
    lag: float | None = None


def mix_up(
    measured: Array, target: Array, protocols: Sequence[Array], expected: Expectation, spare: int
) -> Fault | None:
    """The simplest mix-up that explains `measured`, which has no gaps, if it needs explaining.

    `spare` is the number of rows by which the recording went on after the protocol's end.
    """
    for sensor, line in enumerate(measured):
        for control in (one for protocol in protocols for one in protocol):
            if abs(line[:-1] - control[:-1]).max() < 1e-5 * np.ptp(control):
                return Fault("copy", sensor)
    block = -(-measured.shape[-1] // MOST_ROWS)
    seen, usual = (_coarse(x, block) for x in (measured, expected.measured))
    for sensor, line in enumerate(seen):
        offset, start = np.median(line - usual[sensor]), np.median((line - usual[sensor])[:3])
        least = max(np.ptp(target[sensor]), SURE * _scatter(line - usual[sensor], line))
        if least > 0 and min(abs(offset), abs(start)) > least and offset * start > 0:
            return Fault("origin", sensor, size=float(offset))
        surprise = float(np.std(line - usual[sensor]))
        if surprise > expected.doubt[sensor] and np.ptp(usual[sensor]) > 0:
            options = list(_rearranged(line, usual, sensor, expected, spare, block))
            if options and (best := min(options, key=lambda pair: pair[0]))[0] < surprise:
                return best[1]
    return None


def _rearranged(
    line: Array, usual: Array, sensor: int, expected: Expectation, spare: int, block: int
) -> Iterator[tuple[float, Fault]]:
    """Mix-ups that fit `line` much better than what is expected, each with what it leaves."""
    gain, plain, _ = _likeness(line, usual[sensor])
    unexplained = plain if gain > 0 else float(np.std(line))
    for other, candidate in enumerate(usual):
        gain, left, sure = _likeness(line, candidate)
        if other == sensor and gain < -0.2 and sure and left < 0.8 * unexplained:
            yield left / 2, Fault("reversed", sensor)  # simpler than a shift of half a period
        elif other != sensor and sure and left < EXPLAINS * min(plain, unexplained):
            yield left, Fault("exchanged", sensor)
    shift = _shift(line, usual[sensor])
    _, left, sure = _likeness(*_overlap(line, usual[sensor], shift))
    rows, shift = len(line) * block, shift * block
    if expected.lag is None:  # the apparatus's own delay is known
        odd = abs(shift) > 2 + 0.002 * rows
    else:
        matches_length = spare > 2 and abs(shift - spare) < 0.3 * spare + expected.lag / 2
        late = shift > LONGEST_DEAD_TIME * rows + expected.lag
        odd = shift < -expected.lag - 2 or late or (matches_length and shift > expected.lag)
    if odd and sure and left < EXPLAINS * unexplained:
        yield left, Fault("early" if shift > 0 else "late", sensor, size=shift)


def _likeness(line: Array, model: Array) -> tuple[float, float, bool]:
    """Fit `line` by a multiple of `model`: the gain, the rms left, and whether that is no luck."""
    line, model = line - line.mean(), model - model.mean()
    gain = float(line @ model / (model @ model + TINY))
    left = line - gain * model
    # Slow noise has few independent values, but even a smooth remainder has some.
    kept = float(np.clip(left[1:] @ left[:-1] / (left @ left + TINY), 0, 1))
    independent = max(len(left) * (1 - kept) / (1 + kept), 6)
    sure = abs(gain) * rms(model) * np.sqrt(independent) > SURE * rms(left)
    return gain, float(rms(left)), bool(sure)


def _shift(line: Array, model: Array) -> int:
    """The rows by which `line` lags `model`; of equally good shifts, the smallest."""
    rows = len(line)
    shifts, ones = np.arange(1 - rows, rows), np.ones(rows)
    line, model = line - line.mean(), model - model.mean()
    pairs = (line, model), (line, ones), (ones, model), (line**2, ones), (ones, model**2)
    lm, l, m, ll, mm = (scipy.signal.correlate(*pair) / (rows - abs(shifts)) for pair in pairs)  # noqa: E741
    spread = np.sqrt(((ll - l * l) * (mm - m * m)).clip(1e-4 * line.var() * model.var() + TINY))
    unlike = 1 - (lm - l * m) / spread
    cost = (unlike + 1e-3) * (1 + 4 * abs(shifts) / rows)
    return int(shifts[np.where(abs(shifts) <= rows // 2, cost, np.inf).argmin()])


def _overlap(line: Array, model: Array, shift: int) -> tuple[Array, Array]:
    rows = len(line) - abs(shift)
    return line[max(shift, 0) :][:rows], model[max(-shift, 0) :][:rows]


def _scatter(surprise: Array, line: Array) -> float:
    """How much a recording wanders of itself: at most its own spread, and that of its surprise."""
    return float(min(np.std(surprise), np.std(line)))


def _coarse(signals: Array, block: int) -> Array:
    rows = signals.shape[-1] // block
    return np.asarray(signals[:, : rows * block].reshape(len(signals), rows, block).mean(-1))
