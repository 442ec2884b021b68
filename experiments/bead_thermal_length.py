"""Temperature enters the paper's rule only as the factor 1 / l² on its rate, with l² = 1 / βk."""

import torch
from matplotlib import colormaps

from experiments._bead import DURATION, PAPER_LR, decay_rates, trap_path
from experiments.harness import Run
from systems import Bead
from torchlocal import ContrastiveDelta, train
from torchlocal.plots import panels
from torchlocal.plots.style import figure

LENGTHS = [0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6]
# Δ holds the factor βk, so a fixed `lr` is the paper's reduced rate η / l², and `lr` ∝ l² its η.
POWERS = {"scaled": (0, "reduced rate η / l²"), "unscaled": (2, "reduced rate η")}


def main(run: Run) -> None:
    trials = 5 if run.quick else 600
    picture, both = figure(1, 2, sharey=True)
    for axes, (name, (power, title)) in zip(both, POWERS.items(), strict=True):
        runs = [learn(run, name, length, PAPER_LR * length**power, trials) for length in LENGTHS]
        losses = torch.stack(runs, 1)
        axes.set_prop_cycle(color=colormaps["winter"](torch.linspace(0, 1, len(LENGTHS))))
        axes.semilogy(losses / losses[0])
        panels.label(axes, "trial", "convergence", f"{title}; l from 0.8 (blue) to 1.6 (green)")
        run.numbers(length=LENGTHS, **{f"rate, {name}": decay_rates(losses)})
    run.figure("bead_thermal_length", picture)


def learn(run: Run, name: str, length: float, lr: float, trials: int) -> torch.Tensor:
    """The loss of each trial at the thermal length `length`."""
    bead = Bead(500, DURATION / 500, tau=0.2, beta=1 / length**2)
    rule = ContrastiveDelta(bead, bead.simulate(trap_path(500)), lr)
    monitor = run.monitor(f"{name} {length:g}") if length in (LENGTHS[0], LENGTHS[-1]) else None
    return train(bead, rule, trials, monitor=monitor).members
