"""How well the feedback stands in for the weights."""

import torch
from torch import Tensor, nn

from torchlocal.core.angles import angle
from torchlocal.networks.backward.feedback import Feedback, layer_weights, projection_name
from torchlocal.networks.graph.names import layer_name


@torch.no_grad()
def to_weights(model: nn.Module, feedback: Feedback) -> dict[str, float]:
    """Degrees between B and W, for each layer."""
    if feedback.method == "dfa":
        return _to_products(model, feedback)
    layers = set(layer_weights(model))
    return {
        layer_name(name): angle(feedback.of_parameter(weight), weight)
        for name, weight in model.named_parameters()
        if weight in layers or name in feedback.matrices
    }


def _to_products(model: nn.Module, feedback: Feedback) -> dict[str, float]:
    """A projection stands for the product of the weights from its layer up to the output."""
    angles, product = {}, None
    for weight in reversed(layer_weights(model)):
        if weight.ndim != 2 or (product is not None and product.shape[1] != len(weight)):
            break
        product = weight if product is None else product @ weight
        name = feedback.names.of(weight)
        matrix = feedback.matrices.get(projection_name(name, "output 0", product.shape))
        if matrix is not None:
            angles[layer_name(name)] = angle(matrix.to(product), product)
    return dict(reversed(angles.items()))


def between(updates: dict[str, Tensor], gradients: dict[str, Tensor]) -> dict[str, float]:
    """Degrees between two sets of updates, for each layer; a bias is left out."""
    return {
        layer_name(name): angle(update.to_dense(), gradients[name].to_dense())
        for name, update in updates.items()
        if "bias" not in name.rpartition(".")[2] or len(updates) == 1
    }


def by_block(
    owners: dict[Tensor, str], model: nn.Module, *sides: dict[str, Tensor]
) -> dict[str, float]:
    """Degrees between two sets of `model`'s updates, over all the weights that each block owns."""
    pairs: dict[str, list[Tensor]] = {}
    for name, weight in model.named_parameters():
        if weight in owners and all(name in side for side in sides):
            pair = torch.stack([side[name].to_dense().flatten() for side in sides])
            pairs.setdefault(owners[weight], []).append(pair)
    return {block: angle(*torch.cat(parts, 1)) for block, parts in pairs.items()}
