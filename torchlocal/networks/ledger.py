"""Which value each tensor holds now, through views and in-place writes."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from torchlocal.networks.operations import role_of_result
from torchlocal.networks.record import (
    ACTIVITY,
    CONSTANT,
    WEIGHT,
    Kept,
    Role,
    Step,
    Value,
    tensors_in,
)

aten = torch.ops.aten


class Ledger:
    """The values of the tensors in one forward pass, and the observables kept from it.

    As in autograd, a write to a view becomes a step that makes a new value of its base, and a
    view that is older than its base's value is taken from the base again when it is next read.

    Attributes:
        sources: the values from outside that want a gradient.
    """

    def __init__(self) -> None:
        self.sources: list[Value] = []
        self._values: dict[int, tuple[weakref.ref[Tensor], Value]] = {}
        self._written: set[int] = set()
        self._kept: dict[int, list[Kept]] = {}

    def bind(self, tensor: Tensor, value: Value) -> Value:
        # Held weakly, so that an activity which no derivative reads is freed at once.
        self._values[id(tensor)] = weakref.ref(tensor), value
        return value

    def admit(self, tensor: Tensor, *, is_input: bool = False) -> Value:
        """Give a value to a tensor that was made outside the pass."""
        if nn.parameter.is_lazy(tensor):  # about to be given its shape
            return Value(torch.empty(0), CONSTANT)
        learns, is_weight = tensor.requires_grad, isinstance(tensor, nn.Parameter)
        role = WEIGHT if is_weight else ACTIVITY if is_input or learns else CONSTANT
        value = Value(tensor, role, learns, source=tensor if learns or is_weight else None)
        if learns:
            self.sources.append(value)
        return self.bind(tensor, value)

    def known(self, tensor: Tensor) -> Value | None:
        entry = self._values.get(id(tensor))
        return entry[1] if entry and entry[0]() is tensor else None

    def read(self, tensor: Tensor) -> Value:
        """The value that `tensor` holds now."""
        value = self.known(tensor)
        base = tensor._base if self._written else None
        if base is not None and id(base) in self._written:
            whole = self.read(base)
            if value is None or value.time < whole.time:
                return self.bind(tensor, self._take(tensor, base, whole))
        return value or self.admit(tensor)

    def write(self, tensor: Tensor, value: Value) -> None:
        """Note that `tensor` was overwritten in place with `value`."""
        base = tensor._base
        if base is not None:
            tensor, value = base, self._put(tensor, base, value)
        self._written.add(id(tensor))
        self.bind(tensor, value)

    def _take(self, view: Tensor, base: Tensor, whole: Value) -> Value:
        if _is_reshaped(view, base):
            return self._link(view, whole.role, aten.view.default, [base, view.shape], [whole])
        places = _places(view, base)
        inputs = [whole, Value(places, CONSTANT)]
        return self._link(view, whole.role, aten.take.default, [base, places], inputs)

    def _put(self, view: Tensor, base: Tensor, part: Value) -> Value:
        if _is_reshaped(view, base):
            return self._link(base, part.role, aten.view.default, [view, base.shape], [part])
        whole, places = self.read(base), _places(view, base)
        inputs = [whole, Value(places, CONSTANT), part]
        role = role_of_result([whole, part])
        return self._link(base, role, aten.put.default, [base, places, view], inputs)

    def _link(
        self, tensor: Tensor, role: Role, op: Any, args: list[Any], inputs: list[Value]
    ) -> Value:
        """The value of `tensor`, as if `op(*args)` had made it."""
        step = Step(op, args, {}, inputs)
        step.shapes = [tensor.shape]
        step.kept = self.keep_inputs(tensors_in(args), None if role is WEIGHT else (1,))
        return Value(tensor, role, any(value.learns for value in inputs), step)

    def keep(self, tensor: Tensor) -> Kept:
        kept = Kept(tensor)
        self._kept.setdefault(_address(tensor), []).append(kept)
        return kept

    def keep_inputs(
        self, tensors: list[Tensor], reads: tuple[int, ...] | None
    ) -> list[Kept | None]:
        """`Step.kept` for a derivative that `reads` some of `tensors`, or all if that is None."""
        return [
            self.keep(t) if reads is None or i in reads else None for i, t in enumerate(tensors)
        ]

    def protect(self, tensor: Tensor) -> None:
        """Copy whatever is kept of the memory of `tensor`, which is about to be overwritten."""
        for kept in self._kept.pop(_address(tensor), ()):
            kept.tensor = kept.tensor.clone()
            kept.version = kept.tensor._version

    def close(self) -> None:
        """End the pass: a later change to an observable will be noticed."""
        for group in self._kept.values():
            for kept in group:
                kept.version = kept.tensor._version


def _is_reshaped(view: Tensor, base: Tensor) -> bool:
    return view.numel() == base.numel() and view.is_contiguous() and base.is_contiguous()


def _places(view: Tensor, base: Tensor) -> Tensor:
    """For each element of `view`, its index in the flattened `base`."""
    counted = torch.arange(base.numel(), device=base.device).view(base.shape)
    laid_out = counted.new_empty_strided(base.shape, base.stride()).copy_(counted)
    offset = view.storage_offset() - base.storage_offset()
    return laid_out.as_strided(view.shape, view.stride(), offset).clone()


def _address(tensor: Any) -> int:
    return int(tensor.untyped_storage()._cdata) if tensor.layout is torch.strided else id(tensor)
