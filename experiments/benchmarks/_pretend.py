"""A pretend accelerator that holds real values, on torch's `PrivateUse1` device.

Its tensors wrap CPU tensors. Like a GPU it refuses to mix with the CPU, and like Apple's it can
refuse float64. It counts what would be launches and host waits. It cannot be taken out of a process
again, so `install` belongs in one of its own.
"""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

NAME = "pretend"
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # whose indices may be anywhere
ALLOCATIONS = {"empty_like", "new_empty", "new_empty_strided", "_unsafe_view", "resize_"}
# Besides copies, CUDA makes the host wait for these: for a size, an error code or a norm.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_matrix_exp"}


@dataclass
class Machine:
    """What the accelerator can do, and what it has done, by the name of the operation."""

    float64: bool = True
    memory: int = 2**34
    launches: Counter[str] = field(default_factory=Counter)
    waits: Counter[str] = field(default_factory=Counter)


machine = Machine()
_registrations: list[Any] = []  # torch forgets a library that nothing holds


class Pretend(Tensor):
    """A tensor on the accelerator."""

    values_: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, values: Tensor) -> "Pretend":
        _check_dtype(values.dtype)
        place = values.shape, values.stride(), values.storage_offset()
        self = Tensor._make_wrapper_subclass(
            cls, *place, dtype=values.dtype, device=torch.device(NAME, 0)
        )
        self.values_ = values
        return self

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name == "_conj":  # a lazy mark, which torch ignores beneath a subclass
            return cls(args[0].values_.conj_physical())
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        from_host = any(x.ndim and not isinstance(x, Pretend) for x in given)
        to_host = torch.device(kwargs.get("device") or NAME).type == "cpu"
        may_mix = name in COPIES or (name in INDEXING and isinstance(args[0], Pretend))
        if from_host and not may_mix:
            raise RuntimeError(f"{op} mixes tensors on {NAME} and on the CPU.")
        _check_dtype(kwargs.get("dtype") if name in COPIES else None)  # MPS casts before it copies
        masked = name == "index" and any(x.dtype == torch.bool for x in given[1:])
        if from_host or to_host or masked or name in WAITING:
            machine.waits[name] += 1
        elif not (op.is_view or name in ALLOCATIONS or torch.Tag.inplace_view in op.tags):
            machine.launches[name] += 1
        inner_args, inner_kwargs = tree_map(_on_host, (args, kwargs))
        result = op(*inner_args, **inner_kwargs)
        if to_host:
            return result
        if op.is_view:
            return return_and_correct_aliasing(op, args, kwargs, tree_map_only(Tensor, cls, result))
        changed = {id(_on_host(x)): x for x in given} if op._schema.is_mutable else {}
        return tree_map_only(Tensor, lambda x: _wrapped(x, changed.get(id(x))), result)

    # What torch does for the tensors of a real device, but not for a subclass:

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "data":
            self.values_ = value.values_

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert a {NAME} tensor to numpy; use Tensor.cpu() first.")
        return self.cpu().numpy(force=True)

    def __format__(self, spec: str) -> str:
        return format(self.detach().cpu(), spec)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Pretend({self.values_})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        if isinstance(self, torch.nn.Parameter):
            stored: Any = self.detach(), self.requires_grad, OrderedDict()
            return torch._utils._rebuild_parameter, stored
        stored = self.values_, self.dtype, str(self.device), self.requires_grad
        return torch._utils._rebuild_device_tensor_from_cpu_tensor, stored


def _check_dtype(dtype: torch.dtype | None) -> None:
    if dtype in (torch.float64, torch.complex128) and not machine.float64:
        raise TypeError(f"The {NAME} device has no float64; use float32.")


def _on_host(value: Any) -> Any:
    if isinstance(value, torch.device) and value.type == NAME:
        return torch.device("cpu")
    return value.values_ if isinstance(value, Pretend) else value


def _wrapped(values: Tensor, owner: Tensor | None) -> Tensor:
    """A result. One that was written in place keeps its tensor, which follows its new shape."""
    if owner is None:
        return Pretend(values)
    if (owner.shape, owner.stride()) != (values.shape, values.stride()):
        owner.data = Pretend(values)
    return owner


class _Module(_DummyBackendModule):
    """`torch.pretend`."""

    def mem_get_info(self, device: Any = None) -> tuple[int, int]:
        return machine.memory, machine.memory

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device: Any = None) -> Tensor:
        return torch.get_rng_state()

    def set_rng_state(self, state: Tensor, device: Any = None) -> None:
        torch.set_rng_state(state)


class _Generator(torch.Generator):
    """The accelerator draws its random numbers as the CPU does."""

    def __new__(cls, device: Any = "cpu") -> Any:
        return torch._C.Generator(_on_host(torch.device(device)))


def install() -> torch.device:
    """Add the accelerator to this process, before its first backward pass."""
    if not _registrations:
        _setup_privateuseone_for_python_backend(NAME, _Module())
        library = torch.library.Library("aten", "IMPL", "PrivateUse1")
        _registrations.append(library)
        for op in torch.ops.aten.empty.memory_format, torch.ops.aten.empty_strided.default:
            library.impl(op, _allocator(op))
        library.impl("_copy_from", _copy_from)
        torch.Generator = _Generator  # type: ignore[misc]
        # `Module.to` would otherwise replace each parameter, which a real device does not.
        torch.__future__.set_swap_module_params_on_conversion(True)
    return torch.device(NAME, 0)


def _allocator(op: Any) -> Any:
    return lambda *args, **kwargs: Pretend(op(*args, **tree_map(_on_host, kwargs)).zero_())


def _copy_from(source: Tensor, destination: Tensor, non_blocking: bool = False) -> Tensor:
    """How `torch.tensor(..., device=...)` copies, past the subclass."""
    machine.waits["copy_"] += 1
    _on_host(destination).copy_(_on_host(source))
    return destination
