"""Why the best trial is no closer to its target."""

from dataclasses import replace

import numpy as np

from torchlocal.rules.response import advice, model, probing, stepping
from torchlocal.rules.response.identifying import Finding
from torchlocal.rules.response.knowledge import AT_THE_FLOOR, Goal, Knowledge, View, in_doubt
from torchlocal.rules.response.signals import rms

REACHED = 1e-3  # of the first rms error
PROMISED = 0.85  # the share of the error that a plan must get below to be worth playing
STUCK = 2  # trials that bring no such gain
FITTED = 0.1  # the misfit up to which the response is believed about what cannot be reached
FINAL = ("reached", "noise", "bounds", "unreachable", "unheard")  # more trials will not help

UNHEARD = (
    "no sensor gives a steady answer to probes of up to {size:.3g} rms, and they will not grow "
    "further. Check the wiring and the units; if the control must be larger, give bounds, which "
    "set the size of the probes"
)


def verdict(known: Knowledge, goal: Goal, interval: float) -> tuple[str, str]:
    """The name of the cause, and the cause in words."""
    known, finding = advice.refitted(known, View(known, goal))
    view = View(known, goal)
    recent = np.diff(view.trials.clocks)[-3:]
    if known.drifting and recent.max() > 0.1 * view.standing**2:
        share = np.sqrt(recent.mean())
        return "drift", (
            f"the apparatus drifts, by about {share:.2g} of the first error in each trial, so "
            "only the latest protocols still do what they did. Keep learning while you work"
        )
    view.noise = view.wander()
    if view.at_the_floor and view.costs[-1] > 3 * max(view.standing, REACHED):
        return "learning", "the last trial was far worse than the best, and more will show why"
    if view.standing < REACHED and not view.at_the_floor:
        return "reached", ""
    settled = (
        np.sum(view.costs < AT_THE_FLOOR * view.noise) > 1 or view.standing < 1.05 * view.noise
    )
    if view.at_the_floor and not settled and view.standing > REACHED:
        return "learning", "most of it is noise, and one more trial should remove the rest"
    if view.at_the_floor:
        noise = "it is noise, which differs from trial to trial and which no protocol removes"
        return ("noise", noise) if view.standing > 1e-5 else ("reached", "")
    if known.response is None or finding is None:
        if known.latest >= known.probes >= probing.PROBES and finding is not None:
            return "unheard", UNHEARD.format(size=finding.moved.max())
        return "probing", "the response is not known yet"
    if in_doubt(known, view) and not known.scatter:
        return "learning", "the trials disagree, so a protocol is to be played again"
    if known.leads and probing.needs_probes(known, finding):
        return "probing", "the response is not known yet"
    return _with_a_response(known, view, goal, finding, interval)


def _with_a_response(
    known: Knowledge, view: View, goal: Goal, finding: Finding, interval: float
) -> tuple[str, str]:
    earlier = view.costs[view.trials.numbers <= known.latest - STUCK]
    gaining = known.latest <= known.probes + STUCK or view.standing < PROMISED * earlier.min()
    if gaining:
        return "learning", "the response is still being learned, and more trials should lower it"
    left = stepping.planned(known, view, goal, finding)[1]
    best = view.trials.controls[view.best][:, :-1]
    near = 1e-3 * np.ptp(best, axis=1, keepdims=True) + 1e-6 * abs(best)
    held = ((best <= goal.low[:, :-1] + near) | (best >= goal.high[:, :-1] - near)).any(0)
    if held.any():
        free = replace(goal, low=goal.low - np.inf, high=goal.high + np.inf)
        if stepping.planned(known, view, free, finding)[1] < PROMISED * left:
            return "bounds", f"the protocol is at its bounds in {held.mean():.1%} of the rows"
    obstacle = _obstacle(known, view, goal, interval)
    if obstacle or (finding.misfit < FITTED and left > PROMISED * view.standing):
        general = "no protocol reaches that part of the target"
        return "unreachable", f"{general}{obstacle}"
    return "misfit", (
        "the fitted response cannot describe this apparatus well enough to go further. It may be "
        "strongly nonlinear, or change within a trial; a smaller or slower target may help"
    )


def _obstacle(known: Knowledge, view: View, goal: Goal, interval: float) -> str:
    """What stands in the way of most of the error, if the response shows it."""
    assert known.response is not None and known.sizes is not None
    response, controls = known.response, view.trials.controls[view.best]
    squares = (view.target - view.trials.measured[view.best]) ** 2 - view.white[:, None] ** 2
    most = 0.5 * squares.sum()
    strongest = rms(response.impulse * known.sizes[:, None]).argmax(1)
    delays = [model.dead_time(one[c]) for one, c in zip(response.impulse, strongest, strict=True)]
    if squares[:, 0].sum() > most:
        return ", because the target does not start where the system starts"
    if (
        max(delays)
        and sum(s[: 2 + int(1.2 * d)].sum() for s, d in zip(squares, delays, strict=True)) > most
    ):
        return f", because it comes before the dead time of {max(delays) * interval:.3g} is over"
    low, high = stepping.useful_range(response, view, goal)
    near = 0.15 * np.ptp(controls, axis=1, keepdims=True)
    flat = (
        (controls <= low + near) & (low > goal.low),
        (controls >= high - near) & (high < goal.high),
    )
    if np.any(flat, (0, 1)).mean() > 0.02:
        return ", because the response saturates"
    if deaf := np.flatnonzero(known.sizes == 0).tolist():
        return f", and no sensor answers control {', '.join(map(str, deaf))} (counted from 0)"
    return ""
