"""`result.png`: the task's own three panels, above the errors of model and apparatus."""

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
    picture, (top, (over_time, model, apparatus)) = style.figure(
        2, 3, size=(13, 7), height_ratios=[4, 3]
    )
    trial = f"measurement {count} on the apparatus" if count else "the model's best trial"
    picture.suptitle(f"{labels.source}: {trial}", parse_math=False, x=0.01, ha="left")
    task.draw(list(top), rule, run.protocols[-1])
    task.over_time(over_time, task.misses(rule), color=style.TRIAL, linewidth=1)
    over_time.update_datalim([(labels.start, 0), (labels.start, NEGLIGIBLE * run.model_errors[0])])
    over_time.autoscale_view()
    error = f"Error: {labels.amount(task.error(rule))} rms"
    panels.label(over_time, labels.time, labels.axis("error"), error)
    _course(model, run.history.convergence[: run.model_trials + 1], 0, "0.4")
    panels.label(model, "trial", "loss / loss of trial 0", "Learning on the model")
    _apparatus(apparatus, run)
    return picture


def _apparatus(axes: Axes, run: Record) -> None:
    panels.label(
        axes, "measurement", run.task.labels.axis("rms error"), "Learning on the apparatus"
    )
    if run.measurements:
        _course(axes, [measurement.error for measurement in run.measurements], 1, style.TRIAL)
        return
    advice = f"Play {run.task.protocol_file}, then run\ntorchlocal refine DIR MEASURED"
    axes.text(0.5, 0.5, advice, ha="center", va="center", color="0.4")
    axes.set(xticks=[], yticks=[])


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
