"""The more a bead lags, the slower the paper's rule learns: 25 relaxation times in one batch."""

import math

import torch
from matplotlib import colormaps

from experiments._bead import DURATION, PAPER_LR, decay_rates, trap_path
from experiments.harness import Run
from systems import Bead
from torchlocal import ContrastiveDelta, train
from torchlocal.plots import panels
from torchlocal.plots.style import TRIAL, figure


def main(run: Run) -> None:
    trials, taus = 20 if run.quick else 1000, torch.linspace(0.05, 1.25, 25)
    beads = Bead(500, DURATION / 500, taus)
    target = beads.simulate(trap_path(500)[:, None].expand(-1, len(taus)))
    rule = ContrastiveDelta(beads, target, PAPER_LR)
    losses = train(beads, rule, trials, monitor=run.monitor("sweep")).members
    # The quasi-static limit: one position, held until the bead is in equilibrium.
    held = Bead(steps=1, dt=100.0, tau=1.0)
    limit = train(held, ContrastiveDelta(held, [0, 1], PAPER_LR), trials).members
    rates, limit_rate = decay_rates(losses), decay_rates(limit)

    picture, (curves, fits) = figure(1, 2)
    colours = colormaps["winter"](torch.linspace(0, 1, len(taus)))
    curves.set_prop_cycle(color=colours)
    curves.semilogy(losses / losses[0], lw=1)
    curves.semilogy(limit / limit[0], "--", color=TRIAL, label="quasi-static")
    panels.label(curves, "trial", "convergence", "τ from 0.05 (blue) to 1.25 (green)")
    curves.legend(frameon=False)
    fits.scatter(taus, rates, color=colours)
    fits.axhline(limit_rate, ls="--", color=TRIAL)
    fits.set_ylim(0, 1.1 * float(limit_rate))
    panels.label(fits, "relaxation time τ", "rate per trial", f"fitted over {trials} trials")
    run.figure("bead_relaxation", picture)
    run.numbers(tau=taus, rate=rates, quasi_static=limit_rate, predicted=-2 * math.log1p(-PAPER_LR))
