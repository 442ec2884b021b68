"""Fair timing: contenders take turns within one run, and only their ratios are compared."""

import gc
import importlib
import multiprocessing
import os
import statistics
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import psutil
import torch

AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}


class Bench:
    """One run of one benchmark. Its lines go to the terminal and to `path`."""

    def __init__(self, path: Path, quick: bool = False) -> None:
        self.path, self.quick = path, quick
        self.lines: list[str] = []

    def time(
        self,
        contenders: Mapping[str, Callable[[], Any]],
        repeats: int = 7,
        clock: Callable[[], float] = time.perf_counter,
    ) -> dict[str, list[float]]:
        """Seconds for each call of each contender, after one call to warm up."""
        times: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(1 + (1 if self.quick else repeats)):
            for name, contender in contenders.items():
                started = clock()
                contender()
                times[name].append(clock() - started)
        return {name: seconds[1:] for name, seconds in times.items()}

    def ratio(
        self, label: str, numerator: Sequence[float], denominator: Sequence[float], goal: str = ""
    ) -> float:
        """Report the median and the range of the ratios, round by round. Returns the median."""
        ratios = [top / bottom for top, bottom in zip(numerator, denominator, strict=True)]
        middle, top, bottom = map(statistics.median, (ratios, numerator, denominator))
        spread = f"{min(ratios):.3g} to {max(ratios):.3g}; {top:.3g} / {bottom:.3g}"
        self.note(f"{label}: {middle:.3g} ({spread})" + (f"  goal {goal}" if goal else ""))
        return middle

    def note(self, text: str) -> None:
        self.lines.append(text)
        print(f"  {text}", flush=True)

    def peer(self, module: str, package: str) -> ModuleType | None:
        """Another library to compare with, if it is installed."""
        try:
            return importlib.import_module(module)
        except ImportError as error:
            self.note(f"Skipped {package} ({error}); to compare, pip install {package}.")
            return None

    def close(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text("".join(f"{line}\n" for line in self.lines), encoding="utf-8")


def has_avx2() -> bool:
    return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def on_avx2(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` without AVX-512. The libraries read that setting when a process starts."""
    spawn = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, AVX2), ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *args).result()


def peak_memory(function: Callable[..., Any], *args: Any, warm_up: Sequence[Any] = ()) -> int:
    """The most resident bytes that `function(*args)` adds to a fresh process, beyond imports.

    With `warm_up`, a tiny call on those arguments first loads what is imported on first use.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, args, warm_up).result()


def _measure(function: Callable[..., Any], args: Sequence[Any], warm_up: Sequence[Any]) -> int:
    if warm_up:
        function(*warm_up)
    gc.collect()
    process, done = psutil.Process(), threading.Event()
    start = peak = process.memory_info().rss

    def sample() -> None:
        nonlocal peak
        while not done.wait(0.001):
            peak = max(peak, process.memory_info().rss)

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    function(*args)
    done.set()
    sampler.join()
    return int(max(peak, process.memory_info().rss) - start)
