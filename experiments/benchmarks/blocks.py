"""`LocalLoss` on a transformer, beside the other ways to train it: memory and time of a step."""

import functools
import gc
import itertools
import time
from collections.abc import Callable

import torch
from torch.profiler import profile

from experiments._networks import Transformer, optimizer_of, step
from experiments.benchmarks.harness import Bench

METHODS = ("backpropagation", "checkpointing", "fa", "dfa", "LocalLoss")
BASELINE = METHODS[0]
WIDTH = 128


def main(bench: Bench) -> None:
    torch.set_num_threads(1)
    for method in METHODS[-1:] if bench.quick else METHODS:
        sizes = (f"{megabytes(method, n, bench.quick):.1f} at {n}" for n in depths(bench.quick))
        bench.note(f"MB of activations by the number of blocks, {method}: {', '.join(sizes)}")
    times = step_times(bench)
    for method in METHODS[1:]:
        goal = "≤ 1.05" if method == "LocalLoss" else ""
        bench.ratio(
            f"Time of a step, {method} over {BASELINE}", times[method], times[BASELINE], goal
        )


def depths(quick: bool) -> tuple[int, ...]:
    return (2, 4) if quick else (4, 8, 16, 32)


def trainer(method: str, depth: int, quick: bool) -> functools.partial[torch.Tensor]:
    """One step on 16 × 128 tokens."""
    model = Transformer(depth, 8 if quick else WIDTH, checkpoints=method == "checkpointing")
    tokens = torch.randint(256, (16, 16 if quick else 128))
    return functools.partial(step, model, optimizer_of(model, method), tokens, tokens % 10)


def megabytes(method: str, depth: int, quick: bool) -> float:
    """The peak of what torch allocates in the second step, less the size of the gradients."""
    run = trainer(method, depth, quick)
    model, optimizer = run.args[:2]
    run()
    optimizer.zero_grad()
    return (peak_bytes(run) - sum(weight.nbytes for weight in model.parameters())) / 1e6


def peak_bytes(run: Callable[[], object]) -> float:
    """The most that torch holds at once, of what it allocates in `run`."""
    gc.collect()  # or older memory, freed meanwhile, would be subtracted
    with profile(profile_memory=True) as record:
        run()
    events = record.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return float(max(itertools.accumulate(size for _, size in changes)))


def step_times(bench: Bench) -> dict[str, list[float]]:
    """Seconds of the processor for each step of eight blocks."""
    runs = {method: trainer(method, 2 if bench.quick else 8, bench.quick) for method in METHODS}
    return bench.time(runs, repeats=15, clock=time.process_time)
