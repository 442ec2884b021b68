"""Why the best trial is no closer to its target."""

from dataclasses import replace

import numpy as np

from torchlocal.control.response import model, probing, stepping
from torchlocal.control.response.goal import Goal
from torchlocal.control.response.state import NOISE_MARGIN, FitState, Summary, needs_replay
from torchlocal.control.response.trials import WANDER_MARGIN
from torchlocal.control.verdicts import Diagnosis, Verdict
from torchlocal.numerics.signals import rms

REACHED = 1e-3  # of the first rms error
PROMISED = 0.85  # the share of the error that a plan must get below to be worth playing
STUCK = 2  # trials that bring no such gain
FITTED = 0.1  # the misfit up to which the response is believed about what cannot be reached
CONTRADICTORY = 0.35  # a misfit that comes of spoiled recordings or a changed set-up


def diagnose(state: FitState, goal: Goal, interval: float) -> Diagnosis:
    """The verdict and the noise floor, from the fit that the last step has made."""
    summary = Summary(state, goal)
    noise = summary.noise
    each = (summary.white if noise <= rms(summary.white) else noise) * state.scale[:, 0]
    verdict, detail = _verdict(state, summary, goal, interval)
    quiet = not state.leads and verdict in (Verdict.PROBING, Verdict.LEARNING)
    return Diagnosis(verdict, detail, float(rms(each)), quiet)


def unheard(state: FitState) -> Diagnosis | None:
    """Says so if all the probes have been played, and have shown nothing."""
    if (
        state.response
        or state.action == "probe"
        or not state.fit
        or not state.latest >= state.probes >= probing.PROBES
    ):
        return None
    return Diagnosis(
        Verdict.UNHEARD,
        f", of up to {state.fit.moved.max():.3g} rms, and they will not grow further. Check the "
        "wiring and the units; if the control must be larger, give bounds that span its range",
    )


def is_stalled(state: FitState, summary: Summary) -> bool:
    """Whether the trials contradict each other, or the fit is poor and its steps bring nothing."""
    fit, far = state.fit, summary.expected_cost > max(3 * float(rms(summary.white)), 10 * REACHED)
    if state.regulates or not (
        state.leads and fit and state.response and far and state.latest > state.probes + 1
    ):
        return False
    least = CONTRADICTORY if state.drifting else FITTED
    if fit.misfit > CONTRADICTORY and min(fit.noise, summary.expected_cost) > least:
        return True
    idle = not (state.drifting or summary.at_noise_floor or _is_gaining(state, summary, 2 * STUCK))
    return idle and fit.misfit > FITTED and not state.response.curved


def _is_gaining(state: FitState, summary: Summary, trials: int = STUCK) -> bool:
    earlier = summary.costs[summary.trials.numbers <= state.latest - trials]
    return state.latest <= state.probes + trials or summary.expected_cost < PROMISED * earlier.min()


def _verdict(state: FitState, summary: Summary, goal: Goal, interval: float) -> tuple[Verdict, str]:
    """The cause, and its detail."""
    recent, cost = np.diff(summary.trials.drift)[-3:], summary.expected_cost
    if state.regulates and not unheard(state):
        return Verdict.PROBING, ", and feedback waits for it" * (state.action == "probe")
    is_fitted = state.fit is None or state.fit.misfit < 2 * FITTED  # or recordings were spoiled
    if state.drifting and is_fitted and np.sum(recent > 0.1 * cost**2) > 1:
        return Verdict.DRIFT, (
            f", by about {np.sqrt(recent.mean()):.2g} of the first error, so only the latest "
            "protocols still do what they did. Keep learning while you work"
        )
    if summary.costs[-1] > 3 * max(cost, REACHED) and (summary.at_noise_floor or cost < REACHED):
        return Verdict.LEARNING, "; the last trial was far worse than the best"
    if cost < (1e-5 if summary.at_noise_floor else REACHED):
        return Verdict.REACHED, ""
    if summary.at_noise_floor:
        return (Verdict.NOISE if _is_noise(summary) else Verdict.LEARNING), ""
    if found := unheard(state):
        return found.verdict, found.detail
    if state.response is None or state.fit is None:
        return (Verdict.PROBING if state.leads or not state.latest else Verdict.LEARNING), ""
    if needs_replay(state, summary) and not state.scatter:
        return Verdict.LEARNING, "; the trials disagree, so a protocol is to be played again"
    if state.leads and probing.needs_probes(state):
        return Verdict.PROBING, ""
    if _is_gaining(state, summary):
        return Verdict.LEARNING, ""
    return _with_a_response(state, summary, goal, interval)


