"""What is known of one apparatus, and how a trial adds to it."""

from dataclasses import dataclass, replace

import numpy as np

from torchlocal.rules.response import trials as remembered
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.signals import Array, bridged, rms
from torchlocal.rules.response.trials import Trials

AT_THE_FLOOR = 1.2  # an error up to this many times the noise is noise
WORSE = 1.5  # a protocol whose error has grown by this factor no longer does what it did
SETBACK = 1.2
LARGE = 0.3  # of the first error
FIRST_WAIT, LONGEST_WAIT = 2, 8  # trials before a best protocol that is in doubt is played again
ROUNDING = 1e-7  # of the first error


@dataclass(frozen=True)
class Goal:
    """What is asked.

    Attributes:
        target: `(sensors, rows)`.
        low, high: the bounds, `(controls, rows)`.
        smooth: the width in rows of the Gaussian that smooths a step; 0 leaves it to the noise.
    """

    target: Array
    low: Array
    high: Array
    smooth: float = 0.0


@dataclass(frozen=True)
class Knowledge:
    """Each sensor is measured in its `scale` here, so that errors start near 1 and add up.

    Attributes:
        trials: those that are remembered.
        scale: the first error of each sensor, `(sensors, 1)`.
        leads: whether the fitted response makes the steps, rather than a model.
        earlier: trials from before this run, which serve the fit alone.
        response: the latest fit in which a control was heard.
        sizes: the rms of each control that makes an error of 1; 0 for one that is not heard.
        best: the number of the best trial.
        checked, wait: when that was last played, and how long until it may be played again.
        scatter: the rms noise that playing a protocol twice has shown.
        drifting: whether playing a protocol twice has shown drift.
        probes, setbacks: the probes so far; the trials in a row that were worse than the best.
        fresh: whether no step has followed the last trial yet.
        ceiling: the rms of each control that was enough before the response changed.
    """

    trials: Trials
    scale: Array
    leads: bool
    earlier: Trials | None = None
    response: Response | None = None
    sizes: Array | None = None
    best: int = 0
    checked: int = 0
    wait: int = FIRST_WAIT
    scatter: float = 0.0
    drifting: bool = False
    probes: int = 0
    setbacks: int = 0
    fresh: bool = True
    ceiling: Array | None = None

    @property
    def latest(self) -> int:
        return int(self.trials.numbers[-1])


class View:
    """The figures that follow from `knowledge` and `goal`.

    Attributes:
        target, trials: in the scale of the knowledge, and with no gaps.
        costs: the rms error of each trial.
        white, noise: the white noise of each sensor; the rms of all that does not repeat.
        best: the place of the best trial.
    """

    def __init__(self, knowledge: Knowledge, goal: Goal) -> None:
        self.target = goal.target / knowledge.scale
        self.trials = remembered.filled(knowledge.trials, knowledge.response, self.target)
        self.costs = rms(self.target - self.trials.measured, (1, 2))
        self.white = remembered.white_noise(self.trials, self.target)
        self.noise = max(float(rms(self.white)), knowledge.scatter)
        self.best = self.trials.place(knowledge.best)
        self._response = knowledge.response

    @property
    def standing(self) -> float:
        """The error to expect of the best protocol now."""
        drift = self._unexplained(self.best) if self.trials.staleness[self.best].any() else 0
        now = rms(self.target - self.trials.measured[self.best] - drift, None)
        return float(max(self.costs[self.best], now))

    @property
    def at_the_floor(self) -> bool:
        return self.standing <= max(AT_THE_FLOOR * self.noise, ROUNDING)

    def wander(self) -> float:
        """`noise`, or what the last trials show of it if their steps were too small to blame."""
        if self._response is None or len(self.trials) < 4:
            return self.noise
        recent = self.trials[-4:]
        planned = np.diff(self._response(recent.controls), axis=0)
        surprises = rms(np.diff(recent.measured, axis=0) - planned, (1, 2))
        small = (surprises > WORSE * rms(planned, (1, 2))).all()
        return max(self.noise, float(np.median(surprises) / np.sqrt(2)) * bool(small))

    def surprise(self, place: int) -> float:
        """How much the latest trial differs from the one at `place`, beyond the response."""
        return float(rms(self._unexplained(place), None))

    def _unexplained(self, place: int) -> Array:
        pair = self.trials[[place, -1]]
        rest = pair.measured - (self._response(pair.controls) if self._response else 0)
        return np.asarray(rest[1] - rest[0])


