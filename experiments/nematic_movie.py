"""Two defects, steered at once along a figure that they would never take by themselves."""

import math
import warnings

import torch

from experiments._nematic import relaxed_pair
from experiments.harness import Run
from systems import ActiveNematic, find_defects
from torchlocal import DefectRule, train
from torchlocal.plots import nematic


def main(run: Run) -> None:
    steps, trials = (8, 12) if run.quick else (160, 60)
    field = relaxed_pair()
    start = find_defects(field).position
    centre = start.mean(0)
    # They circle each other and spiral outwards, against their attraction.
    progress = torch.linspace(0, steps / 160, steps + 1)[:, None]
    spiral = (1 + 0.25 * progress) * torch.exp(-0.8j * math.pi * progress)
    path = centre + torch.view_as_real(spiral * torch.view_as_complex(start - centre))

    system = ActiveNematic(field, steps)
    rule = DefectRule(system, path)
    with warnings.catch_warnings(action="ignore"):  # in the first trials the pair annihilates
        history = train(system, rule, trials, tolerance=1e-6, monitor=run.monitor("DefectRule"))
    run.figure("nematic_movie", nematic.still(rule))
    nematic.save_gif(nematic.frames(rule), run.folder / "nematic_movie.gif")
    run.numbers(trials=history.trials, largest_miss=rule.misses().max())
