"""The trials that are remembered, and how far each is trusted."""

from dataclasses import fields, replace

import numpy as np
import scipy

from torchlocal.control.response.model import Response
from torchlocal.core.records import record
from torchlocal.numerics import least_squares
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import TINY, Array, noise_level, rms

REMEMBERED = 12  # trials: the probes and the steps of a usual run
RIDGE = 0.1  # the share of a trial's squared error that no other trial is trusted to cancel
RECENT = 8  # trials that show the wander
WANDER_MARGIN = 3.0  # the wander has so few independent values that chance goes this far


@record
class Trials:
    """Trials in the order of their `numbers`, on the first axis of every attribute.

    Attributes:
        controls: `(trials, controls, rows)`.
        measured: `(trials, sensors, rows)`; NaN marks a gap.
        numbers: of each trial, or of the last one in a mean of several.
        counts: how many trials each is the mean of.
        drift: the mean square by which the apparatus had drifted when each was played.
    """

    controls: Array
    measured: Array
    numbers: Array
    counts: Array
    drift: Array

    @classmethod
    def of(cls, controls: Array, measured: Array) -> "Trials":
        count = len(controls)
        return cls(controls, measured, np.arange(count), np.ones(count), np.zeros(count))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, chosen: Array | list[int] | slice) -> "Trials":
        return Trials(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def place(self, number: int) -> int:
        return int(np.searchsorted(self.numbers, number))

    @property
    def staleness(self) -> Array:
        """The covariance of the drift that has happened since each trial."""
        since = self.drift[-1] - self.drift
        return np.asarray(np.minimum.outer(since, since))

    def plus(self, controls: Array, measured: Array, further: float) -> "Trials":
        """With one more trial, after `further` drift."""
        new = controls, measured, self.numbers[-1] + 1, 1, self.drift[-1] + further
        old = (getattr(self, field.name) for field in fields(self))
        return Trials(*(np.concatenate([a, [b]]) for a, b in zip(old, new, strict=True)))


def merged(trials: Trials, keep: int) -> Trials:
    """At most `REMEMBERED`: the two most alike become their mean. The ends and `keep` stay."""
    if len(trials) <= REMEMBERED:
        return trials
    unit = rms(trials.controls - trials.controls.mean(0), (0, 2))[:, None] + TINY
    flat = (trials.controls / unit).reshape(len(trials), -1)
    apart = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(flat, "sqeuclidean"))
    apart = apart / flat.shape[1] + abs(np.subtract.outer(trials.drift, trials.drift))
    apart[np.tril_indices(len(apart))] = np.inf
    kept = [0, trials.place(keep), -1]  # the first is where the controls rest
    apart[kept] = apart[:, kept] = np.inf
    first, second = map(int, np.unravel_index(apart.argmin(), apart.shape))
    pair, rest = trials[[first, second]], trials[np.arange(len(trials)) != first]
    for name in ("controls", "measured", "drift"):
        getattr(rest, name)[second - 1] = np.average(getattr(pair, name), 0, pair.counts)
    rest.counts[second - 1] = pair.counts.sum()
    return rest


def filled(trials: Trials, response: Response | None, target: Array) -> Trials:
    """With each gap filled by what the response and the other trials expect there."""
    gaps = np.isnan(trials.measured)
    if not gaps.any():
        return trials
    driven = target if response is None else response(trials.controls)
    rest = trials.measured - driven
    seen = (~gaps).sum(0)
    shared = interpolated(np.where(seen > 0, np.nansum(rest, 0) / np.maximum(seen, 1), np.nan))
    guess = driven + shared + interpolated(rest - shared)
    return replace(trials, measured=np.where(gaps, guess, trials.measured))


def white_noise(trials: Trials, target: Array) -> Array:
    """That of one trial, for each sensor. A rough signal is not rough in every trial."""
    levels = np.minimum(noise_level(trials.measured), noise_level(trials.measured - target))
    levels = levels * np.sqrt(trials.counts)[:, None]
    return np.asarray(np.nanmedian(np.where(levels > 1.5 * levels.min(0), np.nan, levels), 0))


def wander(trials: Trials, response: Response | None, white: Array) -> float:
    """The rms of what is new in each trial beside the `white` noise: hum, jitter, a shifting zero.

    It makes successive differences oppose each other, as drift does not (Roll's estimator).
    """
    if response is None or len(trials) < 5:
        return 0.0
    recent, floor = trials[-RECENT:], 2 * np.mean(white**2)
    planned = np.diff(response(recent.controls), axis=0)
    steps = np.diff(recent.measured, axis=0) - planned
    # After a step that is much larger than what it leaves unexplained, blame the fit.
    small = rms(planned, (1, 2)) < 2 * rms(steps, (1, 2))
    products = np.sort(-np.mean(steps[1:] * steps[:-1], (1, 2))[small[1:] & small[:-1]])
    if len(products) < 2:
        return 0.0
    # One odd trial makes one large product. Several are no wander either, if the others agree.
    products[-1] = products[-2]
    agreement = np.quantile(outlier_scores(recent, response), 0.3, method="lower") - floor
    return float(np.sqrt(max(min(products.mean() - floor, WANDER_MARGIN**2 * agreement), 0)))


def contrasts(trials: Trials, variances: Array) -> Array:
    """Independent differences between the trials, each with a variance of one."""
    steps = np.diff(np.eye(len(trials)), axis=0)
    covariance = np.diag(variances) + trials.staleness
    if trials.staleness.any() and len(trials) > 3:  # a steady drift is taken out altogether
        covariance += 100 * trials.staleness.max() * np.outer(trials.numbers, trials.numbers)
    covariance = steps @ covariance @ steps.T
    covariance += np.diag(1e-12 * covariance.diagonal())
    return np.asarray(np.linalg.solve(np.linalg.cholesky(covariance), steps))


def outlier_scores(trials: Trials, response: Response) -> Array:
    """The mean square by which each trial differs from all others, beyond the response."""
    rest = (trials.measured - response(trials.controls)).reshape(len(trials), -1)
    apart = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(rest, "sqeuclidean"))
    return np.asarray((apart + np.diag(np.full(len(apart), apart.max()))).min(0) / rest.shape[1])


def anderson_weights(trials: Trials, errors: Array, noise: float, wander: float) -> Array:
    """Weights that sum to 1 and give the least error (Anderson mixing). This averages the noise.

    Trials since which the apparatus has drifted by more than the `noise` get none.
    """
    valid = trials.staleness.diagonal() <= noise**2
    errors = errors[valid].reshape(valid.sum(), -1)
    gram, weights = errors @ errors.T / errors.shape[1], np.zeros(len(trials))
    weights[valid] = least_squares.blend(gram, RIDGE, (WANDER_MARGIN * wander) ** 2)
    return weights
