"""Run a forward pass with autograd bypassed, and note each operation as a step."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchlocal.networks import functions, operations, replay
from torchlocal.networks.ledger import Ledger
from torchlocal.networks.names import Names
from torchlocal.networks.operations import COMPOSITE, VIEWS, Operation
from torchlocal.networks.record import (
    ACTIVITY,
    CONSTANT,
    WEIGHT,
    Role,
    Step,
    Value,
    results_in,
    tensors_in,
)


class Recorder(TorchDispatchMode):
    """Sees every operation below autocast and autograd, however the model came to call it.

    Grad mode stays on and autograd is bypassed instead, so that the model's own
    `with torch.no_grad():` can still be seen and obeyed.
    """

    def __init__(self, names: Names) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.ledger, self._names = Ledger(), names
        self._function: functions.FunctionCall | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the whole pass is hidden from the compiler, which costs less

    @contextmanager
    def running(self) -> Iterator[None]:
        # A cast cached outside the pass has no step, and one cached inside has no graph.
        torch.clear_autocast_cache()
        fast_attention = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            with torch.enable_grad(), torch._C._AutoDispatchBelowAutograd(), self:
                yield
        finally:
            torch.backends.mha.set_fastpath_enabled(fast_attention)
            torch.clear_autocast_cache()
            self._function = None

    def __torch_dispatch__(
        self, op: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        operation, kwargs = operations.describe(op), kwargs or {}
        if operation.composite and not _is_plain_attention(operation, args):
            return self._decompose(op, operation, args, kwargs)
        tensors = tensors_in((*args, *kwargs.values()) if kwargs else args)
        inputs = list(map(self.ledger.read, tensors))
        if frame := functions.running_call(op, inputs):
            function = self._enter_function(frame, inputs)
            result, _ = self._run(operation, args, kwargs)
            function.note(results_in(result))
            return result
        synapse = operations.find_synapse(operation, inputs)
        role, learns = _classify(operation, inputs, synapse)
        step = None
        if learns or role is WEIGHT:
            step = Step(op, args, kwargs, inputs, synapse)
            self._observe_inputs(step, operation, role, tensors)
        result, written = self._run(operation, args, kwargs)
        if role is not CONSTANT and (not written or torch.is_grad_enabled()):
            outputs = results_in(result) or written
            if step:
                self._observe_outputs(step, operation, outputs)
            for index, output in enumerate(outputs):
                overwritten = not operation.reshapes and id(output) in map(id, written)
                note = self.ledger.write if overwritten else self.ledger.bind
                note(output, Value(output, role, learns, step, index))
        return result

    def _decompose(
        self, op: Any, operation: Operation, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        # Views must be linked to their base exactly once.
        with self, torch._C._SetExcludeDispatchKeyGuard(VIEWS, operation.marks_views):
            if not operation.fused:
                return op._op_dk(COMPOSITE, *args, **kwargs)
            with operations.unfused():
                return op._op_dk(COMPOSITE, *args, **kwargs)

    def _run(
        self, operation: Operation, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[Any, list[Tensor]]:
        """The result of the operation, and the tensors that it changed in place."""
        written = []
        for place, name in operation.writes:
            written += results_in(args[place] if place < len(args) else kwargs.get(name))
        for tensor in written:
            self.ledger.protect(tensor)
        return operation.run(*args, **kwargs), written

    def _observe_inputs(
        self, step: Step, operation: Operation, role: Role, tensors: list[Tensor]
    ) -> None:
        if role is ACTIVITY and operations.lacks_rule(operation, step.inputs):
            raise self._refusal(f"The operation {operation.name.strip('_')}", step.inputs)
        # A computed weight is computed again from the feedback, and so keeps every input.
        step.kept = self.ledger.keep_inputs(tensors, None if role is WEIGHT else operation.reads)
        if operation.random:
            step.random = replay.random_state(tensors[0].device)

    def _observe_outputs(self, step: Step, operation: Operation, outputs: list[Tensor]) -> None:
        step.shapes = [output.shape for output in outputs]
        if step.kept and operation.reads:
            places = range(-len(outputs), 0)
            step.kept += [self.ledger.keep(outputs[i]) for i in places if i in operation.reads]

    def _enter_function(self, frame: FrameType, inputs: list[Value]) -> functions.FunctionCall:
        if self._function is None or self._function.frame is not frame:
            self._function = functions.FunctionCall(frame, self.ledger)
        if self._function.transports(inputs):
            raise self._refusal(f"The autograd.Function {self._function.name}", inputs)
        return self._function

    def _refusal(self, what: str, inputs: list[Value]) -> NotImplementedError:
        weights = [weight for value in inputs for weight in operations.parameters_of(value)]
        return NotImplementedError(
            f"{what} carries the weights {self._names.describe(weights)} and has no feedback "
            "rule, so it could learn only by backpropagation; build it from Linear, Conv, matmul "
            "or einsum."
        )


def _classify(
    operation: Operation, inputs: list[Value], synapse: tuple[int, int] | None
) -> tuple[Role, bool]:
    """The role of an operation's results, and whether an error can pass through them."""
    if operation.blank:
        return CONSTANT, False
    role = ACTIVITY if synapse else operations.role_of_result(inputs)
    passes = torch.is_grad_enabled() and not operation.cuts
    return role, passes and any(value.learns for value in inputs)


def _is_plain_attention(operation: Operation, args: Sequence[Any]) -> bool:
    """Attention without dropout stays whole: its fused kernel stores no attention matrix."""
    return operation.name == "scaled_dot_product_attention" and not any(args[4:5])
