"""`LocalLoss` beside backpropagation, checkpointing and feedback: accuracy, memory and time."""

import statistics

import torch
from matplotlib.axes import Axes

from experiments import fashion_mnist
from experiments._networks import MODELS
from experiments.benchmarks import blocks
from experiments.benchmarks.harness import Bench
from experiments.harness import Run
from torchlocal.plots import style

COLOURS = {
    "backpropagation": style.TARGET,
    "checkpointing": style.UNCORRECTED,
    "fa": style.PROTOCOL,
    "dfa": "#56b4e9",
    "LocalLoss": style.TRIAL,
    "LocalLoss, fixed heads": "#e69f00",
}


def main(run: Run) -> None:
    if (data := fashion_mnist.load(run)) is None:
        return
    torch.set_num_threads(1)
    figure, (left, middle, right) = style.figure(1, 3, size=(10.5, 2.9))
    draw_accuracy(run, left, *data)
    draw_memory(run, middle)
    draw_time(run, right)
    run.figure("local_loss", figure)


def draw_accuracy(
    run: Run, axes: Axes, train: fashion_mnist.Data, test: fashion_mnist.Data
) -> None:
    # Checkpointing changes no update.
    methods = ["LocalLoss"] if run.quick else [name for name in COLOURS if name != "checkpointing"]
    for (name, build), marker in zip(MODELS.items(), "os", strict=True):
        found = {}
        for method in methods:
            torch.manual_seed(0)
            model, monitor = build(), run.monitor(f"{name}-{method}")
            fashion_mnist.fit(model, method, train, 1 if run.quick else 3, monitor)
            found[method] = fashion_mnist.accuracy(model, test)
        colours = [COLOURS[method] for method in methods]
        axes.scatter(list(found.values()), methods, c=colours, marker=marker, label=name)
        run.numbers(**{f"{name}_accuracy": found})
    axes.set(xlabel="test accuracy, %", title="Fashion-MNIST")
    axes.invert_yaxis()
    axes.legend(fontsize="small", loc="lower left")


def draw_memory(run: Run, axes: Axes) -> None:
    depths, found = blocks.depths(run.quick), {}
    for method in blocks.METHODS:
        found[method] = [blocks.megabytes(method, depth, run.quick) for depth in depths]
        line = {"fa": "--", "dfa": ":"}.get(method, "-")  # these lie on backpropagation's
        axes.plot(depths, found[method], line, color=COLOURS[method], label=method)
    axes.set(xlabel="blocks", ylabel="activations, MB", xticks=depths, title="Transformer")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False, fontsize="x-small")
    run.numbers(megabytes=found)


def draw_time(run: Run, axes: Axes) -> None:
    times = blocks.step_times(Bench(run.folder / "times.txt", run.quick))
    ratios = {
        method: statistics.median(a / b for a, b in zip(own, times[blocks.BASELINE], strict=True))
        for method, own in times.items()
    }
    axes.barh(list(ratios), list(ratios.values()), color=[COLOURS[method] for method in ratios])
    axes.set(xlabel="step, over backpropagation's", title="Transformer")
    axes.invert_yaxis()
    run.numbers(time=ratios)
