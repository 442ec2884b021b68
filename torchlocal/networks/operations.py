"""What the recorder must know of an operation: how it treats memory, and how it uses weights."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchlocal.networks import internals, replay
from torchlocal.networks.derivatives import DERIVATIVES, OTHER, Errors
from torchlocal.networks.kernels import FASTER
from torchlocal.networks.record import results_in

# Sums of products, and where their two factors stand. These are the weight layers.
_PRODUCTS = dict.fromkeys(["linear", "convolution", "mm", "bmm", "mv", "dot"], (0, 1))
_PRODUCTS |= dict.fromkeys(["_grouped_mm", "grouped_mm_fallback"], (0, 1))
_PRODUCTS |= dict.fromkeys(["addmm", "baddbmm", "addbmm", "addmv"], (1, 2))
# Besides pointwise ones, these meet a parameter unit by unit, so no weight is transported.
_UNIT_BY_UNIT = (
    *("batch_norm", "layer_norm", "group_norm", "rms_norm", "prelu", "embedding."),
    *("scaled_dot_product", "cat.", "stack.", "put.", "copy", "where", "masked_", "index"),
    *("gather", "scatter"),
)


@dataclass(frozen=True, slots=True)
class Operation:
    """Facts about one of torch's operations, looked up once, or about a user's `Function`."""

    op: Any
    name: str
    run: Callable[..., Any]
    rule: Callable[..., Errors] = replay.pull_back
    reads: tuple[int, ...] | None = None  # the inputs that `rule` needs kept; None for all
    results: tuple[int, ...] = ()  # and the results, counted from the end
    defaults: dict[str, Any] = field(default_factory=dict)
    custom: bool = False  # a user's `autograd.Function`
    native: bool = False  # one of torch's own
    composite: bool = False  # to be recorded as the operations that it is made of
    marks_views: bool = False  # torch has already linked its results to their base
    moves: bool = False  # only views, copies or casts its input
    blank: bool = False  # reads only the shape of its input
    cuts: bool = False  # passes no error
    random: bool = False
    writes: tuple[tuple[int, str], ...] = ()  # the arguments that it changes in place
    reshapes: bool = False  # changes the shape of its argument in place, not the data
    factors: tuple[int, int] | None = None
    unit_by_unit: bool = False

    def written(self, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
        """The tensors that a call changes in place."""
        given = (args[at] if at < len(args) else kwargs.get(name) for at, name in self.writes)
        return results_in(tuple(given))


_KNOWN: dict[int, Operation] = {}  # by id, since torch's operations are slow to hash


def describe(op: Any) -> Operation:
    return _KNOWN.get(id(op)) or _KNOWN.setdefault(id(op), _look_up(op))


def _look_up(op: Any) -> Operation:
    schema, key = internals.schema_of(op), str(op).removeprefix("aten.").removesuffix(".default")
    name = schema.name
    rule, reads = DERIVATIVES.get(key, (replay.pull_back, None))
    return Operation(
        op=op,
        name=name,
        run=FASTER.get(key, schema.run),
        rule=rule,
        reads=reads and (reads if reads is OTHER else tuple(i for i in reads if i >= 0)),
        results=() if reads is OTHER else tuple(i for i in reads or () if i < 0),
        defaults=schema.defaults,
        native=op.namespace == "aten",
        composite=schema.composite and key not in DERIVATIVES,
        marks_views=schema.marks_views,
        moves=op.is_view or "copy" in name,
        blank=name.endswith("_like") or name.startswith("new_"),
        cuts=name in ("detach", "detach_"),
        random=torch.Tag.nondeterministic_seeded in op.tags,
        writes=schema.writes,
        reshapes=torch.Tag.inplace_view in op.tags,
        factors=_PRODUCTS.get(name.removesuffix("_")),
        unit_by_unit=_is_pointwise(op) or any(part in f"{name}." for part in _UNIT_BY_UNIT),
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
