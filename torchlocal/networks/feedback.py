"""The feedback matrices: what the error passes through in place of the weights."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import psutil
import torch
from torch import Tensor, nn

from torchlocal.networks import operations, replay
from torchlocal.networks.names import Names
from torchlocal.networks.record import WEIGHT, Value

METHODS = ("fa", "dfa", "sign", "kolen-pollack", "exact")
_LAYERS = (nn.Linear, nn.modules.conv._ConvNd, nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)


def xavier(shape: Sequence[int]) -> float:
    """The standard deviation `√(2 / (fan_in + fan_out))` of a weight `(out, in, *kernel)`."""
    outputs, inputs, *kernel = *shape, 1, 1
    return math.sqrt(2 / max((outputs + inputs) * math.prod(kernel), 1))


def draw(shape: Sequence[int], scale: float, seed: int, name: str) -> Tensor:
    """A uniform matrix that depends on its arguments alone, not on device or order of use."""
    # The hash also keeps seed 0 from repeating the weights drawn after `torch.manual_seed(0)`.
    digest = hashlib.sha256(f"{seed} {name}".encode()).digest()
    generator = torch.Generator().manual_seed(int.from_bytes(digest[:7]))
    bound = scale * math.sqrt(3) * xavier(shape)
    matrix = torch.empty(tuple(shape), dtype=torch.float32, device="cpu")
    return matrix.uniform_(-bound, bound, generator=generator)


def default_scale(method: str, layers: int, is_last: bool) -> float:
    """The size of a random B in units of Xavier's, in a model with this many weight layers.

    Random feedback is mostly noise to the lowest layers, and too much of it does harm.
    """
    if method == "dfa" or layers <= 2:
        return 0.4 / max(layers - 1, 1)  # every layer pushes the output at once
    # The layers in between share one weakening by five, so that a deep model still learns.
    return 1.0 if is_last else min(math.pow(0.2, 1 / (layers - 2)), 0.5)


def projection_name(weight: str, output: int, shape: Sequence[int]) -> str:
    """The key of a direct feedback. Inputs of another size need another matrix."""
    return f"{weight} from output {output}, {shape[0]}x{shape[1]}"


class Feedback:
    """The feedback of one model by one method, over the optimizer's `matrices`."""

    def __init__(
        self, method: str, scale: float | None, seed: int, matrices: dict[str, Any], names: Names
    ) -> None:
        self.method, self.scale, self.seed = method, scale, seed
        self.matrices, self.names = matrices, names

    def prepare(self) -> None:
        """Draw the matrices of torch's own layers now; any other is drawn when first needed."""
        if self.method in ("fa", "kolen-pollack"):
            for weight in layer_weights(self.names.model):
                self.of_parameter(weight)

    def of_parameter(self, weight: Tensor) -> Tensor:
        """B, shaped like the weight W that it replaces."""
        if self.method == "exact":
            return weight.detach()
        if self.method == "sign":
            scale = 1.0 if self.scale is None else self.scale
            return weight.detach().sign().mul_(scale * xavier(weight.shape))
        return self._stored(self.names.of(weight), weight.shape, weight)

    def of_value(self, weight: Value) -> Tensor:
        """B for a weight that may be computed: transposed, sliced, cast, masked, normalised."""
        if weight.step is None:
            assert weight.source is not None
            return self.of_parameter(weight.source)
        parameters = operations.parameters_of(weight)
        matrices = [tensor for tensor in parameters if operations.is_matrix(tensor.shape)]
        return self._recompute(weight, set(matrices or parameters))

    def _recompute(self, weight: Value, replaced: set[Tensor]) -> Tensor:
        step, source = weight.step, weight.source
        if step is None:
            assert source is not None
            return self.of_parameter(source) if source in replaced else source.detach()
        tensors = [
            self._recompute(value, replaced) if value.role is WEIGHT else tensor
            for value, tensor in zip(step.inputs, step.observables(), strict=False)
        ]
        return replay.run(step, tensors)[weight.index]

    def projection(
        self, weight: Value, output: int, shape: tuple[int, int], like: Tensor
    ) -> Tensor:
        """The direct feedback from model output number `output` to the input of a layer."""
        parameter = max(operations.parameters_of(weight), key=Tensor.numel)
        name = projection_name(self.names.of(parameter), output, shape)
        return self._stored(name, shape, parameter).to(like.dtype)

    def _stored(self, name: str, shape: Sequence[int], like: Tensor) -> Tensor:
        matrix: Tensor | None = self.matrices.get(name)
        if matrix is None:
            _check_room(name, math.prod(shape) * (4 + like.element_size()))
            matrix = draw(shape, self._scale_of(like), self.seed, name)
        elif matrix.shape != shape:
            raise ValueError(
                f"The feedback of {name} has shape {tuple(matrix.shape)}, but the weight now has "
                f"{tuple(shape)}; make a new optimizer after replacing a layer."
            )
        matrix = self.matrices[name] = matrix.to(like.device, like.dtype)
        return matrix

    def _scale_of(self, weight: Tensor) -> float:
        if self.scale is not None:
            return self.scale
        # A model with no layers of torch's multiplies by its parameters itself.
        layers = layer_weights(self.names.model) or list(self.names.model.parameters())
        return default_scale(self.method, len(layers), weight is layers[-1])


def layer_weights(model: nn.Module) -> list[Tensor]:
    """The weights of the linear, convolutional, attention and recurrent layers."""
    return [
        weight
        for layer in model.modules()
        if isinstance(layer, _LAYERS)
        for name, weight in layer.named_parameters(recurse=False)
        if "weight" in name and not nn.parameter.is_lazy(weight)
    ]


def _check_room(name: str, size: int) -> None:
    free = psutil.virtual_memory().available
    if size > free:
        raise MemoryError(
            f"The feedback of {name} needs {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free; "
            'with a large output, use method="fa".'
        )
