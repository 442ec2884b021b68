"""Convergence against trials for every system: ours, the paper's rule and exact gradients."""

from matplotlib.axes import Axes

from experiments._problems import problems
from experiments._race import Result, race
from experiments._steering import steering
from experiments.harness import Run
from torchlocal.plots import panels, style

LINES = {
    "optimizer_for": ("optimizer_for", style.TRIAL, "-"),
    "model 40% off": ("optimizer_for, model 40% off", style.TRIAL, "--"),
    "best rate": ("paper's rule, best rate", style.PROTOCOL, "-"),
    "paper's rate": ("paper's rule, paper's rate", style.PROTOCOL, "--"),
    "L-BFGS": ("exact gradient, L-BFGS", style.TARGET, "-"),
    "Adam": ("exact gradient, tuned Adam", style.TARGET, "--"),
}


def main(run: Run) -> None:
    races = {name: (problem, 400) for name, problem in problems().items()}
    races["nematic defects"] = steering(run.quick), 30
    figure, grid = style.figure(2, 4, size=(13, 6))
    *axes, key = grid.flat
    for panel, (name, (problem, budget)) in zip(axes, races.items(), strict=True):
        results = race(problem, 4 if run.quick else budget, run.quick)
        draw(panel, results, problem.level, name)
        run.numbers(**{name: {method: outcome(result) for method, result in results.items()}})
        for method, result in results.items():
            for trial, value in enumerate(result.curve):
                run.monitor(method).scalar(f"convergence/{name}", value, trial)
    key.legend(*axes[1].get_legend_handles_labels(), loc="center", frameon=False)
    key.set_axis_off()
    run.figure("trials_to_convergence", figure)


def draw(axes: Axes, results: dict[str, Result], level: float, title: str) -> None:
    for method, (label, colour, dashes) in LINES.items():
        if method in results:
            axes.plot(results[method].curve, dashes, color=colour, label=label)
    axes.axhline(level, color="0.8", zorder=0)
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.set(yscale="log", ylim=(level / 5, 5), xlim=(0, None))
    panels.label(axes, "trial", "convergence", title)


def outcome(result: Result) -> dict[str, float | None]:
    return {"trials": result.trials, "lr": result.lr, "best": min(result.curve)}
