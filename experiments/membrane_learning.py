"""The paper's rule teaches a membrane a wave packet; inverting each mode takes two trials."""

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from torch import Tensor

from experiments._membrane import DURATION, packet
from experiments.harness import Run
from torchlocal import ContrastiveDelta, optimizer_for, train
from torchlocal.plots import panels
from torchlocal.plots.style import PROTOCOL, TARGET, TRIAL, figure


def main(run: Run) -> None:
    steps, trials = (20, 20) if run.quick else (200, 400)
    membrane, curvature = packet(steps)
    target, midway = membrane.simulate(curvature), []
    rule = ContrastiveDelta(membrane, target, lr=0.25)
    membrane.register_forward_hook(
        lambda _, __, heights: midway.append(heights[steps // 2].clone())
    )
    paper = train(membrane, rule, trials, monitor=run.monitor("paper"))

    membrane, _ = packet(steps)
    ours = train(membrane, optimizer_for(membrane, target), 8, monitor=run.monitor("optimizer_for"))

    picture, ((controls, heights), (progress, curves)) = figure(2, 2, size=(10, 6.4))
    rise = slice(0, steps // 2 + 1, steps // 10)
    profiles(controls, curvature[rise], "curvature λ*", "time", DURATION / 2)
    inset = controls.inset_axes((0.74, 0.62, 0.24, 0.3), title="λ*(100, t)")
    panels.lines(inset, curvature[:, 100], membrane.dt, color=PROTOCOL)
    profiles(heights, target[:: steps // 10], "height q*", "time", DURATION)
    profiles(progress, torch.stack(midway[:: trials // 20]), "height at time 2.5", "trial", trials)
    progress.plot(target[steps // 2], "--", color=TARGET, label="target")
    progress.legend(frameon=False)
    curves.semilogy(paper.convergence, color=TRIAL, label="the paper's rule, η = 0.25")
    curves.semilogy(ours.convergence, ".-", color=PROTOCOL, label="optimizer_for")
    panels.label(curves, "trial", "convergence of |q* − q|")
    curves.legend(frameon=False)
    run.figure("membrane_learning", picture)
    run.numbers(paper=paper.convergence[-1], optimizer_for=ours.convergence)


def profiles(axes: Axes, rows: Tensor, name: str, varied: str, last: float) -> None:
    """One curve along the membrane for each row, coloured from 0 to `last`."""
    axes.set_prop_cycle(color=colormaps["viridis"](torch.linspace(0, 1, len(rows))))
    axes.plot(rows.T)
    panels.label(axes, "position", name)
    axes.figure.colorbar(ScalarMappable(Normalize(0, last), "viridis"), ax=axes, label=varied)
