"""Steering defects: time and memory of `DefectRule` beside backpropagation through `simulate`."""

from functools import partial

import torch

from experiments._nematic import arc_tweezers, relaxed_pair
from experiments._steering import Tracked, steering_race
from experiments.benchmarks.harness import Bench, peak_memory
from torchlocal import DefectRule, train


def main(bench: Bench) -> None:
    results = steering_race(bench.quick)
    for name, result in results.items():
        rate = f" (lr {result.lr:g})" if result.lr else ""
        trials, best = len(result.curve) - 1, min(result.curve)
        bench.note(f"{name}{rate}: {best:.2g} in {trials} trials, first run {result.seconds:.3g} s")
    rival = min(("Adam", "L-BFGS"), key=lambda n: (not results[n].trials, results[n].seconds))
    contenders = {name: results[name] for name in ("optimizer_for", rival)}
    runs = {name: partial(r.method, len(r.curve) - 1) for name, r in contenders.items()}
    times = bench.time(runs, repeats=3)
    bench.ratio(f"time of {rival} over ours", times[rival], times["optimizer_for"], "≥ 10")

    if bench.quick:  # fresh processes take seconds to start
        return
    short, long, exact = (
        peak_memory(run, 64, 16, trials, warm_up=(32, 1, 1)) / 2**20
        for run, trials in ((local, 20), (local, 1000), (backpropagation, 1))
    )
    bench.ratio("peak MiB, backpropagation over ours", [exact], [max(short, long)], "≥ 20")
    bench.note(f"peak MiB of ours: {short:.1f} over 20 trials, {long:.1f} over 1,000")


def task(cells: int, steps: int) -> tuple[Tracked, torch.Tensor]:
    system = Tracked(relaxed_pair(cells), steps)
    return system, system.simulate(arc_tweezers(system.initial, steps))


def local(cells: int, steps: int, trials: int) -> None:
    system, target = task(cells, steps)
    train(system, DefectRule(system, target), trials, progress=False)


def backpropagation(cells: int, steps: int, trials: int) -> None:
    system, target = task(cells, steps)
    optimizer = torch.optim.Adam(system.parameters(), lr=0.3)
    for _ in range(trials):
        optimizer.zero_grad()
        system.distance(target, system.simulate(system.protocol)).mean().backward()
        optimizer.step()
