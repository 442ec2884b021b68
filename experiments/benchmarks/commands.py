"""The commands on a bead: with a model that is wrong, and with a very long trace."""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal

from experiments._plants import Array
from experiments.benchmarks.harness import Bench
from torchlocal import lab

TIMES = np.linspace(0, 5, 501)
TARGETS = (np.sin(2.5 * TIMES), np.tanh(3 * (TIMES - 2.5)), abs(TIMES % 2.5 - 1.25))
STARTS = ("where the target starts", "in the waiting trap", "at a shifted place")


def main(bench: Bench) -> None:
    cases = list(itertools.product(TARGETS, (0.05, 0.2, 1.25), (0.6, 1.4)))
    for start in STARTS[: 1 if bench.quick else None]:
        factors = [_improvement(*case, start) for case in cases[: 1 if bench.quick else None]]
        bench.note(f"a wrong model, starting {start}: {min(factors):.3g} to {max(factors):.3g}")
    _long_trace(bench, 1000 if bench.quick else 5_000_000)


def _improvement(target: Array, tau: float, wrong: float, start: str) -> float:
    """The factor by which six measurements cut the true rms error."""
    span, kept, rng = np.ptp(target), np.exp(-TIMES[1] / (wrong * tau)), np.random.default_rng(0)

    def play(protocol: Array) -> Array:
        trap, shifted = (0.85 * x + 0.1 * span for x in (protocol, target[0]))
        first = dict(zip(STARTS, (target[0], trap[0], shifted), strict=True))[start]
        later, _ = signal.lfilter([1 - kept], [1, -kept], trap, zi=[kept * first])
        return np.append(first, later)

    with tempfile.TemporaryDirectory() as folder:
        run = lab.learn("bead", np.c_[TIMES, target], folder, tau=tau)
        before = np.linalg.norm(play(run.protocol) - target)
        for _ in range(6):
            run.refine(rng.normal(play(run.protocol), 0.01 * span), draw=False)
        return float(before / np.linalg.norm(play(run.protocol) - target))


def _long_trace(bench: Bench, rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        times, file = 1e-3 * np.arange(rows), Path(folder, "long.csv")
        np.savetxt(file, np.c_[times, np.sin(times)], "%.6f", ",", header="time,x", comments="")
        started = time.perf_counter()
        run = lab.learn("bead", file, Path(folder, "run"), tau=0.02)
        seconds, size = time.perf_counter() - started, (run.path / "checkpoint.pt").stat().st_size
    bench.note(f"learn bead on {rows:,} rows: {seconds:.2g} s, and {size / 1e6:.0f} MB saved")
