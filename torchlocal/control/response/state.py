"""What is known of one apparatus, and how a trial adds to it."""

from dataclasses import replace

import numpy as np

from torchlocal.control.response import trials as remembered
from torchlocal.control.response.goal import Goal
from torchlocal.control.response.model import Response
from torchlocal.control.response.trials import WANDER_MARGIN, Trials
from torchlocal.core.records import record
from torchlocal.numerics.backtracking import Backtracking
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import Array, rms

NOISE_MARGIN = 1.2  # an error up to this many times the noise leaves under 2/3 of that to learn
WORSE = 1.5  # a protocol whose error has grown by this factor no longer does what it did
SETBACK = 1.2  # three standard errors of an rms of about a hundred values
FIRST_WAIT, LONGEST_WAIT = 2, 8  # trials before a best protocol that is in doubt is played again
WILD = 2.0  # times the first error
ROUNDING = 1e-7  # of the first error: the precision of float32


@record
class Fit:
    """How much a fitted response is worth.

    Attributes:
        moved: the largest rms change of each control in any trial.
        effects: what that change did to the sensor that it moved most.
        excited: for each control, whether that is more than a fit finds in noise.
        misfit: the share of the differences between trials that is neither fitted nor noise.
        noise: the rms that is not fitted, in one trial.
        outlier: the place of a trial that was left out.
        clarity: the F ratio of the faintest control's effect.
    """

    moved: Array
    effects: Array
    excited: Array
    misfit: float
    noise: float
    outlier: int | None = None
    clarity: float = 0.0


@record
class FitState:
    """Each sensor is measured in its `scale` here, so that errors start near 1 and add up.

    Attributes:
        trials: those that are remembered.
        scale: the first error of each sensor, `(sensors, 1)`.
        leads: whether the fitted response makes the steps, rather than a model.
        earlier: trials from before this run, which serve the fit alone.
        response: the latest fit in which a control was excited.
        fit: the worth of the fit to all the trials; `None` if the last step needed none.
        sizes: the rms of each control that makes an error of 1; 0 for one that is not excited.
        search: whose accepted point is the number of the best trial.
        checked, wait: when that was last played, and how long until it may be played again.
        scatter: the rms noise that playing a protocol twice has shown.
        drifting: whether playing a protocol twice has shown drift.
        probes: how many there have been.
        action: "probe", "step", "replay", "rest", or "wait" for the model; empty until planned.
        regulates: whether feedback is to hold a set point, and needs a response for that alone.
    """

    trials: Trials
    scale: Array
    leads: bool
    earlier: Trials | None = None
    response: Response | None = None
    fit: Fit | None = None
    sizes: Array | None = None
    search: Backtracking[int] = Backtracking(0)
    checked: int = 0
    wait: int = FIRST_WAIT
    scatter: float = 0.0
    drifting: bool = False
    probes: int = 0
    action: str = ""
    regulates: bool = False

    def leading(self) -> "FitState":
        """The state once the fit makes the steps. A model's setbacks are not its own."""
        search = self.search if self.leads else Backtracking(self.best)
        return replace(self, leads=True, search=search)

    @property
    def latest(self) -> int:
        return int(self.trials.numbers[-1])

    @property
    def best(self) -> int:
        return self.search.accepted

    @property
    def unscaled(self) -> Response | None:
        """`response`, in the units of the sensors."""
        return self.response and self.response.times(self.scale)

    @property
    def proven(self) -> bool:
        """Whether a step has been made with the response, and did no harm."""
        return self.response is not None and self.latest > 1 and not self.search.setbacks


class Summary:
    """The figures that follow from `state` and `goal`.

    Attributes:
        target, trials: in the scale of the state, and with no gaps.
        costs: the rms error of each trial, where the target is not free.
        white, wander: the white noise of each sensor; the rms of slower noise.
        noise: the rms of all that does not repeat.
        best: the place of the best trial.
    """

    def __init__(self, state: FitState, goal: Goal) -> None:
        self.target, self.weights = goal.guide / state.scale, goal.weights
        self.trials = remembered.filled(state.trials, state.response, self.target)
        self.costs = rms(self.errors(self.trials.measured), (1, 2))
        self.white = remembered.white_noise(self.trials, self.target)
        self.wander = remembered.wander(self.trials, state.response, self.white)
        self.noise = max(float(np.hypot(rms(self.white), self.wander)), state.scatter)
        self.best = self.trials.place(state.best)
        self.response, self.periodic = state.response, goal.periodic
        self.regulates = state.regulates
        # A protocol that was good from the start is not disturbed by a probe for a small gain.
        is_untouched = state.leads and state.latest and not (state.probes or state.response)
        self._margin = WORSE if is_untouched else NOISE_MARGIN

    def errors(self, measured: Array) -> Array:
        """What is left of the target, and zero where that is free."""
        return np.asarray(self.weights * (self.target - measured))

    @property
    def expected_cost(self) -> float:
        """The error to expect of the best protocol now."""
        drift = self._unexplained(self.best) if self.trials.staleness[self.best].any() else 0
        now = rms(self.errors(self.trials.measured[self.best] + drift), None)
        return float(max(self.costs[self.best], now))

    @property
    def at_noise_floor(self) -> bool:
        return self.expected_cost <= max(
            self._margin * self.noise, WANDER_MARGIN * self.wander, ROUNDING
        )

    def innovation(self, place: int) -> float:
        """How much the latest trial differs from the one at `place`, beyond the response."""
        return float(rms(self._unexplained(place), None))

    def _unexplained(self, place: int) -> Array:
        pair = self.trials[[place, -1]]
        rest = pair.measured - (self.response(pair.controls) if self.response else 0)
        return np.asarray(rest[1] - rest[0])


