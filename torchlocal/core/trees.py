"""Nested dicts, lists and tuples, as states and checkpoints are."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """A copy of `tree` with `function` applied to each leaf."""
    if isinstance(tree, dict):
        tree = copy.copy(tree)  # a module's state has attributes too
        tree.update({key: mapped(function, item) for key, item in tree.items()})
        return tree
    if type(tree) in (list, tuple):
        return type(tree)(mapped(function, item) for item in tree)
    return function(tree)


def plain(tree: Any) -> Any:
    """`tree` in Python's own containers and numbers, which are all that `torch.load` accepts."""
    if isinstance(tree, dict):
        return {plain(key): plain(item) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        return (list if isinstance(tree, list) else tuple)(map(plain, tree))
    return tree.item() if isinstance(tree, np.generic) else tree


def unshared(tree: Any) -> Any:
    """`tree` with no tensor in two places, where a change of one would change the other."""
    seen: set[int] = set()

    def own(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and id(leaf) in seen:
            return leaf.detach().clone()
        seen.add(id(leaf))
        return leaf

    return mapped(own, tree)
