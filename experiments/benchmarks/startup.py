"""How long the commands take on a small file, beside what any torch optimizer must wait for."""

import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from shutil import copytree

import numpy as np

from experiments.benchmarks.harness import Bench
from torchlocal import lab
from torchlocal.cli import demo

FLOOR = "import torch; torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1)"


def main(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _prepare(folder)

        def python(*arguments: str) -> None:
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True, cwd=name)

        def command(line: str) -> None:
            python("-m", "torchlocal", *line.split())

        def refine() -> None:
            copytree(folder / "before", folder / "run", dirs_exist_ok=True)
            command("refine run measured.csv")

        learn = "learn bead measured.csv --tau 0.2 --out bead --overwrite"
        times = bench.time(
            {
                "help": partial(command, "--help"),
                "floor": partial(python, "-c", FLOOR),
                "learn bead": partial(command, learn),
                "refine": refine,
            }
        )
    bench.note(f"torchlocal --help: {statistics.median(times['help']):.3f} s  goal < 0.3")
    bench.note(f"importing torch and building an SGD: {statistics.median(times['floor']):.1f} s")
    for name in ("learn bead", "refine"):
        beyond = statistics.median(np.subtract(times[name], times["floor"]))
        bench.note(f"{name}, beyond that: {beyond:.1f} s  goal ≤ 1")


def _prepare(folder: Path) -> None:
    """A run on the demo's stage after four trials, and the recording of the fifth."""
    run = lab.learn("apparatus", demo.scan()[:, None], folder / "before", dt=0.01, bounds=(-5, 5))
    for seed in range(4):
        run.refine(demo.stage(run.protocol[:, 0], seed)[:, None])
    table = np.c_[demo.TIMES, demo.stage(run.protocol[:, 0], 4)]
    np.savetxt(folder / "measured.csv", table, delimiter=",", header="time,x")
