"""Two processes, each with half of the data, must equal one process with all of it."""

import contextlib
import itertools

import torch
from torch.nn.parallel import DistributedDataParallel

from tests.ranks import run_ranks
from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment

SETTINGS = list(
    itertools.product(["fa", "dfa", "kolen-pollack"], ["backward", "explicit"], [False, True])
)


def run(method, form, wrapped_later, rank=None):
    """Three steps of two accumulated batches: the state, and `.grad` after the first batch."""
    torch.manual_seed(0)
    data = torch.randn(3, 2, 8, 6, dtype=torch.float64)
    torch.manual_seed(rank or 0)  # the wrapper and the optimizer must bring the ranks into line
    model = inner = zoo.mlp().double()
    if rank is not None:
        model, data = DistributedDataParallel(inner), data.chunk(2, dim=2)[rank]
    given, seed = (inner, 0) if wrapped_later else (model, rank or 0)
    optimizer = FeedbackAlignment(given, 0.1, method, momentum=0.9, seed=seed)
    for first, second in data:
        optimizer.zero_grad()
        with contextlib.nullcontext() if rank is None else model.no_sync():
            feed(model, optimizer, first, form)
        local = inner[0].weight.grad.clone()
        feed(model, optimizer, second, form)
        if rank == 0 and not wrapped_later:  # as a monitor does, on one rank alone
            optimizer.gradient_alignment(lambda x=first: model(x).sum())
        optimizer.step()
    return (inner.state_dict(), optimizer.feedback_matrices), local


def feed(model, optimizer, x, form):
    if form == "backward":
        (model(x) - x[:, :3]).square().mean().backward()
    else:
        with optimizer.recording():
            output = model(x)
        optimizer.feedback(output, 2 * (output - x[:, :3]) / output.numel())


def on_each_rank(rank):
    return {setting: run(*setting, rank) for setting in SETTINGS}


def test_two_ranks_equal_one_process_and_no_sync_is_respected():
    ranks = run_ranks(on_each_rank)
    for setting in SETTINGS:
        (first, first_local), (second, second_local) = (rank[setting] for rank in ranks)
        expected, whole = run(*setting)
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        torch.testing.assert_close(first, expected, rtol=0, atol=1e-12)
        torch.testing.assert_close((first_local + second_local) / 2, whole)
        assert not torch.allclose(first_local, second_local)
