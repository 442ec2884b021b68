"""What the recorder must know of an operation: how it treats memory, and how it uses weights."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchlocal.networks.derivatives import DERIVATIVES
from torchlocal.networks.kernels import FASTER
from torchlocal.networks.record import ACTIVITY, CONSTANT, WEIGHT, Role, Value

COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
VIEWS = torch._C.DispatchKey.ADInplaceOrView

# Sums of products, and where their two factors stand. These are the weight layers.
_PRODUCTS = dict.fromkeys(["linear", "convolution", "mm", "bmm", "mv", "dot"], (0, 1))
_PRODUCTS |= dict.fromkeys(["addmm", "baddbmm", "addbmm", "addmv"], (1, 2))
# Besides pointwise ones, these meet a parameter unit by unit, so no weight is transported.
_UNIT_BY_UNIT = (
    *("batch_norm", "layer_norm", "group_norm", "prelu", "embedding.", "scaled_dot_product"),
    *("cat.", "stack.", "put.", "copy", "where", "masked_", "index", "gather", "scatter"),
)
_FUSED = ("lstm", "gru", "rnn_tanh", "rnn_relu", "scaled_dot_product_attention")


class Operation(NamedTuple):
    """Facts about one of torch's operations, looked up once."""

    name: str
    run: Callable[..., Any]
    composite: bool  # to be recorded as the operations that it is made of
    fused: bool  # may choose a kernel that hides its weights or its random draws
    marks_views: bool  # torch has already linked its results to their base
    blank: bool  # reads only the shape of its input
    cuts: bool  # passes no error
    random: bool
    writes: tuple[tuple[int, str], ...]  # the arguments that it changes in place
    reshapes: bool  # changes the shape of its argument in place, not the data
    factors: tuple[int, int] | None
    unit_by_unit: bool
    reads: tuple[int, ...] | None  # what its derivative needs kept; None for every input


@functools.cache
def describe(op: Any) -> Operation:
    name = op.overloadpacket.__name__
    has_kernel = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, op.name())
    dispatched = torch._C._dispatch_has_kernel(op.name())
    return Operation(
        name=name,
        run=FASTER.get(op, op._op),
        composite=dispatched and has_kernel(COMPOSITE) and op not in DERIVATIVES,
        fused=name in _FUSED,
        marks_views=dispatched and has_kernel(VIEWS),
        blank=name.endswith("_like") or name.startswith("new_"),
        cuts=name in ("detach", "detach_"),
        random=torch.Tag.nondeterministic_seeded in op.tags,
        writes=tuple(
            (place, argument.name)
            for place, argument in enumerate(op._schema.arguments)
            if argument.alias_info and argument.alias_info.is_write
        ),
        reshapes=torch.Tag.inplace_view in op.tags,
        factors=_PRODUCTS.get(name.removesuffix("_")),
        unit_by_unit=_is_pointwise(op) or any(part in f"{name}." for part in _UNIT_BY_UNIT),
        reads=DERIVATIVES[op].reads if op in DERIVATIVES else None,
    )


def _is_pointwise(op: Any) -> bool:
    """Torch tags some in-place operations only in their pure form."""
    pure = getattr(torch.ops.aten, op.overloadpacket.__name__.removesuffix("_"), op.overloadpacket)
    return any(torch.Tag.pointwise in getattr(pure, form).tags for form in pure.overloads())


@contextmanager
def unfused() -> Iterator[None]:
    """Have recurrent layers and attention run as plain products, which can be recorded."""
    mkldnn: Any = torch.backends.mkldnn
    cudnn: Any = torch.backends.cudnn
    before = mkldnn.enabled, cudnn.enabled
    mkldnn.enabled = cudnn.enabled = False
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        mkldnn.enabled, cudnn.enabled = before


def find_synapse(operation: Operation, inputs: list[Value]) -> tuple[int, int] | None:
    """Where the activity and the weight stand among `inputs`, if this is a weight layer."""
    if operation.factors is None:
        return None
    first, second = operation.factors
    if operation.name in ("linear", "convolution") and inputs[second].role is WEIGHT:
        return first, second
    if inputs[first].role is WEIGHT and inputs[second].role is WEIGHT:
        # Two parameters make a low-rank weight. Otherwise the more derived is the activity.
        depths = _depth(inputs[first]), _depth(inputs[second])
        if max(depths) == 0:
            return None
        return (first, second) if depths[0] >= depths[1] else (second, first)
    if inputs[second].role is WEIGHT:
        return first, second
    return (second, first) if inputs[first].role is WEIGHT else None


def _depth(weight: Value) -> int:
    """The number of steps from a parameter to `weight` that did more than move or cast it."""
    if weight.step is None:
        return 0
    moves = getattr(weight.step.op, "is_view", False) or "copy" in weight.step.name
    return (not moves) + max(_depth(value) for value in weight.step.inputs)


def role_of_result(inputs: list[Value]) -> Role:
    """A weight stays one when it meets constants, other weights or a single number."""
    role = CONSTANT
    for value in inputs:
        if value.role is ACTIVITY and value.shape:
            return ACTIVITY
        if value.role is WEIGHT or role is CONSTANT:
            role = value.role
    return role


def is_matrix(shape: Sequence[int]) -> bool:
    return sum(size > 1 for size in shape) > 1


def lacks_rule(operation: Operation, inputs: list[Value]) -> bool:
    """Whether a step from activity to activity, which is no weight layer, transports weights."""
    weights = [value.shape for value in inputs if value.role is WEIGHT]
    if not weights or operation.factors:
        return False
    if operation.name == "mul" and is_matrix(weights[0]):
        # Spreading an activity over a matrix is a matrix product written by hand.
        (activity,) = (value for value in inputs if value.role is ACTIVITY)
        spread = math.prod(torch.broadcast_shapes(activity.shape, weights[0]))
        return activity.learns and spread > activity.shape.numel()
    return not operation.unit_by_unit


def parameters_of(weight: Value) -> list[torch.Tensor]:
    """The parameters that `weight` is computed from."""
    if weight.role is not WEIGHT:
        return []
    if weight.step is None:
        return [] if weight.source is None else [weight.source]
    return [parameter for value in weight.step.inputs for parameter in parameters_of(value)]
