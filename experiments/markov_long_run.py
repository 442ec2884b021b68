"""10,000 trials of one Markov chain: with and without Bᵈ, learning ends on different matrices."""

import torch
from matplotlib import colormaps
from torch import Tensor

from experiments._markov import DISTORTIONS, STEPS, problem, random_target
from experiments.harness import Run
from torchlocal import train
from torchlocal.plots import panels
from torchlocal.plots.style import figure

SIZE = 10


def main(run: Run) -> None:
    target, matrices = random_target(SIZE), {}
    picture, (curves, overlaps) = figure(1, 2)
    for feedback in DISTORTIONS:
        convergence, matrices[feedback] = learn(run, target, feedback)
        curves.semilogy(convergence, label=feedback)
        run.numbers(**{f"convergence, {feedback}": convergence[-1]})
        run.numbers(**{f"halfway, {feedback}": convergence[len(convergence) // 2]})
    panels.label(curves, "trial", "convergence", f"M = {SIZE}")
    curves.legend(frameon=False)

    plain, distorted = matrices["no distortion"], matrices["Bᵈ"]
    overlap = (plain * distorted).sum((2, 3)) / plain.square().sum((2, 3))
    overlaps.set_prop_cycle(color=colormaps["viridis"](torch.linspace(0, 1, STEPS)))
    overlaps.plot(overlap)
    panels.label(overlaps, "trial", "W · Wᵈ / W · W", "overlap, from W(0) dark to W(9) light")
    run.figure("markov_long_run", picture)
    run.numbers(final_overlaps=overlap[-1])
    draw_matrices(run, {"W": plain[-1], "Wᵈ": distorted[-1]})


def learn(run: Run, target: Tensor, feedback: str) -> tuple[list[float], Tensor]:
    """The convergence and the matrices of every trial."""
    chain, rule = problem(target, feedback, run.haste)
    kept = [chain.protocol.detach().clone()]
    rule.register_step_post_hook(lambda *_: kept.append(chain.protocol.detach().clone()))
    history = train(chain, rule, 200 if run.quick else 10_000, monitor=run.monitor(feedback))
    return history.convergence, torch.stack(kept)


def draw_matrices(run: Run, final: dict[str, Tensor]) -> None:
    shown = {f"{name}({time})": final[name][time] for time in (1, 2) for name in final}
    top = max(float(matrix.max()) for matrix in shown.values())
    picture, tiles = figure(1, 4, size=(11, 2.8))
    for tile, (name, matrix) in zip(tiles, shown.items(), strict=True):
        image = tile.imshow(matrix, vmin=0, vmax=top)
        tile.locator_params(integer=True)
        panels.label(tile, "from", "to", name)
    picture.colorbar(image, ax=tiles, label="probability of the jump")
    run.figure("markov_final_matrices", picture)
