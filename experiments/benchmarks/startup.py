"""How long the command takes to answer `--help`."""

import statistics
import subprocess
import sys
from functools import partial

from experiments.benchmarks.harness import Bench


def main(bench: Bench) -> None:
    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    times = bench.time(
        {
            "help": partial(python, "-m", "torchlocal", "--help"),
            "python": partial(python, "-c", "pass"),
        }
    )
    bench.ratio("torchlocal --help over bare Python", times["help"], times["python"])
    bench.note(f"torchlocal --help: {statistics.median(times['help']):.3f} s  goal < 0.3")
