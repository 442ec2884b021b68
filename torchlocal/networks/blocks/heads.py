"""The default head of a block, and the loss that a head is given."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchlocal.networks.backward import drawing

FEATURES = 1024  # the most that an image is pooled to; chosen on Fashion-MNIST's validation split
LANES = 16  # with fewer classes than fill a CPU's vector, softmax is faster along the tokens
_POOLS: Any = {1: F.adaptive_avg_pool1d, 2: F.adaptive_avg_pool2d, 3: F.adaptive_avg_pool3d}


class Head(nn.Module):
    """A linear readout of normalised features, which takes its width from its first input."""

    def __init__(self, name: str, outputs: int, learns: bool, model: nn.Module) -> None:
        super().__init__()
        self.name, self.outputs = name, outputs
        self.weight = nn.Parameter(torch.empty(0), learns)
        self.bias = nn.Parameter(torch.zeros(outputs), learns)
        # Shapes alone cannot tell channels from tokens or samples, but the block's layers can.
        block = model.get_submodule(name)
        layers = list((block if list(block.parameters()) else model).modules())
        self._channels = {getattr(layer, "out_channels", None) for layer in layers}
        self._units = {getattr(layer, "out_features", None) for layer in layers}
        self._time_first = not all(getattr(layer, "batch_first", True) for layer in layers)
        self._is_torchs = type(block).__module__.startswith("torch.nn.")

    def forward(self, activity: Tensor, labels: Any, seed: int, classifies: bool = True) -> Tensor:
        if not isinstance(labels, Tensor):
            raise TypeError(f"The targets are a {type(labels).__name__}; give a tensor, or heads=.")
        is_vector = labels.is_floating_point() and labels.shape[1:][-1:] == (self.outputs,)
        features = self._features(activity, labels.shape[:-1] if is_vector else labels.shape)
        # A squared error's curvature is the features' squared length, which must not grow with
        # their number, or a usual rate diverges. The weights start larger to make up for that.
        size = 1.0 if classifies or features is None else features.shape[-1] ** -0.5
        if features is not None and not self.weight.numel():
            generator = drawing.generator_for(seed, self.name)
            drawn = drawing.uniform((self.outputs, features.shape[-1]), 1.0, generator)
            self.weight.data = drawn.to(self.weight) / size
        if features is None or features.shape[-1] != self.weight.shape[1]:
            raise ValueError(
                f"The default head of block {self.name!r} cannot read an output "
                f"{tuple(activity.shape)} for targets {tuple(labels.shape)}; give a target for "
                "each sample or each token, keep the block's width, or give heads= of your own."
            )
        gain, shift = _gain_and_shift(features.shape[-1], size, self.bias.dtype, self.bias.device)
        normalised = F.layer_norm(features.to(gain.dtype), gain.shape, gain, shift)
        guess = F.linear(normalised, self.weight, self.bias)
        return guess if is_vector else guess.squeeze(-1)

    def _features(self, activity: Tensor, places: torch.Size) -> Tensor | None:
        """A vector for each of the `places` that have a target, if the output has such places."""
        if activity.ndim <= 2:
            fits = activity.shape[:-1].numel() == places.numel()
            return activity.reshape(*places, -1) if fits else None
        first, last = activity.shape[1] in self._channels, activity.shape[-1] in self._units
        is_image = activity.ndim > 3 if first == last else first
        tokens = activity.movedim(1, -1) if is_image else activity
        if tokens.shape[:-1] == places:
            return tokens
        if self._time_first and not is_image and tokens.shape[1:-1] == places:
            # A user's own block may have turned the axes back, which equal sizes would not show.
            return tokens.mean(0) if self._is_torchs or len(tokens) != places[0] else None
        if tokens.shape[:1] != places:
            return None
        if not is_image:
            return tokens.flatten(1, -2).mean(1)
        axes = activity.ndim - 2
        side = max(1, math.floor((FEATURES / activity.shape[1]) ** (1 / axes)))
        pooled: Tensor = _POOLS[axes](activity, side)
        return pooled.flatten(1)


@functools.lru_cache
@torch.inference_mode(False)
def _gain_and_shift(width: int, size: float, dtype: torch.dtype, device: torch.device) -> Any:
    """Without them, torch's CPU kernel for the layer norm takes twice as long."""
    return [torch.full([width], value, dtype=dtype, device=device) for value in (size, 0.0)]


def is_cross_entropy(loss: Callable[..., Tensor]) -> bool:
    return getattr(loss, "func", loss) is F.cross_entropy or isinstance(loss, nn.CrossEntropyLoss)


def score(loss: Callable[..., Tensor], guess: Tensor, labels: Any, classes_last: bool) -> Tensor:
    """`loss(guess, labels)`. Torch's cross entropy gets tokens as rows, or it would mix up axes."""
    if is_cross_entropy(loss):
        soft = labels.is_floating_point()
        fits = guess.ndim == 3 and guess.shape[: 2 + soft] == labels.shape
        if guess.ndim > 2 and (classes_last or fits):
            guess, labels = guess.flatten(0, -2), labels.flatten(0, -1 - soft)
            if guess.shape[1] < LANES and not soft:
                guess, labels = guess.T[None], labels[None]
        if soft and (labels.shape != guess.shape or (labels.sum(1) - 1).abs().max() > 0.01):
            raise ValueError(
                f"The targets are {labels.dtype} but no probabilities, which cross entropy needs; "
                "give class numbers as integers, or another loss=, such as F.mse_loss."
            )
    return loss(guess, labels)
