"""A line of membrane under the paper's rule, and a sheet under the few-trial rule."""

from functools import partial

import torch

from systems import Membrane
from tests.cases import Case
from torchlocal import ContrastiveDelta, optimizer_for

WAVE = torch.linspace(0, 0.1, 5)[:, None] * torch.cos(torch.pi / 3 * torch.arange(6))

CASES = {
    "membrane": Case(
        partial(Membrane, 6, steps=4, dt=0.05), partial(ContrastiveDelta, target=WAVE, lr=0.1)
    ),
    "membrane-adaptive": Case(
        partial(Membrane, (3, 6), steps=4, dt=0.05),
        partial(optimizer_for, target=WAVE[:, None] * torch.tensor([[1.0], [0.5], [0.0]])),
    ),
}
