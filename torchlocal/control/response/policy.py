"""What to play next: a probe, a step, or an earlier protocol once more."""

from dataclasses import dataclass, replace

import numpy as np

from torchlocal.control.response import identifying, probing, stepping, verdicts
from torchlocal.control.response.goal import Goal
from torchlocal.control.response.state import (
    FIRST_WAIT,
    WILD,
    FitState,
    Summary,
    needs_replay,
)
from torchlocal.numerics.signals import Array, rms

SLOW = 0.4  # a model that is 40% off leaves this share of the error; one that leaves more is tested
PROMISING = 0.8  # a fit takes over if it promises to leave this share of the error
AUDIBLE = 2.5  # times the noise
HARMLESS = 0.25  # of the first error: a recording that the fit misses by less is not spoiled
PATIENCE = 3  # setbacks, after which any fit in which a control is excited takes over


@dataclass(frozen=True)
class Plan:
    """Play `protocol`, which is a step from `start`. The rest is as in `Proposal`."""

    start: Array
    protocol: Array
    heard: Array | None = None
    clear: bool | None = None
    stalled: bool = False


def plan(state: FitState, goal: Goal, pace: float = 1.0) -> tuple[FitState, Plan]:
    """`_planned`, with what the supervisor needs to know."""
    state, found = _planned(state, goal, pace)
    summary = Summary(state, goal)
    stalled, (heard, clear) = verdicts.is_stalled(state, summary), _heard(state, summary)
    return state, replace(found, heard=heard, clear=clear, stalled=stalled)


def _heard(state: FitState, summary: Summary) -> tuple[Array, bool | None]:
    """The range of each control in the trials that had a sound answer, and whether any was clear.

    An answer is sound if it is more than noise, and about what the fit says; or if it did good.
    With no response, it is `None` whether any was clear.
    """
    trials, costs, noise = summary.trials, summary.costs, rms(summary.white)
    expected = state.response(trials.controls) if state.response else 0 * trials.measured
    signals = trials.measured, expected, trials.measured - expected
    answer, effect, missed = (rms(x - x[0], (1, 2)) for x in signals)
    fitted = (missed <= (effect / 2).clip(max(2 * summary.noise, HARMLESS))) | state.regulates
    audible = answer > AUDIBLE * noise
    audible |= bool(state.response) and not audible.any()  # a long trial shows a fainter answer
    sound = (fitted & audible & (costs < WILD * costs[0])) | (costs < PROMISING * costs[0])
    sound[0], earlier = True, state.earlier.controls if state.earlier else ()
    values = np.hstack([*trials.controls[sound], *earlier])
    ends = np.c_[values.min(1), values.max(1)]
    if state.sizes is None:
        return ends, None
    # A zero that wanders can be fitted as an answer too, but shows before any control has acted.
    jumps = rms(trials.measured[..., 0] - trials.measured[0, :, 0]) * (not summary.periodic)
    unexplained = np.maximum(missed, jumps * (jumps > 2 * AUDIBLE * noise)).clip(noise)
    clear = state.earlier or state.regulates or (effect > AUDIBLE * unexplained).any()
    return np.where(state.sizes[:, None] > 0, ends, np.nan), bool(clear)


def _planned(state: FitState, goal: Goal, pace: float) -> tuple[FitState, Plan]:
    """The state after one new fit, with the `action` that it calls for; and the plan for that.

    `pace` is the share of its full step that a model takes, as long as one leads.
    """
    summary = Summary(state, goal)
    played = summary.trials.controls
    waiting = Plan(played[-1], played[-1])
    if not (state.leads or _stalls(summary, pace)):
        return replace(state, action="wait", fit=None), waiting
    if verdicts.unheard(state) and (played[-1] == played[0]).all():  # a new fit would find noise
        return replace(state, action="rest"), waiting
    state = refit(state, summary)
    summary, best = Summary(state, goal), played[summary.best]
    if state.regulates:  # which trial was best is then mostly chance
        best = played[0]
    elif needs_replay(state, summary) and (state.response or not state.leads):
        # The latest protocol tells noise from drift as well, and gives up no progress.
        first = state.wait == FIRST_WAIT and not state.search.setbacks
        return replace(state, action="replay"), waiting if first else Plan(best, best)
    if not state.leads:
        if not _contradicted(state, summary, goal):
            return replace(state, action="wait"), waiting
        state = state.leading()
    if (sizes := probing.next_sizes(state, summary, goal)) is not None:
        colour = probing.colour_for(summary, goal)
        probe = probing.probe(colour, sizes, best.shape[-1], state.probes, goal.periodic)
        if state.regulates:
            probe = probing.telegraph(sizes, best.shape[-1], state.probes)
        start = best if state.response else played[0]
        state = replace(state, action="probe", probes=state.probes + 1)
        return state, Plan(start, goal.allowed(start + probe))
    if state.response is None or state.fit is None or state.regulates:
        start = best if summary.at_noise_floor else played[0]
        return replace(state, action="rest"), Plan(start, start)
    return replace(state, action="step"), Plan(best, stepping.step(state, summary, goal))


def assessed(state: FitState, goal: Goal) -> FitState:
    """`state`, with the worth of its response even if no step has needed that."""
    if state.fit or not state.leads:
        return state
    return replace(state, fit=refit(state, Summary(state, goal)).fit)


def refit(state: FitState, summary: Summary) -> FitState:
    """With the response that the trials now show, if they show one."""
    if state.earlier and _contradicts_earlier(state, summary):
        state = replace(state, earlier=None)
    found = identifying.identify(state, summary)
    if found is None:
        return replace(state, fit=None)
    response, fit = found
    # What even the largest probe leaves within the noise is no reason to drive to the bounds.
    is_faint = state.probes >= probing.PROBES and fit.effects.max() < min(fit.noise, HARMLESS)
    if fit.excited.any() and not is_faint:
        sizes = fit.excited * fit.moved / fit.effects.clip(stepping.growth(fit) ** -2)
        return replace(state, fit=fit, response=response, sizes=sizes)
    if summary.costs.min() < PROMISING * summary.costs[0] or not state.leads:
        return replace(state, fit=fit)
    return replace(state, fit=fit, response=None, sizes=None)  # the earlier fit was of noise


def _contradicts_earlier(state: FitState, summary: Summary) -> bool:
    """Whether the steps have not done what earlier trials promised, as after a change of gain."""
    if state.response is None or summary.at_noise_floor:
        return False
    first, last = state.response(summary.trials.controls[[0, -1]])
    return bool(summary.innovation(0) >= SLOW * rms(last - first, None))


def _stalls(summary: Summary, pace: float) -> bool:
    """Whether the model's last step did so little that it is worth fitting a response."""
    costs = summary.costs
    if not pace or len(costs) < 3 or costs[-1] < 1e-5:  # a fit explains any one smooth difference
        return False
    return bool(costs[-1] > (1 - (1 - SLOW) * min(pace, 1)) * costs[:-1].min())


def _contradicted(state: FitState, summary: Summary, goal: Goal) -> bool:
    """Whether the fitted response would do better than the model has done."""
    fit, cost = state.fit, summary.expected_cost
    if fit is None or not fit.excited.any() or cost < 2 * summary.noise:
        return False
    if state.search.setbacks >= PATIENCE:
        return True
    if cost < 2 * fit.noise:
        return False
    return (fit.moved == 0).any() or stepping.planned(state, summary, goal)[1] < PROMISING * cost
