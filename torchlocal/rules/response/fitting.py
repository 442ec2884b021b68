"""Fitting a `Response` to the differences between trials.

The dynamics come from time-domain vector fitting (Grivet-Talocia, 2003): a linear regression on
signals filtered by trial poles, which also says where the poles should move.
"""

from dataclasses import replace

import numpy as np
import scipy

from torchlocal.rules.response import actuators
from torchlocal.rules.response.model import Response
from torchlocal.rules.signals import TINY, Array, delayed, mixed, rms

ROUNDS = 3  # of moving the poles
SHORTEST_DELAY = 4  # rows; the poles imitate a shorter dead time
STRONGEST = 4  # independent differences that the dynamics are fitted to
MOST_ACTUATORS, FEWEST_ROWS, LONGEST_SLEW = 8, 80, 20_000  # beyond these the fit stays linear
NEARLY_LINEAR = 0.005  # a misfit that no rate limit is sought for
PARKED, NONLINEAR = 0.7, 0.4  # a richer form must cut the misfit beyond the noise to this share
PROMISING = 0.97  # and to this share before the dynamics are fitted anew for it


def fit(controls: Array, measured: Array, contrasts: Array, noise: Array) -> Response:
    """The simplest response that explains the trials about as well as any.

    Args:
        controls: `(trials, controls, rows)`.
        measured: `(trials, sensors, rows)`, with no gaps.
        contrasts: `(differences, trials)`, weights that sum to zero in each row. They remove what
            all trials share, such as an offset, and say how far each trial is trusted.
        noise: the white noise of each sensor.
    """
    changes = mixed(contrasts, measured)
    floor = float(rms(noise, None) * rms(np.linalg.norm(contrasts, axis=1), None))
    precision = float(np.clip((floor / (rms(changes, None) + TINY)) ** 2, 1e-13, 1e-6))

    def dynamics(drive: Array, parked: bool) -> Response:
        return _dynamics(mixed(contrasts, drive), changes, parked, precision)

    def excess(response: Response) -> float:
        left = misfit(response, controls, measured, contrasts)
        return float(np.sqrt(max(left**2 - floor**2, 0.1 * floor**2)))

    best, parked = dynamics(controls, False), False
    least = excess(best)
    if least > 0.5 * floor and (np.ptp(measured[..., 0], axis=0) > 6 * noise).any():
        other = dynamics(controls, True)
        if excess(other) < PARKED * least:
            best, least, parked = other, excess(other), True
    rough = least > max(0.5 * floor, NEARLY_LINEAR * float(rms(changes, None)))
    exact = least < max(0.5 * floor, 1e-6 * float(rms(changes, None)))
    if exact or controls.shape[1] > MOST_ACTUATORS or changes[0].size < FEWEST_ROWS:
        return best
    found = [best]
    slews = [actuators.rate_limits] * (rough and changes.shape[-1] <= LONGEST_SLEW)
    for actuator in [actuators.curves, *slews]:
        other = actuator(best, controls, changes, contrasts)
        for _ in range(2 * (excess(other) < PROMISING * least)):
            linear = dynamics(other.drive(controls), parked)
            other = replace(other, impulse=linear.impulse, parked=linear.parked)
            other = actuator(other, controls, changes, contrasts)
        found += [other] * (excess(other) < NONLINEAR * least)
    return min(found, key=excess)


def misfit(response: Response, controls: Array, measured: Array, contrasts: Array) -> float:
    """The rms of what `response` leaves unexplained in the differences."""
    drive = mixed(contrasts, response.drive(controls))
    return float(rms(mixed(contrasts, measured) - response.apply(drive), None))


