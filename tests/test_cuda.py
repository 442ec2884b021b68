"""What only a real GPU has: its fused kernels, float16, CUDA graphs, NCCL and its own generator."""

import contextlib
import copy
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import systems
from tests.cases import nematic
from tests.torchlocal.cli import lab as bench
from tests.torchlocal.networks import zoo
from torchlocal import (
    EligibilityTraces,
    FeedbackAlignment,
    FieldRule,
    LocalLoss,
    lab,
    optimizer_for,
    train,
)

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
SPOT = np.multiply.outer(np.hanning(20), np.outer(np.hanning(24), np.hanning(24)))
HALVES = [torch.bfloat16, torch.float16]


def encoder(dropout=0.0):
    layers = [nn.TransformerEncoderLayer(64, 2, 96, dropout, batch_first=True) for _ in range(3)]
    return nn.Sequential(nn.Linear(16, 64), *layers, nn.Linear(64, 5))


def recurrent(kind, **options):
    parts = {"first": nn.Linear(16, 24), "last": nn.Linear(32, 5)}
    cell = kind(24, 32, 2, batch_first=True, **options)
    return zoo.Model(lambda m, x: m.last(m.cell(m.first(x))[0]), cell=cell, **parts)


def convolutions():
    stage = [nn.Conv1d(12, 16, 3), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.2), nn.MaxPool1d(2)]
    return nn.Sequential(*stage, nn.Conv1d(16, 12, 3), nn.GELU())


MODELS = {
    "attention": encoder,
    "dropout": lambda: encoder(0.2),
    "convolutions": convolutions,
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
}


def autocast(dtype):
    return torch.autocast("cuda", dtype, enabled=dtype != torch.float32)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def distance(ours, theirs):
    return float((ours - theirs).norm() / theirs.norm())


@pytest.mark.parametrize("dtype", [torch.float32, *HALVES], ids=str)
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_exact_feedback_is_the_gradient(make, dtype):
    def gradient(model):
        torch.manual_seed(1)
        with autocast(dtype):
            model(x).float().square().sum().backward()
        return flat(p.grad for p in model.parameters())

    model, x = make(), torch.randn(8, 12, 16).cuda()
    twin = copy.deepcopy(model).cuda()
    FeedbackAlignment(model.cuda(), 0.1, "exact")
    assert distance(gradient(model), gradient(twin)) < (2e-3 if dtype == torch.float32 else 3e-2)


def tokens(model, optimizer, x, y):
    local = isinstance(optimizer, LocalLoss)
    with optimizer.targets(y) if local else contextlib.nullcontext():
        return F.cross_entropy(model(x).flatten(0, 1), y.flatten())


def windows(model, optimizer, x, y):
    state = None
    for window in x.split(4, 1):
        output, state = model(window, optimizer.carry(state))
    return F.cross_entropy(output[:, -1], y[:, -1])


LOOPS = {
    "fa": (encoder, lambda m, **o: FeedbackAlignment(m, 0.02, "fa", **o), tokens),
    "dfa": (encoder, lambda m, **o: FeedbackAlignment(m, 0.02, "dfa", **o), tokens),
    "blocks": (encoder, lambda m, **o: LocalLoss(m, list(m[1:3]), 5, 0.02, **o), tokens),
    "lstm": (lambda: nn.LSTM(16, 5, batch_first=True), EligibilityTraces, windows),
    "gru": (lambda: nn.GRU(16, 5, batch_first=True), EligibilityTraces, windows),
}


def moved(loop, dtype=torch.float32, wrap=lambda model: model, **options):
    """How far six steps move the weights."""
    make, rule, loss = LOOPS[loop]
    torch.manual_seed(0)
    model = make().cuda()
    start, optimizer = flat(model.parameters()), rule(model, **options)
    model, scaler = wrap(model), torch.GradScaler(init_scale=256, enabled=dtype == torch.float16)
    for x in torch.randn(6, 8, 12, 16).cuda():
        optimizer.zero_grad()
        with autocast(dtype):
            value = loss(model, optimizer, x, x[..., :5].argmax(-1))
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
    return flat(model.parameters()) - start


@pytest.mark.parametrize("dtype", HALVES, ids=str)
@pytest.mark.parametrize("loop", LOOPS)
def test_half_precision_learns_as_single_does(loop, dtype):
    assert distance(moved(loop, dtype), moved(loop)) < 0.1


