"""The feedback matrices: what the error passes through in place of the weights."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlocal.core import memory
from torchlocal.networks.alignment.backward import drawing
from torchlocal.networks.alignment.graph import replay, weights
from torchlocal.networks.alignment.graph.kernels import product
from torchlocal.networks.alignment.graph.names import Names
from torchlocal.networks.alignment.graph.record import WEIGHT, Step, Value

METHODS = ("fa", "dfa", "sign", "kolen-pollack", "exact")
LARGEST = 2**22  # entries of a direct feedback, above which a smaller form stands for it
NECK = 256  # the units through which a very wide error is projected
_LAYERS = (
    *(nn.Linear, nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase),
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)


def projection_name(weight: str, origin: str, shape: Sequence[int]) -> str:
    """The key of the direct feedback from `origin`, such as "output 0", to a layer."""
    return f"{weight} from {origin}, {shape[0]}x{shape[1]}"


class Feedback:
    """The feedback of one model by one method, over the optimizer's `matrices`."""

    def __init__(
        self, method: str, scale: float | None, seed: int, matrices: dict[str, Any], names: Names
    ) -> None:
        self.method, self.scale, self.seed = method, scale, seed
        self.matrices, self.names = matrices, names
        self._narrowed: dict[Tensor, Tensor] = {}

    def prepare(self) -> None:
        """Draw the matrices of torch's own layers now; any other is drawn when first needed."""
        if self.method in ("fa", "kolen-pollack"):
            for weight in layer_weights(self.names.model):
                self.of_parameter(weight)

    def of_parameter(self, weight: Tensor, name: str | None = None) -> Tensor:
        """B, shaped like the weight W that it replaces."""
        if self.method == "exact":
            return weight.detach()
        if self.method == "sign":
            scale = 1.0 if self.scale is None else self.scale
            return weight.detach().sign().mul_(scale * drawing.xavier(weight.shape))
        name = name or self.names.of(weight)
        return self._stored(name, name, weight.shape, weight)

    def of_value(self, weight: Value) -> Tensor:
        """B for a weight that may be computed: transposed, sliced, cast, masked, normalised."""
        parameters = weights.parameters_of(weight)
        replaced = [p for p in parameters if weights.is_matrix(p.shape)] or parameters
        results: dict[Step, list[Tensor]] = {}

        def recomputed(value: Value) -> Tensor:
            if value.step:
                return results[value.step][value.index]
            assert value.source is not None
            if value in replaced:
                return self.of_parameter(value.source, value.name)
            return value.source.detach()

        for step in reversed(weights.steps_of(weight)) if weight.step else ():
            pairs = zip(step.inputs, step.observables(), strict=False)
            tensors = [recomputed(v) if v.role is WEIGHT else tensor for v, tensor in pairs]
            results[step] = replay.run(step, tensors)
        return recomputed(weight)

    def name_of(self, weight: Value) -> str:
        """The name of the largest parameter in `weight`."""
        return self.names.of_value(_largest(weight))

    def affords(self, weight: Value, origin: str, shape: tuple[int, int]) -> bool:
        """Whether a layer has a direct feedback of `shape`, or may draw it as its first."""
        key = projection_name(self.name_of(weight), origin, shape)
        if key in self.matrices:
            return True
        start = key[: key.rindex(" ") + 1]
        return math.prod(shape) <= LARGEST and not any(k.startswith(start) for k in self.matrices)

    def project(self, rows: Tensor, weight: Value, origin: str, units: int) -> Tensor:
        """`rows · B`, for the direct feedback from `origin` to the `units` that a layer reads."""
        parameter = _largest(weight)
        name, like, shape = self.names.of_value(parameter), parameter.source, (rows.shape[1], units)
        assert like is not None
        key, gain = projection_name(name, origin, shape), 1.0
        if key not in self.matrices and math.prod(shape) > LARGEST and shape[0] > 2 * NECK:
            # As with a vocabulary. B is the product of a matrix that all layers share and a small
            # one of their own, and has the size that it would have had.
            gain = drawing.xavier(shape) / drawing.xavier((NECK, units))
            rows, shape = self._narrow(rows, origin, like), (NECK, units)
            key = projection_name(name, origin, shape)
        matrix = self._stored(key, name, shape, like)
        found = product(rows.to(matrix.device), matrix.to(rows.dtype))
        return found if gain == 1 else found.mul_(gain)

    def _narrow(self, rows: Tensor, origin: str, like: Tensor) -> Tensor:
        if rows not in self._narrowed:
            shape = rows.shape[1], NECK
            matrix = self._stored(projection_name("all layers", origin, shape), None, shape, like)
            self._narrowed[rows] = product(rows, matrix.to(rows))
        return self._narrowed[rows]

    def _stored(self, name: str, weight: str | None, shape: Sequence[int], like: Tensor) -> Tensor:
        matrix: Tensor | None = self.matrices.get(name)
        if matrix is None:
            _check_room(name, math.prod(shape) * like.element_size(), like.device)
            _check_room(name, math.prod(shape) * (4 + like.element_size()), torch.device("cpu"))
            matrix = self._draw(name, weight, shape)
        elif matrix.shape != shape:
            raise ValueError(
                f"The feedback of {name} has shape {tuple(matrix.shape)}, but the weight now has "
                f"{tuple(shape)}; make a new optimizer after replacing a layer."
            )
        matrix = self.matrices[name] = matrix.to(like.device, like.dtype)
        return matrix

    def _draw(self, name: str, weight: str | None, shape: Sequence[int]) -> Tensor:
        generator = drawing.generator_for(self.seed, name)
        if weight is None:  # shared, and scaled so that it leaves the size of B to the other
            return drawing.uniform(shape, shape[1] ** -0.5 / drawing.xavier(shape), generator)
        if self.scale is not None:
            return drawing.uniform(shape, self.scale, generator)
        layers = layer_weights(self.names.model)
        if not layers:  # the model multiplies by its parameters itself
            layers = [p for p in self.names.model.parameters() if weights.is_matrix(p.shape)]
        direct = self.method == "dfa"
        reads_output = direct or weight in map(self.names.find, layers[-1:])
        scale = drawing.default_scale(layers[:-1], direct) if reads_output else 1.0
        return drawing.uniform(shape, scale, generator)


def _largest(weight: Value) -> Value:
    if weight.step is None:
        return weight
    return max(weights.parameters_of(weight), key=lambda parameter: parameter.shape.numel())


def layer_weights(model: nn.Module) -> list[Tensor]:
    """The weights of the linear, convolutional, attention and recurrent layers."""
    return [
        weight
        for layer in model.modules()
        if isinstance(layer, _LAYERS)
        for name, weight in layer.named_parameters(recurse=False)
        if "weight" in name and not nn.parameter.is_lazy(weight)
    ]


def _check_room(name: str, size: int, device: torch.device) -> None:
    free = memory.room(device)
    if size > free:
        raise MemoryError(
            f"The feedback of {name} needs {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free "
            f'on {device}; with a large output, use method="fa".'
        )