def order(controls: int, samples: int) -> int:
    """How many poles each sensor gets: more for more controls, fewer for very short trials."""
    return int(np.clip(samples // (4 * (controls + 1)) // 2 * 2, 2, min(6 + 4 * controls, 18)))


def _dynamics(drive: Array, changes: Array, parked: bool, precision: float) -> Response:
    """The linear response from `drive` to `changes`, each `(differences, channels, rows)`."""
    if len(drive) > STRONGEST:  # so that the cost does not grow with the trials
        flat = (drive / (rms(drive, (0, 2))[:, None] + TINY)).reshape(len(drive), -1)
        strongest = np.linalg.eigh(flat @ flat.T)[1][:, -STRONGEST:].T
        drive, changes = mixed(strongest, drive), mixed(strongest, changes)
    inputs = drive.swapaxes(0, 1)
    # A parked apparatus has felt its first row for ever, and only the departure from it since.
    held = np.broadcast_to(inputs[..., :1], inputs.shape)[: len(inputs) * parked]
    inputs = inputs - held if parked else inputs
    fits = [_with_delay(inputs, held, one, precision) for one in changes.swapaxes(0, 1)]
    impulse, settled = map(np.array, zip(*fits, strict=True))
    start = settled[..., None] - impulse.cumsum(-1) if parked else np.zeros_like(impulse)
    return Response.linear(impulse, start)


def _with_delay(inputs: Array, held: Array, output: Array, precision: float) -> tuple[Array, Array]:
    """`_vector_fit` with the best dead time of 0, 4, 6, 9, 13, ... rows."""
    impulse, settled, least = _vector_fit(inputs, held, output, precision)
    delay = SHORTEST_DELAY
    while delay < output.shape[-1] / 3:
        other = _vector_fit(delayed(inputs, delay), held, output, precision)
        if other[2] > 1.05 * least:
            break
        if other[2] < least:
            impulse, settled, least = delayed(other[0], delay), *other[1:]
        delay = delay * 3 // 2
    return impulse, settled


def _vector_fit(
    inputs: Array, held: Array, output: Array, precision: float
) -> tuple[Array, Array, float]:
    """One sensor's impulse responses `(controls, rows)`, its gains for `held`, and the residual."""
    count = order(len(inputs), output.size)
    poles = np.exp((-0.5 + 1j) * np.geomspace(min(4 / output.shape[-1], 0.4), 0.5, count // 2))
    given = np.concatenate([inputs, held])
    for _ in range(ROUNDS):
        weights, _ = _regress([_bank(output, poles), given, _bank(given, poles)], output, precision)
        poles = _moved(poles, weights[:count])
    weights, residual = _regress([held, inputs, _bank(inputs, poles)], output, precision)
    kick = np.eye(1, output.shape[-1])
    impulse = weights[len(held) :].reshape(count + 1, -1).T @ np.vstack(
        [kick, _bank(kick[0], poles)]
    )
    return impulse, weights[: len(held)], residual


def _bank(signals: Array, poles: Array) -> Array:
    """`signals` through 1/(z − p) for each pole, on a new first axis; a complex pole gives two."""
    filtered = []
    for pole in poles:
        one = _through(pole if pole.imag else pole.real, signals)
        filtered += [one.real, one.imag] if pole.imag else [one]
    return np.array(filtered)


def _through(pole: complex, signals: Array) -> Array:
    """y(t+1) = pole · y(t) + x(t), as a banded solve, since `scipy.signal` is slow to import."""
    rows = signals.shape[-1]
    late = np.zeros(signals.shape, np.result_type(pole, float))
    late[..., 1:] = signals[..., :-1]
    solve = scipy.linalg.get_lapack_funcs("tbtrs", [late])
    band = np.tile([1, -pole], (rows, 1)).T
    solved = solve(band, late.reshape(-1, rows).T, uplo="L", diag="U", overwrite_b=True)[0]
    return np.asarray(solved.T.reshape(signals.shape))


def _moved(poles: Array, weights: Array) -> Array:
    """The zeros of 1 − Σ weight/(z − pole), which are better poles. Unstable ones are mirrored."""
    blocks = [[[p.real, -p.imag], [p.imag, p.real]] if p.imag else p.real for p in poles]
    into = np.concatenate([[1, 0] if p.imag else [1] for p in poles])
    zeros = np.linalg.eigvals(scipy.linalg.block_diag(*blocks) + np.outer(into, weights))
    return np.asarray((zeros / np.maximum(1, abs(zeros)) ** 2)[zeros.imag >= 0])


def _regress(groups: list[Array], wanted: Array, ridge: float) -> tuple[Array, float]:
    """Least squares on columns of unit length: the weights, and the rms residual."""
    columns, y = np.concatenate([g.reshape(-1, wanted.size) for g in groups]), wanted.ravel()
    gram = columns @ columns.T
    norm = np.sqrt(gram.diagonal()) + TINY
    scaled = gram / norm / norm[:, None] + ridge * np.eye(len(gram))
    weights = np.linalg.solve(scaled, columns @ y / norm) / norm
    return weights, float(rms(y - weights @ columns))
