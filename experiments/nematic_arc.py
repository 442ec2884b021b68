"""Tweezers drag a −½ defect along an arc; the paper's rule and `DefectRule` learn to repeat it."""

from typing import Any

from experiments._nematic import MINUS, arc_tweezers, relaxed_pair
from experiments.harness import Run
from systems import ActiveNematic, track_defects
from torchlocal import DefectRule, FreeEnergyRule, train
from torchlocal.plots import glyphs, nematic, panels
from torchlocal.plots.style import PROTOCOL, TRIAL, figure

ENERGY: dict[str, Any] = {"cmap": "Purples", "vmin": 0}


def main(run: Run) -> None:
    steps, trials = (20, 15) if run.quick else (40, 100)
    field = relaxed_pair()
    system, activity = ActiveNematic(field, steps), arc_tweezers(field, steps)
    target = system.simulate(activity)
    path = track_defects(target).position[:, [MINUS]]
    rules: dict[str, FreeEnergyRule | DefectRule] = {
        "bulk f, η = 100": FreeEnergyRule(ActiveNematic(field, steps), target, 100),
        "full f, η = 30": FreeEnergyRule(ActiveNematic(field, steps), target, 30, energy="full"),
        "DefectRule": DefectRule(ActiveNematic(field, steps), path),
    }
    curves, axes = figure()
    for (name, rule), colour in zip(rules.items(), (TRIAL, "grey", PROTOCOL), strict=True):
        misses = end_misses(run, name, rule, trials)
        axes.plot(misses, color=colour, label=name)
        outcome = {"end miss": misses[-1], "performance": 1 - misses[-1] / misses[0]}
        run.numbers(**{name: outcome | {"activity": list(rule.system.protocol.detach().aminmax())}})
    panels.label(axes, "trial", "miss at the end of the arc (cells)")
    axes.legend(loc=(0.08, 0.1), frameon=False)
    run.figure("nematic_arc_misses", curves)

    picture, grid = figure(4, 3, size=(12, 9.8))
    energy = 1e3 * system.free_energy(target, "full")
    for column, row in zip(grid.T, (steps // 4, 5 * steps // 8, steps), strict=True):
        images = {
            "α* of the tweezers": glyphs.activity(column[0], activity[row - 1], 10),
            "10³ f* (full)": glyphs.activity(column[1], energy[row], 8, **ENERGY),
            "α, the paper's rule (bulk f)": nematic.draw(column[2], rules["bulk f, η = 100"], row),
            "α, DefectRule": nematic.draw(column[3], rules["DefectRule"], row),
        }
        glyphs.path(column[0], path, None, **glyphs.WANTED)
        nematic.draw_field(column[0], system, target[row])
        glyphs.director(column[1], target[row])
        for panel in column:
            panel.set(xlim=(6, 54), ylim=(20, 50))
        column[0].set_title(f"time {row * system.interval:g}", loc="left", fontsize="medium")
    for (name, image), line in zip(images.items(), grid, strict=True):
        picture.colorbar(image, ax=line, label=name, shrink=0.85, pad=0.02)
    nematic.legend(picture)
    run.figure("nematic_arc", picture)


def end_misses(run: Run, name: str, rule: FreeEnergyRule | DefectRule, trials: int) -> list[float]:
    """Train, and note how far from its target the −½ defect ends in each trial."""
    misses: list[float] = []
    assert isinstance(rule.system, ActiveNematic)
    rule.system.register_forward_hook(lambda *_: misses.append(float(rule.misses()[-1].max())))
    train(rule.system, rule, trials, monitor=run.monitor(name.split(",")[0]))
    return misses