def init(
    goal: Goal, controls: Array, measured: Array, leads: bool, earlier: Trials | None = None
) -> FitState:
    """The state after the first trial."""
    target = goal.guide
    error = interpolated(target - measured)
    first = Trials.of(controls[None], (target - error)[None])
    scale = np.maximum(rms(goal.weights * error), 10 * remembered.white_noise(first, target))
    # A sensor that starts on its target says nothing of its unit.
    scale = np.where(scale > 1e-6 * rms(target), scale, 0)
    scale = np.where(scale > 0, scale, scale.max() or abs(target).max() or 1)[:, None]
    earlier = earlier and replace(earlier, measured=earlier.measured / scale)
    return FitState(Trials.of(controls[None], (measured / scale)[None]), scale, leads, earlier)


def update(old: FitState, goal: Goal, controls: Array, measured: Array) -> FitState:
    """The state after one more trial. The same one twice, with no plan between, counts once."""
    raw, measured, before = measured, measured / old.scale, old.trials
    # A fit can leave out only one trial, so a wild one must not wait for the next.
    odd = old.fit and old.fit.outlier
    if odd and before.numbers[odd] != old.best and Summary(old, goal).costs[odd] > WILD:
        before = before[np.arange(len(before)) != odd]
    repeats = np.flatnonzero((before.controls == controls).all((1, 2)))
    if not old.action and any(not (abs(before.measured[i] - measured) > 0).any() for i in repeats):
        return old
    new = replace(old, trials=before.plus(controls, measured, 0.0), action="")
    summary = Summary(new, goal)
    costs = summary.costs
    if len(repeats) == len(before) and costs[0] > WORSE * costs[-1]:
        earlier = old.earlier and replace(old.earlier, measured=old.earlier.measured * old.scale)
        return init(goal, controls, raw, old.leads, earlier)  # the scales came from a glitch
    if len(repeats):
        new = _after_a_repeat(new, summary, int(repeats[-1]))
    if old.drifting and (scatter := _swung_back(summary)):
        steady = replace(new.trials, drift=0 * new.trials.drift)
        new = replace(new, trials=steady, drifting=False, scatter=scatter)
    elif old.drifting:  # from now on, whatever the response does not explain is put down to drift
        drift = max(summary.innovation(-2) ** 2 - 3 * summary.noise**2, 0)
        new = replace(new, trials=before.plus(controls, measured, drift))
    new = _judged(new, Summary(new, goal), goal, repeated=len(repeats) > 0)
    return replace(new, trials=remembered.merged(new.trials, new.best))


def _swung_back(summary: Summary) -> float:
    """If the latest trial is again like those before a drift, the scatter that passed for it."""
    drift = summary.trials.drift[:-1]
    early, late = (np.flatnonzero(side).tolist() for side in (drift == drift[0], drift > drift[0]))
    if not len(late):
        return 0.0
    back, away = min(map(summary.innovation, early)), summary.innovation(late[0])
    is_undone = back < away / 2 and 2 * away > np.sqrt(drift[late[0]] - drift[0])
    return float(away / np.sqrt(2)) if is_undone else 0.0


def _judged(state: FitState, summary: Summary, goal: Goal, repeated: bool) -> FitState:
    """With the latest trial as the best, as a setback, or as neither."""
    cost, expected, best = summary.costs[-1], summary.expected_cost, summary.trials[[summary.best]]
    stale = summary.trials.staleness[summary.best].max() > summary.noise**2
    probing = state.leads and state.response is None  # then a trial is better only by luck
    accept = cost <= expected * (SETBACK if stale else 1 / SETBACK if probing else 1)
    accept |= cost < WANDER_MARGIN * summary.wander  # then the latest plan has averaged most trials
    accept |= (best.controls[0] != goal.allowed(best.controls[0])).any()
    if repeated and not accept:
        return state
    reject = not accept and cost > SETBACK * max(expected, NOISE_MARGIN * summary.noise)
    search = state.search.after(state.latest, 1.0, bool(accept), bool(reject))
    return replace(state, search=search, checked=state.latest if accept else state.checked)


def _after_a_repeat(state: FitState, summary: Summary, place: int) -> FitState:
    """Two trials of one protocol differ by noise, or else the apparatus has changed."""
    change, costs, trials = summary.innovation(place), summary.costs, state.trials
    state = replace(state, checked=state.latest)
    # Noise that is far less than the error cannot add much to it.
    worse = costs[-1] > (SETBACK if change < costs[place] else WORSE) * costs[place]
    if worse and change > 3 * np.hypot(rms(summary.white), summary.wander):
        trials = replace(trials, drift=np.append(trials.drift[:-1], trials.drift[-1] + change**2))
        changed = replace(state, trials=trials, earlier=None, scatter=0.0)
        return replace(changed, drifting=True, search=Backtracking(state.latest))
    scatter = 0.0 if costs[place] > WORSE * costs[-1] else change / np.sqrt(2)  # or a glitch
    return replace(state, wait=LONGEST_WAIT, scatter=float(scatter))


def needs_replay(state: FitState, summary: Summary) -> bool:
    """Whether the latest trial suggests that the best protocol would no longer do as it did."""
    least = max(2 * summary.noise, 0.5 * summary.expected_cost)
    # A setback may be the fit's fault or the apparatus's, and only a repeat can tell.
    in_doubt = state.search.setbacks and not (state.scatter or state.drifting or summary.wander)
    in_doubt = bool(in_doubt and state.fit and state.fit.noise > 3 * summary.noise)
    is_due = state.latest - state.checked >= state.wait
    return (is_due and summary.innovation(summary.best) > least) or (
        state.leads and in_doubt and state.latest > state.probes + 2
    )
