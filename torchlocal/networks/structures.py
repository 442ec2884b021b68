"""The tensors inside a model's arguments and outputs."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution
from torch.utils import _pytree as pytree


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of `tree` with `function` applied to each tensor in it."""
    if isinstance(tree, Tensor):
        return function(tree)
    leaves, spec = pytree.tree_flatten(tree)
    if not spec.is_leaf():
        return spec.unflatten([map_tensors(function, leaf) for leaf in leaves])
    fields = _fields(tree)
    if not fields:
        return tree
    twin = copy.copy(tree)
    assign = type(tree).__setitem__ if isinstance(tree, dict) else object.__setattr__
    for name, field in fields.items():
        assign(twin, name, map_tensors(function, field))
    return twin


def _fields(item: Any) -> dict[Any, Any]:
    """The contents of the containers that torch's pytrees do not open."""
    if isinstance(item, dict):
        return item
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return {field.name: getattr(item, field.name, None) for field in dataclasses.fields(item)}
    if isinstance(item, Distribution | SimpleNamespace):
        return vars(item)
    attributes = getattr(item, "__dict__", {})
    return {name: value for name, value in attributes.items() if type(value) is Tensor}


def find_tensors(tree: Any) -> list[Tensor]:
    """The tensors in `tree`, in the order in which `map_tensors` meets them."""
    if isinstance(tree, Tensor):
        return [tree]
    if type(tree) in (tuple, list):
        return [tensor for item in tree for tensor in find_tensors(item)]
    leaves, spec = pytree.tree_flatten(tree)
    return find_tensors(list(_fields(tree).values()) if spec.is_leaf() else leaves)


def stored_tensors(modules: Iterable[nn.Module]) -> list[tuple[dict[str, Any], str, Tensor]]:
    """The buffers and the plain tensor attributes of `modules`, each with its dict and key."""
    return [
        (holder, name, item)
        for module in modules
        for holder in (vars(module), module._buffers)
        for name, item in holder.items()
        if type(item) is Tensor
    ]
