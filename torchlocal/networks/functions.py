"""A user's `autograd.Function`, such as a surrogate gradient, is recorded as a single step."""

import functools
import inspect
import sys
from collections.abc import Iterator, Sequence
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction, Function

from torchlocal.networks import operations, replay
from torchlocal.networks.ledger import Ledger
from torchlocal.networks.record import ACTIVITY, WEIGHT, Step, Value, tensors_in

# From torch 2.14 on, `apply` is written in C, and only `forward` has a frame.
_APPLY = getattr(Function.apply, "__code__", None)


def running_call(op: Any, inputs: Sequence[Value]) -> FrameType | None:
    """The frame of the outermost call of a Function during which `op` runs.

    Torch announces no such call, but switches forward-mode gradients off during it.
    """
    if torch._C._is_fwd_grad_enabled():
        return None
    found, frame = None, sys._getframe().f_back
    while frame:
        is_call = frame.f_code is _APPLY or _is_forward(frame.f_code)
        found, frame = frame if is_call else found, frame.f_back
    aliased = op is torch.ops.aten.view.default and inputs[0].learns
    if found is None and aliased and not torch.is_inference_mode_enabled():
        raise NotImplementedError(
            "An autograd.Function returns its input as it is, which this version of torch hides "
            "from the record; return x.view_as(x) instead."
        )
    return found


@functools.lru_cache(maxsize=4096)
def _is_forward(code: CodeType) -> bool:
    return any(_functions_running(code))


def _functions_running(code: CodeType, base: Any = Function) -> Iterator[Any]:
    for function in base.__subclasses__():
        if getattr(function.forward, "__code__", None) == code:
            yield function
        yield from _functions_running(code, function)


def _call_in(frame: FrameType) -> tuple[Any, list[Any], dict[str, Any]]:
    """The Function that runs in `frame`, and the arguments that `apply` was given."""
    names, star, stars, values = inspect.getargvalues(frame)
    if frame.f_code is _APPLY:
        return values["cls"], list(values["args"]), values["kwargs"]
    positional = frame.f_code.co_argcount
    args = [values[name] for name in names[:positional]] + list(values[star] if star else ())
    kwargs = {name: values[name] for name in names[positional:]} | (values[stars] if stars else {})
    context: Any = args[0] if args else None
    if isinstance(context, BackwardCFunction):
        given = len(context.needs_input_grad)  # the rest are defaults
        return type(context)._forward_cls, args[1 : 1 + given], {}  # type: ignore[attr-defined]
    function, *others = (
        candidate
        for candidate in _functions_running(frame.f_code)
        if candidate.forward.__code__ is frame.f_code
    )
    for other in others:
        if other.backward is not function.backward:
            raise NotImplementedError(
                f"{function.__name__} and {other.__name__} share one forward that takes no ctx, so "
                "their calls cannot be told apart; give each a forward of its own."
            )
    return function, args, kwargs


class FunctionCall:
    """One call of `Function.apply`, from its first operation on."""

    def __init__(self, frame: FrameType, ledger: Ledger) -> None:
        function, args, kwargs = _call_in(frame)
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
