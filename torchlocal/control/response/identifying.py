"""From the remembered trials to a response, and to what each control is seen to do."""

from dataclasses import replace

import numpy as np
import scipy

from torchlocal.control.response import fitting, poles, taps
from torchlocal.control.response import trials as remembered
from torchlocal.control.response.model import Response
from torchlocal.control.response.state import Fit, FitState, Summary
from torchlocal.control.response.threads import one_thread
from torchlocal.control.response.trials import Trials
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import TINY, Array, mixed, rms

CLEAR = 3.0  # times what the fit leaves
SIGNIFICANT = 4.0  # the F ratio at which an effect is not the fit's own invention
NOISE_ORDER = 5  # of the autoregression that describes slow noise
ODD_MISFIT, ODD = 0.3, 10.0  # such a misfit is blamed on a trial that is so much odder than most


@one_thread()
def identify(state: FitState, summary: Summary) -> tuple[Response, Fit] | None:
    """The fit to all trials; `None` if they all had the same protocol."""
    groups, rows = [summary.trials], summary.target.shape[-1]
    # A response need hold only near the target, so a trial counts less the farther off it was.
    least = max(summary.costs.min(), 2 * summary.wander, 1e-6)
    variances = [
        np.maximum(summary.costs, summary.costs**2).clip(least) * least / summary.trials.counts
    ]
    if state.regulates:  # there the noise is the limit, and it is the same in all
        variances = [least / summary.trials.counts]
    if state.earlier:
        groups.append(replace(state.earlier, measured=interpolated(state.earlier.measured)))
        variances.append(np.full(len(state.earlier), least))
    length = max(group.controls.shape[-1] for group in groups)
    groups = [_lengthened(group, length) for group in groups]
    if all((group.controls == group.controls[0]).all() for group in groups):
        return None
    response, fit = _fitted(groups, variances, summary)
    if fit.misfit > ODD_MISFIT and len(summary.trials) > 2 and not state.regulates:  # an outlier?
        odd = remembered.outlier_scores(groups[0], response)
        keep = np.arange(len(odd)) != odd.argmax()
        fewer = [groups[0][keep], *groups[1:]], [variances[0][keep], *variances[1:]]
        if odd.max() > ODD * np.median(odd) and np.ptp(fewer[0][0].controls, axis=0).any():
            other, better = _fitted(*fewer, summary)
            if better.misfit < fit.misfit / 2:
                response, fit = other, replace(better, outlier=int(odd.argmax()))
    return response.cut(rows), fit


def _fitted(groups: list[Trials], variances: list[Array], summary: Summary) -> tuple[Response, Fit]:
    """The fit to the differences within each group of trials."""
    controls, measured = (np.concatenate(x) for x in zip(*map(_signals, groups), strict=True))
    mixing = scipy.linalg.block_diag(*map(remembered.contrasts, groups, variances))
    mixing /= rms(np.linalg.norm(mixing, axis=1))
    form = poles.Form(summary.periodic, frugal=len(groups[0]) == 1)  # so all is from earlier runs
    heard = controls, measured
    if summary.regulates:
        response, heard = _despite_slow_noise(controls, measured, mixing)
    else:
        response = fitting.fit(controls, measured, mixing, summary.white, form, summary.response)
    ratios = _significance(response, *heard, mixing)
    excited = ratios > SIGNIFICANT
    left = float(rms(mixed(mixing, measured - response(controls)), None))
    misfit = np.sqrt(max(left**2 - summary.noise**2, 0)) / (
        rms(mixed(mixing, measured), None) + TINY
    )
    firsts = np.cumsum([0, *map(len, groups)])[:-1].repeat(list(map(len, groups)))
    moves, drive, answers = (x - x[firsts] for x in (controls, response.drive(controls), measured))
    parts = [rms(response.only(c).apply(drive[:, [c]])) for c in range(drive.shape[1])]
    # The parts of a fit can cancel, so none is believed to be more than the whole.
    effects = np.minimum(parts, rms(answers)).max((1, 2))
    # A fit also lends a dead control a little of what the others do.
    excited &= (
        (effects > CLEAR * left) | (effects.max() < 2 * CLEAR * left) | (effects == effects.max())
    )
    return response, Fit(
        rms(moves).max(0), effects, excited, float(misfit), left, None, float(ratios.min())
    )


def _signals(trials: Trials) -> tuple[Array, Array]:
    return trials.controls, trials.measured


def _lengthened(trials: Trials, rows: int) -> Trials:
    """With rows in front in which all the trials agree, and which so add nothing to a fit."""

    def padded(signals: Array) -> Array:
        front = (*signals.shape[:-1], rows - signals.shape[-1])
        return np.concatenate([np.broadcast_to(signals[:1, :, :1], front), signals], -1)

    return Trials.of(*map(padded, _signals(trials))) if rows > len(trials.controls.T) else trials


def _despite_slow_noise(
    controls: Array, measured: Array, contrasts: Array
) -> tuple[Response, tuple[Array, Array]]:
    """A linear fit to signals that are filtered so that the noise is white, and those signals.

    This is generalised least squares (Clarke, 1967). Without the filter, the fit follows the noise.
    """
    left = mixed(contrasts, measured)
    for _ in range(3):
        past = np.lib.stride_tricks.sliding_window_view(left, NOISE_ORDER + 1, -1)
        past = past.reshape(-1, NOISE_ORDER + 1)[:, ::-1]
        whitener = np.r_[1, -np.linalg.lstsq(past[:, 1:], past[:, 0])[0]]
        drive = scipy.signal.lfilter(whitener, 1, controls - controls[0])
        white = scipy.signal.lfilter(whitener, 1, measured - measured[..., :1])
        impulse = taps.impulse(mixed(contrasts, drive), mixed(contrasts, white), smooth=True)[0]
        response = Response.linear(impulse, 0 * impulse)
        left = mixed(contrasts, measured - response(controls))
    return response, (drive, white)


def _significance(response: Response, controls: Array, measured: Array, contrasts: Array) -> Array:
    """For each control, the F ratio of its effect to what a fit finds in noise."""
    drive, changes = (mixed(contrasts, x) for x in (response.drive(controls), measured))
    parts = np.array([response.only(c).apply(drive[:, [c]]) for c in range(drive.shape[1])])
    left = changes - parts.sum(0)
    # Slow noise, such as thermal motion, is whitened first: it would pass for an answer.
    kept = (left[..., 1:] * left[..., :-1]).sum((0, 2)) / (np.sum(left**2, (0, 2)) + TINY)
    answer, noise = (rms(x[..., 1:] - kept[:, None] * x[..., :-1], (-3, -1)) for x in (parts, left))
    samples = changes[:, 0].size
    ratio = samples / (2 * poles.order(len(parts), samples)) * (answer / (noise + TINY)) ** 2
    return np.asarray(ratio.max(1))