@pytest.mark.parametrize("loop", LOOPS)
def test_a_fused_base_optimizer_gets_unscaled_updates(loop):
    options = {"dtype": torch.float16, "base": torch.optim.SGD}
    assert distance(moved(loop, fused=True, **options), moved(loop, **options)) < 1e-2


@pytest.mark.filterwarnings("ignore")  # the compiler's advice
def test_blocks_may_be_cuda_graphs():
    def graphed(model):
        for block in model[1:4]:
            block.compile(mode="reduce-overhead")
        return model

    assert distance(moved("blocks", wrap=graphed), moved("blocks")) < 1e-2


@pytest.mark.parametrize("loop", ["fa", "dfa", "blocks"])
def test_one_rank_under_nccl_learns_as_it_does_alone(loop, tmp_path, monkeypatch):
    alone, (make, rule, loss) = moved(loop), LOOPS[loop]

    def wrapped():
        return DistributedDataParallel(make().cuda())

    def inner(model):
        return LocalLoss(model, list(model.module[1:3]), 5, 0.02)

    monkeypatch.setitem(LOOPS, loop, (wrapped, inner if loop == "blocks" else rule, loss))
    torch.distributed.init_process_group(
        "nccl", (tmp_path / "ranks").as_uri(), rank=0, world_size=1
    )
    try:
        assert distance(moved(loop), alone) < 1e-3
    finally:
        torch.distributed.destroy_process_group()


def bead():
    system = systems.Bead(60, 0.05, 0.2)
    return system, lambda: optimizer_for(system, torch.linspace(0, 3, 61).sin(), bounds=(-3, 3))


def sheet():
    system = systems.Sheet((24, 24), 40, turn=0.1)
    return system, lambda: FieldRule(system, 0.3 * SPOT[10], bounds=(-1, 1))


def defect():
    system = nematic.nematic()
    return system, lambda: nematic.CASES["nematic-defect"].rule(system)


@pytest.mark.parametrize("make", [bead, sheet, defect])
def test_live_trials_go_as_on_the_cpu(make):
    def losses(device):
        system, rule = make()
        return train(system.to(device), rule(), 3, live=True).loss

    assert losses("cuda") == pytest.approx(losses("cpu"), rel=2e-2, abs=1e-7)


def test_a_noisy_run_resumes_bit_for_bit_and_opens_without_a_gpu(tmp_path):
    def run(trials, path):
        torch.manual_seed(0)
        system = systems.Langevin(systems.Morse(), 50, 10, 0.05).cuda()
        train(system, optimizer_for(system, torch.linspace(0, 1, 11)), trials, checkpoint=path)
        return system.protocol

    run(2, tmp_path / "halves.pt")
    assert torch.equal(run(4, tmp_path / "halves.pt"), run(4, tmp_path / "whole.pt"))
    program = "import sys, torchlocal.checkpoint as c; assert c.read(sys.argv[1])['history']"
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    subprocess.run([sys.executable, "-c", program, tmp_path / "whole.pt"], env=hidden, check=True)


def lit(light):
    return systems.Sheet((24, 24), len(light)).simulate(torch.as_tensor(light).float()).numpy()


COMMANDS = {
    "bead": (bench.WANTED, {"dt": 0.02, "tau": 0.2}, bench.apparatus),
    "apparatus": (bench.WANTED, {"dt": 0.02, "bounds": (-5, 5)}, bench.apparatus),
    "field": (lambda: lit(SPOT), {"bounds": (0, 2), "controls": (24, 24)}, lit),
    "membrane": (bench.heights(), {"dt": 0.05}, None),
    "markov": (bench.probabilities(), {}, None),
    "defect": (np.array([[0.0, 0.0], [3.0, 1.0]]), {"trials": 2}, None),
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # of the runs themselves
@pytest.mark.parametrize("kind", COMMANDS)
def test_a_run_folder_gets_the_protocol_of_the_cpu(kind, tmp_path):
    def protocol(device):
        target, options, play = COMMANDS[kind]
        target = target() if callable(target) else target
        run = lab.learn(kind, target, out=tmp_path / device, device=device, **options)
        for _ in range(4 if play else 0):
            run.refine(play(run.protocol.squeeze()), device=device)
        return torch.as_tensor(run.protocol)

    ours, expected = protocol("cuda"), protocol("cpu")
    assert_close(ours, expected, rtol=0, atol=0.02 * float(expected.abs().max()))
