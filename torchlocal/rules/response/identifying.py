"""From the remembered trials to a response, and to what each control is heard to do."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from torchlocal.rules.response import fitting
from torchlocal.rules.response import trials as remembered
from torchlocal.rules.response.knowledge import Knowledge, View
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.signals import TINY, Array, bridged, mixed, rms
from torchlocal.rules.response.threads import one_thread
from torchlocal.rules.response.trials import Trials

CLEAR = 3.0  # times what the fit leaves
SIGNIFICANT = 4.0  # the F ratio at which an effect is not the fit's own invention
ODD_MISFIT, ODD = 0.3, 10.0  # such a misfit is blamed on a trial that is so much odder than most


@dataclass(frozen=True)
class Finding:
    """A fit, and how much it is worth.

    Attributes:
        response: the fit.
        moved: the largest rms change of each control in any trial.
        effects: what that change did to the sensor that it moved most.
        heard: for each control, whether that is more than a fit finds in noise.
        misfit: the share of the differences between trials that is neither fitted nor noise.
        noise: the rms that is not fitted, in one trial.
        ignored: the place of a trial that was left out as rubbish.
    """

    response: Response
    moved: Array
    effects: Array
    heard: Array
    misfit: float
    noise: float
    ignored: int | None = None


@one_thread()
def identified(known: Knowledge, view: View) -> Finding | None:
    """The fit to all trials; `None` if they all had the same protocol."""
    groups, rows = [view.trials], view.target.shape[-1]
    # A response need hold only near the target, so a trial counts less the farther off it was.
    least = max(view.costs.min(), 1e-6)
    variances = [np.maximum(view.costs, view.costs**2).clip(least) * least / view.trials.counts]
    if known.earlier:
        groups.append(replace(known.earlier, measured=bridged(known.earlier.measured)))
        variances.append(np.full(len(known.earlier), least))
    length = max(group.controls.shape[-1] for group in groups)
    groups = [_lengthened(group, length) for group in groups]
    if all((group.controls == group.controls[0]).all() for group in groups):
        return None
    finding = _finding(groups, variances, view)
    if finding.misfit > ODD_MISFIT and len(view.trials) > 2:  # one trial may be rubbish
        odd = remembered.oddness(groups[0], finding.response)
        stands_out = odd.max() > ODD * np.median(odd), view.costs.max() > 2 * view.costs[0]
        for suspect in sorted(set(np.array([odd.argmax(), view.costs.argmax()])[[*stands_out]])):
            keep = np.arange(len(odd)) != suspect
            fewer = [groups[0][keep], *groups[1:]], [variances[0][keep], *variances[1:]]
            if (fewer[0][0].controls != fewer[0][0].controls[0]).any():
                other = replace(_finding(*fewer, view), ignored=int(suspect))
                finding = other if other.misfit < finding.misfit / 2 else finding
    return replace(finding, response=finding.response.cut(rows))


def _finding(groups: list[Trials], variances: list[Array], view: View) -> Finding:
    """The fit to the differences within each group of trials."""
    controls, measured = (np.concatenate(x) for x in zip(*map(_signals, groups), strict=True))
    mixing = scipy.linalg.block_diag(*map(remembered.contrasts, groups, variances))
    mixing /= rms(np.linalg.norm(mixing, axis=1))
    response = fitting.fit(controls, measured, mixing, view.white)
    heard, left = _audible(response, controls, measured, mixing)
    misfit = np.sqrt(max(left**2 - view.noise**2, 0)) / (rms(mixed(mixing, measured), None) + TINY)
    firsts = np.cumsum([0, *map(len, groups)])[:-1].repeat(list(map(len, groups)))
    moves, drive, answers = (x - x[firsts] for x in (controls, response.drive(controls), measured))
    parts = [rms(response.only(c).effect(drive[:, [c]])) for c in range(drive.shape[1])]
    # The parts of a fit can cancel, so none is believed to be more than the whole.
    effects = np.minimum(parts, rms(answers)).max((1, 2))
    # A fit also lends a dead control a little of what the others do.
    heard &= (
        (effects > CLEAR * left) | (effects.max() < 2 * CLEAR * left) | (effects == effects.max())
    )
    return Finding(response, rms(moves).max(0), effects, heard, float(misfit), left)


def _signals(trials: Trials) -> tuple[Array, Array]:
    return trials.controls, trials.measured


def _lengthened(trials: Trials, rows: int) -> Trials:
    """With rows in front in which all the trials agree, and which so add nothing to a fit."""

    def padded(signals: Array) -> Array:
        front = (*signals.shape[:-1], rows - signals.shape[-1])
        return np.concatenate([np.broadcast_to(signals[:1, :, :1], front), signals], -1)

    return Trials.of(*map(padded, _signals(trials))) if rows > len(trials.controls.T) else trials


def _audible(
    response: Response, controls: Array, measured: Array, contrasts: Array
) -> tuple[Array, float]:
    """For each control, whether it does more than a fit finds in noise; and the rms not fitted."""
    drive, changes = (mixed(contrasts, x) for x in (response.drive(controls), measured))
    parts = np.array([response.only(c).effect(drive[:, [c]]) for c in range(drive.shape[1])])
    left = changes - parts.sum(0)
    # Slow noise, such as thermal motion, is whitened first: it would pass for an answer.
    kept = (left[..., 1:] * left[..., :-1]).sum((0, 2)) / (np.sum(left**2, (0, 2)) + TINY)
    answer, noise = (rms(x[..., 1:] - kept[:, None] * x[..., :-1], (-3, -1)) for x in (parts, left))
    samples = changes[:, 0].size
    ratio = samples / (2 * fitting.order(len(parts), samples)) * (answer / (noise + TINY)) ** 2
    return np.asarray((ratio > SIGNIFICANT).any(1)), float(rms(left, None))
