"""One sensor's linear dynamics, by time-domain vector fitting (Grivet-Talocia, 2003).

That is a linear regression on signals filtered by trial poles, which also says where the poles
should move. Inputs are `(controls, differences, rows)`, and the output `(differences, rows)`.
"""

from typing import NamedTuple

import numpy as np
import scipy

from torchlocal.numerics import least_squares
from torchlocal.numerics.signals import TINY, Array, delayed, noise_level, rms

ROUNDS = 3  # of moving the poles
AT_NOISE = 1.05  # times the white noise: two standard errors of its estimate from 4,000 rows
SHORTEST_DELAY = 4  # rows; the poles imitate a shorter dead time


class Form(NamedTuple):
    """Whether the signals are `periodic`, and the `ridge` of each regression.

    A `frugal` fit gives up spare poles, since it must predict protocols that are unlike its own.
    """

    periodic: bool
    frugal: bool
    ridge: float = 1e-10


class Dynamics(NamedTuple):
    """The `impulse` responses `(controls, rows)`, and the gains of what is held.

    The `residual` is the rms that is left, which has about so many `independent` values.
    """

    impulse: Array
    settled: Array
    residual: float
    poles: Array
    delay: int
    independent: float


def order(controls: int, samples: int) -> int:
    """How many poles each sensor gets: more for more controls, fewer for very short trials."""
    return int(np.clip(samples // (4 * (controls + 1)) // 2 * 2, 2, min(6 + 4 * controls, 18)))


def with_delay(
    inputs: Array, held: Array, output: Array, form: Form, start: tuple[Array, int] | None = None
) -> Dynamics:
    """The fit with the best dead time of 0, 4, 6, 9, 13, ... rows. `held` acts at once.

    The poles and dead time of an earlier fit are a `start`, which stays if only noise is left.
    """
    count, rows = order(len(inputs), output.size), output.shape[-1]
    floor, found = AT_NOISE * float(rms(noise_level(output))), []
    if start and len(start[0]) + np.count_nonzero(start[0].imag) == count and start[1] < rows / 3:
        found.append(_vector_fit(inputs, held, output, form, *start, rounds=1))
        if found[0].residual < floor:
            return found[0]
    poles = _first_poles(count, rows)
    best, delay = _vector_fit(inputs, held, output, form, poles, 0), SHORTEST_DELAY
    while delay < rows / 3:
        other = _vector_fit(inputs, held, output, form, poles, delay)
        if other.residual > best.residual * (1 if best.residual < floor else 1.05):
            break
        best, delay = min(best, other, key=_residual), delay * 3 // 2
    best = min([best, *found], key=_residual)
    # Spare poles would fit the few independent values of what is left, or an initial state.
    for fewer in range(2, count - 2, 2) if form.frugal else ():
        other = _vector_fit(inputs, held, output, form, _first_poles(fewer, rows), best.delay)
        spare = (count - fewer) * (len(inputs) + 1)
        penalty = 2 * spare / best.independent  # twice Akaike's, as the residual is also biased
        if other.residual < max(best.residual * (1 + penalty), floor):
            return other
    return best


def _first_poles(count: int, rows: int) -> Array:
    return np.asarray(np.exp((-0.5 + 1j) * np.geomspace(min(4 / rows, 0.4), 0.5, count // 2)))


def _residual(fit: Dynamics) -> float:
    return fit.residual


def _vector_fit(
    inputs: Array,
    held: Array,
    output: Array,
    form: Form,
    poles: Array,
    delay: int,
    rounds: int = ROUNDS,
) -> Dynamics:
    count, rows = len(poles) + np.count_nonzero(poles.imag), output.shape[-1]
    inputs = delayed(inputs, delay, form.periodic)
    given = np.concatenate([inputs, held])
    for _ in range(rounds):
        columns = [_bank(output, poles, form), given, _bank(given, poles, form)]
        poles = _moved(poles, _regress(columns, output, form.ridge)[0][:count])
    weights, left = _regress([held, inputs, _bank(inputs, poles, form)], output, form.ridge)
    kick = np.eye(1, rows)
    modes = np.vstack([kick, _bank(kick[0], poles, form)])
    impulse = delayed(weights[len(held) :].reshape(count + 1, -1).T @ modes, delay, form.periodic)
    power = abs(scipy.fft.rfft(left / (rms(left) + TINY))) ** 2
    independent = 2 * power.sum() ** 2 / (power @ power + TINY)  # Bartlett's
    return Dynamics(
        impulse, weights[: len(held)], float(rms(left)), poles, delay, independent + TINY
    )


def _bank(signals: Array, poles: Array, form: Form) -> Array:
    """`signals` through 1/(z − p) for each pole, on a new first axis; a complex pole gives two."""
    filtered = []
    for pole in poles:
        one = scipy.signal.lfilter([0, 1], [1, -pole if pole.imag else -pole.real], signals)
        if form.periodic:  # the start that the end of the period brings about
            powers = pole ** np.arange(signals.shape[-1])
            one = one + one[..., -1:] / (1 - powers[-1] + 1e-9) * powers
        filtered += [one.real, one.imag] if pole.imag else [one.real]
    return np.array(filtered)


def _moved(poles: Array, weights: Array) -> Array:
    """The zeros of 1 − Σ weight/(z − pole), which are better poles. Unstable ones are mirrored."""
    blocks = [[[p.real, -p.imag], [p.imag, p.real]] if p.imag else p.real for p in poles]
    into = np.concatenate([[1, 0] if p.imag else [1] for p in poles])
    zeros = np.linalg.eigvals(scipy.linalg.block_diag(*blocks) + np.outer(into, weights))
    return np.asarray((zeros / np.maximum(1, abs(zeros)) ** 2)[zeros.imag >= 0])


def _regress(groups: list[Array], wanted: Array, ridge: float) -> tuple[Array, Array]:
    """Least squares on columns of unit length: the weights, and what is left."""
    columns, y = np.concatenate([g.reshape(-1, wanted.size) for g in groups]), wanted.ravel()
    weights = least_squares.ridge(columns @ columns.T, columns @ y, ridge)
    return weights, y - weights @ columns
