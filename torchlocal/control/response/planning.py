"""The step that a response calls for: damped least squares, within limits."""

from dataclasses import dataclass

import numpy as np
import scipy

from torchlocal.control.response.goal import Goal
from torchlocal.control.response.model import Response
from torchlocal.control.response.threads import one_thread
from torchlocal.numerics.signals import TINY, Array, padded, rms, signal, spectrum

DAMPING = 3.0  # times the error that the step cannot be trusted to remove
ITERATIONS, BOUNDED_ITERATIONS = 60, 150
MULTIPLIER_ROUNDS, STIFFER = 6, 5.0  # each round raises the penalty on rates by this factor
EXCESS = 0.005  # of a rate; so little beyond it is projected away
LEVELS = 4  # times that a tenth of the damping is tried
WORTHWHILE = 0.8  # less damping must cut the error to this share,
EFFORT = 1.5  # and may enlarge the change only by this times the factor by which it cuts the error


@dataclass(frozen=True)
class Problem:
    """Find the change δ of the drive with the least

        |error − weights · apply(δ)|² + λ² |(spent + δ) / prior|²

    Attributes:
        response: gives `apply`, which wraps around if it is periodic.
        error: `(sensors, rows)`, times the `weights`, which are zero where the target is free.
        sizes: of a change that is plausible for each control; zero for one that must not move.
        colour: the plausible amplitude at each frequency. `prior` is `sizes` times `colour`.
        spent: earlier changes, if they count too.
    """

    response: Response
    error: Array
    sizes: Array
    colour: Array
    weights: Array
    spent: Array | None = None

    def apply(self, change: Array) -> Array:
        return np.asarray(self.weights * self.response.apply(change))

    def adjoint(self, errors: Array) -> Array:
        errors = self.weights * errors
        if self.response.periodic:  # whose last row is its first
            errors[:, 0] += errors[:, -1]
        return self.response.adjoint(errors)

    def left(self, change: Array) -> float:
        """The rms error that the response predicts after `change`."""
        return float(rms(self.error - self.apply(change), None))

    def rows_of(self, whole: Array) -> Array:
        """A change has the length of an FFT. This is the part of it that a trial sees."""
        return whole.take(range(self.error.shape[-1]), -1, mode="wrap")


@dataclass(frozen=True)
class StepLimits:
    """δ lies between `low` and `high`, and its change into each row between `fall` and `rise`."""

    low: Array
    high: Array
    fall: Array
    rise: Array
    periodic: bool

    @classmethod
    def around(cls, drive: Array, response: Response, goal: Goal) -> "StepLimits | None":
        """What the limits of `goal` leave for a change of `drive`, if there are any."""
        low, high = (response.drive(bound) - drive for bound in (goal.low, goal.high))
        if goal.rate is None:
            endless = np.full((len(drive), 1), np.inf)
            room = cls(low, high, -endless, endless, goal.periodic)
            return room if np.isfinite([low, high]).any() else None
        rate, control = goal.rate, response.control(drive)
        if response.curved:  # then the drive may change as the curve's slope says
            rate = response.drive(control + rate / 2) - response.drive(control - rate / 2)
        before = drive[:, -2:-1] if goal.rest is None else response.drive(goal.rest)
        now = np.diff(drive, prepend=before)
        return cls(low, high, (-rate - now)[:, :-1], (rate - now)[:, :-1], goal.periodic)

    def slopes(self, change: Array) -> Array:
        """The change of `change` into each row of the protocol."""
        return np.diff(change[:, :-1], prepend=change[:, -2:-1] * self.periodic)

    def holds(self, change: Array) -> bool:
        slopes, inside = self.slopes(change), (self.low <= change) & (change <= self.high)
        return bool(inside[:, :-1].all() and ((self.fall <= slopes) & (slopes <= self.rise)).all())


@one_thread()
def step(problem: Problem, uncertainty: float, room: StepLimits | None = None) -> Array:
    """The change to make, within `room`, if an rms error of `uncertainty` cannot be removed.

    The damping starts in proportion to the error, or to a greater uncertainty. It falls towards
    that only while it pays: an error that no control reaches must not call up a huge change.
    """
    level = max(float(rms(problem.error, None)), uncertainty) + TINY
    whole = _unlimited(problem, DAMPING * level)
    change = problem.rows_of(whole)
    left, effort = problem.left(change), rms(change) + 0.1 * problem.sizes
    least, bolder = left, level
    for _ in range(LEVELS):
        if bolder <= 2 * uncertainty or (room and not room.holds(change)):
            break
        bolder = max(uncertainty, bolder / 10)
        other = _unlimited(problem, DAMPING * bolder)
        less = problem.left(problem.rows_of(other)) + TINY
        cheap = (rms(problem.rows_of(other)) <= EFFORT * effort * left / less).all()
        if less < WORTHWHILE * least and cheap:
            whole, change, least, level = other, problem.rows_of(other), less, bolder
    if room is None or room.holds(change):
        return change
    return _limited(problem, DAMPING * max(uncertainty, level / 10), whole, room)


def _spent(problem: Problem) -> Array:
    """`problem.spent` at the length of an FFT. After the trial it returns smoothly to its start."""
    rows = problem.error.shape[-1]
    length = padded(rows, problem.response.periodic)
    if problem.spent is None:
        return np.zeros((len(problem.sizes), length))
    first, last = problem.spent[:, :1], problem.spent[:, -1:]
    back = first + (last - first) * np.cos(np.linspace(0, np.pi / 2, max(length - rows, 0))) ** 2
    return np.concatenate([problem.spent, back], -1)[:, :length]


