"""Find the user's loss, since a factor on it must scale the blocks' updates too.

Accumulation divides the loss and `GradScaler` multiplies it, both after the blocks have learned.
"""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlocal.networks import internals


class Losses(TorchFunctionMode):
    """Puts `hook` on each number that may be the loss, and notes whether it has `found` any."""

    def __init__(self, hook: Callable[[Tensor], None]) -> None:
        super().__init__()
        self.found, self._hook, self._paused = False, hook, ExitStack()

    @internals.never_compiled
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and not result.ndim and (node := result.grad_fn):
            by_scaler = sys._getframe(1).f_globals.get("__name__") == "torch.amp.grad_scaler"
            if not (by_scaler or (node.name().startswith(("Mul", "Div")) and _is_mean(node))):
                result.register_hook(self._hook)
                self.found = True
        return result

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def pause(self, *_: Any) -> None:
        """Stop looking until `resume`, since each call into torch costs time under a mode."""
        if internals.function_mode() is self:
            self._paused.enter_context(internals.function_mode_popped())

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def resume(self, *_: Any) -> None:
        self._paused.close()


def _is_mean(node: Any) -> bool:
    """Whether `node` makes a mean, or a weighted sum of means. Dividing a sum is no scaling."""
    name, below = node.name(), [edge for edge, _ in node.next_functions if edge]
    scales = name.startswith(("Mul", "Div", "Neg")) and len(below) == 1
    if scales or name.startswith(("AddBackward", "SubBackward")):
        return all(map(_is_mean, below))
    return name.startswith("Mean") or internals.averages(node)
