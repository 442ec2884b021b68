"""How a random feedback matrix is drawn, and how large it is."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor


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


def one_output_each(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """The units dealt out at random among the outputs, with Xavier's root mean square."""
    outputs, units = shape
    heard = torch.randperm(units, generator=generator, device="cpu") % outputs
    chosen = torch.nn.functional.one_hot(heard, outputs).T.contiguous()
    return chosen.float() * (xavier(shape) * math.sqrt(outputs))


def default(
    method: str, shape: Sequence[int], layers: int, above: int, generator: torch.Generator
) -> Tensor:
    """The feedback of one of a model's weight `layers`, with `above` of them after it.

    Random feedback of Xavier's own size overshoots; 0.4 times that is safe.
    """
    if method == "dfa":
        return uniform(shape, 0.4 / max(layers - 1, 1), generator)  # all push the output at once
    if layers <= 2 or above > 1:
        return uniform(shape, 0.4, generator)
    # The last hidden layer gets the cleanest error and bears more; those below get about 0.4².
    if above == 1:
        return uniform(shape, 0.15, generator)
    if len(shape) == 2 and 2 < shape[0] <= shape[1]:
        return one_output_each(shape, generator)
    return uniform(shape, 1.0, generator)