def _unlimited(problem: Problem, damping: float) -> Array:
    """The solution without limits. Unless periodic it runs on, so that its ends are free.

    Conjugate gradients, on one unknown for each row of each sensor. The same problem for a
    periodic signal, which has a closed form at each frequency, is the preconditioner.
    """
    shape, spent = problem.error.shape, _spent(problem)
    form, power = (
        (shape[-1], problem.response.periodic),
        (problem.sizes[:, None] * problem.colour) ** 2,
    )
    gain = problem.response.tapered().transpose(2, 0, 1)
    circular = (gain * power.T[:, None]) @ gain.conj().mT
    ridge = damping**2 + 1e-14 * abs(circular).max() + TINY
    inverse = np.linalg.inv(circular + ridge * np.eye(shape[0])).transpose(1, 2, 0).copy()
    wanted, error = problem.weights > 0, problem.error + problem.apply(problem.rows_of(spent))

    def change(weights: Array) -> Array:
        wide = power * spectrum(problem.adjoint(weights.reshape(shape)), *form)
        return np.asarray(scipy.fft.irfft(wide, padded(*form)))

    def forward(weights: Array) -> Array:
        return np.asarray(problem.apply(problem.rows_of(change(weights))).ravel() + ridge * weights)

    def guess(errors: Array) -> Array:
        errors = errors.reshape(shape)
        near = signal(np.einsum("abf,bf->af", inverse, spectrum(errors, *form)), *form)
        if problem.response.periodic:
            near[:, -1] = errors[:, -1] / ridge
        return np.asarray(wanted * near).ravel()

    matrix, near = (
        scipy.sparse.linalg.LinearOperator((error.size,) * 2, f, dtype=float)
        for f in (forward, guess)
    )
    tolerance = min(2e-2, 1e-2 * damping / (float(rms(problem.error, None)) + TINY))
    tolerance *= float(np.linalg.norm(problem.error))
    tolerance = max(tolerance, 1e-13 * float(np.linalg.norm(error)) + TINY)  # or it divides 0 by 0
    solve = scipy.sparse.linalg.cg
    weights = solve(matrix, error.ravel(), rtol=0, atol=tolerance, maxiter=ITERATIONS, M=near)[0]
    whole = change(weights) - spent
    # A search that was cut short must still not overshoot.
    moved = problem.apply(problem.rows_of(whole))
    if (
        problem.left(problem.rows_of(whole)) < rms(problem.error, None)
        and problem.spent is not None
    ):
        return whole
    return np.asarray(
        whole * np.clip(np.sum(moved * problem.error) / (np.sum(moved**2) + TINY), 0, 1)
    )


def _limited(problem: Problem, damping: float, start: Array, room: StepLimits) -> Array:
    """The solution within `room`, which starts early where a limit would make it late.

    L-BFGS-B keeps to the bounds, and an augmented Lagrangian to the rates.
    """
    unit, steps = (
        np.where(problem.sizes > 0, problem.sizes, np.inf)[:, None],
        room.low.shape[-1] - 1,
    )
    sizes, spent = problem.sizes[:, None], _spent(problem) / unit
    scale, pull = np.sum(problem.error**2) + TINY, np.zeros((len(unit), steps))
    fall, rise = (x.clip(-1e100, 1e100) / unit for x in (room.fall, room.rise))
    # To exceed a rate by twice itself in every row costs as much as the whole error.
    stiffness = scale / steps / (rise - fall).mean(-1, keepdims=True).clip(1e-6) ** 2

    def beyond(x: Array) -> Array:
        slopes = room.slopes(problem.rows_of(x)) + pull
        return np.asarray(slopes - slopes.clip(fall, rise))

    def cost(flat: Array) -> tuple[float, Array]:
        x = flat.reshape(start.shape)
        left, excess = problem.error - problem.apply(sizes * problem.rows_of(x)), beyond(x)
        waves = scipy.fft.rfft(spent + x) / problem.colour**2
        slope = damping**2 * scipy.fft.irfft(waves, x.shape[-1])
        value = np.sum(left**2) + np.sum((spent + x) * slope) + np.sum(stiffness * excess**2)
        rows = steps + (not room.periodic)
        slope[:, :rows] -= (sizes * problem.adjoint(left))[:, :rows]
        slope[:, :steps] -= stiffness * np.diff(excess, append=excess[:, :1] * room.periodic)
        return float(value / scale), 2 * slope.ravel() / scale

    low, high = np.full(start.shape, -np.inf), np.full(start.shape, np.inf)
    rows = min(steps + 1, start.shape[-1])
    low[:, :rows], high[:, :rows] = (
        x[:, :rows].clip(-1e100, 1e100) / unit for x in (room.low, room.high)
    )
    x, bounds = (start / unit).clip(low, high), scipy.optimize.Bounds(low.ravel(), high.ravel())
    options = {"maxfun": BOUNDED_ITERATIONS, "ftol": 1e-10, "gtol": 0}
    for _ in range(MULTIPLIER_ROUNDS):
        found = scipy.optimize.minimize(
            cost, x.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        x = found.x.reshape(start.shape)
        # A small error makes a soft penalty, and to project what that leaves would undo the plan.
        if (abs(beyond(x) - pull) <= EXCESS * (rise - fall) / 2).all():
            break
        pull, stiffness = beyond(x) / STIFFER, STIFFER * stiffness
    return np.asarray((sizes * problem.rows_of(x)).clip(room.low, room.high))
