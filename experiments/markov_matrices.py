"""Distorted feedback learns the same trajectory of a Markov chain, with other matrices."""

from matplotlib.axes import Axes
from torch import Tensor

from experiments._markov import problem, random_target
from experiments.harness import Run
from torchlocal import train
from torchlocal.plots import panels
from torchlocal.plots.style import TARGET, figure

SHOWN = (0, 4, 9)  # the times whose matrices are drawn


def main(run: Run) -> None:
    target, learned = random_target(5), {}
    picture, rows = figure(2, 4, size=(12, 5.4), width_ratios=[2.4, 1, 1, 1])
    for (course, *tiles), feedback in zip(rows, ("no distortion", "Bᵈ"), strict=True):
        chain, rule = problem(target, feedback, run.haste)
        course.plot(chain(), linestyle=":", linewidth=1)
        history = train(chain, rule, 3000 // run.haste, monitor=run.monitor(feedback))
        draw_trajectory(course, chain(), target, feedback)
        learned[feedback] = chain.protocol.detach()
        for tile, time in zip(tiles, SHOWN, strict=True):
            image = tile.imshow(learned[feedback][time], vmin=0, vmax=0.6)
            panels.label(tile, "from", "to", f"W({time})")
        run.numbers(**{f"convergence, {feedback}": history.convergence[-1]})
    picture.colorbar(image, ax=rows, extend="max", label="probability of the jump")
    run.figure("markov_matrices", picture)
    run.numbers(largest_difference=(learned["Bᵈ"] - learned["no distortion"]).abs().max())


def draw_trajectory(axes: Axes, trial: Tensor, target: Tensor, feedback: str) -> None:
    axes.set_prop_cycle(None)
    axes.plot(trial)
    axes.plot(target, "o", color=TARGET, fillstyle="none")
    panels.label(axes, "time", "probability", f"{feedback}: first trial ···, last —, target ○")
