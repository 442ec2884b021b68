"""Cut autograd's graph after each block, and hold the block's update for `backward()`."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlocal.core.precision import no_autocast
from torchlocal.networks import internals
from torchlocal.networks.forward.recorder import RUNNING
from torchlocal.networks.temporary import temporarily

Updates = dict[Tensor, Tensor]
_BLOCK = "torchlocal block"  # in a node's metadata: the block whose loss has used it up


class Cuts:
    """The cuts of one `with targets`, each linked to the one before, so that all deliver.

    Attributes:
        owners: the block that trains each weight, also of those between the blocks.
        on_backward: called before a `backward()` gets its first update.
        updates: those of each cut.
        reached: how many of the cuts `backward()` has passed.
        called: the blocks that have learned.
        link: the last cut.
        factor: the derivative of what `backward()` was called on by the loss.
        wrapper: the `DistributedDataParallel` that will average these updates.
    """

    def __init__(self, owners: dict[Tensor, str], on_backward: Callable[["Cuts"], None]) -> None:
        self.owners, self.on_backward = owners, on_backward
        self.updates: list[Updates] = []
        self.called: set[str] = set()
        self.link: Tensor | None = None
        self.factor: Tensor | None = None
        self.wrapper: Any = None
        self.learning, self.reached = False, 0
        self._found_in = self._delivered_in = -1  # which call of `backward()`

    def differentiate(self, loss: Tensor, leaves: list[Tensor], scale: Tensor | None) -> Updates:
        """The gradient of a block's `loss`, which frees the block's activities."""
        if not leaves:
            return {}
        with temporarily(self, learning=True), no_autocast(loss):
            scaled = loss if scale is None else loss * scale.to(loss.device)
            found = torch.autograd.grad(scaled, leaves, allow_unused=True)
        torch.clear_autocast_cache()  # a cached cast belongs to the graph that is now used up
        pairs = ((leaf, g) for leaf, g in zip(leaves, found, strict=True) if g is not None)
        return {leaf: g if scale is None else g / scale.to(g.device) for leaf, g in pairs}

    def cut(self, tensors: list[Tensor], updates: Updates) -> dict[int, Tensor]:
        """What stands for each of `tensors`, by its id, above the cut."""
        apply: Callable[..., Any] = _Cut.apply
        link = torch.empty(0, requires_grad=True) if self.link is None else self.link
        self.link, *above = apply(self, len(self.updates), tensors, link, *updates)
        self.updates.append(updates)
        return dict(zip(map(id, tensors), above, strict=True))

    def meet_loss(self, error: Tensor) -> None:
        """A hook for each number that may be the loss. It is, unless it is part of a later one."""
        node, running = internals.running_node(), internals.running_backward()
        if self.learning or node.metadata.get(id(self)) == running:
            return
        claim(node, None)
        for below in (nodes := _down_to_cuts(node)):
            below.metadata[id(self)] = running
        if any(getattr(below, "cuts", None) is self for below in nodes):  # so no weight penalty
            if self._found_in == running and self.factor is not None:
                error = error.maximum(self.factor)  # of several terms, the main one weighs most
            self._found_in, self.factor = running, error

    def check_call(self, model: Any, inputs: Any, output: Any) -> None:
        """A forward hook on the model, which refuses a wrong wiring before any `backward()`."""
        leaves = claim(output.grad_fn, None) if isinstance(output, Tensor) else []
        missed = {self.owners[leaf] for leaf in leaves if leaf in self.owners} - self.called
        if missed or (torch.is_grad_enabled() and not self.called):
            raise ValueError(
                f"The model did not call {sorted(missed) or 'any of its blocks'}, so the error "
                "would pass as in backpropagation; have it call block(x), and not forward()."
            )

    def deliver(self, number: int) -> list[Tensor]:
        """The updates of one cut, as `backward()` passes it."""
        if self._delivered_in != (running := internals.running_backward()):
            self._delivered_in = running
            if self._found_in != running:
                self.factor = None
                warnings.warn(
                    "The loss was computed outside optimizer.targets(), so a factor on it, as from "
                    "accumulation or GradScaler, does not reach the blocks; compute it inside.",
                    stacklevel=1,
                )
            self.on_backward(self)
        updates, self.reached = self.updates[number].values(), max(self.reached, number + 1)
        factor = self.factor
        if not internals.graph_is_retained():
            self.updates[number] = {}
            if factor is not None and factor.is_cpu and factor.item() == 1:
                factor = None  # so that they become `.grad` with no copy
        return [u if factor is None else u * factor.to(u.device) for u in updates]


class _Cut(torch.autograd.Function):
    """Stops the error from above. The updates reach `.grad` through autograd, as any gradient."""

    @staticmethod
    def forward(ctx: Any, cuts: Cuts, number: int, tensors: list[Tensor], *_: Tensor) -> Any:
        ctx.cuts, ctx.number = cuts, number
        ctx.set_materialize_grads(False)
        return tensors[0].new_empty(0), *(tensor.detach() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *_: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "create_graph=True asks for the derivative of updates whose graph LocalLoss has "
                "freed; differentiate twice outside optimizer.targets()."
            )
        updates = [] if ctx.cuts.learning else ctx.cuts.deliver(ctx.number)
        return *[None] * (len(ctx.needs_input_grad) - len(updates)), *updates


def _down_to_cuts(root: Any) -> list[Any]:
    """The nodes of autograd's graph from `root` down to the leaves and the cuts."""
    nodes, seen = [root] if root else [], {root, None}
    for node in nodes:
        for below, _ in () if hasattr(node, "cuts") else node.next_functions:
            if below not in seen:
                seen.add(below)
                nodes.append(below)
    return nodes


def claim(root: Any, block: str | None) -> list[Tensor]:
    """The leaves between `root` and the cuts below, whose graph `block` is about to use up."""
    leaves = []
    for node in _down_to_cuts(root):
        if hasattr(node, "variable"):
            leaves.append(node.variable)
        elif _BLOCK in node.metadata:
            reader = "What lies above the blocks" if block is None else f"Block {block!r}"
            raise NotImplementedError(
                f"{reader} reads an activity that block {node.metadata[_BLOCK]!r} has read or "
                "made, so a skip connection bypasses that block's boundary; choose blocks that "
                "contain the whole connection, or detach() the activity."
            )
        elif block is not None:
            if node.name() == "CheckpointFunctionBackward":
                raise NotImplementedError(
                    f"A reentrant checkpoint hides weights from block {block!r}; give "
                    "checkpoint use_reentrant=False."
                )
            node.metadata[_BLOCK] = block
    return leaves


def check_context(block: str) -> None:
    """Refuse what would run the block again with no head and no cut, or with no graph."""
    if threading.get_ident() in RUNNING:
        raise RuntimeError(f"Block {block!r} is under FeedbackAlignment; call its remove() first.")
    in_function = not (internals.forward_mode_enabled() or torch.is_inference_mode_enabled())
    if in_function or internals.running_checkpoint():
        raise NotImplementedError(
            f"Block {block!r} runs inside a checkpoint, but LocalLoss frees its activities "
            "itself; switch activation checkpointing off."
        )
