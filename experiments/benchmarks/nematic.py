"""The nematic kernel: beside torch, beside the core's peak, on two threads and on a large grid."""

import operator
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from experiments.benchmarks.harness import Bench, has_avx2, on_avx2
from systems import ActiveNematic, defect_pair
from systems.nematic import kernel, simd

SUBSTEPS = 25
CHAINS, DEPTH, WIDTH = range(12), 64, 256  # of the multiply-adds that measure the peak


def main(bench: Bench) -> None:
    scaling(bench)
    beside_torch(bench)
    if not bench.quick and has_avx2():
        eager, ours = on_avx2(_eager_and_kernel, bench)
        bench.ratio("Eager torch / kernel, both held to AVX2, ns per cell and step", eager, ours)


def _eager_and_kernel(bench: Bench) -> list[list[float]]:
    trials = {backend: trial(100, 20, backend=backend) for backend in ("torch", "auto")}
    return [per_cell(times, 100, 20) for times in bench.time(trials, repeats=9).values()]


def beside_torch(bench: Bench) -> None:
    rows = 1 if bench.quick else 20
    backends = ["auto", "torch"] if bench.quick else ["auto", "torch", "compile"]
    trials = {backend: trial(100, rows, backend=backend) for backend in backends}
    times = bench.time({**trials, "peak": lambda: multiply_adds(rows * 200)}, repeats=9)
    cost = {name: per_cell(times[name], 100, rows) for name in backends}
    label = "100×100, float32, one thread, ns per cell and step"
    bench.ratio(f"Eager torch / kernel, {label}", cost["torch"], cost["auto"], goal="≥ 30")
    if "compile" in cost:
        bench.ratio(f"Eager torch / torch.compile, {label}", cost["torch"], cost["compile"])
    kernels, *others = (run() for run in trials.values())
    difference = max(float((other - kernels).abs().max()) for other in others)
    bench.note(f"Largest difference in Q between the kernel and torch: {difference:.1e}")
    operations = operations_per_cell()
    achieved = [operations / nanoseconds for nanoseconds in cost["auto"]]
    giga = 2e-9 * rows * 200 * len(CHAINS) * DEPTH * WIDTH
    peak = [giga / seconds for seconds in times["peak"]]
    bench.ratio(f"Kernel / peak, GFLOP/s at {operations} operations a cell", achieved, peak)


def scaling(bench: Bench) -> None:
    rows, large = (1, 256) if bench.quick else (16, 1024)
    twins = trial(256, rows), trial(256, rows)

    def side_by_side() -> None:
        """Two runs that never wait for each other show what the two cores can give at best."""
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(operator.call, twins))

    contenders = {"one": twins[0], "two": trial(256, rows, threads=2), "apart": side_by_side}
    one, two, apart = (per_cell(t, 256, rows) for t in bench.time(contenders, repeats=41).values())
    bench.ratio("One thread / two, 256×256, ns per cell and step", one, two, goal="≥ 1.6")
    bench.ratio("One thread / two separate runs at once", one, [cost / 2 for cost in apart])

    runs = {"large": (large, 1 + rows // 8), "small": (128, 8 * rows)}
    times = bench.time({name: trial(*run) for name, run in runs.items()})
    slow, fast = (per_cell(times[name], *run) for name, run in runs.items())
    bench.ratio(f"{large}×{large} / 128×128, ns per cell and step", slow, fast, goal="≤ 2")


def trial(size: int, rows: int, threads: int = 1, **options: Any) -> Callable[[], Any]:
    """A whole call of the system, with its checks and copies: two defects in a wave of activity."""
    pair = defect_pair((size, size), (0.75 * size, 0.5 * size), (0.25 * size, 0.5 * size))
    nematic = ActiveNematic(pair, rows, SUBSTEPS, **options).float()
    nematic.protocol.detach()[:] = torch.sin(2 * torch.pi * torch.arange(size) / size)

    def run() -> Any:
        torch.set_num_threads(threads)
        return nematic()

    return run


def per_cell(times: list[float], size: int, rows: int) -> list[float]:
    return [1e9 * seconds / (size * size * rows * SUBSTEPS) for seconds in times]


def operations_per_cell() -> int:
    """The additions and multiplications of one step that are left after LLVM has optimised it."""
    hold: Any = kernel._hold
    sweep: Any = kernel._sweep
    fields, work, material, integer, _ = hold.signatures[0]
    field = fields.copy(ndim=3)
    fresh: Any = numba.njit((field, field, work, material, integer))(sweep.py_func)  # not cached
    (code,) = fresh.inspect_llvm().values()
    body = code.split("\n}\n")[0]  # its wrappers follow
    return len(re.findall(r"= f(?:add|sub|mul) [a-z ]*<\d+ x ", body))


@simd.over_row
def _chains(values: simd.Cursor) -> None:
    """Independent chains of fused multiply-adds in registers, enough to fill every pipeline."""
    chains = values[CHAINS]
    for _ in range(DEPTH):
        chains = chains * chains + 0.1
    values[CHAINS] = chains


@numba.njit
def _repeat(values: np.ndarray, times: int) -> None:
    for _ in range(times):
        _chains(0, WIDTH, values)


def multiply_adds(times: int) -> None:
    _repeat(simd.grid((1, len(CHAINS)), WIDTH, torch.float32), times)
