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
        times = bench.time({"help": partial(_command, folder, "--help")})
        bench.note(f"torchlocal --help: {statistics.median(times['help']):.3f} s  goal < 0.3")
        if not bench.quick:  # a process that imports torch cannot be made quick
            _beside_the_floor(bench, folder)


def _beside_the_floor(bench: Bench, folder: Path) -> None:
    def refine() -> None:
        copytree(folder / "before", folder / "run", dirs_exist_ok=True)
        _command(folder, "refine run measured.csv")

    _prepare(folder)
    learn = partial(_command, folder, "learn bead measured.csv --tau 0.2 --out bead --overwrite")
    floor = partial(_python, folder, "-c", FLOOR)
    times = bench.time({"floor": floor, "learn bead": learn, "refine": refine}, repeats=5)
    for name in ("learn bead", "refine"):
        bench.ratio(f"{name} over importing torch and building an SGD", times[name], times["floor"])


def _python(folder: Path, *arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, cwd=folder)


def _command(folder: Path, line: str) -> None:
    _python(folder, "-m", "torchlocal", *line.split())


def _prepare(folder: Path) -> None:
    """A run on the demo's stage after four trials, and the recording of the fifth."""
    run = lab.learn("apparatus", demo.scan()[:, None], folder / "before", dt=0.01, bounds=(-5, 5))
    for seed in range(4):
        run.refine(demo.stage(run.protocol[:, 0], seed)[:, None])
    table = np.c_[demo.TIMES, demo.stage(run.protocol[:, 0], 4)]
    np.savetxt(folder / "measured.csv", table, delimiter=",", header="time,x")
