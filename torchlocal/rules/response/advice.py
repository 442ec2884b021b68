"""What to play next: a probe, a step, or an earlier protocol once more."""

from dataclasses import dataclass, replace

import numpy as np

from torchlocal.rules.response import probing, stepping
from torchlocal.rules.response.identifying import Finding, identified
from torchlocal.rules.response.knowledge import FIRST_WAIT, WORSE, Goal, Knowledge, View, in_doubt
from torchlocal.rules.response.signals import Array

SLOW = 0.4  # a model whose step leaves more than this share of the error is put to the test
PROMISING, CREDIBLE = 0.8, 0.35  # a fit takes over if it promises this share, at this misfit
PATIENCE = 3  # setbacks, after which any fit that hears the controls takes over


@dataclass(frozen=True)
class Advice:
    """Play `protocol`, which is a step from `anchor`. `kind` is probe, step, replay or rest."""

    kind: str
    anchor: Array
    protocol: Array


def advised(known: Knowledge, goal: Goal, pace: float = 1.0) -> tuple[Knowledge, Advice | None]:
    """The knowledge after a new fit, and its advice; `None` leaves the step to the model.

    `pace` is the share of its full step that the model takes.
    """
    known = replace(known, fresh=False)
    view = View(known, goal)
    if not (known.leads or _stalls(known, view, pace)):
        return known, None
    before = known.response
    known, finding = refitted(known, view)
    view = View(known, goal)
    best = view.trials.controls[view.best]
    if in_doubt(known, view) and (known.response or not known.leads):
        # The latest protocol tells noise from drift as well, and gives up no progress.
        first = known.wait == FIRST_WAIT and view.costs[-1] < WORSE * view.standing
        again = view.trials.controls[-1] if first else best
        return known, Advice("replay", again, again)
    if not known.leads:
        if not _contradicted(known, view, goal, finding):
            return known, None
        known = replace(known, leads=True, setbacks=0)
    sizes = probing.next_sizes(known, view, goal, finding)
    if sizes is not None:
        colour, rows = probing.colour_for(view, goal), best.shape[-1]
        probe = probing.probe(colour, sizes, rows, known.probes)
        start = best if known.response else view.trials.controls[0]
        probed = (start + probe).clip(goal.low, goal.high)
        return replace(known, probes=known.probes + 1), Advice("probe", start, probed)
    if known.response is None or finding is None:
        start = best if view.at_the_floor else view.trials.controls[0]
        return known, Advice("rest", start, start)
    return known, Advice("step", best, stepping.stepped(known, view, goal, finding, before))


def refitted(known: Knowledge, view: View) -> tuple[Knowledge, Finding | None]:
    """With the response that the trials now show, if they show one."""
    if known.setbacks >= 2:  # the apparatus may have changed since
        known = replace(known, earlier=None)
    finding = identified(known, view)
    if finding is None:
        return known, finding
    if not finding.heard.any():  # then an earlier fit that brought no gain had heard only noise
        proven = view.costs.min() < PROMISING * view.costs[0] or not known.leads
        return known if proven else replace(known, response=None, sizes=None), finding
    effects = np.maximum(finding.effects, stepping.growth(finding) ** -2)
    sizes = finding.heard * finding.moved / effects
    return replace(known, response=finding.response, sizes=sizes), finding


def _stalls(known: Knowledge, view: View, pace: float) -> bool:
    """Whether the model's last step did so little that it is worth fitting a response."""
    if len(view.trials) < 3 or view.costs[-1] < 1e-5:  # a fit explains any one smooth difference
        return False
    return bool(view.costs[-1] > (1 - (1 - SLOW) * min(pace, 1)) * view.costs[:-1].min())


def _contradicted(known: Knowledge, view: View, goal: Goal, finding: Finding | None) -> bool:
    """Whether the fitted response would do better than the model has done."""
    if finding is None or not finding.heard.any() or view.standing < 2 * view.noise:
        return False
    if known.setbacks >= PATIENCE:
        return True
    if finding.misfit > CREDIBLE or view.standing < 2 * finding.noise:
        return False
    unplayed = (finding.moved == 0).any()
    return unplayed or stepping.planned(known, view, goal, finding)[1] < PROMISING * view.standing
