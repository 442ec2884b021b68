"""A training step of `FeedbackAlignment` beside backpropagation and biotorch: time and memory."""

import contextlib
import functools
import importlib
import io
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from experiments._networks import BATCH, MODELS, optimizer_of, step
from experiments.benchmarks.harness import Bench, has_avx2, on_avx2, peak_memory

BASELINE = "backpropagation"
GOALS = {"fa": "≤ 1", "dfa": "≤ 0.85"}
STEPS = 10
# Width, vocabulary and goal. Direct feedback does more arithmetic the larger the vocabulary.
GPT2 = [(128, 256, "≤ 1.25"), (32, 256, "≤ 2"), (768, 256, ""), (128, 1000, "")]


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
            if has_avx2() and not bench.quick:
                bench.lines += on_avx2(_held_to_avx2, Bench(bench.path), name)
        for method in [] if bench.quick else methods:
            peak = peak_memory(train, name, method, warm_up=("tiny", method))
            bench.note(f"{name}, peak memory of {method}: {peak / 1e6:.0f} MB")
    if bench.peer("transformers", "transformers"):
        for width, vocabulary, goal in GPT2[1:2] if bench.quick else GPT2:
            compare_gpt2(bench, width, vocabulary, goal)
        if not bench.quick:
            with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
                compare_gpt2(bench, 128, 256, variant=", oneDNN off")
    for method in [] if bench.quick else [BASELINE, "fa"]:
        for saving in (False, True):
            peak = peak_memory(deep_pass, method, saving, 1024, warm_up=(method, saving, 2))
            label = f"Deep MLP {'with' if saving else 'without'} checkpoints"
            bench.note(f"{label}, peak memory of {method}: {peak / 1e6:.0f} MB")


def _held_to_avx2(bench: Bench, name: str) -> list[str]:
    torch.set_num_threads(1)
    compare(bench, name, [BASELINE, *GOALS], ", held to AVX2")
    return bench.lines


def compare_gpt2(
    bench: Bench, width: int, vocabulary: int, goal: str = "", variant: str = ""
) -> None:
    runs = {method: gpt2_trainer(width, vocabulary, method) for method in (BASELINE, "fa", "dfa")}
    times = bench.time(runs, repeats=15 if width > 128 else 45, clock=time.process_time)
    for method in ("fa", "dfa"):
        name = f"GPT-2 of width {width} with {vocabulary} words{variant}"
        bench.ratio(f"{name}, {method} over {BASELINE}", times[method], times[BASELINE], goal)


def gpt2_trainer(width: int, vocabulary: int, method: str) -> Callable[[], None]:
    """One step of Hugging Face's GPT-2 on 8 × 64 tokens. Dropout would hide the overhead."""
    transformers = importlib.import_module("transformers")
    transformers.logging.set_verbosity_error()
    sizes = {"n_embd": width, "n_layer": 4, "n_head": 4, "n_positions": 64}
    dropout = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    config = transformers.GPT2Config(vocab_size=vocabulary, **sizes, **dropout)
    model, tokens = transformers.GPT2LMHeadModel(config), torch.randint(vocabulary, (8, 64))
    optimizer = optimizer_of(model, method)

    def run() -> None:
        optimizer.zero_grad()
        model(tokens.random_(vocabulary), labels=tokens).loss.backward()
        optimizer.step()

    return run


class Deep(nn.Module):
    """Eight blocks of six narrow layers, so that activities take most of the memory."""

    def __init__(self, saving: bool) -> None:
        super().__init__()
        layers = [nn.Sequential(nn.Linear(128, 128), nn.GELU()) for _ in range(48)]
        self.blocks = nn.ModuleList(nn.Sequential(*layers[i : i + 6]) for i in range(0, 48, 6))
        self.saving = saving

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False) if self.saving else block(x)
        return x


def deep_pass(method: str, saving: bool, batch: int) -> None:
    model = Deep(saving)
    step(model, optimizer_of(model, method), torch.randn(batch, 128), torch.randint(128, (batch,)))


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
