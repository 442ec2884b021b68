"""How a random feedback matrix is drawn, and how large it is."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

INPUTS = 256  # beyond so many, feedback of Xavier's size overshoots at a usual learning rate


def xavier(shape: Sequence[int]) -> float:
    """The standard deviation `√(2 / (fan_in + fan_out))` of a weight `(out, in, *kernel)`."""
    outputs, inputs, *kernel = *shape, 1, 1
    return math.sqrt(2 / max((outputs + inputs) * math.prod(kernel), 1))


def generator_for(seed: int, name: str) -> torch.Generator:
    """A stream for each matrix, so that none depends on the device or on the order of use."""
    # The hash also keeps seed 0 from repeating the weights drawn after `torch.manual_seed(0)`.
    digest = hashlib.sha256(f"{seed} {name}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


def uniform(shape: Sequence[int], scale: float, generator: torch.Generator) -> Tensor:
    """Xavier's initialisation, times `scale`."""
    bound = scale * math.sqrt(3) * xavier(shape)
    matrix = torch.empty(tuple(shape), dtype=torch.float32, device="cpu")
    return matrix.uniform_(-bound, bound, generator=generator)


def default_scale(hidden: Sequence[Tensor], direct: bool) -> float:
    """The size of a B that reads the output's error, above layers with the weights `hidden`.

    An update moves a unit in proportion to its number of inputs, and all layers move at once.
    A convolution cannot align with a `direct` B, and at the full size its weights drift off.
    """
    share = 0.5 if direct and any(weight.ndim > 2 for weight in hidden) else 1.0
    return share * INPUTS / max(INPUTS, sum(math.prod(weight.shape[1:]) for weight in hidden))
