"""What a forward pass leaves behind: steps, linked through the values that they read.

Links point only toward the inputs, so a record is freed with the last output that needs it.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from typing import Any

import torch
from torch import Tensor

Role = Enum("Role", "CONSTANT WEIGHT ACTIVITY")
CONSTANT, WEIGHT, ACTIVITY = Role

_clock = itertools.count()


class _Place:
    """Marks the place of a tensor among a step's arguments."""


_PLACES = itertools.repeat(_Place())


class Value:
    """A tensor at one moment of the forward pass, without its data.

    Attributes:
        role: a weight is a parameter or is computed from parameters alone; an activity depends
            on the model's input.
        learns: whether anything that it was computed from wants a gradient.
        step, index: it is output `index` of `step`.
        source: the tensor itself, if it is a parameter or a learning input.
    """

    __slots__ = ("dtype", "index", "learns", "role", "shape", "source", "step", "time")

    def __init__(
        self,
        tensor: Tensor,
        role: Role,
        learns: bool = False,
        step: "Step | None" = None,
        index: int = 0,
        source: Tensor | None = None,
    ) -> None:
        self.shape, self.dtype = tensor.shape, tensor.dtype
        self.role, self.step, self.index, self.source = role, step, index, source
        self.learns = learns and (self.dtype.is_floating_point or self.dtype.is_complex)
        self.time = next(_clock)


class Kept:
    """A stored observable. The recorder swaps in a copy before the model overwrites it."""

    __slots__ = ("tensor", "version")

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.version = 0


class Step:
    """One operation of the forward pass.

    Attributes:
        inputs: a value for each tensor among the arguments, in order.
        kept: the inputs, then the results, that the derivative reads; None once used up.
        shapes: of the outputs.
        synapse: in a weight layer, where the activity and the weight stand among `inputs`.
    """

    __slots__ = ("call", "inputs", "kept", "op", "random", "shapes", "synapse", "time")

    def __init__(
        self,
        op: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        inputs: list[Value],
        synapse: tuple[int, int] | None = None,
    ) -> None:
        self.op, self.inputs, self.synapse = op, inputs, synapse
        self.call = _replace(args, kwargs, Tensor, _PLACES)
        self.kept: list[Kept | None] | None = None
        self.shapes: list[torch.Size] = []
        self.random: tuple[torch.device, Tensor] | None = None  # state of the generator before it
        self.time = next(_clock)

    @property
    def is_custom(self) -> bool:
        """Whether this is a user's `autograd.Function` rather than one of torch's operations."""
        return not isinstance(self.op, torch._ops.OpOverload)

    @property
    def name(self) -> str:
        return str((self.op.__self__ if self.is_custom else self.op.overloadpacket).__name__)

    @property
    def factors(self) -> tuple[Value, Value]:
        """The activity and the weight of a weight layer."""
        assert self.synapse
        return self.inputs[self.synapse[0]], self.inputs[self.synapse[1]]

    def arguments(self, tensors: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        """The arguments of the call, with `tensors` in the places of its tensors."""
        return _replace(*self.call, _Place, iter(tensors))

    def named(self, tensors: Sequence[Any] | None = None) -> dict[str, Any]:
        """The arguments by their names in the operation's schema, defaults included."""
        args, kwargs = self.arguments(self.inputs if tensors is None else tensors)
        defaults = {item.name: item.default_value for item in self.op._schema.arguments}
        return defaults | dict(zip(defaults, args, strict=False)) | kwargs

    def observables(self) -> list[Any]:
        """The tensors in `kept`, checked to be as the forward pass left them."""
        if self.kept is None:
            raise RuntimeError(
                "This forward pass has had its feedback, and its record is freed; run the model "
                "again, or give the first backward() retain_graph=True."
            )
        for kept in self.kept:
            if kept and kept.tensor._version != kept.version:
                raise RuntimeError(
                    f"A tensor of shape {tuple(kept.tensor.shape)} that {self.op} needs was "
                    "changed in place after the forward pass; change a copy, and call step() "
                    "after backward()."
                )
        return [kept and kept.tensor for kept in self.kept]


def steps_below(outputs: Sequence[Value]) -> list[Step]:
    """The steps through which `outputs` depend on something that learns, latest first."""
    found, pending = set(), list(outputs)
    while pending:
        value = pending.pop()
        if value.learns and value.step and value.step not in found:
            found.add(value.step)
            pending += value.step.inputs
    return sorted(found, key=lambda step: -step.time)


def tensors_in(items: Iterable[Any]) -> list[Tensor]:
    """The tensors among an operation's arguments, in order."""
    found = []
    for item in items:
        if isinstance(item, Tensor):
            found.append(item)
        elif type(item) is list:
            found += tensors_in(item)
    return found


def results_in(result: Any) -> list[Tensor]:
    return tensors_in(result if isinstance(result, tuple) else [result])


def _replace(
    args: Sequence[Any], kwargs: dict[str, Any], kind: type, new: Iterator[Any]
) -> tuple[list[Any], dict[str, Any]]:
    """The arguments with each item of one `kind` replaced by the next of `new`."""
    swapped = _swap(args, kind, new)
    return swapped, dict(zip(kwargs, _swap(kwargs.values(), kind, new), strict=True))


def _swap(items: Iterable[Any], kind: type, new: Iterator[Any]) -> list[Any]:
    return [
        next(new) if isinstance(it, kind) else _swap(it, kind, new) if type(it) is list else it
        for it in items
    ]
