"""A sheet learns to show a tumbling letter, under a projector that is mirrored and askew."""

import itertools

import numpy as np
import torch

from experiments.harness import Run
from systems import Apparatus, BlackBox
from torchlocal import optimizer_for, plots, train
from torchlocal.lab import examples
from torchlocal.plots.gif import save_gif


def main(run: Run) -> None:
    target, seeds = torch.tensor(examples.letter().astype(np.float32)), itertools.count()
    box = BlackBox(examples.STEPS, 1.0, examples.LAMPS, examples.PIXELS)
    movies = []

    def play(light: np.ndarray) -> torch.Tensor:
        movies.append(torch.tensor(examples.filmed(light, next(seeds)).astype(np.float32)))
        return movies[-1]

    sheet = Apparatus(play, box)
    rule = optimizer_for(sheet, target, bounds=(0, 1))
    history = train(sheet, rule, 3 if run.quick else 4)
    run.figure("material_movie", plots.pictures(rule)["material"])
    run.numbers(error=[(movie - target).square().mean().sqrt() for movie in movies])

    rows = list(range(0, len(target), 16 if run.quick else 2))
    shown = {"target": target, "trial 1: a probe": movies[1]}
    shown[f"trial {history.trials}"] = movies[-1]
    film = plots.field.frames({k: movie[rows] for k, movie in shown.items()}, [""] * len(rows))
    save_gif(film, run.folder / "material_movie.gif", seconds=3)