def begun(
    goal: Goal, controls: Array, measured: Array, leads: bool, earlier: Trials | None = None
) -> Knowledge:
    """The knowledge after the first trial."""
    error = bridged(goal.target - measured)
    first = Trials.of(controls[None], (goal.target - error)[None])
    scale = np.maximum(rms(error), 10 * remembered.white_noise(first, goal.target))
    # A sensor that starts on its target says nothing of its unit.
    scale = np.where(scale > 1e-6 * rms(goal.target), scale, 0)
    scale = np.where(scale > 0, scale, scale.max() or abs(goal.target).max() or 1)[:, None]
    earlier = earlier and replace(earlier, measured=earlier.measured / scale)
    return Knowledge(Trials.of(controls[None], (measured / scale)[None]), scale, leads, earlier)


def told(old: Knowledge, goal: Goal, controls: Array, measured: Array) -> Knowledge:
    """The knowledge after one more trial. To hear of the same one twice changes nothing."""
    raw, measured, before = measured, measured / old.scale, old.trials
    repeats = np.flatnonzero((before.controls == controls).all((1, 2)))
    if old.fresh and any(not (abs(before.measured[i] - measured) > 0).any() for i in repeats):
        return old
    new = replace(old, trials=before.plus(controls, measured, 0.0), fresh=True)
    view = View(new, goal)
    if len(repeats) == len(before) and view.costs[0] > WORSE * view.costs[-1]:
        earlier = old.earlier and replace(old.earlier, measured=old.earlier.measured * old.scale)
        return begun(goal, controls, raw, old.leads, earlier)  # the scales came from a glitch
    failed = min(view.surprise(-2), view.costs[-1]) > max(0.5 * view.costs[-2], LARGE)
    if old.drifting and old.leads and failed and not len(repeats):
        anew = begun(goal, controls, raw, leads=True)  # the response itself has changed
        return replace(anew, ceiling=rms(before.controls - before.controls[0]).max(0))
    if len(repeats):
        new = _after_a_repeat(new, view, int(repeats[-1]))
    if old.drifting:  # from now on, whatever the response does not explain is put down to drift
        drift = max(view.surprise(-2) ** 2 - 3 * view.noise**2, 0)
        new = replace(new, trials=before.plus(controls, measured, drift))
    view = View(new, goal)
    unheard = old.leads and old.response is None  # then a probe is better only by luck
    stale = view.trials.staleness[view.best].max() > view.noise**2
    best = view.trials.controls[view.best]
    forbidden = (best != best.clip(goal.low, goal.high)).any()  # by bounds that were set since
    if forbidden or view.costs[-1] <= view.standing * (
        SETBACK if stale else 1 / SETBACK if unheard else 1
    ):
        new = replace(new, best=new.latest, checked=new.latest, setbacks=0)
    elif not len(repeats):
        worse = view.costs[-1] > SETBACK * max(view.standing, AT_THE_FLOOR * view.noise)
        new = replace(new, setbacks=old.setbacks + 1 if worse else 0)
    return replace(new, trials=remembered.thinned(new.trials, new.best))


def _after_a_repeat(known: Knowledge, view: View, place: int) -> Knowledge:
    """Two trials of one protocol differ by noise, or else the apparatus has changed."""
    change, trials = view.surprise(place), known.trials
    if view.costs[-1] > WORSE * view.costs[place] and change > 3 * rms(view.white):
        clocks = np.append(trials.clocks[:-1], trials.clocks[-1] + change**2)
        changed = replace(known, trials=replace(trials, clocks=clocks), earlier=None, scatter=0.0)
        return replace(changed, drifting=True, best=known.latest, checked=known.latest, setbacks=0)
    glitch = view.costs[place] > WORSE * view.costs[-1]
    wait, scatter = min(known.wait + FIRST_WAIT, LONGEST_WAIT), 0 if glitch else change / np.sqrt(2)
    return replace(known, checked=known.latest, wait=wait, scatter=float(scatter))


def in_doubt(known: Knowledge, view: View) -> bool:
    """Whether the latest trial suggests that the best protocol would no longer do as it did."""
    least = max(2 * view.noise, 0.5 * view.standing, 10 * ROUNDING)
    return known.latest - known.checked >= known.wait and view.surprise(view.best) > least