def _is_noise(summary: Summary) -> bool:
    """Whether little of the error repeats from the last trial but one to the last."""
    last = summary.costs[-2:]
    if len(last) < 2 or last[-1] < 1.05 * rms(summary.white):
        return bool(last[-1] < 1.05 * summary.noise)
    alike = last.max() < max(NOISE_MARGIN * summary.noise, WANDER_MARGIN * summary.wander)
    repeats = np.mean(summary.errors(summary.trials.measured[-2:]).prod(0))
    differs, response = summary.innovation(-2), summary.response
    # They are repeats only if the step between them made little of their difference.
    step = rms(np.diff(response(summary.trials.controls[-2:]), axis=0), None) if response else 0
    return bool(alike and step < differs / 2 and repeats < differs**2 / 4)


def _with_a_response(
    state: FitState, summary: Summary, goal: Goal, interval: float
) -> tuple[Verdict, str]:
    """A limit or an obstacle, if the fit shows one. It is believed as far as it has been right."""
    assert state.fit is not None
    left = stepping.planned(state, summary, goal)[1]
    best = summary.trials.controls[summary.best][:, :-1]
    near = 1e-3 * np.ptp(best, axis=1, keepdims=True) + 1e-6 * abs(best)
    at_bounds = (best <= goal.low[:, :-1] + near) | (best >= goal.high[:, :-1] - near)
    unbounded = replace(goal, low=goal.low - np.inf, high=goal.high + np.inf)
    limits = [(Verdict.BOUNDS, at_bounds, unbounded)]
    if goal.rate is not None:
        fastest = abs(np.diff(best)) >= 0.95 * goal.rate
        limits.append((Verdict.MAX_RATE, fastest, replace(goal, rate=None)))
    # The limit that is most in the way is the one without which a plan gets furthest.
    gains = [
        (stepping.planned(state, summary, without)[1], name, f" in {held.any(0).mean():.1%}")
        for name, held, without in limits
        if held.any() and left > state.fit.noise  # less may be the fit's own error
    ]
    if len(gains) > 1 and min(gains)[0] >= PROMISED * left:  # each hides the other
        left = (
            np.inf
            if stepping.planned(state, summary, replace(unbounded, rate=None))[1] < PROMISED * left
            else left
        )
    if gains and min(gains)[0] < PROMISED * left:
        return min(gains)[1], f"{min(gains)[2]} of the rows"
    if obstacle := _obstacle(state, summary, goal, interval):
        return Verdict.UNREACHABLE, obstacle
    cost, unfitted = summary.expected_cost, state.fit.noise**2 - summary.noise**2
    if unfitted > max(summary.noise, cost / 4) ** 2:
        why = ". It may be strongly nonlinear, or a recording spoiled; a smaller target may help"
        repeats = summary.innovation(-2) ** 2 < unfitted  # so it is neither drift nor noise
        return (
            (Verdict.MISFIT, why)
            if repeats and state.fit.misfit > FITTED
            else (Verdict.UNKNOWN, "")
        )
    if left < PROMISED * cost:
        return Verdict.LEARNING, ""
    return (Verdict.UNREACHABLE if cost > max(2 * summary.noise, FITTED) else Verdict.UNKNOWN), ""


def _obstacle(state: FitState, summary: Summary, goal: Goal, interval: float) -> str:
    """What stands in the way of most of the error, if the response shows it."""
    assert state.response is not None and state.sizes is not None
    response, controls = state.response, summary.trials.controls[summary.best]
    noise = summary.weights * summary.white[:, None]
    squares = summary.errors(summary.trials.measured[summary.best]) ** 2 - noise**2
    most = 0.5 * squares.sum()
    strongest = rms(response.impulse * state.sizes[:, None]).argmax(1)
    delays = [model.dead_time(one[c]) for one, c in zip(response.impulse, strongest, strict=True)]
    if squares[:, 0].sum() > most and not goal.periodic:
        return ", because the target does not start where the system starts"
    if (
        max(delays)
        and sum(s[: 2 + int(1.2 * d)].sum() for s, d in zip(squares, delays, strict=True)) > most
    ):
        return f", because it comes before the dead time of {max(delays) * interval:.3g} is over"
    if summary.expected_cost < FITTED:  # so little may be the fit's own error
        return ""
    low, high = stepping.useful_range(response, summary, goal)
    near = 0.15 * np.ptp(controls, axis=1, keepdims=True)
    flat = (
        (controls <= low + near) & (low > goal.low),
        (controls >= high - near) & (high < goal.high),
    )
    if np.any(flat, (0, 1)).mean() > 0.02:
        return ", because the response saturates"
    if deaf := np.flatnonzero(state.sizes == 0).tolist():
        return f", and no sensor answers control {', '.join(map(str, deaf))} (counted from 0)"
    return ""
