"""A user's `autograd.Function`, such as a surrogate gradient, is recorded as a single step."""

import sys
from collections.abc import Sequence
from types import FrameType

import torch
from torch import Tensor

from torchlocal.networks import operations, replay
from torchlocal.networks.ledger import Ledger
from torchlocal.networks.record import ACTIVITY, WEIGHT, Step, Value, tensors_in

_APPLY = vars(torch.autograd.Function)["apply"].__func__.__code__


def running_call() -> FrameType | None:
    """The frame of the outermost `Function.apply` that is under way.

    Torch announces no such call, but switches forward-mode gradients off during it.
    """
    if torch._C._is_fwd_grad_enabled():
        return None
    found, frame = None, sys._getframe().f_back
    while frame:
        found, frame = frame if frame.f_code is _APPLY else found, frame.f_back
    return found


class FunctionCall:
    """One call of `Function.apply`, from its first operation on."""

    def __init__(self, frame: FrameType, ledger: Ledger) -> None:
        function, args, kwargs = (frame.f_locals[name] for name in ("cls", "args", "kwargs"))
        tensors = tensors_in((*args, *kwargs.values()))
        self.frame, self.name, self._ledger = frame, function.__name__, ledger
        self._step = step = Step(function.apply, args, kwargs, list(map(ledger.read, tensors)))
        step.kept = ledger.keep_inputs(tensors, None)
        step.random = replay.random_state(tensors[0].device) if tensors else None
        step.shapes = [torch.Size()]
        self._role = operations.role_of_result(step.inputs)
        self._learns = any(value.learns for value in step.inputs)

    def transports(self, inputs: Sequence[Value]) -> bool:
        """Whether an inner operation reads weights that only the Function's own backward knows."""
        weights = [v for v in inputs if v.role is WEIGHT and v.step is not self._step]
        hidden = any(value not in self._step.inputs for value in weights)
        dense = self._role is ACTIVITY and any(operations.is_matrix(v.shape) for v in weights)
        return (hidden or dense) and (self._learns or any(value.learns for value in weights))

    def note(self, outputs: list[Tensor]) -> None:
        """Any tensor made inside the Function may be the one that it returns."""
        for output in outputs:
            self._ledger.bind(output, Value(output, self._role, self._learns, self._step))
