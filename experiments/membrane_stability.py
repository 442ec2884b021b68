"""The paper's learning rate is at the limit of stability, and beyond it on a finer grid."""

import warnings

from experiments._membrane import packet
from experiments.harness import Run
from torchlocal import ContrastiveDelta, train
from torchlocal.plots import panels
from torchlocal.plots.style import figure


def main(run: Run) -> None:
    steps, trials = (20, 80) if run.quick else (200, 200)
    picture, axes = figure(size=(6, 3.6))
    for spacing, lr in [(1.0, 0.25), (0.5, 0.25), (0.5, 0.2)]:
        membrane, curvature = packet(steps, spacing)
        name = f"spacing {spacing:g}, η = {lr:g}, limit {membrane.largest_stable_lr():.4g}"
        with warnings.catch_warnings(action="ignore"):  # of the very thing that we want to show
            rule = ContrastiveDelta(membrane, membrane.simulate(curvature), lr)
        history = train(membrane, rule, trials, patience=25, monitor=run.monitor(f"{spacing} {lr}"))
        axes.semilogy(history.convergence, label=name)
        run.numbers(**{name: {"best trial": history.best, "last": history.convergence[-1]}})
    axes.set_ylim(0.1, 3)
    panels.label(axes, "trial", "convergence of |q* − q|")
    axes.legend(frameon=False)
    run.figure("membrane_stability", picture)
