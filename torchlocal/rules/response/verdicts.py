"""Why the best trial is no closer to its target."""

from dataclasses import replace

import numpy as np

from torchlocal.rules.learner import Diagnosis
from torchlocal.rules.response import model, probing, stepping
from torchlocal.rules.response.goal import Goal
from torchlocal.rules.response.state import NOISE_MARGIN, FitState, Summary, needs_replay
from torchlocal.rules.signals import rms

REACHED = 1e-3  # of the first rms error
PROMISED = 0.85  # the share of the error that a plan must get below to be worth playing
STUCK = 2  # trials that bring no such gain
FITTED = 0.1  # the misfit up to which the response is believed about what cannot be reached
FINAL = (
    "reached",
    "noise",
    "bounds",
    "max_rate",
    "unreachable",
    "unheard",
)  # more trials will not help


def diagnose(state: FitState, goal: Goal, interval: float) -> Diagnosis:
    """The verdict and the noise floor, from the fit that the last step has made."""
    summary = Summary(state, goal)
    noise = summary.noise
    each = (summary.white if noise <= rms(summary.white) else noise) * state.scale[:, 0]
    name, cause = _verdict(state, summary, goal, interval)
    quiet = not state.leads and name in ("probing", "learning")
    return Diagnosis(name, cause, float(rms(each)), quiet)


def unheard(state: FitState) -> str | None:
    """Says so if all the probes have been played, and have shown nothing."""
    if state.response or not state.fit or not state.latest >= state.probes >= probing.PROBES:
        return None
    return (
        f"no sensor gives a steady answer to probes of up to {state.fit.moved.max():.3g} rms, and "
        "they will not grow further. Check the wiring and the units; if the control must be "
        "larger, give bounds, which set the size of the probes"
    )


def _verdict(state: FitState, summary: Summary, goal: Goal, interval: float) -> tuple[str, str]:
    """The name of the cause, and the cause in words."""
    recent = np.diff(summary.trials.drift)[-3:]
    if state.drifting and recent.max() > 0.1 * summary.expected_cost**2:
        share = np.sqrt(recent.mean())
        return "drift", (
            f"the apparatus drifts, by about {share:.2g} of the first error in each trial, so "
            "only the latest protocols still do what they did. Keep learning while you work"
        )
    if summary.at_noise_floor and summary.costs[-1] > 3 * max(summary.expected_cost, REACHED):
        return "learning", "the last trial was far worse than the best, and more will show why"
    if summary.expected_cost < REACHED and not summary.at_noise_floor:
        return "reached", ""
    settled = (
        np.sum(summary.costs < NOISE_MARGIN * summary.noise) > 1
        or summary.expected_cost < 1.05 * summary.noise
    )
    if summary.at_noise_floor and not settled and summary.expected_cost > REACHED:
        return "learning", "most of it is noise, and one more trial should remove the rest"
    if summary.at_noise_floor:
        words = "it is noise, which differs from trial to trial and which no protocol removes"
        return ("noise", words) if summary.expected_cost > 1e-5 else ("reached", "")
    if cause := unheard(state):
        return "unheard", cause
    if state.response is None or state.fit is None:
        name = "probing" if state.leads or not state.latest else "learning"
        return name, "the response is not known yet"
    if needs_replay(state, summary) and not state.scatter:
        return "learning", "the trials disagree, so a protocol is to be played again"
    if state.leads and probing.needs_probes(state):
        return "probing", "the response is not known yet"
    return _with_a_response(state, summary, goal, interval)


def _with_a_response(
    state: FitState, summary: Summary, goal: Goal, interval: float
) -> tuple[str, str]:
    earlier = summary.costs[summary.trials.numbers <= state.latest - STUCK]
    gaining = (
        state.latest <= state.probes + STUCK or summary.expected_cost < PROMISED * earlier.min()
    )
    if gaining:
        return "learning", "the response is still being learned, and more trials should lower it"
    left = stepping.planned(state, summary, goal)[1]
    best = summary.trials.controls[summary.best][:, :-1]
    near = 1e-3 * np.ptp(best, axis=1, keepdims=True) + 1e-6 * abs(best)
    at_bounds = (best <= goal.low[:, :-1] + near) | (best >= goal.high[:, :-1] - near)
    unbounded = replace(goal, low=goal.low - np.inf, high=goal.high + np.inf)
    limits = [("bounds", "at its bounds", at_bounds, unbounded)]
    if goal.rate is not None:
        fastest = abs(np.diff(best)) >= 0.95 * goal.rate
        limits.append(("max_rate", "at its max_rate", fastest, replace(goal, rate=None)))
    # The limit that is most in the way is the one without which a plan gets furthest.
    gains = [
        (stepping.planned(state, summary, without)[1], name, f"{words} in {held.any(0).mean():.1%}")
        for name, words, held, without in limits
        if held.any() and state.fit and left > state.fit.noise  # less may be the fit's own error
    ]
    if len(gains) > 1 and min(gains)[0] >= PROMISED * left:  # each hides the other
        left = (
            np.inf
            if stepping.planned(state, summary, replace(unbounded, rate=None))[1] < PROMISED * left
            else left
        )
    if gains and min(gains)[0] < PROMISED * left:
        return min(gains)[1], f"the protocol is {min(gains)[2]} of the rows"
    obstacle = _obstacle(state, summary, goal, interval)
    if obstacle or (
        state.fit and state.fit.misfit < FITTED and left > PROMISED * summary.expected_cost
    ):
        general = "no protocol reaches that part of the target"
        return "unreachable", f"{general}{obstacle}"
    return "misfit", (
        "the fitted response cannot describe this apparatus well enough to go further. It may be "
        "strongly nonlinear, or change within a trial; a smaller or slower target may help"
    )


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
