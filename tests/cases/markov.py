"""A Markov chain under the paper's rule, plain and distorted, and under the few-trial rule."""

from functools import partial

import torch

from systems import MarkovChain
from tests.cases import Case
from torchlocal import MarkovRule, optimizer_for

TARGET = torch.tensor([[5.0, 3, 2], [2, 5, 3], [3, 3, 4], [6, 2, 2], [3, 4, 3]]) / 10


def chain():
    return MarkovChain(TARGET[0], steps=4)


def paper(system, lr=0.1, **options):
    return MarkovRule(system, lr, target=TARGET, **options)


CASES = {
    "markov": Case(chain, paper),
    "markov-distorted": Case(
        chain, partial(paper, distort=("error", "dynamics"), projection="simplex", normalize=True)
    ),
    "markov-adaptive": Case(chain, partial(optimizer_for, target=TARGET)),
}
