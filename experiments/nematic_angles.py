"""How well a −½ defect is pulled, against the angle ψ between the pull and one of its legs."""

import math

import numpy as np
import torch
from torch import Tensor

from experiments._nematic import MINUS, pull, relaxed_pair
from experiments.harness import Run
from systems import ActiveNematic, track_defects
from torchlocal import DefectRule, FreeEnergyRule, train
from torchlocal.plots import panels
from torchlocal.plots.style import PROTOCOL, TARGET, TRIAL, figure

STEPS, CELLS = 16, 4.0  # the paper's speed of 0.01


def main(run: Run) -> None:
    angles, trials = np.array([0, 60]) if run.quick else np.arange(0, 360, 15), 12
    field = relaxed_pair()
    # Displacing the initial field, as the paper does, would add the pair's attraction to the pull.
    passive = ActiveNematic(field, STEPS)()
    free = track_defects(passive)
    leg = float(free.orientation[0, MINUS])
    scores: dict[str, list[float]] = {"bulk f": [], "full f": [], "DefectRule": []}
    for angle in angles:
        shift = pull(CELLS, leg + math.radians(angle), STEPS)
        target = displaced(passive, shift)
        rules: tuple[FreeEnergyRule | DefectRule, ...] = (
            FreeEnergyRule(ActiveNematic(field, STEPS), target, 400),
            FreeEnergyRule(ActiveNematic(field, STEPS), target, 400, energy="full"),
            DefectRule(ActiveNematic(field, STEPS), free.position[:, MINUS] + shift),
        )
        for (name, values), rule in zip(scores.items(), rules, strict=True):
            train(rule.system, rule, trials, progress=False)
            values.append(1 - float(rule.misses()[-1].max()) / CELLS)
            run.monitor(name).scalar("performance", values[-1], round(angle))

    picture, axes = figure(size=(7.2, 3.6))
    for (name, values), colour in zip(scores.items(), (TRIAL, "grey", PROTOCOL), strict=True):
        axes.plot(angles, values, "o-", color=colour, markersize=4, label=name)
        run.numbers(**{name: harmonic(angles, np.array(values))})
    fit, fine = harmonic(angles, np.array(scores["bulk f"])), np.arange(360)
    theory = fit["mean"] + abs(fit["cos 3ψ"]) * np.cos(3 * np.radians(fine))
    axes.plot(fine, theory, "--", color=TARGET, linewidth=1, label="cos 3ψ, scaled")
    axes.set(xticks=range(0, 361, 60), ylim=(min(0, axes.get_ylim()[0]), 1.05))
    panels.label(axes, "ψ (degrees)", f"performance after {trials} trials")
    picture.legend(loc="outside right center", frameon=False)
    run.figure("nematic_angles", picture)


def displaced(fields: Tensor, shift: Tensor) -> Tensor:
    """Each of `fields` moved by its `shift` `(x, y)`, to a fraction of a cell."""
    ky, kx = (torch.fft.fftfreq(cells) for cells in fields.shape[-2:])
    x, y = shift[:, None, None, None].unbind(-1)
    phase = torch.exp(-2j * math.pi * (kx * x + ky[:, None] * y))
    moved: Tensor = torch.fft.ifft2(torch.fft.fft2(fields) * phase).real
    return moved


def harmonic(degrees: np.ndarray, values: np.ndarray) -> dict[str, float]:
    """The range of `values` and their part that varies as cos 3ψ."""
    wave, varying = np.cos(3 * np.radians(degrees)), values - values.mean()
    overlap = varying @ wave
    return {
        "least": values.min(),
        "most": values.max(),
        "mean": values.mean(),
        "cos 3ψ": overlap / (wave @ wave),
        "correlation": overlap / (np.linalg.norm(varying) * np.linalg.norm(wave) or 1.0),
    }
