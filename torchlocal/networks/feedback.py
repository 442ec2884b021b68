"""The feedback matrices: what the error passes through in place of the weights."""

import math
from collections.abc import Sequence
from typing import Any

import psutil
from torch import Tensor, nn

from torchlocal.networks import drawing, operations, replay
from torchlocal.networks.names import Names
from torchlocal.networks.record import WEIGHT, Value

METHODS = ("fa", "dfa", "sign", "kolen-pollack", "exact")
_LAYERS = (nn.Linear, nn.modules.conv._ConvNd, nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)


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
            return weight.detach().sign().mul_(scale * drawing.xavier(weight.shape))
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
            matrix = self._draw(name, shape, like)
        elif matrix.shape != shape:
            raise ValueError(
                f"The feedback of {name} has shape {tuple(matrix.shape)}, but the weight now has "
                f"{tuple(shape)}; make a new optimizer after replacing a layer."
            )
        matrix = self.matrices[name] = matrix.to(like.device, like.dtype)
        return matrix

    def _draw(self, name: str, shape: Sequence[int], weight: Tensor) -> Tensor:
        generator = drawing.generator_for(self.seed, name)
        if self.scale is not None:
            return drawing.uniform(shape, self.scale, generator)
        layers = layer_weights(self.names.model)
        if not layers:  # the model multiplies by its parameters itself
            layers = [p for p in self.names.model.parameters() if operations.is_matrix(p.shape)]
        places = {layer: above for above, layer in enumerate(reversed(layers))}
        above = places.get(weight, len(layers))
        return drawing.default(self.method, shape, len(layers), above, generator)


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
