"""What the Markov scripts share: the paper's random problems and its four kinds of feedback."""

import torch
from torch import Tensor

from systems import MarkovChain
from torchlocal import MarkovRule

STEPS, LR = 10, 0.025
DISTORTIONS = {
    "no distortion": (),
    "Bᵈ": ("dynamics",),
    "Bᵉ": ("error",),
    "both": ("error", "dynamics"),
}


def random_target(*shape: int) -> Tensor:
    """Uniform draws, scaled to probabilities: `(STEPS + 1, *shape)`."""
    draws = torch.rand(STEPS + 1, *shape)
    return draws / draws.sum(-1, keepdim=True)


def problem(target: Tensor, feedback: str, haste: int = 1) -> tuple[MarkovChain, MarkovRule]:
    """A chain and its rule. Every kind of feedback starts from the same matrices."""
    chain = MarkovChain(target[0], STEPS, seed=1)
    distort = DISTORTIONS[feedback]
    return chain, MarkovRule(chain, LR * haste, target=target, distort=distort, seed=2)
