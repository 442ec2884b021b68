"""Feedback alignment in the SI's linear network, beside the same idea in a Markov chain.

The network is `y = W¹W⁰x` with 30, 20 and 10 units, and learns a random linear map of white noise.
Its weights start near zero, where the gradient is small too; that is why "exact" starts late.
"""

import torch
from matplotlib.axes import Axes
from torch import Tensor, nn

from experiments._markov import DISTORTIONS, problem, random_target
from experiments.harness import Run
from torchlocal import FeedbackAlignment, Monitor, train
from torchlocal.plots import panels, style

METHODS = ("exact", "fa", "sign", "kolen-pollack")
EVERY = 10  # steps between measurements


def main(run: Run) -> None:
    figure, (learning, aligning, chain) = style.figure(1, 3)
    seeds, steps = (2, 200) if run.quick else (10, 500)
    for method in METHODS:
        monitors = [run.monitor(method)] + [None] * (seeds - 1)
        runs = [learn(method, seed, steps, monitor) for seed, monitor in enumerate(monitors)]
        loss, to_weights, to_gradient = torch.stack(runs, -1).unbind(1)
        band(learning, loss / loss[0], method)
        run.numbers(**{f"convergence, {method}": (loss[-1] / loss[0]).quantile(0.5)})
        if method == "fa":
            for name, angles in {
                "B to W¹ᵀ": to_weights,
                "ΔW⁰ to the gradient": to_gradient,
            }.items():
                band(aligning, angles, name)
                run.numbers(**{f"degrees, {name}": angles[[0, -1]].quantile(0.5, 1)})
    target = random_target(seeds, 5)
    for feedback in DISTORTIONS:
        losses = train(*problem(target, feedback), steps).members[::EVERY]
        band(chain, losses / losses[0], feedback)
    panels.label(learning, "step", "convergence", "Linear network")
    panels.label(aligning, "step", "degrees", "Alignment under fa")
    panels.label(chain, "trial", "convergence", "Markov chain, M = 5")
    learning.set_yscale("log")
    chain.set_yscale("log")
    aligning.set_ylim(0, 100)
    run.figure("linear_network", figure)


def learn(method: str, seed: int, steps: int, monitor: Monitor | None) -> Tensor:
    """Rows of the loss and the two angles, each on the same test inputs."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(30, 20, bias=False), nn.Linear(20, 10, bias=False))
    for weight in model.parameters():
        nn.init.uniform_(weight, -0.01, 0.01)
    mapping, test = torch.randn(30, 10) / 30**0.5, torch.randn(256, 30)
    optimizer = FeedbackAlignment(model, lr=0.1, method=method, scale=1, seed=seed)

    def loss(x: Tensor = test) -> Tensor:
        return nn.functional.mse_loss(model(x), x @ mapping)

    if monitor:
        monitor.attach(optimizer)
    rows = []
    for step in range(steps + 1):
        if step % EVERY == 0:
            angles = optimizer.alignment()["1"], optimizer.gradient_alignment(loss)["0"]
            rows.append((loss().item(), *angles))
            if monitor:
                monitor.scalar("loss", rows[-1][0], step)
        optimizer.zero_grad()
        loss(torch.randn(32, 30)).backward()
        optimizer.step()
    return torch.tensor(rows)


def band(axes: Axes, values: Tensor, label: str) -> None:
    """The median and the range of `values`, `(measurements, seeds)`."""
    steps = EVERY * torch.arange(len(values))
    axes.plot(steps, values.quantile(0.5, 1), label=label)
    axes.fill_between(steps, values.amin(1), values.amax(1), alpha=0.2)
    axes.legend(frameon=False)
