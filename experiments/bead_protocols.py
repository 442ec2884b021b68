"""The trap's path as the paper's rule learns it, in a harmonic and in a Morse potential."""

import torch
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from experiments._bead import DURATION, PAPER_LR, trap_path
from experiments.harness import Run
from systems import Bead, FokkerPlanck, Morse
from torchlocal import ContrastiveDelta, train
from torchlocal.plots import panels
from torchlocal.plots.style import TARGET, figure

EVERY = 25  # trials between two drawn protocols


def main(run: Run) -> None:
    trials = 1000 // run.haste
    cases: dict[str, tuple[Bead | FokkerPlanck, float]] = {
        "harmonic": (Bead(500, DURATION / 500, tau=0.2), PAPER_LR),
        "Morse": (FokkerPlanck(Morse(), (-6, 16, 221), 250, DURATION / 250, mobility=5), 0.01),
    }
    picture, (*protocol_axes, loss_axes) = figure(1, 3)
    colours = ScalarMappable(Normalize(0, trials), colormaps["viridis"])
    for axes, (name, (system, lr)) in zip(protocol_axes, cases.items(), strict=True):
        path = trap_path(system.steps)
        rule = ContrastiveDelta(system, system.simulate(path), lr * run.haste)
        protocols = recorded(rule)
        history = train(system, rule, trials, monitor=run.monitor(name))
        for trial in range(0, trials + 1, EVERY):
            panels.lines(
                axes, protocols[trial], system.dt, color=colours.cmap(trial / trials), lw=1
            )
        panels.lines(axes, path, system.dt, color=TARGET, ls="--", label="target")
        panels.label(axes, "time", "trap position λ", f"{name}, η = {lr * run.haste:g}")
        axes.legend(frameon=False)
        loss_axes.semilogy(history.convergence, label=name)
        counts = {f"trials to {level:g}": history.trials_to(level) for level in (1e-2, 1e-4)}
        run.numbers(
            **{name: counts | {"rms error of λ": (protocols[-1] - path).square().mean().sqrt()}}
        )
    picture.colorbar(colours, ax=protocol_axes[-1], label="trial")
    panels.label(loss_axes, "trial", "convergence of the KL divergence")
    loss_axes.legend(frameon=False)
    run.figure("bead_protocols", picture)


def recorded(rule: ContrastiveDelta) -> list[torch.Tensor]:
    """A list that gains the protocol after each step of `rule`."""
    protocol = rule.system.protocol.detach()
    protocols = [protocol.clone()]
    rule.register_step_post_hook(lambda *_: protocols.append(protocol.clone()))
    return protocols
