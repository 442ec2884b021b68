"""A training step of `FeedbackAlignment` beside backpropagation and biotorch: time and memory."""

import contextlib
import functools
import importlib
import io
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from experiments._networks import BATCH, MODELS, optimizer_of, step
from experiments.benchmarks.harness import Bench, peak_memory

BASELINE = "backpropagation"
GOALS = {"fa": "≤ 1", "dfa": "≤ 0.85", "exact": ""}
STEPS = 10


def main(bench: Bench) -> None:
    torch.set_num_threads(1)
    methods = [BASELINE, *GOALS]
    if bench.peer("biotorch.module.biomodule", "biotorch"):
        methods += ["biotorch fa", "biotorch dfa"]
    for name in MODELS:
        compare(bench, name, methods)
        # Without the faster CPU routes, which backpropagation could use as well.
        if name == "CNN":
            compare(bench, name, [BASELINE, *GOALS], ", channels last", torch.channels_last)
        else:
            with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
                compare(bench, name, [BASELINE, *GOALS], ", oneDNN off")
        for method in [] if bench.quick else methods:
            peak = peak_memory(train, name, method, warm_up=("tiny", method))
            bench.note(f"{name}, peak memory of {method}: {peak / 1e6:.0f} MB")


def compare(
    bench: Bench,
    name: str,
    methods: list[str],
    variant: str = "",
    layout: torch.memory_format = torch.contiguous_format,
) -> None:
    batch, steps = (4, 1) if bench.quick else (BATCH, STEPS)
    runs = {method: trainer(MODELS[name](), method, batch, steps, layout) for method in methods}
    times = bench.time(runs, repeats=15)
    for method in methods[1:]:
        label = f"{name}{variant}, time of {steps} steps, {method} over {BASELINE}"
        bench.ratio(label, times[method], times[BASELINE], "" if variant else GOALS.get(method, ""))


def trainer(
    model: Any,
    method: str,
    batch: int,
    steps: int,
    layout: torch.memory_format = torch.contiguous_format,
) -> Callable[[], Any]:
    """A function that makes `steps` steps. Fresh random labels keep the errors from vanishing."""
    images, labels = torch.randn(batch, 1, 28, 28), torch.randint(10, (batch,))
    model = model.to(memory_format=layout)
    if method.startswith("biotorch"):
        model, method = converted(model, method.split()[1], labels), BASELINE
    optimizer = optimizer_of(model, method)
    return lambda: [step(model, optimizer, images, labels.random_(10)) for _ in range(steps)]


def converted(model: nn.Module, mode: str, labels: torch.Tensor) -> nn.Module:
    """`model` rebuilt by biotorch, whose direct feedback needs the loss inside the forward."""
    warnings.filterwarnings("ignore", ".*non-full backward hook")
    biotorch = importlib.import_module("biotorch.module.biomodule")
    with contextlib.redirect_stdout(io.StringIO()):
        rebuilt: nn.Module = biotorch.BioModule(model, mode=mode, output_dim=10)
    loss = {"targets": labels, "loss_function": nn.functional.cross_entropy}
    vars(rebuilt)["forward"] = functools.partial(rebuilt.forward, **loss)
    return rebuilt


def train(name: str, method: str) -> None:
    """Build a model and train it; "tiny" only loads the code that the real ones use."""
    if name == "tiny":
        layers = nn.Conv2d(1, 2, 5, 4), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(18, 10)
        trainer(nn.Sequential(*layers), method, 2, 2)()
    else:
        trainer(MODELS[name](), method, BATCH, STEPS)()
