"""Every method beside backpropagation on Fashion-MNIST, for an MLP and a small CNN.

The data come from Debian's `dataset-fashion-mnist`, or from the folder of IDX files that the
environment variable `FASHION_MNIST` names.
"""

import os
from pathlib import Path

import torch
from torch import Tensor, nn

from experiments import _idx
from experiments._networks import BATCH, MODELS, optimizer_of, step
from experiments.harness import Run
from torchlocal import FeedbackAlignment, Monitor
from torchlocal.plots import style

METHODS = ("backpropagation", "exact", "fa", "dfa", "sign", "kolen-pollack")
Data = tuple[Tensor, Tensor]


def load(run: Run) -> list[Data] | None:
    """The training set and the test set, or a note that they are missing."""
    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
    data = patterns() if run.quick else _idx.load(folder)
    if data is None:
        note = f"No IDX files in {folder}; install dataset-fashion-mnist, or set FASHION_MNIST."
        print(f"  Skipped. {note}")
        run.numbers(skipped=note)
    return data


def main(run: Run) -> None:
    if (data := load(run)) is None:
        return
    torch.set_num_threads(1)  # the rounding, and so the result, depends on their number
    (train, test), epochs = data, 1 if run.quick else 3
    figure, panels = style.figure(1, len(MODELS), sharey=True)
    for (name, build), axes in zip(MODELS.items(), panels, strict=True):
        accuracies = {}
        for method in METHODS:
            torch.manual_seed(0)
            model, monitor = build(), run.monitor(f"{name}-{method}")
            losses = fit(model, method, train, epochs, monitor)
            accuracies[method] = accuracy(model, test)
            monitor.scalar("test_accuracy", accuracies[method], len(losses))
            means = torch.stack([part.mean() for part in losses.chunk(24)])
            times = epochs * (torch.arange(len(means)) + 0.5) / len(means)
            axes.plot(times, means, "--" if method == "exact" else "-", label=method)
        axes.set(title=name, xlabel="epoch", ylim=(0.2, None if run.quick else 1.5))
        run.numbers(**{f"{name}_accuracy": accuracies})
    panels[0].legend(frameon=False, fontsize="small", loc="upper right")
    panels[0].set_ylabel("training loss")
    run.figure("fashion_mnist", figure)


def fit(model: nn.Module, method: str, data: Data, epochs: int, monitor: Monitor) -> Tensor:
    """Train `model`, and return the loss of each step."""
    optimizer, (images, labels) = optimizer_of(model, method), data
    batches = [batch for _ in range(epochs) for batch in torch.randperm(len(images)).split(BATCH)]
    losses = []
    for count, batch in enumerate(batches):
        losses.append(step(model, optimizer, images[batch], labels[batch]))
        monitor.scalar("loss", losses[-1], count)
        if count % 100 == 0 and isinstance(optimizer, FeedbackAlignment):
            for layer, degrees in optimizer.alignment().items():
                monitor.scalar(f"alignment/{layer}", degrees, count)
    return torch.stack(losses)


@torch.no_grad()
def accuracy(model: nn.Module, data: Data) -> float:
    """In percent."""
    images, labels = data
    guesses = torch.cat([model(batch).argmax(1) for batch in images.split(500)])
    return 100 * int((guesses == labels).sum()) / len(labels)


def patterns() -> list[Data]:
    """Ten coarse patterns under noise, which stand in for the images in a quick run."""
    classes = nn.functional.interpolate(2 * torch.randn(10, 1, 4, 4), size=28)
    parts = torch.randint(10, (16 * BATCH,)).split([14 * BATCH, 2 * BATCH])
    return [(classes[labels] + torch.randn(len(labels), 1, 28, 28), labels) for labels in parts]
