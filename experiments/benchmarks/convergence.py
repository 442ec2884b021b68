"""Trials and time to the same error: local rules beside exact gradients through `simulate`."""

from functools import partial

from experiments._problems import problems
from experiments._race import race
from experiments.benchmarks.harness import Bench

GOALS = {"Morse trap": "≥ 10", "membrane": "≥ 10"}


def main(bench: Bench) -> None:
    for name, problem in list(problems().items())[: 2 if bench.quick else None]:
        results = race(problem, budget=1 if bench.quick else 400)
        arrived = {
            method: partial(result.method, result.trials)
            for method, result in results.items()
            if result.trials
        }
        times = bench.time(arrived, repeats=3)
        bench.note(f"{name}, to {problem.level:g}:")
        for method, result in results.items():
            label = f"  {method}" + (f" (lr {result.lr:g})" if result.lr else "")
            if method in times and "optimizer_for" in times:
                goal = GOALS.get(name, "") if method in ("Adam", "L-BFGS") else ""
                label += f", {result.trials} trials; time over ours"
                bench.ratio(label, times[method], times["optimizer_for"], goal)
            else:
                best, trials = min(result.curve), len(result.curve) - 1
                bench.note(f"{label}: only {best:.2g} in {trials} trials, {result.seconds:.2g} s")
