"""Operations that are recorded otherwise than torch would run them.

Some would hide their weights or their random draws in a fused kernel. Others would fall into many
small steps, each of which costs Python time.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, Protocol

import torch
from torch.overrides import enable_reentrant_dispatch

from torchlocal.networks import internals, recurrence
from torchlocal.networks.alignment.forward.ledger import Ledger
from torchlocal.networks.alignment.graph.operations import describe, unfused
from torchlocal.networks.alignment.graph.record import WEIGHT, Operation

aten = torch.ops.aten
Args = Sequence[Any]
Kwargs = dict[str, Any]


class Recorder(Protocol):
    """What a route asks of the recorder. Within `with`, it records what torch is given."""

    ledger: Ledger

    def record(self, operation: Operation, args: Args, kwargs: Kwargs) -> Any: ...
    def decompose(self, operation: Operation, args: Args, kwargs: Kwargs) -> Any: ...
    def __enter__(self) -> Any: ...
    def __exit__(self, *error: Any) -> None: ...


def _attention(recorder: Recorder, operation: Operation, args: Args, kwargs: Kwargs) -> Any:
    """Without dropout it keeps its fused kernel, which stores no attention matrix."""
    query = args[0]
    if any(args[4:5]):  # the CPU has no fused kernel with dropout
        with nullcontext() if query.is_cpu else unfused():
            return recorder.decompose(operation, args, kwargs)
    values = [recorder.ledger.read(part) for part in args[:4] if part is not None]
    # The CPU's kernel has a direct rule, which gives the mask no error.
    plain = all(v.role is not WEIGHT for v in values) and not any(v.learns for v in values[3:])
    if plain and query.is_cpu and query.ndim == 4:
        return recorder.decompose(operation, args, kwargs)
    return recorder.record(operation, args, kwargs)


def _matmul(recorder: Recorder, operation: Operation, args: Args, kwargs: Kwargs) -> Any:
    """A batch of products of two activities is one step."""
    left, right = args
    batched = left.ndim > 2 and right.ndim > 2 and not kwargs
    if batched and not (recorder.ledger.read(left).fixed or recorder.ledger.read(right).fixed):
        return recorder.record(_whole_matmul(), args, kwargs)
    return recorder.decompose(operation, args, kwargs)


@functools.cache
def _whole_matmul() -> Operation:
    whole = aten.matmul.default
    return dataclasses.replace(describe(aten.bmm.default), op=whole, run=torch.matmul)


def _dropout(recorder: Recorder, operation: Operation, args: Args, kwargs: Kwargs) -> Any:
    """The mask is drawn as torch draws it, but unrecorded."""
    activity, p, training = args
    if p == 0 or not training:
        return activity
    if not (0 < p < 1 and activity.is_cpu) or internals.running_checkpoint():
        return recorder.decompose(operation, args, kwargs)
    mask = torch.empty_like(activity).bernoulli_(1 - p).div_(1 - p)
    return recorder.record(describe(aten.mul.Tensor), (activity, mask), {})


def _embedding_bag(recorder: Recorder, operation: Operation, args: Args, kwargs: Kwargs) -> Any:
    """Torch takes a kernel without a derivative for a table that seems to need none."""
    return recorder.record(describe(internals.embedding_bag), args, kwargs)


def _recurrent(recorder: Recorder, operation: Operation, args: Args, kwargs: Kwargs) -> Any:
    """Autocast has no rule for these as a whole, so it must reach the products inside them."""
    is_packed = operation.op is getattr(operation.op.overloadpacket, "data", None)
    with enable_reentrant_dispatch():
        if args[0].is_cpu or is_packed or operation.name not in recurrence.CELLS:
            with unfused():
                return recorder.decompose(operation, args, kwargs)
        with recorder:
            return recurrence.layers(operation.name, *args)


def _written_out(cell: Callable[..., Any]) -> Callable[..., Any]:
    """Off the CPU, the gates of a recurrent cell are one kernel, which `cell` replaces."""

    def route(recorder: Recorder, operation: Operation, args: Args, kwargs: Kwargs) -> Any:
        with recorder:
            return cell(*args)

    return route


ROUTES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(recurrence.CELLS, _recurrent),
    **{f"{name}_cell": _recurrent for name in recurrence.CELLS},
    "_thnn_fused_lstm_cell": _written_out(recurrence.lstm_cell),
    "_thnn_fused_gru_cell": _written_out(recurrence.gru_cell),
    "scaled_dot_product_attention": _attention,
    "matmul": _matmul,
    "dropout": _dropout,
    "_embedding_bag_forward_only": _embedding_bag,
}
