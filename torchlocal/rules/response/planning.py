"""The step that a response calls for: damped least squares, within limits."""

from dataclasses import dataclass

import numpy as np
import scipy

from torchlocal.rules.response.model import Response
from torchlocal.rules.response.threads import one_thread
from torchlocal.rules.signals import TINY, Array, padded, rms, signal, spectrum

DAMPING = 3.0  # times the error that the step cannot be trusted to remove
ITERATIONS, BOUNDED_ITERATIONS = 60, 150
LEVELS = 4  # times that a tenth of the damping is tried
WORTHWHILE = 0.8  # less damping must cut the error to this share,
EFFORT = 1.5  # and may enlarge the change only by this times the factor by which it cuts the error


@dataclass(frozen=True)
class Problem:
    """Find the change δ of the drive with the least `|error − apply(δ)|² + λ² |δ / prior|²`.

    Attributes:
        response: gives `apply`.
        error: `(sensors, rows)`.
        sizes: of a change that is plausible for each control; zero for one that must not move.
        colour: the plausible amplitude at each frequency. `prior` is `sizes` times `colour`.
    """

    response: Response
    error: Array
    sizes: Array
    colour: Array

    def left(self, change: Array) -> float:
        """The rms error that the response predicts after `change`."""
        return float(rms(self.error - self.response.apply(change), None))


@one_thread()
def step(problem: Problem, uncertainty: float, limits: tuple[Array, Array] | None = None) -> Array:
    """The change to make, between `limits`, if an rms error of `uncertainty` cannot be removed.

    The damping starts in proportion to the error, or to a greater uncertainty. It falls towards
    that only while it pays: an error that no control reaches must not call up a huge change.
    """
    level, rows = max(float(rms(problem.error, None)), uncertainty) + TINY, problem.error.shape[-1]
    whole = _free(problem, DAMPING * level)
    left, effort = problem.left(whole[:, :rows]), rms(whole[:, :rows]) + 0.1 * problem.sizes
    least, bolder = left, level
    for _ in range(LEVELS):
        if (
            bolder <= 2 * uncertainty
            or least < 0.3 * uncertainty
            or not _within(whole[:, :rows], limits)
        ):
            break
        bolder = max(uncertainty, bolder / 10)
        other = _free(problem, DAMPING * bolder)
        less = problem.left(other[:, :rows]) + TINY
        cheap = (rms(other[:, :rows]) <= EFFORT * effort * left / less).all()
        if less < WORTHWHILE * least and cheap:
            whole, least, level = other, less, bolder
    if limits is None or _within(whole[:, :rows], limits):
        return whole[:, :rows]
    return _bounded(problem, DAMPING * max(uncertainty, level / 10), whole, limits)


def _within(change: Array, limits: tuple[Array, Array] | None) -> bool:
    return limits is None or bool(((limits[0] <= change) & (change <= limits[1])).all())


def _free(problem: Problem, damping: float) -> Array:
    """The solution without limits. It runs on past the last row, so that the ends are free.

    Conjugate gradients, on one unknown for each row of each sensor. The same problem for a
    periodic signal, which has a closed form at each frequency, is the preconditioner.
    """
    response, shape = problem.response, problem.error.shape
    rows, power = shape[-1], (problem.sizes[:, None] * problem.colour) ** 2
    gain = response.tapered().transpose(2, 0, 1)
    periodic = (gain * power.T[:, None]) @ gain.conj().mT
    ridge = damping**2 + 1e-14 * abs(periodic).max() + TINY
    inverse = np.linalg.inv(periodic + ridge * np.eye(shape[0])).transpose(1, 2, 0)

    def change(weights: Array) -> Array:
        wide = power * spectrum(response.adjoint(weights.reshape(shape)), rows)
        return np.asarray(scipy.fft.irfft(wide, padded(rows)))

    def forward(weights: Array) -> Array:
        return np.asarray(response.apply(change(weights)[:, :rows]).ravel() + ridge * weights)

    def guess(errors: Array) -> Array:
        return signal((inverse * spectrum(errors.reshape(shape), rows)).sum(1), rows).ravel()

    size = (problem.error.size,) * 2
    matrix, near = (
        scipy.sparse.linalg.LinearOperator(size, f, dtype=float) for f in (forward, guess)
    )
    tolerance = min(2e-2, 1e-2 * damping / (rms(problem.error, None) + TINY))
    solve = scipy.sparse.linalg.cg
    whole = change(
        solve(matrix, problem.error.ravel(), rtol=tolerance, maxiter=ITERATIONS, M=near)[0]
    )
    # A search that was cut short must still not overshoot.
    moved = response.apply(whole[:, :rows])
    return np.asarray(
        whole * np.clip(np.sum(moved * problem.error) / (np.sum(moved**2) + TINY), 0, 1)
    )


def _bounded(problem: Problem, damping: float, start: Array, limits: tuple[Array, Array]) -> Array:
    """The solution between `limits`, which starts early where a limit would make it late."""
    response, rows, unit = problem.response, problem.error.shape[-1], problem.sizes[:, None]
    scale = np.sum(problem.error**2) + TINY

    def cost(flat: Array) -> tuple[float, Array]:
        x = flat.reshape(start.shape)
        left = problem.error - response.apply(unit * x[:, :rows])
        slope = damping**2 * scipy.fft.irfft(scipy.fft.rfft(x) / problem.colour**2, x.shape[-1])
        value = np.sum(left**2) + np.sum(x * slope)
        slope[:, :rows] -= unit * response.adjoint(left)
        return float(value / scale), 2 * slope.ravel() / scale

    moves = np.where(unit > 0, unit, np.inf)
    low, high = (
        np.pad(
            limit.clip(-1e100, 1e100) / moves,
            ((0, 0), (0, start.shape[-1] - rows)),
            constant_values=end,
        ).ravel()
        for limit, end in zip(limits, (-np.inf, np.inf), strict=True)
    )
    found = scipy.optimize.minimize(
        cost,
        (start / moves).ravel().clip(low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(low, high),
        options={"maxfun": BOUNDED_ITERATIONS, "ftol": 1e-10, "gtol": 0},
    )
    return np.asarray((unit * found.x.reshape(start.shape)[:, :rows]).clip(*limits))
