import functools

import torch
from torch import nn

from tests.cases import Case
from torchlocal import FeedbackAlignment


def network():
    return nn.Sequential(
        nn.Conv1d(2, 3, 3), nn.ReLU(), nn.Flatten(), nn.Linear(9, 5), nn.GELU(), nn.Linear(5, 2)
    )


def rule(method, model, lr=0.05, **options):
    return FeedbackAlignment(model, lr, method, **options)


def trial(model):
    like = model[0].weight
    x = torch.arange(40, dtype=like.dtype, device=like.device).sin().view(4, 2, 5)
    model.zero_grad()
    (model(x) - x[:, :, 0]).square().mean().backward()


CASES = {
    f"network-{method}": Case(network, functools.partial(rule, method), trial, physical=False)
    for method in ("fa", "dfa", "sign", "kolen-pollack", "exact")
}
