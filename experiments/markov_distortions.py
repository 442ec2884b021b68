"""Convergence of a Markov chain under four kinds of feedback, and the eigenvalues behind it."""

import torch
from matplotlib.axes import Axes

from experiments._markov import DISTORTIONS, problem, random_target
from experiments.harness import Run
from torchlocal import train
from torchlocal.plots import panels
from torchlocal.plots.style import TARGET, figure

SEEDS = 10


def main(run: Run) -> None:
    picture, (small, large, spectrum) = figure(1, 3)
    compare(run, small, size=5, trials=500 // run.haste)
    compare(run, large, size=20, trials=2000 // run.haste)
    eigenvalues(run, spectrum, [5, 20] if run.quick else [2, 3, 5, 7, 10, 15, 20, 30, 50])
    run.figure("markov_distortions", picture)


def compare(run: Run, axes: Axes, size: int, trials: int) -> None:
    """Mean and standard deviation over the seeds, which run as one batch."""
    target = random_target(SEEDS, size)
    for feedback in DISTORTIONS:
        name = f"M={size}, {feedback}"
        chain, rule = problem(target, feedback, run.haste)
        losses = train(chain, rule, trials, monitor=run.monitor(name)).members
        spread, mean = torch.std_mean(losses / losses[0], 1)
        axes.semilogy(mean, label=feedback)
        axes.fill_between(range(trials + 1), mean - spread, mean + spread, alpha=0.25)
        run.numbers(**{name: {"mean": mean[-1], "standard deviation": spread[-1]}})
    panels.label(axes, "trial", "convergence", f"M = {size}, {SEEDS} seeds")
    axes.legend(frameon=False)


def eigenvalues(run: Run, axes: Axes, sizes: list[int]) -> None:
    """Bᵉ slows learning by its least eigenvalue; the SI has Bᵈ do so by its mean eigenvalue."""
    samples = torch.stack([slowing(size) for size in sizes], 1)
    names = ["least eigenvalue of Bᵉ", "mean eigenvalue of Bᵈ", "Rayleigh quotient of Bᵈ with p"]
    for name, values, colour in zip(names, samples, ("C2", "C1", "C4"), strict=True):
        axes.loglog(sizes, values, ".", color=colour, markersize=3)[0].set_label(name)
        run.numbers(**{name: dict(zip(sizes, values.mean(1), strict=True))})
    axes.loglog(sizes, [1 / size for size in sizes], "--", color=TARGET, label="1 / M")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    panels.label(axes, "M", "rate over the undistorted rate")
    axes.legend(frameon=False, fontsize="small")


def slowing(size: int) -> torch.Tensor:
    target = random_target(size)
    matrices = problem(target, "both")[1].feedback_matrices
    error, dynamics = (torch.linalg.eigvals(matrices[kind]).real for kind in ("error", "dynamics"))
    p = target[:-1]
    quotient = torch.einsum("ti,tij,tj->t", p, matrices["dynamics"], p) / p.square().sum(1)
    return torch.stack([error.amin(1), dynamics.mean(1), quotient])
