"""`result.png`: the task's own three panels, above the errors of model and apparatus."""

import itertools

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlocal.lab.record import Record
from torchlocal.plots import panels, style
from torchlocal.rules.backoff import BackingOff

NEGLIGIBLE = 1e-3  # of the error before learning; the axis does not magnify rounding errors


def result(run: Record, rule: BackingOff) -> Figure:
    """The picture of `run`, whose latest trial `rule` holds."""
    task, labels, count = run.task, run.task.labels, len(run.measurements)
    picture, (top, bottom) = style.figure(2, 3, size=(13, 7), height_ratios=[4, 3])
    trial = "the model's best trial" if task.has_model else "before the first trial"
    trial = f"measurement {count} on the apparatus" if count else trial
    picture.suptitle(f"{labels.source}: {trial}", parse_math=False, x=0.01, ha="left")
    task.draw(list(top), rule, run.protocols[-1])
    panels_shown = [_over_time] * (count > 0 or task.has_model) + [_apparatus] * (count > 0)
    for axes, draw in itertools.zip_longest(bottom, panels_shown + [_model] * task.has_model):
        draw(axes, run, rule) if draw else axes.remove()
    return picture


def _over_time(axes: Axes, run: Record, rule: BackingOff) -> None:
    task, labels = run.task, run.task.labels
    task.over_time(axes, task.misses(rule), color=style.TRIAL, linewidth=1)
    least = NEGLIGIBLE * max(run.model_errors, default=0)
    axes.update_datalim([(labels.start, 0), (labels.start, least)])
    axes.autoscale_view()
    error = f"Error: {labels.amount(task.error(rule))} rms"
    panels.label(axes, labels.time, labels.axis("error"), error)


def _model(axes: Axes, run: Record, rule: BackingOff) -> None:
    _course(axes, run.history.convergence[: run.model_trials + 1], 0, "0.4")
    panels.label(axes, "trial", "loss / loss of trial 0", "Learning on the model")


def _apparatus(axes: Axes, run: Record, rule: BackingOff) -> None:
    error = run.task.labels.axis("rms error")
    panels.label(axes, "measurement", error, "Learning on the apparatus")
    _course(axes, [measurement.error for measurement in run.measurements], 1, style.TRIAL)


def _course(axes: Axes, values: list[float], first: int, colour: str) -> None:
    """Errors over trials, on a log scale where they span more than a decade."""
    axes.plot(range(first, first + len(values)), values, color=colour, marker="o", markersize=4)
    positive = [value for value in values if value > 0]
    if positive and max(positive) > 10 * min(positive):
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.1 * max(positive, default=1))
    axes.set_xlim(first - 0.5, first + len(values) - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
